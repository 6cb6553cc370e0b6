"""The CN0566 Phaser: a Pluto behind a switch, two mixers and two ADAR1000 beamformers.

Software moves the transmit switch, so a CPI is joined from one capture for each transmit port.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tbmimo.hw.boards.ad9361 import Pluto
from tbmimo.hw.boards.attributes import Setting, require
from tbmimo.hw.boards.library import open_context
from tbmimo.hw.boards.phaser_front import PATCH_CHANNELS, FrontEnd, has_front_end
from tbmimo.hw.boards.splice import align, change_between
from tbmimo.hw.boards.stream import Refill
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.capture import Capture, RadioInfo
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import HardwareError
from tbmimo.model.flags import Flag

#: The Pluto's frequency. The oscillator lies this far above the carrier, so both mixers mirror the band.
INTERMEDIATE_HZ = 2_200_000_000
#: The Pluto's TX2 feeds the board.
_TX_STREAM = 1


class Phaser(Pluto):
    """Transmit ports 0 and 1 are OUT1 and OUT2. Receive ports 0 to 7 are the patches."""

    name = "phaser"
    limits = replace(
        Pluto.limits,
        rx_ports=len(PATCH_CHANNELS),
        # Aligning the captures costs up to a period of each.
        max_tx_samples=Pluto.limits.max_rx_samples // 4,
        max_rx_samples=Pluto.limits.max_rx_samples * 3 // 4,
        carrier_hz=(10e9, 10.5e9),
        rx_gain_db=(-3, 71),
    )

    @classmethod
    def own_violations(cls, config: BenchConfig) -> Iterator[str]:
        return cls.port_rules(config)

    @staticmethod
    def port_rules(config: BenchConfig) -> Iterator[str]:
        radio = config.radio
        if radio.rx_ports is None or len({port // 4 for port in radio.rx_ports}) < len(radio.rx_ports):
            yield (
                "The phaser hears one of patches 0 to 3 and one of patches 4 to 7 at a time. "
                "List at most one of each in radio.rx_ports, such as [3, 4]."
            )
        if radio.reference:
            yield "The phaser has no connector for a reference. Remove radio.reference."

    def __init__(self, context: Any, uri: str) -> None:
        super().__init__(context, uri)
        self._front = FrontEnd(context) if has_front_end(context) else None
        self._drive: ComplexArray | None = None

    @property
    def front(self) -> FrontEnd:
        assert self._front is not None, "configure the board first"
        return self._front

    def streams(self) -> tuple[Sequence[int], Sequence[int]]:
        return (_TX_STREAM, _TX_STREAM), [chip for chip, _ in PATCH_CHANNELS]

    def configure(self, config: BenchConfig) -> RadioInfo:
        # An emulator serves both halves at one address; the config's real Pi must then be left alone.
        if self._front is None:
            self.silence()
            if config.radio.control_uri is None:
                raise HardwareError(
                    f"{self.uri} is only the Phaser's Pluto. Give its Raspberry Pi as radio.control_uri."
                )
            self._front = FrontEnd(open_context(config.radio.control_uri, config.radio.timeout_s))
        info = super().configure(config)
        self.front.listen(self.patch_weights())
        return info

    def patch_weights(self) -> ComplexArray:
        return np.isin(range(len(PATCH_CHANNELS)), self.wiring.rx_ports).astype(complex)

    def rest_hz(self, carrier_hz: int) -> float:
        """The carrier while no ramp runs."""
        return carrier_hz

    def quiet(self) -> list[Setting]:
        # Without the Pi, a silent Pluto is enough.
        return super().quiet() + (self._front.quiet() if self._front else [])

    def loud(self, ports: Sequence[int], gain_db: float) -> list[Setting]:
        return [self.front.pin("VCTRL_2").at(1), *super().loud([_TX_STREAM], gain_db)]

    def tuning(self, carrier_hz: int, rate_hz: int) -> list[Setting]:
        return [*super().tuning(INTERMEDIATE_HZ, rate_hz), *self._oscillator(carrier_hz)]

    def _oscillator(self, carrier_hz: int) -> list[Setting]:
        # With the divider pins at 0, TX_SW alone moves the switch.
        pins = {"VCTRL_1": 1, "DIV_MR": 0, "DIV_S0": 0, "DIV_S1": 0, "DIV_S2": 0, "TR": 0}
        return [
            *(self.front.pin(label).at(level) for label, level in pins.items()),
            *self.front.synthesiser.resting_at(self.rest_hz(carrier_hz) + INTERMEDIATE_HZ),
        ]

    def retune(self, carrier_hz: int, rate_hz: int) -> None:
        super().retune(INTERMEDIATE_HZ, rate_hz)
        require(self._oscillator(carrier_hz))

    def transmit(self, drive: ComplexArray) -> None:
        self._drive = drive.conj()
        self._send_row(0)

    def _send_row(self, row: int) -> None:
        assert self._drive is not None
        require([self.front.pin("TX_SW").at(1 - self.wiring.tx_ports[row])])
        self.send(self._drive[row : row + 1], self.wiring.tx_ports[row : row + 1])

    def capture(self, samples: int, refill: Refill) -> Capture:
        drive = self._drive
        if drive is None or len(drive) == 1:
            capture = super().capture(samples, refill)
            return replace(capture, samples=capture.samples.conj())
        captures = []
        # The first port is heard again at the end, to show whether the scene stood still meanwhile.
        for step, row in enumerate((0, 1, 0)):
            if step:
                self._send_row(row)
            captures.append(super().capture(samples + drive.shape[1], refill))
        blocks = [capture.samples for capture in captures]
        flags = {flag for capture in captures for flag in capture.flags}
        if max(np.abs(block.view(np.float32)).max() for block in blocks) >= 1 - 2 ** (1 - self.bits):
            flags.add(Flag.CLIPPED)
        first, second, again = align(blocks, drive[[0, 1, 0]], samples)
        drift, moved = change_between(first, again, drive[0])
        if moved:
            flags.add(Flag.UNALIGNED)
        # Half of the drift fell between the ports, where it would spoil the subtraction of the leakage.
        joined = first + second * np.complex64(np.exp(-0.5j * drift))
        return Capture(joined.conj(), captures[0].time_s, tuple(flags))

    def mute(self) -> list[str]:
        self._drive = None
        return super().mute()
