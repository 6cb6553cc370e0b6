"""Detection on whole frames: false alarms, sensitivity, and what is disturbance rather than a target."""

import sys
import weakref
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import tbmimo
from support.chain import IDEAL, Lab, first_frame, sim_bench, thetas
from support.echoes import bench_of, echo, gaussian, line
from support.ml import generators, paper_bench
from tbmimo.dsp.detect.cfar import f_quantile, gamma_quantile
from tbmimo.dsp.detect.detector import MAX_CLUSTERS, detect
from tbmimo.model.flags import Flag

TDM = bench_of(origins=[0, 2], rx=line(4), timing="tdm")


def imported(bench, gates, **fields):
    return tbmimo.Frame(bench, gates, np.full(len(gates), np.nan), np.ones(len(gates), bool), **fields)


def hann_profile(gates, place):
    lags = np.arange(gates) - place + 1e-9
    return (np.sinc(lags) / (1 - lags**2))[:, None, None, None, None]


@pytest.mark.parametrize(("values", "dof"), [(1, 2.5), (1, 400), (15, 30), (500, 1500)])
def test_quantiles_are_scipys(values, dof):
    assert f_quantile(values, dof, 1e-5) == pytest.approx(values * stats.f.isf(1e-5, 2 * values, 2 * dof))
    assert gamma_quantile(dof, 3) == pytest.approx(stats.gamma.isf(stats.norm.sf(3), dof) / dof, rel=0.02)


@pytest.mark.parametrize("scale", [1e-20, 1e3])
def test_the_false_alarm_rate_holds_at_any_noise_level(scale):
    bench = replace(
        TDM,
        config=TDM.config.model_copy(update={"range": sim_bench(range={"false_alarm": 0.1}).config.range}),
    )
    alarms = [
        detect(imported(bench, scale * gaussian(rng, 16, 2, 1, 4, 32))).passed for rng in generators(300)
    ]
    assert 0.02 < np.mean(alarms) < 0.13


def test_detections_go_with_their_frame_and_no_python_runs_that_could_swallow_a_signal():
    frame, calls = imported(TDM, gaussian(np.random.default_rng(0), 4, 2, 1, 4, 8)), []
    kept = weakref.ref(detect(frame))
    assert kept() is detect(frame)
    sys.setprofile(lambda _, event, __: calls.append(event))
    del frame
    sys.setprofile(None)
    assert kept() is None
    assert "call" not in calls


def test_a_frame_steered_in_blocks_has_the_peaks_of_one_steered_whole(monkeypatch):
    gates = gaussian(np.random.default_rng(0), 50, 2, 1, 4, 128)
    # Weak and between two bins, so that only the beams find them; the second is at the end of a block.
    for gate, angle in ((3, -20), (15, 10), (48, 35)):
        gates[gate] += echo(TDM, angle, 20.5 / 128, pulses=128) * (45 / gates[0].size) ** 0.5
    in_blocks = detect(imported(TDM, gates))
    monkeypatch.setattr("tbmimo.dsp.detect.detector._BLOCK", gates.size)
    whole = detect(imported(TDM, gates.copy()))
    assert set(in_blocks.places) == {3, 15, 48}
    assert (in_blocks.places.tolist(), in_blocks.bins.tolist()) == (
        whole.places.tolist(),
        whole.bins.tolist(),
    )


@pytest.mark.parametrize("scene", [{}, IDEAL, {"echo_dbfs": -25}])
@pytest.mark.parametrize("gates", [8, 8.25, 8.5, 8.75])
def test_one_echo_occupies_one_gate_however_strong(scene, gates):
    target = {"theta_deg": 7, "range_m": gates * 7.4948, "doppler": 0.21}
    frame = first_frame(sim_bench(target, scene=scene))
    assert frame.range_m[frame.occupied] == pytest.approx([target["range_m"]], abs=3.8)


@pytest.mark.parametrize("method", ["auto", "beamformer"])
def test_echoes_that_the_summed_power_hides_are_found_in_their_gates(method):
    bench, rng = paper_bench(1), np.random.default_rng(0)
    gates = gaussian(rng, 20, *bench.shape, 16)
    for gate, angle in ((4, -15), (13, 5)):
        gates[gate] += echo(bench, angle, 0.2) * (60 / gates[0].size) ** 0.5
    assert sorted(detect(imported(bench, gates)).places) == [4, 13]
    if method == "auto":
        found = tbmimo.estimate(imported(bench, gates), method).targets
        assert [(t.gate, round(t.theta_deg)) for t in found] == [(4, -15), (13, 5)]


