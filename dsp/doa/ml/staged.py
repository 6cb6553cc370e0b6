"""The beams of a long line, formed in two stages.

A short stretch of the array has wide beams, so it needs them in only a few directions. Those are then
interpolated and summed.
"""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from tbmimo.dsp.doa.ml.beams import FEWEST_PRODUCTS, LEAST_SAVING, Beams, norms_at
from tbmimo.dsp.doa.ml.manifold import CURVATURE, Manifold, points_at
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray

#: Together these keep the interpolation's error near 1e-4.
_TAPS, _OVERSAMPLING = 8, 2.5
#: Where the transmit pattern is this far below its surroundings, that error would show.
_NULL = 0.05


class _Stages(NamedTuple):
    products: int
    #: (groups, size): the channels of each group. The last one is filled up with repeats.
    channels: IntArray
    #: Each group's middle, and the furthest that any element seems to lie from it, in wavelengths.
    middles: RealArray
    reach: float
    #: How many of the grid's steps make one of the first stage.
    stride: int


class StagedBeams(Beams):
    def __init__(self, manifold: Manifold, points: RealArray, stages: _Stages) -> None:
        self._channels, stride, self._plane = stages.channels, stages.stride, not points[0, CURVATURE]
        step, intervals = points[1, 0] - points[0, 0], math.ceil(len(points) / stride)
        turn = 2j * np.pi * manifold.bench.geometry.steering_sign

        taps = stride * (np.arange(intervals + _TAPS - 1) + 1 - _TAPS // 2)
        coarse = points_at(np.outer(step * taps - 1, [1, 0, 0]), 0.0, float(points[0, CURVATURE]))
        (transmit,), (receive,) = manifold.responses(coarse)
        whole = (transmit[..., None] * receive[:, None, None]).reshape(len(coarse), -1)
        grouped = (
            whole[:, stages.channels] * np.exp(-turn * np.outer(coarse[:, 0], stages.middles))[..., None]
        )
        grouped[:, np.arange(stages.channels.size).reshape(stages.channels.shape) >= manifold.size] = 0
        #: (groups, coarse directions, size)
        self._first = np.ascontiguousarray(grouped.conj().swapaxes(0, 1), np.complex64)

        norms, around = norms_at(manifold, points), sliding_window_view(manifold.norms(transmit), _TAPS)
        nulls = np.flatnonzero(norms < _NULL * around.max(axis=1).repeat(stride)[: len(points)])
        super().__init__(manifold, points, nulls)

        #: (stride, taps), and (intervals x stride, groups): the second stage's two factors.
        self._weights = _interpolator(taps[:_TAPS], np.arange(stride), stages.reach * step)
        self._turns = np.zeros((intervals * stride, len(stages.middles)), np.complex64)
        self._turns[: len(points)] = np.exp(-turn * np.outer(points[:, 0], stages.middles)) / norms[:, None]

    @cached_property
    def _second(self) -> ComplexArray:
        """(intervals, stride, taps x groups)"""
        turns = self._turns.reshape(-1, len(self._weights), 1, len(self._channels))
        return np.asarray(turns * self._weights[..., None]).reshape(*turns.shape[:2], -1)

    @cached_property
    def _slot_turns(self) -> ComplexArray:
        return self._timing.by_subarray(self._turns, axis=1)

    def _formed(self, columns: ComplexArray) -> ComplexArray:
        width, groups = columns.shape[1], len(self._channels)
        coarse = np.empty((self._first.shape[1], groups, width), np.complex64)
        for group, (beams, channels) in enumerate(zip(self._first, self._channels, strict=True)):
            np.matmul(beams, columns[channels], out=coarse[:, group])
        windows = sliding_window_view(coarse.reshape(-1, width), _TAPS * groups, axis=0)[::groups]
        return np.asarray(self._second @ windows.swapaxes(1, 2)).reshape(-1, width)[: len(self)]

    def by_slot(self, column: ComplexArray) -> ComplexArray:
        """Each slot's part (D, S) of the outputs for one column, where the groups are the slots."""
        column = column.reshape(self._channels.shape)
        # To plane waves every slot looks the same about its own middle.
        coarse = (
            self._first[0] @ column.T if self._plane else (self._first @ column[..., None])[..., 0].T.copy()
        )
        fine = self._weights @ sliding_window_view(coarse.view(np.float32), _TAPS, axis=0).swapaxes(1, 2)
        outputs: ComplexArray = fine.view(np.complex64).reshape(self._turns.shape)
        outputs *= self._slot_turns
        outputs[self._awkward] = np.sum(self._rows.reshape(-1, *column.shape) * column, axis=2)
        return outputs[: len(self)]


def staged_beams(manifold: Manifold, points: RealArray, by_slot: bool = False) -> StagedBeams | None:
    """The cheapest two stages for a grid's points, if they apply and pay. The groups may have to be slots."""
    whole, steps = len(points) * manifold.size, np.diff(points[:, 0])
    tilt = 1.2 * abs(points[0, CURVATURE]) * manifold.radius
    if whole < FEWEST_PRODUCTS or manifold.angles > 1 or not manifold.is_level:
        return None
    # A coded slot holds every subarray, and only for plane waves do those differ by a mere phase.
    mixed = by_slot and manifold.bench.timing.multiplexing == "coded"
    if np.ptp(steps) > 1e-9 or tilt > (0 if mixed else 0.5):
        return None
    virtual = manifold.virtual[..., 0]
    # Where each channel's virtual elements begin and end.
    spans = (
        np.stack([virtual.min(axis=1), virtual.max(axis=1)]).repeat(manifold.shape[1], axis=1).reshape(2, -1)
    )
    # Under a curved wavefront, an element's phase turns with the sine as if it lay a little elsewhere.
    slack, options = 2 * manifold.radius * tilt / (1 - tilt) + 1, []
    for channels in _groupings(manifold, spans, by_slot):
        low, high = spans[0, channels].min(axis=1), spans[1, channels].max(axis=1)
        reach = float((high - low).max() / 2 + slack)
        if stride := int(1 / (2 * _OVERSAMPLING * reach * steps[0])):
            products = (len(points) // stride + _TAPS) * channels.size + len(points) * len(channels) * _TAPS
            options.append(_Stages(products, channels, (low + high) / 2, reach, stride))
    best = min(options, key=lambda stages: stages.products, default=None)
    if best is None or best.products * LEAST_SAVING > whole:
        return None
    return StagedBeams(manifold, points, best)


def _groupings(manifold: Manifold, spans: RealArray, by_slot: bool) -> list[IntArray]:
    if by_slot:
        return [np.arange(manifold.size).reshape(manifold.shape[0], -1)]
    order = np.argsort(spans.sum(axis=0), kind="stable")
    sizes = sorted({math.ceil(manifold.size / 2 ** (power / 2)) for power in range(2, 18)})
    return [np.pad(order, (0, -len(order) % size), "edge").reshape(-1, size) for size in sizes]


def _interpolator(known: IntArray, wanted: IntArray, band: float) -> RealArray:
    """The least-squares weights (wanted, known) for a signal within +-`band` cycles per step."""
    likeness = np.sinc(2 * band * (np.concatenate([known, wanted])[:, None] - known))
    weights = np.linalg.solve(likeness[: len(known)] + 1e-12 * np.eye(len(known)), likeness[len(known) :].T)
    return np.ascontiguousarray(weights.T, np.float32)
