"""Other people's signals at the receive antennas."""

import numpy as np
from scipy import fft

from tbmimo.hw.sim import echoes
from tbmimo.hw.sim.paths import amplitude
from tbmimo.hw.sim.propagation import Propagation
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.config.scene import Interferer, SceneConfig

#: Where an interferer stands: within this angle of broadside, and this far off unless a wall is nearer.
WIDEST_DEG, RANGE_M = 60.0, 6.0


class Emitter:
    def __init__(self, config: Interferer, index: int, scene: SceneConfig, propagation: Propagation) -> None:
        self._config, self._size = config, amplitude(config.power_dbm - scene.full_scale_dbm)
        drawn_deg = np.random.default_rng([scene.seed, 8, index]).uniform(-WIDEST_DEG, WIDEST_DEG)
        theta = np.radians(drawn_deg if config.theta_deg is None else config.theta_deg)
        offset_m = RANGE_M * np.array([np.sin(theta), 0.0, np.cos(theta)])
        while propagation.room is not None and not propagation.room.holds(propagation.centre_m + offset_m):
            offset_m *= 0.8
        gains, self._delays_s = propagation.leg(propagation.rx, propagation.centre_m + offset_m, bounces=True)
        self._gains = gains / np.sqrt(np.sum(np.abs(gains) ** 2, axis=0).mean())
        self._offset_hz = config.offset_hz
        if config.frequency_hz is not None:
            self._offset_hz = config.frequency_hz - propagation.carrier_hz

    def heard(
        self, rng: np.random.Generator, time_s: float, samples: int, rate_hz: float
    ) -> ComplexArray | None:
        """Its samples (receivers, samples) from this time on; None where it is silent or out of band."""
        config, times_s = self._config, np.arange(samples) / rate_hz
        if abs(self._offset_hz) >= (rate_hz + (config.bandwidth_hz or 0.0)) / 2:
            return None
        burst = (times_s / config.burst_s + rng.random()).astype(int)
        on = (rng.random(burst[-1] + 1) < config.duty)[burst]
        if not on.any():
            return None
        if config.bandwidth_hz is None:
            return self._tone(time_s, times_s, self._size * on)
        length = fft.next_fast_len(samples)
        band = np.abs(fft.fftfreq(length, 1 / rate_hz) - self._offset_hz) <= config.bandwidth_hz / 2
        spectrum = rng.standard_normal(2 * length, np.float32).view(np.complex64) * band
        ways = zip(self._gains, self._delays_s * rate_hz, strict=True)
        response = sum(echoes.delayed(gains, lags, length) for gains, lags in ways)
        envelope = (self._size * np.sqrt(rate_hz / config.bandwidth_hz / 2) * on).astype(np.float32)
        return np.asarray(fft.ifft(spectrum * response, norm="ortho")[:, :samples] * envelope)

    def _tone(self, start_s: float, times_s: RealArray, envelope: RealArray) -> ComplexArray:
        gains = np.sum(self._gains * np.exp(-2j * np.pi * self._offset_hz * self._delays_s), axis=0)
        wave = envelope * np.exp(2j * np.pi * (self._offset_hz * start_s % 1 + self._offset_hz * times_s))
        return np.outer(gains.astype(np.complex64), wave.astype(np.complex64))
