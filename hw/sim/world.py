"""Everything between a radio's DACs and its ADCs: cables, antennas, targets and noise."""

import numpy as np

from tbmimo.hw.sim.chain import AnalogueChain
from tbmimo.hw.sim.motion import Body
from tbmimo.hw.sim.oscillators import Oscillators
from tbmimo.hw.sim.paths import Paths, amplitude, draw_paths, faults_of
from tbmimo.hw.sim.response import Response, Setup
from tbmimo.hw.sim.room import Room
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import SceneConfig
from tbmimo.model.errors import InputError
from tbmimo.model.protocols import Cabling
from tbmimo.model.result import Target


def quantise(analogue: ComplexArray, bits: int) -> ComplexArray:
    """What an ADC of so many bits makes of samples with a full scale of 1: rounded and clipped."""
    steps = np.float32(2 ** (bits - 1))
    parts = np.ascontiguousarray(analogue, np.complex64).view(np.float32) * steps
    np.clip(np.rint(parts, out=parts), -steps, steps - 1, out=parts)
    parts /= steps
    return parts.view(np.complex64)


def bodies_of(scene: SceneConfig, bench: Bench) -> tuple[list[Body], list[Body]]:
    """The scene's targets and its clutter, which must lie within its room."""
    targets, clutter = ([Body(item, bench) for item in items] for items in (scene.targets, scene.clutter))
    if scene.room is not None and bench.wavelength_m is not None and bench.config.carrier_hz is not None:
        room = Room(scene.room, bench.geometry.centre * bench.wavelength_m, bench.config.carrier_hz)
        for key, bodies in (("targets", targets), ("clutter", clutter)):
            for index, body in enumerate(bodies):
                if not room.holds(np.stack([body.start_m, body.end_m])).all():
                    raise InputError(
                        f"scene.{key}[{index}] lies outside the room. Move it, or enlarge scene.room.size_m."
                    )
    return targets, clutter


