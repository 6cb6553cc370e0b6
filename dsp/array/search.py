"""Searching over the directions of static, far targets: the peaks of a spectrum, on the grid and off it."""

from collections.abc import Callable
from functools import lru_cache, partial
from itertools import product
from typing import Any, TypeAlias

import numpy as np

from tbmimo.dsp.array.grid import Grid, grid_of
from tbmimo.dsp.array.least_squares import levenberg_marquardt
from tbmimo.dsp.array.manifold import Manifold, points_at
from tbmimo.dsp.array.steering import phasors
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray

#: Directions (..., 3) give costs (...), such as the share of some data that each leaves unexplained.
Cost: TypeAlias = Callable[[RealArray], RealArray]
#: The step of the finite differences, in beamwidths. Its square is their error, and 1e-16 / it the rounding.
_DELTA = 1e-4
#: Minima this many beamwidths apart, or less, are one that was reached twice.
SAME_MINIMUM = 2e-3
#: Directions evaluated at a time.
_BLOCK = 2048


def far_field(manifold: Manifold, directions: RealArray) -> ComplexArray:
    """The manifold's unit responses (..., size) for static, far targets in directions (..., 3), by subarray.

    In the far field they are Kronecker products of the factors, which takes far fewer exponentials.
    """
    rows = None
    for rates, weights in _factor_terms(manifold):
        own = phasors(directions @ rates)
        if weights is None:
            own *= own.shape[-1] ** -0.5
        else:
            own = own.reshape(-1, len(weights)).dot(weights).reshape(*directions.shape[:-1], -1)
            own /= np.sqrt(np.vecdot(own, own)[..., None] + 1e-300)
        rows = own if rows is None else (rows[..., None] * own[..., None, :]).reshape(*own.shape[:-1], -1)
    assert rows is not None
    return rows


@lru_cache(maxsize=32)
def _factor_terms(manifold: Manifold) -> list[tuple[RealArray, Any]]:
    """For each factor, its elements' phases (3, P) for a unit of direction, and their beams' weights."""
    places = {"G": manifold.tx.mean(axis=1), "X": manifold.tx.mean(axis=0), "B": manifold.rx}
    radians = 2 * np.pi * manifold.bench.geometry.steering_sign
    return [
        (radians * places[part].T.copy(), manifold.weights if part == "X" else None)
        for part in manifold.parts
    ]


@lru_cache(maxsize=64)
def is_identifiable(manifold: Manifold) -> bool:
    """Whether the steering vector changes by more than a scale, whichever way a direction moves."""
    steps = np.array([[0.23, 0.11], [-0.41, 0.29]])  # Two, in case one leads to a null of every beam.
    probes = points_at(manifold.moved(np.eye(3)[[2, 2]], steps[:, : manifold.angles]))
    rows = manifold.jacobian(probes)[:, : 1 + manifold.angles]
    slopes = rows[:, 1:] - np.vecdot(rows[:, :1], rows[:, 1:])[..., None] * rows[:, :1]
    return bool(np.linalg.eigvalsh((slopes @ slopes.conj().swapaxes(1, 2)).real)[:, 0].max() > 1e-6)


def local_maxima(grid: Grid, spectra: RealArray, wanted: BoolArray) -> tuple[IntArray, IntArray]:
    """The rows and grid points of the local maxima of spectra (C, D), among the points wanted."""
    flat = wanted.ravel().nonzero()[0]
    rows, points = np.divmod(flat, spectra.shape[1])
    highest = spectra.take(flat) >= spectra.take(grid.neighbours.take(points, 0).T + (flat - points)).max(
        axis=0
    )
    return rows[highest], points[highest]


