"""Each receive channel's spectrum: of its samples where the frame has them, and else over slow time."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from tbmimo.dsp.chain.maps import relative_db, scaled
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.frame import Frame

#: Welch's method, on at most so many segments of so many samples.
MAX_SEGMENTS, SEGMENT_SAMPLES = 64, 128


@dataclass(frozen=True, eq=False)
class Spectra:
    x: RealArray  # (F,)
    power_db: RealArray  # (channels, F)
    x_label: str
    y_label: str

    @classmethod
    def of(cls, frame: Frame) -> "Spectra":
        cycles = fft.fftshift(fft.fftfreq(SEGMENT_SAMPLES))
        if frame.raw is not None:
            rate_mhz = frame.bench.config.radio.sample_rate_hz / 1e6
            power_db = relative_db(_welch(np.nan_to_num(frame.raw.samples)), peak=1.0)
            return cls(cycles * rate_mhz, power_db, "offset from the carrier (MHz)", "dBFS in a bin")
        # The Doppler spectrum of a gate is enough to compare channels, and all gates would cost far more.
        rows = np.moveaxis(scaled(frame.tensor), 2, 0)
        times_s = frame.slow_time_s
        if times_s is None or len(times_s) < 2:
            power = _welch(rows)
        else:
            steps = (times_s - times_s[0]) / np.mean(np.diff(times_s))
            kernel = _window(len(steps))[:, None] * np.exp(-2j * np.pi * np.outer(steps, cycles))
            power = np.mean(np.abs(rows @ kernel) ** 2, axis=(1, 2))
        return cls(cycles, relative_db(power), "Doppler, strongest gate (cycles per sample)", "power (dB)")


def _window(length: int) -> RealArray:
    """Hann's, scaled so that a tone of amplitude 1 has a power of 1."""
    window = np.hanning(length + 2)[1:-1]
    return np.asarray(window / window.sum(), np.float32)


def _welch(samples: ComplexArray) -> RealArray:
    """The mean power (channels, F) of (channels, ..., time), from segments spread over all of the time."""
    length = min(samples.shape[-1], SEGMENT_SAMPLES)
    count = min(samples.shape[-1] // length, MAX_SEGMENTS)
    starts = np.linspace(0, samples.shape[-1] - length, count).astype(int)
    spectra = fft.fft(samples[..., starts[:, None] + np.arange(length)] * _window(length), SEGMENT_SAMPLES)
    power = np.abs(spectra.reshape(len(samples), -1, SEGMENT_SAMPLES)) ** 2
    return np.asarray(fft.fftshift(power.mean(axis=1), axes=-1))
