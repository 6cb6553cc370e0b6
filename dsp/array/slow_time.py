"""Slow time, evenly sampled or not: a target's tone, and the transform to Doppler bins."""

from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from tbmimo.dsp.array.steering import phasors
from tbmimo.model.arrays import ComplexArray, RealArray

#: Up to so many samples, a product with a matrix is quicker than an FFT.
_MAX_BY_MATRIX = 64


class SlowTime:
    """Q samples at `times`, counted in steps; a Doppler is in cycles per step.

    The Doppler bins are an orthonormal basis, in FFT order. For uneven times it is the one nearest to the
    tones at those times, so white noise stays white. With `moving_only` the data's mean has been removed.
    """

    def __init__(self, pulses: int, times: RealArray | None = None, moving_only: bool = False) -> None:
        self.pulses, self.moving_only, self.is_even = pulses, moving_only, times is None
        self.times = np.arange(pulses, dtype=float) if times is None else times - times[0]
        self.dopplers = fft.fftfreq(pulses)
        self._by_matrix = pulses <= _MAX_BY_MATRIX or not self.is_even
        self._ramps = np.stack([np.ones(pulses), 2j * np.pi * (self.times - self.times.mean())])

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
        if not self._by_matrix:
            return np.asarray(fft.fft(samples, norm="ortho"))
        basis = self.basis.astype(np.result_type(samples, np.complex64), copy=False)
        return np.asarray(samples.reshape(-1, self.pulses) @ basis).reshape(samples.shape)

    def to_samples(self, bins: ComplexArray) -> ComplexArray:
        """The inverse of `to_bins`."""
        return np.asarray(bins @ self.basis.conj().T if self._by_matrix else fft.ifft(bins, norm="ortho"))

    def tones(self, dopplers: RealArray) -> ComplexArray:
        """For Dopplers (...), rows of bins (..., 2, Q): the unit tone, and its derivative by the Doppler."""
        samples = phasors(dopplers[..., None, None] * (2 * np.pi * self.times)) * self._ramps
        if not self.moving_only:
            return self.to_bins(samples * self.pulses**-0.5)
        samples -= samples.mean(axis=-1, keepdims=True)
        return self.to_bins(samples / (np.linalg.norm(samples[..., :1, :], axis=-1, keepdims=True) + 1e-9))

    @cached_property
    def fine_dopplers(self) -> RealArray:
        """The Dopplers of `spectrum`: every half bin, in FFT order."""
        return np.asarray(fft.fftfreq(2 * self.pulses)) if self.pulses > 1 else np.zeros(1)

    def spectrum(self, bins: ComplexArray) -> ComplexArray:
        """How much of the unit tone at each of `fine_dopplers` rows of bins hold, in single precision."""
        bins = bins.astype(np.complex64, copy=False)
        if self._by_matrix:
            return (bins.reshape(-1, self.pulses) @ self._fine).reshape(*bins.shape[:-1], -1)
        return np.asarray(fft.fft(fft.ifft(bins), 2 * self.pulses))

    @cached_property
    def _fine(self) -> ComplexArray:
        return self.tones(self.fine_dopplers)[:, 0].T.conj().astype(np.complex64, "C")


def slow_time_of(pulses: int, times: RealArray | None = None, moving_only: bool = False) -> SlowTime:
    """The slow time of a CPI, built once for all that ask for the same."""
    return _slow_time(pulses, None if times is None else np.asarray(times, float).tobytes(), moving_only)


@lru_cache(maxsize=8)
def _slow_time(pulses: int, times: bytes | None, moving_only: bool) -> SlowTime:
    return SlowTime(pulses, None if times is None else np.frombuffer(times), moving_only)
