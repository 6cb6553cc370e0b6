"""Where in a frame something stands out from the disturbance: one CFAR test over range, Doppler and angle."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache
from weakref import WeakKeyDictionary

import numpy as np

from tbmimo.dsp.array.grid import grid_of
from tbmimo.dsp.array.manifold import Manifold, manifold_of, points_at
from tbmimo.dsp.array.peaks import peak_offset
from tbmimo.dsp.array.slow_time import TRUE_PEAK, SlowTime, slow_time_of
from tbmimo.dsp.array.steering import power
from tbmimo.dsp.detect.background import FEW_CHANNELS, Residue, path_change, residue_of
from tbmimo.dsp.detect.cfar import cell_chance, f_quantile, gamma_quantile
from tbmimo.dsp.detect.noise import beam_interference, order_statistic, receive_whitener
from tbmimo.dsp.detect.ranges import RangeAxis
from tbmimo.dsp.detect.spill import MAX_DRIFT
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.frame import Frame

#: The estimator gets at most so many clusters of a frame, the strongest.
MAX_CLUSTERS = 96
#: Peaks within so many gates of a stronger one are in its cluster. They lose at most 2 dB there.
_SAME_CLUSTER = 0.7
#: From so many gates, their lower quartile is free of the main lobes of a few targets.
MIN_CFAR_GATES = 16
#: The least share of its power that a tone puts in the nearer of two Doppler bins: sinc(1/2)^2.
_SCALLOP = 0.4
#: Single precision leaves this share of the strongest cell in the others.
_ROUNDING = 1e-13
#: A beam that keeps less than this beside the background's pattern cannot be told from it.
_MIN_LEFT = 0.05


@dataclass(frozen=True, eq=False)
class Detections:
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

    def clusters(self, reach: int | None = None) -> IntArray:
        """The strongest peak of each cluster, and one more if there are over `MAX_CLUSTERS`.

        A cluster takes in the peaks of about its gate; with `reach`, only those within so many Doppler bins.
        """
        kept: list[int] = []
        left, pulses = np.ones(len(self.places), bool), self.floor.shape[1]
        while left.any() and len(kept) <= MAX_CLUSTERS:
            kept.append(first := int(left.argmax()))
            apart = np.abs(self.places - self.places[first]) > _SAME_CLUSTER
            if reach is not None:
                apart |= (self.bins - self.bins[first] + reach) % pulses > 2 * reach
            left &= apart
        return np.array(kept)


#: A live frame is searched when it is made, to mark its gates, and the estimate then needs the same. A sample
#: of its values is kept too, in case they are changed in place.
_SEARCHED: WeakKeyDictionary[Frame, tuple[bytes, Detections]] = WeakKeyDictionary()


def with_occupied(frame: Frame) -> Frame:
    """The frame, with the gates in which a cluster peaks marked as occupied."""
    marked = replace(frame, occupied=np.zeros(len(frame.gates), bool))
    detections = detect(marked)
    marked.occupied[np.rint(detections.places[detections.clusters()]).astype(int)] = detections.passed
    return marked


def detect(frame: Frame) -> Detections:
    """The clusters of a frame, at the false-alarm rate of its config."""
    sample = frame.gates[:, -1, -1, :, -1].tobytes()
    if (known := _SEARCHED.get(frame)) is None or known[0] != sample:
        _SEARCHED[frame] = known = sample, _search(frame)
    return known[1]


def _search(frame: Frame) -> Detections:
    slow = slow_time_of(frame.gates.shape[-1], frame.slow_time_steps, frame.moving_only)
    bench, axis, (gates, *_, pulses) = frame.bench, RangeAxis(frame), frame.gates.shape
    manifold, residue = manifold_of(bench), None
    if frame.background is not None and not slow.moving_only:
        residue = residue_of(frame.gates, frame.range_m, frame.background, bench.config)
    rate = bench.config.range.false_alarm / (2 * gates)
    chance = cell_chance(manifold, pulses, rate)
    margin, size = -float(np.log(chance)), manifold.size
    if gates == 1:
        return Detections(np.zeros(1), np.zeros(1, int), True, np.zeros((1, pulses)), margin, residue, None)

    cells, unit = _cells(frame, manifold, slow, residue)
    energy = np.vecdot(cells, cells).real.astype(float)
    whitener = receive_whitener(cells, energy, bench.shape[2]) if bench.rx_calibrated else None
    if whitener is not None:
        cells = (cells.reshape(-1, len(whitener)) @ whitener.T.astype(np.complex64)).reshape(cells.shape)
        energy = np.vecdot(cells, cells).real.astype(float)
    noise, interference = _levels(energy / size, size, slow)
    level = np.maximum(noise, interference)
    sidelobes = axis.sidelobes(np.maximum(energy - size * level, 0), slow.dopplers)
    # The level's own scatter raises the threshold, as for any CFAR test. A quartile has half a mean's
    # certainty.
    dof = size * energy.size / 2
    loudest = level * bench.uncertainty.noise_spread
    needed = (np.sqrt(loudest * f_quantile(1, dof, chance)) + np.sqrt(sidelobes)) ** 2
    # The sum over the channels finds what fits no beam: an uncalibrated array's echoes, and Doppler aliases.
    summed = loudest * _summed_threshold(size, dof, rate / pulses) + 2 * sidelobes
    if residue is not None:
        drift = MAX_DRIFT * residue.energy / unit**2
        summed[:, 0] += drift * 4
        # The one beam that holds most of a cell is for the estimator to judge.
        sides = min(bench.shape[2], size // bench.shape[2])
        needed[:, 0] += np.minimum(margin * drift / sides, _SCALLOP * energy[:, 0])

    found = [_peaks(axis, energy / summed, energy, lambda rows, bins, _: energy[rows, bins])]
    if bench.rx_calibrated and manifold.rank > 1:
        # Outside the sector the beams send little, and only the sum over the channels listens.
        grid, curvatures = grid_of(manifold).of_sector, manifold.curvatures(axis.range_m)
        outputs = grid.steered(cells, curvatures, whitener)
        powers = power(outputs)
        if residue is not None and size <= FEW_CHANNELS and len(rows := np.flatnonzero(residue.scales)):
            # The background's scale has taken its share of every beam, which on so few channels is large.
            patterns = bench.timing.by_slot(residue.nuisance[rows], axis=1).reshape(len(rows), 1, size)
            patterns = (patterns / np.linalg.norm(patterns, axis=2, keepdims=True)).astype(np.complex64)
            taken = power(grid.steered(patterns, curvatures[rows], None))[:, 0]
            powers[rows, 0] /= np.maximum(1 - taken, _MIN_LEFT)
        beams = powers.argmax(axis=2)
        best = _between_bins(outputs, beams, np.take_along_axis(powers, beams[..., None], 2)[..., 0], needed)
        if residue is not None and frame.background is not None:
            # Only where a change of the background's paths could be enough is its beam worth forming.
            most = path_change(residue.energy, residue.energy, size, margin) / unit**2
            if len(rows := np.flatnonzero((best[:, 0] > needed[:, 0]) & (best[:, 0] < needed[:, 0] + most))):
                static = bench.timing.by_slot(frame.background[rows] / unit, axis=1).reshape(len(rows), size)
                steering = manifold.steering(
                    points_at(grid.directions[beams[rows, 0]], 0.0, curvatures[rows])
                )
                in_beam = power(np.vecdot(steering, static)) * pulses
                needed[rows, 0] += path_change(in_beam, residue.energy[rows] / unit**2, size, margin)
        found.append(
            _peaks(axis, best / needed, best, lambda rows, bins, own: powers[rows, bins, beams[own, bins]])
        )
        if interference.any():
            # What fills all gates may come from one direction, so it is measured in each peak's own beam.
            for index, (places, bins, heights, ratios) in enumerate(found):
                rows = np.rint(places).astype(int)
                clutter = beam_interference(powers[:, bins, beams[rows, bins]].T, noise.min())
                found[index] = (
                    places,
                    bins,
                    heights,
                    np.where(np.maximum(best, energy / 4)[rows, bins] > margin * clutter, ratios, 0),
                )
    places, bins, heights, ratios = (np.concatenate(part) for part in zip(*found, strict=True))
    if pulses >= 8:
        # A Doppler sidelobe is no peak. A Hann window takes it away.
        rows = np.rint(places).astype(int)
        before, own, after = cells[rows, (bins + np.arange(-1, 2)[:, None]) % pulses]
        windowed = power(own - (before + after) / 2).sum(axis=1) / 1.5
        ratios = ratios * (windowed > np.minimum(TRUE_PEAK * energy[rows, bins], summed[rows, bins]))
    if passed := bool((ratios >= 1).any()):
        order = np.argsort(-heights, kind="stable")
        order = order[ratios[order] >= 1]
    else:
        places, bins = np.append(places, gates // 2), np.append(bins, 0)
        order = np.append(ratios, -1).argmax(axis=0, keepdims=True)
    # A sidelobe does not scatter as noise does, so it needs only a little of the margin.
    floor = (level + 2 * sidelobes / margin) * unit**2
    return Detections(places[order], bins[order], passed, floor, margin, residue, whitener)


@lru_cache(maxsize=32)
def _summed_threshold(size: int, dof: float, chance: float) -> float:
    return float(f_quantile(size, dof, chance))


def _cells(
    frame: Frame, manifold: Manifold, slow: SlowTime, residue: Residue | None
) -> tuple[ComplexArray, float]:
    """Snapshots (G, Q, P), with each Doppler bin's slots turned back; and what they were divided by."""
    gates, unit = frame.gates, 1.0
    if not 1e-8 < (peak := float(np.abs(gates[:, :, :, :, 0]).max())) < 1e8:
        unit = peak or float(np.abs(gates).max()) or 1.0
        gates = gates / unit
    gates = frame.bench.timing.by_slot(gates.astype(np.complex64, copy=False), axis=1)
    cells = slow.to_cells(gates.reshape(*gates.shape[:2], -1, slow.pulses), manifold.offsets)
    if residue is not None and len(rows := np.flatnonzero(residue.scales)):
        patterns = frame.bench.timing.by_slot(residue.nuisance[rows], axis=1).reshape(len(rows), -1)
        cells[rows, 0] -= patterns * (residue.scales[rows] * slow.pulses**0.5 / unit)[:, None]
    return cells, unit