class _Parabola:
    """A cost about each of C directions, from a stencil of its values, as `levenberg_marquardt` takes it."""

    def __init__(self, manifold: Manifold, cost: Cost, directions: RealArray) -> None:
        (steps, fit), angles, is_flat = _stencil(manifold), manifold.angles, manifold.bench.geometry.is_flat
        # A flat array sees x and y alone, and its costs run on smoothly beyond the horizon.
        around = steps if is_flat else steps[:, :2] @ manifold.tangents(directions)
        values = cost(directions[:, None] + around if is_flat else _unit(directions[:, None] + around))
        terms = values.dot(fit)
        hessian, downhill = terms[:, angles:].reshape(-1, angles, angles), terms[:, :angles]
        # Off a minimum the cost may bend downward; a step must still go down.
        if angles == 1:
            hessian = np.abs(hessian)
        else:
            bends, axes = np.linalg.eigh(hessian)
            hessian = axes * np.abs(bends)[:, None] @ axes.swapaxes(1, 2)
        if is_flat and np.count_nonzero(directions[:, 2]) < len(directions):
            # Where the way down leads over the horizon, the direction can only slide along it.
            out = directions[:, :angles]
            out = out * ((directions[:, 2] == 0) & (np.vecdot(out, downhill) > 0))[:, None]
            hessian += 1e6 * hessian.max(axis=(1, 2), keepdims=True) * out[:, None] * out[..., None]
            downhill -= out * np.vecdot(out, downhill)[..., None]
        self.directions, self.normal_equations = directions, (hessian, downhill)
        self.cost: RealArray = values[:, len(steps) // 2]

    def to_vertex(self) -> tuple[RealArray, RealArray]:
        """The Newton steps, and by how much each promises to lower the cost."""
        hessian, downhill = self.normal_equations
        if downhill.shape[1] == 1:
            steps = downhill / (hessian[:, 0] + 1e-9)
        else:
            steps = np.linalg.solve(hessian + 1e-9 * np.eye(2), downhill[..., None])[..., 0]
        return steps, np.vecdot(steps, downhill)


def _unit(vectors: RealArray) -> RealArray:
    return np.asarray(vectors / np.linalg.norm(vectors, axis=-1, keepdims=True))


@lru_cache(maxsize=32)
def _stencil(manifold: Manifold) -> tuple[RealArray, RealArray]:
    """Steps (3^angles, 3), and the matrix that turns the costs there into -gradient / 2 and Hessian / 2."""
    angles, delta = manifold.angles, _DELTA / max(manifold.widths[0], 1.0)
    offsets = np.array(list(product((-1.0, 0.0, 1.0), repeat=angles)))
    squares = (offsets[:, :, None] * offsets[:, None]).reshape(len(offsets), -1)
    fit = np.linalg.pinv(np.column_stack([np.ones(len(offsets)), -2 * offsets, squares]))[1:].T
    return delta * offsets @ np.eye(angles, 3), fit / np.repeat([delta, delta**2], [angles, angles**2])


def descend(
    manifold: Manifold, cost: Cost, starts: RealArray, precision: float = 1e-18
) -> tuple[RealArray, RealArray]:
    """The local minimum next to each start (C, 3), and its cost, to about `precision`.

    `cost` gets directions (C, stencil, 3), and should change by about 1 over a beamwidth.
    """
    reach = 0.25 / max(manifold.widths[0], 1.0)

    def move(directions: RealArray, steps: RealArray) -> RealArray:
        # A longer step than a quarter of a beamwidth could land in the next lobe.
        return manifold.moved(directions, steps / np.maximum(np.abs(steps).max(1, keepdims=True) / reach, 1))

    # The last step is taken on trust: a parabola that promises a gain g is right to about g^2.
    evaluate, trusted = partial(_Parabola, manifold, cost), 2 * precision**0.5
    steps, gains = (found := evaluate(starts)).to_vertex()
    if np.count_nonzero(gains > trusted):
        found = levenberg_marquardt(evaluate, move, move(starts, steps), lambda _: trusted / 2)
        steps, gains = found.to_vertex()
        steps, gains = steps * (gains <= trusted)[:, None], gains * (gains <= trusted)
    directions = manifold.moved(found.directions, steps)
    if np.count_nonzero(directions[:, 2]) < len(directions):  # The horizon has cut a step short.
        return directions, cost(directions[:, None])[:, 0]
    return directions, found.cost - gains


def fine_grid(manifold: Manifold) -> Grid:
    """A grid for spectra whose peaks are sharper than a beam."""
    return grid_of(manifold, 12 if manifold.angles == 1 else 6)


def minima(
    grid: Grid, cost: Cost, most: int, everywhere: bool = False, also: RealArray | None = None
) -> tuple[RealArray, RealArray]:
    """A cost's distinct minima, lowest first: from the `most` lowest in the sector, and from other starts."""
    manifold, wanted = grid.manifold, grid.inside | everywhere
    wanted[grid.neighbours[wanted]] = True
    spectrum, searched = np.full((1, len(wanted)), -np.inf), np.flatnonzero(wanted)
    for block in np.array_split(searched, len(searched) // _BLOCK + 1):
        spectrum[0, block] = -cost(grid.directions[block])
    points = local_maxima(grid, spectrum, wanted[None])[1]
    starts = grid.directions[points[np.argsort(-spectrum[0, points])[:most]]]
    directions, costs = descend(manifold, cost, starts if also is None else np.concatenate([starts, also]))
    order = np.argsort(costs)
    directions, costs = directions[order], costs[order]
    new = ~np.tril(manifold.beamwidths(directions[:, None], directions) < SAME_MINIMUM, -1).any(axis=1)
    return directions[new], costs[new]


def independent(rows: ComplexArray, count: int, least: float) -> list[int]:
    """The first `count` unit rows, or as many as there are, with a share `least` outside the earlier ones."""
    kept: list[int] = []
    rest = rows.copy()
    for index, row in enumerate(rest):
        if len(kept) < count and (share := np.vdot(row, row).real) > least:
            kept.append(index)
            rest[index + 1 :] -= np.outer(rest[index + 1 :] @ row.conj(), row / share)
    return kept
