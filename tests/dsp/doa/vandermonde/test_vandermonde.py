"""Without noise, the paper's estimator is exact on every kind of geometry."""

import numpy as np
import pytest

from support.algebra import (
    LINEAR,
    SPATIAL,
    Scene,
    bench_of,
    example_1,
    gaussian,
    random_bench,
    random_directions,
    sums,
)
from tbmimo.dsp.doa.vandermonde import vandermonde, vandermonde_sub
from tbmimo.dsp.doa.vandermonde.limits import max_targets
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Request

KINDS = LINEAR + SPATIAL
SEEDS = range(3)


def assert_exact(scene, rng, estimator=vandermonde, dtype=complex, **request):
    request = Request(**{"targets": len(scene.directions)} | request)
    result = estimator(scene.tensor(rng).astype(dtype), scene.bench, request)
    assert scene.errors_deg(result).max() < 1e-3, result
    assert result.flags == ()
    dopplers = [target.doppler for target in scene.matched(result)]
    assert dopplers == (
        [None] * len(dopplers) if scene.pulses == 1 else pytest.approx(scene.dopplers, abs=1e-5)
    )
    return result


def upward(cosines):
    return np.column_stack([cosines, np.sqrt(1 - np.sum(np.square(cosines), axis=1))])


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(
    ("multiplexing", "dopplers", "pulses"),
    [
        ("simultaneous", [-0.31, 0.07, 0.4], 16),
        ("simultaneous", [0.2, 0.2, 0.2], 16),
        ("simultaneous", [0.0, 0.0, 0.0], 1),
        ("tdm", [-0.437, 0.113, 0.4], 16),
        ("tdm", [0.271, 0.271, -0.05], 16),
        ("tdm", [-0.3, 0.11, 0.42], 2),
        ("coded", [-0.437, 0.113, 0.113], 16),
    ],
)
def test_random_geometries(kind, multiplexing, dopplers, pulses):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        bench = random_bench(kind, rng, multiplexing)
        assert_exact(Scene(bench, random_directions(bench, rng, 3), dopplers, pulses), rng)


@pytest.mark.parametrize("kind", KINDS)
def test_counted_in_single_precision_and_from_x_alone(kind):
    rng = np.random.default_rng(7)
    bench = random_bench(kind, rng, "tdm")
    scene = Scene(bench, random_directions(bench, rng, 3, apart=0.1), [0.1, 0.1, -0.33])
    assert_exact(scene, rng, dtype=np.complex64, targets=None)
    assert_exact(scene, rng, vandermonde_sub)


@pytest.mark.parametrize("kind", SPATIAL)
def test_shared_u_and_shared_v(kind):
    for seed in SEEDS:
        rng = np.random.default_rng(seed)
        directions = upward(np.array([[0.2, 0.3], [0.2, -0.25], [-0.4, 0.3]]) + rng.uniform(-0.2, 0.2, 2))
        assert_exact(Scene(random_bench(kind, rng), directions, [0.2] * 3), rng)


@pytest.mark.parametrize("dopplers", [[0.2, 0.2, 0.2], [-0.1, 0.3, 0.2]])
@pytest.mark.parametrize("sines", [[-0.1, 0.1, 0.27], [-0.2, 0.0, 0.2]])
def test_colliding_generators(sines, dopplers):
    scene = Scene(example_1(), upward(np.column_stack([sines, np.zeros(3)])), dopplers)
    assert_exact(scene, np.random.default_rng(0))


def test_colliding_generators_on_a_plane():
    rng = np.random.default_rng(0)
    plane = {"origins": sums((3, [2, 0]), (2, [0, 2])), "subarray": sums((3, [0.5, 0]), (3, [0, 0.5]))}
    bench = bench_of(gaussian(rng, 9, 5), rx=rng.uniform(0, 3, (4, 2)), **plane)
    assert_exact(Scene(bench, upward([[-0.2, 0.1], [0.3, 0.1], [0.3, 0.6]]), [0.1] * 3), rng)


@pytest.mark.parametrize(("reshape", "count", "pulses"), [("T", 6, 2), ("F", 18, 18)])
def test_at_the_identifiability_limit(reshape, count, pulses):
    rng = np.random.default_rng(0)
    bench = bench_of(origins=[8, 0, 4, 12], subarray=[0, 0.5], rx=[0, 1, 2.5])
    sines = np.linspace(-0.93, 0.9, count)
    dopplers = rng.permutation(np.linspace(-0.45, 0.45, count))
    scene = Scene(bench, unit_vectors(np.degrees(np.arcsin(sines))), dopplers, pulses)
    assert assert_exact(scene, rng).model.endswith(f"reshape {reshape}")
    assert max_targets(bench, pulses) == count
    with pytest.raises(InputError, match=rf"at most {count} targets.*\(S-1\)KN, Q"):
        vandermonde(scene.tensor(rng), bench, Request(count + 1))


@pytest.mark.parametrize(
    ("array", "pulses"),
    [
        ({"origins": np.arange(9) / 2}, 1),
        ({"origins": np.arange(9) / 2}, 8),
        ({"origins": np.arange(5) / 2, "rx": [0, 0.7, 1.9]}, 8),
        ({"origins": [0, 1.5, 3.5], "subarray": [0, 0.5, 1, 1.5], "rx": [0, 0.7, 1.9], "disabled": [1]}, 8),
    ],
)
def test_one_beam_one_receiver_or_a_disabled_element(array, pulses):
    scene = Scene(bench_of(**array), unit_vectors([-40, 3, 31]), [0.1] * 3, pulses)
    assert_exact(scene, np.random.default_rng(0))


