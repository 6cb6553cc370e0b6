"""The ADF4159 synthesiser, which sets and sweeps the Phaser's oscillator."""

from typing import Any

from tbmimo.hw.boards.attributes import Device, Setting, require
from tbmimo.hw.boards.board import FREQUENCY_TOLERANCE_HZ
from tbmimo.model.ramps import Ramps

#: The range of the HMC735, whose frequency the synthesiser sees divided by four.
VCO_HZ, _PRESCALER = (10.5e9, 12.7e9), 4
_CHANNEL = "altvoltage0"
#: The kernel rounds a step down to 15 bits, or to 3 Hz. Ranges are wrong by the same share.
_STEP_TOLERANCE, _RESOLUTION_HZ = 1e-4, 4.0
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
        """Set the step, and return the rest, in order: the kernel works each out from those before.

        It rounds a step's time to whole microseconds, so the range must be an exact count of steps.
        """
        steps = round(ramps.ramp_s * 1e6)
        step_hz = round(ramps.sweep_hz / _PRESCALER / steps)
        step, span, time = (
            self._chip.output(_CHANNEL, f"frequency_deviation_{name}") for name in ("step", "range", "time")
        )
        require([step.at(step_hz, _STEP_TOLERANCE * step_hz + _RESOLUTION_HZ)])
        return [
            span.at(step.number() * steps),
            time.at(steps),
            *(self._chip.debug(name).at(value) for name, value in _DEBUG.items()),
            self._chip.output(_CHANNEL, "ramp_mode").at("single_sawtooth_burst"),
        ]
