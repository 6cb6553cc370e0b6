"""One Gauss-Newton step that frees each direction of the other targets, and the error that is left."""

import math

import numpy as np

from tbmimo.dsp.doa.subspace.lobes import Locator, most_noise
from tbmimo.dsp.doa.subspace.manifold import settle, tangents
from tbmimo.dsp.doa.subspace.matrices import adjoint
from tbmimo.model.arrays import ComplexArray, RealArray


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
    angles = ways.shape[1]
    own = np.exp(1j * (directions @ radians)) / math.sqrt(origins)
    vectors = own.conj()[:, None] @ columns
    fitted = own[:, :, None] * vectors
    apart = own - (own.conj() @ own.T)[:, :, None] * own[:, None]
    slopes = 1j * (ways @ radians)[..., None] * fitted[:, None]
    terms = np.concatenate([apart[..., None] * vectors, slopes, (columns - fitted)[:, None]], axis=1)
    terms = terms.reshape(count, count + angles + 1, -1)
    sums = adjoint(terms.swapaxes(1, 2)) @ terms.swapaxes(1, 2)
    # The ridge covers each target's own row, which is zero, and those of targets that share its generator.
    sums += 1e-11 * np.eye(count + angles + 1)
    others = np.linalg.solve(sums[:, :count, :count], sums[:, :count, count:])
    left = (sums[:, count:, count:] - sums[:, count:, :count] @ others).real
    spread = np.linalg.inv(left[:, :angles, :angles])
    step = (spread @ left[:, :angles, angles:])[..., 0]
    # A column that fits worse than its noise explains has an error to match.
    unexplained = left[:, -1, -1] - np.vecdot(step, left[:, -1, :angles]) - 1e-11
    variances = np.maximum(variances, unexplained / most_noise(max((origins - 1) * inner - count, 0)))
    move = step[:, None] @ ways
    # A step of a radian is no correction of a small error.
    move *= np.abs(move @ radians).max(axis=2, keepdims=True) < 1
    errors = np.sqrt(np.abs(spread.diagonal(0, 1, 2)) * (variances[:, None] / 2))
    return settle(locator.bench, directions + move[:, 0]), errors
