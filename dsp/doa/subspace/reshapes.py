"""The layouts of the tensor as a matrix whose rows keep G's shift structure, and what each identifies."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Literal, TypeAlias

import numpy as np

from tbmimo.dsp.doa.subspace.lattice import Lattice, distinct
from tbmimo.model.arrays import ComplexArray, IntArray
from tbmimo.model.bench import Bench

Name: TypeAlias = Literal["S", "T", "F"]
#: How many of the axes S, K, N, Q go into the rows. F and T are the paper's; S is ESPRIT's.
ROW_AXES: dict[Name, int] = {"S": 1, "T": 2, "F": 3}


@dataclass(frozen=True, eq=False)
class Reshape:
    """One layout. With a `window`, the rows hold only those origins, and its shifts join the columns."""

    bench: Bench
    name: Name
    lattice: Lattice  # the origins in the rows
    window: IntArray | None = None

    def __str__(self) -> str:
        return f"reshape {self.name}" + ("" if self.window is None else ", spatially smoothed")

    @cached_property
    def _ranks(self) -> tuple[int, int]:
        """The most that K and N add to the rank of the rows, and to that of the columns."""
        sizes = (int(np.linalg.matrix_rank(self.bench.weights)), self.bench.shape[2])
        split = ROW_AXES[self.name] - 1
        return math.prod(sizes[:split]), math.prod(sizes[split:])

    @cached_property
    def shift_limits(self) -> tuple[int, ...]:
        """The most targets that each of the lattice's shifts identifies. Elements that overlap count once."""
        geometry = self.bench.geometry
        groups = (geometry.subarray[self.bench.weights.any(axis=1)], geometry.rx)
        limits = []
        for shift in self.lattice.shifts:
            places = self.lattice.positions[shift.low]
            for group in groups[: ROW_AXES[self.name] - 1]:
                places = places[..., None, :] + group
            limits.append(min(len(shift.low) * self._ranks[0], distinct(places)))
        return tuple(limits)

    @cached_property
    def row_limit(self) -> int:
        return max(self.shift_limits, default=0)

    @property
    def copies(self) -> int:
        """The number of windows, which is how many fully coherent echoes it tells apart."""
        return 1 if self.window is None else int(self.window.shape[1])

    def most_targets(self, pulses: int) -> int:
        """The paper's min((S-1)K, NQ) for T and min((S-1)KN, Q) for F, for any origins."""
        return min(self.row_limit, self.copies * self._ranks[1] * pulses)

    def unfold(self, tensor: ComplexArray) -> ComplexArray:
        inner = math.prod(tensor.shape[1 : ROW_AXES[self.name]])
        if self.window is None:
            return tensor.reshape(len(tensor) * inner, -1)
        blocks = tensor.reshape(len(tensor), inner, -1)[self.window]
        return blocks.swapaxes(1, 2).reshape(len(self.window) * inner, -1)


@lru_cache(maxsize=16)
def origins_of(bench: Bench) -> Lattice:
    """The bench's origins, mirrored where its steering sign is -1."""
    return Lattice(bench.geometry.origins * bench.geometry.steering_sign)


@lru_cache(maxsize=48)
def plain(bench: Bench, name: Name) -> Reshape:
    """The reshape with every origin in its rows."""
    return Reshape(bench, name, origins_of(bench))


@lru_cache(maxsize=32)
def smoothed(bench: Bench, name: Name) -> Reshape | None:
    """The reshape with the sliding window that separates most coherent echoes; None where none slides."""
    origins = origins_of(bench)
    best = origins.balanced_window(plain(bench, name).row_limit / max(bench.shape[0] - 1, 1))
    return None if best is None else Reshape(bench, name, Lattice(origins.positions[best[:, 0]]), best)


@lru_cache(maxsize=16)
def receive_window(bench: Bench) -> IntArray | None:
    """A window that slides along the receivers, where they are calibrated and evenly placed."""
    subarrays, beams, _ = bench.shape
    return Lattice(bench.geometry.rx).balanced_window(subarrays * beams) if bench.rx_calibrated else None


def most_identified(bench: Bench, pulses: int) -> int:
    """The most targets that any reshape identifies. F is smoothed only to restore its Doppler rank."""
    reshapes = (*(plain(bench, name) for name in ROW_AXES), smoothed(bench, "T"))
    return max(reshape.most_targets(pulses) for reshape in reshapes if reshape is not None)
