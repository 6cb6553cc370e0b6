"""One burst of the Pluto's TDD engine, and what it makes a Phaser do at each sample."""

from dataclasses import dataclass

import numpy as np

from tbmimo.hw.sim.emulator.adf4159 import Ramp
from tbmimo.hw.sim.sweep import Sweep
from tbmimo.model.arrays import IntArray, RealArray

#: The frequencies of a sweep are worked out at no more steps than this.
_MAX_STEPS = 1 << 15


@dataclass(frozen=True)
class Switch:
    """The transmit switch. A counter of the ramps' ends may move it."""

    #: Its port while the counter is at zero, or the port that software holds it on.
    port: int = 0
    #: After how many ramps it moves; 0 for never.
    every: int = 0
    #: The counter at the start of the burst.
    count: int = 0


@dataclass(frozen=True)
class Burst:
    """Times are in samples from the trigger."""

    frame: float
    #: Infinite where the engine repeats its frame for ever.
    frames: float
    #: When each frame pulses TXDATA, the receive DMA and the transmit DMA; None for a channel that does not.
    ramp_at: float | None
    rx_at: float
    tx_at: float | None
    #: Whether the transmit DMA needs no pulse.
    tx_free: bool
    ramp: Ramp | None = None
    switch: Switch = Switch()

    def sweep(self, samples: int, period: int, rest_hz: float, rate_hz: float, age: int) -> Sweep:
        """For a transmit buffer of `period` samples. What runs freely has done so for `age` samples."""
        times = self.rx_at + np.arange(samples)
        since = times - (self.ramp_at or 0.0)
        number = np.minimum(since // self.frame, self.frames - 1)
        pulsed = (since >= 0) & (self.ramp_at is not None)
        since_s, ramp = (since - number * self.frame) / rate_hz, self.ramp or Ramp("disabled", 0.0)
        offsets_hz = ramp.offsets_hz(since_s, pulsed, (times + age) / rate_hz)
        ended = np.maximum(number + (since_s > ramp.delay_s + ramp.length_s), 0) * pulsed
        step_hz = max(abs(ramp.sweep_hz) / min(max(ramp.length_s * rate_hz, 1), _MAX_STEPS), 1e3)
        low_hz = min(ramp.sweep_hz, 0.0)
        steps = np.rint((offsets_hz - low_hz) / step_hz).astype(int)
        ports = np.full(samples, self.switch.port)
        if self.switch.every:
            ports ^= (self.switch.count + ended.astype(int) * self.counts) // self.switch.every % 2
        return Sweep(rest_hz + low_hz, step_hz, steps, ports, self._played(times, period, age))

    @property
    def counts(self) -> bool:
        """Whether each frame clocks the switch's counter."""
        ramp = self.ramp
        runs = ramp is not None and ramp.mode != "disabled" and ramp.triggered and ramp.marks_end
        return runs and self.ramp_at is not None

    def _played(self, times: RealArray, period: int, age: int) -> IntArray:
        """Every pass of a cyclic buffer is a transfer of its own, and waits for a pulse (hdl: axi_dmac)."""
        if self.tx_free:
            return np.asarray((times.astype(int) + age) % period)
        if self.tx_at is None:
            return np.full(len(times), -1)
        frames = period // self.frame + 1
        passes, into = np.divmod(times - self.tx_at, frames * self.frame)
        return np.where(
            (passes >= 0) & (passes * frames < self.frames) & (into < period), into.astype(int), -1
        )
