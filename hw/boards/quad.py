"""The Quad-MxFE: four AD9081s, each with a clock of its own, and ADI's calibration board for it."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from tbmimo.hw.boards.attributes import Attribute, Device, Setting, gpio_pins, require
from tbmimo.hw.boards.library import adi_device
from tbmimo.hw.boards.limits import Limits
from tbmimo.hw.boards.mxfe import Ad9081
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import HardwareError
from tbmimo.model.protocols import Cabling
from tbmimo.model.wiring import wiring_of

#: The receive memory of ADI's stock images, in samples, by rate and by the converters' width.
_RX_MEMORY = {(250e6, 16): 1 << 15, (1e9, 16): 1 << 16, (1e9, 12): 1 << 14, (2e9, 12): 1 << 14}
#: The MxFE's phase of SYSREF against its own frame clock: a low and a high byte. A write latches them.
_SYSREF_PHASE = (0xB5, 0xB6)
#: What turns an ADF4371 by a quarter: its modulator on, its autocalibration off, its phase word on and set.
_QUARTER_TURN = {0x2B: 0x04, 0x12: 0x00, 0x1A: 0x40, 0x1B: 0x00, 0x1C: 0x00, 0x1D: 0x40}
#: Rewriting this register of the ADF4371 applies the others.
_PLL_UPDATE = 0x10
#: Twice round the circle.
_MAX_SYNCS = 8
_CALIBRATION_PINS: dict[Cabling, dict[str, int]] = {
    "pairs": {"CTRL_IND": 0, "5045_V1": 1, "5045_V2": 1, "CTRL_RX_COMBINED": 0},
    "splitter": {"CTRL_IND": 1, "5045_V1": 1, "5045_V2": 1, "CTRL_RX_COMBINED": 0},
}


class QuadMxfe(Ad9081):
    """One attenuator setting serves all the receivers."""

    name = "quad-mxfe"
    limits = replace(
        Ad9081.limits,
        tx_ports=16,
        rx_ports=16,
        max_tx_samples=1 << 14,
        max_rx_samples=1 << 15,
        carrier_hz=(100e6, 5.8e9),
        rx_gain_db=(-15, 0),
        stock_rates_hz=tuple(dict.fromkeys(rate_hz for rate_hz, _ in _RX_MEMORY)),
    )
    chip_names = tuple(f"axi-ad9081-rx-{index}" for index in range(4))
    dac_names = ("axi-ad9081-tx-3",)
    adc_name = "axi-ad9081-rx-3"
    #: The calibration board's pins as they were found.
    _pins_found: list[Setting] | None = None

    @classmethod
    def limits_at(cls, rate_hz: float) -> Limits:
        memories = (samples for (stock_hz, _), samples in _RX_MEMORY.items() if stock_hz == rate_hz)
        return replace(cls.limits, max_rx_samples=max(memories, default=cls.limits.max_rx_samples))

    @classmethod
    def own_violations(cls, config: BenchConfig) -> Iterator[str]:
        if config.carrier_hz and 1.8e9 < config.carrier_hz < 2.7e9:
            yield (
                f"carrier_hz is {config.carrier_hz:g}, which no quad-mxfe receives. Use 2.7 to 3.7 GHz on an "
                "ADQUADMXFE1EBZ, up to 1.8 GHz on a 2EBZ, or 3.1 to 5.8 GHz on a 3EBZ."
            )
        reference = config.radio.reference
        if (
            config.radio.calibration_board
            and reference
            and reference.rx_port not in wiring_of(config).tx_ports
        ):
            yield (
                f"The calibration board feeds the reference's RX port {reference.rx_port} from TX port "
                f"{reference.rx_port}, which the bench does not use. Move the reference, or remove it."
            )

    def own_limits(self) -> Limits:
        """A request beyond the memory would be served from two fills. An unknown image gets the least."""
        alike = (samples for (_, bits), samples in _RX_MEMORY.items() if bits == self.bits)
        samples = _RX_MEMORY.get((max(self.fixed_rates_hz()), self.bits), min(alike, default=1 << 14))
        return replace(self.limits, max_rx_samples=samples)

    def open_device(self) -> Any:
        # Not adi.QuadMxFE: it hangs this board's GPIOs on the class, where a second board would find them.
        return adi_device("ad9081_mc", self.context, self.uri, phy_dev_name=self.adc_name)

    def synchronise(self) -> None:
        """As ADI's QuadMxFE_MCS.m does: until each chip sees SYSREF at phase 0, turn the others' clocks."""
        for _ in range(_MAX_SYNCS):
            super().synchronise()
            if not (astray := self._astray()):
                return
            for index in astray:
                clock = Device(self.context, f"adf4371-{index}").iio
                for register, value in _QUARTER_TURN.items():
                    clock.reg_write(register, value)
                clock.reg_write(_PLL_UPDATE, clock.reg_read(_PLL_UPDATE))
        raise HardwareError(
            f"Chip {astray[0]} of {self.uri} does not fall into step with SYSREF. Check the 500 MHz clock at "
            "J41, let the board warm up, and try again."
        )

    def in_step(self) -> bool:
        return not self._astray()

    def _astray(self) -> list[int]:
        for chip in self.chips:
            chip.iio.reg_write(_SYSREF_PHASE[0], 0)
        return [index for index, chip in enumerate(self.chips) if any(map(chip.iio.reg_read, _SYSREF_PHASE))]

    def _attenuator(self) -> Attribute:
        name = "hmc425a" if self.context.find_device("hmc425a") else "hmc540s"
        return Device(self.context, name).output("voltage0", "hardwaregain")

    def prepare(self, rx_gain_db: float) -> None:
        super().prepare(rx_gain_db)
        require([self._attenuator().at(round(rx_gain_db))])

    def gains_db(self, tx_gain_db: float) -> tuple[float, float]:
        return super().gains_db(tx_gain_db)[0], self._attenuator().number()

    def cable(self, cabling: Cabling | None) -> None:
        if cabling is None:
            require(self._pins_found or [])
            return
        pins, levels = gpio_pins(self.context), _CALIBRATION_PINS[cabling]
        if missing := levels.keys() - pins.keys():
            raise HardwareError(
                f"{self.uri} has no pin {min(missing)} for the calibration board. Boot a stock image."
            )
        self._pins_found = self._pins_found or [pins[label].at(pins[label].number()) for label in levels]
        require(pins[label].at(level) for label, level in levels.items())
