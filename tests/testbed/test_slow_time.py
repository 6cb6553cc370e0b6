"""A CPI that spans many captures."""

import json
from dataclasses import replace

import numpy as np
import pytest
from scipy.io import loadmat

import tbmimo
from support.boards import CLEAN, merged, starter, starter_bench, starter_file
from support.tools import make_bench, tbmimo as run
from tbmimo.model import clock
from tbmimo.model.capture import parted
from tbmimo.pipeline.processing import Processor
from tbmimo.recordings.writer import RecordingWriter

TIMING = {"captures": 16, "capture_interval_s": 0.02, "pulses": 4}
STILL, MOVER = (
    {"theta_deg": -12, "range_m": 20, "rcs_db": 10},
    {"theta_deg": 9, "range_m": 20, "velocity_mps": 0.7},
)
SCENE = CLEAN | {"targets": [STILL, MOVER]}


def frames_of(bench, cpis=1, before=lambda board: None, **options):
    """Through the driver, on a host whose sleeps run over by 3 ms or so."""
    with clock.simulated(jitter_s=3e-3), tbmimo.emulate(bench) as board:
        before(board)
        with tbmimo.open(board.uri, bench, cpis=cpis, **options) as source:
            return list(source), source.header


def found(frame, method="auto"):
    return [(t.theta_deg, t.velocity_mps) for t in tbmimo.estimate(frame, method).targets]


@pytest.fixture(scope="module")
def uneven():
    return frames_of(starter_bench("fmcomms5", timing=TIMING, scene=SCENE), cpis=2, raw=True)


@pytest.mark.parametrize("method", ["ml", "vandermonde"])
def test_a_walking_pace_is_resolved_at_the_captures_real_times(uneven, method):
    frame = uneven[0][0]
    assert frame.gates.shape[-1] == len(frame.slow_time_s) == 16
    assert np.std(np.diff(frame.slow_time_s)) > 1e-3
    np.testing.assert_allclose(found(frame, method), [(-12, 0), (9, 0.7)], atol=0.3)
    assert found(frame, method)[1][1] == pytest.approx(0.7, abs=0.005)


def test_cpis_follow_each_other_at_the_interval(uneven):
    first, second = uneven[0]
    assert (first.slow_time_s.mean(), second.time_s - first.time_s) == pytest.approx((0, 0.32), abs=0.015)


def test_exports_keep_each_captures_time(uneven, tmp_path):
    frames, header = uneven
    tbmimo.record(frames, tmp_path / "run.h5")
    assert [tbmimo.export(tmp_path / "run.h5", tmp_path / name) for name in ("a.mat", "a.sigmf-meta")] == [
        2,
        2,
    ]
    assert np.array_equal(loadmat(tmp_path / "a.mat")["slow_time_s"], [frame.slow_time_s for frame in frames])
    assert tbmimo.import_data(tmp_path / "a.sigmf-meta", header.bench, tmp_path / "again.h5") == 2
    with tbmimo.open(tmp_path / "again.h5") as source:
        for again, frame in zip(source, frames, strict=True):
            np.testing.assert_allclose(again.slow_time_s, frame.slow_time_s, atol=2e-6)
            np.testing.assert_allclose(found(again), found(frame), atol=0.01)


def test_replay_is_exact_and_may_choose_moving_targets_or_another_window(uneven, tmp_path):
    frames, header = uneven
    with RecordingWriter(tmp_path / "run.h5", header) as writer:
        writer.append(frames[0])
    with tbmimo.open(tmp_path / "run.h5") as source:
        (again,) = source
    np.testing.assert_array_equal(again.slow_time_s, frames[0].slow_time_s)
    assert tbmimo.estimate(again) == tbmimo.estimate(frames[0])
    revised = make_bench(**starter("fmcomms5", detection={"moving_only": True}, range={"max_m": 40}))
    with tbmimo.open(tmp_path / "run.h5", revised) as source:
        (again,) = source
    assert len(again.gates) < len(frames[0].gates)
    np.testing.assert_allclose(found(again), [(9, 0.7)], atol=0.2)


