"""The threads behind the page."""

import threading
import time

import pytest

import tbmimo
from support.pictures import BOARD, LINEAR, damage, simulated, wait_until, write_recording
from support.tab import radio_feed
from support.tools import make_bench
from tbmimo.recordings.reader import Recording
from tbmimo.recordings.writer import RecordingWriter
from tbmimo.view.analysis import Settings
from tbmimo.view.interlock import Interlock, SwitchedOff
from tbmimo.view.playback import Playback


def endless(**settings):
    return radio_feed("sim:", make_bench(**LINEAR), **settings)


def run(feed):
    feed.start()
    feed.switch_on()


def test_a_stuck_estimator_holds_up_neither_the_recording_nor_the_maps(tmp_path, monkeypatch):
    free, seen = threading.Event(), []

    def solve(frame, **_):
        seen.append(frame.cpi)
        free.wait()
        return tbmimo.estimate(frame)

    monkeypatch.setattr("tbmimo.view.analysis.estimate", solve)
    with endless() as feed:
        feed.tape.start(feed.source.header, tmp_path / "r.h5")
        run(feed)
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
    feed.tape.start(feed.source.header, tmp_path / "r.h5")
    run(feed)
    wait_until(lambda: feed.tape.status().tone == "bad")
    captured = feed.captured
    wait_until(lambda: feed.captured > captured + 2)
    with pytest.raises(tbmimo.HardwareError, match="No space"):
        feed.close()
    assert feed.tape.saved == [(tmp_path / "r.h5", 3)]


def test_recordings_in_quick_succession_get_names_of_their_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("tbmimo.view.tape.time.strftime", lambda _: "-now")
    with endless() as feed:
        run(feed)
        wait_until(lambda: not feed.busy)
        for name in ("tbmimo-now.h5", "tbmimo-now-2.h5"):
            feed.record()
            wait_until((tmp_path / name).exists)
            feed.tape.stop()
            wait_until(lambda: not feed.tape.busy)
    assert [path.name for path, _ in feed.tape.saved] == ["tbmimo-now.h5", "tbmimo-now-2.h5"]


def test_a_recording_runs_on_through_off_and_on_and_marks_the_gap(tmp_path):
    with endless() as feed:
        feed.tape.start(feed.source.header, tmp_path / "r.h5")
        run(feed)
        wait_until(lambda: feed.captured > 1)
        feed.interlock.trip()
        feed.switch_on()
        wait_until(lambda: feed.flags[tbmimo.Flag.GAP])
    with Recording(tmp_path / "r.h5") as recording:
        assert [frame.cpi for frame in recording] == list(range(feed.captured))
        assert [frame.flags for frame in recording].count((tbmimo.Flag.GAP,)) == 1
        assert recording[0].raw is None


def test_maps_are_shown_where_the_estimator_refuses_and_other_settings_reach_a_held_picture():
    with endless(method="esprit", targets=50) as feed:
        run(feed)
        wait_until(lambda: feed.latest and "identifies at most" in feed.latest.excuse)
        assert list(feed.latest.maps) == ["range-angle", "range-doppler"]
        feed.paused = True
        feed.settings = Settings()
        wait_until(lambda: feed.latest.result.method == "ml")
    assert [target.theta_deg for target in feed.latest.result.targets] == pytest.approx([-12, 18], abs=0.5)


def test_a_display_that_fails_mutes_the_board(monkeypatch):
    def crash(frame, **_):
        raise RuntimeError("a bug")

    monkeypatch.setattr("tbmimo.view.analysis.estimate", crash)
    bench = make_bench(**BOARD)
    with tbmimo.emulate(bench) as board:
        feed = radio_feed(board.uri, bench)
        run(feed)
        wait_until(lambda: feed.failure and board.muted)
        assert feed.status() == ("Stopped: a bug", "bad")
        with pytest.raises(RuntimeError):
            feed.close()


class SlowRadio:
    """Its waveform reaches the air only once the test lets it."""

    info, sending = None, False

    def __init__(self):
        self.loading, self.loaded, self.muted = (threading.Event() for _ in range(3))

    def transmit(self, drive):
        self.loading.set()
        self.loaded.wait()
        self.sending = True

    def mute(self):
        self.sending = False
        self.muted.set()


def test_off_wins_against_a_waveform_that_is_on_its_way():
    interlock, lamps = Interlock(radio := SlowRadio()), []

    def press_off():
        radio.loading.wait()
        interlock.trip()
        radio.muted.wait()
        time.sleep(0.05)
        lamps.append(interlock.lamp)
        radio.loaded.set()

    interlock.arm(interlock.trips)
    threading.Thread(target=press_off).start()
    with pytest.raises(SwitchedOff):
        interlock.transmit(None)
    assert not radio.sending
    assert [*lamps, interlock.lamp] == ["muting", "off"]


def test_off_wins_against_an_on_that_was_asked_for_earlier():
    interlock = Interlock(radio := SlowRadio())
    asked_at = interlock.trips
    interlock.trip()
    interlock.arm(asked_at)
    with pytest.raises(SwitchedOff):
        interlock.transmit(None)
    assert not radio.loading.is_set()


def test_playback_passes_over_damage_and_starts_again_from_the_end(tmp_path):
    header, frames = simulated(make_bench(**LINEAR), 4)
    damage(write_recording(tmp_path / "r.h5", header, frames), frames[1])
    with Playback(Recording(tmp_path / "r.h5"), Settings()) as feed:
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
