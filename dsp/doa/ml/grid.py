"""Beams in every direction that the array can tell apart, formed once for each bench and curvature."""

import math
from collections.abc import Iterator
from functools import cached_property, lru_cache

import numpy as np

from tbmimo.dsp.doa.ml.beams import Beams
from tbmimo.dsp.doa.ml.fit import power
from tbmimo.dsp.doa.ml.manifold import DIRECTION, Manifold, points_at
from tbmimo.dsp.doa.ml.separable import separable_beams
from tbmimo.dsp.doa.ml.spectrum import top_offset
from tbmimo.dsp.doa.ml.staged import StagedBeams, staged_beams
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.geometry import Sector

_PER_BEAMWIDTH = 3
#: The least share of a peak's power that the nearest grid point sees, in two dimensions.
GRID_LOSS = 0.75
#: A very sparse array gets a coarser grid than its beamwidth asks for, but for its sector.
_MOST_DIRECTIONS = 60_000
#: The complex values in one block of beams, which is kept if it is the only one; and in one of outputs.
_BLOCK, _OUTPUTS = 1 << 20, 1 << 17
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
        rows = max(_BLOCK // max(manifold.size, manifold.bench.geometry.tx.size // 3), 1)
        self._blocks = [slice(start, start + rows) for start in range(0, len(self.points), rows)]
        #: All the beams, where they are few enough to keep or can be formed in a quicker way.
        self._whole: ComplexArray | Beams | None
        self._whole = staged_beams(manifold, self.points) or separable_beams(manifold, self.points)
        if self._whole is None and len(self._blocks) == 1:
            self._whole = next(self._beams())
        outsides = [self.outside] if self._whole is not None else [self.outside[b] for b in self._blocks]
        self._sides = [(np.flatnonzero(~outside), np.flatnonzero(outside)) for outside in outsides]

    @cached_property
    def _factors(self) -> list[tuple[ComplexArray, ComplexArray]]:
        """Each block's conjugate transmit (K, D, S) and receive (D, N) signatures."""
        pairs = (self.manifold.factors(self.points[block]) for block in self._blocks)
        return [
            (
                transmit.conj().transpose(2, 0, 1).astype(np.complex64, "C"),
                receive.conj().astype(np.complex64),
            )
            for (transmit,), (receive,) in pairs
        ]

    @cached_property
    def _by_slot(self) -> StagedBeams | None:
        return staged_beams(self.manifold, self.points, by_slot=True)

    def _beams(self) -> Iterator[ComplexArray]:
        if isinstance(self._whole, np.ndarray):
            yield self._whole
            return
        for transmit, receive in self._factors:
            by_slot = np.ascontiguousarray(transmit.transpose(1, 2, 0))
            yield (by_slot[..., None] * receive[:, None, None]).reshape(len(receive), -1)

    def powers(self, snapshots: ComplexArray, aliases: bool = False) -> RealArray:
        """Each beam's power for snapshots (C, P), shape (aliases, D, C). Alias k adds k cycles per pulse."""
        slots = self.manifold.shape[0] if aliases else 1
        columns = np.ascontiguousarray(snapshots.T, np.complex64)
        if self._whole is not None and not aliases:
            return power(self._whole @ columns)[None]
        if not isinstance(self._whole, np.ndarray):
            if aliases and self._by_slot is not None:
                powers = np.empty((len(snapshots), len(self.points), slots), np.float32)
                for own, column in zip(powers, columns.T, strict=True):
                    own[:] = _summed(self._by_slot.by_slot(column), aliases)
                return powers.T
            if len(snapshots) <= self.manifold.shape[2] // 2:
                return self._by_factors(columns, aliases)
        by_slot, parts = columns.reshape(slots, -1, len(snapshots)), []
        for beams in self._beams():
            outputs = beams.reshape(len(beams), slots, -1).swapaxes(0, 1) @ by_slot
            if aliases:
                outputs = (_alias_phases(slots) @ outputs.reshape(slots, -1)).reshape(outputs.shape)
            parts.append(power(outputs))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)

    def _by_factors(self, columns: ComplexArray, aliases: bool) -> RealArray:
        """`powers` without forming whole beams, which pays for few columns."""
        slots, beams, receivers = self.manifold.shape
        by_receiver = np.ascontiguousarray(columns.reshape(slots, beams, receivers, -1).transpose(3, 1, 2, 0))
        powers = np.empty((len(by_receiver), len(self.points), slots if aliases else 1), np.float32)
        for block, (transmit, receive) in zip(self._blocks, self._factors, strict=True):
            for own, column in zip(powers, by_receiver, strict=True):
                steered = receive @ column
                steered *= transmit
                own[block] = _summed(steered.sum(axis=0), aliases)
        return powers.T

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
        blocks = self._beams() if self._whole is None else [self._whole]
        for beams, sides in zip(blocks, self._sides, strict=True):
            width = max(_OUTPUTS // ((len(beams) + self.manifold.size) * len(spectra)), 64)
            for start in range(0, spectra.shape[2], width):
                part = slice(start, start + width)
                outputs = beams @ spectra[..., part]
                powers = power(outputs[0]) if len(outputs) == 1 else power(outputs).sum(axis=0)
                for top, chosen in zip(best[:, part], sides, strict=True):
                    np.maximum(top, powers[chosen].max(axis=0, initial=0), out=top)
        return best


def _summed(by_slot: ComplexArray, aliases: bool) -> RealArray:
    """The powers (D, aliases) of each slot's parts (D, S)."""
    if not aliases:
        return power(by_slot.sum(axis=1, keepdims=True))
    # Only large arrays come here, and they can spare the time that scipy takes to load.
    from scipy import fft

    return power(fft.fft(by_slot, overwrite_x=True))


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
