"""Where in a frame something stands out from the disturbance: one CFAR test over range, Doppler and angle."""

import math
import weakref
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from tbmimo.dsp.array.grid import Grid, grid_of
from tbmimo.dsp.array.manifold import manifold_of, points_at
from tbmimo.dsp.array.peaks import peak_offset
from tbmimo.dsp.array.slow_time import TRUE_PEAK, SlowTime, hann_bin, slow_time_of
from tbmimo.dsp.array.steering import energy, power
from tbmimo.dsp.detect.background import FEW_CHANNELS, Residue, path_change, residue_of
from tbmimo.dsp.detect.cfar import cell_chance, f_quantile
from tbmimo.dsp.detect.noise import beam_interference, frame_levels, receive_whitener
from tbmimo.dsp.detect.ranges import RangeAxis, range_axis
from tbmimo.dsp.detect.spill import MAX_DRIFT
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.frame import Frame

#: The estimator gets at most so many clusters of a frame, the strongest.
MAX_CLUSTERS = 96
#: Peaks within so many gates of a stronger one are in its cluster. They lose at most 2 dB there.
_SAME_CLUSTER = 0.7
#: The least share of its power that a tone puts in the nearer of two Doppler bins: sinc(1/2)^2.
_SCALLOP = 0.4
#: A beam that keeps less than this beside the background's pattern cannot be told from it.
_MIN_LEFT = 0.05
#: So many cells are steered at a time, so that a large frame's complex outputs are never held whole.
_BLOCK = 2048


@dataclass(frozen=True, eq=False)
class Detections:
    axis: RangeAxis
    slow: SlowTime
    #: Each peak's place, in gates, and its Doppler bin, strongest first. If none `passed`, the likeliest one.
    places: RealArray
    bins: IntArray
    passed: bool
    #: (G, Q): the disturbance in one entry, at each gate and Doppler bin.
    floor: RealArray
    #: How many times the noise power a beam must have.
    margin: float
    residue: Residue | None
    whitener: ComplexArray | None
    #: Divided by this, the gates and their squares fit single precision.
    unit: float = 1.0

    @cached_property
    def clusters(self) -> list[int]:
        """The strongest peak of each cluster, which takes in the peaks of about its gate."""
        return self.clusters_within(self.slow.pulses)

    def clusters_within(self, reach: int) -> list[int]:
        """The same if a cluster reaches only so many Doppler bins. It stops at one over `MAX_CLUSTERS`."""
        pulses, kept = self.slow.pulses, list[int]()
        nearby = defaultdict[int, list[tuple[float, int]]](list)
        for index, (place, own) in enumerate(zip(self.places.tolist(), self.bins.tolist(), strict=True)):
            for centre, other in nearby[round(place)]:
                if abs(place - centre) <= _SAME_CLUSTER and (own - other + reach) % pulses <= 2 * reach:
                    break
            else:
                kept.append(index)
                if len(kept) > MAX_CLUSTERS:
                    break
                for gate in range(round(place) - 1, round(place) + 2):
                    nearby[gate].append((place, own))
        return kept


#: A live frame is searched when it is made, to mark its gates, and the estimate then needs the same, though
#: it may get a copy of the frame. So detections are kept by the identity of the gates, while those live.
_SEARCHED: dict[int, tuple[tuple[object, ...], Detections, object]] = {}


def mark_occupied(frame: Frame) -> None:
    """Leave only the gates in which a cluster peaks marked as occupied."""
    detections = detect(frame)
    frame.occupied[:] = False
    frame.occupied[np.rint(detections.places[detections.clusters]).astype(int)] = detections.passed


