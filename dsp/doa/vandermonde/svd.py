"""Truncated and rank-one SVDs, and what noise does to them."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
from scipy import special

from tbmimo.dsp.doa.vandermonde.spectrum import LARGE, leading_eigenvectors, top_spectrum
from tbmimo.model.arrays import ComplexArray, RealArray

#: Keeps 0/0 out of normalisations.
TINY = 1e-300
#: The chance with which noise alone may raise a flag.
RARE = 1e-3
#: A Gram matrix squares the condition number. Below this share of the top power, half its digits are gone.
GRAM_RANGE = 1e-8
#: Noise above this share of the top power is a hundred times the rounding of single precision.
SINGLE_RANGE = 1e-5
#: Components more than 50 dB below an echo may be its own, as crosstalk between waveforms is at -55 dB.
DYNAMIC_RANGE = 1e-5
#: A component left out, with this share of a target's power, takes about as much of the target's vector.
NEGLIGIBLE = 0.03
#: Just above the edge of the noise a singular vector is still mostly noise (Paul 2007). It holds half of the
#: signal's direction from 1.125 times the edge in a square matrix, and from less in any other.
EDGE_MARGIN = 1.15


@lru_cache(maxsize=256)
def noise_edge(rows: int, columns: int, chance: float = RARE) -> float:
    """The squared singular value that a matrix of unit complex noise exceeds with about this chance."""
    size = math.sqrt(rows) + math.sqrt(columns)
    width = size * (rows**-0.5 + columns**-0.5) ** (1 / 3)
    # Johnstone's (2001) centre and width. The Tracy-Widom law's tail is below exp(-4/3 t^1.5) / 30.
    return float(size**2 + width * (0.75 * max(-math.log(30 * chance), 0)) ** (2 / 3))


@lru_cache(maxsize=64)
def max_noise(samples: int) -> float:
    """The energy that so many samples of unit complex noise rarely exceed."""
    return float(special.gammainccinv(max(samples, 1), RARE))


@dataclass(eq=False)
class Subspace:
    """The L leading left singular vectors of a matrix."""

    basis: ComplexArray  # (rows, L), strongest first
    power: list[float]  # all squared singular values, as `singular_powers` gives them
    shape: tuple[int, int]

    def __post_init__(self) -> None:
        (rows, count), columns = self.basis.shape, self.shape[1]
        #: How many independent entries lie outside the subspace, and the power of one: at least rounding's.
        self.noise_samples = (rows - count) * (columns - count)
        rounding = 1e-16 * self.power[0] / max(self.shape)
        self.noise: float = max(sum(self.power[count:]) / max(self.noise_samples, 1), rounding, 1e-150)
        # To first order, a vector's entries vary by noise * power / signal^2, where the signal is the power
        # less the noise in it. The floor keeps a vector of mere noise finite.
        lift = self.noise * (columns - count)
        signals = [(p, max(p - lift, p / 20, 1e-150)) for p in self.power[:count]]
        self.variances: RealArray = np.array([self.noise / own * (p + TINY) / own for p, own in signals])
        #: Below this power the weakest vector could be one of noise.
        self.threshold = EDGE_MARGIN * self.noise * noise_edge(rows - count + 1, columns - count + 1)

    def is_above_noise(self, count: int) -> bool:
        return self.power[count - 1] > self.threshold


def adjoint(matrices: ComplexArray) -> ComplexArray:
    """The conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def unit_rows(rows: ComplexArray) -> ComplexArray:
    """Each row scaled to length 1; a zero row stays zero."""
    scaled: ComplexArray = rows / np.sqrt(np.vecdot(rows, rows)[..., None] + TINY)
    return scaled


def gram(matrix: ComplexArray, precision: type[np.complexfloating[Any, Any]] = np.complex128) -> ComplexArray:
    """M M^H, as a real symmetric product: numpy has BLAS do only half of that."""
    columns = np.ascontiguousarray(matrix.T, precision)
    parts = columns.view(columns.real.dtype)
    # Each row's I, then its Q, times every row.
    products = parts.T.dot(parts).view(precision)
    return np.asarray((products[::2] - 1j * products[1::2]).T, complex)


def singular_powers(matrix: ComplexArray, lift: float = 1.0) -> list[float]:
    """The squared singular values, falling. A large matrix gives only the mean of those that are noise."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    top = top_spectrum(wide, 0, DYNAMIC_RANGE, lift) if len(wide) > LARGE else None
    return list((top[0] if top else np.abs(np.linalg.eigvalsh(gram(wide))[::-1])).tolist())


def truncated_svd(matrix: ComplexArray, count: int) -> Subspace:
    """The `count` leading left singular vectors, through the smaller Gram matrix where that is accurate."""
    rows, columns = matrix.shape
    wide = matrix if rows <= columns else matrix.T
    top = top_spectrum(wide, count, NEGLIGIBLE) if len(wide) > max(LARGE, 8 * count) else None
    power, vectors = (top[0].tolist(), top[1]) if top else _whole_spectrum(wide, count)
    if power[count - 1] <= GRAM_RANGE * power[0]:
        vectors, sizes, _ = np.linalg.svd(matrix.astype(complex), full_matrices=False)
        vectors, power = vectors[:, :count], (sizes**2).tolist()
    elif rows > columns:
        vectors = matrix @ vectors.conj() / np.sqrt(power[:count])
    return Subspace(vectors, power, (rows, columns))


def _whole_spectrum(wide: ComplexArray, count: int) -> tuple[list[float], ComplexArray]:
    # Single precision is twice as fast, for numbers within its range and sums that are not too long.
    single = count < len(wide) and wide.size < 2**18 and 1e-12 < abs(wide.item(0)) < 1e6
    for precision in (np.complex64, np.complex128) if single else (np.complex128,):
        power, vectors = leading_eigenvectors(gram(wide, precision), count, wide.shape[1])
        if power[(len(wide) + count - 1) // 2] > SINGLE_RANGE * power[0]:
            break
    return power, vectors


def rank_one(matrices: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Unit rows `left` (L, A) and rows `right` (L, B) whose outer products best match (L, A, B)."""
    count, rows, columns = matrices.shape
    if rows > 4 * columns:
        right = rank_one(matrices.swapaxes(1, 2))[0]
        left = unit_rows(np.vecdot(right[:, None], matrices))
        return left, (left.conj()[:, None] @ matrices)[:, 0]
    # Three steps of power iteration, from the strongest row.
    square = matrices @ adjoint(matrices)
    strongest = square.real.diagonal(0, 1, 2).argmax(1) + np.arange(0, count * rows, rows)
    square *= 1 / (float(np.vdot(matrices, matrices).real) + TINY)
    weights = unit_rows(square.reshape(-1, 1, rows).take(strongest, 0) @ square @ square)
    return weights[:, 0].conj(), (weights @ matrices)[:, 0]
