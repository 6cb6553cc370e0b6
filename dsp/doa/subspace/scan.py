"""Find the minima of a cost over directions: a grid, then Newton steps."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import TypeAlias

import numpy as np

from tbmimo.dsp.doa.subspace.manifold import Parts, dimensions, positions, settle, tangents
from tbmimo.model.arrays import BoolArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.geometry import Sector, unit_vectors

#: Grid points in a beamwidth, for one angle and for two.
DENSITY = {1: 8, 2: 4}
MOST_POINTS = 2_000_000
#: Directions (D, 3), and for each the index of the start that it belongs to, give costs (D,).
Cost: TypeAlias = Callable[[RealArray, IntArray], RealArray]


@dataclass(frozen=True, eq=False)
class Scan:
    """Directions fine enough that every lobe of the array holds a local minimum."""

    directions: RealArray  # (D, 3)
    neighbours: IntArray  # (D, 2 or 8); a missing neighbour is the point itself
    step: float  # the finest spacing, in direction cosines

    def minima(self, costs: RealArray, wanted: BoolArray) -> tuple[IntArray, IntArray]:
        """The rows and grid points of the local minima of costs (L, D), among the points wanted."""
        flat = wanted.ravel().nonzero()[0]
        row, point = np.divmod(flat, costs.shape[1])
        around = costs.take(self.neighbours.take(point, 0).T + (flat - point))
        lowest = costs.take(flat) <= around.min(axis=0)
        return row[lowest], point[lowest]


@lru_cache(maxsize=8)
def scan_of(bench: Bench, parts: Parts, everywhere: bool) -> Scan:
    """A grid over the sector or, if asked and the aperture allows, over all that the array sees."""
    extent = sum((np.ptp(positions(bench, part), axis=0) for part in parts), np.zeros(3))
    steps = 1 / (DENSITY[dimensions(bench)] * np.maximum(extent, 2.0))
    sector = Sector.everywhere(bench.geometry) if everywhere else bench.sector
    axes = _axes(bench, sector, steps)
    if len(axes[0]) * len(axes[1]) > MOST_POINTS:
        if everywhere:
            return scan_of(bench, parts, False)
        raise InputError(
            f"An array {extent.max():.0f} wavelengths across has too many lobes in this sector to search. "
            "Narrow beamspace.sector_deg, or check array.unit."
        )
    first, second = np.meshgrid(*axes, indexing="ij")
    if bench.geometry.is_flat:
        vectors = np.stack([first, second, np.zeros_like(first)], axis=-1)
        across = np.hypot(first, second)
        kept = across <= 1 + steps[:2].max()
        # On the horizon every cost is level, front and back being alike, and no descent would leave it.
        vectors /= np.maximum(across * (1 + steps.min() / 16), 1.0)[..., None]
    else:
        vectors, kept = unit_vectors(first, second), np.ones(first.shape, bool)
    return Scan(settle(bench, vectors[kept]), _neighbours(kept), float(steps.min()))


def _axes(bench: Bench, sector: Sector, steps: RealArray) -> list[RealArray]:
    """The grid's two axes: x and y for a flat array, theta and phi in degrees for any other."""
    if bench.geometry.is_flat:
        inside = sector.grid(1.0)
        spans = list(zip(inside.min(axis=0), inside.max(axis=0), steps, strict=True))[:2]
    else:
        step_deg = np.degrees(steps.min())
        spans = [(*sector.theta_deg, step_deg), (*(sector.phi_deg or (0, 180)), step_deg)]
    return [np.linspace(low, high, int(np.ceil((high - low) / step)) + 1) for low, high, step in spans]


