"""Starter benches on emulated boards, and plain ways to measure through them."""

import copy
import socket
import time
from contextlib import closing, contextmanager
from importlib import metadata, resources
from xml.etree import ElementTree

import numpy as np
import pytest
import yaml

from support.tools import make_bench
from tbmimo.emulation import Emulator, emulate
from tbmimo.hw.boards import open_board
from tbmimo.hw.boards.catalog import BOARDS
from tbmimo.hw.boards.library import load_adi, load_iio
from tbmimo.hw.sim.emulator.board import EmulatedBoard
from tbmimo.hw.sim.emulator.devices import Device, describe
from tbmimo.model.wiring import wiring_of
from tbmimo.pipeline.planning import plan_header
from tbmimo.starters import starter_text

NAMES = list(BOARDS)
PERIOD = 256
#: What `cable_gain` gives on a sound board.
WHOLE = 0, pytest.approx(0.25, rel=0.02)
#: A board that needs no calibration.
CLEAN = {"impairments": {"channel_errors": False, "leakage_db": False}}
#: Noiseless cables from the nth element to the nth receiver, which pass a quarter of the amplitude.
CABLES = {
    "loopback": "pairs",
    "noise_dbfs": False,
    "random_start": False,
    "impairments": {
        "channel_errors": False,
        "drift_deg_per_cpi": 0,
        "dc_offset_db": False,
        "iq_image_db": False,
    },
}


def merged(base, changes):
    result = copy.deepcopy(base)
    for key, value in changes.items():
        both = isinstance(value, dict) and isinstance(result.get(key), dict)
        result[key] = merged(result[key], value) if both else value
    return result


def starter(name, **changes):
    """A starter config as a dict, with these sections merged into it."""
    return merged(yaml.safe_load((resources.files("tbmimo.starters") / f"{name}.yaml").read_text()), changes)


def room_starter(name, **changes):
    return merged(yaml.safe_load(starter_text(name, room=True)), changes)


def starter_bench(name, **changes):
    return plan_header(make_bench(**starter(name, **changes))).bench


def starter_file(folder, name, **changes):
    path = folder / "bench.yaml"
    path.write_text(yaml.safe_dump(starter(name, **changes)))
    return path


@contextmanager
def radio_on(name, **changes):
    """An emulated starter bench, the driver opened on it, and a drive that fits."""
    bench = starter_bench(name, **changes)
    with emulate(bench) as board, open_board(board.uri, bench) as radio:
        yield board, radio, noise_drive(bench)


def noise_drive(bench, period=PERIOD):
    """Rows of constant amplitude 0.5, each unlike the others."""
    rows = len(wiring_of(bench.config).tx_ports)
    return 0.5 * np.exp(2j * np.pi * np.random.default_rng(1).random((rows, period)))


def strongest_path(heard, sent):
    """The delay in samples and the complex gain with which `sent` best explains the first period heard."""
    gains = [np.vdot(np.roll(sent, lag), heard[: len(sent)]) for lag in range(len(sent))]
    lag = int(np.argmax(np.abs(gains)))
    return lag, gains[lag] / np.vdot(sent, sent).real


@contextmanager
def plain_adi(kind, uri):
    """A pyadi-iio object with no driver around it."""
    device = getattr(load_adi(), kind)(uri)
    try:
        yield device
    finally:
        device.rx_destroy_buffer()
        device.tx_destroy_buffer()


@contextmanager
def attributes(uri):
    """Another program's view of a board: `attribute("ad9361-phy", "OUTPUT voltage0", "hardwaregain")`."""
    context = load_iio().Context(uri)

    def attribute(device, place, name):
        owner = context.find_device(device)
        direction, _, channel = place.partition(" ")
        return (owner.find_channel(channel, direction == "OUTPUT") if place else owner).attrs[name]

    yield attribute


def cable_gain(radio, drive, row=1):
    """The delay and the gain of one of the `CABLES`, which should be 0 and 0.25."""
    radio.transmit(drive)
    lag, gain = strongest_path(radio.capture(drive.shape[1]).samples[row], drive[row])
    return lag, abs(gain)


def adi_dump(name):
    """ADI's description of a real board, from the pytest-libiio wheel."""
    return metadata.distribution("pytest-libiio").locate_file(f"pytest_libiio/resources/devices/{name}.xml")


def dump_devices(path):
    """The devices in one of ADI's descriptions, or in one from `tbmimo doctor --dump`."""
    devices = []
    for element in ElementTree.parse(path).iterfind("device[@name]"):
        device = Device(element.get("name"), element.get("label", ""))
        for place, tag in (("", "attribute"), ("DEBUG", "debug-attribute"), ("BUFFER", "buffer-attribute")):
            device.add(place, {item.get("name"): item.get("value", "0x0") for item in element.iterfind(tag)})
        scan = {}
        for channel in element.iterfind("channel"):
            place = f"{channel.get('type').upper()} {channel.get('id')}"
            device.add(place, {}, name=channel.get("name", ""))
            for item in channel.iterfind("attribute"):
                device.files[place][item.get("name")] = item.get("filename")
                device.values[item.get("filename")] = item.get("value")
            for item in channel.iterfind("scan-element"):
                scan[int(item.get("index"))] = place, item.get("format")
        device.scan = dict(scan[index] for index in sorted(scan))
        devices.append(device)
    return devices


def emulate_devices(bench, devices):
    """The bench's board with the devices that a function makes, in place of its own."""
    return Emulator(EmulatedBoard(bench, devices), "127.0.0.1", 0)


def serve_part(board, names):
    """The same board, showing a client only some of its devices."""

    class Part:
        xml = describe(
            {key: device for key, device in board._by_id.items() if names(device.name)}, {"hw_model": "Pluto"}
        )

        def __getattr__(self, name):
            return getattr(board, name)

    return Emulator(Part(), "127.0.0.1", 0)


def connect(uri):
    """A plain socket to an emulator."""
    _, host, port = uri.split(":")
    return closing(socket.create_connection((host, int(port)), timeout=20))


@contextmanager
def dead_uri():
    """An address of our own at which nothing listens."""
    with socket.socket() as holder:
        holder.bind(("127.0.0.1", 0))
        yield f"ip:127.0.0.1:{holder.getsockname()[1]}"


def wait_until(condition):
    deadline = time.monotonic() + 100
    while not condition():
        assert time.monotonic() < deadline, "it never happened"
        time.sleep(0.01)
