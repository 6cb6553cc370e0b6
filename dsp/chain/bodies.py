"""The matched part of each pulse, freed of the receivers' faults in blocks that fit the cache."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from tbmimo.dsp.chain.spurs import Spurs
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray


@dataclass(frozen=True, eq=False)
class Bodies:
    #: (rows, Q, slots, P), as they were captured.
    samples: ComplexArray
    #: The offset and the spurs, and (Q, slots) where each body begins in the capture. None if they are clean.
    spurs: Spurs | None = None
    starts: IntArray | None = None
    #: (rows,): each one's IQ imbalance.
    image: ComplexArray | None = None

    @cached_property
    def _offsets(self) -> ComplexArray:
        """Each row's DC offset as it was captured, with its image."""
        assert self.spurs is not None
        dc, image = self.spurs.dc, 0.0 if self.image is None else self.image
        return np.asarray((dc + image * dc.conj()) / (1 - np.abs(image) ** 2), self.samples.dtype)

    def first(self, rows: int) -> "Bodies":
        """Those of the first so many rows."""
        return replace(self, samples=self.samples[:rows])

    def block(self, rows: slice, pulses: slice = slice(None)) -> ComplexArray:
        """A clean copy (rows, slots, pulses, P) of some of them."""
        samples = self.samples[rows, pulses].swapaxes(1, 2)
        if self.spurs is None or self.starts is None:
            return samples.copy()
        block = np.subtract(samples, self._offsets[rows, None, None, None], order="C")
        undo_image(block, None if self.image is None else self.image[rows])
        self.spurs.subtract(block, self.starts[pulses].T, rows)
        return block

    def mean(self, used: BoolArray) -> ComplexArray:
        """(rows, slots, P): the clean mean of some pulses."""
        weights = (used / np.count_nonzero(used)).astype(self.samples.dtype)
        mean: ComplexArray = weights @ self.samples.swapaxes(1, 2)
        if self.spurs is not None and self.starts is not None:
            mean -= self._offsets[: len(mean), None, None]
            undo_image(mean, self.image)
            self.spurs.subtract(mean, self.starts.T, weights=weights)
        return mean


def undo_image(samples: ComplexArray, image: ComplexArray | None) -> ComplexArray:
    """Undo each row's IQ imbalance in samples (rows, ...), up to a gain and in place."""
    if image is not None:
        mirrored = samples.conj()
        mirrored *= image[: len(samples)].astype(samples.dtype).reshape(-1, *[1] * (samples.ndim - 1))
        samples -= mirrored
    return samples
