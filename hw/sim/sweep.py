"""The world as an FMCW radar hears it.

One oscillator sweeps both mixers, so an echo comes back as what was sent times the path's response at the
oscillator's present frequency. A delay tau gives exp(-j 2 pi f tau), which over a ramp is the beat.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft

from tbmimo.hw.sim.chain import AnalogueChain
from tbmimo.hw.sim.interference import Emitter
from tbmimo.hw.sim.propagation import Propagation
from tbmimo.hw.sim.response import Response, Setup
from tbmimo.hw.sim.world import World
from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.patches import PATCHES, patch_places

#: With channel errors: the delay of the antenna's cable and of the front end, which is an assumption.
CABLES_S = 5e-9


@dataclass(frozen=True, eq=False)
class Sweep:
    """What the transmitter does at each sample of a capture."""

    #: The carrier rests at `low_hz`, and lies `steps` of `step_hz` above that.
    low_hz: float
    step_hz: float
    steps: IntArray
    ports: IntArray
    #: Which sample of the drive goes out; -1 for none.
    played: IntArray


def with_receivers(bench: Bench, places: RealArray, ports: tuple[int, ...]) -> Bench:
    """The bench with these receive antennas, in wavelengths, on these ports."""
    config = bench.config
    rx = tuple(map(tuple, (places / config.wavelengths_per_unit).tolist()))
    sections = {
        "array": config.array.model_copy(update={"rx": rx}),
        "radio": config.radio.model_copy(update={"rx_ports": ports}),
    }
    return replace(
        bench, config=config.model_copy(update=sections), geometry=replace(bench.geometry, rx=places)
    )


def with_patches(bench: Bench) -> Bench:
    """A steered Phaser's bench with its eight patches in place of the two receivers that they make."""
    return with_receivers(bench, patch_places(bench.config), tuple(range(PATCHES)))


