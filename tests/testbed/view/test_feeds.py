"""The threads behind the window."""

import threading

import pytest

import tbmimo
from support.pictures import BOARD, LINEAR, damage, simulated, wait_until, write_recording
from support.tools import make_bench
from tbmimo.recordings.reader import Recording
from tbmimo.recordings.writer import RecordingWriter
from tbmimo.view.playback import Playback
from tbmimo.view.radio import RadioFeed


def endless(solve=tbmimo.estimate):
    return RadioFeed(tbmimo.open("sim:", make_bench(**LINEAR), cpis=slice(0, None)), solve)


def test_a_stuck_estimator_holds_up_neither_the_recording_nor_the_maps(tmp_path):
    free, seen = threading.Event(), []

    def solve(frame):
        seen.append(frame.cpi)
        free.wait()
        return tbmimo.estimate(frame)

    with endless(solve) as feed:
        feed.tape.start(tmp_path / "r.h5")
        feed.start()
        try:
            wait_until(lambda: feed.latest and feed.latest.result.cpi >= seen[0] + 20)
            assert f"has been at CPI {seen[0]}" in feed.latest.excuse
        finally:
            free.set()
        wait_until(lambda: len(seen) > 1)
    assert seen[1] >= seen[0] + 20
    with Recording(tmp_path / "r.h5") as recording:
        assert [frame.cpi for frame in recording] == list(range(feed.captured))


def test_a_full_disk_ends_the_recording_but_not_the_view(tmp_path, monkeypatch):
    append = RecordingWriter.append

    def three_fit(writer, frame):
        if writer.committed == 3:
            raise tbmimo.HardwareError("No space left on device")
        append(writer, frame)

    monkeypatch.setattr(RecordingWriter, "append", three_fit)
    feed = endless()
    feed.tape.start(tmp_path / "r.h5")
    feed.start()
    wait_until(lambda: feed.tape.status().tone == "bad")
    captured = feed.captured
    wait_until(lambda: feed.captured > captured + 2)
    with pytest.raises(tbmimo.HardwareError, match="No space"):
        feed.close()
    assert feed.tape.saved == [(tmp_path / "r.h5", 3)]


def test_recordings_in_quick_succession_get_names_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tbmimo.view.tape.time.strftime", lambda _: "now")
    with endless() as feed:
        feed.start()
        for name in ("now.h5", "now-2.h5"):
            feed.tape.start()
            wait_until((tmp_path / name).exists)
            feed.tape.stop()
            wait_until(lambda: not feed.tape.busy)
    assert [path.name for path, _ in feed.tape.saved] == ["now.h5", "now-2.h5"]


def test_maps_are_shown_where_the_estimator_refuses():
    def refuse(frame):
        raise tbmimo.InputError("Too many targets.")

    with endless(refuse) as feed:
        feed.start()
        wait_until(lambda: feed.latest)
    assert feed.latest.excuse == "Too many targets."
    assert list(feed.latest.maps) == ["range-angle", "range-doppler"]


def test_a_display_that_fails_mutes_the_board():
    def crash(frame):
        raise RuntimeError("a bug")

    bench = make_bench(**BOARD)
    with tbmimo.emulate(bench) as board:
        feed = RadioFeed(tbmimo.open(board.uri, bench), crash)
        feed.start()
        wait_until(lambda: feed.failure and board.muted)
        assert feed.status() == ("Stopped: a bug", "bad")
        with pytest.raises(RuntimeError):
            feed.close()


def test_playback_passes_over_damage_and_starts_again_from_the_end(tmp_path):
    header, frames = simulated(make_bench(**LINEAR), 4)
    damage(write_recording(tmp_path / "r.h5", header, frames), frames[1])
    with Playback(Recording(tmp_path / "r.h5"), tbmimo.estimate) as feed:
        feed.start()
        wait_until(lambda: feed.paused)
        last = feed.latest
        assert [moment.cpi for moment in last.history] == [0, 2, 3]
        feed.paused = False
        wait_until(lambda: feed.paused)
        assert feed.latest is not last
        assert [moment.cpi for moment in feed.latest.history] == [0, 2, 3]
        feed.seek(1)
        wait_until(lambda: "damaged" in feed.status().text)
