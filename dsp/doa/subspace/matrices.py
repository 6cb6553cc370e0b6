"""Truncated and rank-one decompositions, written for small matrices and few calls."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from tbmimo.dsp.doa.subspace.lanczos import LARGE, top_spectrum
from tbmimo.dsp.doa.subspace.lapack import eigh_leading
from tbmimo.model.arrays import ComplexArray, RealArray

#: Keeps 0/0 out of normalisations.
TINY = 1e-300
#: A Gram matrix squares the condition number. Below this share of the top power it has too few digits left.
GRAM_RANGE = 1e-8
#: Noise above this share of the top power buries the rounding of single precision.
SINGLE_RANGE = 1e-5
#: What lies more than 50 dB below the strongest echo is taken for that echo's own imperfection.
DYNAMIC_RANGE = 1e-5
#: A further component with less than this share of the weakest target's power does not disturb the targets.
NEGLIGIBLE = 0.03


@dataclass(frozen=True, eq=False)
class Subspace:
    """The leading left singular vectors of a matrix."""

    basis: ComplexArray  # (rows, L), strongest first
    power: RealArray  # the squared singular values, as `powers` gives them
    shape: tuple[int, int]

    @property
    def noise_samples(self) -> int:
        """How many independent entries lie outside the subspace."""
        count = int(self.basis.shape[1])
        return (self.shape[0] - count) * (self.shape[1] - count)

    @property
    def noise(self) -> float:
        """The power of one such entry, or that of rounding where there is less."""
        outside: float = sum(self.power[self.basis.shape[1] :].tolist()) / max(self.noise_samples, 1)
        return max(outside, 1e-16 * self.power.item(0) / max(self.shape), TINY)


def adjoint(matrices: ComplexArray) -> ComplexArray:
    """The conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def unit_rows(rows: ComplexArray) -> ComplexArray:
    """Each row scaled to length 1; a zero row stays zero."""
    return np.asarray(rows / np.sqrt(np.vecdot(rows, rows)[..., None] + TINY))


def gram(matrix: ComplexArray, precision: type[np.complexfloating[Any, Any]] = np.complex128) -> ComplexArray:
    """M M^H, as a real symmetric product: numpy has BLAS do only half of that."""
    columns = np.ascontiguousarray(matrix.T, precision)
    parts = columns.view(columns.real.dtype)
    # Each row's I, then its Q, times every row.
    products = parts.T.dot(parts).view(precision)
    return np.asarray((products[::2] - 1j * products[1::2]).T, complex)


def powers(matrix: ComplexArray, lift: float = 1.0) -> RealArray:
    """The squared singular values, falling. A large matrix gives only the mean of those that are noise."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    if len(wide) > LARGE and (top := top_spectrum(wide, 0, DYNAMIC_RANGE, lift)):
        return top[0]
    return np.asarray(np.abs(np.linalg.eigvalsh(gram(wide))[::-1]))


def leading(matrix: ComplexArray, count: int) -> Subspace:
    """The `count` leading left singular vectors, through the smaller Gram matrix where that is accurate."""
    rows, columns = matrix.shape
    wide = matrix if rows <= columns else matrix.T
    top = top_spectrum(wide, count, NEGLIGIBLE) if len(wide) > max(LARGE, 8 * count) else None
    power, vectors = top or _whole_spectrum(wide, count)
    if power[count - 1] <= GRAM_RANGE * power[0]:
        vectors, sizes, _ = np.linalg.svd(matrix.astype(complex), full_matrices=False)
        return Subspace(vectors[:, :count], sizes**2, (rows, columns))
    if rows > columns:
        vectors = matrix @ vectors.conj() / np.sqrt(power[:count])
    return Subspace(vectors, power, (rows, columns))


def _whole_spectrum(wide: ComplexArray, count: int) -> tuple[RealArray, ComplexArray]:
    # Single precision is twice as fast, for numbers within its range and sums that are not too long.
    single = count < len(wide) and wide.size < 2**18 and 1e-12 < abs(wide.item(0)) < 1e6
    for precision in (np.complex64, np.complex128) if single else (np.complex128,):
        power, vectors = eigh_leading(gram(wide, precision), count)
        if power[(len(wide) + count - 1) // 2] > SINGLE_RANGE * power[0]:
            break
    return np.abs(power), vectors


def rank_one(matrices: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Unit rows `left` (L, A) and rows `right` (L, B) whose outer products best match (L, A, B)."""
    count, rows, columns = matrices.shape
    if rows > 4 * columns:
        right = rank_one(matrices.swapaxes(1, 2))[0]
        left = unit_rows(np.vecdot(right[:, None], matrices))
        return left, (left.conj()[:, None] @ matrices)[:, 0]
    # Three steps of power iteration, from the strongest row.
    square = matrices @ adjoint(matrices)
    square *= 1 / (np.vdot(matrices, matrices).real + TINY)
    strongest = square.real.diagonal(0, 1, 2).argmax(1) + np.arange(0, count * rows, rows)
    weights = unit_rows(square.reshape(-1, 1, rows).take(strongest, 0) @ square @ square)
    return weights[:, 0].conj(), (weights @ matrices)[:, 0]