def test_a_crowded_frame_of_many_pulses_gives_each_target_once_and_says_when_it_stops():
    rng = np.random.default_rng(0)
    truth = [
        (gate + rng.uniform(0, 1), rng.uniform(-50, 50), f) for gate in range(4, 60, 8) for f in (-0.3, 0.11)
    ]
    truth += [(62.0, 10.0, 0.0), (70.0, -20.0, 0.49)]
    gates = gaussian(rng, 80, 2, 1, 4, 128)
    gates += sum(hann_profile(80, g) * echo(TDM, a, f, 128) * 10 ** rng.uniform(0, 1.5) for g, a, f in truth)
    found = tbmimo.estimate(imported(TDM, gates))
    assert (len(found.targets), found.flags) == (len(truth), ())
    for place, angle, doppler in truth:
        (target,) = (t for t in found.targets if abs(t.gate - place) < 1 and abs(t.doppler - doppler) < 1e-3)
        assert abs(target.theta_deg - angle) < 4 * target.theta_std_deg < 4
    gates = gaussian(rng, 3 * MAX_CLUSTERS + 9, 2, 1, 4, 8)
    gates[::3] += [10 * echo(TDM, 20, rng.uniform(-0.4, 0.4), 8) for _ in gates[::3]]
    assert Flag.TARGET_LIMIT in tbmimo.estimate(imported(TDM, gates)).flags


def test_a_wall_is_one_target():
    for rng in generators(5):
        slope = np.exp(-(((np.arange(40) - 20) / 4) ** 2)) * (1 + 0.1 * gaussian(rng, 40))
        gates = gaussian(rng, 40, 2, 1, 4, 16) + 30 * slope[:, None, None, None, None] * echo(TDM, 15)
        result = tbmimo.estimate(imported(TDM, gates))
        assert (thetas(result), result.flags) == (pytest.approx([15], abs=0.3), ())


@pytest.mark.parametrize("spur", [True, False])
def test_interference_in_every_gate_is_no_target_and_hides_none(spur):
    for rng in generators(5):
        course = (
            np.exp(0.5j * np.pi * np.arange(32)) * gaussian(rng, 32, 2, 1, 1, 1)
            if spur
            else gaussian(rng, 32, 2, 1, 1, 32)
        )
        gates = (
            gaussian(rng, 32, 2, 1, 4, 32) + 30 * course * np.exp(1j * np.pi * np.arange(4) * -0.6)[:, None]
        )
        gates[11] += 2 * echo(TDM, 15, -0.2, 32)
        assert thetas(tbmimo.estimate(imported(TDM, gates))) == pytest.approx([15], abs=1)


@pytest.mark.parametrize("moving_only", [True, False])
def test_uneven_slow_time_gives_the_velocity_within_its_error_bar(moving_only):
    scores = []
    for rng in generators(12):
        times = np.cumsum(rng.uniform(0.012, 0.028, 24))
        # At a wavelength of 0.1 m, 0.9 m/s turns the echo by 18 cycles a second.
        gates = gaussian(rng, 20, 2, 1, 4, 24) + 5 * hann_profile(20, 7) * echo(TDM, 15, 0, 24) * np.exp(
            36j * np.pi * times
        )
        gates -= moving_only * gates.mean(axis=-1, keepdims=True)
        result = tbmimo.estimate(imported(TDM, gates, slow_time_s=times, moving_only=moving_only))
        (target,) = result.targets
        assert (target.theta_deg, result.model, result.flags) == (pytest.approx(15, abs=0.5), "full", ())
        scores.append((target.velocity_mps - 0.9) / target.velocity_std_mps)
    assert 0.5 < np.sqrt(np.mean(np.square(scores))) < 1.6


def test_the_error_bar_of_a_range_holds():
    scores = []
    for seed, gates in enumerate(np.linspace(8, 9, 12)):
        frame = first_frame(
            sim_bench({"theta_deg": 7, "range_m": gates * 7.4948, "rcs_db": -30}, scene={"seed": seed})
        )
        (target,) = tbmimo.estimate(frame).targets
        scores.append((target.range_m - gates * 7.4948) / target.range_std_m)
    assert 0.4 < np.sqrt(np.mean(np.square(scores))) < 1.5


CABINETS = [{"theta_deg": -12, "range_m": 8, "rcs_db": 10}, {"theta_deg": 10, "range_m": 8, "rcs_db": 10}]


@pytest.mark.parametrize(
    ("before", "after"),
    [
        ({}, {"impairments": {"phase_deg": 179}}),
        ({"clutter": CABINETS}, {"clutter": [CABINETS[0], CABINETS[1] | {"rcs_db": 7}]}),
    ],
    ids=["drift", "shadow"],
)
def test_what_remains_of_the_background_is_no_target(before, after):
    lab = Lab("quad-mxfe", before)
    lab.background()
    lab.reflector(0, 4, rcs_db=15)
    lab.place({"theta_deg": 10, "range_m": 5}, **after)
    found = [tbmimo.estimate(frame).targets for frame in lab.frames(20)]
    right = [
        [(round(t.theta_deg), round(t.range_m), t.flags) for t in targets] == [(10, 5, ())]
        for targets in found
    ]
    assert sum(right) >= 19


def test_a_copy_of_a_frame_is_not_searched_again_unless_it_differs():
    gates = gaussian(np.random.default_rng(0), 16, 2, 1, 4, 32)
    first = detect(frame := imported(TDM, gates))
    assert detect(replace(frame, cpi=7)) is first
    assert detect(replace(frame, slow_time_s=np.arange(32.0) ** 1.1)) is not first
    gates[5] += 10 * echo(TDM, 10, 0.25, 32)
    assert detect(frame).places[0] == pytest.approx(5, abs=0.5)
