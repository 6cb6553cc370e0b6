"""The unfoldings of the tensor whose rows keep G's shift structure, and what each identifies."""

import math
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, TypeAlias

import numpy as np

from tbmimo.dsp.doa.vandermonde.lattice import Lattice, Shift, distinct
from tbmimo.dsp.doa.vandermonde.svd import EDGE_MARGIN, TINY, rank_one, unit_rows
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench

Name: TypeAlias = Literal["S", "T", "F"]
#: How many of the axes S, K, N, Q go into the rows. F and T are the paper's; S is ESPRIT's.
ROW_AXES: dict[Name, int] = {"S": 1, "T": 2, "F": 3}
#: A smoothed matrix repeats its noise, so its singular values follow the peaks of the noise's periodogram.
#: Those stand about ln(origins) above its mean, and this covers some twenty origins.
SMOOTHING_LIFT = 3.0


@dataclass(frozen=True, eq=False)
class Reshape:
    """One unfolding. With a `window` it is spatially smoothed, and the rows hold one window's origins."""

    name: Name
    shape: tuple[int, int, int]  # S, K, N
    beam_rank: int
    lattice: Lattice  # the origins in the rows
    #: The positions of a subarray's elements and of the receivers, where they are known.
    groups: tuple[RealArray, ...] = ()
    window: IntArray | None = None  # (place in the window, window)

    def __str__(self) -> str:
        return f"reshape {self.name}" + ("" if self.window is None else ", spatially smoothed")

    @cached_property
    def origins(self) -> IntArray:
        """Which of the S origins are in the rows."""
        return np.arange(self.shape[0]) if self.window is None else self.window[:, 0]

    @cached_property
    def _ranks(self) -> tuple[int, int]:
        """The most that K and N add to the rank of the rows, and to that of the columns."""
        sizes = (self.beam_rank, self.shape[2])
        split = ROW_AXES[self.name] - 1
        return math.prod(sizes[:split]), math.prod(sizes[split:])

    @cached_property
    def shift_limits(self) -> tuple[int, ...]:
        """The most targets that each of the lattice's shifts identifies. Elements that overlap count once."""
        limits = []
        for shift in self.lattice.shifts:
            places = self.lattice.positions[shift.low]
            for group in self.groups[: ROW_AXES[self.name] - 1]:
                places = places[..., None, :] + group
            rows = len(shift.low) * self._ranks[0]
            limits.append(min(rows, distinct(places)) if self.groups else rows)
        return tuple(limits)

    @cached_property
    def row_limit(self) -> int:
        return max(self.shift_limits, default=0)

    @cached_property
    def smoothed(self) -> "Reshape | None":
        """The same with the sliding window that separates most coherent echoes; None where none slides."""
        best = self.lattice.balanced_window(self.row_limit / max(self.shape[0] - 1, 1))
        return (
            None
            if best is None
            else replace(self, lattice=Lattice(self.lattice.positions[best[:, 0]]), window=best)
        )

    def shifts_for(self, count: int) -> list[Shift]:
        """The shifts with enough rows for so many targets."""
        pairs = zip(self.lattice.shifts, self.shift_limits, strict=True)
        return [shift for shift, limit in pairs if limit >= count]

    @property
    def repeats(self) -> float:
        """How often an entry of the tensor stands in the unfolding, on average."""
        return 1.0 if self.window is None else self.window.size / self.shape[0]

    @property
    def lift(self) -> float:
        """How far above the edge of white noise a singular value must stand."""
        return EDGE_MARGIN if self.window is None else SMOOTHING_LIFT

    @property
    def copies(self) -> int:
        """The number of windows, which is how many fully coherent echoes it tells apart."""
        return 1 if self.window is None else int(self.window.shape[1])

    def max_targets(self, pulses: int) -> int:
        """The paper's min((S-1)K, NQ) for T (37) and min((S-1)KN, Q) for F (36), for any origins."""
        return min(self.row_limit, self.copies * self._ranks[1] * pulses)

    def unfold(self, tensor: ComplexArray) -> ComplexArray:
        inner = math.prod(tensor.shape[1 : ROW_AXES[self.name]])
        if self.window is None:
            return tensor.reshape(len(tensor) * inner, -1)
        blocks = tensor.reshape(len(tensor), inner, -1)[self.window]
        return blocks.swapaxes(1, 2).reshape(len(self.window) * inner, -1)

    def factors(
        self, subarray: ComplexArray, inner: ComplexArray, rest: ComplexArray
    ) -> tuple[list[ComplexArray], RealArray]:
        """Rows of G, X, B and C, all unit but the last, from those of the unfolding's three factors.

        With them comes the share of each column of U E that they explain.
        """
        sizes, split = self.shape, ROW_AXES[self.name]
        if self.window is not None:
            across, rest = rank_one(rest.reshape(len(rest), self.copies, -1))
            # Each origin's entry is the mean of those of all the windows that hold it.
            holds = self.window.reshape(-1, 1) == np.arange(sizes[0])
            whole = (subarray[:, :, None] * across[:, None]).reshape(len(rest), -1) @ (holds / holds.sum(0))
            subarray, rest = unit_rows(whole), rest * np.linalg.norm(whole, axis=1, keepdims=True)
        *front, last = _split(inner, sizes[1:split])
        purities = np.vecdot(last, last).real + TINY
        if split == 1:
            return [subarray, *_split(rest * last, (*sizes[1:], -1))], purities
        length = np.sqrt(purities)[:, None]
        *back, slow_time = _split(rest, (*sizes[split:], -1))
        return [subarray, *front, last / length, *back, slow_time * length], purities


def _split(rows: ComplexArray, sizes: tuple[int, ...]) -> list[ComplexArray]:
    """Rows of these sizes, all unit but the last, whose Kronecker products best match the rows given."""
    parts = []
    for size in sizes[:-1]:
        left, rows = rank_one(rows.reshape(len(rows), size, -1))
        parts.append(left)
    return [*parts, rows]


@lru_cache(maxsize=16)
def origins_of(bench: Bench) -> Lattice:
    """The bench's origins, mirrored where its steering sign is -1."""
    return Lattice(bench.geometry.origins * bench.geometry.steering_sign)


@lru_cache(maxsize=48)
def plain(bench: Bench, name: Name) -> Reshape:
    """The reshape with every origin in its rows."""
    groups = bench.geometry.subarray[bench.weights.any(axis=1)], bench.geometry.rx
    return Reshape(name, bench.shape, int(np.linalg.matrix_rank(bench.weights)), origins_of(bench), groups)


@lru_cache(maxsize=16)
def receive_window(bench: Bench) -> IntArray | None:
    """A window that slides along the receivers, where they are calibrated and evenly placed."""
    subarrays, beams, _ = bench.shape
    return Lattice(bench.geometry.rx).balanced_window(subarrays * beams) if bench.rx_calibrated else None


def max_identified(bench: Bench, pulses: int) -> int:
    """The most targets that any reshape identifies. F is smoothed only to restore its Doppler rank."""
    reshapes = (*(plain(bench, name) for name in ROW_AXES), plain(bench, "T").smoothed)
    return max(reshape.max_targets(pulses) for reshape in reshapes if reshape is not None)
