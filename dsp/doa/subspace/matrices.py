"""Truncated and rank-one decompositions, written for small matrices and few calls."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from tbmimo.model.arrays import ComplexArray, RealArray

#: Keeps 0/0 out of normalisations.
TINY = 1e-300
#: A Gram matrix squares the condition number. Below this share of the top power it has too few digits left.
GRAM_RANGE = 1e-8
#: Noise above this share of the top power buries the rounding of single precision.
SINGLE_RANGE = 1e-5


@dataclass(frozen=True, eq=False)
class Subspace:
    """The leading left singular vectors of a matrix."""

    basis: ComplexArray  # (rows, L), strongest first
    power: RealArray  # every squared singular value, falling
    shape: tuple[int, int]

    @property
    def noise_samples(self) -> int:
        """How many independent entries lie outside the subspace."""
        count = int(self.basis.shape[1])
        return (self.shape[0] - count) * (self.shape[1] - count)

    @property
    def noise(self) -> float:
        """The power of one such entry, or that of rounding where there is less."""
        outside = float(self.power[self.basis.shape[1] :].sum()) / max(self.noise_samples, 1)
        return max(outside, 1e-16 * float(self.power[0]) / max(self.shape), TINY)


def adjoint(matrices: ComplexArray) -> ComplexArray:
    """The conjugate transpose of each matrix in a stack."""
    return matrices.conj().swapaxes(-1, -2)


def unit_rows(rows: ComplexArray) -> ComplexArray:
    """Each row scaled to length 1; a zero row stays zero."""
    return np.asarray(rows / np.sqrt(np.vecdot(rows, rows).real + TINY)[..., None])


def gram(matrix: ComplexArray, precision: type[np.floating[Any]] = np.float64) -> ComplexArray:
    """M M^H, as a real symmetric product: numpy has BLAS do only half of that."""
    rows = len(matrix)
    parts = np.concatenate((matrix.real, matrix.imag), dtype=precision)
    blocks = parts @ parts.T
    product = np.empty((rows, rows), complex)
    product.real = blocks[:rows, :rows] + blocks[rows:, rows:]
    product.imag = blocks[rows:, :rows] - blocks[:rows, rows:]
    return product


def powers(matrix: ComplexArray) -> RealArray:
    """The squared singular values, falling."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    return np.asarray(np.abs(np.linalg.eigvalsh(gram(wide))[::-1]))


def leading(matrix: ComplexArray, count: int) -> Subspace:
    """The `count` leading left singular vectors, through the smaller Gram matrix where that is accurate."""
    rows, columns = matrix.shape
    wide = matrix if rows <= columns else matrix.T
    # Single precision is twice as fast, for numbers within its range and sums that are not too long.
    single = count < len(wide) and matrix.size < 2**18 and 1e-12 < abs(matrix[0, 0]) < 1e6
    for precision in (np.float32, np.float64) if single else (np.float64,):
        power, vectors = np.linalg.eigh(gram(wide, precision))
        if power[(len(wide) - count) // 2] > SINGLE_RANGE * power[-1]:
            break
    power, vectors = np.abs(power[::-1]), vectors[:, : -count - 1 : -1]
    if power[count - 1] <= GRAM_RANGE * power[0]:
        vectors, sizes, _ = np.linalg.svd(matrix.astype(complex), full_matrices=False)
        return Subspace(vectors[:, :count], sizes**2, (rows, columns))
    if rows > columns:
        vectors = matrix @ vectors.conj() / np.sqrt(power[:count])
    return Subspace(vectors, power, (rows, columns))


def rank_one(matrices: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """Unit rows `left` (L, A) and rows `right` (L, B) whose outer products best match (L, A, B)."""
    count, rows, columns = matrices.shape
    if rows > 4 * columns:
        right = rank_one(matrices.swapaxes(1, 2))[0]
        left = np.vecdot(right[:, None], matrices)
    else:
        # Three steps of power iteration, from the strongest row.
        square = matrices @ adjoint(matrices)
        square *= 1 / (math.sqrt(np.vdot(square, square).real) + TINY)
        start = square[np.arange(count), :, square.diagonal(0, 1, 2).real.argmax(1), None]
        left = (square @ (square @ start))[..., 0]
    left = unit_rows(left)
    return left, (left.conj()[:, None] @ matrices)[:, 0]
