"""Doppler spread: when a new peak is only more of a fitted echo, and which bins that echo covers."""

from dataclasses import replace

import numpy as np

from tbmimo.dsp.array.manifold import DOPPLER
from tbmimo.dsp.array.peaks import peak_offset
from tbmimo.dsp.array.slow_time import TRUE_PEAK, SlowTime, hann
from tbmimo.dsp.array.steering import TINY, power
from tbmimo.dsp.doa.ml.disturbance import SAME_DIRECTION, Disturbance
from tbmimo.dsp.doa.ml.model import Echoes
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray

#: A bin belongs to a band from so many times the power of the other beams. One bin makes up for at most four
#: that fall short, so that a strong peak does not bridge the gap to another.
_OCCUPIED, _MAX_CREDIT = 2.0, 4.0
#: Two peaks are separate echoes if the spectrum between them falls below this share of the weaker.
_VALLEY = 0.01
#: Peaks within so many bins are never separate: half the main lobe of a Hann window.
_MAIN_LOBE = 2
#: An echo has the phase ramp of its centre if its spectrum is this concentrated: within 0.1 cycles rms.
_NARROW = 0.67
#: Steering vectors that share so much of their power are within half a beamwidth: sinc(1/2)^2.
_CLOSE = 0.4
#: An echo of more than so many bins sets the level around it, so that its own peaks are no spikes.
_WIDE = 32
#: An echo in over this share of the bins is in all: its peaks and dips are by chance, as those of noise are.
_FILLS_ALL = 2 / 3
#: A peak stands clear of the noise at so many times its power: a chance of 2e-9.
_CLEAR = 20.0


def _windowed(slow: SlowTime, tracks: ComplexArray) -> RealArray:
    """The power (..., Q) of bins (..., F, Q) under a Hann window."""
    return np.asarray(power(tracks if slow.is_cut else hann(tracks)).sum(axis=-2))


def is_true_peak(slow: SlowTime, tracks: ComplexArray, support: RealArray) -> BoolArray:
    """Whether what beams (..., F, Q) hold in the bins of their `support` (..., Q) is no Doppler sidelobe."""
    if not slow.shows_sidelobes:
        return np.ones(support.shape[:-1], bool)
    return np.asarray(
        np.vecdot(_windowed(slow, tracks), support)
        > TRUE_PEAK * np.vecdot(power(tracks).sum(axis=-2), support)
    )


def _around(values: RealArray) -> RealArray:
    """The mean (n, Q) of each bin and the `_MAIN_LOBE` on either side."""
    pulses = values.shape[1]
    return np.asarray(
        values[:, (np.arange(pulses) + np.arange(-_MAIN_LOBE, _MAIN_LOBE + 1)[:, None]) % pulses].mean(axis=1)
    )


def _run(ratios: RealArray, seeds: IntArray) -> BoolArray:
    """The run of bins (n, Q) about each seed that gathers the most power beyond `_OCCUPIED` (Kadane's)."""
    each, steps = np.arange(len(seeds))[:, None], np.arange(ratios.shape[1])
    credit = np.minimum(ratios - _OCCUPIED, _MAX_CREDIT)
    up, down = (
        credit[each, (seeds[:, None] + [[[1]], [[-1]]] * steps) % len(steps)].cumsum(axis=2).argmax(axis=2)
    )
    return np.asarray((steps - (seeds - down)[:, None]) % len(steps) <= (up + down)[:, None])


def _distances(bins: BoolArray) -> IntArray:
    """How far each bin is from the nearest of a set (n, Q), around the circle of Dopplers."""
    pulses = bins.shape[1]
    steps, twice = np.arange(2 * pulses), np.concatenate([bins, bins], axis=1)
    since = steps - np.maximum.accumulate(np.where([twice, twice[:, ::-1]], steps, -pulses), axis=2)
    return np.asarray(np.minimum(since[0, :, pulses:], since[1, :, : pulses - 1 : -1]))


