"""Each way in which a set-up is broken gets its own remedy."""

import os
import subprocess
import sys

import pytest

from support.boards import NAMES, dead_uri, starter_bench
from tbmimo.emulation import emulate
from tbmimo.hw.boards import mute_board, open_board
from tbmimo.hw.boards.doctor import examine
from tbmimo.hw.boards.library import check_uri
from tbmimo.model.errors import HardwareError, InputError

NO_LIBRARY = "import ctypes.util; ctypes.util.find_library = lambda name: None"


@pytest.mark.parametrize(
    ("prelude", "bindings", "words"),
    [
        (NO_LIBRARY, None, "libiio is not installed"),
        ("import sys; sys.modules['iio'] = None", None, "pylibiio does not import"),
        ("", "raise FileNotFoundError('1.x required')", "different versions"),
        ("", "raise AttributeError('undefined symbol')", "different versions"),
        ("", "version = (1, 0, 'v1.0')", "cannot stop transmitting"),
    ],
)
def test_broken_installation(tmp_path, prelude, bindings, words):
    if bindings:
        (tmp_path / "iio.py").write_text(bindings)
    command = [sys.executable, "-c", f"{prelude}\nfrom tbmimo.cli import main; main()", "doctor"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path)}
    done = subprocess.run(command, env=environment, capture_output=True, text=True, check=False)
    assert (done.returncode, words in done.stderr, "install" in done.stderr) == (3, True, True), done.stderr


@pytest.mark.parametrize("name", NAMES)
def test_each_board_is_recognised_and_left_as_it_was(name):
    with emulate(starter_bench(name)) as board:
        report = "\n".join(examine(board.uri, None))
        assert (f"ok  {name}, with" in report, "stages are open" in report or name == "phaser") == (
            True,
            True,
        )
        assert not board.transmitting
        assert (mute_board(board.uri), board.muted) == (name, True)
        assert "stages are shut" in list(examine(board.uri, None))[-1]


def test_wrong_board_is_named_and_left_alone():
    wanted = starter_bench("fmcomms2")
    with emulate(starter_bench("fmcomms5")) as board:
        for attempt in (
            lambda: list(examine(board.uri, wanted.config)),
            lambda: open_board(board.uri, wanted),
        ):
            with pytest.raises(HardwareError, match="tbmimo init fmcomms5"):
                attempt()
        assert not board.muted


def test_unreachable_board():
    with dead_uri() as uri:
        for attempt in (lambda: list(examine(uri, None)), lambda: open_board(uri, starter_bench("pluto"))):
            with pytest.raises(HardwareError, match="Check the address, the cable"):
                attempt()
        with pytest.raises(HardwareError, match="MAY STILL BE ON"):
            mute_board(uri, timeout_s=0.1)


@pytest.mark.parametrize(
    "uri", ["", "ip:", "ip: ", "ip::30431", "usb:", "sim:", "xml:a.xml", "pluto", "ip:é"]
)
def test_an_address_that_libiio_would_fill_in_is_refused(uri):
    with pytest.raises(InputError, match="never searches"):
        check_uri(uri)
