"""From a signal subspace to its targets' own columns, by the shift invariance of the origins."""

from collections.abc import Sequence

import numpy as np

from tbmimo.dsp.doa.subspace.lapack import eig, inv, solve
from tbmimo.dsp.doa.subspace.lattice import Shift
from tbmimo.dsp.doa.subspace.matrices import TINY, adjoint, unit_rows
from tbmimo.model.arrays import ComplexArray, RealArray

#: Blends of the shift matrices tried as a start, and the sweeps that follow.
BLENDS, SWEEPS = 6, 3


def shifted_blocks(blocks: ComplexArray, shift: Shift) -> tuple[ComplexArray, ComplexArray]:
    """The paper's U1 and U2, from a basis laid out as (origin, inner, L)."""
    count = blocks.shape[-1]
    return blocks.take(shift.low, 0).reshape(-1, count), blocks.take(shift.high, 0).reshape(-1, count)


def shift_matrices(blocks: ComplexArray, shifts: Sequence[Shift]) -> tuple[ComplexArray, RealArray]:
    """U1^+ U2 for each shift, and the weight that each deserves: none where U1 has lost rank."""
    matrices, weights = [], []
    for shift in shifts:
        matrix, _, _, sizes = np.linalg.lstsq(*shifted_blocks(blocks, shift))
        matrices.append(matrix)
        weights.append(sizes[-1] ** 2)
    return np.array(matrices), np.array(weights)


def mixing_of(blocks: ComplexArray, shifts: Sequence[Shift]) -> ComplexArray:
    """The paper's E, with unit columns, for an orthonormal basis laid out as (origin, inner, L)."""
    if len(shifts) == 1:
        low, high = shifted_blocks(blocks, shifts[0])
        # With so much of the basis in U1, its normal equations are well conditioned, and quick.
        if np.vdot(low, low).real > low.shape[1] - 0.9:
            rows = adjoint(low)
            return eig(solve(rows.dot(low), rows.dot(high)))[1]
    return common_eigenvectors(*shift_matrices(blocks, shifts))


def inverse(matrices: ComplexArray) -> ComplexArray:
    """The inverse, or the pseudo-inverse where the data were too degenerate to give one."""
    try:
        inverted = inv(matrices)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrices)
    return inverted if np.vdot(inverted, inverted).real < 1e32 else np.linalg.pinv(matrices)


def common_eigenvectors(matrices: ComplexArray, weights: RealArray) -> ComplexArray:
    """Unit columns E that make all of (J, L, L) as nearly diagonal as they can.

    One matrix alone fails for targets that share its generator, and separate ones do not share an order.
    """
    if len(matrices) == 1:
        return np.asarray(np.linalg.eig(matrices[0])[1])
    scaled = matrices * np.sqrt(weights / (weights.max() + TINY))[:, None, None]
    # Irrational turns, so that no symmetry of a scene makes every blend degenerate.
    turns = np.sqrt(2) * np.outer(np.arange(1, BLENDS + 1), np.arange(len(matrices)) ** 1.5)
    trials = np.linalg.eig(np.tensordot(np.exp(2j * np.pi * turns), scaled, 1))[1]
    vectors = trials[np.argmin(_off_diagonal(scaled, trials))]
    for _ in range(SWEEPS):
        trials = np.array([vectors, _sweep(scaled, vectors)])
        vectors = trials[np.argmin(_off_diagonal(scaled, trials))]
    return np.asarray(vectors)


def _off_diagonal(matrices: ComplexArray, trials: ComplexArray) -> RealArray:
    """For each trial E, the energy that E^-1 M E leaves off the diagonals."""
    turned = inverse(trials)[:, None] @ matrices @ trials[:, None]
    return np.asarray(np.sum(np.abs(turned * (1 - np.eye(matrices.shape[-1]))) ** 2, axis=(1, 2, 3)))


def _sweep(matrices: ComplexArray, vectors: ComplexArray) -> ComplexArray:
    """A Gauss-Newton step: each pair of columns is unmixed by the shifts whose generators tell them apart."""
    turned = inverse(vectors) @ matrices @ vectors
    generators = turned.diagonal(0, 1, 2)
    gaps = generators[:, None, :] - generators[:, :, None]
    step = np.sum(gaps.conj() * turned, axis=0) / (np.sum(np.abs(gaps) ** 2, axis=0) + 1e-18)
    return adjoint(unit_rows(adjoint(vectors + vectors @ step)))