class SweptWorld(World):
    """A world that can also be swept. The ports' delays and filters then count across the sweep."""

    _swept: tuple[Setup, tuple[float, float, int], dict[int, Response]] | None = None

    def dechirp(
        self, drive: ComplexArray, sweep: Sweep, sums: ComplexArray, sample_rate_hz: float, at_s: float
    ) -> ComplexArray:
        """The samples of each receiver, which is a weighted sum `sums` (receivers, rx ports) of the ports.

        They begin `at_s` after the first capture did.
        """
        samples = len(sweep.steps)
        first = round(at_s * sample_rate_hz)
        self._clock, self.time_s = first + samples, first / sample_rate_hz
        if self._set_out_s is None:
            self._set_out_s = self.time_s
        # The ports' noises add in power, so each sum is heard as one port and then scaled.
        sizes = np.maximum(np.linalg.norm(sums, axis=1), 1e-30)
        sums = (sums / sizes[:, None]).astype(np.complex64)
        sent = np.append(self._chain.transmitted(np.tile(drive, (self._ports[0], 1)))[0], np.complex64(0))
        tx_drift, rx_drift = self._oscillators.drift(self._scene.age_s + self.time_s)
        signals = self._responses(sweep, sums, sample_rate_hz) * sent[sweep.played]
        signals *= np.complex64(tx_drift[0] * rx_drift[0] * np.exp(1j * np.radians(self._drift_deg)))
        if self._oscillators.active:
            tx, rx = self._oscillators.fluctuation(self._disturbances, self.time_s, samples, sample_rate_hz)
            signals *= tx[0] * rx[0]
        self._add_interference(signals, sweep, sums, sample_rate_hz)
        self._drift_deg += self.faults.drift_deg_per_cpi or 0.0
        heard = np.empty(signals.shape, np.complex64)
        for signal, out, weights, size in zip(signals, heard, sums, sizes, strict=True):
            self._through_receiver(int(np.argmax(weights != 0)), signal, out)
            out *= np.float32(size)
        return heard

    def ended_s(self, sample_rate_hz: float) -> float:
        """When the last capture ended."""
        return self._clock / sample_rate_hz

    def _responses(self, sweep: Sweep, sums: ComplexArray, rate_hz: float) -> ComplexArray:
        """(receivers, samples): the response of all paths, at each sample's port, frequency and time."""
        count, half_s = fft.next_fast_len(int(sweep.steps.max()) + 2), len(sweep.steps) / rate_hz / 2
        centre_hz = sweep.low_hz + sweep.step_hz * (count // 2)
        moved_s = self.time_s + half_s - (self._set_out_s or 0.0)
        still, moving = [], []
        for port in range(self._ports[0]):
            response = self._impulse_response(port, (centre_hz, sweep.step_hz * count, count))
            chips = np.ones(self._oscillators.tx_chips)
            points, doppler_hz = response.advance(self._scene.age_s + self.time_s, moved_s, chips + 0j)
            still.append(response.periods.sum(axis=1))
            moving.append(points.reshape(-1, *response.periods.shape[2:]))

        def at_samples(by_port: list[ComplexArray], index: int) -> ComplexArray:
            spectra = fft.fftshift(fft.fft([sums @ paths[index] for paths in by_port]), axes=-1)
            return np.asarray(np.concatenate(spectra, axis=-1).take(cells, axis=-1))

        cells, times_s = sweep.ports * count + sweep.steps, np.arange(len(sweep.steps)) / rate_hz - half_s
        total = at_samples(still, 0)
        for index in range(1, len(response.doppler_hz)):
            fading = self._rng.standard_normal(2) @ [1, 1j] / np.sqrt(2) if response.fluctuates[index] else 1
            turn = _phasors(response.doppler_hz[index] * (self.time_s + half_s + times_s))
            total += at_samples(still, index) * (turn * np.complex64(fading))
        # Doppler grows with the frequency, which is how an echo walks through the gates during a capture.
        scaled_s = times_s * (sweep.low_hz + sweep.step_hz * sweep.steps) / centre_hz
        for index, rise_mps2 in enumerate(self._accelerations(moved_s, half_s)[: len(doppler_hz)]):
            rise_hz = rise_mps2 * centre_hz / SPEED_OF_LIGHT_MPS * times_s
            total += at_samples(moving, index) * _phasors((doppler_hz[index] + rise_hz) * scaled_s)
        return total

    def _accelerations(self, moved_s: float, half_s: float) -> list[float]:
        """By how much each moving point's speed of approach grows in a second."""
        bodies = (body for body in self._targets if body.moves)
        changes = (body.parts(moved_s + half_s)[1] - body.parts(moved_s - half_s)[1] for body in bodies)
        return [float(change / (2 * half_s)) for points in changes for change in points]

    def _impulse_response(self, port: int, band: tuple[float, float, int]) -> Response:
        """`band` is the centre, the width and the count of the frequencies."""
        if self._swept is None or self._swept[0] is not self._setup or self._swept[1] != band:
            self._swept = self._setup, band, {}
        if port not in (responses := self._swept[2]):
            # The amplifiers distort the drive, and not this impulse.
            linear = {"tx_image_db": False, "lo_leakage_db": False, "compression_db": 0.0}
            chain = AnalogueChain(self._scene.seed, self.faults.model_copy(update=linear), self._ports)
            impulse = np.zeros((self._ports[0], band[2]), np.complex64)
            impulse[port, 0] = 1
            settings = band[0], band[1], CABLES_S * band[1] * bool(self.faults.channel_errors)
            responses[port] = Response(replace(self._setup, chain=chain), impulse, settings, self._cabling)
        return responses[port]

    def _add_interference(
        self, signals: ComplexArray, sweep: Sweep, sums: ComplexArray, rate_hz: float
    ) -> None:
        """Another's signal is heard only while the sweep passes over it."""
        assert self._swept is not None
        ports = list(next(iter(self._swept[2].values())).antenna_of)
        for index, item in enumerate(() if self._scene.loopback else self._scene.interference):
            own_hz = item.frequency_hz or (self._bench.config.carrier_hz or 0.0) + item.offset_hz
            above_hz = own_hz - sweep.low_hz - sweep.step_hz * sweep.steps
            passing = np.flatnonzero(np.abs(above_hz) < (rate_hz + (item.bandwidth_hz or 0.0)) / 2)
            if not len(passing):
                continue
            centred = item.model_copy(update={"frequency_hz": None, "offset_hz": 0.0})
            paths = Propagation(self._bench, self._scene, self.faults, self.paths, own_hz)
            emitter = Emitter(centred, index, self._scene, paths)
            if (rows := emitter.heard(self._disturbances, self.time_s, len(above_hz), rate_hz)) is not None:
                cycles = np.cumsum(above_hz / rate_hz)[passing] + self._disturbances.random()
                heard = (sums * self.paths.rx.gain)[:, ports] @ rows[:, passing]
                signals[:, passing] += heard * _phasors(cycles)


def _phasors(cycles: RealArray) -> ComplexArray:
    angles = (2 * np.pi * (cycles - np.rint(cycles))).astype(np.float32)
    return np.asarray(np.cos(angles) + np.complex64(1j) * np.sin(angles))
