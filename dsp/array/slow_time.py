"""Slow time, evenly sampled or not: a target's tone, and the transform to Doppler bins."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from tbmimo.dsp.array.peaks import AROUND
from tbmimo.dsp.array.steering import TINY, phasors
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray

#: Up to so many samples, a product with a matrix is quicker than an FFT.
_MAX_BY_MATRIX = 64
#: A Hann window leaves a true peak more than this share of its power, and a sidelobe far less.
TRUE_PEAK = 0.2
#: That window's main lobe is four bins wide. With fewer than twice as many, no bin is clear of it.
_MIN_WINDOWED = 8


class SlowTime:
    """Q samples at `times`, counted in steps; a Doppler is in cycles per step.

    The Doppler bins are an orthonormal basis, in FFT order. For uneven times it is the one nearest to the
    tones at those times, so white noise stays white. With `moving_only` the data's mean has been removed.

    A `width` of less than Q stands for only so many bins about zero, cut from under a Hann window. To 70 dB
    they are the bins of that many windowed samples, spread over the same time.
    """

    def __init__(self, length: int, times: RealArray | None, moving_only: bool, width: int | None) -> None:
        #: How many steps the CPI lasts, and how many samples and bins stand for it.
        self.length, self.pulses = length, width or length
        self.moving_only, self.is_even, self.is_cut = moving_only, times is None, self.pulses < length
        self.times = np.arange(self.pulses) * (length / self.pulses) if times is None else times - times[0]
        self.dopplers = fft.fftfreq(self.pulses) * (self.pulses / length)
        #: (3, Q): each bin and its neighbours.
        self.around: IntArray = (np.arange(self.pulses) + AROUND) % self.pulses
        #: Whether a Hann window can tell a Doppler sidelobe from a peak. A cut has been under one already.
        self.shows_sidelobes = self.pulses >= _MIN_WINDOWED and not self.is_cut
        self.by_matrix = self.pulses <= _MAX_BY_MATRIX or not self.is_even
        window = (
            (1 - np.cos(2 * np.pi * self.times / length)) / 1.5**0.5 if self.is_cut else np.ones(self.pulses)
        )
        self._radians = 2 * np.pi * self.times
        slopes = np.stack([np.ones(self.pulses), 1j * (self._radians - self._radians.mean())])
        self._ramps = window * slopes * self.pulses**-0.5
        #: How many bins make one independent value. A tone gathers that many times one bin's noise.
        self.noise_gain = float(np.mean(window**4))

    def bins_of(self, dopplers: RealArray) -> IntArray:
        """The bins nearest to these Dopplers."""
        return np.asarray(np.rint((dopplers - np.rint(dopplers)) * self.length).astype(int) % self.pulses)

    def centre_of(self, powers: RealArray) -> tuple[RealArray, RealArray, RealArray]:
        """The circular mean Doppler of spectra (..., Q), its variance, and their concentration.

        That is the squared resultant: 1 for a tone, 0.4 for half the bins, and about 2 / Q for white noise.
        """
        shares = powers / (powers.sum(axis=-1, keepdims=True) + TINY)
        cycles = np.arange(self.pulses) / self.pulses
        resultant = shares @ phasors(2 * np.pi * cycles)
        centres = np.angle(resultant) / (2 * np.pi)
        offsets = ((cycles - centres[..., None] + 0.5) % 1 - 0.5) * self.pulses
        variance = np.vecdot(shares**2, offsets**2 + 1 / 12) * self.noise_gain / self.length**2
        return (
            centres * (self.pulses / self.length),
            variance,
            np.maximum(np.abs(resultant) ** 2, self.is_cut),
        )

    @cached_property
    def basis(self) -> ComplexArray:
        """The unitary (Q, Q) matrix that takes rows of samples to rows of bins."""
        matrix = phasors(-2 * np.pi * np.outer(self.times, self.dopplers)) / self.pulses**0.5
        if self.is_even:
            return np.asarray(matrix)
        left, _, right = np.linalg.svd(matrix)
        return np.asarray(left @ right)

    def to_bins(self, samples: ComplexArray) -> ComplexArray:
        """The Doppler bins (..., Q) of samples (..., Q), in the same precision."""
        if not self.by_matrix:
            return np.asarray(fft.fft(samples, norm="ortho"))
        basis = self.basis.astype(np.complex64) if samples.dtype == np.complex64 else self.basis
        return np.asarray(samples.reshape(-1, self.pulses) @ basis).reshape(samples.shape)

    def to_cells(self, samples: ComplexArray, offsets: RealArray) -> ComplexArray:
        """Snapshots (G, Q, S C) of samples (G, S, C, Q), without each bin's phase ramp over the slots."""
        count, slots, channels, _ = samples.shape
        weights = _cell_weights(self, offsets.tobytes())
        if self.by_matrix:
            cells = np.empty((count, self.pulses, slots, channels), np.complex64)
            np.matmul(weights, samples.swapaxes(2, 3), out=cells.swapaxes(1, 2))
            return cells.reshape(count, self.pulses, -1)
        # The FFT copies its input anyway, so the transposition costs nothing.
        cells = fft.fft(samples.reshape(count, -1, self.pulses).swapaxes(1, 2), axis=1, norm="ortho")
        cells *= weights[..., 0].T.repeat(channels, axis=1)
        return np.asarray(cells)

    def to_samples(self, bins: ComplexArray) -> ComplexArray:
        """The inverse of `to_bins`."""
        return np.asarray(bins @ self.basis.conj().T if self.by_matrix else fft.ifft(bins, norm="ortho"))

    def tones(self, dopplers: RealArray) -> ComplexArray:
        """For Dopplers (...), rows of bins (..., 2, Q): the unit tone, and its derivative by the Doppler."""
        dopplers = dopplers - np.rint(dopplers) if self.is_cut else dopplers
        samples = phasors(dopplers[..., None] * self._radians)
        if self.by_matrix and not self.moving_only:
            return (samples.reshape(-1, self.pulses) @ self._to_tones).reshape(
                *dopplers.shape, 2, self.pulses
            )
        samples = samples[..., None, :] * self._ramps
        if not self.moving_only:
            return self.to_bins(samples)
        samples -= samples.mean(axis=-1, keepdims=True)
        return self.to_bins(samples / (np.linalg.norm(samples[..., :1, :], axis=-1, keepdims=True) + 1e-10))

    @cached_property
    def _to_tones(self) -> ComplexArray:
        return np.hstack([ramp[:, None] * self.basis for ramp in self._ramps])

    @cached_property
    def static(self) -> ComplexArray:
        """The bins (Q,) of a unit tone without Doppler."""
        return self.to_bins(np.full(self.pulses, self.pulses**-0.5, complex))

    @cached_property
    def fine_dopplers(self) -> RealArray:
        """The Dopplers of `spectrum`: every half bin, in FFT order."""
        return (
            np.asarray(fft.fftfreq(2 * self.pulses) * (self.pulses / self.length))
            if self.pulses > 1
            else np.zeros(1)
        )

    @cached_property
    def searched(self) -> BoolArray:
        """Which of `fine_dopplers` may hold an echo. At a cut's ends, the neighbouring cuts take over."""
        return np.abs(self.fine_dopplers) * self.length < (self.pulses / 2 - 1.25 if self.is_cut else np.inf)

    def spectrum(self, bins: ComplexArray) -> ComplexArray:
        """How much of the unit tone at each of `fine_dopplers` rows of bins hold, in single precision."""
        bins = bins.astype(np.complex64, copy=False)
        if self.by_matrix:
            return (bins.reshape(-1, self.pulses) @ self._fine).reshape(
                *bins.shape[:-1], len(self.fine_dopplers)
            )
        return np.asarray(fft.fft(fft.ifft(bins), 2 * self.pulses))

    @cached_property
    def _fine(self) -> ComplexArray:
        return self.tones(self.fine_dopplers)[:, 0].T.conj().astype(np.complex64, "C")