@pytest.mark.parametrize(
    ("origins", "name"),
    [
        ([3, 0, 2, 1], "Algorithm 1"),
        (sums((3, [0.4, 0.3]), (2, [-0.1, 0.5])), "Algorithm 2"),
        ([0, 0.5, 1, 2, 2.5, 3, 4], "Algorithm 3 (non-uniform)"),
        (sums((2, [0.5, 0, 0]), (2, [0, 0.5, 0]), (2, [0, 0, 0.5])), "Algorithm 3 (3-level multiscale)"),
    ],
)
def test_names_its_algorithm(origins, name):
    bench = bench_of(origins=origins)
    assert vandermonde(np.ones((*bench.shape, 4), complex), bench, Request(1)).model.startswith(name)


def test_reshape_override():
    rng, directions = np.random.default_rng(0), unit_vectors([-15, 5, 15])
    scene = Scene(example_1(), directions, [-0.1, 0.2, 0.3])
    assert assert_exact(scene, rng).model.endswith("reshape T")
    assert assert_exact(scene, rng, reshape="F").model.endswith("reshape F")
    equal = Scene(scene.bench, directions, [-0.1, 0.2, 0.2]).tensor(rng, 20)
    result = vandermonde(equal, scene.bench, Request(3, reshape="F"))
    assert {Flag.POOR_FIT, Flag.TARGET_LIMIT} <= set(result.flags)
    assert "Doppler rank" in result.model


@pytest.mark.parametrize("multiplexing", ["simultaneous", "tdm", "coded"])
@pytest.mark.parametrize("reshape", ["T", "F"])
def test_factors_rebuild_the_tensor(multiplexing, reshape):
    bench = example_1(multiplexing)
    tensor = Scene(bench, unit_vectors([15, -15, 5]), [-0.1, 0.21, 0.33]).tensor(np.random.default_rng(0))
    result = vandermonde(tensor, bench, Request(3, reshape=reshape))
    np.testing.assert_allclose(np.einsum("sl,kl,nl,ql->sknq", *result.factors), tensor, atol=1e-4)
    tones = np.angle(result.factors.slow_time[1] / result.factors.slow_time[0]) / (2 * np.pi)
    assert tones == pytest.approx([target.doppler for target in result.targets], abs=1e-5)


def test_lobes_that_nothing_removes_are_flagged():
    rng = np.random.default_rng(0)

    def target(sector, theta_deg, **array):
        bench = bench_of(sector=sector, origins=[0, 2, 4], rx=[0, 0.5], **array)
        return vandermonde(
            Scene(bench, unit_vectors([theta_deg]), [0.1]).tensor(rng), bench, Request(1)
        ).targets[0]

    assert target((-60, 60), 40).flags == (Flag.AMBIGUOUS,)
    for found, flags in (
        (target((30, 50), 40), ()),
        (target((20, 40), 40), ()),
        (target((-14, 14), 40, subarray=[0, 0.5]), (Flag.OUTSIDE_SECTOR,)),
    ):
        assert (found.theta_deg, found.flags) == (pytest.approx(40), flags)


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        ({"rx": [0, 0.5]}, "two or more subarrays"),
        ({"origins": [0, 0.5, 1], "rx": [[0, 0], [0, 0.5]]}, "both theta and phi"),
    ],
)
def test_refuses_a_bench_that_it_cannot_read(array, cause):
    bench = bench_of(**array)
    assert max_targets(bench, 8) == 0
    with pytest.raises(InputError, match=cause):
        vandermonde(np.ones((*bench.shape, 8), complex), bench, Request(1))


def test_a_long_cpi():
    bench = bench_of(multiplexing="tdm", origins=[1, 0, 0.5, 1.5], rx=[0, 2])
    assert_exact(Scene(bench, unit_vectors([-20, 33]), [0.123456, -0.3], 30_000), np.random.default_rng(0))


@pytest.mark.parametrize("scale", [1e-20, 1e20])
def test_any_scale(scale):
    scene = Scene(example_1(), unit_vectors([-15, 5]), [0.1, 0.1], amplitudes=[scale, 1j * scale])
    assert_exact(scene, np.random.default_rng(0), dtype=np.complex64)


@pytest.mark.parametrize(("phi_deg", "flags"), [(140, ()), (175, (Flag.OUTSIDE_SECTOR,))])
def test_a_sector_behind_a_flat_array(phi_deg, flags):
    bench = bench_of(sector={"phi": (110, 160)}, origins=sums((4, [0.5, 0]), (3, [0, 0.5])), rx=[0, 0.5])
    tensor = Scene(bench, unit_vectors([30], [phi_deg]), [0.1]).tensor(np.random.default_rng(0))
    (target,) = vandermonde(tensor, bench, Request(1)).targets
    assert ((target.theta_deg, target.phi_deg), target.flags) == (
        pytest.approx((30, phi_deg), abs=1e-3),
        flags,
    )