def detect(frame: Frame) -> Detections:
    """The clusters of a frame, at the false-alarm rate of its config."""
    gates, times = frame.gates, frame.slow_time_s
    # A sample of the values is compared too, in case they are changed in place.
    sample = gates[:, -1, -1, -1, -1].tobytes(), gates[len(gates) // 2, 0, 0].tobytes()
    axes = range_axis(frame), None if times is None else times.tobytes()
    background = None if frame.background is None else frame.background[:, -1, -1, -1].tobytes()
    inputs = frame.bench, frame.moving_only, background, *sample, *axes
    if (known := _SEARCHED.get(id(gates))) is None or known[0] != inputs:
        # This callback runs no Python code: a signal's exception, such as Ctrl-C's, would be lost there.
        forget = weakref.ref(gates, partial(_SEARCHED.pop, id(gates)))
        _SEARCHED[id(gates)] = known = inputs, _Search(frame).detections(), forget
    return known[1]


class _Search:
    """Two tests share the false-alarm rate: of each cell's energy, and of its best beam."""

    def __init__(self, frame: Frame) -> None:
        self._frame, self._bench, self._axis = frame, frame.bench, range_axis(frame)
        self._slow = slow_time_of(frame.gates.shape[-1], frame.slow_time_steps, frame.moving_only)
        self._manifold, self._residue = manifold_of(frame.bench), None
        if frame.background is not None and not frame.moving_only:
            self._residue = residue_of(frame.gates, frame.range_m, frame.background, frame.bench.config)
        self._rate = frame.bench.config.range.false_alarm / (2 * self._axis.gates)
        self._chance = cell_chance(self._manifold, self._slow.pulses, self._rate)
        self._margin = -math.log(self._chance)

    @property
    def _grid(self) -> Grid:
        return grid_of(self._manifold).of_sector

    def detections(self) -> Detections:
        axis, slow, margin, residue = self._axis, self._slow, self._margin, self._residue
        if axis.gates == 1:
            floor = np.zeros((1, slow.pulses))
            return Detections(axis, slow, np.zeros(1), np.zeros(1, int), True, floor, margin, residue, None)
        cells, whitener = self._cells()
        size, energies = self._manifold.size, self._energies
        noise, interference = frame_levels(energies / size, size, slow.moving_only)
        level = np.maximum(noise, interference)
        sidelobes = axis.sidelobes(np.maximum(energies - size * level, 0), slow.dopplers)
        needed = self._thresholds(level, sidelobes)

        # The sum over the channels finds what fits no beam: echoes outside the sector, Doppler aliases, and
        # all echoes of an uncalibrated array.
        powers, best = None, energies[None]
        if self._bench.rx_calibrated and self._manifold.rank > 1:
            powers, in_beams = self._beam_powers(cells, whitener, needed[1])
            best = np.array([energies, in_beams])
        places, gates, bins, heights, ratios = self._peaks(powers, best, needed[: len(best)])
        if powers is not None and np.count_nonzero(interference):
            # What fills all gates may come from one direction, so it is measured in each peak's own beam.
            profiles = powers[:, bins, powers[gates, bins].argmax(axis=1)].T
            strongest = np.maximum(best[1, gates, bins], energies[gates, bins] / 4)
            ratios *= strongest > margin * beam_interference(profiles, noise.min())
        if slow.shows_sidelobes:
            # A Doppler sidelobe is no peak. A Hann window takes it away.
            windowed = hann_bin(*cells[gates, slow.around.take(bins, axis=1)])
            least = np.minimum(TRUE_PEAK * energies[gates, bins], needed[0, gates, bins])
            ratios *= energy(windowed) > least

        order = (-heights).argsort(kind="stable")
        if not (passed := len(order := order[ratios[order] >= 1]) > 0):
            places, bins = np.append(places, axis.gates // 2), np.append(bins, 0)
            order = np.append(ratios, -1).argmax(axis=0, keepdims=True)
        # A sidelobe does not scatter as noise does, so it needs only a little of the margin.
        floor = (level + sidelobes * (2 / margin)) * self._unit**2
        return Detections(
            axis, slow, places[order], bins[order], passed, floor, margin, residue, whitener, self._unit
        )

    def _cells(self) -> tuple[ComplexArray, ComplexArray | None]:
        """Snapshots (G, Q, P) without the Doppler's phase ramp over the slots; and their whitener."""
        gates, timing, slow, residue = self._frame.gates, self._bench.timing, self._slow, self._residue
        self._unit = 1.0
        if not 1e-8 < (peak := float(np.abs(gates[:, -1, -1, -1, -1]).max())) < 1e8:
            self._unit = float(np.abs(gates).max()) or peak or 1.0
            gates = gates / self._unit
        gates = timing.by_slot(gates.astype(np.complex64, copy=False), axis=1)
        cells = slow.to_cells(gates.reshape(*gates.shape[:2], -1, slow.pulses), self._manifold.offsets)
        if residue is not None and len(rows := residue.gates):
            patterns = timing.by_slot(residue.nuisance[rows], axis=1).reshape(len(rows), -1)
            cells[rows, 0] -= patterns * (residue.scales[rows] * (slow.pulses**0.5 / self._unit))[:, None]
        self._energies, whitener = energy(cells).astype(float), None
        if self._bench.rx_calibrated:
            whitener = receive_whitener(cells, self._energies, self._bench.shape[2])
        if whitener is not None:
            cells = (cells.reshape(-1, len(whitener)) @ whitener.T.astype(np.complex64)).reshape(cells.shape)
            self._energies = energy(cells).astype(float)
        return cells, whitener

    def _thresholds(self, level: RealArray, sidelobes: RealArray) -> RealArray:
        """(2, G, Q): what a cell's energy must exceed, and what its best beam must."""
        size, receivers = self._manifold.size, self._bench.shape[2]
        # The level's own scatter raises a threshold, as in any CFAR test. A quartile is as certain as the
        # mean of half as many values.
        dof, loudest = size * level.size / 2, level * self._bench.uncertainty.noise_spread
        needed = np.empty((2, *level.shape))
        needed[0] = loudest * f_quantile(size, dof, self._rate / self._slow.pulses) + 2 * sidelobes
        needed[1] = (np.sqrt(loudest * f_quantile(1, dof, self._chance)) + np.sqrt(sidelobes)) ** 2
        if self._residue is not None:
            drift = self._residue.energy * (MAX_DRIFT / self._unit**2)
            needed[0, :, 0] += 4 * drift
            # The one beam that holds most of a cell is for the estimator to judge.
            in_beam = drift * (self._margin / min(receivers, size // receivers))
            needed[1, :, 0] += np.minimum(in_beam, _SCALLOP * self._energies[:, 0])
        return needed

    def _beam_powers(
        self, cells: ComplexArray, whitener: ComplexArray | None, needed: RealArray
    ) -> tuple[RealArray, RealArray]:
        """The powers (G, Q, D) of the sector's beams, and the best beam's (G, Q).

        That beam's threshold `needed` (G, Q) gains what the background may have changed by in it.
        """
        (gates, pulses, size), grid, curvatures = cells.shape, self._grid, self._axis.curvatures
        manifold, residue, timing = self._manifold, self._residue, self._bench.timing
        # Laid out beam by beam, the best of few beams is found far sooner.
        powers = np.empty((len(grid.directions), gates, pulses), np.float32).transpose(1, 2, 0)
        best, left = np.empty((gates, pulses), np.float32), self._beside_background()
        height = max(_BLOCK // pulses, 1)
        for block in (slice(first, first + height) for first in range(0, gates, height)):
            outputs = grid.steered(cells[block], curvatures[block], whitener)
            np.square(np.abs(outputs, out=powers[block]), out=powers[block])
            if left is not None:
                powers[block, 0] /= left[block]
            best[block] = _best_beams(self._slow, outputs, powers[block], needed[block])
        if residue is not None and (background := self._frame.background) is not None:
            # Only where a change of the background's paths could be enough is its beam worth forming.
            whole, over = residue.energy / self._unit**2, best[:, 0] - needed[:, 0]
            if len(
                rows := ((over > 0) & (over < path_change(whole, whole, size, self._margin))).nonzero()[0]
            ):
                tops = powers[rows, 0].argmax(axis=1)
                static = timing.by_slot(background[rows] / self._unit, axis=1).reshape(len(rows), size)
                steering = manifold.steering(points_at(grid.directions[tops], 0.0, curvatures[rows]))
                in_beam = power(np.vecdot(steering, static)) * self._slow.pulses
                needed[rows, 0] += path_change(in_beam, whole[rows], size, self._margin)
        return powers, best

    def _beside_background(self) -> RealArray | None:
        """The share (G, D) of each static beam that the background's free scale leaves. None where that is
        nearly all of it, as on many channels."""
        residue, size = self._residue, self._manifold.size
        if residue is None or size > FEW_CHANNELS or not len(rows := residue.gates):
            return None
        patterns = self._bench.timing.by_slot(residue.nuisance[rows], axis=1).reshape(len(rows), 1, size)
        patterns = (patterns / np.sqrt(energy(patterns))[..., None]).astype(np.complex64)
        left = np.ones((self._axis.gates, len(self._grid.directions)))
        left[rows] -= power(self._grid.steered(patterns, self._axis.curvatures[rows], None))[:, 0]
        return np.maximum(left, _MIN_LEFT)

    def _peaks(
        self, powers: RealArray | None, best: RealArray, needed: RealArray
    ) -> tuple[RealArray, IntArray, IntArray, RealArray, RealArray]:
        """The cells that pass a test, or else come nearest to it, and that are peaks in range and Doppler.

        `best` and `needed` are (tests, G, Q). Each peak has a place, its gate and bin, a power, and the ratio
        of that to its threshold.
        """
        axis, pulses = self._axis, self._slow.pulses
        ratios = best / needed * axis.searched[:, None]
        tests, gates, bins = (ratios >= np.minimum(ratios.max(axis=(1, 2), keepdims=True), 1)).nonzero()
        if pulses > 2:
            before, own, after = best[tests, gates, self._slow.around.take(bins, axis=1)]
            peaks = (own >= np.maximum(before, after)).nonzero()[0]
            tests, gates, bins = tests[peaks], gates[peaks], bins[peaks]
        # Along range, a peak of the second test keeps its own beam.
        profiles = best[0, around := axis.around.take(gates, axis=1), bins]
        if powers is not None:
            profiles = np.where(tests, powers[around, bins, powers[gates, bins].argmax(axis=1)], profiles)
        before, own, after = profiles
        places = gates + (peak_offset(before, own, after) if axis.is_known else 0.0)
        peaks = (own >= np.maximum(before, after)).nonzero()[0]
        cells = tests[peaks], gates[peaks], bins[peaks]
        return places[peaks], np.rint(places[peaks]).astype(int), cells[2], best[cells], ratios[cells]


def _best_beams(slow: SlowTime, outputs: ComplexArray, powers: RealArray, needed: RealArray) -> RealArray:
    """The power (G, Q) of each cell's best beam, raised where a tone between bins may reach `needed`."""
    best: RealArray = powers.max(axis=2)
    rows, bins = ((best > _SCALLOP * needed) & (best < needed)).nonzero()
    if slow.pulses > 2 and len(rows):
        three = outputs[rows, slow.around.take(bins, axis=1), powers[rows, bins].argmax(axis=1)]
        # Such a tone has opposite signs in the two.
        (before, own, after), halves = power(three), power(three[::2] - three[1]).max(axis=0) / 2
        best[rows, bins] = np.maximum(best[rows, bins], halves * (own > np.maximum(before, after)))
    return best
