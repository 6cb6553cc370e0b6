"""Counting, slot timing and the nuisance, which all the algebraic estimators share."""

import numpy as np
import pytest

from support.algebra import Scene, bench_of, example_1, gaussian
from tbmimo.dsp.doa.methods import estimator
from tbmimo.dsp.doa.vandermonde import vandermonde
from tbmimo.dsp.doa.vandermonde.counting import count_targets, rank_in_noise
from tbmimo.dsp.doa.vandermonde.prepare import as_simultaneous
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Request

DIRECTIONS = unit_vectors([-15, 5, 15])


@pytest.mark.parametrize("shape", [(2, 2), (2, 64), (4, 4), (8, 128), (40, 12)])
def test_false_alarms_stay_below_the_rate_asked(shape):
    rng = np.random.default_rng(0)
    assert np.mean([rank_in_noise(gaussian(rng, *shape), 0.05) > 0 for _ in range(600)]) < 0.05


@pytest.mark.parametrize("array", [{"origins": np.arange(16) / 2}, {"rx": np.arange(16) / 2}])
def test_counts_in_a_single_snapshot(array):
    rng, bench = np.random.default_rng(0), bench_of(**array)
    assert count_targets(Scene(bench, DIRECTIONS, [0] * 3, 1).tensor(rng, 30), bench, 2e-3) == 3
    assert sum(count_targets(gaussian(rng, *bench.shape, 1), bench, 2e-3) for _ in range(100)) == 0


@pytest.mark.parametrize("snr_db", [-8, 10, 80, None])
def test_counts_despite_gain_errors_and_a_dead_receiver(snr_db):
    rng, bench = np.random.default_rng(0), example_1()
    tensor = Scene(bench, DIRECTIONS, [-0.1, 0.2, 0.2], 50).tensor(rng, snr_db)
    tensor *= (1 + 0.05 * gaussian(rng, 8, 1, 1, 1)) * (1 + 0.05 * gaussian(rng, 12, 1))
    tensor[:, :, 3] = 0
    assert count_targets(tensor, bench, 2e-3) == 3


def test_noise_alone_gives_no_target():
    bench = example_1("tdm")
    assert vandermonde(gaussian(np.random.default_rng(0), *bench.shape, 20), bench, Request()).targets == ()


@pytest.mark.parametrize("multiplexing", ["tdm", "coded"])
def test_slot_timing_is_undone_and_the_noise_kept(multiplexing):
    rng = np.random.default_rng(0)
    staggered, together = (
        Scene(example_1(mode), DIRECTIONS, [0.417, -0.2345, -0.2345], 16, [1, 1j, -2]).tensor(rng)
        for mode in (multiplexing, "simultaneous")
    )
    bench = example_1(multiplexing)
    np.testing.assert_allclose(as_simultaneous(staggered, bench.timing, 3), together, atol=1e-9)
    noisy = as_simultaneous(staggered + gaussian(rng, *staggered.shape), bench.timing, 3)
    assert np.mean(np.abs(noisy - together) ** 2) == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("targets", [3, None])
@pytest.mark.parametrize("like_a_target", [False, True])
@pytest.mark.parametrize(("snr_db", "within_deg"), [(None, 1e-3), (10, 0.03)])
def test_a_nuisance_40_db_stronger_leaves_static_targets_alone(targets, like_a_target, snr_db, within_deg):
    rng, bench = np.random.default_rng(0), example_1("tdm")
    scene = Scene(bench, DIRECTIONS, [0, 0, 0.1])
    nuisance = 2 * gaussian(rng, *bench.shape)
    if like_a_target:
        nuisance = Scene(bench, unit_vectors([4]), [0], 1).tensor(rng)[..., 0]
    tensor = scene.tensor(rng, snr_db) + (70 - 70j) * nuisance[..., None]
    result = vandermonde(tensor, bench, Request(targets, nuisance=nuisance))
    assert scene.errors_deg(result).max() < within_deg


@pytest.mark.parametrize("method", ["vandermonde", "als", "beamformer"])
def test_a_tensor_that_is_all_nuisance_has_no_target(method):
    bench = bench_of(origins=[0, 0.5], rx=[0, 0.5])
    tensor = np.ones((*bench.shape, 4), complex)
    assert estimator(method)(tensor, bench, Request(1, nuisance=tensor[..., 0])).targets == ()
