"""The Phaser's synthesiser, after ADI's kernel driver adf4159.c and the Phaser's device tree."""

import math
import re
from dataclasses import dataclass

import numpy as np

from tbmimo.hw.sim.emulator.devices import Device
from tbmimo.hw.sim.emulator.requests import Refusal
from tbmimo.model.arrays import BoolArray, RealArray

NAME, CHANNEL = "adf4159", "OUTPUT altvoltage0"
_MODES = "disabled continuous_sawtooth continuous_triangular single_sawtooth_burst single_ramp_burst"
_STEP, _RANGE, _TIME = (f"frequency_deviation_{name}" for name in ("step", "range", "time"))
_TRIGGERED, _DELAYED = "adi,txdata-trigger-enable", "adi,delay-start-enable"
#: Any of these gives a ramp of another shape. They are not told apart here.
_RESHAPING = tuple(
    f"adi,{name}-enable"
    for name in ("dual-ramp", "fsk-ramp", "parabolic-ramp", "fast-ramp", "txdata-ramp-clk-txdata")
)
_OTHER_FLAGS = tuple(
    f"adi,{name}-enable"
    for name in (
        *("ramp-delay", "txdata-trigger-delay", "single-full-triangle", "txdata-invert"),
        "delay-clk-sel-pfd-x-clk1",
    )
)
_DETECTOR_HZ, _MODULUS = 100_000_000, 1 << 25
#: The VCO's output is divided by this before the synthesiser sees it; and it goes no higher than this.
_PRESCALER, _TOP_HZ = 4, 12.7e9


@dataclass(frozen=True)
class Ramp:
    """What the chip was last told, at the VCO."""

    mode: str
    start_hz: float
    sweep_hz: float = 0.0
    length_s: float = 0.0
    delay_s: float = 0.0
    #: Whether a pulse on TXDATA starts it, whether it is straight, and whether MUXOUT marks its end.
    triggered: bool = False
    straight: bool = True
    marks_end: bool = False

    @property
    def runs_freely(self) -> bool:
        return self.mode.startswith("continuous")

    def offsets_hz(self, since_s: RealArray, pulsed: BoolArray, time_s: RealArray) -> RealArray:
        """How far it is above its start, so long after the last pulse on TXDATA, where there was one."""
        if self.mode == "disabled" or not self.length_s:
            return np.zeros(len(time_s))
        share = (since_s - self.delay_s) / self.length_s
        if self.mode == "continuous_sawtooth":
            share = time_s / self.length_s % 1
        elif self.mode == "continuous_triangular":
            share = 1 - np.abs(time_s / self.length_s % 2 - 1)
        elif self.mode == "single_ramp_burst":
            share = np.clip(share, 0, 1) * pulsed * self.triggered
        else:
            share = share * (pulsed & (share >= 0) & (share <= 1)) * self.triggered
        offsets_hz = self.sweep_hz * (share if self.straight else share**2)
        return np.asarray(np.minimum(offsets_hz, max(_TOP_HZ - self.start_hz, 0)))


def device() -> Device:
    settings = {"frequency": 3_000_000_000, "powerdown": 0, _STEP: 5960, _RANGE: 0, _TIME: 0}
    chip = Device(NAME).add(CHANNEL, settings | {"ramp_mode": "disabled"}, {"ramp_mode_available": _MODES})
    words = {"adi,delay-start-word": 0, "adi,muxout-select": 15, "adi,ramp-status-mode": 3}
    return chip.add("DEBUG", dict.fromkeys((_TRIGGERED, _DELAYED, *_RESHAPING, *_OTHER_FLAGS), "N") | words)


class Synthesiser:
    """The driver keeps what it was asked for. Each write to the channel works out all registers anew, and
    only that sends the debug attributes to the chip."""

    def __init__(self, chip: Device) -> None:
        self._chip, self._asked = chip, dict.fromkeys((_STEP, _RANGE, _TIME), 0)
        self._step_hz, self._steps, self._step_us = 5960, 0, 0
        self.ramp = Ramp("disabled", _PRESCALER * chip.number(CHANNEL, "frequency"))

    def write(self, place: str, attribute: str, value: str) -> str:
        chip = self._chip
        if place == "DEBUG":
            is_flag = chip.get(place, attribute) in ("Y", "N")
            return "NY"[value[:1] in ("1", "y", "Y")] if is_flag else value
        if attribute != "ramp_mode" and not re.fullmatch(r"[-+]?\d+", value):
            raise Refusal
        chip.put(place, attribute, value)
        if attribute in self._asked:
            self._asked[attribute] = int(value)
        self._set_up()
        return chip.get(place, attribute)

    def _set_up(self) -> None:
        chip, (step_hz, range_hz, time_us) = self._chip, self._asked.values()
        if step_hz:
            # A 15-bit word, shifted as little as fits it.
            words = ((abs(step_hz) * _MODULUS // (_DETECTOR_HZ << shift), shift) for shift in range(10))
            word, shift = next((pair for pair in words if pair[0] < 1 << 15), ((1 << 15) - 1, 9))
            self._step_hz = int(math.copysign((_DETECTOR_HZ * word << shift) // _MODULUS, step_hz))
        if range_hz and self._step_hz:
            self._steps = min(round(range_hz / abs(self._step_hz)), (1 << 20) - 1)
        if time_us and self._steps:
            self._step_us = int(time_us / self._steps + 0.5)
        # A step that rounds to no time takes two cycles of the phase detector.
        length_s = self._steps * max(1e-6 * self._step_us, 2 / _DETECTOR_HZ)
        values = self._step_hz, abs(self._step_hz) * self._steps, int(length_s * 1e6 + 1e-6)
        for attribute, value in zip(self._asked, values, strict=True):
            chip.put(CHANNEL, attribute, value)
        flags = {name for name in chip.files["DEBUG"] if chip.get("DEBUG", name) == "Y"}
        muxout = [chip.number("DEBUG", f"adi,{name}") for name in ("muxout-select", "ramp-status-mode")]
        self.ramp = Ramp(
            chip.get(CHANNEL, "ramp_mode"),
            _PRESCALER * chip.number(CHANNEL, "frequency"),
            _PRESCALER * self._step_hz * self._steps,
            length_s,
            chip.number("DEBUG", "adi,delay-start-word") / _DETECTOR_HZ * (_DELAYED in flags),
            _TRIGGERED in flags,
            flags.isdisjoint(_RESHAPING),
            muxout == [15, 3],
        )
