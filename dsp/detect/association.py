"""From the targets of a frame's clusters to those of the frame: each once, at its own range.

Whatever method found a target, its steering vector and slow-time signal give its range profile. That decides
where it peaks, and whether it stands out from the disturbance in its own beam.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tbmimo.dsp.array.peaks import peak_offset
from tbmimo.dsp.array.slow_time import SlowTime
from tbmimo.dsp.array.steering import power
from tbmimo.dsp.detect.detector import MIN_CFAR_GATES, Detections, detect
from tbmimo.dsp.detect.multipath import Sightings, doubtful, genuine
from tbmimo.dsp.detect.noise import beam_interference
from tbmimo.dsp.detect.ranges import RangeAxis
from tbmimo.dsp.detect.spill import MAX_ERROR
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray
from tbmimo.model.frame import Frame
from tbmimo.model.result import Factors

#: A cluster speaks for targets that peak within so many gates of it: the half of a main lobe within 10 dB.
_REACH = 1.6
#: Two targets are one if they share this much of their power in direction, are neighbours in Doppler, and the
#: range profile between them stays above this share of the weaker: Rayleigh's criterion, at 3 dB.
_ALIKE, _DIP = 0.5, 0.5
#: Smoothed over three bins, the spectra of echoes two bins apart share this much of their power.
_NEIGHBOURS = 0.1
#: Interpolation between gates is good to this share of one.
_INTERPOLATION_STD = 0.02
_RIDGE, _TINY = 1e-9, 1e-300


@dataclass(frozen=True, eq=False)
class Located:
    """For each of T targets."""

    #: Where it peaks, in gates, and the standard error of that if its SNR were 1.
    places: RealArray
    widths: RealArray
    energies: RealArray
    #: Whether it is a target of the frame, and not a second sight of one or a part of the disturbance.
    real: BoolArray
    #: Whether it is no stronger than a change of the background, or a bounce, that it cannot be told from.
    weak: BoolArray

    def stds(self, snr: RealArray) -> RealArray:
        return np.asarray(np.sqrt(self.widths**2 / snr + _INTERPOLATION_STD**2))


def locate(
    frame: Frame,
    slow: SlowTime,
    factors: Factors,
    directions: RealArray,
    places: RealArray,
    clusters: IntArray,
    offsets: RealArray,
) -> Located:
    """For targets with these factors and directions (T, 3), found in `clusters` (T,) at `places` (T,).

    `offsets` (T,) says how far each lies from its cluster's Doppler: from 1, it is another cluster's.
    """
    detections, axis, each = detect(frame), RangeAxis(frame), np.arange(len(places))
    spatial = (
        factors.subarray.T[:, :, None, None]
        * factors.beam.T[:, None, :, None]
        * factors.receive.T[:, None, None]
    )
    spatial, signals = _unit(spatial.reshape(len(places), -1)), _unit(factors.slow_time.T)
    together = clusters[:, None] == clusters
    alike = spatial.conj() @ spatial.T
    coherence = signals.conj() @ signals.T
    profiles = power(_amplitudes(frame, detections, spatial, signals, alike * coherence * together, together))
    tops = _climb(profiles, np.rint(places).astype(int))
    around = axis.gates - 1 - np.abs(axis.gates - 1 - np.abs(tops + np.arange(-1, 2)[:, None]))
    before, energies, after = profiles[each, around] + _TINY
    peaks = tops + peak_offset(before, energies, after)
    # The bound for a Gaussian pulse of the same curvature. None is sharper than one gate.
    widths = np.clip(np.log(energies / before) + np.log(energies / after), 0.01, 2 * np.pi**2 / 3) ** -0.5
    distances = np.abs(peaks - places)
    # A profile that rises too steeply into the last gate peaks beyond it, and all of it is only sidelobes.
    if (beyond := axis.is_known & (tops % (axis.gates - 1) == 0)).any():
        beyond &= energies * axis.envelope(np.array(1.6)) > before * axis.envelope(np.array(0.6))
    real = ~beyond & axis.in_window(peaks) & (distances <= _REACH) & (offsets <= 1)
    distances = distances + offsets / 2

    if axis.gates >= MIN_CFAR_GATES:
        real &= energies > detections.margin * beam_interference(profiles, detections.floor.min())
    spectra = np.abs(slow.to_bins(signals))
    dopplers = power(spectra) @ np.abs(slow.dopplers)
    apart = np.abs(peaks[:, None] - peaks)
    # An echo's own beam has its range response. The delay across the array, like any error, spills a little
    # of that response's slope into the other beams.
    leaks = 2 * power(alike) * axis.envelope(apart) + MAX_ERROR * axis.envelope(apart - 1) * axis.is_known
    leaks = (leaks * (apart > _REACH) + axis.crosstalk(dopplers)) * power(coherence) * ~together
    leaks += 2 * power(alike * coherence) * beyond * ~together
    real &= energies > (leaks * energies).max(axis=1)

    # Of two sights of one target the nearer counts, and of two parts of one the stronger.
    if (same := (power(alike) > _ALIKE) & ~together).any():
        smoothed = _unit(spectra + np.roll(spectra, 1, axis=1) + np.roll(spectra, -1, axis=1))
        low, high = _extent(profiles, tops, _DIP * energies)
        same &= (
            ((smoothed @ smoothed.T) ** 2 > _NEIGHBOURS)
            & (low[:, None] - 1 < peaks)
            & (peaks < high[:, None] + 1)
        )
    better = np.where(
        apart < 1, distances + 1e-9 * each < (distances + 1e-9 * each)[:, None], energies > energies[:, None]
    )
    for index in np.flatnonzero((same & better).any(axis=1)):
        rivals = np.flatnonzero(same[index] & better[index] & real)
        # One cluster may have resolved two targets that another saw as one, or the other way round.
        twins = together[index] & same[:, rivals].any(axis=1) & (each != index)
        real[index] &= not len(rivals) or bool(
            len(rivals) == 1 and (power(alike[twins, rivals[0]]) > power(alike[index, rivals[0]])).any()
        )

    weak = np.zeros(len(real), bool)
    if frame.background is not None:
        background = frame.background.reshape(axis.gates, -1)[tops] * slow.pulses**0.5
        in_beam, in_gate = power(np.vecdot(spatial, background)), np.vecdot(background, background).real
        seen = Sightings(peaks, directions, energies, power(spectra), in_beam, in_gate)
        real = genuine(frame, slow, seen, real, detections.margin)
        weak = doubtful(frame, slow, seen, real, detections.margin)
    return Located(peaks, widths, energies, real, weak)


def _unit(rows: NDArray[Any]) -> NDArray[Any]:
    rows = rows / (np.abs(rows).max(axis=1, keepdims=True) + _TINY)
    return np.asarray(rows / (np.linalg.norm(rows, axis=1, keepdims=True) + _TINY))


def _amplitudes(
    frame: Frame,
    detections: Detections,
    spatial: ComplexArray,
    signals: ComplexArray,
    gram: ComplexArray,
    together: BoolArray,
) -> ComplexArray:
    """Each target's amplitude in every gate (T, G). Those of one cluster are fitted jointly."""
    gates = frame.gates.reshape(len(frame.gates), spatial.shape[1], -1)
    weights = spatial
    if detections.whitener is not None:
        precision = (detections.whitener.conj().T @ detections.whitener).T
        weights = (spatial.reshape(-1, len(precision)) @ precision).reshape(spatial.shape)
        weights = weights / np.vecdot(spatial, weights)[:, None]
        gram = (weights.conj() @ spatial.T) * (signals.conj() @ signals.T) * together
    # One pass, which sums over the longer axis first.
    if gates.shape[1] > gates.shape[2]:
        matches = np.vecdot(signals, weights.conj().astype(gates.dtype) @ gates).T
    else:
        steered = signals.conj().astype(gates.dtype) @ gates.reshape(-1, gates.shape[2]).T
        steered = steered.reshape(len(signals), len(gates), -1)
        matches = (steered @ weights.conj().astype(gates.dtype)[..., None])[..., 0]
    inverse = np.linalg.inv(gram + _RIDGE * np.eye(len(gram)))
    amplitudes = inverse @ matches
    if (residue := detections.residue) is not None and len(fitted := np.flatnonzero(residue.scales)):
        # In these gates the background is one more column in each cluster's fit.
        patterns = residue.nuisance[fitted].reshape(len(fitted), -1)
        norms = np.linalg.norm(patterns, axis=1) * gates.shape[2] ** 0.5
        overlaps = (weights.conj() @ patterns.T) * signals.conj().sum(axis=1)[:, None] / norms
        imitation = inverse @ overlaps
        own = residue.scales[fitted] * norms - together @ (overlaps.conj() * amplitudes[:, fitted])
        amplitudes[:, fitted] -= (
            imitation * own / np.maximum(1 - together @ (overlaps.conj() * imitation).real, _RIDGE)
        )
    return np.asarray(amplitudes)


def _climb(profiles: RealArray, gates: IntArray) -> IntArray:
    """The peak of each profile (T, G) that lies uphill from a gate. One beyond `_REACH` need not be
    reached."""
    each = np.arange(len(gates))
    for _ in range(3):
        around = (gates + np.array([[0], [-1], [1]])).clip(0, profiles.shape[1] - 1)
        if not (steps := profiles[each, around].argmax(axis=0)).any():
            break
        gates = around[steps, each]
    return gates


def _extent(profiles: RealArray, tops: IntArray, levels: RealArray) -> tuple[IntArray, IntArray]:
    """The first and last gate of the stretch about each top in which its profile (T, G) stays above a
    level."""
    gates, below = np.arange(profiles.shape[1]), profiles < levels[:, None]
    before = np.where(below & (gates < tops[:, None]), gates, -1).max(axis=1)
    return before + 1, np.where(below & (gates > tops[:, None]), gates, len(gates)).min(axis=1) - 1
