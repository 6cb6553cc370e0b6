"""ESPRIT and unitary ESPRIT between subarrays: each beam, receiver and pulse gives one snapshot.

Roy and Kailath (1989); Haardt and Nossek (1995).
"""

from collections.abc import Sequence

import numpy as np

from tbmimo.dsp.array.manifold import Manifold, manifold_of
from tbmimo.dsp.array.steering import steer
from tbmimo.dsp.doa.baselines.common import Found, run_baseline
from tbmimo.dsp.doa.vandermonde.algorithm import Decomposition, read_directions
from tbmimo.dsp.doa.vandermonde.joint_evd import inverse, joint_eigenvectors, shift_matrix
from tbmimo.dsp.doa.vandermonde.lattice import SAME_SHIFT, Shift
from tbmimo.dsp.doa.vandermonde.lobes import check_identifiable
from tbmimo.dsp.doa.vandermonde.reshapes import plain
from tbmimo.dsp.doa.vandermonde.svd import adjoint, truncated_svd
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.result import Request, Result


def esprit(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """Total-least-squares ESPRIT. X and the sector remove its grating lobes, as they do for `vandermonde`."""
    return _esprit("esprit", tensor, bench, request, None)


def unitary_esprit(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """The same on forward-backward averaged data, which is unitary ESPRIT without its real arithmetic."""
    centred = bench.geometry.origins - bench.geometry.origins.mean(axis=0)
    gaps = np.linalg.norm(centred[:, None] + centred, axis=2)
    if gaps.min(axis=1).max() > 2 * SAME_SHIFT:
        raise InputError("unitary-esprit needs origins that are symmetric about their centre. Use esprit.")
    return _esprit("unitary-esprit", tensor, bench, request, gaps.argmin(axis=1))


def _esprit(
    method: str, tensor: ComplexArray, bench: Bench, request: Request, mirror: IntArray | None
) -> Result:
    """`mirror` gives the origin opposite each, through their centre."""
    check_identifiable(method, bench, "G")
    reshape, manifold = plain(bench, "S"), manifold_of(bench, "G")

    def find(data: ComplexArray, count: int) -> Found:
        matrix, shifts = reshape.unfold(data), reshape.shifts_for(count)
        subspace = truncated_svd(
            matrix if mirror is None else np.hstack([matrix, matrix[mirror].conj()]), count
        )
        pairs = [shift.submatrices(subspace.basis, len(matrix)) for shift in shifts]
        matrices = [_total_least_squares(*pair) for pair in pairs]
        weights = [shift_matrix(*pair)[1] for pair in pairs]
        cpd = Decomposition(matrix, len(matrix), subspace, joint_eigenvectors(matrices, weights))
        lobes = np.array([lobe.direction for lobe in read_directions(cpd, bench, reshape, "GX").lobes])
        generators = (cpd.unmixing @ np.array(matrices) @ cpd.mixing).diagonal(0, 1, 2).T
        return Found(
            _from_generators(manifold, shifts, weights, generators, lobes), "shifts between subarrays"
        )

    most = min(
        len(reshape.lattice.axes[manifold.angles - 1].low), tensor[0].size * (1 if mirror is None else 2)
    )
    reason = "one for each equally shifted pair of subarrays along each axis, and for each snapshot"
    return run_baseline(method, tensor, bench, request, (most, reason), find)


def _total_least_squares(low: ComplexArray, high: ComplexArray) -> ComplexArray:
    count, both = low.shape[1], np.hstack([low, high])
    null = np.linalg.eigh(adjoint(both) @ both)[1][:, :count]
    return np.asarray(-null[:count] @ inverse(null[count:]))


def _from_generators(
    manifold: Manifold,
    shifts: Sequence[Shift],
    weights: Sequence[float],
    generators: ComplexArray,
    near: RealArray,
) -> RealArray:
    """The directions, in the lobes of those `near`, that best match the phases of generators (L, shifts)."""
    vectors, trust, directions = np.array([shift.vector for shift in shifts]), np.sqrt(weights), near
    # The phases are linear in a flat array's coordinates, and nearly so in any other's.
    for _ in range(1 if manifold.bench.geometry.is_flat else 4):
        gaps = np.angle(generators * steer(vectors, directions, -1).T) * trust
        rates = manifold.tangents(directions) @ vectors.T * (2 * np.pi * trust)
        directions = manifold.moved(directions, (gaps[:, None] @ np.linalg.pinv(rates))[:, 0])
    return directions
