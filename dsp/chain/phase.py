"""The phase that synthesisers add to each pulse, measured on the strongest still echo and taken out.

Phase noise decorrelates within microseconds, so a marker says little of the pulse that follows it. The
leakage in the pulse itself says all. An echo that moves in the same gate modulates amplitude as much as
phase, and only at its own Doppler, so only what is phase alone is removed, by a Wiener filter.
"""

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


def pulse_phases(gate: ComplexArray, times: RealArray) -> RealArray:
    """The phase (slots, N, Q), about its mean, of each receiver in each slot of a gate (slots, J, N, Q)."""
    slots, _, receivers, count = gate.shape
    still = gate.mean(axis=-1, keepdims=True, dtype=complex)
    sizes = np.sqrt(np.sum(np.abs(still) ** 2, axis=1)).reshape(-1, 1) + 1e-30
    if count < MIN_SAMPLES:
        return np.zeros((slots, receivers, count))
    ratio = np.sum(still.conj() * gate, axis=1).reshape(-1, count) / sizes**2 + 1e-30
    # Both in the units of the echo, in which noise is alike on all channels.
    amplitude, phase = (
        sizes * (part - part.mean(axis=1, keepdims=True)) for part in (np.abs(ratio), np.angle(ratio))
    )
    taper = np.sin(np.pi * (np.arange(count) + 0.5) / count) ** 2
    # An offset in frequency is a trend, whose spectrum would fill every Doppler. It is taken out first.
    centred, trend = times - taper @ times / taper.sum(), times - times.mean()
    swells, turns = (part @ (taper * centred) / (taper @ centred**2) for part in (amplitude, phase))
    swell, turn = np.array([[swells @ swells], [turns @ turns]])
    offset = _wiener(sizes, np.maximum(turn - PHASE_ALONE * swell, 0), swell) * np.outer(turns, trend)
    phase -= offset

    # The taper keeps a moving echo's sidelobes out of the estimate of the phase's own spectrum.
    scale = taper / np.sqrt(np.mean(taper**2))
    tapered_am, tapered_pm, am = (
        _power(fft.rfft(part)) for part in (amplitude * scale, phase * scale, amplitude)
    )
    white = max(float(np.median(tapered_pm - PHASE_ALONE_OVERALL * tapered_am)), 0.0)
    spectra = fft.rfft(phase)
    wanted = np.maximum(white, tapered_pm - PHASE_ALONE * np.maximum(tapered_am, am))
    other = np.maximum(am, _power(spectra) - WHITE_PEAK * wanted)
    phase = offset + fft.irfft(spectra * _wiener(sizes, wanted, other), count)
    return np.asarray(phase / sizes).reshape(slots, receivers, count)


def _power(spectra: ComplexArray) -> RealArray:
    return np.asarray(np.vecdot(spectra.T, spectra.T).real)


def _wiener(sizes: RealArray, wanted: RealArray, other: RealArray) -> RealArray:
    """The gain of each channel (channels, 1), given two powers that are summed over all channels."""
    own = sizes**2 / np.mean(sizes**2) * wanted
    return np.asarray(own / (own + other + 1e-300))
