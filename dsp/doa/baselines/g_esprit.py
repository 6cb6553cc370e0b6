"""Generalised ESPRIT: a search for the directions at which unequally shifted pairs of subarrays agree.

Gao and Gershman (2005).
"""

from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.search import descend, far_field, fine_grid, minima
from tbmimo.dsp.array.steering import power, steer
from tbmimo.dsp.doa.baselines.common import Found, run_baseline
from tbmimo.dsp.doa.vandermonde.lobes import check_identifiable
from tbmimo.dsp.doa.vandermonde.reshapes import origins_of, plain
from tbmimo.dsp.doa.vandermonde.svd import adjoint, rank_one, truncated_svd
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.result import Request, Result

#: The most nulls, grating lobes included, that are followed from the grid.
MAX_LOBES = 1000


def g_esprit(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """The directions at which U2 - Phi(direction) U1 loses rank, on the T reshape; X removes the lobes."""
    check_identifiable("g-esprit", bench, "G")
    subarrays, manifold = bench.shape[0], manifold_of(bench, "G")

    def find(data: ComplexArray, count: int) -> Found:
        basis = truncated_svd(plain(bench, "T").unfold(data), count).basis
        blocks, directions = basis.reshape(subarrays, -1, count), np.empty((count, 3))
        nulls = np.empty((count, count), complex)

        def spectrum_without(others: ComplexArray) -> tuple[_Spectrum, ComplexArray]:
            rotation = np.linalg.qr(others.T, mode="complete")[0]
            return _Spectrum(bench, blocks @ rotation, len(others)), rotation

        # Taking targets one by one finds those too whose nulls merge in a single spectrum.
        for found in range(count):
            spectrum, rotation = spectrum_without(nulls[:found])
            directions[found], null = _next_target(bench, blocks @ rotation, spectrum)
            nulls[found] = rotation @ null
        # The earlier ones are then freed of the later ones, so that the order does not matter.
        for index in range(count - 1):
            spectrum = spectrum_without(np.delete(nulls, index, 0))[0]
            directions[index] = descend(manifold, spectrum, directions[index, None])[0][0]
        return Found(directions, "rank reduction between subarrays")

    most = min((subarrays - 1) * int(np.linalg.matrix_rank(bench.weights)), tensor[0, 0].size)
    return run_baseline("g-esprit", tensor, bench, request, (most, "min((S-1)K, NQ)"), find)


class _Spectrum:
    """The least |(U2 - Phi U1) e|^2 over vectors e of unit length beyond their first `found` entries."""

    def __init__(self, bench: Bench, blocks: ComplexArray, found: int) -> None:
        origins, (low, high) = origins_of(bench).positions, _neighbours(bench)
        self._shifts, self._found = origins[high] - origins[low], found
        self._cross = adjoint(blocks[high]) @ blocks[low]
        self._own = np.sum(adjoint(blocks[high]) @ blocks[high] + adjoint(blocks[low]) @ blocks[low], axis=0)

    def __call__(self, at: RealArray) -> RealArray:
        return np.linalg.eigvalsh(self.reduced(at.reshape(-1, 3))[0])[:, 0].reshape(at.shape[:-1])

    def reduced(self, at: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """The Gram matrix of U2 - Phi U1 over the new columns, and the best amounts of the old with each."""
        shifted, found = np.tensordot(steer(at, self._shifts), self._cross, 1), self._found
        whole = self._own - shifted - adjoint(shifted)
        old = -np.linalg.solve(whole[:, :found, :found] + 1e-12 * np.eye(found), whole[:, :found, found:])
        return whole[:, found:, found:] + whole[:, found:, :found] @ old, old


def _next_target(bench: Bench, blocks: ComplexArray, spectrum: _Spectrum) -> tuple[RealArray, ComplexArray]:
    """The spectrum's deepest null whose lobe X bears out, and its vector e."""
    lobes, depths = minima(fine_grid(manifold_of(bench, "G")), spectrum, MAX_LOBES)
    square, old = spectrum.reduced(lobes)
    new = np.linalg.eigh(square)[1][..., :1]
    nulls = np.concatenate([old @ new, new], axis=1)[..., 0]
    beams = rank_one((blocks @ nulls.T).transpose(2, 1, 0))[0]
    misfits = depths - power(np.vecdot(far_field(manifold_of(bench, "X"), lobes), beams))
    best = np.argmin(misfits + ~bench.sector.contains(lobes, 1.0))
    return lobes[best], nulls[best]


@lru_cache(maxsize=16)
def _neighbours(bench: Bench) -> tuple[IntArray, IntArray]:
    """The pairs of origins with no other origin nearer to both: each one's next along a line or a grid."""
    origins = bench.geometry.origins
    gaps = np.linalg.norm(origins[:, None] - origins, axis=2)
    detour = np.array([np.maximum(row[:, None], gaps).min(axis=0) for row in gaps])
    low, high = np.triu(gaps <= detour + 1e-6, 1).nonzero()
    return low, high
