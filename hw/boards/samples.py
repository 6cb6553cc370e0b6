"""Between a board's integers and complex samples with a full scale of 1."""

from collections.abc import Sequence

import numpy as np

from tbmimo.model.arrays import ComplexArray

#: IQ pairs in a tile, which is transposed in the first cache; and tiles in a block, which fits the second.
_TILE, _TILES = 1 << 13, 16


def to_complex(data: bytes | bytearray, streams: int, rows: Sequence[int], full_scale: int) -> ComplexArray:
    """Interleaved int16 IQ of this many streams as complex64, (rows, samples), with `rows` naming streams."""
    pairs = np.frombuffer(data, "<u4").reshape(-1, streams)
    samples = np.empty((len(rows), len(pairs)), np.complex64)
    order = slice(len(rows)) if list(rows) == list(range(len(rows))) else list(rows)
    start = 0
    while left := len(pairs) - start:
        tile = min(_TILE // streams, left)
        end = start + min(_TILES, left // tile) * tile
        tiles = np.ascontiguousarray(pairs[start:end].reshape(-1, tile, streams).swapaxes(1, 2))
        block = samples[:, start:end].view(np.float32)
        block.reshape(len(rows), -1, 2 * tile)[:] = tiles.view("<i2").swapaxes(0, 1)[order]
        block *= np.float32(1 / full_scale)
        start = end
    return samples


def to_codes(drive: ComplexArray, bits: int) -> ComplexArray:
    """The nearest values of a DAC that takes the top `bits` of an int16. pyadi-iio would cut and wrap."""
    half = 1 << (bits - 1)
    parts = np.ascontiguousarray(drive, np.complex64).view(np.float32)
    codes = np.clip(np.rint(parts * half), -half, half - 1) * (1 << (16 - bits))
    return np.asarray(codes.view(np.complex64))


def slipped(samples: ComplexArray, period: int) -> bool:
    """Whether the strongest row's last period is a shifted copy of its first: samples went missing between.

    It needs a signal that the correlation of two periods lifts out of the noise.
    """
    whole = samples.shape[1] // period * period
    if whole < 2 * period:
        return False
    row = samples[np.argmax(np.var(samples[:, :period], axis=1))]
    starts = (0, period, whole - period)
    first, second, last = (part - part.mean() for part in (row[start : start + period] for start in starts))
    match = np.abs(np.fft.ifft(np.fft.fft(last) * np.fft.fft(first).conj()))
    lag = int(np.argmax(match))
    # Unrelated periods match by a Rayleigh variable, which passes this at one lag in 1e7 captures.
    chance = np.linalg.norm(first) * np.linalg.norm(last) * np.sqrt(np.log(1e7 * period) / period)
    # Two targets that trade places in phase match each other by half, and at both signs of the lag.
    signal, mirrored = abs(np.vdot(first, second)), match[-lag] * (2 * lag != period)
    return bool(match[lag] > max(chance, 0.7 * signal, 1.2 * match[0], 1.5 * mirrored))
