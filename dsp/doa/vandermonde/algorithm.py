"""Algorithms 1 to 3 of the paper, whose equation and step numbers the comments give.

F. Xu, M. W. Morency and S. A. Vorobyov, "DOA Estimation for Transmit Beamspace MIMO Radar via Tensor
Decomposition with Vandermonde Factor Matrix".

The three differ only in the shifts that map subarrays onto subarrays: one on a uniform line (Algorithm 1),
two on a uniform plane (Algorithm 2), and several otherwise (Algorithm 3). So they are written once, with the
steps of Algorithm 1. Here a factor has a row for each target, where the paper has a column.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tbmimo.dsp.doa.vandermonde.joint_evd import inverse, joint_eigenvectors, shift_matrix
from tbmimo.dsp.doa.vandermonde.lattice import Lattice, Shift, span
from tbmimo.dsp.doa.vandermonde.lobes import Lobe, choose_lobes, separate_by_beams
from tbmimo.dsp.doa.vandermonde.reshapes import Reshape
from tbmimo.dsp.doa.vandermonde.svd import Subspace, adjoint, rank_one, truncated_svd
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench


class Decomposition:
    """An unfolding (G kr X) R^T, split into rank-one terms by the matrix E. It knows nothing of a bench.

    kr is the Khatri-Rao product. For the unfolding T(3) of (25), R is B kr C.
    """

    def __init__(self, matrix: ComplexArray, origins: int, subspace: Subspace, mixing: ComplexArray) -> None:
        self.matrix, self.subspace, self.mixing, self.unmixing = matrix, subspace, mixing, inverse(mixing)
        #: U E = G kr X (26), in unit columns laid out as (L, origin, inner).
        self.columns: ComplexArray = mixing.T.dot(subspace.basis.T).reshape(len(mixing), origins, -1)
        # Step 6, (29) and (33): each column is a rank-one matrix g x^T. The whole of g is read from it, and
        # not the generator alone, which is Algorithm 3's polynomial (43) with every lag.
        self.subarray, self.inner = rank_one(self.columns)
        #: R^T = E^-1 U^H T. Row by row, BLAS does not first copy the large matrix.
        self.rest: ComplexArray = (self.unmixing.dot(adjoint(subspace.basis))[:, None] @ matrix)[:, 0]
        #: The noise in one entry of each column of U E. Those in the columns of U are independent.
        self.variances: RealArray = subspace.variances.dot(np.abs(mixing) ** 2)


def decompose(matrix: ComplexArray, origins: int, shifts: Sequence[Shift], rank: int) -> Decomposition:
    """Steps 2 to 4 and 6, for a matrix whose rows run over so many origins, slowest."""
    # Step 2: T = U Lambda V^H.
    subspace = truncated_svd(matrix, rank)
    # Step 3, (27), (32) and (41): the rows of U for all pairs of origins that lie one shift apart.
    pairs = [shift.submatrices(subspace.basis, origins) for shift in shifts]
    # Step 4, (28) and (31): U2 E = U1 E Omega, so the eigenvectors of each U1^+ U2 are E. Several shifts are
    # diagonalised together, since separate EVDs share no order, and one fails where two generators are equal.
    matrices, weights = zip(*(shift_matrix(*pair) for pair in pairs), strict=True)
    return Decomposition(matrix, origins, subspace, joint_eigenvectors(matrices, weights))


class Solution(NamedTuple):
    """The targets that one reshape gives."""

    bench: Bench
    reshape: Reshape
    cpd: Decomposition
    #: G, X, B and C. The rows of all but C are of unit length.
    factors: list[ComplexArray]
    #: The variance of one entry of each unit column g kr x, over all S origins.
    variances: RealArray
    lobes: list[Lobe]

    @property
    def misfit(self) -> float:
        return sum(lobe.misfit for lobe in self.lobes)


def solve(tensor: ComplexArray, bench: Bench, reshape: Reshape, count: int, parts: str) -> Solution:
    """The directions of so many targets in Z = [[G, X, B, C]] (18), read from the factors in `parts`."""
    # Step 1: T(3) of (25), or the F(3) of (19), and steps 2 to 4 and 6.
    cpd = decompose(reshape.unfold(tensor), len(reshape.origins), reshape.shifts_for(count), count)
    solution = read_directions(cpd, bench, reshape, parts)
    # The paper assumes distinct generators. Targets a grating lobe apart (22) share theirs, and E then holds
    # any mixture of the two. That shows as a misfit which noise cannot explain, and X tells them apart.
    mixed = any(lobe.excess for lobe in solution.lobes) and count > 1 and cpd.subspace.is_above_noise(count)
    if mixed and (found := separate_by_beams(bench, reshape, cpd.subspace, solution.lobes, cpd.variances)):
        mixing, doubted = found
        cpd = Decomposition(cpd.matrix, len(reshape.origins), cpd.subspace, mixing)
        # This split was fitted to the model, and so must fit it clearly better to be believed.
        if (second := read_directions(cpd, bench, reshape, parts)).misfit < solution.misfit / 2:
            pairs = zip(second.lobes, doubted, strict=True)
            return second._replace(lobes=[a._replace(ambiguous=a.ambiguous or b) for a, b in pairs])
    return solution


def read_directions(cpd: Decomposition, bench: Bench, reshape: Reshape, parts: str) -> Solution:
    """Steps 5 and 7 to 11.

    g gives a direction up to its grating lobes (22), (23), and x = W0^H a0 (34) tells which is the true one.
    The paper subtracts x from W0 and finds a root (steps 7 to 10) or a minimum (35). But the scale of an
    eigenvector is arbitrary, so here x is compared with W0^H a0 at any scale, on each lobe of g.
    """
    factors, purities = reshape.factors(cpd.subarray, cpd.inner, cpd.rest)
    variances = cpd.variances * reshape.repeats
    lobes = choose_lobes(bench, parts, factors[0], factors[1], variances, purities, cpd.columns[0].size)
    return Solution(bench, reshape, cpd, factors, variances, lobes)


def algorithm_name(origins: Lattice) -> str:
    """Which of the three the origins call for. A sum of uniform lines is a multiscale array (44)."""
    levels = len(origins.levels)
    if levels == 1:
        return "Algorithm 1 (uniform line)"
    if levels == 2 == span(origins.positions):
        return "Algorithm 2 (uniform plane)"
    return f"Algorithm 3 ({levels}-level multiscale)" if levels else "Algorithm 3 (non-uniform)"
