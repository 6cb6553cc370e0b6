"""From the targets of a frame's clusters to those of the frame: each once, at its own range.

Whatever method found a target, its steering vector and slow-time signal give its range profile. That decides
where it peaks, and whether it stands out from the disturbance in its own beam.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tbmimo.dsp.array.least_squares import inverse
from tbmimo.dsp.array.peaks import peak_offset
from tbmimo.dsp.array.steering import energy, power
from tbmimo.dsp.detect.detector import Detections
from tbmimo.dsp.detect.multipath import Returns, doubtful, genuine
from tbmimo.dsp.detect.noise import MIN_CFAR_GATES, beam_interference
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
#: A gate first, so that it wins a tie, and then its neighbours.
_STEPS = np.array([[0], [-1], [1]])
_RIDGE, _TINY = 1e-9, 1e-300


@dataclass(frozen=True, eq=False)
class Located:
    """For each of T targets."""

    #: Where it peaks, in gates, and the standard error of that if its SNR were 1.
    places: RealArray
    widths: RealArray
    energies: RealArray
    #: Whether it is a target of the frame, and not a duplicate or a part of the disturbance.
    real: BoolArray
    #: Whether it is no stronger than a change of the background, or a bounce, that it cannot be told from.
    weak: BoolArray

    def stds(self, snr: RealArray) -> RealArray:
        return np.asarray(np.sqrt(self.widths**2 / snr + _INTERPOLATION_STD**2))


def locate(
    frame: Frame,
    detections: Detections,
    factors: Factors,
    directions: RealArray,
    places: RealArray,
    clusters: IntArray,
    offsets: RealArray,
) -> Located:
    """For targets with these factors and directions (T, 3), found in `clusters` (T,) at `places` (T,).

    `offsets` (T,) says how far each lies from its cluster's Doppler: from 1, it is another cluster's.
    """
    axis, slow, margin = detections.axis, detections.slow, detections.margin
    profiles = _Profiles(frame, detections, factors, clusters, places)
    peaks, energies = profiles.peaks, profiles.energies
    distances = np.abs(peaks - places)
    real = ~profiles.beyond & axis.in_window(peaks) & (distances <= _REACH) & (offsets <= 1)
    if axis.gates >= MIN_CFAR_GATES:
        real &= energies > margin * beam_interference(profiles.powers, detections.floor.min())
    if len(places) > 1:
        real &= energies > profiles.leakage()
        profiles.drop_duplicates(real, distances + offsets / 2)

    weak = np.zeros(len(real), bool)
    if frame.background is not None:
        background = frame.background.reshape(axis.gates, -1)[profiles.tops] * slow.pulses**0.5
        in_beam = power(np.vecdot(profiles.steering, background))
        returns = Returns(peaks, directions, energies, profiles.spectra, in_beam, energy(background))
        real = genuine(frame, detections, returns, real)
        weak = doubtful(frame, detections, returns, real)
    return Located(peaks, profiles.widths, energies, real, weak)


class _Profiles:
    """The range profiles of T targets, and the peak of each that is next to its cluster's place."""

    def __init__(
        self, frame: Frame, detections: Detections, factors: Factors, clusters: IntArray, places: RealArray
    ) -> None:
        self._detections, axis, count = detections, detections.axis, len(places)
        subarray, beam, receive, slow_time = (factor.T for factor in factors)
        spatial = (subarray[:, :, None] * beam[:, None])[..., None] * receive[:, None, None]
        #: (T, P) and (T, Q), of unit length; and (T, Q) the share of each Doppler bin.
        self.steering, self._signals = _unit(spatial.reshape(count, -1)), _unit(slow_time)
        self.spectra = power(detections.slow.to_bins(self._signals))
        #: (T, T): which share a cluster, and the inner products of their steering vectors and signals.
        self._together = clusters[:, None] == clusters
        self._in_space = self.steering.conj() @ self.steering.T
        self._in_time = self._signals.conj() @ self._signals.T
        #: (T, G), and the gate of each one's peak.
        self.powers = power(self._amplitudes(frame.gates.reshape(axis.gates, -1, frame.gates.shape[-1])))
        self.tops = _climb(self.powers, np.rint(places).astype(int))
        before, self.energies, after = (
            self.powers[np.arange(count), axis.around.take(self.tops, axis=1)] + _TINY
        )
        self.peaks = self.tops + peak_offset(before, self.energies, after)
        # The bound for a Gaussian pulse of the same curvature, between one gate and ten in width.
        curvature = np.log(self.energies / before * (self.energies / after))
        self.widths = np.minimum(np.maximum(curvature, 0.01), 2 * np.pi**2 / 3) ** -0.5
        #: Which rise too steeply into the last gate, and so peak beyond it. All of those is only sidelobes.
        self.beyond = (self.tops % (axis.gates - 1) == 0) & axis.is_known
        if np.count_nonzero(self.beyond):
            near, far = axis.envelope(np.array([_REACH - 1, _REACH]))
            self.beyond &= self.energies * far > before * near

    def _amplitudes(self, gates: ComplexArray) -> ComplexArray:
        """Each target's amplitude (T, G) in gates (G, P, Q). Those of one cluster are fitted jointly."""
        steering, signals, together = self.steering, self._signals, self._together
        weights, in_space = steering.conj(), self._in_space
        if (whitener := self._detections.whitener) is not None:
            weights = (weights.reshape(-1, len(whitener)) @ (whitener.conj().T @ whitener)).reshape(
                weights.shape
            )
            weights = weights / (weights * steering).sum(axis=1, keepdims=True)
            in_space = weights @ steering.T
        # One pass in single precision, which sums over the longer axis first.
        unit = self._detections.unit
        gates = np.asarray(gates if unit == 1 else gates / unit, np.complex64)
        beams, tones = weights.astype(np.complex64), signals.astype(np.complex64)
        if gates.shape[1] > gates.shape[2]:
            matches = np.vecdot(tones, beams @ gates).T
        else:
            steered = (tones.conj() @ gates.reshape(-1, gates.shape[2]).T).reshape(len(tones), len(gates), -1)
            matches = (steered @ beams[..., None])[..., 0]
        unmixing = np.eye(len(signals))
        if np.count_nonzero(together) > len(signals):
            unmixing = inverse(in_space * self._in_time * together, _RIDGE)
        amplitudes = (unmixing * unit) @ matches
        if (residue := self._detections.residue) is not None and len(fitted := residue.gates):
            # In these gates the background is one more column in each cluster's fit.
            patterns = residue.nuisance[fitted].reshape(len(fitted), -1)
            norms = np.sqrt(energy(patterns) * gates.shape[2])
            overlaps = (weights @ patterns.T) * signals.conj().sum(axis=1)[:, None] / norms
            imitation = unmixing @ overlaps
            own = residue.scales[fitted] * norms - together @ (overlaps.conj() * amplitudes[:, fitted])
            distinct = 1 - together @ (overlaps.conj() * imitation).real
            amplitudes[:, fitted] -= imitation * own / np.maximum(distinct, _RIDGE)
        return np.asarray(amplitudes)

    def leakage(self) -> RealArray:
        """(T,): the most energy that a target of another cluster could leak into each."""
        axis, alike = self._detections.axis, power(self._in_space)
        apart = np.abs(self.peaks[:, None] - self.peaks)
        # An echo's own beam has its range response. The delay across the array, like any error, spills a
        # little of that response's slope into the other beams.
        response, slope = axis.envelope(np.array([apart, apart - 1]))
        shares = (2 * alike * response + MAX_ERROR * axis.is_known * slope) * (apart > _REACH)
        shares += (
            axis.crosstalk(self.spectra @ np.abs(self._detections.slow.dopplers)) + 2 * alike * self.beyond
        )
        return np.asarray((shares * power(self._in_time) * ~self._together * self.energies).max(axis=1))

    def drop_duplicates(self, real: BoolArray, distances: RealArray) -> None:
        """Of two reports of a target keep the one nearer its cluster, and of two parts of it the stronger."""
        alike, peaks = power(self._in_space), self.peaks
        if not np.count_nonzero(same := (alike > _ALIKE) & ~self._together):
            return
        sizes = np.sqrt(self.spectra)
        smoothed = _unit(sizes + np.roll(sizes, 1, axis=1) + np.roll(sizes, -1, axis=1))
        low, high = _extent(self.powers, self.tops, _DIP * self.energies)
        same &= ((smoothed @ smoothed.T) ** 2 > _NEIGHBOURS) & (low[:, None] - 1 < peaks)
        same &= peaks < high[:, None] + 1
        distances = distances + 1e-9 * np.arange(len(peaks))
        nearer, stronger = distances < distances[:, None], self.energies > self.energies[:, None]
        better = same & np.where(np.abs(peaks[:, None] - peaks) < 1, nearer, stronger)
        for index in (better.any(axis=1) & real).nonzero()[0].tolist():
            if len(others := (better[index] & real).nonzero()[0]) == 1:
                # This cluster may have resolved what the other saw as one. Only the most alike is that one.
                mates = self._together[index] & same[:, others[0]]
                real[index] = (alike[mates, others[0]] > alike[index, others[0]]).any()
            else:
                real[index] = not len(others)


def _unit(rows: NDArray[Any]) -> NDArray[Any]:
    rows = rows * (1 / (np.abs(rows).max(axis=1, keepdims=True) + _TINY))
    return np.asarray(rows * (energy(rows) + _TINY)[:, None] ** -0.5)


def _climb(profiles: RealArray, gates: IntArray) -> IntArray:
    """The peak of each profile (T, G) that lies uphill from a gate, if that is within `_REACH`."""
    each = np.arange(len(gates))
    for _ in range(3):
        around = np.minimum(np.maximum(gates + _STEPS, 0), profiles.shape[1] - 1)
        if not np.count_nonzero(steps := profiles[each, around].argmax(axis=0)):
            break
        gates = around[steps, each]
    return gates


def _extent(profiles: RealArray, tops: IntArray, levels: RealArray) -> tuple[IntArray, IntArray]:
    """The first and last gate of the stretch about each top in which its profile (T, G) exceeds a level."""
    gates, below = np.arange(profiles.shape[1]), profiles < levels[:, None]
    before = np.where(below & (gates < tops[:, None]), gates, -1).max(axis=1)
    return before + 1, np.where(below & (gates > tops[:, None]), gates, len(gates)).min(axis=1) - 1
