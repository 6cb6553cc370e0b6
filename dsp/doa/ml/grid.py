"""Beams in every direction that the array can tell apart, formed once for each bench and curvature."""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from tbmimo.dsp.doa.ml.fit import power
from tbmimo.dsp.doa.ml.manifold import DIRECTION, Manifold, points_at
from tbmimo.dsp.doa.ml.spectrum import top_offset
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.geometry import Sector

_PER_BEAMWIDTH = 3
#: The least share of a peak's power that the nearest grid point sees, in two dimensions.
GRID_LOSS = 0.75
#: A very sparse array gets a coarser grid than its beamwidth asks for, but for its sector.
_MOST_DIRECTIONS = 60_000
#: The complex values in one block of beams or of their outputs. A lone block is kept.
_BLOCK = 1 << 20
#: Curvatures share a grid while their wavefronts differ by less than this many radians.
_SAME_BEND = 0.3


class Grid:
    """Single-precision beams; a search only has to find the right peak."""

    def __init__(self, manifold: Manifold, curvature: float) -> None:
        self.manifold = manifold
        self.points = points_at(_directions(manifold), 0.0, curvature)
        self.outside = ~manifold.in_sector(self.points)
        #: About how many points fall in one resolution cell.
        self.per_cell = _PER_BEAMWIDTH**manifold.angles
        self._factors, self._sides = [], []
        rows = max(_BLOCK // max(manifold.size, manifold.bench.geometry.tx.size // 3), 1)
        for start in range(0, len(self.points), rows):
            pair = manifold.factors(self.points[start : start + rows])
            self._factors.append([factor[0].conj().astype(np.complex64) for factor in pair])
            outside = self.outside[start : start + rows]
            self._sides.append((np.flatnonzero(~outside), np.flatnonzero(outside)))
        self._kept: list[ComplexArray] = []
        if len(self._factors) == 1:
            self._kept = list(self._beams())

    def _beams(self) -> Iterator[ComplexArray]:
        yield from self._kept or (
            (transmit[..., None] * receive[:, None, None]).reshape(len(receive), -1)
            for transmit, receive in self._factors
        )

    def outputs(self, snapshots: ComplexArray, aliases: bool = False) -> ComplexArray:
        """Each beam's output for snapshots (C, P), shape (aliases, D, C). Alias k adds k cycles per pulse."""
        slots = self.manifold.shape[0] if aliases else 1
        columns = np.ascontiguousarray(snapshots.T, np.complex64)
        if self._kept or len(snapshots) > self.manifold.shape[2] // 2:
            by_slot = columns.reshape(slots, -1, len(snapshots))
            parts: list[ComplexArray] = [
                beams.reshape(len(beams), slots, -1).swapaxes(0, 1) @ by_slot for beams in self._beams()
            ]
        else:
            parts = [
                self._by_factors(transmit, receive, columns, slots) for transmit, receive in self._factors
            ]
        outputs = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
        if aliases:
            outputs = (_alias_phases(slots) @ outputs.reshape(slots, -1)).reshape(outputs.shape)
        return np.asarray(outputs)

    @staticmethod
    def _by_factors(
        transmit: ComplexArray, receive: ComplexArray, columns: ComplexArray, slots: int
    ) -> ComplexArray:
        """Outputs (slots, D, C) without forming whole beams, which pays for few columns."""
        directions, receivers = receive.shape
        by_receiver = (
            columns.reshape(-1, receivers, columns.shape[1]).transpose(1, 2, 0).reshape(receivers, -1)
        )
        steered = (receive @ by_receiver).reshape(directions, columns.shape[1], slots, -1)
        return np.asarray(np.einsum("dcsk,dsk->sdc", steered, transmit.reshape(directions, slots, -1)))

    def top(self, gains: RealArray, index: int) -> RealArray:
        """The point of a peak, which on a line is found between grid points. That saves refining a step."""
        point: RealArray = self.points[index].copy()
        if self.manifold.angles == 1 and 0 < index < len(gains) - 1:
            before, sine, after = self.points[index - 1 : index + 2, 0].tolist()
            # The sector's own points, if any, follow the others at another spacing.
            if math.isclose(sine - before, after - sine, rel_tol=0.1):
                sine += top_offset(*gains[index - 1 : index + 2].tolist()) * (after - sine)
                point[DIRECTION] = sine, 0.0, math.sqrt(1 - sine * sine)
        return point

    def best_powers(self, spectra: ComplexArray) -> RealArray:
        """The most power in any beam, inside the sector and outside it, for spectra (F, P, B): (2, B)."""
        best = np.zeros((2, spectra.shape[2]), np.float32)
        for beams, sides in zip(self._beams(), self._sides, strict=True):
            width = max(_BLOCK // (len(beams) * len(spectra)), 1)
            for start in range(0, spectra.shape[2], width):
                part = slice(start, start + width)
                outputs = beams @ spectra[..., part]
                powers = power(outputs[0]) if len(outputs) == 1 else power(outputs).sum(axis=0)
                for top, chosen in zip(best[:, part], sides, strict=True):
                    np.maximum(top, powers[chosen].max(axis=0, initial=0), out=top)
        return best


def grid_of(manifold: Manifold, curvature: float) -> Grid:
    """The grid for about this curvature."""
    return _cached_grid(manifold, round(curvature * manifold.bend / _SAME_BEND))


@lru_cache(maxsize=24)
def _cached_grid(manifold: Manifold, steps: int) -> Grid:
    return Grid(manifold, steps * _SAME_BEND / manifold.bend)


@lru_cache(maxsize=8)
def _alias_phases(slots: int) -> ComplexArray:
    return np.fft.fft(np.eye(slots)).astype(np.complex64)


def _directions(manifold: Manifold) -> RealArray:
    """Directions over all that the array sees, evenly spaced in its own coordinates, and over the sector."""
    geometry, sector = manifold.bench.geometry, manifold.bench.sector
    density = np.maximum(_PER_BEAMWIDTH * np.linalg.norm(manifold.aperture, axis=0), 8)
    if geometry.is_flat:
        density = density[: manifold.angles]
        crowding = max(np.prod(2 * density) / _MOST_DIRECTIONS, 1) ** (1 / manifold.angles)
        axes = [np.linspace(-1, 1, 2 * int(np.ceil(each / crowding)) + 1) for each in density]
        cosines = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, manifold.angles)
        # Points just past the rim move onto it, so that no gap is left there.
        sine = np.linalg.norm(cosines, axis=1, keepdims=True)
        near = sine[:, 0] < 1 + crowding / density.min()
        directions = np.pad(cosines / np.maximum(sine, 1), [(0, 0), (0, 3 - manifold.angles)])[near]
        directions[:, 2] = np.sqrt(np.maximum(1 - sine[near, 0] ** 2, 0))
    else:
        crowding = max(4 * np.pi * density.max() ** 2 / _MOST_DIRECTIONS, 1) ** 0.5
        directions = Sector.everywhere(geometry).grid(np.degrees(crowding / density.max()))
    inside = int(sector.contains(directions).sum())
    if inside < 4 or (crowding > 1 and inside < len(directions) / 4):
        step = max(1, crowding * np.sqrt(inside / _MOST_DIRECTIONS)) / density.max()
        directions = np.concatenate([directions, sector.grid(np.degrees(step))])
    return np.asarray(directions)
