"""One Gauss-Newton step that frees each direction of the other targets, and the error that is left."""

import math

import numpy as np

from tbmimo.dsp.array.steering import phasors
from tbmimo.dsp.doa.subspace.lobes import Locator, most_noise
from tbmimo.dsp.doa.subspace.manifold import settle, tangents
from tbmimo.dsp.doa.subspace.matrices import adjoint
from tbmimo.model.arrays import ComplexArray, RealArray

#: Inner vectors that share less of their power than this hardly disturb each other's directions.
APART = 0.05
#: Covers each target's own term, which is zero, and those of targets that share its generator.
RIDGE = 1e-11


def polish(
    locator: Locator, columns: ComplexArray, variances: RealArray, directions: RealArray
) -> tuple[RealArray, RealArray]:
    """Better directions, and their standard errors (L, angles) in radians along `tangents`.

    Noise leaves a little of every other target in each column of U E (L, S, inner). So each column is fitted
    by g(direction) times any inner vector, plus any amount of the others. That fit is linear in the noise,
    and uses no model of X or B.
    """
    count, origins, inner = columns.shape
    radians, ways = locator.ramp.radians, tangents(locator.bench, directions)
    phases = ways.dot(radians)
    own = phasors(directions.dot(radians)) * origins**-0.5
    vectors = np.vecdot(own[:, None], columns.swapaxes(1, 2))
    shared = np.abs(np.vecdot(vectors[:, None], vectors))
    fits = shared.diagonal()
    if np.count_nonzero(shared > math.sqrt(APART)) == count and min(fits.tolist()) > 0.9:
        # The directions already are that fit.
        spread, unexplained = _inverse(phases @ phases.swapaxes(1, 2) / origins), 1 - fits
    else:
        sums = _sums_without_others(columns, own, vectors, phases)
        spread = _inverse(sums[:, :-1, :-1])
        step = (spread @ sums[:, :-1, -1:])[..., 0]
        unexplained = sums[:, -1, -1] - np.vecdot(step, sums[:, -1, :-1])
        # A step of a radian is no correction of a small error.
        move = step[:, None] @ ways * (np.abs(step[:, None] @ phases).max(axis=2, keepdims=True) < 1)
        directions = settle(locator.bench, directions + move[:, 0])
    # A column that fits worse than its noise explains has an error to match.
    variances = np.maximum(variances, unexplained / most_noise(max((origins - 1) * inner - count, 0)))
    return directions, np.sqrt(np.abs(spread.diagonal(0, 1, 2)) * (variances[:, None] / 2))


def _sums_without_others(
    columns: ComplexArray, own: ComplexArray, vectors: ComplexArray, phases: RealArray
) -> RealArray:
    """For each column, the Gram matrix of its slopes and its residual, less what the others imitate."""
    count = len(columns)
    fitted = own[:, :, None] * vectors[:, None]
    apart = own - (own.conj() @ own.T)[:, :, None] * own[:, None]
    slopes = 1j * phases[..., None] * fitted[:, None]
    terms = np.concatenate([apart[..., None] * vectors[:, None], slopes, (columns - fitted)[:, None]], axis=1)
    terms = terms.reshape(count, terms.shape[1], -1).swapaxes(1, 2)
    sums = adjoint(terms) @ terms
    others = np.linalg.solve(sums[:, :count, :count] + RIDGE * np.eye(count), sums[:, :count, count:])
    return np.asarray((sums[:, count:, count:] - sums[:, count:, :count] @ others).real)


def _inverse(information: RealArray) -> RealArray:
    """Of each 1 x 1 or 2 x 2 matrix. On the horizon there is no information, and the error is merely huge."""
    if information.shape[1] == 1:
        return 1 / (np.abs(information) + RIDGE)
    return np.linalg.inv(information + RIDGE * np.eye(2))
