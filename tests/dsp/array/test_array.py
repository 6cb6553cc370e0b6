"""The manifold against path lengths, fast beams against plain ones, and the shared numerical tools."""

from types import SimpleNamespace

import numpy as np
import pytest

from support.echoes import bench_of, direction_of, echo, gaussian, line
from tbmimo.dsp.array.grid import GRID_LOSS, grid_of
from tbmimo.dsp.array.least_squares import levenberg_marquardt
from tbmimo.dsp.array.manifold import CURVATURE, DOPPLER, manifold_of, points_at
from tbmimo.dsp.array.peaks import peak_offset
from tbmimo.dsp.array.slow_time import slow_time_of

RNG = np.random.default_rng
PATCH, ROWS = [[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]], [[x / 2, y / 2] for x in range(3) for y in range(4)]
SMALL = {
    "line": (bench_of(line(4), line(4, 2), line(6), beams=3, sector=[-30, 30], timing="tdm"), 12),
    "coded": (bench_of(PATCH, [[0, 0], [2, 0], [0, 2]], ROWS, timing="coded", steering_sign=-1), (40, 30)),
    "solid": (bench_of(origins=[0, [0, 1.5]], rx=[0, 0.5, [0, 0.5, 0.5], [1, 0, 1]]), (-100, 120)),
}
LARGE = {
    "long": bench_of(line(6), line(40, 3), line(16), beams=3, sector=[-20, 20], timing="tdm"),
    "nulls": bench_of(line(8), line(50, 4), line(48, 0.25), beams=1, sector=[-5, 5], timing="tdm"),
    "scattered": bench_of(
        line(2), RNG(0).uniform(0, 150, 40).tolist(), line(24, 0.25), timing="coded", steering_sign=-1
    ),
    "panel": bench_of(PATCH, [[x, 1.3 * y] for x in range(5) for y in range(5)], ROWS, timing="tdm"),
    "raised": bench_of(origins=[0, 1.5], rx=[[x / 2, 0, 3] for x in range(501)]),
}


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("range_m", [None, 3])
def test_steering_vectors_follow_the_path_lengths(name, range_m):
    bench, angle = SMALL[name]
    point = points_at(direction_of(angle), 0.3, 0.1 / range_m if range_m else 0)
    plain = bench.timing.by_slot(echo(bench, angle, 0.3, 1, range_m)).ravel()
    assert abs(np.vdot(manifold_of(bench).steering(point), plain)) == pytest.approx(np.linalg.norm(plain))


@pytest.mark.parametrize("name", SMALL)
@pytest.mark.parametrize("parts", ["GXB", "GX", "B"])
def test_the_jacobian_is_the_finite_difference(name, parts):
    manifold, step = manifold_of(SMALL[name][0], parts), 1e-7
    point = points_at(direction_of(SMALL[name][1]), 0.3, 0.03)
    whitener = np.eye(manifold.shape[2]) + 0.2 * gaussian(RNG(0), *manifold.shape[2:] * 2)
    moved = [manifold.moved(point, step * axis) for axis in np.eye(manifold.angles)]
    moved += [point + step * np.eye(5)[index] for index in (CURVATURE, DOPPLER)[: 1 + manifold.staggered]]
    own, *derivatives = manifold.jacobian(point, True, whitener)
    misses = (manifold.steering(np.array(moved), whitener) - own) / step - derivatives
    assert np.abs(misses - np.outer(misses @ own.conj(), own)).max() < 1e-3


@pytest.mark.parametrize("name", [*SMALL, *LARGE])
@pytest.mark.parametrize("curvature", [0, 0.01])
def test_beams_are_the_plain_products(name, curvature):
    manifold = manifold_of(LARGE[name] if name in LARGE else SMALL[name][0])
    grid, snapshots = grid_of(manifold), gaussian(RNG(0), 3, manifold.size)
    some = RNG(0).choice(len(grid.directions), 200)
    curvature = round(curvature * manifold.bend / 0.3) * 0.3 / manifold.bend
    beams = grid.beams(curvature)
    plain = snapshots @ manifold.steering(points_at(grid.directions[some], 0, curvature)).conj().T
    assert np.abs(beams.outputs(snapshots)[:, some] - plain).max() < 5e-3
    if manifold.staggered:
        plain = snapshots @ manifold.steering(points_at(grid.directions[some], 2, curvature)).conj().T
        assert np.abs(beams.alias_powers(snapshots)[2][:, some] ** 0.5 - np.abs(plain)).max() < 5e-3


@pytest.mark.parametrize("name", SMALL)
def test_the_grid_has_a_point_near_every_direction(name):
    manifold = manifold_of(SMALL[name][0])
    directions = manifold.bench.sector.grid(7.3)
    outputs = grid_of(manifold).beams().outputs(manifold.steering(points_at(directions)))
    assert (np.abs(outputs) ** 2).max(axis=1).min() > GRID_LOSS


def test_a_gaussian_peak_is_placed_exactly():
    offsets = np.linspace(-0.9, 0.9, 7)
    assert peak_offset(*np.exp(-((np.arange(-1, 2)[:, None] - offsets) ** 2))) == pytest.approx(offsets)


@pytest.mark.parametrize("pulses", [1, 24, 100])
@pytest.mark.parametrize("jitter", [0, 0.3])
def test_doppler_bins_are_orthonormal_and_tones_follow_the_real_times(pulses, jitter):
    times = np.arange(pulses) + RNG(0).uniform(-jitter, jitter, pulses)
    slow = slow_time_of(pulses, times if jitter else None)
    doppler = slow.fine_dopplers[pulses // 3]
    samples = np.exp(2j * np.pi * doppler * times)
    bins = slow.to_bins(samples)
    assert slow.to_samples(bins) == pytest.approx(samples)
    assert abs(np.vdot(slow.tones(np.array(doppler))[0], bins)) ** 2 == pytest.approx(pulses)
    assert np.abs(slow.spectrum(bins)).argmax() == pulses // 3


def test_each_problem_of_a_batch_reaches_its_own_minimum():
    """Rosenbrock's valley, whose minimum is at (a, a^2), from starts that need different damping."""
    wanted = np.array([1.0, -0.5, 2.0])

    def evaluate(points):
        x, y = points.T
        residuals = np.stack([wanted - x, 10 * (x * x - y)], axis=1)
        jacobians = np.array([[1 + 0 * x, 0 * x], [-20 * x, 10 + 0 * x]]).transpose(2, 0, 1)
        equations = jacobians.swapaxes(1, 2) @ jacobians, np.einsum("bij,bi->bj", jacobians, residuals)
        return SimpleNamespace(points=points, cost=np.sum(residuals**2, axis=1), normal_equations=equations)

    starts = np.array([[-1.2, 1.0], [-0.5, 0.25], [0.0, 5.0]])
    found = levenberg_marquardt(evaluate, np.add, starts, lambda _: 1e-14, 100).points
    assert found == pytest.approx(np.stack([wanted, wanted**2], axis=1), abs=1e-5)
