"""Changing W0 between CPIs, through the real driver and the emulator."""

import itertools
import runpy
import threading

import numpy as np
import pytest
from scipy.io import loadmat

import tbmimo
from support.boards import CLEAN, wait_until
from support.tools import ROOT
from tbmimo.hw.boards.radio import BoardRadio

EXAMPLE = runpy.run_path(str(ROOT / "examples" / "closed_loop.py"))
TARGET = {"theta_deg": 24, "range_m": 18}


def small(name="sim", **changes):
    return tbmimo.starter(name).replace(timing={"pulses": 8}).replace(**changes)


def random_weights(bench, seed):
    return np.random.default_rng(seed).standard_normal((*bench.weights.shape, 2)) @ [1, 1j]


def changing(source):
    """Another W0 after every frame, so that the queue always holds frames of older ones."""
    for frame in source:
        source.transmit(weights=random_weights(source.bench, frame.cpi))
        yield frame


@pytest.fixture
def drives(monkeypatch):
    sent, transmit = [], BoardRadio.transmit
    monkeypatch.setattr(
        BoardRadio, "transmit", lambda radio, drive: (sent.append(drive), transmit(radio, drive))
    )
    return sent


def test_the_example_gains_on_its_track_at_the_same_peak_and_replays(tmp_path, drives):
    bench, results = EXAMPLE["wide_bench"](), []

    def frames(source):
        for frame, result in EXAMPLE["closed_loop"](source):
            results.append((np.array_equal(frame.bench.weights, bench.weights), result))
            if frame.cpi == 7:
                board.scene = {"targets": []}
            yield frame

    with tbmimo.emulate(bench) as board:
        EXAMPLE["calibrate"](board, bench, tmp_path / "cal.h5")
        board.scene = {"targets": [TARGET]}
        drives.clear()
        with tbmimo.open(board.uri, bench, calibration=tmp_path / "cal.h5", cpis=17) as source:
            tbmimo.record(frames(source), tmp_path / "run.h5")
        assert board.muted
    seen = [(is_wide, *result.targets) for is_wide, result in results if result.targets]
    assert {(target.track, target.flags) for _, target in seen} == {(1, ())}
    assert [target.theta_deg for _, target in seen] == pytest.approx([24] * len(seen), abs=0.1)
    wide_db, focused_db = ([t.snr_db for is_wide, t in seen if is_wide == kind] for kind in (True, False))
    assert min(focused_db) - max(wide_db) >= 4
    assert [is_wide for is_wide, _ in itertools.groupby(is_wide for is_wide, _ in results)] == [
        True,
        False,
        True,
    ]
    assert not any(result.flags for _, result in results)
    assert [np.abs(drive).max() for drive in drives] == pytest.approx([np.abs(drives[0]).max()] * 3)

    with tbmimo.open(tmp_path / "run.h5") as recording:
        track = tbmimo.tracker(recording.bench)
        assert [track(tbmimo.estimate(frame)) for frame in recording] == [result for _, result in results]


@pytest.mark.parametrize("emulated", [False, True])
def test_each_frame_knows_what_was_sent(emulated):
    bench = small("fmcomms5", scene=CLEAN)
    with (
        tbmimo.emulate(bench) as board,
        tbmimo.open(board.uri if emulated else "sim:", bench, cpis=8) as source,
    ):
        frames = list(changing(source))
    assert len({frame.bench.weights.tobytes() for frame in frames}) >= 3
    for frame in frames:
        heard = np.linalg.svd(np.moveaxis(frame.tensor, 1, 0).reshape(2, -1))[0][:, 0]
        beam = tbmimo.steering(frame.bench, 8)[1][:, 0]
        assert abs(np.vdot(heard, beam)) == pytest.approx(np.linalg.norm(beam), rel=1e-3)


def test_a_recording_keeps_each_w0_for_replay_for_other_windows_and_for_matlab(tmp_path, caplog):
    bench, path = small(), tmp_path / "run.h5"
    with tbmimo.open("sim:", bench, cpis=6, raw=True) as source:
        frames = list(changing(source))
    tbmimo.record(frames, path)
    sent = [frame.bench.weights for frame in frames]
    for config in (None, bench, bench.replace(range={"max_m": 120})):
        with tbmimo.open(path, config) as recording:
            again = list(recording)
        assert np.array_equal([frame.bench.weights for frame in again], sent)
        assert [t.theta_deg for t in tbmimo.estimate(again[-1]).targets] == pytest.approx(
            [-15, 5, 15], abs=0.2
        )
    tbmimo.export(path, tmp_path / "run.mat")
    assert np.array_equal(loadmat(tmp_path / "run.mat")["sent_weights"], sent)
    assert not caplog.text
    tbmimo.export(path, tmp_path / "run.npy")
    assert "another W0" in caplog.text


