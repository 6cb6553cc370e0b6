"""The ADF4159 synthesiser, which sets and sweeps the Phaser's oscillator."""

from typing import Any

from tbmimo.hw.boards.attributes import Device, Setting
from tbmimo.hw.boards.board import FREQUENCY_TOLERANCE_HZ
from tbmimo.model.ramps import Ramps

#: The range of the HMC735, whose frequency the synthesiser sees divided by four.
VCO_HZ, _PRESCALER = (10.5e9, 12.7e9), 4
_CHANNEL = "altvoltage0"
#: The kernel rounds a step down to 15 bits, or to 3 Hz. The ranges are wrong by as much as the sweep is.
_SWEEP_TOLERANCE = 2e-4
_RESOLUTION_HZ = 3.0
#: One plain ramp for each pulse on TXDATA, at once. MUXOUT marks its end for 41 us, which moves the switch.
_DEBUG: dict[str, float | str] = {
    "adi,txdata-trigger-enable": "Y",
    "adi,delay-start-word": 4095,
    "adi,muxout-select": 15,
    "adi,ramp-status-mode": 3,
    **{
        f"adi,{name}-enable": "N"
        for name in (
            *("delay-start", "ramp-delay", "txdata-trigger-delay", "delay-clk-sel-pfd-x-clk1"),
            *("single-full-triangle", "dual-ramp", "fsk-ramp", "parabolic-ramp", "fast-ramp"),
            *("txdata-ramp-clk-txdata", "txdata-invert"),
        )
    },
}


class Synthesiser:
    """Frequencies are the oscillator's. Any write to the channel sends all registers to the chip."""

    def __init__(self, context: Any) -> None:
        self._chip = Device(context, "adf4159")

    def still(self) -> Setting:
        return self._chip.output(_CHANNEL, "ramp_mode").at("disabled")

    def resting_at(self, frequency_hz: float) -> list[Setting]:
        divided_hz = round(frequency_hz) // _PRESCALER
        return [
            self.still(),
            self._chip.output(_CHANNEL, "frequency").at(divided_hz, FREQUENCY_TOLERANCE_HZ),
            self._chip.output(_CHANNEL, "powerdown").at(0),
        ]

    def ramping(self, ramps: Ramps) -> list[Setting]:
        """In this order, since the kernel works each out from those before. It gives a step whole us."""
        steps, range_hz = round(ramps.ramp_s * 1e6), round(ramps.sweep_hz / _PRESCALER)
        slack_hz = _SWEEP_TOLERANCE * range_hz + _RESOLUTION_HZ * steps
        step, span, time = (
            self._chip.output(_CHANNEL, f"frequency_deviation_{name}") for name in ("step", "range", "time")
        )
        return [
            step.at(round(range_hz / steps), slack_hz / steps),
            span.at(range_hz, slack_hz),
            time.at(steps),
            *(self._chip.debug(name).at(value) for name, value in _DEBUG.items()),
            self._chip.output(_CHANNEL, "ramp_mode").at("single_sawtooth_burst"),
        ]
