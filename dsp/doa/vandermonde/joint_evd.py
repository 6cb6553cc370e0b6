"""The eigenvectors that several shift matrices share.

LAPACK is called directly: for matrices this small, numpy's checks take longer than the work.
"""

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy.linalg import lapack

from tbmimo.dsp.doa.vandermonde.svd import SINGLE_RANGE, TINY, adjoint, unit_rows
from tbmimo.model.arrays import ComplexArray, RealArray

#: Blends of the matrices tried as a start, and the Gauss-Newton sweeps that follow: each squares the error.
BLENDS, SWEEPS = 6, 3
_identity = cache(partial(np.eye, dtype=complex))


def shift_matrix(low: ComplexArray, high: ComplexArray) -> tuple[ComplexArray, float]:
    """U1^+ U2, and its weight: the inverse of the most by which it amplifies noise."""
    rows = adjoint(low)
    power, vectors, _ = lapack.zheev(rows.dot(low))
    if power[0] > SINGLE_RANGE * power[-1]:  # Then the normal equations keep ten digits, and are quicker.
        return (vectors / power).dot(adjoint(vectors)).dot(rows.dot(high)), float(power[0])
    matrix, _, _, sizes = np.linalg.lstsq(low, high)
    return matrix, float(sizes[-1] ** 2)


def inverse(matrix: ComplexArray) -> ComplexArray:
    """The inverse, or the pseudo-inverse where the data were too degenerate to give one."""
    *_, inverted, singular = lapack.zgesv(matrix, _identity(len(matrix)))
    usable = not singular and np.vdot(inverted, inverted).real < 1e32
    return np.asarray(inverted if usable else np.linalg.pinv(matrix))


def joint_eigenvectors(matrices: Sequence[ComplexArray], weights: Sequence[float]) -> ComplexArray:
    """Unit columns E that make all of the (L, L) matrices as nearly diagonal as they can."""
    if len(matrices) == 1:
        return np.asarray(lapack.zgeev(matrices[0], compute_vl=False)[2])
    scaled = np.array(matrices) * np.sqrt(np.divide(weights, max(weights) + TINY))[:, None, None]
    # Irrational phases, so that no symmetry of a scene makes every blend degenerate.
    cycles = np.sqrt(2) * np.outer(np.arange(1, BLENDS + 1), np.arange(len(matrices)) ** 1.5)
    trials = np.linalg.eig(np.tensordot(np.exp(2j * np.pi * cycles), scaled, 1))[1]
    vectors = trials[np.argmin(_off_diagonal(scaled, trials))]
    for _ in range(SWEEPS):
        trials = np.array([vectors, _sweep(scaled, vectors)])
        vectors = trials[np.argmin(_off_diagonal(scaled, trials))]
    return np.asarray(vectors)


def _off_diagonal(matrices: ComplexArray, trials: ComplexArray) -> RealArray:
    """For each trial E, the energy that E^-1 M E leaves off the diagonals."""
    rotated = np.array([inverse(trial) for trial in trials])[:, None] @ matrices @ trials[:, None]
    return np.asarray(np.sum(np.abs(rotated * (1 - np.eye(matrices.shape[-1]))) ** 2, axis=(1, 2, 3)))


def _sweep(matrices: ComplexArray, vectors: ComplexArray) -> ComplexArray:
    """Each pair of columns is unmixed by the shifts whose generators tell them apart."""
    rotated = inverse(vectors) @ matrices @ vectors
    generators = rotated.diagonal(0, 1, 2)
    gaps = generators[:, None, :] - generators[:, :, None]
    step = np.sum(gaps.conj() * rotated, axis=0) / (np.sum(np.abs(gaps) ** 2, axis=0) + 1e-18)
    return adjoint(unit_rows(adjoint(vectors + vectors @ step)))
