"""Between a board's integers and complex samples with a full scale of 1."""

from collections.abc import Sequence

import numpy as np

from tbmimo.model.arrays import ComplexArray

#: IQ pairs that are transposed at a time, so that they stay in the cache.
_BLOCK = 1 << 15


def to_complex(data: bytes | bytearray, streams: int, rows: Sequence[int], full_scale: int) -> ComplexArray:
    """Interleaved int16 IQ of this many streams as complex64, (rows, samples), with `rows` naming streams."""
    codes = np.frombuffer(data, "<i2").reshape(-1, 2 * streams)
    samples = np.empty((len(rows), len(codes)), np.complex64)
    scale, step = np.float32(1 / full_scale), _BLOCK // streams
    order = slice(len(rows)) if list(rows) == list(range(len(rows))) else list(rows)
    for start in range(0, len(codes), step):
        block = codes[start : start + step].astype(np.float32)
        block *= scale
        samples[:, start : start + step] = block.view(np.complex64).T[order]
    return samples


def to_codes(drive: ComplexArray, bits: int) -> ComplexArray:
    """The nearest values of a DAC that takes the top `bits` of an int16. pyadi-iio would cut and wrap."""
    half = 1 << (bits - 1)
    parts = np.ascontiguousarray(drive, np.complex64).view(np.float32)
    codes = np.clip(np.rint(parts * half), -half, half - 1) * (1 << (16 - bits))
    return np.asarray(codes.view(np.complex64))


def slipped(samples: ComplexArray, period: int) -> bool:
    """Whether the strongest row's last period is a shifted copy of its first: samples went missing between.

    It stays silent unless that row stands well above the noise.
    """
    whole = samples.shape[1] // period * period
    if whole < 2 * period:
        return False
    row = samples[np.argmax(np.var(samples[:, :period], axis=1))]
    first, last = (part - part.mean() for part in (row[:period], row[whole - period : whole]))
    match = np.abs(np.fft.ifft(np.fft.fft(last) * np.fft.fft(first).conj()))
    # Two targets that trade places in phase match each other by a half at most.
    return bool(match.max() > max(0.7 * np.linalg.norm(first) * np.linalg.norm(last), 1.2 * match[0]))
