"""The `sim:` radio: the simulated bench with no board and no libiio in between."""

import itertools
from dataclasses import replace

import numpy as np

from tbmimo.hw.sim.paths import amplitude
from tbmimo.hw.sim.sweep import Sweep, SweptWorld, with_patches
from tbmimo.hw.sim.world import quantise
from tbmimo.model import clock
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.capture import Capture, RadioInfo
from tbmimo.model.config.radio import RadioConfig
from tbmimo.model.errors import InputError
from tbmimo.model.patches import PATCHES, patches_of, steering_weights
from tbmimo.model.protocols import Cabling, Radio
from tbmimo.model.ramps import Ramps, is_swept, ramps_of, senders
from tbmimo.model.wiring import wiring_of

CONVERTER_BITS = 16
#: Samples converted at a time: few enough to stay in the processor's cache.
_BLOCK = 1 << 15


class SimulatedRadio(Radio):
    """Has as many ports as the config uses. The same seed gives the same captures.

    Its clock starts at the host's, and then moves only by what is captured or waited for.
    """

    def __init__(self, bench: Bench) -> None:
        config = bench.config
        self._wiring = wiring = wiring_of(config)
        self._config, self._ramps = config, ramps_of(config) if is_swept(config) else None
        antennas = bench if config.radio.steer_deg is None else with_patches(bench)
        self.world = SweptWorld(
            antennas, max(wiring.tx_ports) + 1, max(wiring_of(antennas.config).rx_ports) + 1
        )
        self._weights: ComplexArray | None = None
        self.info = RadioInfo(
            "sim",
            f"seed {config.scene.seed}",
            config.carrier_hz or 0.0,
            config.radio.sample_rate_hz,
            config.radio.tx_gain_db,
            config.radio.rx_gain_db,
        )
        self._dac: ComplexArray = np.zeros((max(wiring.tx_ports) + 1, 32), np.complex64)
        self._opened_s = clock.now()
        #: The scene's levels hold at these gains.
        self._nominal = config.radio

    def transmit(self, drive: ComplexArray) -> None:
        if not all(part.min() >= -1 and part.max() <= 1 for part in (drive.real, drive.imag)):
            raise InputError("The drive exceeds the DACs' full scale. Raise waveform.headroom_db.")
        dac = np.zeros((len(self._dac), drive.shape[1]), np.complex64)
        for port, row in zip(self._wiring.tx_ports, drive, strict=True):
            dac[port] = self._converted(row)
        dac *= np.float32(amplitude(self.info.tx_gain_db - self._nominal.tx_gain_db))
        dac.flags.writeable = False
        self._dac = dac

    def capture(self, samples: int, at_s: float | None = None) -> Capture:
        since_s = 0.0 if at_s is None else at_s - self._opened_s
        if self._ramps is not None and self._dac.any():
            rows = self._swept(self._ramps, samples, since_s)
        else:
            settings = {"carrier_hz": self.info.carrier_hz, "sample_rate_hz": self.info.sample_rate_hz}
            analogue, ports = (
                self.world.receive(self._dac, samples, at_s=since_s, **settings),
                self._wiring.rx_ports,
            )
            if self._config.radio.steer_deg is not None:
                rows = self._sums() @ analogue
            else:
                rows = analogue if ports == tuple(range(len(analogue))) else analogue[list(ports)]
        if gain_db := self.info.rx_gain_db - self._nominal.rx_gain_db:
            rows *= np.float32(amplitude(gain_db))
        for row, first in itertools.product(rows, range(0, samples, _BLOCK)):
            row[first : first + _BLOCK] = self._converted(row[first : first + _BLOCK])
        return Capture(rows, self._opened_s + self.world.time_s, truth=self.world.truth)

    def _swept(self, ramps: Ramps, samples: int, at_s: float) -> ComplexArray:
        (ports, sent), length = senders(self._dac, ramps), ramps.ramp_s * ramps.sample_rate_hz
        frames, into = np.divmod(np.arange(samples), ramps.frame)
        low_hz, steps = self.info.carrier_hz - ramps.sweep_hz / 2, into * (into <= length)
        sweep = Sweep(low_hz, ramps.sweep_hz / length, steps, ports[frames % len(ports)], into)
        at_s = max(at_s, self.world.ended_s(ramps.sample_rate_hz))
        return self.world.dechirp(sent, sweep, self._sums(), ramps.sample_rate_hz, at_s)

    def _sums(self) -> ComplexArray:
        """(receivers, rx ports): what each receiver takes of each antenna."""
        config, ports = self._config, self._wiring.rx_ports
        if config.radio.steer_deg is None:
            return np.eye(max(ports) + 1, dtype=np.complex64)[list(ports)]
        weights = steering_weights(config) if self._weights is None else self._weights
        return np.asarray(np.eye(PATCHES)[patches_of(config)].sum(axis=1) * weights, np.complex64)

    def steer(self, weights: ComplexArray | None) -> None:
        self._weights = weights

    def mute(self) -> None:
        self._dac = np.broadcast_to(np.complex64(0), self._dac.shape)

    def adjust(self, radio: RadioConfig) -> None:
        self.mute()
        self.info = replace(self.info, tx_gain_db=radio.tx_gain_db, rx_gain_db=radio.rx_gain_db)

    def cable(self, cabling: Cabling | None) -> None:
        self.world.switch(cabling)

    def close(self) -> None:
        self.mute()

    def _converted(self, samples: ComplexArray) -> ComplexArray:
        if self.world.scene.quantise:
            return quantise(samples, CONVERTER_BITS)
        parts = np.ascontiguousarray(samples, np.complex64).view(np.float32)
        return np.clip(parts, -1, 1).view(np.complex64)
