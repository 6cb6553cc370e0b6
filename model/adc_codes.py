"""A board's samples as it sent them. Half of a capture is never used, so parts are converted on use."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from tbmimo.model.arrays import ComplexArray, RealArray

#: So many IQ pairs are transposed at a time, which fit the processor's cache.
_TILE = 1 << 15
#: So many samples are set side by side, so that numpy's inner loop is long however few rows there are.
_FOLD = 64


@dataclass(eq=False, slots=True)
class AdcCodes:
    """Indexes like an array (rows, ..., samples). `np.asarray` gives complex64, at a full scale of 1."""

    #: Each int16 IQ pair as one number. They stay interleaved in memory, as the board's streams are.
    pairs: NDArray[np.uint32]
    full_scale: int

    @classmethod
    def of(cls, data: bytes | bytearray, streams: int, rows: Sequence[int], full_scale: int) -> "AdcCodes":
        """From a buffer of so many interleaved streams, with `rows` naming those to keep."""
        pairs = np.frombuffer(data, "<u4").reshape(-1, streams)
        return cls((pairs if list(rows) == list(range(streams)) else pairs.take(rows, axis=1)).T, full_scale)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.pairs.shape

    def __len__(self) -> int:
        return len(self.pairs)

    def __getitem__(self, index: Any) -> "AdcCodes":
        return AdcCodes(self.pairs[index], self.full_scale)

    def reshape(self, *shape: int) -> "AdcCodes":
        return AdcCodes(self.pairs.reshape(shape), self.full_scale)

    def swapaxes(self, first: int, second: int) -> "AdcCodes":
        return AdcCodes(self.pairs.swapaxes(first, second), self.full_scale)

    def deinterleaved(self) -> "AdcCodes":
        """The same with each stretch along the last axis in one piece. The stretches must be short."""
        by_stretch = np.ascontiguousarray(self.pairs.swapaxes(0, -2) if self.pairs.ndim > 1 else self.pairs)
        return AdcCodes(by_stretch.swapaxes(0, -2) if by_stretch.ndim > 1 else by_stretch, self.full_scale)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> ComplexArray:
        samples, length = np.empty(self.shape, np.complex64), self.shape[-1]
        parts, tile = samples.view(np.float32), max(_TILE * length // max(samples.size, 1), _FOLD)
        if self.pairs.strides[-1] == self.pairs.itemsize:
            parts[:] = self.pairs.view("<i2")
        else:
            for start in range(0, length, tile):
                own = self[..., start : start + tile].deinterleaved()
                parts[..., 2 * start : 2 * (start + tile)] = own.pairs.view("<i2")
        if self.full_scale != 1:
            parts *= np.float32(1 / self.full_scale)
        return samples

    def peaks(self) -> RealArray:
        """The largest I or Q of each row, for the shape (rows, samples)."""
        codes, rows = np.ascontiguousarray(self.pairs.T).view("<i2"), len(self)
        whole = len(codes) // _FOLD * _FOLD
        folded = codes[:whole].reshape(-1, _FOLD * 2 * rows)
        ends = [folded.max(axis=0, initial=0), folded.min(axis=0, initial=0), codes[whole:].ravel()]
        sizes = np.abs(np.concatenate(ends, dtype=np.float32)).reshape(-1, 2 * rows).max(axis=0)
        return np.asarray(np.maximum(sizes[::2], sizes[1::2]) / self.full_scale)


Samples: TypeAlias = ComplexArray | AdcCodes
