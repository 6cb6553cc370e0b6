"""The Doppler spectrum in which searches start."""

import math
from functools import lru_cache
from typing import Any

import numpy as np

from tbmimo.dsp.array.steering import MOST_BY_MATRIX
from tbmimo.model.arrays import ComplexArray, RealArray


@lru_cache(maxsize=8)
def _length(pulses: int) -> int:
    return min(base << max(math.ceil(math.log2(2 * pulses / base)), 0) for base in (4, 5, 6, 25))


@lru_cache(maxsize=8)
def _dft(pulses: int) -> ComplexArray:
    return np.fft.fft(np.eye(pulses), _length(pulses), norm="ortho").astype(np.complex64)


def top_offset(*powers: float) -> float:
    """How many steps the top of a peak lies from the middle one of three powers, the highest."""
    left, middle, right = (max(power, 0.0) ** 0.5 for power in powers)
    return float(0.5 * (right - left) / max(2 * middle - left - right, abs(right - left), 1e-30))


class Spectrum:
    """The spectrum of data (..., Q) in single precision, at least two points to a bin."""

    def __init__(self, data: ComplexArray) -> None:
        pulses = data.shape[-1]
        self.length = _length(pulses)
        if pulses <= MOST_BY_MATRIX:
            flat = data.astype(np.complex64).reshape(-1, pulses)
            self.values: ComplexArray = (flat @ _dft(pulses)).reshape(*data.shape[:-1], -1)
        else:
            # numpy transforms several rows at once only if it does not have to pad them itself.
            padded: Any = np.zeros((*data.shape[:-1], self.length), np.complex64)
            padded[..., :pulses] = data
            self.values = np.fft.fft(padded, norm="ortho", out=padded)
        #: What turns the power of `values` into energy.
        self.gain = self.length / pulses
        rows = self.values.reshape(-1, self.length).view(np.float32)
        squares = np.einsum("ij,ij->j", rows, rows)
        self.energies = (squares[::2] + squares[1::2]) * self.gain
        #: The noise energy in a bin, if most bins hold nothing else.
        rising = np.sort(self.energies)
        self.floor, self._top = float(rising[self.length // 2]), float(rising[-1])
        self._clear = self.floor * (1.3 + 6 / len(rows) ** 0.5 + 20 / len(rows))
        #: Whether one bin holds so much more than the others that an echo must be there.
        self.stands_out = bool(self._top > self._clear)

    def peak_of(self, powers: RealArray, top: int | None = None) -> float:
        """The Doppler of the highest peak of a profile over this spectrum, or of the peak at `top`."""
        top = int(powers.argmax()) if top is None else top
        offset = top_offset(powers.item(top - 1), powers.item(top), powers.item((top + 1) % self.length))
        return float(((top + offset) / self.length + 0.5) % 1 - 0.5)

    def prominent(self, share: float) -> RealArray:
        """The Dopplers of the peaks that stand out and reach this share of the highest."""
        energies = self.energies
        level = max(self._clear, self.floor + share * (self._top - self.floor))
        tops = [
            top
            for top in (energies >= level).nonzero()[0].tolist()
            if energies[top - 1] <= energies[top] > energies[(top + 1) % self.length]
        ]
        return np.array([self.peak_of(energies, top) for top in tops])
