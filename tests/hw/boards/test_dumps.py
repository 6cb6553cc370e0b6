"""Against descriptions of real boards, so that no attribute can be our invention.

ADI's are always used. `pytest tests/hw/boards/test_dumps.py --board-dump FILE` adds your own.
"""

from functools import partial
from pathlib import Path
from types import SimpleNamespace
from xml.etree import ElementTree

import pytest

from support.boards import (
    CABLES,
    NAMES,
    WHOLE,
    adi_dump,
    cable_gain,
    dump_devices,
    emulate_devices,
    noise_drive,
    starter_bench,
)
from support.tools import tbmimo
from tbmimo.emulation import Emulator, emulate
from tbmimo.hw.boards import mute_board, open_board
from tbmimo.hw.boards.catalog import identify
from tbmimo.hw.boards.doctor import examine
from tbmimo.hw.boards.library import load_iio
from tbmimo.hw.sim.emulator.board import FAMILIES, EmulatedBoard
from tbmimo.hw.sim.emulator.devices import describe
from tbmimo.model.errors import HardwareError


def pytest_generate_tests(metafunc):
    if "dump" in metafunc.fixturenames:
        stock = {name: adi_dump(name) for name in ("fmcomms2-3", "fmcomms5", "ad9081", "ad9081_tdd")}
        own = metafunc.config.getoption("--board-dump")
        metafunc.parametrize("dump", [*stock.values(), *own], ids=[*stock, *own])


def bench_for(dump):
    """The starter of the board that was dumped, at the rate that it ran at."""
    facts = {
        item.get("name"): item.get("value") for item in ElementTree.parse(dump).iterfind("context-attribute")
    }
    devices = {device.name: device for device in dump_devices(dump)}
    kind = identify(SimpleNamespace(attrs=facts, find_device=devices.get), str(dump))
    chip = devices[kind.chip_names[0]]
    rate_hz = chip.number(
        next(p for p in chip.channels if chip.has(p, "sampling_frequency")), "sampling_frequency"
    )
    return starter_bench(kind.name, scene=CABLES, radio={"sample_rate_hz": rate_hz})


def drive_through(dump):
    bench = bench_for(dump)
    with emulate_devices(bench, partial(dump_devices, dump)) as board:
        with open_board(board.uri, bench) as radio:
            assert board.muted
            assert cable_gain(radio, noise_drive(bench)) == WHOLE
        assert board.muted
        with open_board(board.uri, bench) as again:
            assert again.info == radio.info


def test_driver_configures_streams_and_mutes(dump):
    drive_through(dump)


def test_emulator_has_only_what_the_real_board_has(dump):
    if Path(dump).stem == "ad9081_tdd":
        pytest.skip("its kernel is older than the one that the emulator follows")
    config, real = bench_for(dump).config, {device.name: device for device in dump_devices(dump)}
    for device in FAMILIES[config.radio.board](config).devices.values():
        assert device.scan == real[device.name].scan
        for place, files in device.files.items():
            assert set(files) <= set(real[device.name].files[place]), (device.name, place)


def test_stock_pluto_is_explained_and_can_be_muted():
    bench = starter_bench("pluto")
    with emulate_devices(bench, partial(dump_devices, adi_dump("pluto"))) as board:
        assert "fw_setenv mode 2r2t" in tbmimo("doctor", board.uri, code=3).stderr
        assert (mute_board(board.uri), board.muted) == ("pluto", True)
        with pytest.raises(HardwareError, match="1r1t"):
            open_board(board.uri, bench)


@pytest.mark.parametrize("name", NAMES)
def test_doctors_dump_of_any_board_serves_as_such_a_description(tmp_path, name):
    with emulate(starter_bench(name)) as board:
        list(examine(board.uri, None, lambda text: str((tmp_path / "board.xml").write_text(text))))
    drive_through(tmp_path / "board.xml")


def test_a_dump_names_no_unit_or_address_and_is_saved_even_of_a_board_that_is_refused(tmp_path):
    bench, path = starter_bench("pluto"), tmp_path / "board.xml"
    served = EmulatedBoard(bench, partial(dump_devices, adi_dump("pluto")))
    served.device("ad9361-phy").add("", {"board_serial": "S123", "note": "unit 10447abc at 192.0.2.7"})
    facts = {"hw_model": "PlutoSDR", "hw_serial": "10447abc", "fw_version": "v0.32", "usb,serial": "U456"}
    served.xml = describe(served._by_id, facts)
    with Emulator(served, "127.0.0.1", 0) as board:
        assert "saved its description" in tbmimo("doctor", board.uri, "--dump", path, code=3).stdout
        assert "exists" in tbmimo("doctor", board.uri, "--dump", path, code=2).stderr
    text = path.read_text()
    assert [word for word in ("10447abc", "S123", "U456", "192.0.2.7", "127.0.0.1") if word in text] == []
    assert ('value="v0.32"' in text, 'value="slow_attack"' in text) == (True, True)
    assert load_iio().XMLContext(str(path)).find_device("ad9361-phy") is not None
