"""The threads between a radio and a disk."""

import threading

import pytest

import tbmimo
from support.boards import CLEAN, starter_bench, starter_file
from support.chain import first_frame, sim_bench
from tbmimo.cli import run
from tbmimo.model.header import Header
from tbmimo.pipeline import recorder
from tbmimo.recordings.writer import RecordingWriter


def test_a_board_transmits_only_while_its_source_is_iterated():
    bench = starter_bench("pluto", scene=CLEAN)
    with tbmimo.emulate(bench) as board, tbmimo.open(board.uri, bench) as source:
        for _ in range(2):
            assert board.muted
            for frame in source:
                assert board.transmitting
                if frame.cpi == 1:
                    break
        assert board.muted


def test_the_radio_captures_ahead_but_not_without_bound():
    with tbmimo.open("sim:", sim_bench(timing={"pulses": 2}), cpis=slice(0, None)) as source:
        calls, ahead, capture = [], threading.Event(), source.radio.capture

        def counted(samples, at_s):
            calls.append(samples)
            if len(calls) == 3:
                ahead.set()
            return capture(samples, at_s)

        source.radio.capture = counted
        frames = iter(source)
        next(frames)
        assert ahead.wait(30)
    assert len(calls) == 3


def test_a_slow_disk_loses_no_cpi_and_its_stall_is_recorded(tmp_path, monkeypatch):
    frame, disk_is_back, append = (
        first_frame(sim_bench(timing={"pulses": 2})),
        threading.Event(),
        RecordingWriter.append,
    )

    def stalled(writer, frame):
        disk_is_back.wait()
        append(writer, frame)

    monkeypatch.setattr(RecordingWriter, "append", stalled)
    with recorder.Recorder(tmp_path / "slow.h5", Header(frame.bench, "capture")) as slow:
        for _ in range(recorder.QUEUE_FRAMES):
            slow.append(frame)
        threading.Timer(2 * recorder.GAP_S, disk_is_back.set).start()
        slow.append(frame)
        assert disk_is_back.is_set()
        slow.append(frame)
    with tbmimo.open(tmp_path / "slow.h5") as source:
        assert [frame.flags for frame in source] == [()] * (recorder.QUEUE_FRAMES + 1) + [("gap",)]


def test_a_failed_write_mutes_the_radio_and_keeps_what_was_committed(tmp_path, monkeypatch):
    append, close, muted_at_close = RecordingWriter.append, RecordingWriter.close, []

    def failing(writer, frame):
        if writer.committed == 2:
            raise tbmimo.HardwareError("The disk is full.")
        append(writer, frame)

    config = starter_file(tmp_path, "pluto", scene=CLEAN)
    with tbmimo.emulate(config) as board:
        monkeypatch.setattr(RecordingWriter, "append", failing)
        monkeypatch.setattr(
            RecordingWriter, "close", lambda writer: (muted_at_close.append(board.muted), close(writer))
        )
        with pytest.raises(tbmimo.HardwareError, match="disk is full"):
            run.capture(board.uri, config, tmp_path / "run.h5", cpis=1000)
    assert muted_at_close == [True]
    with tbmimo.open(tmp_path / "run.h5") as source:
        assert [frame.cpi for frame in source] == [0, 1]


def test_gains_change_with_no_retune_and_only_within_the_ceiling():
    bench = starter_bench("pluto", scene=CLEAN)
    radio = bench.config.radio
    with tbmimo.emulate(bench) as board, tbmimo.open(board.uri, bench, cpis=1) as source:
        (before,), tuning = source, source.header.radio.tuning
        for too_high in (radio.max_tx_gain_db + 1, float("nan")):
            with pytest.raises(tbmimo.InputError, match="tx_gain_db"):
                source.set_gains(too_high, radio.rx_gain_db)
        source.set_gains(radio.tx_gain_db - 6, radio.rx_gain_db)
        assert board.muted
        (after,) = source
    assert (source.header.radio.tx_gain_db, source.header.radio.tuning) == (radio.tx_gain_db - 6, tuning)
    assert abs(before.tensor).mean() / abs(after.tensor).mean() == pytest.approx(2, rel=0.1)
