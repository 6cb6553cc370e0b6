"""The one strong source in a tensor: a steady echo, or noise that all channels share."""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import minimize_scalar

from tbmimo.model.arrays import ComplexArray, RealArray


@dataclass(frozen=True, eq=False)
class Source:
    #: Its rms amplitude and its phase on each channel, and the variance of each: NaN from one snapshot.
    response: ComplexArray
    variance: RealArray
    #: In cycles per pulse; None for a source that is no tone.
    doppler: float | None


def strongest_source(samples: ComplexArray) -> Source:
    """The strongest tone in (channels, snapshots), unless it is the smaller part of a wide-band source.

    A tone is preferred, since its Doppler parts it from whatever else is there.
    """
    samples = samples.astype(complex)
    channels, snapshots = samples.shape
    if snapshots == 1:
        return Source(samples[:, 0], np.full(channels, np.nan), 0.0)
    tone = _strongest_tone(samples)
    if channels == 1:
        return tone
    left, sizes, right = np.linalg.svd(samples, full_matrices=False)
    # Noise alone gives a largest squared singular value of its power times this (Marchenko and Pastur).
    edge = (np.sqrt(channels) + np.sqrt(snapshots)) ** 2
    noise = np.sum(sizes[1:] ** 2) / ((channels - 1) * (snapshots - 1))
    if sizes[0] ** 2 - edge * noise < 2 * snapshots * np.vdot(tone.response, tone.response).real:
        return tone
    return _shared_signal(samples, left[:, 0], sizes[0] * right[0])


def _strongest_tone(samples: ComplexArray) -> Source:
    snapshots = samples.shape[1]

    def wave(doppler: float) -> ComplexArray:
        return np.asarray(np.exp(2j * np.pi * doppler * np.arange(snapshots)))

    power = np.sum(np.abs(np.fft.fft(samples, 2 * snapshots)) ** 2, axis=0)
    coarse, step = np.fft.fftfreq(2 * snapshots)[np.argmax(power)], 0.5 / snapshots
    found = minimize_scalar(
        lambda offset: -np.linalg.norm(samples @ wave(-coarse - offset * step)), bounds=(-1, 1)
    )
    doppler = float(coarse + found.x * step)
    response = samples @ wave(-doppler) / snapshots
    rest = np.abs(np.fft.fft(samples - np.outer(response, wave(doppler))) / snapshots) ** 2
    # The median over Doppler passes over other movers. That of an exponential is ln 2 of its mean.
    return Source(response, np.median(rest, axis=1) / np.log(2), doppler)


def _shared_signal(samples: ComplexArray, direction: ComplexArray, signal: ComplexArray) -> Source:
    """Each channel against the signal as the others hear it, so that its own noise adds nothing to it."""
    snapshots = samples.shape[1]
    others = signal - direction.conj()[:, None] * samples
    rms = np.sqrt(np.mean(np.abs(signal) ** 2))
    heard = np.maximum(1 - np.abs(direction) ** 2, 1e-12)
    response = np.vecdot(others, samples) / (snapshots * rms * heard)
    scale = np.mean(np.abs(others) ** 2, axis=1)
    rest = np.mean(np.abs(samples) ** 2, axis=1) * scale - np.abs(np.vecdot(others, samples) / snapshots) ** 2
    return Source(response, np.maximum(rest, 0) / (snapshots * (rms * heard) ** 2), None)
