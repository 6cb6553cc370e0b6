"""Whole numbers as an analogue-to-digital converter gives them."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from tbmimo.model.arrays import ComplexArray


def is_clipped(counts: NDArray[Any]) -> bool:
    """Whether any value lies at either end of its integer type. Floats have no full scale."""
    if counts.dtype.kind not in "iu":
        return False
    limits = np.iinfo(counts.dtype)
    return bool(counts.max() == limits.max or counts.min() == limits.min)


def complex_of(real: NDArray[Any], imag: NDArray[Any]) -> ComplexArray:
    """In native byte order, and in single precision where that loses nothing."""
    result = np.empty(real.shape, np.complex64 if np.can_cast(real.dtype, np.float32) else complex)
    with np.errstate(all="ignore"):
        result.real, result.imag = real, imag
    return result


def centred(real: NDArray[Any], imag: NDArray[Any], axis: int) -> ComplexArray:
    """The samples about the converter's zero. Time runs along `axis`.

    Unsigned counts have their zero in the middle of the type, give or take a count: an RTL2832's is 127.4,
    and other programs write 127.5 or 128. So a mean within a count of the middle is the zero. A larger one is
    signal.
    """
    samples = complex_of(real, imag)
    if real.dtype.kind == "u":
        samples -= (1 + 1j) * np.iinfo(real.dtype).max / 2
        mean = samples.mean(axis, keepdims=True)
        if samples.shape[axis] > 1 and max(np.abs(mean.real).max(), np.abs(mean.imag).max()) <= 1:
            samples -= mean
    return samples
