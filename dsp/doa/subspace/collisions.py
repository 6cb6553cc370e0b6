"""Separate targets whose generators collide, by the beams."""

import numpy as np

from tbmimo.dsp.doa.subspace.decompose import Decomposition, blocks_of
from tbmimo.dsp.doa.subspace.manifold import factor
from tbmimo.dsp.doa.subspace.matrices import adjoint, unit_rows
from tbmimo.dsp.doa.subspace.scan import scan_of, valleys
from tbmimo.dsp.steering import steer
from tbmimo.model.arrays import ComplexArray, RealArray


def independent(rows: ComplexArray, count: int) -> list[int]:
    """The first `count` unit rows, or as many as there are, that are no copy of an earlier one."""
    copies = np.tril(np.abs(rows @ adjoint(rows)) > 1 - 1e-8, -1).any(axis=1)
    return [int(index) for index in np.flatnonzero(~copies)[:count]]


def unmixed_by_beams(first: Decomposition, directions: RealArray) -> Decomposition | None:
    """The same subspace, split along the directions whose transmit signatures lie in it.

    Targets a grating lobe apart share an eigenvalue, so the shifts return any mixture of the two.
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

    found = valleys(bench, scan_of(bench, "GX", True), cost, 4 * count + 8, directions)[0]
    vectors = np.linalg.svd(overlaps(found), full_matrices=False)[2][:, 0].conj()
    kept = independent(vectors, count)
    if len(kept) < count:
        return None
    return Decomposition(first.reshape, first.matrix, first.subspace, vectors[kept].T)
