"""The grid of directions that every search starts from, and the beams on it."""

import copy
import itertools
from functools import cached_property, lru_cache

import numpy as np

from tbmimo.dsp.array.manifold import Manifold, points_at
from tbmimo.dsp.array.nufft import NufftBeams
from tbmimo.dsp.array.peaks import AROUND, peak_offset
from tbmimo.dsp.array.steering import power
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray
from tbmimo.model.geometry import Sector

#: The least share of a peak's power that the nearest point sees, at three points to a beamwidth: the loss is
#: sinc(1/6)^2 = 0.91 for each angle, and as much again for a wavefront that is `_SAME_BEND` off.
GRID_LOSS = 0.75
#: Curvatures share their beams while their wavefronts differ by less than this many radians rms.
_SAME_BEND = 0.3
#: A very sparse array gets a coarser grid than its beamwidth asks for, but for its sector.
MAX_DIRECTIONS = 60_000
#: The most complex values in one matrix of beams. A larger one is formed piece by piece, and not kept.
_BLOCK = 1 << 20
#: The fields at about so many pairs of direction and element are worked out at a time.
_PIECE = 1 << 16
#: For so many snapshots, a matrix of up to so many beams is worth factoring.
_MANY_SNAPSHOTS, _MAX_FACTORED = 16, 128
#: The factors leave out this share of a mean beam's power, which is far less than its sidelobes: -30 dB.
_DROPPED = 1e-3


