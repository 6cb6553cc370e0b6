"""Counting, stepping down and flags, on scenes and arrays that break the model."""

import numpy as np
import pytest

import tbmimo
from support.echoes import bench_of, echo, element_gains, gaussian, line, noisy, scene
from support.ml import BEAMS, BENCHES, generators, paper_bench, solve, thetas
from support.tools import ROOT
from tbmimo.dsp.doa.ml.proposal import MAX_COUNTED
from tbmimo.model.flags import Flag

RNG = np.random.default_rng


def errors_of(rng, bench, phase_deg, gain_db):
    return {
        "tx_gains": element_gains(rng, len(bench.geometry.elements), phase_deg, gain_db),
        "rx_gains": element_gains(rng, bench.shape[2], phase_deg, gain_db),
    }


@pytest.mark.parametrize(("name", "pulses"), [("two by two", 32), ("receive only", 1), ("uncalibrated", 16)])
def test_noise_gives_targets_at_about_the_stated_rate(name, pulses):
    bench = BENCHES[name]
    alarms = [
        bool(solve(gaussian(rng, *bench.shape, pulses), bench, false_alarm=0.1).targets)
        for rng in generators(120)
    ]
    assert 0.02 <= np.mean(alarms) <= 0.14


@pytest.mark.parametrize(
    ("snr_db", "errors"), [(-20, (0, 0)), (35, (0, 0)), (15, (3, 0.3)), (70, (0.1, 0.01))]
)
def test_example_one_is_counted_right(snr_db, errors):
    bench = paper_bench(1)
    for rng in generators(6):
        tensor = scene(
            rng, bench, [-15, 5, 15], [-0.1, 0.2, 0.2], snr_db, pulses=50, **errors_of(rng, bench, *errors)
        )
        result = solve(tensor, bench)
        assert thetas(result) == pytest.approx([-15, 5, 15], abs=0.15)
        assert (result.model, result.flags) == ("full", ())


def test_the_doppler_sidelobes_of_a_strong_echos_errors_do_not_hide_a_weak_one():
    bench, found = BENCHES["two by four"], []
    for rng in generators(20):
        # In the whole tensor the two have 60 and 20 dB, and the first lies between two bins.
        options = {"levels_db": [0, -40], "rx_gains": element_gains(rng, 4, 5)}
        result = solve(scene(rng, bench, [-20, 25], [1.5 / 16, -0.3], 39, **options), bench)
        found.append(thetas(result) == pytest.approx([-20, 25], abs=8))
    assert np.mean(found) > 0.7


@pytest.mark.parametrize("name", ["two by four", "receive only"])
def test_one_noisy_receiver_does_not_hide_a_target_in_a_single_gate(name):
    bench = BENCHES[name]
    for index, rng in enumerate(generators(8)):
        noise = gaussian(rng, *bench.shape, 64)
        noise[:, :, index % 4] *= 10 ** (25 / 20)
        assert thetas(solve(echo(bench, 15, 0.2, 64) + noise, bench)) == pytest.approx([15], abs=1.5)


@pytest.mark.parametrize("name", BENCHES)
def test_element_errors_widen_the_error_bars_and_leave_no_ghosts(name):
    bench, scores = BENCHES[name], []
    for rng in generators(15):
        (target,) = solve(scene(rng, bench, [12], snr_db=60, **errors_of(rng, bench, 3, 0.3)), bench).targets
        scores.append(abs(target.theta_deg - 12) / target.theta_std_deg)
    assert 0.2 < np.median(scores) < 1.5


@pytest.mark.parametrize("name", BENCHES)
@pytest.mark.parametrize("taper", [0.003, 0.02, 0.08])
@pytest.mark.parametrize("seed", range(3))
def test_a_taper_is_not_a_second_target(name, taper, seed):
    bench = BENCHES[name]
    tx, rx = (1 + taper * np.linspace(-1, 1, size) for size in (len(bench.geometry.elements), bench.shape[2]))
    result = solve(scene(RNG(seed), bench, [12], snr_db=70, tx_gains=tx, rx_gains=rx), bench)
    assert (thetas(result), result.flags) == (pytest.approx([12], abs=0.05), ())


