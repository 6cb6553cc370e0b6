"""Separate targets whose generators collide, by the beams."""

import numpy as np

from tbmimo.dsp.array.steering import steer
from tbmimo.dsp.doa.subspace.decompose import Decomposition, blocks_of
from tbmimo.dsp.doa.subspace.lobes import DECISIVE
from tbmimo.dsp.doa.subspace.manifold import factor
from tbmimo.dsp.doa.subspace.matrices import adjoint, unit_rows
from tbmimo.dsp.doa.subspace.scan import scan_of, valleys
from tbmimo.model.arrays import ComplexArray, RealArray


def independent(rows: ComplexArray, count: int, least: float = 1e-8) -> list[int]:
    """The first `count` unit rows, or as many as there are, with a share `least` outside the earlier ones."""
    kept: list[int] = []
    rest = rows.copy()
    for index, row in enumerate(rest):
        if len(kept) < count and (share := np.vdot(row, row).real) > least:
            kept.append(index)
            rest[index + 1 :] -= np.outer(rest[index + 1 :] @ row.conj(), row / share)
    return kept


def unmixed_by_beams(first: Decomposition, directions: RealArray) -> tuple[Decomposition, list[bool]] | None:
    """The same subspace, split along the directions whose transmit signatures lie in it.

    Targets a grating lobe apart share an eigenvalue, so the shifts return any mixture of the two.
    With the split comes, for each target, whether another direction would have served as well.
    """
    bench, count = first.reshape.bench, len(first.mixing)
    origins = first.reshape.lattice.positions
    basis = blocks_of(first.reshape, first.subspace).reshape(len(origins) * bench.shape[1], -1)

    def overlaps(at: RealArray) -> ComplexArray:
        """(D, inner, L). A singular value of 1 puts the signature, with some receive vector, in the span."""
        transmit = steer(at, origins)[:, :, None] * factor(bench, "X", at)[:, None]
        return (unit_rows(transmit.reshape(len(at), -1)).conj() @ basis).reshape(len(at), -1, count)

    def cost(at: RealArray) -> RealArray:
        seen = overlaps(at)
        square = seen @ adjoint(seen) if seen.shape[1] < count else adjoint(seen) @ seen
        return np.asarray(1 - np.linalg.eigvalsh(square)[:, -1])

    found, depths = valleys(bench, scan_of(bench, "GX", True), cost, 4 * count + 8, directions)
    doubt = DECISIVE * float(first.variances.max())
    depths = depths + 2 * doubt * ~bench.sector.contains(found, 1.0)
    found, depths = found[np.argsort(depths)], np.sort(depths)
    vectors = np.linalg.svd(overlaps(found), full_matrices=False)[2][:, 0].conj()
    kept = independent(vectors, count, max(doubt, 1e-10))
    if len(kept) < count:
        return None
    # A rival is a minimum of its own, and no second find of a chosen one.
    rivals = np.abs(vectors @ adjoint(vectors[kept])).max(axis=1) ** 2 < 1 - max(doubt, 1e-8)
    doubted = depths[kept] + 2 * doubt > depths[rivals].min(initial=np.inf)
    return Decomposition(first.reshape, first.matrix, first.subspace, vectors[kept].T), doubted.tolist()
