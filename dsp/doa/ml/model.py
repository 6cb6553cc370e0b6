"""The data of B clusters, and the echoes that are to explain them.

Each echo is a steering vector over P channels times a slow-time signal over Q Doppler bins. A point target's
signal is a tone. An extended one has a free amplitude in each bin of its band instead. Without a receive
calibration the receivers are F columns, with amplitudes of their own; otherwise F is 1.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tbmimo.dsp.array.grid import Grid, grid_of
from tbmimo.dsp.array.least_squares import inverse
from tbmimo.dsp.array.manifold import Manifold
from tbmimo.dsp.array.slow_time import SlowTime
from tbmimo.dsp.array.steering import phasors, power
from tbmimo.dsp.detect.cfar import cell_chance
from tbmimo.dsp.detect.noise import noise_along_doppler
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray

#: Single-precision samples have no more than this share of their energy below them: 140 dB.
DYNAMIC_RANGE = 1e-14
#: A bin with so many times the power of those around it is a spike. A Gaussian signal has one in 5e8 bins.
_SPIKE = 20.0


def bin_energies(values: ComplexArray) -> RealArray:
    """The energy (B, Q) in each Doppler bin of values (B, ..., Q)."""
    powers = power(values).reshape(len(values), math.prod(values.shape[1:-1]), values.shape[-1])
    # A product is several times quicker than a sum over a middle axis.
    return np.asarray(np.ones(powers.shape[1], powers.dtype) @ powers)


def packed(active: BoolArray) -> IntArray:
    """Column indices that bring each row's true entries to the front, as far as the fullest row needs."""
    return np.argsort(~active, axis=1, kind="stable")[:, : active.sum(axis=1).max(initial=0)]


@dataclass
class Budget:
    """The work that a frame's clusters may still have. It is counted, never timed, so a replay is exact."""

    #: Levenberg-Marquardt steps. Once they are spent, every further decision is taken the quick way.
    steps: float
    #: How many of those there have been, and how many rounds of search.
    spent: int = 0
    rounds: int = 0


