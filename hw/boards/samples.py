"""The DACs' codes for a drive, and the check that a capture has lost no samples."""

import numpy as np

from tbmimo.model.adc_codes import Samples
from tbmimo.model.arrays import ComplexArray


def to_codes(drive: ComplexArray, bits: int) -> ComplexArray:
    """The nearest values of a DAC that takes the top `bits` of an int16. pyadi-iio would cut and wrap."""
    half = 1 << (bits - 1)
    parts = np.ascontiguousarray(drive, np.complex64).view(np.float32)
    codes = np.clip(np.rint(parts * half), -half, half - 1) * (1 << (16 - bits))
    return np.asarray(codes.view(np.complex64))


def slipped(samples: Samples, period: int) -> bool:
    """Whether the strongest row's last period is a shifted copy of its first: samples went missing between.

    It needs a signal that the correlation of two periods lifts out of the noise.
    """
    whole = samples.shape[1] // period * period
    if whole < 2 * period:
        return False
    row = samples[int(np.argmax(np.var(np.asarray(samples[:, :period]), axis=1)))]
    starts = (0, period, whole - period)
    parts = (np.asarray(row[start : start + period]) for start in starts)
    first, second, last = (part - part.mean() for part in parts)
    match = np.abs(np.fft.ifft(np.fft.fft(last) * np.fft.fft(first).conj()))
    lag = int(np.argmax(match))
    # Unrelated periods match by a Rayleigh variable, which passes this at one lag in 1e7 captures.
    chance = np.linalg.norm(first) * np.linalg.norm(last) * np.sqrt(np.log(1e7 * period) / period)
    # Two targets that trade places in phase match each other by half, and at both signs of the lag.
    signal, mirrored = abs(np.vdot(first, second)), match[-lag] * (2 * lag != period)
    return bool(match[lag] > max(chance, 0.7 * signal, 1.2 * match[0], 1.5 * mirrored))
