"""Each direction freed of the other targets, and the error that is left."""

from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.manifold import Manifold, points_at
from tbmimo.dsp.doa.vandermonde.algorithm import Solution
from tbmimo.dsp.doa.vandermonde.lobes import angle_manifold, array_variance
from tbmimo.dsp.doa.vandermonde.svd import TINY, unit_rows
from tbmimo.model.arrays import ComplexArray, RealArray

#: From so many real values on, a misfit measures the array's errors better than they are assumed: Student's
#: t with as many degrees of freedom passes five standard errors once in 400 times.
MIN_FREEDOM = 6
#: Targets whose inner vectors share this much of their power add about as much to each other's variance.
APART = 0.05
#: Covers each target's own term, which is zero, and those of targets that share its generator.
_RIDGE = 1e-11


def refined(solution: Solution, parts: str) -> tuple[RealArray, RealArray]:
    """The final directions, and their covariances (L, angles, angles) along the manifold's tangents."""
    reshape, cpd, (subarray, beam, *_) = solution.reshape, solution.cpd, solution.factors
    bench, count, variances = solution.bench, len(subarray), solution.variances
    manifold, directions = angle_manifold(bench, parts), np.array([lobe.direction for lobe in solution.lobes])
    overlaps = np.abs(np.vecdot(cpd.inner[:, None], cpd.inner)) > APART**0.5
    if manifold.parts == "G" and bench.geometry.is_flat and np.count_nonzero(overlaps) == count:
        spreads = _lone_spread(manifold)
        misfits = np.array([lobe.fine_misfit for lobe in solution.lobes])
    else:
        columns = cpd.columns if reshape.window is None else subarray[:, :, None] * cpd.inner[:, None]
        if manifold.parts == "X":
            columns = columns.reshape(count, subarray.shape[1], beam.shape[1], -1).swapaxes(1, 2)
        steps, spreads, misfits = _decouple(manifold, columns.reshape(count, manifold.size, -1), directions)
        # A few beams leave the step too little room: it would add more noise than it removes. And one of half
        # a beamwidth is no correction of a small error.
        if manifold.parts != "X":
            small = np.abs(steps).max(axis=1, keepdims=True) < 0.5 / manifold.widths[0]
            directions = manifold.moved(directions, steps * small)

    # Errors of the array show in the misfit, if there is room, just as much as they pass for an angle.
    freedom = 2 * (manifold.size - 1) - manifold.angles
    if bench.uncertainty.measured or freedom < MIN_FREEDOM:
        variances = variances + array_variance(bench)
    if freedom > 0:
        variances = np.maximum(variances, misfits * (2 / freedom))
    return directions, spreads * (variances[:, None, None] / 2)


@lru_cache(maxsize=16)
def _lone_spread(manifold: Manifold) -> RealArray:
    """The inverse normal matrix of a target that no other disturbs, in direction cosines."""
    phases = 2 * np.pi * manifold.tx[:, 0, : manifold.angles]
    return _inverse((phases.T @ phases)[None] / len(phases))


def _decouple(
    manifold: Manifold, columns: ComplexArray, directions: RealArray
) -> tuple[RealArray, RealArray, RealArray]:
    """A Gauss-Newton step for each direction, the inverse of its normal matrix, and the misfit after it.

    Noise leaves a little of every other target in each column of U E, given as (L, manifold.size, rest). So
    each is fitted by its steering vector a times any vector v, plus any amount of the other targets' a v^T.
    """
    count, angles = len(columns), manifold.angles
    rows = manifold.responses(points_at(directions), angles)[0].reshape(count, 1 + angles, -1)
    rows *= (np.vecdot(rows[:, :1], rows[:, :1])[..., None].real + TINY) ** -0.5
    own, free = rows[:, 0], np.vecdot(rows[:, :1], columns.swapaxes(1, 2))
    # For each column: the other targets, its own derivatives, and itself; all less their part along its a.
    terms = np.empty((count, count + angles + 1, *columns.shape[1:]), complex)
    models = rows[..., None] * free[:, None, None]
    terms[:, :count], terms[:, count:-1], terms[:, -1] = models[:, 0], models[:, 1:], columns
    terms -= own[:, None, :, None] * (own.conj()[:, None, None] @ terms)
    terms = terms.reshape(count, terms.shape[1], -1)
    sums = terms[:, :count].conj() @ terms.swapaxes(1, 2)
    others = np.linalg.solve(sums[..., :count] + _RIDGE * np.eye(count), sums[..., count:])
    terms = terms[:, count:] - others.swapaxes(1, 2) @ terms[:, :count]
    sums = (terms[:, :-1].conj() @ terms.swapaxes(1, 2)).real
    spreads = _inverse(sums[..., :-1])
    steps = (spreads @ sums[..., -1:]).swapaxes(1, 2)
    residual = (terms[:, -1] - (steps @ terms[:, :-1])[:, 0]).reshape(columns.shape)
    along = np.vecdot(unit_rows(free)[:, None], residual)
    return steps[:, 0], spreads, np.vecdot(along, along).real


def _inverse(normal: RealArray) -> RealArray:
    """Of each 1 x 1 or 2 x 2 matrix. Where there is no information, the error is merely huge."""
    return 1 / (normal + _RIDGE) if normal.shape[1] == 1 else np.linalg.inv(normal + _RIDGE * np.eye(2))
