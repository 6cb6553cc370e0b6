"""The Phaser as an FMCW radar.

The Pluto sends a tone, and the synthesiser sweeps both mixers. An edge on the Pi's BURST pin starts the
Pluto's TDD engine, each of whose frames starts a ramp and the tone. The first also starts the capture.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tbmimo.hw.boards import tdd
from tbmimo.hw.boards.ad9361 import Pluto
from tbmimo.hw.boards.adf4159 import VCO_HZ
from tbmimo.hw.boards.attributes import Setting, require
from tbmimo.hw.boards.phaser import INTERMEDIATE_HZ, Phaser
from tbmimo.hw.boards.stream import Refill
from tbmimo.model import clock
from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, ComplexArray
from tbmimo.model.capture import Capture
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.patches import PER_RECEIVER, patch_places, steering_weights
from tbmimo.model.ramps import FRAME_STEP, ramps_of, senders

#: The port that sends first once the counter is reset. It is taken to be the one that a low TX_SW selects.
_FIRST_PORT = {"hardware": 1, "hardware-reversed": 0}
#: ADI gives the patches' pitch as 14 mm and as 15 mm.
_PITCH_M = (0.0135, 0.0155)


class SweptPhaser(Phaser):
    # A burst has up to two frames more than its capture.
    limits = replace(Phaser.limits, max_rx_samples=Pluto.limits.max_rx_samples - Phaser.limits.max_tx_samples)

    @classmethod
    def own_violations(cls, config: BenchConfig) -> Iterator[str]:
        try:
            top_hz = (config.carrier_hz or 0.0) + ramps_of(config).sweep_hz / 2
            low_hz = top_hz - ramps_of(config).sweep_hz
            if low_hz + INTERMEDIATE_HZ < VCO_HZ[0] or top_hz + INTERMEDIATE_HZ > VCO_HZ[1]:
                reach = " to ".join(f"{(edge_hz - INTERMEDIATE_HZ) / 1e9:g}" for edge_hz in VCO_HZ)
                yield (
                    f"The sweep runs from {low_hz / 1e9:.5g} to {top_hz / 1e9:.5g} GHz, but the phaser's "
                    f"oscillator reaches {reach} GHz. Lower carrier_hz or waveform.sweep_hz."
                )
            if config.radio.steer_deg is None:
                yield from cls.port_rules(config)
                return
            wavelength_m = SPEED_OF_LIGHT_MPS / (config.carrier_hz or 1.0)
            pitch_m = np.linalg.norm(np.diff(patch_places(config)[:2], axis=0)) * wavelength_m
            if not _PITCH_M[0] <= pitch_m <= _PITCH_M[1]:
                yield (
                    f"array.rx puts the receivers {1e3 * PER_RECEIVER * pitch_m:.3g} mm apart. With "
                    "radio.steer_deg each is the middle of four patches, so set them 56 mm apart."
                )
        except InputError as error:
            yield str(error)

    def __init__(self, context: Any, uri: str) -> None:
        super().__init__(context, uri)
        #: The port of each frame of the drive, and the frames in a burst that the engine is armed for.
        self._ports: list[int] = []
        self._armed = 0

    def faults(self) -> list[str]:
        if tdd.times_bursts(self.context):
            return super().faults()
        found = self.context.attrs.get("fw_version", "unknown")
        return [*super().faults(), f"FMCW needs the Pluto's firmware 0.39 or later, not {found}. Update it."]

    def patch_weights(self) -> ComplexArray:
        return super().patch_weights() if self.radio.steer_deg is None else steering_weights(self.config)

    def steer(self, weights: ComplexArray | None) -> None:
        self.front.listen(self.patch_weights() if weights is None else weights)

    def rest_hz(self, carrier_hz: int) -> float:
        return carrier_hz - ramps_of(self.config).sweep_hz / 2

    def loud(self, ports: Sequence[int], gain_db: float) -> list[Setting]:
        return [*self.front.synthesiser.ramping(ramps_of(self.config)), *super().loud(ports, gain_db)]

    def transmit(self, drive: ComplexArray) -> None:
        rows, sent = senders(drive, ramps_of(self.config))
        self._ports = [self.wiring.tx_ports[row] for row in rows]
        # Each pass of the buffer waits for a frame's edge, so it must end before the next edge comes.
        self.send(sent[None, :-FRAME_STEP].conj(), self._ports[:1])
        self._period = 0

    def capture(self, samples: int, refill: Refill) -> Capture:
        if not self.sending:
            return super().capture(samples, refill)
        frame, ports = ramps_of(self.config).frame, self._ports
        frames = -(-samples // frame)
        if len(set(ports)) == 1:
            return self._burst(frames, ports[0], False, refill)
        if self.radio.tx_switch != "software":
            return self._burst(frames, ports[0], True, refill)
        bursts = [self._burst(-(-frames // len(ports)), port, False, refill) for port in ports]
        rows = len(bursts[0].samples)
        in_turn = np.stack([burst.samples.reshape(rows, -1, frame) for burst in bursts], axis=2)
        flags = tuple({flag for burst in bursts for flag in burst.flags})
        return Capture(in_turn.reshape(rows, -1), bursts[0].time_s, flags)

    def _burst(self, frames: int, port: int, alternating: bool, refill: Refill) -> Capture:
        """So many frames, the first from this port. At least one goes before them, in which all settles."""
        ramps, pin = ramps_of(self.config), self.front.pin
        lead = 2 if alternating and port == _FIRST_PORT[self.radio.tx_switch] else 1
        if self._armed != lead + frames:
            tdd.arm_pluto(self.context, ramps.frame, lead + frames, self.radio.timeout_s)
            self._armed = lead + frames
        # With DIV_S0 alone set, the counter moves the switch at the end of every ramp.
        require([pin("TX_SW").at(1 - port), pin("DIV_S0").at(int(alternating))])
        require(pin("DIV_MR").at(level) for level in ((1, 0) if alternating else ()))
        began_s = 0.0

        def triggered(buffer: Any) -> None:
            nonlocal began_s
            require([pin("BURST").at(0)])
            began_s = clock.now()
            require([pin("BURST").at(1), pin("BURST").at(0)])
            refill(buffer)

        try:
            capture = super().capture(self._armed * ramps.frame, triggered)
        except TimeoutError:
            self.require_unmuted()
            raise HardwareError(
                f"The Pluto at {self.uri} answers, but no burst began. Check the 14-pin ribbon cable between "
                "it and the Phaser."
            ) from None
        skipped = lead * ramps.frame
        return Capture(capture.samples[:, skipped:], began_s + skipped / ramps.sample_rate_hz, capture.flags)

    def mute(self) -> list[str]:
        self._armed = 0
        return super().mute()
