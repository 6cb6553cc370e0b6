"""Inter-TEV: interpolate the transmit array onto a uniform one, then ESPRIT on the tensor's eigenvectors."""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.steering import steer
from tbmimo.dsp.doa.subspace.appraise import from_directions
from tbmimo.dsp.doa.subspace.lattice import Lattice
from tbmimo.dsp.doa.subspace.manifold import dimensions, factor, settle
from tbmimo.dsp.doa.subspace.matrices import adjoint, leading
from tbmimo.dsp.doa.subspace.report import require_sight
from tbmimo.dsp.doa.subspace.run import run_within
from tbmimo.dsp.doa.subspace.scan import scan_of
from tbmimo.dsp.doa.subspace.shifts import common_eigenvectors, inverse, shift_matrices
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.result import Request, Result

#: The share of the virtual array's unambiguous span that the sector may take.
FILL = 0.8
#: The ridge on the interpolator, relative to the mean channel: it trades bias against noise gain.
RIDGE = 1e-3
MOST_VIRTUAL_ELEMENTS = 1024
#: The most bias, in direction cosines, that may stay without a flag.
UNBIASED = 1e-4


@dataclass(frozen=True, eq=False)
class _Interpolator:
    """A least-squares map, over the sector, from the S K transmit channels to a uniform line or rectangle."""

    virtual: Lattice
    matrix: ComplexArray
    centre: RealArray

    def directions(self, basis: ComplexArray) -> tuple[RealArray, ComplexArray]:
        """ESPRIT's (x, y, 0) for each target in a basis of the channels, and that target's column of it."""
        blocks, axes = (self.matrix @ basis)[:, None], self.virtual.axes
        matrices, weights = shift_matrices(blocks, axes)
        mixing = common_eigenvectors(matrices, weights)
        generators = (inverse(mixing) @ matrices @ mixing).diagonal(0, 1, 2).T
        radians = 2 * np.pi * np.array([axis.vector for axis in axes]).T
        offsets = np.angle(generators * np.exp(-1j * self.centre @ radians)) @ np.linalg.pinv(radians)
        return self.centre + offsets, mixing


def inter_tev(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """ESPRIT on the interpolated higher-order SVD subspace, with the interpolation's bias taken out."""
    require_sight("inter-tev", bench, "GX")
    if not bench.geometry.is_flat:
        raise InputError("inter-tev maps onto a line or a plane, and this array has depth. Use vandermonde.")
    interpolator = _interpolator(bench)

    def solve(data: ComplexArray, count: int) -> Result:
        measured = interpolator.directions(_tensor_subspace(data, count))[0]
        directions, gap = _without_bias(bench, interpolator, measured)
        result = from_directions("inter-tev", "transmit array interpolation", data, bench, "GX", directions)
        if gap > UNBIASED and Flag.POOR_FIT not in result.flags:
            return replace(result, flags=(*result.flags, Flag.POOR_FIT))
        return result

    channels = bench.shape[0] * int(np.linalg.matrix_rank(bench.weights))
    most = min(*(len(axis.low) for axis in interpolator.virtual.axes), channels - 1, tensor[0, 0].size)
    limit = "the least of SK - 1, NQ and the virtual array's pairs along an axis"
    return run_within("inter-tev", tensor, bench, request, most, limit, solve)


def _channels(bench: Bench, directions: RealArray) -> ComplexArray:
    """Columns of the Khatri-Rao product of G and X."""
    rows = factor(bench, "G", directions)[:, :, None] * factor(bench, "X", directions)[:, None]
    return rows.reshape(len(directions), -1).T


@lru_cache(maxsize=8)
def _interpolator(bench: Bench) -> _Interpolator:
    geometry, angles = bench.geometry, dimensions(bench)
    grid = scan_of(bench, "GX", False).directions
    grid = np.concatenate([grid[bench.sector.contains(grid)], bench.sector.grid(2.0)])
    extent = np.ptp(geometry.origins, axis=0)
    extent = np.where(extent > 0, extent, np.ptp(geometry.subarray, axis=0))[:angles]
    needed = np.ceil(extent * np.ptp(grid, axis=0)[:angles] / FILL) + 1
    counts = np.maximum(needed, max(np.ceil(bench.shape[0] ** (1 / angles)), 3)).astype(int)
    if counts.prod() > MOST_VIRTUAL_ELEMENTS:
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
    blocks = leading(tensor.reshape(subarrays * beams, -1), count).basis.reshape(subarrays, beams, count)
    for axis in (0, 1):
        if count < tensor.shape[axis]:
            basis = leading(np.moveaxis(tensor, axis, 0).reshape(tensor.shape[axis], -1), count).basis
            blocks = np.moveaxis(np.tensordot(basis @ adjoint(basis), blocks, (1, axis)), 0, axis)
    return blocks.reshape(-1, count)


def _without_bias(bench: Bench, interpolator: _Interpolator, measured: RealArray) -> tuple[RealArray, float]:
    """The directions whose noise-free echoes read as measured, and how nearly: the look-up table."""
    best = directions = settle(bench, measured)
    least = np.inf
    for _ in range(30):
        read, mixing = interpolator.directions(_channels(bench, directions))
        gap = measured - read[np.abs(mixing).argmax(axis=1)]
        size = float(np.abs(gap).max())
        if size < least:
            best, least = directions, size
        if size < 1e-7 or size > 2 * least:
            break
        directions = settle(bench, directions + gap)
    return best, least
