"""A comb of tones, with teeth of its own for each transmit port: one capture measures every path at once.

It needs no marker, so it still tells something of a board whose pulses cannot be found.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from tbmimo.model.arrays import ComplexArray, RealArray

#: The band is judged in so many parts.
SUB_BANDS = 16
#: A level counts as measured where it is this many times the noise in it, which then moves it by 0.4 dB.
_OVER_NOISE = 10.0
#: Samples that go missing within a period leave it sharing at most half with one of its neighbours.
_MIN_COHERENCE = 0.75


@dataclass(frozen=True, eq=False)
class Levels:
    """Power, and the noise in it, for each (transmit row, receive row, sub-band)."""

    power: RealArray
    noise: RealArray

    def by_port_db(self, transmit: bool, by_band: bool = False) -> RealArray:
        """Each row's level over all that it reaches, or is reached by. NaN where it is lost in the noise."""
        power, noise = (part.sum(axis=int(transmit)) for part in (self.power, self.noise))
        heard = power.sum(axis=1) > _OVER_NOISE * noise.sum(axis=1)
        level = power if by_band else power.sum(axis=1, keepdims=True)
        return np.asarray(np.where(heard[:, None], 10 * np.log10(level + 1e-30), np.nan))


class Comb:
    def __init__(self, rows: int, period: int, bandwidth: float, headroom_db: float) -> None:
        edge = int(bandwidth * period / 2)
        bins = np.delete(
            np.arange(-edge, edge + 1), edge
        )  # The receivers' offset would sit on the middle one.
        teeth = len(bins) // rows
        #: (rows, teeth), from the lowest frequency up.
        self._bins = bins[: teeth * rows].reshape(teeth, rows).T
        self._period = period
        spectra = np.zeros((rows, period), complex)
        # Newman's phases, which keep the envelope nearly constant.
        spectra[np.arange(rows)[:, None], self._bins] = np.exp(1j * np.pi * np.arange(teeth) ** 2 / teeth)
        samples = fft.ifft(spectra)
        #: All rows together have the power of one at the headroom.
        self.drive: ComplexArray = (
            samples * 10 ** (-headroom_db / 20) / (np.abs(samples).max() * np.sqrt(rows))
        )

    def levels(self, samples: ComplexArray) -> Levels:
        teeth = fft.fft(self._periods(samples))[..., self._bins].transpose(2, 0, 1, 3)
        power, noise = np.abs(teeth.mean(axis=2)) ** 2, teeth.var(axis=2, ddof=1) / teeth.shape[2]
        parts = np.array_split(np.arange(power.shape[-1]), min(SUB_BANDS, power.shape[-1]))
        return Levels(
            *(np.stack([x[..., part].mean(axis=-1) for part in parts], axis=-1) for x in (power, noise))
        )

    def breaks(self, samples: ComplexArray, noise: RealArray) -> int | None:
        """How often a period of the best row is no copy of the one before. None if that row is too weak.

        `noise` is each row's power with the transmitter off.
        """
        periods = self._periods(samples)
        periods = periods - periods.mean(axis=(1, 2), keepdims=True)
        total = np.median(np.mean(np.abs(periods) ** 2, axis=-1), axis=1)
        row = int(np.argmax(total / noise))
        signal = total[row] - noise[row]
        # A product of two periods scatters by the total power over the root of their length.
        if (1 - _MIN_COHERENCE) * signal < 5 * total[row] / np.sqrt(self._period):
            return None
        shared = np.abs(np.vecdot(periods[row, :-1], periods[row, 1:])) / self._period
        return int(np.sum(shared < _MIN_COHERENCE * signal))

    def _periods(self, samples: ComplexArray) -> ComplexArray:
        return samples[:, : samples.shape[1] // self._period * self._period].reshape(
            len(samples), -1, self._period
        )