class Spectra:
    """n beams, each in one cluster: the residual's `tracks` (n, F, Q) in them, and the `signals` of the
    echoes that they point at. `seeds` (n,) are the bins of new peaks, and `windows` (n, Q) those of new
    bands."""

    def __init__(
        self,
        disturbance: Disturbance,
        rows: IntArray,
        tracks: ComplexArray,
        signals: ComplexArray,
        seeds: IntArray,
        windows: BoolArray,
    ) -> None:
        self._tracks, self._signals, self._seeds, self._windows = tracks, signals, seeds, windows
        self._slow = slow = disturbance.fit.clusters.slow
        self._spikes = disturbance.fit.clusters.spikes[rows]
        self._is_seed = np.arange(windows.shape[1]) == seeds[:, None]
        self._left, columns = power(tracks).sum(axis=1), tracks.shape[1]
        self._dof = np.maximum(disturbance.dof[rows] * slow.noise_gain - columns, 0.5)
        #: The power that the other beams hold, bin by bin and smoothed.
        self._others = columns * np.maximum(disturbance.energy[rows] - self._left, 0) / self._dof
        self._level = (
            np.minimum(_around(self._others), self._others + 2 * columns * disturbance.noise[rows]) + TINY
        )
        self.powers, self._windowed = (
            power(tracks + signals).sum(axis=1),
            _windowed(self._slow, tracks + signals),
        )

    def joins(self, extended: BoolArray) -> BoolArray:
        """(n,): whether the new peak or band is part of the echo, or only its sidelobe.

        A band reaches further than a tone, by half its width.
        """
        at_seeds = np.arange(len(extended)), self._seeds
        # A tone has been subtracted well, so that its sidelobes need not fill the valley.
        windowed = np.where(extended[:, None], self._windowed, _windowed(self._slow, self._tracks))
        new = self._windows | _run(
            windowed / (self._level + _VALLEY * windowed[at_seeds][:, None]), self._seeds
        )
        own = np.where(
            extended[:, None], _windowed(self._slow, self._signals), power(self._signals).sum(axis=1)
        )
        core = own >= np.where(extended, _VALLEY, 1)[:, None] * own.max(axis=1, keepdims=True)
        reach = np.maximum(np.maximum(core.sum(axis=1), self._windows.sum(axis=1)) // 2, _MAIN_LOBE)
        # The window leaves a true band all its power.
        share = np.where(self._windows.any(axis=1), 0.5, TRUE_PEAK)
        near = self._windows | (_distances(self._is_seed) <= _MAIN_LOBE)
        is_sidelobe = np.vecdot(windowed - self._level, near) < share * np.vecdot(
            self._left - self._level, near
        )
        return np.asarray((np.where(new, _distances(core), len(core.T)).min(axis=1) <= reach) | is_sidelobe)

    def bands(self, others: RealArray | float) -> BoolArray:
        """(n, Q): the bins that the echo fills, with its sidelobes and the new peak.

        Left out are separate peaks in the same beam, bins that something else dominates, such as a DC offset,
        and the bins of other echoes that the beam can hardly tell from its own. `others` (n, Q) is the most
        power that the beam shares with an echo in each bin.
        """
        each = np.arange(len(self.powers))
        tops = np.where(
            self._signals.any(axis=(1, 2)), power(self._signals).sum(axis=1).argmax(axis=1), self._seeds
        )
        new = np.where(self._windows.any(axis=1, keepdims=True), self._windows, self._is_seed)
        # Windowed, the echo ends where it is 30 dB down.
        floor = self._level + _VALLEY / 10 * self._windowed[each, tops][:, None]
        body = _run(self._windowed / floor, tops) | new
        body |= (
            _run(
                self._windowed / (self._level + _VALLEY * self._windowed[each, self._seeds][:, None]),
                self._seeds,
            )
            & (self._windowed[each, self._seeds] > TRUE_PEAK * self.powers[each, self._seeds])[:, None]
        )
        whole = _run(self.powers / self._level, tops) | _run(self.powers / self._level, self._seeds) | body
        peaks = (self._windowed > _CLEAR * self._level) & (self._windowed > self.powers / 2)
        peaks &= self.powers > self._others * self._dof
        outside = _distances(body) > _MAIN_LOBE
        taken = (others > _CLOSE) & (outside | (others < SAME_DIRECTION))
        separate = _distances((peaks & outside) | taken) <= 1
        # A wide echo is weak beside a spike within it, and must not bend to explain that.
        spikes = self._spikes & body & (body.sum(axis=1, keepdims=True) > _WIDE) & (self._windows | ~new)
        own = power(self._signals).sum(axis=1)
        band: BoolArray = whole & ~spikes & ~(separate & ~new) & ~taken
        band |= own > TRUE_PEAK * own.max(axis=1, keepdims=True)
        # Sidelobes do not count, nor does the main lobe that even a tone fills: it is much of a short CPI.
        width = body.sum(axis=1, keepdims=True) - 2 * _MAIN_LOBE
        band |= (width > _FILLS_ALL * band.shape[1]) & ~self._spikes
        return band


def with_bands(
    slow: SlowTime, echoes: Echoes, rows: IntArray, index: IntArray, bands: BoolArray, powers: RealArray
) -> Echoes:
    """With these bands (n, Q) for some echoes, whose beams hold `powers` (n, Q)."""
    points, every, white = echoes.points.copy(), echoes.bands.copy(), echoes.white.copy()
    every[rows, index] |= bands
    centre, _, concentration = slow.centre_of(powers * every[rows, index])
    is_peaked = concentration > _NARROW
    points[rows, index, DOPPLER] = np.where(
        is_peaked, centre + np.rint(points[rows, index, DOPPLER] - centre), 0
    )
    white[rows, index] = ~is_peaked
    return replace(echoes, points=points, bands=every, white=white)


def dopplers_of(slow: SlowTime, signals: ComplexArray) -> tuple[RealArray, RealArray, BoolArray]:
    """The Dopplers of extended echoes' signals (T, F, Q), their variances, and which have one at all.

    It is the spectrum's peak where one tone dominates, as a walker's torso does, and else its centre.
    """
    centres, variance, concentration = slow.centre_of(power(signals).sum(axis=1))
    spectra, each = power(slow.spectrum(signals)).sum(axis=1), np.arange(len(signals))
    tops = spectra.argmax(axis=1)
    before, top, after = spectra[each, (tops + np.arange(-1, 2)[:, None]) % spectra.shape[1]]
    # Fisher's test: the strongest of Q tones has a share g of white noise with a chance of Q (1 - g)^(Q - 1).
    share = top / (power(signals).sum(axis=(1, 2)) + TINY)
    dominates = share > max(0.4, 1 - (1e-3 / slow.pulses) ** (1 / max(slow.pulses - 1, 1)))
    peaks = slow.fine_dopplers[tops] + peak_offset(before, top, after) / (2 * slow.length)
    # Rayleigh's test: white noise exceeds nine times its mean concentration once in 8,000.
    has_centre = concentration > min(18 / slow.pulses, 0.6)
    # A peak is somewhere in its bin.
    variance = np.where(dominates, 1 / (12 * slow.length**2), variance)
    return np.where(dominates, peaks, centres), variance, dominates | has_centre