@pytest.mark.parametrize(("errors", "level_db"), [((3, 0.3), -25), ((0, 0), -50)])
def test_a_weak_target_is_found_beside_a_strong_one(errors, level_db):
    bench = paper_bench(1)
    for rng in generators(4):
        tensor = scene(
            rng, bench, [5, 15], snr_db=40, levels_db=[0, level_db], **errors_of(rng, bench, *errors)
        )
        assert thetas(solve(tensor, bench)) == pytest.approx([5, 15], abs=0.2)


def test_targets_that_mask_each_other_in_one_snapshot_are_all_counted():
    bench, angles = bench_of(rx=line(16)), [-50, -25, 0, 12, 45]
    for rng in generators(4):
        assert thetas(solve(scene(rng, bench, angles, snr_db=25, pulses=1), bench)) == pytest.approx(
            angles, abs=0.5
        )


@pytest.mark.parametrize(
    ("name", "angles"), [("beamspace", [10, 13]), ("two by four", [0, 30]), ("two by two", [-20, 15])]
)
def test_close_or_colliding_static_targets_are_not_taken_for_a_faulty_array(name, angles):
    bench = BENCHES[name]
    for rng in generators(10):
        result = solve(scene(rng, bench, angles, snr_db=30), bench)
        assert (thetas(result), result.flags) == (pytest.approx(angles, abs=0.5), ())


def test_one_direction_holds_a_target_for_each_doppler():
    bench = BENCHES["two by four"]
    result = solve(scene(RNG(0), bench, [12] * 3, [-0.2, 0.1, 0.3], 20, pulses=32), bench)
    assert sorted(target.doppler for target in result.targets) == pytest.approx([-0.2, 0.1, 0.3], abs=1e-3)


@pytest.mark.parametrize("name", ["two by four", "receive only", "beamspace", "coded"])
def test_scrambled_phases_give_a_poor_fit_and_no_crowd(name):
    bench = BENCHES[name]
    for rng in generators(3):
        result = solve(scene(rng, bench, [12], snr_db=30, **errors_of(rng, bench, 180, 0)), bench)
        assert Flag.POOR_FIT in result.flags
        assert len(result.targets) == 1


@pytest.mark.parametrize(("name", "flags"), [("uncalibrated", ()), ("coded", (Flag.POOR_FIT,))])
def test_unknown_receive_phases_leave_the_transmit_side_to_measure(name, flags):
    rng, bench = RNG(0), BENCHES[name]
    gains = element_gains(rng, bench.shape[2], 180, 1)
    result = solve(scene(rng, bench, [-20, 15], snr_db=20, rx_gains=gains), bench)
    assert thetas(result) == pytest.approx([-20, 15], abs=0.1)
    assert (result.model, result.flags) == ("free receive", flags)


@pytest.mark.parametrize(("pulses", "snr_db"), [(3, 25), (64, 10), (20_000, -15)])
@pytest.mark.parametrize("targets", [None, 2])
def test_modulated_emitters_get_free_slow_time(pulses, snr_db, targets):
    rng, bench = RNG(0), BENCHES["receive only"]
    tensor = sum(echo(bench, angle, pulses=pulses) * gaussian(rng, pulses) for angle in (-25, 12))
    result = solve(noisy(rng, tensor, snr_db), bench, targets=targets)
    assert (result.model, result.flags) == ("free slow time", ())
    for target, truth in zip(result.targets, (-25, 12), strict=True):
        assert abs(target.theta_deg - truth) < 4 * target.theta_std_deg < 2


