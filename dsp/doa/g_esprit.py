"""Generalised ESPRIT: a search for the directions at which unequally shifted pairs of subarrays agree."""

from functools import lru_cache

import numpy as np

from tbmimo.dsp.doa.subspace.appraise import from_directions
from tbmimo.dsp.doa.subspace.collisions import independent
from tbmimo.dsp.doa.subspace.decompose import blocks_of
from tbmimo.dsp.doa.subspace.manifold import signatures
from tbmimo.dsp.doa.subspace.matrices import adjoint, leading, rank_one
from tbmimo.dsp.doa.subspace.report import require_sight
from tbmimo.dsp.doa.subspace.reshapes import origins_of, plain
from tbmimo.dsp.doa.subspace.run import run_within
from tbmimo.dsp.doa.subspace.scan import scan_of, valleys
from tbmimo.dsp.steering import steer
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.result import Request, Result


def g_esprit(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """The directions at which U2 - Phi(direction) U1 loses rank, on the T reshape; X removes the lobes."""
    require_sight("g-esprit", bench, "G")
    reshape, origins = plain(bench, "T"), origins_of(bench).positions
    low, high = _neighbours(bench)

    def solve(data: ComplexArray, count: int) -> Result:
        blocks = blocks_of(reshape, leading(reshape.unfold(data), count))
        cross = (adjoint(blocks[high]) @ blocks[low]).reshape(len(low), -1)
        own = np.sum(adjoint(blocks[high]) @ blocks[high] + adjoint(blocks[low]) @ blocks[low], axis=0)

        def disagreement(at: RealArray) -> ComplexArray:
            turned = (steer(at, origins[high] - origins[low]) @ cross).reshape(-1, count, count)
            return np.asarray(own - turned - adjoint(turned))

        def cost(at: RealArray) -> RealArray:
            return np.linalg.eigvalsh(disagreement(at))[:, 0]

        found, depths = valleys(bench, scan_of(bench, "G", False), cost, 2000)
        vectors = np.linalg.eigh(disagreement(found))[1][..., 0]
        beams = rank_one(np.moveaxis(blocks @ vectors.T, 2, 0).swapaxes(1, 2))[0]
        order = np.argsort(depths - np.abs(np.vecdot(signatures(bench, "X", found), beams)) ** 2)
        directions = found[order[independent(vectors[order], count)]]
        return from_directions("g-esprit", "rank reduction between subarrays", data, bench, "GX", directions)

    beams = int(np.linalg.matrix_rank(bench.weights))
    most = min((len(origins) - 1) * beams, tensor[0, 0].size)
    return run_within("g-esprit", tensor, bench, request, most, "min((S-1)K, NQ)", solve)


@lru_cache(maxsize=16)
def _neighbours(bench: Bench) -> tuple[IntArray, IntArray]:
    """The pairs of origins with no other origin nearer to both: each one's next along a line or a grid."""
    origins = bench.geometry.origins
    gaps = np.linalg.norm(origins[:, None] - origins, axis=2)
    detour = np.array([np.maximum(row[:, None], gaps).min(axis=0) for row in gaps])
    low, high = np.triu(gaps <= detour + 1e-6, 1).nonzero()
    return low, high
