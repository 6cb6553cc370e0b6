"""Orthogonal waveform sets, the marker, and the range response that they give."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import ArrayLike

from tbmimo.model.arrays import ComplexArray, RealArray


def hann_band(samples: int, bandwidth: float) -> RealArray:
    """The spectrum of the range response, in FFT order: a Hann window over this share of the sample rate."""
    cycles = np.fft.fftfreq(samples) / bandwidth
    return np.asarray(np.cos(np.pi * cycles) ** 2 * (np.abs(cycles) < 0.5))


def _shaped_sequence(samples: int, root: int, bandwidth: float) -> ComplexArray:
    """A Zadoff-Chu sequence of unit rms whose power spectrum is a Hann window `bandwidth` wide.

    Without the window, an echo between two gates would spill into the other waveforms as 1/lag.
    """
    bins = np.rint(np.fft.fftfreq(samples) * samples).astype(np.int64)
    half_turns = root * bins * (bins + samples % 2) % (2 * samples) / samples
    sequence = np.fft.ifft(np.sqrt(hann_band(samples, bandwidth)) * np.exp(-1j * np.pi * half_turns))
    return np.asarray(sequence / np.sqrt(np.mean(np.abs(sequence) ** 2)))


def _shifts(sequence: ComplexArray, count: int) -> ComplexArray:
    """A read-only view, since a thousand long waveforms would take gigabytes."""
    windows = sliding_window_view(np.tile(sequence, 2), len(sequence))
    return windows[:: -(len(sequence) // count)][:count]


def _quietest_root(samples: int, count: int) -> int:
    """The root that keeps a moving target's spurs away from the gate that holds the target.

    Doppler within a pulse puts spurs at multiples m of the root, falling as 1/m. One that lands a whole
    number of shifts away mixes the waveforms in that very gate, and so bends the beamspace steering vector.
    """
    roots = np.arange(1, samples // 2 + 1)
    roots = roots[np.gcd(roots, samples) == 1]
    orders, shift = np.arange(1, 33), samples // count
    offset = np.abs((np.outer(roots, orders) + shift // 2) % shift - shift // 2)
    return int(roots[np.argmin(np.sum(1 / (orders * (1 + offset**2)) ** 2, axis=1))])


def zadoff_chu(count: int, samples: int, bandwidth: float) -> ComplexArray:
    """Cyclic shifts of one sequence, (count, samples): orthogonal for delays of less than one shift."""
    return _shifts(_shaped_sequence(samples, _quietest_root(samples, count), bandwidth), count)


def lfm(count: int, samples: int, bandwidth: float) -> ComplexArray:
    """Cyclic shifts of one rising chirp. Each peaks at its own time, so Doppler turns each differently."""
    return _shifts(np.roll(_shaped_sequence(samples, 1, bandwidth), samples // 2), count)


def tones(count: int, samples: int, bandwidth: float) -> ComplexArray:
    """The paper's exp(j 2 pi k t / T), k = 1..count. A delay tau turns the kth by 2 pi k tau / T."""
    return np.asarray(np.exp(2j * np.pi * np.outer(np.arange(1, count + 1), np.arange(samples)) / samples))


WAVEFORMS = {"zadoff-chu": zadoff_chu, "lfm": lfm, "tones": tones}


def marker(samples: int, bandwidth: float) -> ComplexArray:
    """A short falling chirp with soft edges and a peak of 1, unlike any of our waveforms."""
    time = np.arange(samples) - (samples - 1) / 2
    edge = np.minimum(1, (samples / 2 - np.abs(time)) / (samples / 8))
    return np.asarray(np.sin(np.pi / 2 * edge) ** 2 * np.exp(-1j * np.pi * bandwidth * time**2 / samples))


def range_response(lag_samples: ArrayLike, bandwidth: float) -> RealArray:
    """The filter's amplitude at a lag from an echo, for all waveforms but `tones`."""
    # sinc(x) + (sinc(x - 1) + sinc(x + 1)) / 2, with one sine that is taken from the nearer of its poles.
    x = np.abs(np.asarray(lag_samples, float) * bandwidth)
    offset = np.where(x < 0.5, x, 1 - x)
    radians = np.pi * offset + 1e-30
    return np.asarray(np.sin(radians) / radians / (1 - offset) / (1 + x))


def range_envelope(lag_samples: ArrayLike, bandwidth: float) -> RealArray:
    """A bound on the range response at this lag or any larger."""
    x = np.maximum(np.asarray(lag_samples, float), 0) * bandwidth
    # The first sidelobe peaks at 2.36, so the bound stays level up to there.
    far = np.maximum(x, 2.3)
    sidelobes = 1 / (np.pi * far * (far**2 - 1))
    return np.asarray(np.maximum(range_response(np.minimum(x, 2), 1.0), sidelobes))


def worst_sidelobe_db(waveforms: ComplexArray, lags: int, bandwidth: float) -> float:
    """For our own sets: the first waveform's highest correlation with any, within +-`lags` and outside its
    main lobe. That of cyclic shifts lies in its autocorrelation, and a tone's own is the highest possible."""
    count, samples = waveforms.shape
    shift, lag = samples // count, np.abs(np.rint(np.fft.fftfreq(samples) * samples))
    correlation = np.abs(np.fft.ifft(np.abs(np.fft.fft(waveforms[0])) ** 2)) / samples
    seen = (np.minimum(lag % shift, -lag % shift) <= lags) & (lag >= 2 / bandwidth)
    return float(20 * np.log10(correlation[seen].max(initial=1e-15)))


def correlation_peaks_db(waveforms: ComplexArray, lags: int, bandwidth: float) -> tuple[float, float, float]:
    """The highest circular correlations among any waveforms of unit rms, within +-`lags`.

    They are with another waveform at no delay, with another at any, and with itself outside the main lobe.
    """
    samples, spectra = waveforms.shape[1], np.fft.fft(waveforms)
    lag = np.abs(np.fft.fftfreq(samples) * samples)
    near, peaks = lag <= lags, np.full(3, 1e-15)
    for row in range(len(spectra)):
        correlation = np.abs(np.fft.ifft(spectra[row] * spectra[row:].conj())) / samples
        own, others = correlation[0, near & (lag >= 2 / bandwidth)], correlation[1:]
        peaks = np.maximum(peaks, [part.max(initial=0) for part in (others[:, 0], others[:, near], own)])
    aligned, delayed, sidelobe = (20 * np.log10(peaks)).tolist()
    return aligned, delayed, sidelobe