def slow_time_of(
    pulses: int, times: RealArray | None = None, moving_only: bool = False, width: int | None = None
) -> SlowTime:
    """The slow time of a CPI, built once for all that ask for the same."""
    return _slow_time(
        pulses, None if times is None else np.asarray(times, float).tobytes(), moving_only, width
    )


@lru_cache(maxsize=8)
def _slow_time(pulses: int, times: bytes | None, moving_only: bool, width: int | None) -> SlowTime:
    return SlowTime(pulses, None if times is None else np.frombuffer(times), moving_only, width)


@lru_cache(maxsize=8)
def _cell_weights(slow: SlowTime, offsets: bytes) -> ComplexArray:
    """What undoes each slot's phase in each bin (S, Q, 1), times the transform itself if that is a matrix."""
    ramps = phasors(-2 * np.pi * np.outer(np.frombuffer(offsets), slow.dopplers))[..., None]
    return np.asarray(ramps * slow.basis.T if slow.by_matrix else ramps, np.complex64)


def hann(bins: ComplexArray) -> ComplexArray:
    """Doppler bins (..., Q) as they are under a Hann window that leaves white noise its power."""
    padded = np.concatenate([bins[..., -1:], bins, bins[..., :1]], axis=-1)
    return hann_bin(padded[..., :-2], bins, padded[..., 2:])


def hann_bin(before: ComplexArray, own: ComplexArray, after: ComplexArray) -> ComplexArray:
    """The same for single bins, from their neighbours. The taps -1/2, 1, -1/2 have an energy of 1.5."""
    windowed: ComplexArray = before + after
    windowed *= -0.5
    windowed += own
    windowed *= 1.5**-0.5
    return windowed