def test_any_w0_keeps_the_headroom_and_the_marker_on_a_board_with_no_reference(tmp_path, drives):
    bench = small("fmcomms2", array={"subarray": [0, 0.5], "origins": [0]}, radio={"reference": False})
    peak = 10 ** (-bench.config.waveform.headroom_db / 20)
    with tbmimo.emulate(bench) as board:
        scene, board.scene = board.scene, {"targets": []}
        tbmimo.calibrate_background(board.uri, bench, tmp_path / "cal.h5")
        board.scene = {"targets": [{"theta_deg": 0, "range_m": 6}]}
        tbmimo.calibrate_reflector(board.uri, bench, tmp_path / "cal.h5", theta_deg=0, range_m=6)
        board.scene = scene
        with tbmimo.open(board.uri, bench, calibration=tmp_path / "cal.h5", cpis=1) as source:
            for weights in (1e9 * np.ones((2, 2)), 1e-9 * np.eye(2), [0, 1j]):
                source.transmit(weights)
                (result,) = map(tbmimo.estimate, source)
                assert 0.99 * peak < np.abs(drives[-1]).max() <= peak
                assert [t.theta_deg for t in result.targets] == pytest.approx(
                    [scene.targets[0].theta_deg], abs=1
                )
                assert not result.flags


@pytest.mark.parametrize(
    ("weights", "cause"),
    [
        (np.ones((3, 6)), "a row for each of the subarray's 6"),
        (np.ones((6, 4)), "4 beams"),
        (np.zeros((6, 3)), "all zero"),
        (np.full((6, 3), np.nan), "NaN"),
        (np.full((6, 3), 1e-60), "too small"),
        ("spheroidal", "numpy array"),
    ],
)
def test_a_w0_that_cannot_be_sent_is_refused_and_changes_nothing(weights, cause):
    with tbmimo.open("sim:", small(), cpis=1) as source:
        with pytest.raises(tbmimo.InputError, match=cause):
            source.transmit(weights=weights)
        assert next(iter(source)).bench is source.bench


def test_an_element_that_the_calibration_never_heard_is_refused(tmp_path):
    bench = small("fmcomms5", weights=[[1], [0]], scene={"targets": []})
    tbmimo.calibrate_background("sim:", bench, tmp_path / "cal.h5")
    with tbmimo.open("sim:", bench, calibration=tmp_path / "cal.h5") as source:
        source.transmit([2j, 0])
        with pytest.raises(tbmimo.InputError, match=r"elements \[1, 3\] were silent"):
            source.transmit([1, 1])
    with pytest.raises(tbmimo.InputError, match=r"elements \[1, 3\] were silent"):
        tbmimo.open("sim:", bench.replace(weights=[[1], [1]]), calibration=tmp_path / "cal.h5")


def test_a_change_of_w0_never_undoes_a_mute(monkeypatch):
    bench, transmit = small("fmcomms5"), BoardRadio.transmit
    with tbmimo.emulate(bench) as board:
        with tbmimo.open(board.uri, bench) as source:
            frames = iter(source)
            next(frames)

            def late(radio, drive):
                wait_until(lambda: started.set() or board.muted)
                transmit(radio, drive)

            started = threading.Event()
            monkeypatch.setattr(BoardRadio, "transmit", late)
            source.transmit(random_weights(bench, 0))
            while not started.wait(0.2):
                next(frames)
            frames.close()
            assert board.muted
        monkeypatch.undo()
        with tbmimo.open(board.uri, bench) as source:
            frames = changing(source)
            next(frames)
            tbmimo.mute(board.uri)
            with pytest.raises(tbmimo.HardwareError, match="muted"):
                list(itertools.islice(frames, 6))
            assert board.muted


def test_a_recording_cannot_transmit(tmp_path):
    tbmimo.record([tbmimo.simulate(small())], tmp_path / "run.h5")
    with (
        tbmimo.open(tmp_path / "run.h5") as source,
        pytest.raises(tbmimo.InputError, match="cannot transmit"),
    ):
        source.transmit(weights=source.bench.weights)
