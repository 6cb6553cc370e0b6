"""The phase slope of samples taken at known places: a direction across origins, a Doppler across pulses."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from tbmimo.model.arrays import ComplexArray, RealArray

#: Steps stop once they move the outermost phase by about this many radians; the next would be far smaller.
SETTLED = 1e-2


@dataclass(frozen=True, eq=False)
class Ramp:
    """Samples exp(2j pi places . slope), for places (P, axes)."""

    places: RealArray

    @cached_property
    def radians(self) -> RealArray:
        """Phase for each unit of slope, about the middle of the places, shape (axes, P)."""
        return np.ascontiguousarray(2 * np.pi * (self.places - self.places.mean(axis=0)).T)

    @cached_property
    def _terms(self) -> tuple[ComplexArray, RealArray, float]:
        regression = np.linalg.pinv(self.radians, rtol=1e-6) * len(self.places)
        return -1j * self.radians, regression, SETTLED / float(np.abs(self.radians).max())

    def sharpen(self, samples: ComplexArray, slopes: RealArray) -> RealArray:
        """The periodogram's peak next to each slope (L, axes), for rows of samples, by Gauss-Newton steps."""
        exponent, regression, settled = self._terms
        for _ in range(12):
            level = samples * np.exp(slopes @ exponent)
            step = (level / (level.sum(axis=1, keepdims=True) + 1e-150)).imag @ regression
            slopes = slopes + step
            if np.abs(step).max() < settled:
                break
        return slopes


@lru_cache(maxsize=4)
def _pulse_ramp(pulses: int) -> Ramp:
    return Ramp(np.arange(float(pulses))[:, None])


def dopplers(slow_time: ComplexArray) -> RealArray | None:
    """The strongest tone of each row (L, Q), in cycles per pulse; None for a single pulse."""
    pulses = slow_time.shape[1]
    if pulses == 1:
        return None
    size = 4 << (pulses - 1).bit_length()
    coarse = np.abs(np.fft.fft(slow_time, size)).argmax(axis=1)[:, None] / size
    return np.asarray((_pulse_ramp(pulses).sharpen(slow_time, coarse)[:, 0] + 0.5) % 1 - 0.5)
