"""Boards with one or two AD9361 transceivers: Pluto, FMComms2/3 and FMComms5."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, ClassVar

from tbmimo.hw.boards import tdd
from tbmimo.hw.boards.attributes import Device, Setting, attempt, refusable, require, unmet
from tbmimo.hw.boards.board import FREQUENCY_TOLERANCE_HZ, Board
from tbmimo.hw.boards.library import adi_device, replaced
from tbmimo.hw.boards.limits import DMA_BLOCK_SAMPLES, Limits
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import HardwareError

_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
#: The highest carrier of each receive gain table, with its lowest and highest gain.
_GAIN_TABLES = ((1.3e9, -1, 73), (4e9, -3, 71), (6e9, -10, 62))
_TX_STEP_DB = 0.25
#: Debug attributes that put a test signal or a loop in the antenna's place, each at its "off".
_TEST_MODES = {"loopback": "0", "bist_prbs": "0", "bist_tone": "0 0 0 0", "calibration_switch_control": "0"}


def is_pluto(context: Any) -> bool:
    return "pluto" in context.attrs.get("hw_model", "").lower()


class Ad9361(Board):
    """Port 2c + n is channel n of chip c."""

    limits = Limits(
        tx_ports=2,
        rx_ports=2,
        max_tx_samples=DMA_BLOCK_SAMPLES // 2,
        max_rx_samples=DMA_BLOCK_SAMPLES // 2,
        carrier_hz=(70e6, 6e9),
        sample_rate_hz=(521e3, 61.44e6),
        tx_gain_db=(-89.75, 0),
        rx_gain_db=(-10, 73),
    )
    chip_names: ClassVar[tuple[str, ...]] = ("ad9361-phy",)
    dac_names: ClassVar[tuple[str, ...]] = ("cf-ad9361-dds-core-lpc",)
    adc_name = "cf-ad9361-lpc"

    @classmethod
    def own_violations(cls, config: BenchConfig) -> Iterator[str]:
        gain_db, (lowest, highest) = config.radio.rx_gain_db, cls.limits.rx_gain_db
        tables = [table for table in _GAIN_TABLES if config.carrier_hz and config.carrier_hz <= table[0]]
        for _, low, high in tables[:1]:
            if lowest <= gain_db <= highest and not low <= gain_db <= high:
                yield f"radio.rx_gain_db is {gain_db:g}. At this carrier, set it between {low} and {high}."

    def _channels(self) -> list[tuple[Device, str]]:
        # A chip in one-channel mode has no second channel, and must still be muted.
        both = [(chip, f"voltage{index}") for chip in self.chips for index in range(2)]
        return [(chip, channel) for chip, channel in both if chip.has(channel, True, "hardwaregain")]

    def streams(self) -> tuple[Sequence[int], Sequence[int]]:
        ports = range(len(self._channels()))
        return ports, ports

    def faults(self) -> list[str]:
        if len(self._channels()) == 2 * len(self.chips):
            return []
        return ["The transceiver has one channel each way (1r1t). Boot it with a device tree for 2r2t."]

    def open_device(self) -> Any:
        return adi_device("ad9361", self.context, self.uri)

    def quiet(self) -> list[Setting]:
        # A sleeping chip refuses a gain. In `alert` it takes one, and still sends nothing.
        states, lowest = [chip.own("ensm_mode") for chip in self.chips], self.limits.tx_gain_db[0]
        return [
            *(state.at("alert") for state in states if state.read() == "sleep"),
            *(chip.output(channel, "hardwaregain").at(lowest) for chip, channel in self._channels()),
        ]

    def loud(self, ports: Sequence[int], gain_db: float) -> list[Setting]:
        gains = [chip.output(channel, "hardwaregain") for chip, channel in self._channels()]
        return [gains[port].at(_stepped(gain_db)) for port in ports]

    def _modes(self) -> list[Setting]:
        """Both directions running, on the chip's own oscillators and the ports that have connectors."""
        settings = []
        for chip in self.chips:
            settings += [
                chip.own("ensm_mode").at("fdd"),
                *(mode.at("auto") for mode in chip.each("calib_mode")),
            ]
            settings += [found.at(0) for name in ("powerdown", "external") for found in chip.each(name)]
            for port in chip.each("rf_port_select"):
                settings.append(port.at("A" if port.owner.output else "A_BALANCED"))
        return settings

    def _band(self, carrier_hz: int, rate_hz: int) -> list[Setting]:
        # A chip that calls itself an AD9363A stops at 20 MHz.
        narrow = self.context.attrs.get("ad9361-phy,model") == "ad9363a"
        rx_hz, tx_hz = (20_000_000, 20_000_000) if narrow else (56_000_000, 40_000_000)
        return [
            setting
            for chip in self.chips
            for setting in (
                chip.input("voltage0", "rf_bandwidth").at(min(rate_hz, rx_hz)),
                chip.output("voltage0", "rf_bandwidth").at(min(rate_hz, tx_hz)),
                chip.output("altvoltage0", "frequency").at(carrier_hz, FREQUENCY_TOLERANCE_HZ),
                chip.output("altvoltage1", "frequency").at(carrier_hz, FREQUENCY_TOLERANCE_HZ),
            )
        ]

    def tuning(self, carrier_hz: int, rate_hz: int) -> list[Setting]:
        settings = [*self._modes(), *self._band(carrier_hz, rate_hz)]
        for chip in self.chips:
            settings += [
                chip.input("voltage0", "sampling_frequency").at(rate_hz, FREQUENCY_TOLERANCE_HZ),
                chip.input("out", "voltage_filter_fir_en").at(1),
            ]
        return settings

    def in_step(self) -> bool:
        """Oscillators one step of a few hertz apart would turn every echo."""
        names = ("altvoltage0", "altvoltage1")
        return len({chip.output(name, "frequency").read() for chip in self.chips for name in names}) == 1

    def retune(self, carrier_hz: int, rate_hz: int) -> None:
        # The modes read the chip or the very state that the driver acts on.
        require(unmet(self._modes()))
        # Setting the rate makes pyadi-iio load a flat FIR. No attribute tells it from another program's.
        with refusable():
            self.device.sample_rate = rate_hz
        require(self._band(carrier_hz, rate_hz))
        # With tracking off, nothing else would move these corrections to the new frequency.
        for calibration in ("rf_dc_offs", "tx_quad"):
            attempt(mode.blindly(calibration) for chip in self.chips for mode in chip.each("calib_mode"))

    def prepare(self, rx_gain_db: float) -> None:
        for chip in self.chips:
            attempt(found.blindly(off) for name, off in _TEST_MODES.items() for found in chip.each(name))
            require(chip.input("voltage0", name).at(0) for name in _TRACKING)
        for chip, channel in self._channels():
            # In this order: under AGC a gain cannot be written.
            mode, gain = (chip.input(channel, name) for name in ("gain_control_mode", "hardwaregain"))
            require([mode.at("manual"), gain.at(round(rx_gain_db))])

    def gains_db(self, tx_gain_db: float) -> tuple[float, float]:
        return _stepped(tx_gain_db), self.chips[0].input("voltage0", "hardwaregain").number()


