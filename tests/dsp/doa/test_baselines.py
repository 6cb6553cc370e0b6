"""Each baseline is exact where its theory says so, accurate in noise, and refuses what it cannot do."""

import numpy as np
import pytest

from support.algebra import Scene, bench_of, example_1, gaussian, random_bench, random_directions, sums
from tbmimo.dsp.doa.methods import estimator
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Request

EXACT = ["esprit", "unitary-esprit", "g-esprit", "inter-tev", "als", "als-sub", "music"]
ALL = [*EXACT, "beamformer"]


def linear(multiplexing="simultaneous", **changes):
    bench = example_1(multiplexing, origins=np.array([3, 0, 7, 1, 5, 2, 6, 4]) * 2.0, **changes)
    return Scene(bench, unit_vectors([-15, 5, 15]), [-0.1, 0.23, 0.23], 12)


def planar():
    rng = np.random.default_rng(0)
    origins, subarray = sums((4, [0.5, 0]), (4, [0, 0.5])), sums((2, [0.25, 0]), (2, [0, 0.25]))
    sector = {"theta": (-90, 30), "phi": (5, 55)}
    bench = bench_of(None, sector, origins=origins, subarray=subarray, rx=rng.uniform(0, 4, (8, 2)))
    return Scene(bench, unit_vectors([-70, -30, 10], [40, 12, 45]), [-0.1, 0.2, 0.2], 12)


@pytest.mark.parametrize("method", EXACT)
@pytest.mark.parametrize("scene", [linear(), linear("tdm", steering_sign=-1, rx_calibrated=False), planar()])
def test_exact_without_noise_despite_equal_dopplers(method, scene):
    result = estimator(method)(scene.tensor(np.random.default_rng(0)), scene.bench, Request())
    assert (result.method, result.flags) == (method, ())
    assert scene.errors_deg(result).max() < 1e-3
    assert [target.doppler for target in scene.matched(result)] == pytest.approx(scene.dopplers, abs=1e-4)


@pytest.mark.parametrize("method", ["esprit", "g-esprit", "music"])
@pytest.mark.parametrize("kind", ["gaps", "multiscale", "skewed", "cubic"])
def test_other_geometries(method, kind):
    rng = np.random.default_rng(0)
    bench = random_bench(kind, rng)
    scene = Scene(bench, random_directions(bench, rng, 2, apart=0.2), [0.1, 0.1])
    assert scene.errors_deg(estimator(method)(scene.tensor(rng), bench, Request(2))).max() < 1e-3


@pytest.mark.parametrize("method", ALL)
def test_in_noise(method):
    rng, scene = np.random.default_rng(0), linear()
    result = estimator(method)(scene.tensor(rng, 15), scene.bench, Request(3))
    assert scene.errors_deg(result).max() < 0.2
    assert result.flags == ()
    noise = gaussian(rng, *scene.bench.shape, 12)
    assert estimator(method)(noise, scene.bench, Request()).targets == ()
    assert all(Flag.WEAK in t.flags for t in estimator(method)(noise, scene.bench, Request(2)).targets)


def test_an_error_bar_covers_a_baselines_own_bias():
    """The beamformer pulls two targets a beamwidth apart toward each other, however little noise there is."""
    scene = Scene(bench_of(rx=np.arange(8) / 2), unit_vectors([-12, 12]), [0.1, -0.2], amplitudes=[1, 0.7])
    result = estimator("beamformer")(scene.tensor(np.random.default_rng(0), 50), scene.bench, Request(2))
    errors_deg, stds_deg = scene.errors_deg(result), [t.theta_std_deg for t in scene.matched(result)]
    assert errors_deg.max() > 0.5
    assert stds_deg == pytest.approx(errors_deg, abs=0.05)


@pytest.mark.parametrize("multiplexing", ["simultaneous", "coded"])
def test_als_gives_factors_that_rebuild_the_tensor(multiplexing):
    scene = linear(multiplexing)
    tensor = scene.tensor(np.random.default_rng(0))
    result = estimator("als")(tensor, scene.bench, Request(3))
    np.testing.assert_allclose(np.einsum("sl,kl,nl,ql->sknq", *result.factors), tensor, atol=1e-2)
    steps = np.angle(result.factors.slow_time[1] / result.factors.slow_time[0]) / (2 * np.pi)
    assert steps == pytest.approx([target.doppler for target in result.targets], abs=1e-4)


@pytest.mark.parametrize("method", ["esprit", "g-esprit", "als", "music", "beamformer"])
def test_a_lobe_that_nothing_removes_is_flagged(method):
    scene = Scene(bench_of(origins=[0, 2, 4], rx=[0, 2]), unit_vectors([10]), [0.1])
    result = estimator(method)(scene.tensor(np.random.default_rng(0), 20), scene.bench, Request(1))
    assert Flag.AMBIGUOUS in result.flags


def test_music_smooths_one_snapshot_of_a_receive_array():
    scene = Scene(bench_of(rx=np.arange(12) / 2), unit_vectors([0, 7]), [0, 0], 1)
    result = estimator("music")(scene.tensor(np.random.default_rng(0)), scene.bench, Request(2))
    assert scene.errors_deg(result).max() < 1e-3


@pytest.mark.parametrize(
    ("method", "array", "targets", "cause"),
    [
        ("esprit", {"origins": [0, 0.5, 1], "rx": [0, 1]}, 3, "at most 2 targets"),
        ("unitary-esprit", {"origins": [0, 0.5, 1.5]}, 1, "symmetric"),
        ("als", {"origins": [0, 0.5, 1]}, 2, "at most 1 target "),
        ("als-sub", {"origins": [0, 0.5, 1]}, 1, "beams of one subarray"),
        ("inter-tev", {"origins": [[0, 0, 0], [1, 0, 0], [0, 1, 0], [0, 0, 1]]}, 1, "depth"),
        ("music", {"rx": [0, 0.5], "rx_calibrated": False}, 1, "cannot determine theta"),
    ],
)
def test_refusals_name_the_limit(method, array, targets, cause):
    bench = bench_of(**array)
    with pytest.raises(InputError, match=cause):
        estimator(method)(np.ones((*bench.shape, 8), complex), bench, Request(targets))
