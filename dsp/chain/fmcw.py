"""From dechirped FMCW samples to range gates.

A chirp of slope mu, mixed with its own echo after a delay tau, leaves a tone of |mu| tau hertz, the beat.
Which side of zero it lies on depends on the mixer. Echo times conj(chirp) gives

    exp(-j 2 pi (f tau + mu tau t)),

whose phase follows docs/conventions.md: it grows as the target approaches. Chirp times conj(echo), as in
TI's radars, gives the conjugate, in which velocities and angles are both mirrored.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, ComplexArray, RealArray


@dataclass(frozen=True)
class Sweep:
    """What turns a beat frequency into a range."""

    #: Negative for a chirp that falls.
    slope_hz_per_s: float
    sample_rate_hz: float
    #: The side of `offset_hz` on which echoes lie. None: above it, and phases are left as they are.
    beat_sign: int | None = None
    #: The beat of an echo at zero range, for a radio that sends a tone beside its carrier.
    offset_hz: float = 0.0

    def gate_m(self, samples: int) -> float:
        """c / 2B, where B is the part of the sweep that so many samples cover."""
        return SPEED_OF_LIGHT_MPS * self.sample_rate_hz / (2 * abs(self.slope_hz_per_s) * samples)


def window(samples: int) -> RealArray:
    """Hann, symmetric about the middle of the chirp, with a sum of 1."""
    return np.asarray(np.sin(np.pi * (np.arange(samples) + 0.5) / samples) ** 2 * (2 / samples))


def range_gates(chirps: ComplexArray, sweep: Sweep, gates: slice = slice(None)) -> ComplexArray:
    """Gates (G, ...) from chirps (T, ...). Of all T, gate g lies at g times `sweep.gate_m(T)`.

    An echo in the middle of a gate keeps its amplitude, and has its phase at the middle of the chirp, so the
    carrier is the frequency there. Each chirp's mean, the converter's offset, is taken out first.
    """
    samples = len(chirps)
    dtype = np.result_type(chirps.dtype, np.complex64)
    column = (slice(None), *[None] * (chirps.ndim - 1))
    from_middle = np.arange(samples) - (samples - 1) / 2
    taper = window(samples)
    beats = chirps - np.tensordot(taper.astype(dtype), chirps, 1)
    beats *= (taper * np.exp(-2j * np.pi * sweep.offset_hz / sweep.sample_rate_hz * from_middle))[column]
    if sweep.beat_sign == -1:
        np.conjugate(beats, out=beats)
    # The beats are now positive, which for a rising chirp is the conjugate of the convention.
    recentre = np.exp(-2j * np.pi * np.arange(samples)[gates] * from_middle[0] / samples).astype(dtype)
    found: ComplexArray = np.multiply(
        fft.fft(beats, axis=0, overwrite_x=True)[gates], recentre[column], order="C"
    )
    if sweep.beat_sign is not None and sweep.slope_hz_per_s > 0:
        np.conjugate(found, out=found)
    return found
