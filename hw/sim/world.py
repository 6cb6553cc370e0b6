"""Everything between a radio's DACs and its ADCs: cables, antennas, targets and noise."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from tbmimo.hw.sim import echoes
from tbmimo.hw.sim.paths import Paths, amplitude, draw_paths, with_defaults
from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import Scatterer, SceneConfig
from tbmimo.model.errors import InputError
from tbmimo.model.result import Target
from tbmimo.model.truth import true_target
from tbmimo.model.wiring import paired, wiring_of

#: What the attenuators in the reference and loopback cables let through.
CABLE_GAIN = 0.25


def quantise(analogue: ComplexArray, bits: int) -> ComplexArray:
    """What an ADC of so many bits makes of samples with a full scale of 1: rounded and clipped."""
    steps = np.float32(2 ** (bits - 1))
    parts = np.ascontiguousarray(analogue, np.complex64).view(np.float32) * steps
    np.clip(np.rint(parts, out=parts), -steps, steps - 1, out=parts)
    parts /= steps
    return parts.view(np.complex64)


@dataclass(frozen=True, eq=False)
class _Response:
    """One period at the ADCs for one drive: what never changes, then each echo that moves or fluctuates."""

    dac: ComplexArray
    settings: tuple[float, float, float]
    periods: ComplexArray  # (1 + varying, rx ports, period)
    doppler_hz: RealArray
    fluctuates: list[bool]


class World:
    """A seeded bench around a radio with so many ports. The bench's PRI and range window must be set."""

    def __init__(self, bench: Bench, tx_ports: int, rx_ports: int) -> None:
        if bench.wavelength_m is None:
            raise InputError("A simulated radio needs carrier_hz. Add it to the config.")
        self._bench, self._wavelength_m = bench, bench.wavelength_m
        self._ports = tx_ports, rx_ports
        self._wiring = wiring_of(bench.config)
        self._rng = np.random.default_rng([bench.config.scene.seed, 0])
        self._clock = 0
        self._drift_deg = self._drift_samples = 0.0
        self.scene = bench.config.scene

    @property
    def scene(self) -> SceneConfig:
        """Assign another to move targets or switch faults. With the same seed, no fault is redrawn."""
        return self._scene

    @scene.setter
    def scene(self, scene: SceneConfig) -> None:
        geometry = self._bench.geometry
        faults = with_defaults(scene.impairments, self._bench.config.radio.board != "sim")
        paths = draw_paths(scene, faults, geometry.elements, geometry.rx, self._ports)
        scatterers = [(item, self._located(item)) for item in (*scene.targets, *scene.clutter)]
        self._scene, self.faults, self._scatterers = scene, faults, scatterers
        self.paths: Paths = paths
        self._response: _Response | None = None

    @property
    def truth(self) -> tuple[Target, ...]:
        count = 0 if self._scene.loopback else len(self._scene.targets)
        return tuple(target for _, target in self._scatterers[:count])

    def receive(
        self, dac: ComplexArray, samples: int, *, carrier_hz: float, sample_rate_hz: float
    ) -> ComplexArray:
        """The next buffer (rx ports, samples), before the ADCs, while `dac` (tx ports, period) repeats."""
        period = dac.shape[1]
        response = self._response_to(dac, carrier_hz, sample_rate_hz)
        start = int(self._rng.integers(period)) * self._scene.random_start
        first = -(-self._clock // period)
        repeats = -(-(start + samples) // period)
        self._clock = (first + repeats) * period

        fading = self._rng.standard_normal((len(response.periods), 2)) @ [1, 1j] / np.sqrt(2)
        gains = np.where(response.fluctuates, fading, 1) * np.exp(1j * np.radians(self._drift_deg))
        times_s = (first + np.arange(repeats)) * period / sample_rate_hz
        weights = (gains * np.exp(2j * np.pi * np.outer(times_s, response.doppler_hz))).astype(np.complex64)
        # Port by port, so that a long buffer is held only once.
        heard = np.empty((self._ports[1], samples), np.complex64)
        for port, out in enumerate(heard):
            self._through_receiver(
                port, (weights @ response.periods[:, port]).ravel()[start : start + samples], out
            )
        self._drift_deg += self.faults.drift_deg_per_cpi or 0.0
        self._drift_samples += self.faults.drift_samples_per_cpi or 0.0
        return heard

    def _through_receiver(self, port: int, signal: ComplexArray, out: ComplexArray) -> None:
        noise = self._rng.standard_normal(dtype=np.float32, out=out.view(np.float32))
        noise *= amplitude(self._scene.noise_dbfs) / np.sqrt(2)
        out += signal
        if self.paths.iq_image.any():
            out += np.complex64(self.paths.iq_image[port]) * out.conj()
        out += np.complex64(self.paths.dc_offset[port])

    def _located(self, scatterer: Scatterer) -> Target:
        target, window = true_target(scatterer, self._bench), self._bench.config.range
        if target.range_m is not None:
            return target
        return replace(target, range_m=max((window.min_m + (window.max_m or 0.0)) / 2, 1.0))

    def _response_to(self, dac: ComplexArray, carrier_hz: float, sample_rate_hz: float) -> _Response:
        settings, known = (carrier_hz, sample_rate_hz, self._drift_samples), self._response
        if (
            known is not None
            and known.settings == settings
            and (known.dac is dac or np.array_equal(known.dac, dac))
        ):
            return known
        period = dac.shape[1]
        tx, rx, wiring = self.paths.tx, self.paths.rx, self._wiring
        tx_ports, rx_ports = tx.cabled_to[list(wiring.tx_ports)], rx.cabled_to[list(wiring.rx_ports)]
        sent = fft.fft(dac[tx_ports].astype(np.complex64, copy=False), overwrite_x=True)
        for rows, paths in echoes.in_blocks(tx.gain[tx_ports], tx.delay_samples[tx_ports], period):
            sent[rows] *= paths
        arrivals = self._arrivals(sent[: len(self.paths.elements)], carrier_hz, sample_rate_hz)

        at_ports = echoes.delayed(rx.gain, rx.delay_samples + self._drift_samples, period)
        periods = np.zeros((len(arrivals), *at_ports.shape), np.complex64)
        for index, (arrival, doppler_hz, _) in enumerate(arrivals):
            spectra = np.zeros_like(at_ports)
            spectra[rx_ports[: len(arrival)]] = arrival
            if index == 0 and wiring.reference_row is not None:
                spectra[rx_ports[-1]] = CABLE_GAIN * sent[wiring.reference_row]
            within_period = np.exp(2j * np.pi * doppler_hz * np.arange(period) / sample_rate_hz)
            periods[index] = fft.ifft(spectra * at_ports) * within_period
        _, dopplers_hz, fluctuates = zip(*arrivals, strict=True)
        kept = dac.copy() if dac.flags.writeable else dac
        self._response = _Response(kept, settings, periods, np.array(dopplers_hz), list(fluctuates))
        return self._response

    def _arrivals(
        self, sent: ComplexArray, carrier_hz: float, rate_hz: float
    ) -> list[tuple[ComplexArray, float, bool]]:
        """Spectra at the receivers, each with its Doppler and whether it fluctuates; the steady one first."""
        paths, scene = self.paths, self._scene
        tx_m, rx_m = paths.elements * self._wavelength_m, paths.receivers * self._wavelength_m
        if scene.loopback:
            cables = paired(len(tx_m), len(rx_m)).T | (scene.loopback == "splitter")
            return [(CABLE_GAIN * cables / np.sqrt(cables.sum(axis=1, keepdims=True)) @ sent, 0.0, False)]
        steady = np.zeros((len(rx_m), sent.shape[1]), complex)
        if paths.leakage.any():
            steady += echoes.direct(sent, tx_m, rx_m, paths.leakage, rate_hz)
        arrivals: list[tuple[ComplexArray, float, bool]] = [(steady, 0.0, False)]
        radiated = sent if self.faults.coupling_db is None else paths.tx_coupling @ sent
        centre_m = self._bench.geometry.centre * self._wavelength_m
        for scatterer, target in self._scatterers:
            point_m = echoes.place_m(target, centre_m, target.range_m or 0.0)
            spectra = paths.rx_coupling @ echoes.echo(radiated, tx_m, rx_m, point_m, carrier_hz, rate_hz)
            spectra *= amplitude(scene.echo_dbfs + scatterer.rcs_db)
            doppler_hz = 2 * (target.velocity_mps or 0.0) * carrier_hz / SPEED_OF_LIGHT_MPS
            if doppler_hz or scatterer.swerling:
                arrivals.append((spectra, doppler_hz, bool(scatterer.swerling)))
            else:
                steady += spectra
        return arrivals
