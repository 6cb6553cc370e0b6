"""A library user's script, which never closes its radio, ends in every way that Python can see."""

import ctypes
import os
import signal
import subprocess
import sys
from contextlib import contextmanager
from types import SimpleNamespace

import numpy as np
import pytest

import tbmimo
from support.boards import CABLES, CLEAN, PERIOD, radio_on, starter_file, wait_until
from tbmimo.emulation import emulate
from tbmimo.hw.boards import mute_board, safety
from tbmimo.hw.boards.safety import holding_signals
from tbmimo.model.errors import HardwareError

SCRIPT = """
import signal, sys, numpy, tbmimo
from tbmimo.hw.boards import open_board
signal.signal(signal.SIGINT, signal.default_int_handler)
signal.signal(signal.SIGHUP, signal.SIG_DFL)
signal.signal(signal.SIGQUIT, signal.SIG_DFL)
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
    ("number", "code"),
    [(signal.SIGINT, -2), (signal.SIGTERM, 143), (signal.SIGHUP, 129), (signal.SIGQUIT, 131)],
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
        board.inject("short_read")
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


@contextmanager
def suspended_capture(folder, name):
    """`tbmimo capture`, stopped by Ctrl-Z."""
    config, output = starter_file(folder, name, scene=CLEAN), folder / "run.h5"
    with emulate(config) as board:
        command = [sys.executable, "-m", "tbmimo", "capture", board.uri, "-c", config, "-o", output]
        with subprocess.Popen(
            [*command, "--cpis", "100000"],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGTSTP, signal.SIG_DFL),
        ) as process:
            try:
                wait_until(output.exists)
                process.send_signal(signal.SIGTSTP)
                assert os.WIFSTOPPED(os.waitpid(process.pid, os.WUNTRACED)[1])
                yield board, process, output
            finally:
                process.kill()


@pytest.mark.parametrize("name", ["fmcomms5", "phaser"])
def test_ctrl_z_silences_the_board_and_the_run_goes_on_afterwards(tmp_path, name):
    with suspended_capture(tmp_path, name) as (board, process, output):
        assert board.muted
        goal = board.reads + 30
        process.send_signal(signal.SIGCONT)
        wait_until(lambda: board.reads > goal)
        assert board.transmitting
        process.terminate()
        assert (process.wait(), board.muted) == (143, True)
    with tbmimo.open(output) as source:
        flags = [set(frame.flags) - {"uncalibrated", "range_relative"} for frame in source]
    assert [found for found in flags if found] == [{"gap"}]


def test_a_run_that_is_muted_while_suspended_does_not_resume(tmp_path):
    with suspended_capture(tmp_path, "pluto") as (board, process, _):
        mute_board(board.uri)
        reads = board.reads
        process.send_signal(signal.SIGCONT)
        assert "was muted by" in process.communicate()[1]
        assert (process.returncode, board.muted, board.reads) == (3, True, reads)


def test_a_radio_that_nobody_asks_falls_silent_and_resumes_with_its_phases():
    with radio_on("fmcomms5", scene=CABLES, radio={"idle_mute_s": 0.2}) as (board, radio, drive):
        radio.transmit(drive)
        before, tuning = radio.capture(PERIOD), radio.info.tuning
        wait_until(lambda: board.muted)
        after = radio.capture(PERIOD)
    assert (after.flags, radio.info.tuning) == (("gap",), tuning)
    np.testing.assert_array_equal(after.samples, before.samples)


def test_a_consumer_that_stalls_leaves_the_board_silent_and_loses_no_cpi(tmp_path):
    config = starter_file(tmp_path, "pluto", scene=CLEAN, radio={"idle_mute_s": 0.5})
    with emulate(config) as board, tbmimo.open(board.uri, config, cpis=5) as source:
        frames = iter(source)
        next(frames)
        wait_until(lambda: board.muted)
        rest = list(frames)
    assert [frame.cpi for frame in rest] == [1, 2, 3, 4]
    assert "gap" in rest[2].flags
    assert not any("unaligned" in frame.flags for frame in rest)


@pytest.mark.parametrize(("event", "muted"), [(0, False), (1, True), (2, True)])
def test_a_windows_console_mutes_on_ctrl_break_and_when_it_closes(monkeypatch, event, muted):
    """Ctrl-C, event 0, arrives as SIGINT instead."""
    handlers = []
    kernel32 = SimpleNamespace(SetConsoleCtrlHandler=lambda handler, add: handlers.append(handler))
    monkeypatch.setattr(ctypes, "windll", SimpleNamespace(kernel32=kernel32), raising=False)
    monkeypatch.setattr(ctypes, "WINFUNCTYPE", ctypes.CFUNCTYPE, raising=False)
    safety._console_handler.cache_clear()
    with radio_on("pluto") as (board, radio, drive):
        radio.transmit(drive)
        assert ([handler(event) for handler in handlers], board.muted) == ([0], muted)


def test_tidying_up_on_a_radio_that_a_signal_has_closed_keeps_the_exit_code():
    def step(radio, drive):
        try:
            radio.close()
            raise SystemExit(143)
        finally:
            radio.transmit(drive)

    with radio_on("pluto") as (board, radio, drive):
        with pytest.raises(SystemExit, match="143"):
            step(radio, drive)
        assert board.muted
