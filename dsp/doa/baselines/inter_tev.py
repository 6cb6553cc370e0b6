"""Inter-TEV: interpolate the transmit array onto a uniform one, then ESPRIT on the tensor's eigenvectors."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.search import fine_grid
from tbmimo.dsp.array.steering import spatial_factors, steer
from tbmimo.dsp.doa.baselines.common import Found, run_baseline
from tbmimo.dsp.doa.vandermonde.joint_evd import inverse, joint_eigenvectors, shift_matrix
from tbmimo.dsp.doa.vandermonde.lattice import Lattice
from tbmimo.dsp.doa.vandermonde.lobes import check_identifiable
from tbmimo.dsp.doa.vandermonde.svd import adjoint, truncated_svd
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.result import Request, Result

#: The share of the virtual array's unambiguous span that the sector may take, so that its edges do not wrap.
FILL = 0.8
#: The ridge on the interpolator, relative to the mean channel: it trades bias against noise gain.
RIDGE = 1e-3
MAX_VIRTUAL_ELEMENTS = 1024


@dataclass(frozen=True, eq=False)
class _Interpolator:
    """A least-squares map, over the sector, from the S K transmit channels to a uniform line or rectangle."""

    virtual: Lattice
    matrix: ComplexArray
    centre: RealArray

    def directions(self, basis: ComplexArray) -> tuple[RealArray, ComplexArray]:
        """ESPRIT's (x, y, 0) for each target in a basis of the channels, and that target's column of it."""
        virtual, axes = self.matrix @ basis, self.virtual.axes
        matrices, weights = zip(
            *(shift_matrix(*a.submatrices(virtual, len(virtual))) for a in axes), strict=True
        )
        mixing = joint_eigenvectors(matrices, weights)
        generators = (inverse(mixing) @ np.array(matrices) @ mixing).diagonal(0, 1, 2).T
        radians = 2 * np.pi * np.array([axis.vector for axis in axes]).T
        offsets = np.angle(generators * np.exp(-1j * self.centre @ radians)) @ np.linalg.pinv(radians)
        return self.centre + offsets, mixing


def inter_tev(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """ESPRIT on the interpolated higher-order SVD subspace, with the interpolation's bias taken out."""
    check_identifiable("inter-tev", bench, "GX")
    if not bench.geometry.is_flat:
        raise InputError("inter-tev maps onto a line or a plane, and this array has depth. Use vandermonde.")
    interpolator = _interpolator(bench)

    def find(data: ComplexArray, count: int) -> Found:
        measured = interpolator.directions(_tensor_subspace(data, count))[0]
        return Found(_without_bias(bench, interpolator, measured), "transmit array interpolation")

    channels = bench.shape[0] * int(np.linalg.matrix_rank(bench.weights))
    most = min(*(len(axis.low) for axis in interpolator.virtual.axes), channels - 1, tensor[0, 0].size)
    reason = "the least of SK - 1, NQ and the virtual array's pairs along an axis"
    return run_baseline("inter-tev", tensor, bench, request, (most, reason), find)


def _channels(bench: Bench, directions: RealArray) -> ComplexArray:
    """Columns of the Khatri-Rao product of G and X."""
    subarray, beam, _ = spatial_factors(bench, directions)
    return (subarray[:, None] * beam).reshape(-1, len(directions))


@lru_cache(maxsize=8)
def _interpolator(bench: Bench) -> _Interpolator:
    geometry, manifold = bench.geometry, manifold_of(bench, "GX")
    grid, angles = fine_grid(manifold).directions, manifold.angles
    grid = np.concatenate([grid[bench.sector.contains(grid)], bench.sector.grid(2.0)])
    extent = np.ptp(geometry.origins, axis=0)
    extent = np.where(extent > 0, extent, np.ptp(geometry.subarray, axis=0))[:angles]
    needed = np.ceil(extent * np.ptp(grid, axis=0)[:angles] / FILL) + 1
    counts = np.maximum(needed, max(np.ceil(bench.shape[0] ** (1 / angles)), 3)).astype(int)
    if counts.prod() > MAX_VIRTUAL_ELEMENTS:
        raise InputError("inter-tev cannot fill so sparse an array. Narrow the sector, or use vandermonde.")
    steps = np.indices(tuple(counts)).reshape(angles, -1).T / (counts - 1) - 0.5
    virtual = np.pad(steps * extent, [(0, 0), (0, 3 - angles)])
    actual = _channels(bench, grid)
    wanted = steer(virtual + geometry.centre * geometry.steering_sign, grid) * np.linalg.norm(actual, axis=0)
    square = actual @ adjoint(actual)
    square += RIDGE * np.trace(square) / len(square) * np.eye(len(square))
    matrix = adjoint(np.linalg.solve(square, actual @ adjoint(wanted)))
    return _Interpolator(Lattice(virtual), matrix, (grid.min(axis=0) + grid.max(axis=0)) / 2 * [1, 1, 0])


def _tensor_subspace(tensor: ComplexArray, count: int) -> ComplexArray:
    """The T reshape's signal subspace, with the noise outside those of the S and K axes removed."""
    subarrays, beams = tensor.shape[:2]
    blocks = truncated_svd(tensor.reshape(subarrays * beams, -1), count).basis.reshape(
        subarrays, beams, count
    )
    for axis in (0, 1):
        if count < tensor.shape[axis]:
            basis = truncated_svd(np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1), count).basis
            blocks = np.moveaxis(np.tensordot(basis @ adjoint(basis), blocks, (1, axis)), 0, axis)
    return blocks.reshape(-1, count)


def _without_bias(bench: Bench, interpolator: _Interpolator, measured: RealArray) -> RealArray:
    """The directions whose noise-free echoes read most nearly as measured: the method's look-up table."""
    manifold, least = manifold_of(bench, "GX"), np.inf
    best = directions = manifold.moved(np.zeros_like(measured), measured[:, : manifold.angles])
    for _ in range(30):
        read, mixing = interpolator.directions(_channels(bench, directions))
        gap = measured - read[np.abs(mixing).argmax(axis=1)]
        size = float(np.abs(gap).max())
        if size < least:
            best, least = directions, size
        if size < 1e-7 or size > 2 * least:
            break
        directions = manifold.moved(directions, gap[:, : manifold.angles])
    return best