@dataclass(frozen=True, eq=False)
class Clusters:
    manifold: Manifold
    slow: SlowTime
    #: (B, P, F, Q), by slot and Doppler bin. Each cluster has unit energy.
    data: ComplexArray
    #: (B,): of the wavefront, by the gate's range.
    curvature: RealArray
    #: (B,): the Doppler that has been shifted to zero, where the clusters are cut from a longer spectrum.
    shifts: RealArray
    #: (B, Q): the least disturbance in one entry, where the rest of a frame shows it.
    floor: RealArray
    #: (B, P, F): the subtracted background, as it was in the static bin. Its scale is fitted anew.
    background: ComplexArray | None
    #: (N, N): what the receive axis of the data has been multiplied by.
    whitener: ComplexArray | None
    false_alarm: float
    budget: Budget

    def __len__(self) -> int:
        return len(self.data)

    def take(self, rows: IntArray) -> "Clusters":
        background = None if self.background is None else self.background[rows]
        return replace(
            self,
            data=self.data[rows],
            curvature=self.curvature[rows],
            shifts=self.shifts[rows],
            floor=self.floor[rows],
            background=background if background is not None and background.any() else None,
        )

    @property
    def columns(self) -> int:
        return int(self.data.shape[2])

    @property
    def hurried(self) -> bool:
        return self.budget.spent >= self.budget.steps

    @property
    def steps(self) -> int:
        """The most Levenberg-Marquardt steps after each change. Only close pairs need more than a few."""
        return 3 if self.hurried else 8

    @property
    def grid(self) -> Grid:
        return grid_of(self.manifold)

    @cached_property
    def is_curved(self) -> bool:
        return bool(np.count_nonzero(self.curvature))

    @cached_property
    def aliases(self) -> int:
        """How many Dopplers, whole cycles per pulse apart, the slots tell from each other."""
        told = self.manifold.staggered and self.manifold.bench.timing.slot_span == 1 and self.slow.pulses > 1
        return self.manifold.shape[0] if told else 1

    @cached_property
    def energy(self) -> RealArray:
        """(B, Q): in each Doppler bin."""
        return bin_energies(self.data)

    @cached_property
    def spikes(self) -> BoolArray:
        """(B, Q): the bins with far more power than those around them, such as a tone's or a DC offset's."""
        return np.asarray(
            self.energy > _SPIKE * noise_along_doppler(self.energy, np.ones(self.energy.shape))[0]
        )

    @property
    def max_echoes(self) -> int:
        """As many tones as leave the data more real values than there are unknowns."""
        unknowns = 2 * self.columns + self.manifold.angles + (self.slow.pulses > 1)
        return max((2 * self.manifold.rank * self.columns * self.slow.pulses - 1) // unknowns, 1)

    @cached_property
    def chance(self) -> float:
        """Of a false alarm in one cell. The search for bands, with its fewer cells, takes a fifth of the
        rate."""
        pulses = self.slow.length
        return cell_chance(self.manifold, pulses, self.false_alarm * (0.8 if pulses > 1 else 1))

    def steered(self, snapshots: ComplexArray, dopplers: RealArray, aliases: bool = False) -> ComplexArray:
        """The grid's outputs (B, C, D) for snapshots (B, C, P) at Dopplers (B, C) or (C,). With `aliases`,
        their powers (B, C, aliases, D) instead."""
        manifold, shape = self.manifold, snapshots.shape
        snapshots = snapshots.astype(np.complex64, copy=False)
        if manifold.staggered:
            ramps = phasors(dopplers[..., None] * -manifold.slot_radians).astype(np.complex64)[..., None]
            snapshots = (snapshots.reshape(*shape[:2], manifold.shape[0], -1) * ramps).reshape(shape)
        if aliases and self.aliases == 1:
            return np.asarray(power(self.grid.steered(snapshots, self.curvature, self.whitener))[:, :, None])
        return self.grid.steered(snapshots, self.curvature, self.whitener, aliases)


@dataclass(frozen=True, eq=False)
class Echoes:
    """Up to L echoes in each of B clusters."""

    #: (B, L, 5), and (B, L) which of them exist.
    points: RealArray
    active: BoolArray
    #: (B, L, Q): the Doppler bins in which an extended echo's amplitudes are free. A point target has none.
    bands: BoolArray
    #: (B, L): which extended echoes have no Doppler of their own. Any other's is the centre of its band.
    white: BoolArray

    @classmethod
    def tones(cls, points: RealArray, active: BoolArray, pulses: int) -> "Echoes":
        return cls(points, active, np.zeros((*active.shape, pulses), bool), np.zeros(active.shape, bool))

    @classmethod
    def none(cls, clusters: Clusters) -> "Echoes":
        return cls.tones(
            np.zeros((len(clusters), 0, 5)), np.zeros((len(clusters), 0), bool), clusters.slow.pulses
        )

    @property
    def _parts(self) -> tuple[RealArray, BoolArray, BoolArray, BoolArray]:
        return self.points, self.active, self.bands, self.white

    def take(self, rows: IntArray | slice, compact: bool = True) -> "Echoes":
        """Those of some clusters; if `compact`, with no more room than they need."""
        active = self.active[rows]
        if not compact or np.count_nonzero(active) == active.size:
            return Echoes(self.points[rows], active, self.bands[rows], self.white[rows])
        index = np.arange(len(self.active))[rows, None], packed(active)
        return Echoes(self.points[index], self.active[index], self.bands[index], self.white[index])

    def put(self, rows: IntArray, other: "Echoes") -> "Echoes":
        """With these in place of some clusters' own."""
        parts = []
        for old, new in zip(self._parts, other._parts, strict=True):
            whole = np.zeros((len(old), max(old.shape[1], new.shape[1]), *old.shape[2:]), old.dtype)
            whole[:, : old.shape[1]] = old
            whole[rows] = 0
            whole[rows, : new.shape[1]] = new
            parts.append(whole)
        echoes = Echoes(*parts)
        echoes.points[~echoes.active, 2] = 1
        return echoes

    def joined(self, other: "Echoes") -> "Echoes":
        pairs = zip(self._parts, other._parts, strict=True)
        return Echoes(*(np.concatenate(pair, axis=1) for pair in pairs)).take(slice(None))

    def without(self, dropped: BoolArray) -> "Echoes":
        kept = self.active & ~dropped
        return Echoes(self.points, kept, self.bands & kept[..., None], self.white)


class Segments:
    """The Doppler bins of each cluster, sorted into C sets that the same echoes' bands cover."""

    def __init__(self, bands: BoolArray) -> None:
        codes = (bands << np.arange(bands.shape[1], dtype=np.uint64)[:, None]).sum(axis=1)
        order, rows = codes.argsort(axis=1), np.arange(len(codes))[:, None]
        ranked, labels = codes[rows, order], np.zeros(codes.shape, int)
        labels[rows, order[:, 1:]] = np.cumsum(ranked[:, 1:] != ranked[:, :-1], axis=1)
        #: (B, C, Q): each set's bins, and (B, C, L) the echoes that cover it.
        self.members = (labels[:, None] == np.arange(labels.max() + 1)[:, None]).astype(float)
        self.covered = self.members @ bands.swapaxes(1, 2) > 0
        self.pairs = self.covered[..., None] & self.covered[..., None, :]
        #: The clusters and the sets in which several bands overlap.
        self.overlapping = (self.covered.sum(axis=2) > 1).nonzero()

    def inverse(self, gram: ComplexArray, ridge: float) -> ComplexArray:
        """(B, C, L, L): for each set, the inverse of the part of `gram` (B, L, L) whose echoes cover it."""
        inverses = self.pairs / (gram.diagonal(0, 1, 2) + ridge)[:, None, None]
        if len((sets := self.overlapping)[0]):
            pairs = self.pairs[sets]
            inverses[sets] = inverse(gram[sets[0]] * pairs, ridge + ~self.covered[sets]) * pairs
        return np.asarray(inverses)
