"""The shift structure of a set of positions, found whatever their order."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle

import numpy as np

from tbmimo.model.arrays import ComplexArray, IntArray, RealArray

#: Shifts closer than this, in wavelengths, are equal: positions typed in millimetres have been rounded.
SAME_SHIFT = 2e-4
#: How many of the most repeated shifts are always used, and the most that are used at all. The shifts
#: only unmix the targets; the angles come from all origins, so further ones would add time and little else.
MIN_SHIFTS, MAX_SHIFTS = 4, 12


@dataclass(frozen=True, eq=False)
class Shift:
    """All pairs of positions that lie one vector apart: `positions[high] = positions[low] + vector`."""

    vector: RealArray
    low: IntArray
    high: IntArray

    def submatrices(self, basis: ComplexArray, positions: int) -> tuple[ComplexArray, ComplexArray]:
        """The paper's U1 and U2, from a basis whose rows run over so many positions, slowest."""
        count = basis.shape[1]
        blocks = basis.reshape(positions, -1)
        return blocks.take(self.low, 0).reshape(-1, count), blocks.take(self.high, 0).reshape(-1, count)


def _places(points: RealArray) -> IntArray:
    """One number for each point (P, 3), rising with x, then y, then z, and shared by points that coincide."""
    order = np.argsort(points, axis=0)
    jumps = np.diff(np.take_along_axis(points, order, 0), axis=0, prepend=-np.inf) > SAME_SHIFT
    ranks = np.empty(points.shape, int)
    np.put_along_axis(ranks, order, np.cumsum(jumps, axis=0), 0)
    return np.asarray(np.ravel_multi_index(tuple(ranks.T), tuple(ranks.max(axis=0) + 1)))


def distinct(points: RealArray) -> int:
    """How many different places the points (..., 3) take."""
    return len(np.unique(_places(points.reshape(-1, 3))))


def span(points: RealArray) -> int:
    """0 for one point, 1 for a line, 2 for a plane, 3 for a volume."""
    return int(np.linalg.matrix_rank(points - points[0], tol=10 * SAME_SHIFT))


@dataclass(frozen=True, eq=False)
class Lattice:
    """Positions (P, 3) and the shifts that map some of them onto others."""

    positions: RealArray

    def all_shifts(self) -> Iterator[Shift]:
        """Every shift once: the most repeated first and, among equals, the shortest."""
        size = len(self.positions)
        steps = (self.positions[None] - self.positions[:, None]).reshape(-1, 3)
        places = _places(steps)
        kinds, first, repeats = np.unique(places, return_index=True, return_counts=True)
        for index in np.lexsort((np.linalg.norm(steps[first], axis=1).round(6), -repeats)):
            if kinds[index] > places[0]:
                pairs = np.flatnonzero(places == kinds[index])
                yield Shift(steps[pairs].mean(axis=0), pairs // size, pairs % size)

    @cached_property
    def shifts(self) -> tuple[Shift, ...]:
        """The most repeated shifts, and as many more as it takes to link every position to every other."""
        group = np.arange(len(self.positions))
        kept: list[Shift] = []
        for shift in self.all_shifts():
            if len(shift.low) == len(group) - 1:
                return (shift,)
            if len(kept) < MIN_SHIFTS or (group[shift.low] != group[shift.high]).any():
                kept.append(shift)
                for low, high in zip(shift.low, shift.high, strict=True):
                    group[group == group[high]] = group[low]
            if len(kept) == MAX_SHIFTS or (len(kept) >= MIN_SHIFTS and not np.ptp(group)):
                break
        return tuple(kept)

    @cached_property
    def axes(self) -> tuple[Shift, ...]:
        """The first shifts that are linearly independent."""
        kept: list[Shift] = []
        for shift in self.shifts:
            if span(np.array([np.zeros(3), shift.vector, *(axis.vector for axis in kept)])) > len(kept):
                kept.append(shift)
        return tuple(kept)

    @cached_property
    def levels(self) -> tuple[int, ...]:
        """The sizes of the uniform lines whose sum the positions are; empty where they are no such sum."""
        if len(self.positions) == 1:
            return ()
        for shift in self.shifts:
            starts = np.setdiff1d(np.arange(len(self.positions)), shift.high)
            length, uneven = divmod(len(self.positions), len(starts))
            if not uneven and (self._walk(shift, starts, length - 1) >= 0).all():
                coarser = Lattice(self.positions[starts]).levels
                if coarser or len(starts) == 1:
                    return (length, *coarser)
        return ()

    def balanced_window(self, inner: float) -> IntArray | None:
        """The sliding window that separates most coherent echoes, when each position has so many channels."""
        best = None
        for window in self._windows():
            # Rows fall as windows grow in number, so the best is the last with enough rows.
            if best is None or (len(window) - 1) * inner >= window.shape[1]:
                best = window
        return best

    def _windows(self) -> Iterator[IntArray]:
        """Ever smaller sliding windows that cover all positions, each as indices (place in it, window)."""
        table: IntArray = np.arange(len(self.positions))[:, None]
        stalls = 0
        for axis in cycle(self.axes):
            moved = self._walk(axis, table, 1)
            wider = np.concatenate([table, moved], axis=1)[(moved >= 0).all(axis=1)]
            still_shifts = np.isin(self._walk(axis, wider[:, 0], 1), wider[:, 0]).any()
            if still_shifts and len(np.unique(wider)) == len(self.positions):
                table, stalls = wider[:, np.sort(np.unique(wider[0], return_index=True)[1])], 0
                yield table
            elif (stalls := stalls + 1) == len(self.axes):
                break

    def _walk(self, shift: Shift, start: IntArray, steps: int) -> IntArray:
        """Where so many steps of a shift lead; -1 where they leave the positions."""
        following = np.full(len(self.positions) + 1, -1)
        following[shift.low] = shift.high
        for _ in range(steps):
            start = following[start]
        return start
