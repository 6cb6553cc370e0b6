"""The top of a large matrix's spectrum, in time that grows only with its size.

Echoes make a few large singular values, and white noise a bulk whose edge follows from its mean. Lanczos
steps find the first and reach that edge. Any other spectrum is left to a full decomposition.
"""

import math

import numpy as np

from tbmimo.model.arrays import ComplexArray, RealArray

#: With no more rows or columns than this, the full decomposition is about as quick.
LARGE = 128
_MOST_STEPS = 64
#: So many steps beyond those that the echoes take bring a Ritz value within 1 % of the edge.
_EDGE_STEPS = 20
#: A vector has converged when its error is this share of what noise does to it.
_CONVERGED = 1e-4


def top_spectrum(
    wide: ComplexArray, count: int, negligible: float, lift: float = 1.0
) -> tuple[RealArray, ComplexArray] | None:
    """The squared singular values, falling, and the first `count` left vectors; or None.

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
    basis = np.zeros((_MOST_STEPS + 1, rows), complex)
    basis[0] = np.exp(2j * np.pi * np.random.default_rng(0).random(rows)) / math.sqrt(rows)
    reduced = np.zeros((_MOST_STEPS + 1, _MOST_STEPS + 1))
    for steps in range(1, _MOST_STEPS + 1):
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
    at_edge = len(values) >= 2 * found + _EDGE_STEPS and 0.85 * edge < following < 1.02 * lift * edge
    if found < count or not (faint or at_edge):
        return None
    return np.concatenate([np.abs(values[: found + 1]), np.full(rows - found - 1, min(mean, abs(following)))])
