"""Angles, Dopplers and error bars where the model holds."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from support.echoes import bench_of, direction_of, echo, element_gains, gaussian, line, noisy, scene
from support.ml import BEAMS, BENCHES, generators, paper_bench, solve, thetas
from tbmimo.dsp.array.bounds import crb_deg
from tbmimo.dsp.doa.auto import auto
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.result import Request
from tbmimo.studies.scoring import angle_rows, matched_errors_deg
from tbmimo.studies.trials import draw_trial

RNG = np.random.default_rng


@given(
    seed=st.integers(0, 10**6),
    dimensions=st.integers(1, 3),
    timing=st.sampled_from(["simultaneous", "tdm", "coded"]),
    pulses=st.sampled_from([1, 2, 9]),
    targets=st.integers(1, 3),
    sign=st.sampled_from([1, -1]),
    moving=st.booleans(),
)
def test_any_geometry_is_exact_without_noise(seed, dimensions, timing, pulses, targets, sign, moving):
    rng = RNG(seed)
    groups = [(span * rng.random((size, dimensions))).tolist() for size, span in ((3, 1), (4, 3), (5, 2))]
    bench = bench_of(*groups, timing=timing, steering_sign=sign)
    angles = np.array([[-50, 20], [0, 70], [45, 45]])[:targets, : min(dimensions, 2)] + rng.uniform(-9, 9)
    dopplers = rng.uniform(-0.4, 0.4, targets) * (moving and pulses > 1)
    result = solve(
        scene(rng, bench, angles[:, 0] if dimensions == 1 else angles, dopplers, pulses=pulses), bench
    )
    assert angle_rows(result.targets) == pytest.approx(angles, abs=1e-3)
    assert [t.doppler for t in result.targets] == (
        pytest.approx(dopplers, abs=1e-5) if pulses > 1 else [None] * targets
    )
    assert (result.model, result.flags) == ("full", ())


@pytest.mark.parametrize(("example", "snr_db"), [(1, -20), (1, 20), (2, -10), (4, -15), (5, 0)])
def test_the_papers_examples_reach_the_bound_and_say_so(example, snr_db):
    bench, errors, bounds, stds = paper_bench(example), [], [], []
    for index in range(40):
        trial = draw_trial(bench, index)
        targets = solve(trial.tensor(snr_db), bench, targets=3).targets
        errors.append(matched_errors_deg(angle_rows(targets), angle_rows(trial.targets)))
        bounds.append(
            crb_deg(bench, trial.directions, trial.dopplers, trial.amplitudes, 50, trial.noise_power(snr_db))
        )
        stds.append([(t.theta_std_deg, t.phi_std_deg)[: bounds[0].shape[1]] for t in targets])
    assert 0.8 < np.sqrt(np.mean(np.square(np.divide(errors, bounds)))) < 1.2
    assert np.median(np.divide(stds, bounds)) == pytest.approx(1, abs=0.1)


def test_targets_a_degree_apart_are_resolved_deep_in_noise():
    bench = paper_bench(1)
    for rng in generators(10):
        tensor = scene(rng, bench, [-6, -5], [0.2, 0.2], -23, pulses=50)
        assert thetas(solve(tensor, bench, targets=2)) == pytest.approx([-6, -5], abs=0.5)


@pytest.mark.parametrize("index", [49, 69, 184])
def test_a_close_pair_is_not_lost_to_a_noise_peak(index):
    # In these trials one target midway leaves less for a search to find than the noise does.
    trial = draw_trial(paper_bench(2), index)
    targets = solve(trial.tensor(-20), trial.bench, targets=3).targets
    assert np.abs(matched_errors_deg(angle_rows(targets), angle_rows(trial.targets))).max() < 7


def test_snr_is_the_echos_energy_over_the_noise_in_one_entry():
    bench = BENCHES["beamspace"]
    tensor = scene(RNG(0), bench, [10], snr_db=5)
    assert solve(tensor, bench).targets[0].snr_db == pytest.approx(5 + 10 * np.log10(tensor.size), abs=0.3)


@pytest.mark.parametrize(("scale", "dtype"), [(1e-25, "c8"), (1e25, "c8"), (1e-170, "c16"), (1, "c8")])
def test_scale_and_precision_change_nothing(scale, dtype):
    bench = BENCHES["beamspace"]
    tensor = (scale * scene(RNG(0), bench, [-12, 20])).astype(dtype)
    tensor.flags.writeable = False
    assert thetas(solve(tensor, bench)) == pytest.approx([-12, 20], abs=1e-4)


def test_silent_elements_and_beams_are_left_out():
    weights = np.array([[1, 0, 1], [0, 0, 0], [1, 0, -1j], [1j, 0, 1]])
    bench = Bench.from_config(BENCHES["beamspace"].config, weights)
    assert thetas(solve(scene(RNG(0), bench, [-12, 20]), bench)) == pytest.approx([-12, 20], abs=1e-4)


@pytest.mark.parametrize(
    "array", [{"origins": [0, 0.5], "timing": "tdm"}, {"rx": [0, 0.5]}, {"subarray": [0, 0.5]}]
)
@pytest.mark.parametrize("pulses", [1, 8])
def test_two_channels_are_enough(array, pulses):
    bench = bench_of(**array)
    assert thetas(solve(echo(bench, 25, pulses=pulses), bench)) == pytest.approx([25], abs=1e-3)


def test_error_bars_stay_finite_and_true_at_endfire_and_at_the_pole():
    linear, planar = bench_of(rx=line(8, 0.4)), bench_of(rx=line([4, 4]))
    for rng in generators(8):
        (target,) = solve(scene(rng, linear, [89.5], snr_db=20), linear).targets
        assert abs(target.theta_deg - 89.5) < 3.5 * target.theta_std_deg < 10
        (target,) = solve(scene(rng, planar, [(0, 0)], snr_db=20), planar).targets
        assert target.phi_deg < 4 * target.phi_std_deg < 1
        assert 10 < target.theta_std_deg < 110


def test_a_target_outside_the_sector_is_found_there_and_flagged():
    bench = BENCHES["beamspace"]
    result = solve(scene(RNG(0), bench, [29.999, 50], snr_db=10), bench)
    assert thetas(result) == pytest.approx([30, 50], abs=0.1)
    assert [target.flags for target in result.targets] == [(), (Flag.OUTSIDE_SECTOR,)]


@pytest.mark.parametrize(
    ("rx", "angle", "sector"),
    [(line(4, 2), 5, [-14, 14]), ([0, 0.5, 1, [0, 0, 0.5], [0.5, 0, 1]], (40, 60), {"theta": [0, 180]})],
    ids=["grating lobes", "mirror image"],
)
def test_equal_lobes_are_ambiguous_unless_the_sector_holds_one(rx, angle, sector):
    tensor = scene(RNG(0), bench_of(rx=rx), [angle], snr_db=25)
    assert solve(tensor, bench_of(rx=rx)).flags == (Flag.AMBIGUOUS,)
    result = solve(tensor, bench_of(rx=rx, sector=sector))
    assert result.flags == ()
    assert angle_rows(result.targets)[0] == pytest.approx(np.ravel(angle), abs=1)


@pytest.mark.parametrize("name", ["two by four", "beamspace", "coded", "uncalibrated"])
def test_the_slots_tell_a_doppler_beyond_half_a_cycle(name):
    bench = BENCHES[name]
    result = solve(scene(RNG(0), bench, [-20, 15], [0.8, 0.1], 25), bench)
    assert thetas(result) == pytest.approx([-20, 15], abs=0.2)
    assert [target.doppler for target in result.targets] == pytest.approx([0.8, 0.1], abs=0.01)


@pytest.mark.parametrize(("range_m", "gate_m"), [(3, 3), (3, 4), (3, 2), (1.5, 1.5), (60, 50), (5, 0.01)])
def test_a_rough_range_is_enough_for_curvature_and_parallax(range_m, gate_m):
    bench = bench_of(**BEAMS, rx={"count": 4, "spacing": 0.5, "start": 12}, timing="tdm")
    for rng in generators(3):
        result = solve(scene(rng, bench, [-10, 15], snr_db=40, range_m=range_m), bench, range_m=gate_m)
        assert thetas(result) == pytest.approx([-10, 15], abs=0.01)
        assert (result.model, result.flags) == ("full, spherical", ())


@pytest.mark.parametrize(("range_m", "gate_m"), [(10, 7), (8, 20), (15, 0.1)])
def test_a_wide_array_is_refocused_when_the_range_is_far_off(range_m, gate_m):
    rx = {"count": 8, "spacing": 2.5, "start": 20}
    bench = bench_of(**{**BEAMS, "origins": line(8, 4)}, rx=rx, timing="tdm")
    result = solve(scene(RNG(0), bench, [-10, 15], snr_db=20, range_m=range_m), bench, range_m=gate_m)
    assert (thetas(result), result.flags) == (pytest.approx([-10, 15], abs=0.01), ())


@pytest.mark.parametrize("name", BENCHES)
def test_leakage_far_above_a_static_target_is_fitted_with_it(name):
    bench, scores = BENCHES[name], []
    for rng in generators(25):
        leakage = echo(bench, 0)[..., 0] + 0.3 * gaussian(rng, *bench.shape)
        tensor = scene(rng, bench, [12], snr_db=25) + 1000j * leakage[..., None]
        (target,) = solve(tensor, bench, nuisance=leakage).targets
        scores.append((target.theta_deg - 12) / target.theta_std_deg)
    assert 0.6 < np.sqrt(np.mean(np.square(scores))) < 1.4
    assert (
        solve(noisy(rng, 1000j * leakage[..., None] * np.ones(16), 25), bench, nuisance=leakage).targets == ()
    )


@pytest.mark.parametrize("name", ["beamspace", "coded", "uncalibrated"])
@pytest.mark.parametrize("fluctuating", [False, True])
def test_the_factors_rebuild_the_tensor(name, fluctuating):
    rng, bench = RNG(0), BENCHES[name]
    gains = element_gains(rng, bench.shape[2], 0 if bench.rx_calibrated else 180)
    tensor = sum(
        1e6
        * echo(bench, angle, 0.0 if fluctuating else angle / 100, 32, rx_gains=gains)
        * (gaussian(rng, 32) if fluctuating else 1)
        for angle in (-12, 20)
    )
    rebuilt = np.einsum("sl,kl,nl,ql->sknq", *solve(tensor, bench).factors)
    assert np.linalg.norm(rebuilt - tensor) < 1e-2 * np.linalg.norm(tensor)


def test_a_grid_in_several_blocks_finds_the_same():
    rng = RNG(0)
    bench = bench_of(
        line([2, 2]), (12 * rng.random((12, 2))).tolist(), (8 * rng.random((8, 2))).tolist(), timing="tdm"
    )
    (target,) = solve(scene(rng, bench, [(100, 50)], [0.3], -10, pulses=4), bench).targets
    assert direction_of((target.theta_deg, target.phi_deg)) == pytest.approx(
        direction_of((100, 50)), abs=0.02
    )


def test_what_cannot_be_identified_is_refused_with_the_limit():
    bench = BENCHES["receive only"]
    for method in (solve, lambda tensor, bench, **request: auto(tensor, bench, Request(**request))):
        with pytest.raises(InputError, match="at most 5 targets"):
            method(echo(bench, 0, pulses=1), bench, targets=6)
    with pytest.raises(InputError, match=r"at most 7 targets .* fluctuating"):
        solve(echo(bench, 0, pulses=64) * gaussian(RNG(0), 64), bench, targets=8)
    with pytest.raises(InputError, match="Calibrate the receivers"):
        solve(echo(bench, 0), bench_of(rx=line(8), rx_calibrated=False))


def test_auto_names_the_method_that_ran():
    bench = BENCHES["coded"]
    result = auto(echo(bench, 7), bench, Request())
    assert (result.method, thetas(result)) == ("ml", pytest.approx([7]))
