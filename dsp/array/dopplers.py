"""The Doppler of an echo whose slow-time amplitudes are known."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from tbmimo.dsp.array.peaks import AROUND, peak_offset
from tbmimo.dsp.array.slow_time import SlowTime
from tbmimo.dsp.array.steering import phasors, power
from tbmimo.model.arrays import ComplexArray, RealArray

#: Up to so many pulses, a product with the tones is quicker than an FFT.
_MAX_BY_MATRIX = 64


def strongest_tones(slow: SlowTime, samples: ComplexArray) -> RealArray:
    """The Doppler of the strongest tone in each row of samples (L, Q), within half a cycle of zero."""
    if slow.pulses == 1:
        return np.zeros(len(samples))
    bins, (radians, steepness, tones) = 2 * slow.pulses, _tables(slow)
    powers = power(np.fft.fft(samples, bins) if tones is None else samples.dot(tones))
    top = powers.argmax(axis=1)
    dopplers = (
        top + peak_offset(*powers.take((top + AROUND) % bins + np.arange(0, powers.size, bins)))
    ) / bins
    dopplers -= np.rint(dopplers)
    # That is within a hundredth of a bin. A peak is symmetric, so one Gauss-Newton step cubes the error.
    tone = phasors(dopplers[:, None] * radians)
    slope = tone * radians
    if slow.moving_only:
        tone, slope = (rows - rows.mean(axis=1, keepdims=True) for rows in (tone, slope))
        norms = np.vecdot(tone, tone).real + 1e-12
        slope -= tone * (np.vecdot(tone, slope) / norms)[:, None]
        steepness = np.vecdot(slope, slope).real * (slow.pulses / norms) + 1e-12
    dopplers += (np.vecdot(slope, samples) / (np.vecdot(tone, samples) + 1e-300)).imag * (
        slow.pulses / steepness
    )
    return np.asarray(dopplers - np.rint(dopplers))


def tone_std(slow: SlowTime, snr: float) -> float:
    """The Cramér-Rao bound on the Doppler of a tone with this energy over noise (Rife and Boorstyn 1974)."""
    return math.sqrt(slow.pulses / (2 * snr * _tables(slow)[1])) if slow.pulses > 1 else math.inf


@lru_cache(maxsize=8)
def _tables(slow: SlowTime) -> tuple[RealArray, Any, ComplexArray | None]:
    """Each sample's phase for a unit of Doppler, their sum of squares, and the conjugate tones (Q, 2 Q)."""
    radians = 2 * np.pi * (slow.times - slow.times.mean())
    if slow.pulses > _MAX_BY_MATRIX and slow.is_even:
        return radians, float(radians @ radians), None
    return (
        radians,
        float(radians @ radians),
        slow.to_samples(slow.tones(slow.fine_dopplers)[:, 0]).conj().T.copy(),
    )