@pytest.mark.parametrize(("spoilt", "flags"), [([3, 9], set()), (range(8), {"unaligned"})])
def test_a_few_spoilt_captures_are_filled_in_and_many_are_flagged(uneven, spoilt, flags):
    frames, header = uneven
    captures = parted(frames[0].raw, frames[0].slow_time_s)
    for index in spoilt:
        captures[index] = replace(captures[index], samples=0 * captures[index].samples)
    frame = Processor(header).frame(captures, 0)
    assert set(frame.flags) - set(frames[0].flags) == flags
    if not flags:
        np.testing.assert_allclose(found(frame), [(-12, 0), (9, 0.7)], atol=0.3)


def test_a_cpi_starts_again_after_a_dropped_link():
    bench = starter_bench("fmcomms5", timing=TIMING, scene=SCENE)
    (frame,), _ = frames_of(bench, before=lambda board: board.inject("drop_link", after_reads=5))
    assert ("gap" in frame.flags, np.diff(frame.slow_time_s).max() < 0.04) == (True, True)


def test_with_no_reference_or_calibration_the_captures_are_still_brought_to_one_phase():
    drifting = {
        "impairments": {"leakage_db": 40, "drift_deg_per_cpi": 25},
        "targets": [MOVER | {"range_m": 90}],
    }
    bench = starter_bench(
        "pluto", timing=TIMING, scene=merged(CLEAN, drifting), detection={"moving_only": True}
    )
    (frame,), _ = frames_of(bench)
    strongest = max(tbmimo.estimate(frame).targets, key=lambda target: target.snr_db)
    assert (strongest.theta_deg, strongest.velocity_mps) == pytest.approx((9, 0.7), abs=0.3)


def test_live_and_replay_give_the_same_tracks_and_the_report_draws_them(tmp_path):
    paths = [((-15, 20), (15, 21)), ((15, 40), (-15, 38))]
    walkers = [
        {"theta_deg": a[0], "range_m": a[1], "to": {"theta_deg": b[0], "range_m": b[1]}} for a, b in paths
    ]
    config = starter_file(tmp_path, "fmcomms5", timing=TIMING, scene=CLEAN | {"targets": walkers})
    live = run(
        "estimate", "sim:", "-c", config, "--cpis", 4, "--track", "--json", "--record", tmp_path / "run.h5"
    )
    assert run("estimate", tmp_path / "run.h5", "--track", "--json").stdout == live.stdout
    results = [json.loads(line)["targets"] for line in live.stdout.splitlines()]
    strongest = [sorted(targets, key=lambda target: target["snr_db"])[-2:] for targets in results]
    assert [{t["range_m"] > 30: t["track"] for t in pair} for pair in strongest] == [{False: 1, True: 2}] * 4
    run("report", tmp_path / "run.h5")
    assert "joined by their track" in (tmp_path / "run.html").read_text()


def test_an_interval_that_a_capture_does_not_fit_is_refused():
    with pytest.raises(tbmimo.InputError, match="a capture takes"):
        starter_bench("pluto", timing={"captures": 8, "capture_interval_s": 1e-3})


@pytest.mark.parametrize(("jitter_s", "warnings"), [(3e-3, 0), (0.2, 1)])
def test_a_host_that_cannot_keep_the_interval_is_told_once_which_speeds_wrap(jitter_s, warnings, caplog):
    bench = starter_bench("pluto", timing=TIMING | {"captures": 6})
    with (
        clock.simulated(jitter_s),
        tbmimo.emulate(bench) as board,
        tbmimo.open(board.uri, bench, cpis=2) as source,
    ):
        list(source)
    assert caplog.text.count("m/s now wrap round") == warnings
