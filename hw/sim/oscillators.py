"""The phase of each chip's synthesisers: slow drift, phase noise, and an offset in frequency."""

import numpy as np
from scipy import fft

from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.config.scene import Impairments

#: The ports of one direction that share a chip. On a board that is not listed, all do.
PORTS_PER_CHIP = {"fmcomms5": 2, "adrv9009-zu11eg": 2, "ad9081": 4, "quad-mxfe": 4}
#: Phase noise is drawn at this many times its corner frequency, and held in between.
OVERSAMPLING = 32


class Wander:
    """Smooth random functions of time. At times far apart, each differs from itself by 1 rms."""

    TONES = 8

    def __init__(self, rng: np.random.Generator, shape: tuple[int, ...], time_s: float) -> None:
        self._rates = rng.standard_normal((*shape, self.TONES)) / time_s
        self._phases = rng.uniform(0, 2 * np.pi, (*shape, self.TONES))

    def __call__(self, time_s: float) -> RealArray:
        return np.asarray(np.cos(self._rates * time_s + self._phases).sum(axis=-1) / np.sqrt(self.TONES))


class Oscillators:
    def __init__(self, seed: int, faults: Impairments, board: str, ports: tuple[int, int]) -> None:
        self._faults = faults
        #: Whether they do anything. If not, all ports count as one chip's.
        self.active = bool(faults.chip_drift_deg or faults.phase_noise_deg or faults.frequency_offset_hz)
        size = PORTS_PER_CHIP.get(board, max(ports)) if self.active else max(ports)
        #: The chip of each port.
        self.tx_chip: IntArray = np.arange(ports[0]) // size
        self.rx_chip: IntArray = np.arange(ports[1]) // size
        self.tx_chips = int(self.tx_chip[-1]) + 1
        count = self.tx_chips + int(self.rx_chip[-1]) + 1
        self._drift = Wander(np.random.default_rng([seed, 4]), (count,), faults.drift_time_s)

    def drift(self, age_s: float) -> tuple[ComplexArray, ComplexArray]:
        """The slow turn of each transmit chip and of each receive chip."""
        turns = np.exp(1j * np.radians(self._faults.chip_drift_deg or 0.0) * self._drift(age_s))
        return turns[: self.tx_chips], turns[self.tx_chips :]

    def fluctuation(
        self, rng: np.random.Generator, time_s: float, samples: int, rate_hz: float
    ) -> tuple[ComplexArray, ComplexArray]:
        """The quick turns (chips, samples) of each direction during a capture that starts at this time."""
        faults, count = self._faults, self.tx_chips + int(self.rx_chip[-1]) + 1
        hold = max(int(rate_hz / (OVERSAMPLING * faults.phase_noise_hz)), 1)
        steps = -(-samples // hold)
        # One pole, over a longer time than is used, so that a short capture sees the slow part too.
        length = fft.next_fast_len(steps + 4 * OVERSAMPLING, real=True)
        pole = 1 / (1 + 1j * fft.fftfreq(length, hold / rate_hz) / faults.phase_noise_hz)
        pole *= np.radians(faults.phase_noise_deg or 0.0) / np.sqrt(np.mean(np.abs(pole) ** 2))
        white = fft.rfft(rng.standard_normal((count, length)))
        phase = fft.irfft(white * pole[: white.shape[1]], length)[:, :steps]
        cycles = (faults.frequency_offset_hz or 0.0) * (time_s + np.arange(steps) * hold / rate_hz)
        phase[self.tx_chips :] += 2 * np.pi * (cycles % 1)
        turns = np.repeat(np.exp(1j * phase).astype(np.complex64), hold, axis=1)[:, :samples]
        return turns[: self.tx_chips], turns[self.tx_chips :]
