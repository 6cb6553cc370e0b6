"""The request parser, and the server under requests that no client would send."""

import errno
import socket
import subprocess
from contextlib import nullcontext, suppress

import numpy as np
import pytest
from hypothesis import given, settings, strategies as st

from support.boards import NAMES, PERIOD, connect, noise_drive, starter_bench
from tbmimo.emulation import emulate
from tbmimo.hw.boards import open_board
from tbmimo.hw.sim.emulator.board import EmulatedBoard
from tbmimo.hw.sim.emulator.requests import Refusal, Request, parse_request

names = st.from_regex(r"[a-z][a-z0-9_:,-]{0,20}", fullmatch=True)
sizes = st.integers(0, 2**59)
places = st.sampled_from(["", "DEBUG", "BUFFER"]) | st.builds(
    "{} {}".format, st.sampled_from(["INPUT", "OUTPUT"]), names
)
requests = st.one_of(
    st.builds(Request, st.just("READ"), names, places, names),
    st.builds(Request, st.just("WRITE"), names, places, names, sizes),
    st.builds(Request, st.sampled_from(["READBUF", "WRITEBUF", "SET"]), names, size=sizes),
    st.builds(
        Request, st.just("OPEN"), names, size=sizes, mask=st.integers(0, 2**96 - 1), cyclic=st.booleans()
    ),
    st.builds(Request, st.sampled_from(["CLOSE", "GETTRIG"]), names),
)
WORDS = (
    "READ WRITE OPEN CLOSE READBUF WRITEBUF SET BUFFERS_COUNT TIMEOUT INPUT OUTPUT DEBUG CYCLIC iio:device0"
)
WORDS += " iio:device1 iio:device2 voltage0 hardwaregain 0 1 8 64 -1 99999999999 00000003 ffffffff \0 é"
soup = st.lists(st.sampled_from(WORDS.split(" ")), max_size=7).map(lambda words: " ".join(words).encode())
lines = st.binary(max_size=80) | soup


def spelled(request):
    """The line that libiio 0.2x sends for a request."""
    tails = {
        "READ": [request.place, request.attribute],
        "WRITE": [request.place, request.attribute, str(request.size)],
        "SET": ["BUFFERS_COUNT", str(request.size)],
        "OPEN": [str(request.size), f"{request.mask:024x}", "CYCLIC" * request.cyclic],
        "CLOSE": [],
        "GETTRIG": [],
    }
    words = [request.verb, request.device, *tails.get(request.verb, [str(request.size)])]
    return " ".join(filter(None, words)).encode() + b"\r\n"


@settings(max_examples=200)
@given(requests)
def test_every_request_is_parsed_as_it_was_meant(request):
    assert parse_request(spelled(request)) == request


@settings(max_examples=300)
@given(
    lines
    | st.tuples(requests.map(spelled), st.integers(0, 40), lines).map(lambda cut: cut[0][: cut[1]] + cut[2])
)
def test_any_line_is_parsed_or_refused(line):
    try:
        request = parse_request(line)
    except Refusal as refusal:
        outcome = refusal.code == errno.EINVAL
    else:
        outcome = line.split()[0].decode() == request.verb and min(request.size, request.mask) >= 0
    assert outcome


def exchange(uri, data):
    """Send the bytes, and return all that comes back."""
    with connect(uri) as link, suppress(ConnectionError):
        link.sendall(data)
        with suppress(OSError):
            link.shutdown(socket.SHUT_WR)
        return link.makefile("rb").read()
    return b""


def test_server_outlives_any_conversation(capfd):
    bench = starter_bench("fmcomms2")
    with emulate(bench) as board:

        @settings(max_examples=100)
        @given(st.lists(lines, max_size=6))
        def converse(conversation):
            exchange(board.uri, b"OPEN iio:device2 64 0000000f\r\n" + b"\r\n".join(conversation) + b"\r\n")

        converse()
        with open_board(board.uri, bench) as radio:
            radio.transmit(noise_drive(bench))
            assert radio.capture(PERIOD).samples.any()
    assert "Traceback" not in capfd.readouterr().err


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", ["fmcomms5", "adrv9009-zu11eg", "ad9081", "phaser"])
def test_no_attribute_value_breaks_a_board(name):
    board, rng = EmulatedBoard(starter_bench(name)), np.random.default_rng(0)
    values = [
        "",
        "x",
        "nan",
        "inf",
        "1e999",
        "-1",
        "0",
        "1",
        "0.5",
        "1e12",
        "-1e12",
        "9" * 400,
        "0x",
        "1 2",
        "ERROR",
    ]
    targets = [
        Request("WRITE", device.name, place, attribute)
        for device in board.family.devices.values()
        for place, files in device.files.items()
        for attribute in files
    ]
    read = Request("OPEN", board.family.adc_name, size=16, mask=3)
    with board.lock:
        for _ in range(40):
            for index in rng.integers(len(targets), size=60):
                with suppress(Refusal):
                    board.write(targets[index], str(rng.choice(values)))
                    board.read(targets[index])
            board.open(read, None)
            with pytest.raises(Refusal) if board.family.waiting(board.family.adc_name) else nullcontext():
                assert len(board.refill(board.buffer(read, None, receiving=True), overflow=False)) == 64
            board.close(None)


@pytest.mark.parametrize(
    ("request_bytes", "reply"),
    [
        (b"BINARY\r\nZPRINT\r\nTIMEOUT 5\r\n", b"-22\n-22\n0\n"),
        (b"READ nothing name\r\nREAD iio:device0 nothing\r\n", b"-19\n-2\n"),
        (b"READ " + b"a" * 1020, b"-22\n"),
        (b"WRITE iio:device0 ensm_mode 99999999999\r\nVERSION\r\n", b"-27\n"),
        (b"WRITE iio:device0 ensm_mode 3\r\nno\0", b"-22\n"),
        (b"OPEN iio:device2 99999999999 0000000f\r\nOPEN iio:device2 8 00000000\r\n", b"-12\n-22\n"),
        (b"READBUF iio:device2 64\r\nWRITEBUF iio:device1 64\r\n", b"-9\n-9\n"),
        (b"OPEN iio:device1 8 0000000f\r\nWRITEBUF iio:device1 99999999999\r\n", b"0\n-22\n"),
        (
            b"OPEN iio:device2 8 0000000f\r\nREADBUF iio:device2 7\r\nWRITEBUF iio:device2 8\r\n",
            b"0\n-22\n-9\n",
        ),
    ],
)
def test_malformed_and_oversized_requests_get_an_error(request_bytes, reply):
    with emulate(starter_bench("fmcomms2")) as board:
        assert exchange(board.uri, request_bytes) == reply


@pytest.mark.parametrize("name", NAMES)
def test_libiios_own_tools(name):
    bench = starter_bench(name)
    adc = EmulatedBoard(bench).family.devices[EmulatedBoard(bench).family.adc_name]
    with emulate(bench) as board:
        info = subprocess.run(["iio_info", "-u", board.uri], capture_output=True, text=True, check=True)
        read = ["iio_readdev", "-u", board.uri, "-b", "256", "-s", "1024", adc.name]
        data = subprocess.run(read, capture_output=True, check=True).stdout
    assert (f"{adc.name} (buffer capable)" in info.stdout, info.stderr) == (True, "")
    assert len(data) == 1024 * 2 * len(adc.scan)