def _stepped(gain_db: float) -> float:
    """Rounded down, so that it never passes the ceiling."""
    return gain_db // _TX_STEP_DB * _TX_STEP_DB


class Fmcomms2(Ad9361):
    """FMComms2 and FMComms3, and modules that look like them, such as the ADRV9361-Z7035."""

    name = "fmcomms2"

    @classmethod
    def matches(cls, context: Any) -> bool:
        return super().matches(context) and not is_pluto(context)


class Pluto(Ad9361):
    """An ADALM-Pluto of revision C or later, switched to two channels."""

    name = "pluto"
    limits = replace(Ad9361.limits, sample_rate_hz=(521e3, 30.72e6))

    @classmethod
    def matches(cls, context: Any) -> bool:
        return super().matches(context) and is_pluto(context)

    def faults(self) -> list[str]:
        if not super().faults():
            return []
        return [
            "This Pluto has one channel each way (1r1t). On revision C or later, log in to it and run "
            "`fw_setenv attr_name compatible; fw_setenv attr_val ad9361; fw_setenv compatible ad9361; "
            "fw_setenv mode 2r2t; reboot`."
        ]

    def mute(self) -> list[str]:
        """An armed engine would leave the next program waiting for samples."""
        complaints = super().mute()
        return complaints + [setting.complaint() for setting in attempt(tdd.freeing_pluto(self.context))]

    def prepare(self, rx_gain_db: float) -> None:
        # The FPGA has filters that divide the rate by eight, which another program may have left on.
        rate_hz = self.chips[0].input("voltage0", "sampling_frequency").number()
        cores = self.adc.input, self.dacs[0].output
        require(core("voltage0", "sampling_frequency").at(rate_hz, FREQUENCY_TOLERANCE_HZ) for core in cores)
        super().prepare(rx_gain_db)


class Fmcomms5(Ad9361):
    """Two chips on one clock, with an oscillator each."""

    name = "fmcomms5"
    limits = replace(
        Ad9361.limits,
        tx_ports=4,
        rx_ports=4,
        max_tx_samples=DMA_BLOCK_SAMPLES // 4,
        max_rx_samples=DMA_BLOCK_SAMPLES // 4,
    )
    chip_names = ("ad9361-phy", "ad9361-phy-B")
    dac_names = ("cf-ad9361-dds-core-lpc", "cf-ad9361-dds-core-B")
    adc_name = "cf-ad9361-A"

    def open_device(self) -> Any:
        # Given libad9361, the constructor would sync the chips, and so move their phases, at every open.
        with replaced("adi.fmcomms5", "libad9361", None):
            return adi_device("FMComms5", self.context, self.uri)

    def retune(self, carrier_hz: int, rate_hz: int) -> None:
        """Tune, then align the chips' sample clocks. pyadi-iio skips that unless libad9361 is installed."""
        super().retune(carrier_hz, rate_hz)
        first, second = self.chips
        # Both chips share one data interface, so they need the same clock and data delays.
        for register in (0x6, 0x7):
            second.iio.reg_write(register, first.iio.reg_read(register))
        require(chip.own("ensm_mode").at("alert") for chip in self.chips)
        for step in range(6):
            # The first chip pulses the shared sync pin, so it goes last.
            if not all(chip.own("multichip_sync").write(step) for chip in (second, first)):
                raise HardwareError(f"{self.uri} refused step {step} of multichip sync. Power-cycle it.")
            time.sleep(0.001)
        require(chip.own("ensm_mode").at("fdd") for chip in self.chips)
