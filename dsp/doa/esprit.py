"""ESPRIT and unitary ESPRIT between subarrays: each beam, receiver and pulse gives one snapshot."""

from collections.abc import Sequence

import numpy as np

from tbmimo.dsp.doa.subspace.appraise import from_directions
from tbmimo.dsp.doa.subspace.decompose import Decomposition, blocks_of, usable_shifts
from tbmimo.dsp.doa.subspace.lattice import SAME_SHIFT, Shift
from tbmimo.dsp.doa.subspace.lobes import locator
from tbmimo.dsp.doa.subspace.manifold import dimensions, settle, tangents
from tbmimo.dsp.doa.subspace.matrices import adjoint, leading
from tbmimo.dsp.doa.subspace.report import require_sight
from tbmimo.dsp.doa.subspace.reshapes import origins_of, plain
from tbmimo.dsp.doa.subspace.run import run_within
from tbmimo.dsp.doa.subspace.shifts import common_eigenvectors, inverse, shift_matrices, shifted_blocks
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.result import Request, Result


def esprit(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """Total-least-squares ESPRIT. X and the sector remove its grating lobes, as they do for `vandermonde`."""
    return _esprit("esprit", tensor, bench, request, None)


def unitary_esprit(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """The same on forward-backward averaged data, which is unitary ESPRIT without its real arithmetic."""
    return _esprit("unitary-esprit", tensor, bench, request, _mirror(bench))


def _mirror(bench: Bench) -> IntArray:
    """For each origin, the one opposite it through their centre."""
    centred = bench.geometry.origins - bench.geometry.origins.mean(axis=0)
    gaps = np.linalg.norm(centred[:, None] + centred, axis=2)
    if gaps.min(axis=1).max() > 2 * SAME_SHIFT:
        raise InputError("unitary-esprit needs origins that are symmetric about their centre. Use esprit.")
    return np.asarray(gaps.argmin(axis=1))


def _esprit(
    method: str, tensor: ComplexArray, bench: Bench, request: Request, mirror: IntArray | None
) -> Result:
    require_sight(method, bench, "G")
    reshape = plain(bench, "S")

    def solve(data: ComplexArray, count: int) -> Result:
        matrix = reshape.unfold(data)
        subspace = leading(matrix if mirror is None else np.hstack([matrix, matrix[mirror].conj()]), count)
        blocks, shifts = blocks_of(reshape, subspace), usable_shifts(reshape, count)
        matrices = np.array([_total_least_squares(*shifted_blocks(blocks, shift)) for shift in shifts])
        weights = shift_matrices(blocks, shifts)[1]
        split = Decomposition(reshape, matrix, subspace, common_eigenvectors(matrices, weights))
        subarray, beam, *_ = split.factors()[0]
        lobes = locator(bench, "GX").locate({"G": subarray, "X": beam}, split.variances)[0]
        generators = (split.unmixing @ matrices @ split.mixing).diagonal(0, 1, 2).T
        directions = _from_generators(bench, shifts, weights, generators, lobes)
        return from_directions(method, "shifts between subarrays", data, bench, "GX", directions)

    pairs = len(origins_of(bench).axes[dimensions(bench) - 1].low)
    most = min(pairs, tensor[0].size * (1 if mirror is None else 2))
    limit = "one for each equally shifted pair of subarrays along each axis, and for each snapshot"
    return run_within(method, tensor, bench, request, most, limit, solve)


def _total_least_squares(low: ComplexArray, high: ComplexArray) -> ComplexArray:
    count, both = low.shape[1], np.hstack([low, high])
    null = np.linalg.eigh(adjoint(both) @ both)[1][:, :count]
    return np.asarray(-null[:count] @ inverse(null[count:]))


def _from_generators(
    bench: Bench, shifts: Sequence[Shift], weights: RealArray, generators: ComplexArray, lobes: RealArray
) -> RealArray:
    """The directions, in these lobes, that best match the phases of the generators (L, shifts)."""
    radians = 2 * np.pi * np.array([shift.vector for shift in shifts]).T
    trust, directions = np.sqrt(weights), lobes
    for _ in range(1 if bench.geometry.is_flat else 4):
        ways = tangents(bench, directions)
        gaps = np.angle(generators * np.exp(-1j * directions @ radians)) * trust
        move = gaps[:, None] @ np.linalg.pinv(ways @ radians * trust) @ ways
        directions = settle(bench, directions + move[:, 0])
    return directions