class World:
    """A seeded bench around a radio with so many ports. The bench's PRI and range window must be set."""

    def __init__(self, bench: Bench, tx_ports: int, rx_ports: int) -> None:
        if bench.wavelength_m is None:
            raise InputError("A simulated radio needs carrier_hz. Add it to the config.")
        self._bench, self._ports, seed = bench, (tx_ports, rx_ports), bench.config.scene.seed
        #: One for the start, the fading and the noise, and one for phase noise and interference.
        self._rng, self._disturbances = (np.random.default_rng([seed, stream]) for stream in (0, 9))
        #: The samples since the first capture began.
        self._clock = 0
        #: On the world's clock: when the last capture began, and when the targets set out.
        self.time_s = 0.0
        self._set_out_s: float | None = None
        self._drift_deg = self._drift_samples = 0.0
        self._cabling: Cabling | None = "pairs"
        self.scene = self._scene = bench.config.scene

    @property
    def scene(self) -> SceneConfig:
        """Assign another to move targets or switch faults. With the same seed, no fault is redrawn."""
        return self._scene

    @scene.setter
    def scene(self, scene: SceneConfig) -> None:
        geometry, board = self._bench.geometry, self._bench.config.radio.board
        faults, bodies = faults_of(scene, board), bodies_of(scene, self._bench)
        self.paths: Paths = draw_paths(scene, faults, geometry.elements, geometry.rx, self._ports)
        if self._set_out_s is not None and scene.targets != self._scene.targets:
            self._set_out_s = None
        self._scene, self.faults, self._targets = scene, faults, bodies[0]
        self._chain = AnalogueChain(scene.seed, faults, self._ports)
        self._oscillators = Oscillators(scene.seed, faults, board, self._ports)
        self._setup = Setup(self._bench, scene, faults, self.paths, self._chain, self._oscillators, bodies)
        self._response: Response | None = None

    @property
    def truth(self) -> tuple[Target, ...]:
        """The targets as the last capture began."""
        moved_s = 0.0 if self._set_out_s is None else self.time_s - self._set_out_s
        return () if self._scene.loopback else tuple(body.truth(moved_s) for body in self._targets)

    def switch(self, cabling: Cabling | None) -> None:
        """Set the scene's calibration board, if it has one. None connects nothing."""
        if cabling != self._cabling:
            self._cabling, self._response = cabling, None

    def receive(
        self, dac: ComplexArray, samples: int, *, carrier_hz: float, sample_rate_hz: float, at_s: float = 0.0
    ) -> ComplexArray:
        """The next buffer (rx ports, samples), before the ADCs, while `dac` (tx ports, period) repeats.

        It begins `at_s` after the first one did, or as soon after the last one as can be.
        """
        period, settings = dac.shape[1], (carrier_hz, sample_rate_hz, self._drift_samples)
        if self._response is None or not self._response.is_for(dac, settings):
            self._response = Response(self._setup, dac, settings, self._cabling)
        start = int(self._rng.integers(period)) * self._scene.random_start
        first = -(-max(self._clock, round(at_s * sample_rate_hz)) // period)
        repeats = -(-(start + samples) // period)
        self._clock, self.time_s = (first + repeats) * period, (first * period + start) / sample_rate_hz
        if self._set_out_s is None:
            self._set_out_s = self.time_s
        times_s = (first + np.arange(repeats)) * period / sample_rate_hz
        heard = self._heard(self._response, times_s, slice(start, start + samples))
        self._drift_deg += self.faults.drift_deg_per_cpi or 0.0
        self._drift_samples += self.faults.drift_samples_per_cpi or 0.0
        return heard

    def _heard(self, response: Response, times_s: RealArray, kept: slice) -> ComplexArray:
        """A stretch of the periods that begin at these times."""
        samples, oscillators = kept.stop - kept.start, self._oscillators
        age_s, moved_s = self._scene.age_s + self.time_s, times_s[0] - (self._set_out_s or 0.0)
        common = np.exp(1j * np.radians(self._drift_deg))
        fading = self._rng.standard_normal((len(response.periods), 2)) @ [1, 1j] / np.sqrt(2)
        gains = np.where(response.fluctuates, fading, 1) * common
        weights = (gains * np.exp(2j * np.pi * np.outer(times_s, response.doppler_hz))).astype(np.complex64)
        tx_drift, rx_drift = oscillators.drift(age_s)
        moving, doppler_hz = response.advance(age_s, max(moved_s, 0.0), tx_drift * common)
        turning = np.exp(2j * np.pi * np.outer(times_s - times_s[0], doppler_hz)).astype(np.complex64)
        moment = self._disturbances, self.time_s, samples, response.rate_hz
        if oscillators.active:
            tx_turns, rx_turns = oscillators.fluctuation(*moment)
            tx_turns *= tx_drift[:, None].astype(np.complex64)
            rx_turns *= rx_drift[:, None].astype(np.complex64)
        foreign = [rows for emitter in response.emitters if (rows := emitter.heard(*moment)) is not None]
        # Port by port, so that a long buffer is held only once.
        heard = np.empty((self._ports[1], samples), np.complex64)
        for port, out in enumerate(heard):
            shares = [(weights @ chip[:, port]).ravel()[kept] for chip in response.periods.swapaxes(0, 1)]
            signal = shares[0]
            if oscillators.active:
                signal *= tx_turns[0]
                for share, turns in zip(shares[1:], tx_turns[1:], strict=True):
                    signal += share * turns
            if len(moving):
                signal += (turning @ moving[:, 0, port]).ravel()[kept]
            if port in response.antenna_of:
                for rows in foreign:
                    signal += np.complex64(self.paths.rx.gain[port]) * rows[response.antenna_of[port]]
            if oscillators.active:
                signal *= rx_turns[oscillators.rx_chip[port]]
            self._through_receiver(port, signal, out)
        return heard

    def _through_receiver(self, port: int, signal: ComplexArray, out: ComplexArray) -> None:
        noise = self._rng.standard_normal(dtype=np.float32, out=out.view(np.float32))
        noise *= amplitude(self._scene.noise_dbfs) / np.sqrt(2) * self._chain.noise_gain[port]
        out += signal
        self._chain.compress(out)
        if self.paths.iq_image.any():
            out += np.complex64(self.paths.iq_image[port]) * out.conj()
        out += np.complex64(self.paths.dc_offset[port])
