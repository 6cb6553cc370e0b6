"""LAPACK for small complex matrices, called directly: numpy's checks take longer than the work.

Everything else is left to numpy, and so is every failure.
"""

from functools import cache
from itertools import pairwise
from typing import Any

import numpy as np

from tbmimo.model.arrays import ComplexArray, IntArray, RealArray

#: Larger matrices go to numpy. On them scipy's own BLAS starts threads, which fight numpy's for the cores.
SMALL = 48


@cache
def _routines() -> Any:
    # Loading scipy takes a fifth of a second, which commands that only check a bench are spared.
    from scipy.linalg import lapack

    return lapack


def _is_small(square: ComplexArray) -> bool:
    return square.ndim == 2 and square.dtype == complex and len(square) <= SMALL


def solve(square: ComplexArray, right: ComplexArray) -> ComplexArray:
    """As `np.linalg.solve`."""
    if _is_small(square):
        _, _, solution, failed = _routines().zgesv(square, right)
        if not failed:
            return np.asarray(solution)
    return np.linalg.solve(square, right)


def inv(square: ComplexArray) -> ComplexArray:
    """As `np.linalg.inv`."""
    return solve(square, _identity(len(square))) if _is_small(square) else np.linalg.inv(square)


@cache
def _identity(size: int) -> ComplexArray:
    return np.eye(size, dtype=complex)


def eig(square: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """The eigenvalues of a finite matrix, and its eigenvectors as unit columns."""
    if _is_small(square):
        values, _, vectors, failed = _routines().zgeev(square, compute_vl=False)
        if not failed:
            return values, vectors
    return np.linalg.eig(square)


def eigh_leading(hermitian: ComplexArray, count: int) -> tuple[RealArray, ComplexArray]:
    """Every eigenvalue of a matrix that has no negative one, falling, and the first `count` eigenvectors.

    No LAPACK driver gives all values but few vectors, so this takes the steps of `zheevx` singly.
    """
    size, lapack = len(hermitian), _routines()
    if count < size <= SMALL:
        # The Hessenberg form is real and tridiagonal. `zhetrd` gives it too, but always starts threads.
        reduced, scales, _ = lapack.zgehrd(hermitian)
        diagonal, beside = reduced.real.diagonal(), reduced.real.diagonal(-1)
        values, failed = lapack.dsterf(diagonal, beside)
        if not failed and _suit_inverse_iteration(values[-count:].tolist()):
            real, failed = lapack.dstein(diagonal, beside, values[-count:], *_one_block(size))
            if not failed:
                vectors = real[:, ::-1].astype(complex)
                vectors[1:] = lapack.zunmqr("L", "N", reduced[1:, :-1], scales, vectors[1:], count)[0]
                return values[::-1], vectors
    values, vectors = np.linalg.eigh(hermitian)
    return values[::-1], vectors[:, : -count - 1 : -1]


def _suit_inverse_iteration(rising: list[float]) -> bool:
    """Whether these eigenvalues need no scaling, and differ: equal ones may get one and the same vector."""
    top = rising[-1]
    return 1e-70 < top < 1e70 and all(high - low > 1e-10 * top for low, high in pairwise(rising))


@cache
def _one_block(size: int) -> tuple[IntArray, IntArray]:
    """Tells `dstein` not to split its matrix: each eigenvalue's block, and where each block ends."""
    return np.ones(size, np.int32), np.full(size, size, np.int32)
