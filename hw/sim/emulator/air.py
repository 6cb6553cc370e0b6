"""From the samples at the DACs, through the board's chains and the world, to the samples at the ADCs."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass

import numpy as np

from tbmimo.hw.sim.emulator.burst import Burst
from tbmimo.hw.sim.emulator.channel import CheckedChannel
from tbmimo.hw.sim.emulator.family import OFF_DB, Chain
from tbmimo.hw.sim.paths import amplitude
from tbmimo.hw.sim.sweep import SweptWorld
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import SceneConfig
from tbmimo.model.protocols import Cabling

#: The peak that an AGC steers for, and how far each of its decibels turns the phase.
_AGC_PEAK = 0.5
_AGC_DEG_PER_DB = 3.0
#: How far tracking loops move a receiver's phase from one block to the next, rms.
_TRACKING_DEG = 5.0


@dataclass(frozen=True, eq=False)
class Moment:
    """All that decides a block, as it stood when the block was filled."""

    streams: ComplexArray  # (transmit streams, period)
    transmitters: list[Chain]
    receivers: list[Chain]
    sample_rate_hz: float
    scene: SceneConfig
    cabling: Cabling | None
    #: Seconds since 1970, on the clock that a driver stamps its captures with.
    time_s: float
    #: The burst that started the block, if one did.
    burst: Burst | None = None


class Air:
    """The world, and the phases of the board's oscillators."""

    def __init__(self, bench: Bench, ports: tuple[int, int], channel: CheckedChannel | None) -> None:
        self.world, self._ports, self._radio = SweptWorld(bench, *ports), ports, bench.config.radio
        self._rng = np.random.default_rng([bench.config.scene.seed, 2])
        #: By oscillator; None stands for the phase between all transmitters and all receivers.
        self._phases: dict[Hashable, float] = {}
        self._channel = channel
        self._first_s: float | None = None

    def redraw(self, oscillators: Iterable[Hashable] | None = None) -> None:
        """Give these oscillators, or all, new phases."""
        for oscillator in [None, *(self._phases if oscillators is None else oscillators)]:
            self._phases.pop(oscillator, None)

    def hear(self, moment: Moment, streams: int, samples: int) -> ComplexArray:
        """The analogue samples of each receive stream."""
        if self.world.scene is not moment.scene:
            self.world.scene = moment.scene
        if moment.burst is not None and moment.burst.ramp is not None:
            return self._swept(moment, moment.burst, streams, samples)
        loudest = max(moment.transmitters, key=lambda chain: chain.gain_db)
        carrier_hz, rate_hz = abs(loudest.frequency_hz), moment.sample_rate_hz
        at_ports = self._at_ports(moment, carrier_hz, samples)
        heard = np.zeros((streams, samples), np.complex64)
        silent = np.ones(streams, bool)
        for chain in moment.receivers:
            offset = (carrier_hz - chain.frequency_hz) / rate_hz
            if chain.gain_db == OFF_DB or abs(offset) >= 0.5:
                continue
            gain = self._gain(chain, self._radio.rx_gain_db) * np.exp(1j * self._phase(None))
            row = at_ports[chain.port] * np.complex64(gain)
            if offset:
                row *= np.exp(2j * np.pi * offset * np.arange(samples))
            heard[chain.stream] += _reflect(chain, row)
            silent[chain.stream] = False
        noise = self._rng.standard_normal((silent.sum(), 2 * samples), np.float32).view(np.complex64)
        heard[silent] = noise * amplitude(moment.scene.noise_dbfs) / np.sqrt(2)
        for stream, chain in {chain.stream: chain for chain in moment.receivers}.items():
            self._run_loops(chain, heard[stream])
        return heard

    def _swept(self, moment: Moment, burst: Burst, streams: int, samples: int) -> ComplexArray:
        """One transmitter behind a switch, and streams that each sum several ports."""
        (sender,), rate_hz = moment.transmitters, moment.sample_rate_hz
        drive = _reflect(sender, moment.streams[sender.stream]) * self._gain(sender, self._radio.tx_gain_db)
        age = int(self._rng.integers(1 << 30))
        sweep = burst.sweep(samples, len(drive), abs(sender.frequency_hz), rate_hz, age)
        sums = np.zeros((streams, self._ports[1]), complex)
        for chain in moment.receivers:
            in_band = abs(sender.frequency_hz - chain.frequency_hz) < rate_hz / 2
            sums[chain.stream, chain.port] = self._gain(chain, self._radio.rx_gain_db) * in_band
        sums *= np.exp(1j * self._phase(None))
        if self._channel is None:
            heard = self.world.dechirp(drive.astype(np.complex64), sweep, sums, rate_hz, self._age_s(moment))
        else:
            dac = np.equal.outer(range(self._ports[0]), sweep.ports) * np.append(drive, 0)[sweep.played]
            at_ports = self._channel(dac.astype(np.complex64), self._ports[1], samples, moment.time_s)
            heard = sums.astype(np.complex64) @ at_ports
        for stream, chain in {chain.stream: chain for chain in moment.receivers}.items():
            if offset := (sender.frequency_hz - chain.frequency_hz) / rate_hz:
                heard[stream] *= np.exp(2j * np.pi * offset * np.arange(samples))
            heard[stream] = _reflect(chain, heard[stream])
            self._run_loops(chain, heard[stream])
        return heard

    def _age_s(self, moment: Moment) -> float:
        if self._first_s is None:
            self._first_s = moment.time_s
        return moment.time_s - self._first_s

    def _at_ports(self, moment: Moment, carrier_hz: float, samples: int) -> ComplexArray:
        dac = self._radiate(moment, carrier_hz)
        if self._channel is not None:
            return self._channel(dac, self._ports[1], samples, moment.time_s)
        self.world.switch(moment.cabling)
        at_s, rate_hz = self._age_s(moment), moment.sample_rate_hz
        return self.world.receive(dac, samples, carrier_hz=carrier_hz, sample_rate_hz=rate_hz, at_s=at_s)

    def _radiate(self, moment: Moment, carrier_hz: float) -> ComplexArray:
        period = moment.streams.shape[1]
        dac = np.zeros((self._ports[0], period), np.complex64)
        for chain in moment.transmitters:
            # The world takes periodic signals, so an offset is rounded to whole cycles in a period.
            cycles = round((chain.frequency_hz - carrier_hz) / moment.sample_rate_hz * period)
            if abs(cycles) >= period / 2 or (chain.gain_db == OFF_DB and not chain.test_tone):
                continue
            row = _reflect(chain, moment.streams[chain.stream]) * self._gain(chain, self._radio.tx_gain_db)
            row += chain.test_tone * amplitude(-self._radio.tx_gain_db)
            dac[chain.port] += row * np.exp(2j * np.pi * cycles * np.arange(period) / period)
        return dac

    def _gain(self, chain: Chain, nominal_db: float) -> complex:
        """The world's levels hold at the config's gains, so a chain's gain counts from there."""
        own_phase = self._phase(chain.oscillator) * bool(self.world.faults.channel_errors)
        turn = np.exp(1j * (own_phase + np.radians(chain.phase_deg)))
        return complex(amplitude(chain.gain_db - nominal_db) * turn)

    def _phase(self, oscillator: Hashable) -> float:
        if oscillator not in self._phases:
            self._phases[oscillator] = self._rng.uniform(0, 2 * np.pi)
        return self._phases[oscillator] * self._radio.emulator.random_phase

    def _run_loops(self, chain: Chain, row: ComplexArray) -> None:
        if chain.tracking:
            row -= row.mean()
            row *= np.exp(1j * np.radians(self._rng.normal(0, _TRACKING_DEG)))
        if chain.agc and row.any():
            # It hunts between neighbouring gain steps.
            gain_db = round(20 * np.log10(_AGC_PEAK / np.abs(row).max()) + self._rng.normal(0, 1.5))
            row *= amplitude(gain_db) * np.exp(1j * np.radians(_AGC_DEG_PER_DB * gain_db))


def _reflect(chain: Chain, row: ComplexArray) -> ComplexArray:
    """The row as it looks from the other end of the chain, but for gain and frequency."""
    if chain.late_samples:
        row = np.roll(row, chain.late_samples)
    if chain.fir is not None:
        row = chain.fir(row)
    if chain.image or chain.offset:
        row = row + np.complex64(chain.image) * row.conj() + np.complex64(chain.offset)
    return row.conj() if chain.mirrored else row
