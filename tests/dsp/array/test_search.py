"""Far-field vectors against the manifold's own, and peaks in direction and Doppler against the truth."""

import numpy as np
import pytest

from support.algebra import bench_of, random_bench, random_directions, sums
from tbmimo.dsp.array.dopplers import strongest_tones, tone_std
from tbmimo.dsp.array.manifold import manifold_of, points_at
from tbmimo.dsp.array.search import far_field, fine_grid, minima
from tbmimo.dsp.array.slow_time import slow_time_of
from tbmimo.model.geometry import unit_vectors


@pytest.mark.parametrize("parts", ["G", "X", "GX", "GXB"])
@pytest.mark.parametrize("kind", ["gaps", "skewed", "cubic"])
def test_far_field_is_the_manifold_of_static_far_targets(kind, parts):
    rng = np.random.default_rng(0)
    bench = random_bench(kind, rng, "tdm")
    manifold, directions = manifold_of(bench, parts), random_directions(bench, rng, 4).reshape(2, 2, 3)
    np.testing.assert_allclose(
        far_field(manifold, directions), manifold.steering(points_at(directions)), atol=1e-12
    )


@pytest.mark.parametrize(
    ("rx", "angles"),
    [
        *((np.arange(8) * 0.4, (theta,)) for theta in (0.3, 72, -88.5, 90)),
        *(
            (sums((4, [0.4, 0]), (3, [0, 0.4])), angles)
            for angles in ((30, 0), (-100, 47), (160, 87), (33, 90))
        ),
        (sums((2, [0.4, 0, 0]), (2, [0, 0.4, 0]), (3, [0, 0, 0.4])), (100, 140)),
    ],
)
def test_the_lowest_minimum_is_the_source_from_the_pole_to_the_horizon(rx, angles):
    bench, truth = bench_of(rx=rx), unit_vectors(*angles)
    manifold, wave = manifold_of(bench, "B"), np.exp(2j * np.pi * bench.geometry.rx @ truth) / len(rx) ** 0.5
    found, costs = minima(
        fine_grid(manifold), lambda at: 1 - np.abs(far_field(manifold, at) @ wave.conj()) ** 2, 5
    )
    assert np.degrees(np.linalg.norm(found[0] - truth)) < 0.02
    assert abs(costs[0]) < 1e-9 < costs[1:].min(initial=1)


@pytest.mark.parametrize("pulses", [2, 50, 65])
def test_dopplers_of_pure_tones(pulses):
    cycles = [-0.49, -0.1234, 0.0, 0.3, 0.499]
    tones = np.exp(2j * np.pi * np.outer(cycles, range(pulses)))
    np.testing.assert_allclose(strongest_tones(slow_time_of(pulses), tones), cycles, atol=1e-5)


@pytest.mark.parametrize("moving_only", [False, True])
def test_dopplers_at_uneven_times_scatter_as_the_bound_says(moving_only):
    rng = np.random.default_rng(0)
    times, cycles = (
        np.arange(24) + rng.uniform(-0.3, 0.3, 24),
        rng.choice([-1, 1], 400) * rng.uniform(0.03, 0.45, 400),
    )
    samples = np.exp(2j * np.pi * np.outer(cycles, times)) + 0.1 * rng.standard_normal((400, 24, 2)) @ [1, 1j]
    samples -= moving_only * samples.mean(axis=1, keepdims=True)
    slow = slow_time_of(24, times, moving_only)
    assert np.std(strongest_tones(slow, samples) - cycles) == pytest.approx(
        tone_std(slow, 24 / 0.02), rel=0.15
    )