@pytest.mark.parametrize("name", ["two by four", "uncalibrated"])
def test_a_fluctuating_target_is_one_target_with_its_doppler(name):
    rng, bench = RNG(0), BENCHES[name]
    envelope = np.convolve(gaussian(rng, 75), np.hanning(12), "valid")
    (target,) = solve(noisy(rng, echo(bench, 12, 0.2, 64) * envelope, 15), bench).targets
    assert (target.theta_deg, target.doppler) == (pytest.approx(12, abs=0.3), pytest.approx(0.2, abs=0.08))


def test_slow_drift_of_a_strong_echo_makes_no_targets():
    bench = BENCHES["beamspace"]
    for rng in generators(4):
        drift = np.exp(0.003j * np.cumsum(rng.standard_normal(64)))
        assert thetas(solve(noisy(rng, echo(bench, 12, pulses=64) * drift, 70), bench)) == pytest.approx(
            [12], abs=0.01
        )


@pytest.mark.parametrize("name", ["two by four", "receive only", "beamspace", "uncalibrated"])
@pytest.mark.parametrize("hears_noise", [True, False])
def test_a_dead_receiver_is_dropped_and_flagged(name, hears_noise):
    bench = BENCHES[name]
    alive = np.arange(bench.shape[2]) != 1
    tensor = scene(RNG(0), bench, [12], snr_db=20, rx_gains=alive) * (1 if hears_noise else alive[:, None])
    result = tbmimo.estimate(tbmimo.Frame.of_tensor(bench, tensor))
    assert (thetas(result), result.flags) == (pytest.approx([12], abs=0.3), (Flag.DEAD_CHANNEL,))


def test_a_receiver_where_two_echoes_cancel_is_not_dead():
    bench = BENCHES["receive only"]
    result = solve(noisy(RNG(0), echo(bench, -20) - echo(bench, 15), 30), bench)
    assert (thetas(result), result.flags) == (pytest.approx([-20, 15], abs=0.1), ())


@pytest.mark.parametrize("errors", [(0, 0), (5, 0.5)])
def test_a_target_too_many_is_weak_and_leaves_the_true_one_alone(errors):
    bench = BENCHES["two by four"]
    for rng in generators(5):
        result = solve(scene(rng, bench, [12], snr_db=30, **errors_of(rng, bench, *errors)), bench, targets=2)
        extra, true = sorted(result.targets, key=lambda target: target.snr_db)
        assert Flag.WEAK in extra.flags
        assert (true.theta_deg, Flag.WEAK in true.flags) == (pytest.approx(12, abs=2), False)


def test_asking_for_too_few_gives_the_strongest_unbiased():
    bench = BENCHES["two by four"]
    result = solve(scene(RNG(0), bench, [0, 15], snr_db=50, levels_db=[0, -10]), bench, targets=1)
    assert (thetas(result), result.flags) == (pytest.approx([0], abs=0.02), (Flag.TARGET_LIMIT,))


def test_leakage_that_fits_no_direction_stops_the_count_early():
    rng, bench = RNG(0), bench_of(**BEAMS, rx=line(15), timing="tdm", rx_calibrated=False)
    result = solve(noisy(rng, gaussian(rng, *bench.shape, 1) * np.ones(16), 50), bench)
    assert {Flag.TARGET_LIMIT, Flag.POOR_FIT} & set(result.flags)
    assert len(result.targets) <= 6


def test_a_count_that_stops_says_so():
    rng, bench = RNG(0), BENCHES["receive only"]
    result = solve(
        scene(rng, bench, rng.uniform(-60, 60, 28), np.linspace(-0.45, 0.45, 28), 10, pulses=128), bench
    )
    assert (len(result.targets), result.flags) == (MAX_COUNTED, (Flag.TARGET_LIMIT,))


def test_the_manual_explains_every_flag():
    manual = (ROOT / "docs" / "estimators.md").read_text(encoding="utf-8")
    assert [flag for flag in Flag if f"| `{flag}` |" not in manual] == []