class Grid:
    """Directions over all that the array sees, `density` to a beamwidth."""

    def __init__(self, manifold: Manifold, density: int) -> None:
        self.manifold = manifold
        self.directions, self.axes = _directions(manifold, density)
        self.inside = manifold.in_sector(self.directions)
        #: The directions in units of a beamwidth.
        self.places = self.directions @ manifold.aperture
        self._squares = np.vecdot(self.places, self.places)

    @cached_property
    def of_sector(self) -> "Grid":
        """The part of the grid that lies in the sector, where that saves work."""
        if self.inside.mean() > 0.7 or self.inside.sum() * self.manifold.size > _BLOCK:
            return self
        part = copy.copy(self)
        vars(part).pop("neighbours", None)
        part.directions, part.places, part._squares = (
            self.directions[self.inside],
            self.places[self.inside],
            self._squares[self.inside],
        )
        part.inside, part.axes = self.inside[self.inside], None
        return part

    @cached_property
    def neighbours(self) -> IntArray:
        """The indices of each direction's nearest others, shape (D, 2 or 8)."""
        from scipy.spatial import KDTree

        count = min(3**self.manifold.angles, len(self.places))
        return np.asarray(KDTree(self.places).query(self.places, count)[1][:, 1:])

    def near(self, directions: RealArray) -> BoolArray:
        """Which points (C, D) lie in the main lobe of each direction (C, 3): within 0.8 beamwidths."""
        places = directions @ self.manifold.aperture
        return np.asarray(
            self._squares - 2 * places @ self.places.T < 0.64 - np.vecdot(places, places)[:, None]
        )

    def peak(self, powers: RealArray, index: IntArray) -> RealArray:
        """The directions (C, 3) of peaks at `index` (C,) of powers (C, D); on a line, between grid points."""
        if self.manifold.angles > 1 or self.axes is None:
            return np.asarray(self.directions[index])
        size = len(self.directions)
        middle = np.minimum(np.maximum(index, 1), size - 2)
        offset = peak_offset(*powers.take(middle + np.arange(0, powers.size, size) + AROUND))
        return self.manifold.moved(self.directions.take(middle, 0), offset[:, None] / (size // 2))

    def beams(self, curvature: float = 0.0) -> "Beams":
        """The beams for about this curvature."""
        return _beams(self, round(curvature * self.manifold.bend / _SAME_BEND))

    def steered(
        self,
        snapshots: ComplexArray,
        curvatures: RealArray,
        whitener: ComplexArray | None,
        aliases: bool = False,
    ) -> ComplexArray:
        """The outputs (B, C, D) for snapshots (B, C, size), each row focused at its own curvature (B,). With
        `aliases`, `alias_powers` (B, C, S, D) instead. The receive axis may have been multiplied by a
        whitener."""
        manifold, (rows, count, size) = self.manifold, snapshots.shape
        if whitener is not None:
            snapshots = snapshots.reshape(-1, len(whitener)) @ whitener.conj().astype(np.complex64)
        steps = np.rint(curvatures * (manifold.bend / _SAME_BEND)).tolist()
        parts, start, snapshots = [], 0, snapshots.reshape(-1, size)
        for step, run in itertools.groupby(steps):
            beams, own = _beams(self, int(step)), snapshots[start : (start := start + count * len(list(run)))]
            part = beams.alias_powers(own).swapaxes(0, 1) if aliases else beams.outputs(own)
            if whitener is not None:
                gains = power(beams.receive @ whitener.conj().T).sum(axis=1, dtype=np.float32)
                part /= gains if aliases else np.sqrt(gains)
            parts.append(part)
        whole = parts[0] if len(parts) == 1 else np.concatenate(parts)
        return np.asarray(whole).reshape(rows, count, *whole.shape[1:])


class Beams:
    """The conjugate steering vectors of a grid, in single precision: a search only has to find the peak."""

    def __init__(self, grid: Grid, curvature: float) -> None:
        self._manifold = manifold = grid.manifold
        points = points_at(grid.directions, 0.0, curvature)
        rows = max(_BLOCK // manifold.size, 1)
        self._blocks = [slice(start, start + rows) for start in range(0, len(points), rows)]
        pieces = np.array_split(points, len(points) * manifold.tx[..., 0].size // _PIECE + 1)
        factors = zip(*(manifold.factors(piece) for piece in pieces if len(piece)), strict=True)
        #: (D, S, K) and (D, N).
        self.transmit, self.receive = (np.concatenate(f)[:, 0].conj().astype(np.complex64) for f in factors)
        self._matrix = self._formed(self._blocks[0]) if len(self._blocks) == 1 else None
        self._nufft = None
        if self._matrix is None and grid.axes is not None and not curvature:
            self._nufft = NufftBeams(manifold, grid.directions, grid.axes)

    def _formed(self, block: slice) -> ComplexArray:
        """(size, directions)"""
        whole = self.transmit[block].transpose(1, 2, 0)[:, :, None] * self.receive[block].T
        return np.ascontiguousarray(whole).reshape(self._manifold.size, -1)

    @cached_property
    def _factors(self) -> tuple[ComplexArray, ...]:
        """The matrix as two thin factors, where that is quicker. Beams overlap, so few are independent."""
        assert self._matrix is not None
        size, count = self._matrix.shape
        if count <= min(size, _MAX_FACTORED):
            values, vectors = np.linalg.eigh(self._matrix.conj().T @ self._matrix)
            kept = vectors[:, values.cumsum() > _DROPPED * count]
            if kept.shape[1] * (size + count) < 0.8 * size * count:
                return self._matrix @ kept, kept.conj().T.copy()
        return (self._matrix,)

    def outputs(self, snapshots: ComplexArray) -> ComplexArray:
        """Each beam's output (C, D) for snapshots (C, size), as for a target without Doppler."""
        snapshots = snapshots.astype(np.complex64, copy=False)
        if self._matrix is not None and len(snapshots) < _MANY_SNAPSHOTS:
            return snapshots @ self._matrix
        if self._matrix is not None:
            # Laid out beam by beam, the best of few beams is found far sooner.
            outputs: ComplexArray = snapshots.T
            for factor in self._factors:
                outputs = factor.T @ outputs
            return outputs.T
        if self._nufft is not None:
            return self._nufft(snapshots)
        return np.concatenate([snapshots @ self._formed(block) for block in self._blocks], axis=1)

    def alias_powers(self, snapshots: ComplexArray) -> RealArray:
        """Each beam's power (S, C, D) for a target whose Doppler is 0, 1, ... S - 1 cycles per pulse."""
        slots, beams, receivers = self._manifold.shape
        by_slot = snapshots.astype(np.complex64).reshape(-1, slots, beams * receivers).swapaxes(0, 1)
        if self._matrix is not None:
            parts = by_slot @ self._matrix.reshape(slots, beams * receivers, -1)
            return power(_dft(slots) @ parts.reshape(slots, -1)).reshape(parts.shape)
        # Slots times directions grows with the square of a large array, so it is taken a little at a time.
        powers = np.empty((len(snapshots), slots, len(self.receive)), np.float32)
        width = max(_BLOCK // (8 * slots * beams), 1)
        for own, snapshot in zip(powers, by_slot.swapaxes(0, 1), strict=True):
            for part in (slice(start, start + width) for start in range(0, len(self.receive), width)):
                steered = (snapshot.reshape(-1, receivers) @ self.receive[part].T).reshape(slots, beams, -1)
                own[:, part] = power(_dft(slots) @ (steered * self._by_slot[..., part]).sum(axis=1))
        return powers.swapaxes(0, 1)

    @cached_property
    def _by_slot(self) -> ComplexArray:
        return np.ascontiguousarray(self.transmit.transpose(1, 2, 0))


@lru_cache(maxsize=16)
def grid_of(manifold: Manifold, density: int = 3) -> Grid:
    """The manifold's grid, built once."""
    return Grid(manifold, density)


@lru_cache(maxsize=64)
def _beams(grid: Grid, steps: int) -> Beams:
    return Beams(grid, steps and steps * _SAME_BEND / grid.manifold.bend)


@lru_cache(maxsize=8)
def _dft(size: int) -> ComplexArray:
    return np.fft.fft(np.eye(size)).astype(np.complex64)


def _directions(manifold: Manifold, per_beamwidth: int) -> tuple[RealArray, tuple[int, ...] | None]:
    """Directions evenly spaced in the array's own coordinates. Where they are a lattice of direction cosines,
    also the number of steps from 0 to 1 along each axis."""
    geometry, sector = manifold.bench.geometry, manifold.bench.sector
    density, axes = np.maximum(per_beamwidth * np.linalg.norm(manifold.aperture, axis=0), 8), None
    if geometry.is_flat:
        density = density[: manifold.angles]
        crowding = max(np.prod(2 * density) / MAX_DIRECTIONS, 1) ** (1 / manifold.angles)
        axes = tuple(int(np.ceil(each / crowding)) for each in density)
        cosines = np.stack(np.meshgrid(*(np.arange(-n, n + 1) / n for n in axes)), -1).reshape(-1, len(axes))
        # Points just past the rim move onto it, so that no gap is left there.
        cosines = cosines[np.linalg.norm(cosines, axis=1) < 1 + 0.99 / min(axes)]
        directions = manifold.moved(np.zeros((len(cosines), 3)), cosines)
    else:
        crowding = max(4 * np.pi * density.max() ** 2 / MAX_DIRECTIONS, 1) ** 0.5
        directions = Sector.everywhere(geometry).grid(np.degrees(crowding / density.max()))
    inside = int(sector.contains(directions).sum())
    if not inside or (crowding > 1 and inside < len(directions) / 4):
        step = max(1, crowding * np.sqrt(inside / MAX_DIRECTIONS)) / density.max()
        return np.concatenate([directions, sector.grid(np.degrees(step))]), None
    return directions, axes
