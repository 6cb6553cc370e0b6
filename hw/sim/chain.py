"""What mixers, amplifiers, filters and cables do to a signal, beyond each port's gain and delay."""

import numpy as np

from tbmimo.hw.sim.paths import amplitude
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.config.scene import Impairments

#: The round trips within cables of 0.5 to 2 m.
CABLE_ECHO_S = (5e-9, 20e-9)
NEPERS_PER_DB = np.log(10) / 20


class Filters:
    """The frequency responses of one direction's ports."""

    def __init__(self, rng: np.random.Generator, ports: int, faults: Impairments) -> None:
        self._echo = amplitude(faults.ripple_db) * _phasors(rng, ports)
        self._echo_s = rng.uniform(*CABLE_ECHO_S, ports)
        # The slope and the curvature of the gain, and the curvature of the phase, at the band's edge.
        size = (faults.filter_db or 0.0) * NEPERS_PER_DB
        self._shape = size * rng.standard_normal((ports, 3)) * [0.5**0.5, 0.5**0.5, 1j]

    def apply(self, spectra: ComplexArray, ports: slice | list[int], rate_hz: float) -> None:
        """Filter these ports' spectra (ports, period) in place."""
        if self._echo.any() or self._shape.any():
            edge = 2 * np.fft.fftfreq(spectra.shape[1])
            ripple = self._echo[ports, None] * np.exp(
                -1j * np.pi * rate_hz * np.outer(self._echo_s[ports], edge)
            )
            spectra *= (1 + ripple) * np.exp(self._shape[ports] @ [edge, edge**2, edge**2])


class AnalogueChain:
    """Drawn once from the scene's seed. Each number is drawn whether or not its fault is on."""

    def __init__(self, seed: int, faults: Impairments, ports: tuple[int, int]) -> None:
        rng = np.random.default_rng([seed, 3])
        self.tx_filters, self.rx_filters = (Filters(rng, count, faults) for count in ports)
        self._image = amplitude(faults.tx_image_db) * _phasors(rng, ports[0])
        self._carrier = amplitude(faults.lo_leakage_db) * _phasors(rng, ports[0])
        #: Each receiver's noise, relative to the scene's.
        self.noise_gain = 10 ** ((faults.noise_spread_db or 0.0) * rng.uniform(-1, 1, ports[1]) / 20)
        self._softness = np.float32(amplitude(faults.compression_db) ** 2 - 1)

    def transmitted(self, dac: ComplexArray) -> ComplexArray:
        """What leaves the amplifiers for samples (ports, period). A silent port leaks nothing."""
        if not (self._image.any() or self._carrier.any() or self._softness):
            return dac
        carrier = self._carrier * dac.any(axis=1)
        mixed = (dac + self._image[:, None] * dac.conj() + carrier[:, None]).astype(np.complex64)
        self.compress(mixed)
        return mixed

    def compress(self, samples: ComplexArray) -> None:
        """An amplifier's soft limit, in place: Rapp's model, with a smoothness of 1."""
        if self._softness:
            samples *= 1 / np.sqrt(1 + self._softness * (samples.real**2 + samples.imag**2))


def _phasors(rng: np.random.Generator, count: int) -> ComplexArray:
    return np.asarray(np.exp(2j * np.pi * rng.random(count)))
