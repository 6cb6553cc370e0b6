"""The matched part of each pulse, freed of the receivers' faults in blocks that fit the cache."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from tbmimo.dsp.chain.spurs import Spurs
from tbmimo.model.adc_codes import AdcCodes, Samples
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray


@dataclass(frozen=True, eq=False)
class Bodies:
    #: (rows, Q, slots, P), as they were captured.
    samples: Samples
    #: The offset and the spurs, and (Q, slots) where each body begins in the capture. None if they are clean.
    spurs: Spurs | None = None
    starts: IntArray | None = None
    #: (rows,): each one's IQ imbalance.
    image: ComplexArray | None = None

    def first(self, rows: int) -> "Bodies":
        """Those of the first so many rows."""
        return Bodies(self.samples[:rows], self.spurs, self.starts, self.image)

    def unscaled(self) -> tuple["Bodies", int]:
        """The same in the converter's own counts, which spares a pass over them; and their full scale."""
        if not isinstance(self.samples, AdcCodes) or (spurs := self.spurs) is None:
            return self, 1
        scale = self.samples.full_scale
        spurs = Spurs(spurs.cycles, spurs.amplitudes * scale, spurs.dc * scale)
        return Bodies(AdcCodes(self.samples.pairs, 1), spurs, self.starts, self.image), scale

    def spectra(self, rows: slice = slice(None), pulses: slice = slice(None)) -> ComplexArray:
        """The clean spectra (rows, slots, pulses, P) of some of them."""
        samples = np.asarray(self.samples[rows, pulses].swapaxes(1, 2))
        if self.spurs is None or self.starts is None:
            return np.asarray(fft.fft(samples))
        block = without_image(samples, None if self.image is None else self.image[rows])
        if len(self.spurs.cycles):
            self.spurs.subtract(block, self.starts[pulses].T, rows)
        spectra: ComplexArray = fft.fft(block, overwrite_x=True)
        offsets = spectra[..., 0].T
        offsets -= block.shape[3] * self.spurs.dc[rows][: len(block)]
        return spectra

    def mean(self, used: BoolArray) -> ComplexArray:
        """(rows, slots, P): the clean mean of some pulses."""
        samples = np.asarray(self.samples.swapaxes(1, 2))
        weights = (used / np.count_nonzero(used)).astype(samples.dtype)
        mean = without_image(weights @ samples, self.image)
        if self.spurs is not None and self.starts is not None:
            self.spurs.subtract(mean, self.starts.T, weights=weights)
            mean -= self.spurs.dc[: len(mean), None, None]
        return mean


def without_image(samples: ComplexArray, image: ComplexArray | None) -> ComplexArray:
    """A copy of samples (rows, ...) with each row's IQ imbalance undone, up to a gain."""
    if image is None:
        return samples.copy()
    corrected: ComplexArray = np.conjugate(samples, order="C")
    corrected *= -image[: len(samples)].astype(samples.dtype).reshape(-1, *[1] * (samples.ndim - 1))
    corrected += samples
    return corrected
