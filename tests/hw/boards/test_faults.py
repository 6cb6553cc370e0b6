"""What the radio does when the board fails, and when another thread stops it."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from support.boards import (
    CABLES,
    NAMES,
    PERIOD,
    plain_adi,
    radio_on,
    starter_bench,
    strongest_path,
    wait_until,
)
from tbmimo.emulation import emulate
from tbmimo.hw.boards import mute_board, open_board
from tbmimo.model.errors import HardwareError
from tbmimo.model.flags import Flag

QUICK = {"timeout_s": 2}


@pytest.mark.parametrize(
    ("name", "fault"),
    [
        ("fmcomms2", "hang"),
        ("ad9081", "short_read"),
        ("phaser", "drop_link"),
        ("quad-mxfe", "reboot"),
        ("fmcomms5", "reboot"),
    ],
)
def test_capture_survives_a_fault_and_records_the_gap(name, fault):
    with radio_on(name, scene=CABLES, radio=QUICK) as (board, radio, drive):
        radio.transmit(drive)
        first, tuning = radio.capture(PERIOD), radio.info.tuning
        board.inject(fault, after_reads=int(fault == "reboot"))
        captures = [radio.capture(PERIOD) for _ in range(3)]
    gaps = [capture for capture in (first, *captures) if capture.flags]
    assert [capture.flags for capture in gaps] == [(Flag.GAP,)]
    assert abs(strongest_path(gaps[0].samples[1], drive[1])[1]) == pytest.approx(0.25, rel=0.02)
    assert (radio.info.tuning != tuning) == (fault == "reboot")
    assert board.muted


def test_retries_outlast_a_short_outage():
    with radio_on("pluto") as (board, radio, drive):
        radio.transmit(drive)
        board.inject("drop_link", lasts_s=0.5)
        assert radio.capture(PERIOD).flags == (Flag.GAP,)
        assert board.transmitting


def test_retries_are_bounded_and_end_muted():
    with radio_on("pluto", radio={"retries": 1}) as (board, radio, drive):
        radio.transmit(drive)
        for read in range(5):
            board.inject("short_read", after_reads=read)
        with pytest.raises(HardwareError, match=f"sent {PERIOD // 2} of {PERIOD} samples"):
            radio.capture(PERIOD)
        assert (board.reads, board.muted) == (2, True)


def test_a_board_that_stays_away_is_reported_as_possibly_on():
    bench = starter_bench("pluto", radio={"retries": 1, "timeout_s": 1})
    with emulate(bench) as board:
        radio = open_board(board.uri, bench)
        board.inject("drop_link", lasts_s=1000)
        with pytest.raises(HardwareError, match=r"(?s)Lost the board.*MAY STILL BE ON"):
            radio.capture(PERIOD)
        with pytest.raises(HardwareError, match="MAY STILL BE ON"):
            radio.close()
        radio.close()


@pytest.mark.parametrize("name", NAMES)
def test_a_mute_that_does_not_take_is_loud(name):
    with radio_on(name) as (board, radio, drive):
        radio.transmit(drive)
        board.inject("stuck_transmitter")
        for attempt in (radio.mute, radio.close, lambda: mute_board(board.uri)):
            with pytest.raises(HardwareError, match="MAY STILL BE ON"):
                attempt()
        assert board.transmitting


@pytest.mark.parametrize("idle", [False, True])
def test_overflow_flags_its_own_capture_only(idle):
    # Where the register tells, it must do so with nothing to see in the samples.
    with radio_on("fmcomms2", radio={"emulator": {"overflow_when_idle": idle}}) as (board, radio, drive):
        radio.transmit(drive * idle)
        board.inject("overflow", after_reads=1)
        assert [radio.capture(8 * PERIOD).flags for _ in range(3)] == [(), (Flag.LOST_SAMPLES,), ()]


@pytest.mark.parametrize("stop", ["mute", "close"])
def test_another_thread_ends_a_hung_capture(stop):
    # With this time-out the test can only end if the wait is cancelled.
    with (
        radio_on("fmcomms5", radio={"timeout_s": 1000}) as (board, radio, drive),
        ThreadPoolExecutor(1) as pool,
    ):
        radio.transmit(drive)
        board.inject("hang")
        capture = pool.submit(radio.capture, PERIOD)
        wait_until(lambda: board.reads)
        getattr(radio, stop)()
        assert "muted during" in str(capture.exception())
        assert (board.muted, board.reads) == (True, 1)


def test_a_mute_during_the_retries_is_not_undone():
    with (
        radio_on("pluto", radio={"retries": 100, "timeout_s": 100}) as (board, radio, drive),
        ThreadPoolExecutor(1) as pool,
    ):
        radio.transmit(drive)
        board.inject("drop_link", lasts_s=0.5)
        capture = pool.submit(radio.capture, PERIOD)
        wait_until(lambda: board.reads)
        radio.mute()
        assert "muted during" in str(capture.exception())
        assert radio.capture(PERIOD).flags == (Flag.GAP,)
        assert board.muted


def test_close_wins_every_race_with_a_busy_thread():
    bench = starter_bench("phaser")

    def work(radio):
        while True:
            radio.transmit(np.full((2, 64), 0.5))
            radio.capture(64)

    with emulate(bench) as board, ThreadPoolExecutor(1) as pool:
        for reads in range(1, 9):
            radio, goal = open_board(board.uri, bench), board.reads + reads
            worker = pool.submit(work, radio)
            wait_until(lambda goal=goal: board.reads >= goal)
            radio.close()
            assert board.muted
            assert isinstance(worker.exception(), HardwareError)
            assert board.muted


def test_mute_silences_what_another_program_left_on():
    with emulate(starter_bench("ad9081")) as board, plain_adi("ad9081", board.uri) as other:
        other.tx_cyclic_buffer = True
        other.tx([np.full(64, 1000j)] * 4)
        other.tx_main_nco_test_tone_scales, other.tx_main_nco_test_tone_en = [0.5] * 4, [1] * 4
        assert board.transmitting
        assert (mute_board(board.uri), board.muted) == ("ad9081", True)
        other.tx_channel_nco_gain_scales = [0.5] * 4
        other.tx_destroy_buffer()
        assert not board.transmitting
