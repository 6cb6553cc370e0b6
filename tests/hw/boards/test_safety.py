"""A library user's script, which never closes its radio, ends in every way that Python can see."""

import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from support.boards import radio_on, starter_file, wait_until
from tbmimo.emulation import emulate
from tbmimo.hw.boards.safety import holding_signals
from tbmimo.model.errors import HardwareError

SCRIPT = """
import signal, sys, numpy, tbmimo
from tbmimo.hw.boards import open_board
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
radio = open_board(sys.argv[1], tbmimo.load_bench(sys.argv[2]))
radio.transmit(numpy.full((2, 64), 0.5))
radio.capture(64)
"""
FOREVER = "while True: radio.capture(64)"


@contextmanager
def script_on_air(folder, ending):
    path = starter_file(folder, "pluto")
    with emulate(path) as board:
        command = [sys.executable, "-c", SCRIPT + ending, board.uri, path]
        with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
            try:
                wait_until(lambda: board.reads)
                yield board, process
            finally:
                process.kill()


@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGINT, -2), (signal.SIGTERM, 143), (signal.SIGHUP, 129)]
)
def test_signal_mutes(tmp_path, number, code):
    with script_on_air(tmp_path, FOREVER) as (board, process):
        assert board.transmitting
        process.send_signal(number)
        assert (process.wait(), board.muted) == (code, True)


def test_uncaught_exception_mutes(tmp_path):
    with script_on_air(tmp_path, "1 / 0") as (board, process):
        assert (process.wait(), board.muted) == (1, True)


def test_failed_mute_at_exit_is_loud(tmp_path):
    with script_on_air(tmp_path, "while not radio.capture(64).flags: pass") as (board, process):
        board.inject("stuck_transmitter")
        board.inject("overflow")
        assert "MAY STILL BE ON" in process.communicate()[1]


def test_users_handler_runs_after_the_mute_waits_for_work_in_hand_and_is_put_back():
    seen = []

    def handler(*_):
        seen.append(board.muted)

    before = signal.signal(signal.SIGTERM, handler)
    try:
        with radio_on("pluto") as (board, radio, drive):
            radio.transmit(drive)
            with holding_signals():
                signal.raise_signal(signal.SIGTERM)
                assert (seen, board.transmitting) == ([], True)
            assert seen == [True]
            with pytest.raises(HardwareError, match="closed"):
                radio.transmit(drive)
        assert signal.getsignal(signal.SIGTERM) is handler
    finally:
        signal.signal(signal.SIGTERM, before)
