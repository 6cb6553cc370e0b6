"""Spectra delayed along paths."""

import math
from collections.abc import Iterator

import numpy as np

from tbmimo.model.arrays import ComplexArray, RealArray

#: The values in one block of spectra.
_BLOCK = 1 << 16


def delayed(gains: ComplexArray, delay_samples: RealArray, period: int) -> ComplexArray:
    """The spectra (paths, period) of paths with these gains and delays, in FFT order."""
    # A product of two short tables is many times quicker than an exponential for every bin.
    slope = -2j * np.pi * delay_samples[:, None] / period
    side, half = math.isqrt(period) + 1, (period + 1) // 2
    coarse = (gains[:, None] * np.exp(slope * side * np.arange(side))).astype(np.complex64)
    spectra = coarse[:, :, None] * np.exp(slope * np.arange(side)).astype(np.complex64)[:, None]
    spectra = spectra.reshape(len(gains), -1)[:, :period]
    spectra[:, half:] *= np.exp(-slope * period).astype(np.complex64)
    return np.asarray(spectra)


def in_blocks(
    gains: ComplexArray, delay_samples: RealArray, period: int
) -> Iterator[tuple[slice, ComplexArray]]:
    """`delayed` for a few paths at a time, each block with the rows that it stands for."""
    step = max(_BLOCK // period, 1)
    for rows in (slice(first, first + step) for first in range(0, len(gains), step)):
        yield rows, delayed(gains[rows], delay_samples[rows], period)


def summed(sent: ComplexArray, gains: ComplexArray, delay_samples: RealArray) -> ComplexArray:
    """The spectrum where spectra (paths, period) meet, each by a path of its own."""
    blocks = in_blocks(gains, delay_samples, sent.shape[1])
    return np.asarray(sum(np.einsum("mf,mf->f", sent[rows], paths) for rows, paths in blocks))
