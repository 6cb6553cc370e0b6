"""The phase that synthesisers add to each pulse, measured on the strongest still echo and taken out.

Phase noise decorrelates within microseconds, so a marker says little of the pulse that follows it. The
leakage in the pulse itself says all. An echo that moves in the same gate modulates amplitude as much as
phase, and only at its own Doppler, so only what is phase alone is removed, by a Wiener filter.
"""

import statistics
from functools import lru_cache

import numpy as np
from scipy import fft

from tbmimo.model.arrays import ComplexArray, RealArray

#: Fewer slow-time samples cannot tell a Doppler from noise.
MIN_SAMPLES = 4
#: One Doppler, or the trend, is taken for phase where that has this much more power than the amplitude.
PHASE_ALONE = 10.0
#: So are all Dopplers together, at their median.
PHASE_ALONE_OVERALL = 2.0
#: White phase noise on two or more channels exceeds this multiple of its mean at 1 Doppler in 2000.
WHITE_PEAK = 5.0


def pulse_phases(gate: ComplexArray, times: RealArray) -> RealArray | None:
    """The phase (slots, N, Q), about its mean, of each receiver in each slot of a gate (slots, J, N, Q).

    None if no change from pulse to pulse is phase alone.
    """
    slots, _, receivers, count = gate.shape
    if count < MIN_SAMPLES:
        return None
    still = gate.sum(axis=-1, keepdims=True, dtype=complex) / count
    sizes = np.sqrt(np.square(np.abs(still)).sum(axis=1)).reshape(-1, 1) + 1e-30
    ratio = (still.conj() * gate).sum(axis=1).reshape(-1, count) / sizes**2 + 1e-30
    # Amplitude and phase, twice. Both are in the units of the echo, in which noise is alike on all channels.
    parts = np.empty((4, *ratio.shape))
    parts[0], parts[1] = np.abs(ratio), np.arctan2(ratio.imag, ratio.real)
    parts[:2] -= parts[:2].sum(axis=2, keepdims=True) / count
    parts[:2] *= sizes

    # An offset in frequency is a trend, whose spectrum would fill every Doppler. It is taken out first.
    taper, to_slope, trend = _slow_time(np.asarray(times, float).tobytes())
    slopes = parts[:2] @ to_slope
    am_trend, pm_trend = np.vecdot(slopes, slopes).tolist()
    offset = np.zeros(1)
    if pm_trend > PHASE_ALONE * am_trend:
        offset = _wiener(sizes, pm_trend - PHASE_ALONE * am_trend, am_trend) * slopes[1, :, None] * trend
        parts[1] -= offset

    # The taper keeps a moving echo's sidelobes out of the estimate of the phase's own spectrum.
    np.multiply(parts[:2], taper, out=parts[2:])
    spectra = fft.rfft(parts)
    am, pm, tapered_am, tapered_pm = np.square(np.abs(spectra)).sum(axis=1)
    white = max(statistics.median((tapered_pm - PHASE_ALONE_OVERALL * tapered_am).tolist()), 0.0)
    wanted = np.maximum(white, tapered_pm - PHASE_ALONE * np.maximum(tapered_am, am))
    if not (np.count_nonzero(wanted) or np.count_nonzero(offset)):
        return None
    other = np.maximum(am, pm - WHITE_PEAK * wanted)
    phase = offset + fft.irfft(spectra[1] * _wiener(sizes, wanted, other), count)
    return np.asarray(phase / sizes).reshape(slots, receivers, count)


@lru_cache(maxsize=8)
def _slow_time(times: bytes) -> tuple[RealArray, RealArray, RealArray]:
    """For samples at these times: a taper of unit power, the weights that give a slope, and a unit slope."""
    steps = np.frombuffer(times)
    taper = np.sin(np.pi * (np.arange(len(steps)) + 0.5) / len(steps)) ** 2
    centred = steps - taper @ steps / taper.sum()
    return taper / np.sqrt(np.mean(taper**2)), taper * centred / (taper @ centred**2), steps - steps.mean()


def _wiener(sizes: RealArray, wanted: RealArray | float, other: RealArray | float) -> RealArray:
    """The gain of each channel (channels, 1), given two powers that are summed over all channels."""
    own = sizes**2 * (len(sizes) / np.vdot(sizes, sizes)) * wanted
    return np.asarray(own / (own + other + 1e-300))
