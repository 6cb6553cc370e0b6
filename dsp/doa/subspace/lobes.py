"""From a target's columns of G and X to its direction, with the grating lobes removed."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import starmap
from typing import Any, NamedTuple

import numpy as np

from tbmimo.dsp.doa.subspace.manifold import (
    Parts,
    dimensions,
    factor,
    middle,
    sees_every_angle,
    settle,
    signatures,
    singly,
)
from tbmimo.dsp.doa.subspace.matrices import TINY
from tbmimo.dsp.doa.subspace.reshapes import origins_of
from tbmimo.dsp.doa.subspace.scan import Scan, descend, scan_of
from tbmimo.dsp.doa.subspace.tones import Ramp
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import Sector

#: The log-likelihood by which a lobe must beat another. A wrong one does so less than once in a thousand.
DECISIVE = 5.0
#: The most by which a grid point's misfit exceeds that of the minimum beside it, for one angle and for two.
GRID_LOSS = {1: 0.06, 2: 0.35}


class Bearing(NamedTuple):
    """How well one target's chosen lobe stands."""

    #: The shares of its columns of G and X that the direction leaves unexplained, summed.
    misfit: float
    #: The part of that which noise does not account for.
    excess: float
    ambiguous: bool
    outside: bool


def most_noise(samples: float) -> float:
    """What the power of so many samples of unit noise rarely exceeds."""
    return samples + 3 * math.sqrt(samples) + 2


@dataclass(frozen=True, eq=False)
class Locator:
    """Matches columns of the factors in `parts` to directions, whatever their complex scale."""

    bench: Bench
    parts: Parts

    @cached_property
    def fine(self) -> Parts:
        """The factors that set the angle within a lobe: G alone where it can, for it needs no model of X."""
        return "G" if self.parts == "GX" and sees_every_angle(self.bench, "G") else self.parts

    @cached_property
    def ramp(self) -> Ramp:
        return Ramp(origins_of(self.bench).positions)

    @cached_property
    def scan(self) -> Scan:
        return scan_of(self.bench, self.parts, True)

    @cached_property
    def _tables(self) -> dict[str, ComplexArray]:
        """Each factor's conjugate signatures on the grid, in single precision: they only find the lobes."""
        chunks = np.array_split(self.scan.directions, len(self.scan.directions) // 2**14 + 1)
        return {
            part: np.hstack([signatures(self.bench, part, at).conj().T.astype(np.complex64) for at in chunks])
            for part in singly(self.parts)
        }

    @cached_property
    def _core(self) -> float:
        """A direction whose product with the sector's middle exceeds this is surely in the sector."""
        around = Sector.everywhere(self.bench.geometry).grid(1.0)
        around = settle(self.bench, around)
        near_edge = around[~self.bench.sector.contains(around, -1.5)]
        return float((near_edge @ middle(self.bench)).max(initial=-1.0))

    def locate(
        self, columns: dict[str, ComplexArray], variances: RealArray
    ) -> tuple[RealArray, list[Bearing]]:
        """Directions (L, 3) for unit rows of each factor, whose entries have these noise variances."""
        noises = variances.tolist()
        owners, directions = self._lobes(columns, noises)
        misfits = self._misfit(self.parts, columns, directions, owners).tolist()
        central = directions.dot(middle(self.bench)).tolist()
        inside = [True] * len(central)
        if min(central) <= self._core:
            # A target on the sector's edge is inside, though noise moves it.
            margin = self.scan.step * min(1.0, 25 * math.sqrt(max(noises)))
            inside = self.bench.sector.contains(directions, math.degrees(margin) + 1e-3).tolist()
        lobes: list[list[_Lobe]] = [[] for _ in noises]
        every = starmap(_Lobe, zip(misfits, inside, central, directions.tolist(), strict=True))
        for owner, lobe in zip(owners.tolist(), every, strict=True):
            lobes[owner].append(lobe)
        allowed = most_noise(sum(columns[part].shape[1] - 1 for part in self.parts))
        chosen, bearings = [], []
        for own, variance in zip(lobes, noises, strict=True):
            best, ambiguous = self._choose(own, variance, allowed * variance)
            excess = max(best.misfit - allowed * variance, 0.0)
            chosen.append(best.direction)
            bearings.append(Bearing(best.misfit, excess, ambiguous, not best.inside))
        return np.array(chosen), bearings

    def _lobes(self, columns: dict[str, ComplexArray], noises: list[float]) -> tuple[IntArray, RealArray]:
        """Every direction that could be a target's, and whose it would be."""
        costs: Any = float(len(self.parts))
        for part, table in self._tables.items():
            costs = costs - np.abs(columns[part].astype(np.complex64).dot(table)) ** 2
        loss = GRID_LOSS[dimensions(self.bench)]
        bounds = [
            [best + min(2 * abs(best), 0.3) + min(2 * DECISIVE * noise, 0.5) + loss]
            for best, noise in zip(costs.min(axis=1).tolist(), noises, strict=True)
        ]
        owners, points = self.scan.minima(costs, costs <= np.array(bounds, np.float32))
        starts = self.scan.directions.take(points, 0)
        if self.fine == "G" and self.bench.geometry.is_flat:
            return owners, settle(self.bench, self.ramp.sharpen(columns["G"].take(owners, 0), starts))

        def cost(directions: RealArray, start: IntArray) -> RealArray:
            return self._misfit(self.fine, columns, directions, owners[start])

        return owners, descend(self.bench, cost, starts, self.scan.step)[0]

    def _misfit(
        self, parts: Parts, columns: dict[str, ComplexArray], directions: RealArray, owners: IntArray
    ) -> RealArray:
        misfit: Any = float(len(parts))
        for part in parts:
            rows = factor(self.bench, part, directions)
            match = np.abs(np.vecdot(rows, columns[part].take(owners, 0)))
            misfit = misfit - match**2 / (np.vecdot(rows, rows).real + TINY)
        return np.asarray(misfit)

    def _choose(self, lobes: list["_Lobe"], variance: float, noise: float) -> tuple["_Lobe", bool]:
        """The best lobe in the sector, unless one outside is decisively better, and whether it has rivals."""
        if len(lobes) == 1:
            return lobes[0], False
        least = min(lobe.misfit for lobe in lobes)
        # Where even the best lobe misfits, the model is off, and may be as far off in a rival's favour.
        doubt = DECISIVE * variance + 2 * max(least - noise, 0.0) + 1e-9
        pool = [lobe for lobe in lobes if lobe.inside and lobe.misfit <= least + 2 * doubt] or lobes
        best = min(pool, key=lambda lobe: lobe.misfit - 1e-9 * lobe.central)
        return best, any(
            lobe.misfit <= best.misfit + doubt and math.dist(lobe.direction, best.direction) > self.scan.step
            for lobe in pool
        )


class _Lobe(NamedTuple):
    misfit: float
    inside: bool
    #: Larger toward the middle of the sector; it only breaks ties.
    central: float
    direction: list[float]


@lru_cache(maxsize=4)
def locator(bench: Bench, parts: Parts) -> Locator:
    """The bench's locator, whose tables are built once."""
    return Locator(bench, parts)