def _neighbours(kept: BoolArray) -> IntArray:
    own = np.arange(np.count_nonzero(kept), dtype=np.int32)
    index = np.full(np.add(kept.shape, 2), -1, np.int32)
    index[1:-1, 1:-1][kept] = own
    moves = [move for move in product((-1, 0, 1), (-1, 0, 1) if kept.shape[1] > 1 else (0,)) if any(move)]
    table = np.stack([np.roll(index, move, (0, 1))[1:-1, 1:-1][kept] for move in moves], axis=1)
    return np.where(table < 0, own[:, None], table)


def descend(bench: Bench, cost: Cost, starts: RealArray, step: float) -> tuple[RealArray, RealArray]:
    """The local minimum next to each start, and its cost, by Newton steps within a trusted radius."""
    directions, active = starts.copy(), np.arange(len(starts))
    costs, radius = cost(directions, active), np.full(len(starts), step)
    for _ in range(30):
        here = directions[active]
        move = _newton(bench, cost, here, active, 3e-4 * step)
        length = np.linalg.norm(move, axis=1)
        trial = here + move * np.minimum(1, radius[active] / (length + 1e-300))[:, None]
        trial = settle(bench, trial / np.linalg.norm(trial, axis=1, keepdims=True))
        reached = cost(trial, active)
        better = reached < costs[active]
        # Costs are misfits, so a gain this small against what is left is lost in the noise.
        gaining = ~better | (costs[active] - reached > 1e-4 * reached)
        directions[active[better]], costs[active[better]] = trial[better], reached[better]
        length = np.minimum(length, radius[active])
        radius[active] = np.where(better, np.maximum(radius[active], 2 * length), length / 4)
        active = active[gaining & (length > step * np.sqrt(np.abs(costs[active]) * 1e-6 + 1e-10))]
        if not len(active):
            break
    return directions, costs


def _newton(bench: Bench, cost: Cost, here: RealArray, owners: IntArray, delta: float) -> RealArray:
    """Downhill moves (D, 3), from a parabola through a small stencil about each direction."""
    ways = tangents(bench, here)
    angles = ways.shape[1]
    stencil, fit = _stencil(angles)
    points = (here[:, None] + delta * stencil @ ways).reshape(-1, 3)
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    terms = cost(points, np.repeat(owners, len(stencil))).reshape(len(here), -1) @ fit
    curvature, axes = np.linalg.eigh(terms[:, angles:].reshape(-1, angles, angles))
    slope = terms[:, None, :angles] @ axes
    move = -delta * slope / (np.abs(curvature[:, None]) + 1e-18)
    return np.asarray((move @ axes.swapaxes(1, 2) @ ways)[:, 0])


@lru_cache(maxsize=2)
def _stencil(angles: int) -> tuple[RealArray, RealArray]:
    """Offsets (3^angles, angles), and the matrix that turns costs there into gradient and Hessian."""
    offsets = np.array(list(product((-1.0, 0.0, 1.0), repeat=angles)))
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1) / 2
    return offsets, np.linalg.pinv(np.column_stack([np.ones(len(offsets)), offsets, squares]))[1:].T


def valleys(
    bench: Bench, scan: Scan, cost: Callable[[RealArray], RealArray], most: int, also: RealArray | None = None
) -> tuple[RealArray, RealArray]:
    """The distinct minima of one cost, lowest first, from the `most` best on the grid and other starts."""
    chunks = np.array_split(scan.directions, len(scan.directions) // 2048 + 1)
    grid = np.concatenate([cost(chunk) for chunk in chunks])[None]
    points = scan.minima(grid, np.ones(grid.shape, bool))[1]
    starts = scan.directions[points[np.argsort(grid[0, points])[:most]]]
    starts = starts if also is None else np.concatenate([starts, also])
    directions, costs = descend(bench, lambda at, _: cost(at), starts, scan.step)
    order = np.argsort(costs)
    directions, costs = directions[order], costs[order]
    same = np.linalg.norm(directions[:, None] - directions, axis=2) < 1e-2 * scan.step
    new = ~np.tril(same, -1).any(axis=1)
    return directions[new], costs[new]
