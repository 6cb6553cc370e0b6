"""Generalised ESPRIT: a search for the directions at which unequally shifted pairs of subarrays agree."""

from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.steering import steer
from tbmimo.dsp.doa.subspace.appraise import from_directions
from tbmimo.dsp.doa.subspace.decompose import blocks_of
from tbmimo.dsp.doa.subspace.manifold import signatures
from tbmimo.dsp.doa.subspace.matrices import adjoint, leading, rank_one
from tbmimo.dsp.doa.subspace.report import require_sight
from tbmimo.dsp.doa.subspace.reshapes import origins_of, plain
from tbmimo.dsp.doa.subspace.run import run_within
from tbmimo.dsp.doa.subspace.scan import scan_of, valleys
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.result import Request, Result

#: The most nulls, grating lobes included, that are followed from the grid.
MOST_LOBES = 1000


def g_esprit(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """The directions at which U2 - Phi(direction) U1 loses rank, on the T reshape; X removes the lobes."""
    require_sight("g-esprit", bench, "G")
    origins = origins_of(bench).positions

    def solve(data: ComplexArray, count: int) -> Result:
        reshape = plain(bench, "T")
        blocks = blocks_of(reshape, leading(reshape.unfold(data), count)).copy()
        directions = np.empty((count, 3))
        for found in range(count):
            directions[found], null = _next_target(bench, blocks, found)
            # Turn the basis so that its first columns span the targets found.
            turn = np.linalg.qr(null[found:, None], mode="complete")[0]
            blocks[..., found:] = blocks[..., found:] @ turn
        return from_directions("g-esprit", "rank reduction between subarrays", data, bench, "GX", directions)

    beams = int(np.linalg.matrix_rank(bench.weights))
    most = min((len(origins) - 1) * beams, tensor[0, 0].size)
    return run_within("g-esprit", tensor, bench, request, most, "min((S-1)K, NQ)", solve)


def _next_target(bench: Bench, blocks: ComplexArray, found: int) -> tuple[RealArray, ComplexArray]:
    """The deepest null that the first `found` columns alone do not give, and its vector.

    Taking targets one by one finds those too whose nulls merge in a single spectrum.
    """
    origins, (low, high), count = origins_of(bench).positions, _neighbours(bench), blocks.shape[2]
    cross = (adjoint(blocks[high]) @ blocks[low]).reshape(len(low), -1)
    own = np.sum(adjoint(blocks[high]) @ blocks[high] + adjoint(blocks[low]) @ blocks[low], axis=0)

    def disagreement(at: RealArray) -> tuple[ComplexArray, ComplexArray]:
        """The Gram matrix of U2 - Phi U1 over the new columns, and the best amounts of the old with each."""
        turned = (steer(at, origins[high] - origins[low]) @ cross).reshape(-1, count, count)
        whole = own - turned - adjoint(turned)
        old = -np.linalg.solve(whole[:, :found, :found] + 1e-12 * np.eye(found), whole[:, :found, found:])
        return whole[:, found:, found:] + whole[:, found:, :found] @ old, old

    def cost(at: RealArray) -> RealArray:
        return np.linalg.eigvalsh(disagreement(at)[0])[:, 0]

    lobes, depths = valleys(bench, scan_of(bench, "G", False), cost, MOST_LOBES)
    square, old = disagreement(lobes)
    new = np.linalg.eigh(square)[1][..., :1]
    nulls = np.concatenate([old @ new, new], axis=1)[..., 0]
    beams = rank_one((blocks @ nulls.T).transpose(2, 1, 0))[0]
    misfits = depths - np.abs(np.vecdot(signatures(bench, "X", lobes), beams)) ** 2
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
