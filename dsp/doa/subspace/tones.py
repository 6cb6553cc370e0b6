"""The phase slope of samples taken at known places: a direction across origins, a Doppler across pulses."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tbmimo.dsp.array.steering import phasors
from tbmimo.model.arrays import ComplexArray, RealArray

#: Steps stop once they move the outermost phase by about this many radians; the next would be far smaller.
SETTLED = 3e-2
#: Up to this many pulses, a product with the Fourier matrix takes less time than setting up an FFT.
FEW_PULSES = 64


@dataclass(frozen=True, eq=False)
class Ramp:
    """Samples exp(2j pi places . slope), for places (P, axes)."""

    places: RealArray

    @cached_property
    def radians(self) -> RealArray:
        """Phase for each unit of slope, about the middle of the places, shape (axes, P)."""
        return np.ascontiguousarray(2 * np.pi * (self.places - self.places.mean(axis=0)).T)

    @cached_property
    def _terms(self) -> tuple[RealArray, ComplexArray, float]:
        regression = np.linalg.pinv(self.radians, rtol=1e-6) * len(self.places)
        weights = np.column_stack([np.ones(len(self.places), complex), regression])
        return -self.radians, weights, SETTLED / float(np.abs(self.radians).max())

    def sharpen(self, samples: ComplexArray, slopes: RealArray) -> RealArray:
        """The periodogram's peak next to each slope (L, axes), for rows of samples, by Gauss-Newton steps."""
        levelling, weights, settled = self._terms
        for _ in range(12):
            # The levelled samples' plain sum, and their regression on each axis.
            sums = (samples * phasors(slopes.dot(levelling))).dot(weights)
            step = (sums[:, 1:] / (sums[:, :1] + 1e-150)).imag
            slopes = slopes + step
            if np.vdot(step, step) < settled**2:
                break
        return slopes


@lru_cache(maxsize=4)
def _pulse_ramp(pulses: int) -> Ramp:
    return Ramp(np.arange(float(pulses))[:, None])


@lru_cache(maxsize=4)
def _fourier(pulses: int, size: int) -> ComplexArray:
    return np.fft.fft(np.eye(pulses), size)


def dopplers(slow_time: ComplexArray) -> list[float] | None:
    """The strongest tone of each row (L, Q), in cycles per pulse; None for a single pulse."""
    pulses = slow_time.shape[1]
    if pulses == 1:
        return None
    size = 2 << (pulses - 1).bit_length()
    spectra = slow_time.dot(_fourier(pulses, size)) if pulses <= FEW_PULSES else np.fft.fft(slow_time, size)
    coarse = []
    for row in np.abs(spectra):
        # A parabola through the peak starts so near that one step finishes.
        top = int(row.argmax())
        before, peak, after = row.item(top - 1), row.item(top), row.item(top + 1 - size)
        coarse.append([(top + (after - before) / (4 * peak - 2 * (before + after) + 1e-300)) / size])
    fine = _pulse_ramp(pulses).sharpen(slow_time, np.array(coarse))
    return [(cycles + 0.5) % 1 - 0.5 for (cycles,) in fine.tolist()]
