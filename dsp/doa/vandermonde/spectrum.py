"""Quick ways to the top of a spectrum.

Echoes make a few large singular values, and white noise a bulk whose shape follows from its mean. So only the
first need be found. Any other spectrum is left to a full decomposition.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.linalg import lapack

from tbmimo.model.arrays import ComplexArray, RealArray

#: With no more rows or columns than this, the full decomposition is about as quick.
LARGE = 128
_MAX_STEPS = 64
#: So many steps beyond those that the echoes take bring a Ritz value within 1 % of the edge.
_EDGE_STEPS = 20
#: A vector has converged when its error has this share of the power that noise gives it, or less.
_CONVERGED = 1e-4


def leading_eigenvectors(gram: ComplexArray, count: int, samples: int) -> tuple[list[float], ComplexArray]:
    """The falling eigenvalues of a Gram matrix of so many samples, and its first `count` eigenvectors.

    Orthogonal iteration serves if it converges, and if the other eigenvalues spread no more than those of
    white noise do (John's sphericity test, at three standard deviations). They are then given as their mean.
    """
    rest, total = len(gram) - count, sum(gram.real.diagonal().tolist())
    if rest >= 4 * count and 1e-50 < total < 1e50:
        basis = gram.dot(gram.dot(_start(len(gram), count)))
        for _ in range(4):
            basis = lapack.zungqr(*lapack.zgeqrf(gram.dot(basis))[:2])[0]
            image = gram.dot(basis)
            values, mixing, _ = lapack.zheev(small := basis.conj().T.dot(image))
            falling, errors = values[::-1].tolist(), image - basis.dot(small)
            mean = (total - sum(falling)) / rest
            if np.vdot(errors, errors).real < _CONVERGED * mean * falling[-1]:
                spread = float(np.vdot(gram, gram).real - np.vdot(small, small).real) / (rest * mean**2) - 1
                if abs(spread * (samples - count) - rest) < 3 * math.sqrt(2) and falling[-1] > 2 * mean:
                    return falling + [mean] * rest, basis.dot(mixing[:, ::-1])
                break
            basis = image
    values, vectors = np.linalg.eigh(gram)
    return np.abs(values[::-1]).tolist(), vectors[:, : -count - 1 : -1]


@lru_cache(maxsize=16)
def _start(rows: int, count: int) -> ComplexArray:
    """A start for iterations: always the same, and orthogonal to nothing by symmetry."""
    return np.asarray(np.exp(2j * np.pi * np.random.default_rng(0).random((rows, count))))


def top_spectrum(
    wide: ComplexArray, count: int, negligible: float, lift: float = 1.0
) -> tuple[RealArray, ComplexArray] | None:
    """A large matrix's falling squared singular values and first left vectors, by Lanczos steps; or None.

    The values below the edge of the noise are all given as their mean. So are those below the share
    `negligible` of the last one asked for, or of the first. `lift` is how far the edge may lie above that of
    white noise.
    """
    wide = np.ascontiguousarray(wide, complex)
    rows, total = len(wide), float(np.vdot(wide, wide).real)
    if not 1e-100 < total < 1e100:
        return None
    if not count and 1e-15 < total < 1e15:
        # Values alone can do with single precision, which halves what each step reads.
        wide = wide.astype(np.complex64)
    basis = np.zeros((_MAX_STEPS + 1, rows), complex)
    basis[0] = _start(rows, 1)[:, 0] / math.sqrt(rows)
    reduced = np.zeros((_MAX_STEPS + 1, _MAX_STEPS + 1))
    for steps in range(1, _MAX_STEPS + 1):
        known = basis[:steps]
        vector = np.asarray(wide @ (known[-1].conj().astype(wide.dtype) @ wide).conj(), complex)
        reduced[steps - 1, steps - 1] = np.vdot(known[-1], vector).real
        for _ in range(2):
            vector -= np.vecdot(known, vector) @ known
        reduced[steps, steps - 1] = length = math.sqrt(np.vdot(vector, vector).real)
        if length == 0:
            return None
        basis[steps] = vector / length
        if steps >= count + 4 and steps % 2 == 0:
            values, mixing = (part[..., ::-1] for part in np.linalg.eigh(reduced[:steps, :steps]))
            power = _completed(
                values, length * np.abs(mixing[-1]), total, wide.shape, count, negligible, lift
            )
            if power is not None:
                return power, (mixing[:, :count].T @ known).T
    return None


def _completed(
    values: RealArray,
    errors: RealArray,
    total: float,
    shape: tuple[int, ...],
    count: int,
    negligible: float,
    lift: float,
) -> RealArray | None:
    """The whole spectrum from falling Ritz values and their residuals, if those are enough for it."""
    rows, columns = shape
    means = np.maximum(total - np.cumsum(values), 0) / (rows - 1 - np.arange(len(values)))
    allowed = _CONVERGED * np.sqrt(np.abs(values) * means[len(values) // 2]) + 1e-15 * values[0]
    found = int(np.argmin(np.append(errors[:-3] < allowed[:-3], False)))
    following, mean = values[found], means[found]
    edge = mean * (1 + math.sqrt((rows - found) / (columns - found))) ** 2
    faint = found and max(following + errors[found], mean) < negligible * values[max(count - 1, 0)] / 3
    # White noise's largest value lies just below its edge. Anything else is left to the full decomposition.
    at_edge = len(values) >= 2 * found + _EDGE_STEPS and 0.85 * edge < following < 1.02 * lift * edge
    if found < count or not (faint or at_edge):
        return None
    return np.concatenate([np.abs(values[: found + 1]), np.full(rows - found - 1, min(mean, abs(following)))])
