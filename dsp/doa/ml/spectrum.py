"""The Doppler spectrum in which searches start."""

import math

import numpy as np

from tbmimo.model.arrays import ComplexArray, RealArray


class Spectrum:
    """The spectrum of data (..., Q) in single precision, at least two points to a bin."""

    def __init__(self, data: ComplexArray) -> None:
        pulses = data.shape[-1]
        self.length = min(base << max(math.ceil(math.log2(2 * pulses / base)), 0) for base in (4, 5, 6, 25))
        # numpy transforms several rows at once only if it does not have to pad them itself.
        self.values = np.zeros((*data.shape[:-1], self.length), np.complex64)
        self.values[..., :pulses] = data
        np.fft.fft(self.values, norm="ortho", out=self.values)
        #: What turns the power of `values` into energy.
        self.gain = self.length / pulses
        rows = self.values.reshape(-1, self.length).view(np.float32)
        squares = np.einsum("ij,ij->j", rows, rows)
        self.energies = (squares[::2] + squares[1::2]) * self.gain
        #: The noise energy in a bin, if most bins hold nothing else.
        self.floor = float(np.partition(self.energies, self.length // 2)[self.length // 2])
        self._clear = self.floor * (1.3 + 6 / len(rows) ** 0.5 + 20 / len(rows))
        #: Whether one bin holds so much more than the others that an echo must be there.
        self.stands_out = bool(self.energies.max() > self._clear)

    def peak_of(self, powers: RealArray, top: int | None = None) -> float:
        """The Doppler of the highest peak of a profile over this spectrum, or of the peak at `top`."""
        top = int(powers.argmax()) if top is None else top
        left, middle, right = (float(powers[(top + step) % self.length]) ** 0.5 for step in (-1, 0, 1))
        offset = 0.5 * (right - left) / max(2 * middle - left - right, 1e-30)
        return float(((top + offset) / self.length + 0.5) % 1 - 0.5)

    def prominent(self, share: float) -> RealArray:
        """The Dopplers of the peaks that stand out and reach this share of the highest."""
        energies = self.energies
        level = max(self._clear, self.floor + share * (energies.max() - self.floor))
        tops = [
            int(top)
            for top in np.flatnonzero(energies >= level)
            if energies[top - 1] <= energies[top] > energies[(top + 1) % self.length]
        ]
        return np.array([self.peak_of(energies, top) for top in tops])