def _levels(powers: RealArray, size: int, slow: SlowTime) -> tuple[RealArray, RealArray]:
    """From cells' mean powers (G, Q): the noise at each gate (G, 1), and (Q,) what fills all gates at a
    Doppler where that is significantly more, such as a spur or dense clutter."""
    gates, pulses = powers.shape
    moving = powers[:, 1:] if slow.moving_only and pulses > 1 else powers
    noise = np.full(
        (gates, 1),
        max(order_statistic(moving.ravel(), size, quartile=True), _ROUNDING * powers.max(), 1e-300),
    )
    if gates < MIN_CFAR_GATES:
        return noise, np.zeros(pulses)
    if pulses >= MIN_CFAR_GATES:
        around = (np.arange(gates)[:, None] + np.arange(-MIN_CFAR_GATES // 2, MIN_CFAR_GATES // 2 + 1)).clip(
            0, gates - 1
        )
        local = order_statistic(order_statistic(powers, size)[around], np.inf)[:, None]
        noise = np.where(local > noise * gamma_quantile(size * pulses), local, noise)
    along_range = order_statistic(powers, size, axis=0, quartile=True)
    return noise, along_range * (along_range > noise.max() * gamma_quantile(size * gates / 2))


def _between_bins(outputs: ComplexArray, beams: IntArray, best: RealArray, needed: RealArray) -> RealArray:
    """The best beams' powers (G, Q), with those that a tone between two bins could lift over the
    threshold."""
    rows, bins = ((best > _SCALLOP * needed) & (best < needed)).nonzero()
    if outputs.shape[1] > 2 and len(rows):
        before, own, after = outputs[
            rows, (bins + np.arange(-1, 2)[:, None]) % outputs.shape[1], beams[rows, bins]
        ]
        # Such a tone has opposite signs in the two.
        halves = np.maximum(power(own - before), power(own - after)) / 2
        best[rows, bins] = np.maximum(
            best[rows, bins], halves * (power(own) > np.maximum(power(before), power(after)))
        )
    return best


def _peaks(
    axis: RangeAxis,
    ratios: RealArray,
    powers: RealArray,
    profile: Callable[[IntArray, IntArray, IntArray], RealArray],
) -> tuple[RealArray, IntArray, RealArray, RealArray]:
    """The places, bins, powers and ratios to their thresholds of the cells (G, Q) that pass, or else come
    nearest to it, and that are peaks along range and Doppler. `profile(gates, bins, own gates)` gives their
    neighbours' powers."""
    ratios = ratios * axis.in_window(np.arange(len(ratios), dtype=float))[:, None]
    rows, bins = (ratios >= min(ratios.max(), 1)).nonzero()
    # A gate beyond the end counts as the mirror image of the one before it.
    around = len(ratios) - 1 - np.abs(len(ratios) - 1 - np.abs(rows + np.arange(-1, 2)[:, None]))
    before, own, after = profile(around, bins, rows)
    peaks = (own >= before) & (own >= after)
    if (pulses := ratios.shape[1]) > 2:
        peaks &= powers[rows, bins] >= powers[rows, (bins + np.array([[-1], [1]])) % pulses].max(axis=0)
    places = rows + (peak_offset(before, own, after) if axis.is_known else 0)
    return places[peaks], bins[peaks], powers[rows, bins][peaks], ratios[rows, bins][peaks]
