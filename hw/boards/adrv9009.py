"""The ADRV9009-ZU11EG module, alone (4 x 4) or with an FMComms8 (8 x 8)."""

import errno
import math
from collections.abc import Iterator, Sequence
from typing import Any

from tbmimo.hw.boards.attributes import Device, Setting, attempt, require, unmet
from tbmimo.hw.boards.board import FREQUENCY_TOLERANCE_HZ, Board
from tbmimo.hw.boards.library import adi_device
from tbmimo.hw.boards.limits import DMA_BLOCK_SAMPLES, Limits
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import HardwareError
from tbmimo.model.wiring import wiring_of

_FMCOMMS8_CHIPS = ("adrv9009-phy-c", "adrv9009-phy-d")
_RX_TRACKING = ("quadrature_tracking_en", "hd2_tracking_en", "bb_dc_offset_tracking_en")
_TX_TRACKING = ("quadrature_tracking_en", "lo_leakage_tracking_en")
#: The initial calibrations to repeat after a retune. Those that need an external path or hopping stay off.
_CALIBRATIONS = {"rx_qec": 1, "tx_qec": 1, "tx_lol": 1, "rx_phase_correction": 1, "tx_lol_ext": 0, "fhm": 0}
#: The receive DMA has a port of 128 bits at 332.9 MHz, and no memory in front of it.
_DMA_SAMPLES_PER_S = 4 * 332.9e6


class Zu11eg(Board):
    """Port 2c + n is channel n of chip c. The chips align their oscillators' phases by themselves."""

    name = "adrv9009-zu11eg"
    limits = Limits(
        tx_ports=8,
        rx_ports=8,
        max_tx_samples=DMA_BLOCK_SAMPLES // 8,
        max_rx_samples=DMA_BLOCK_SAMPLES // 8,
        carrier_hz=(75e6, 6e9),
        sample_rate_hz=(61.44e6, 245.76e6),
        tx_gain_db=(-41.95, 0),
        rx_gain_db=(0, 30),
        stock_rates_hz=(245.76e6,),
    )
    chip_names = ("adrv9009-phy", "adrv9009-phy-b")
    dac_names = ("axi-adrv9009-tx-hpc",)
    adc_name = "axi-adrv9009-rx-hpc"
    #: The kernel waits 20 s for the initial calibrations, and may try twice.
    retune_s = 45.0

    @classmethod
    def own_violations(cls, config: BenchConfig) -> Iterator[str]:
        used, most = len(wiring_of(config).rx_ports), int(_DMA_SAMPLES_PER_S / config.radio.sample_rate_hz)
        if used > most:
            yield (
                f"The bench has {used} receive ports, but at this sample rate the board's DMA keeps up with "
                f"{most} and would lose samples. Use fewer, or a profile with a lower radio.sample_rate_hz."
            )

    def __init__(self, context: Any, uri: str) -> None:
        super().__init__(context, uri)
        self.chips += [Device(context, name) for name in _FMCOMMS8_CHIPS if context.find_device(name)]
        self._channels = [(chip, f"voltage{index}") for chip in self.chips for index in range(2)]

    def streams(self) -> tuple[Sequence[int], Sequence[int]]:
        return range(len(self._channels)), range(len(self._channels))

    def enabled_streams(self) -> Sequence[int]:
        return sorted(self.wiring.rx_ports)

    def fixed_rates_hz(self) -> set[float]:
        sides = (side for chip in self.chips for side in (chip.input, chip.output))
        return {side("voltage0", "sampling_frequency").number() for side in sides}

    def stopped(self) -> list[Device]:
        return [chip for chip in self.chips if not _initialised(chip)]

    def restart(self) -> None:
        attempt(control.blindly(1) for control in self.chips[0].each("jesd204_fsm_ctrl"))

    def open_device(self) -> Any:
        kind = "adrv9009_zu11eg_fmcomms8" if len(self.chips) > 2 else "adrv9009_zu11eg"
        return adi_device(kind, self.context, self.uri)

    def quiet(self) -> list[Setting]:
        """The attenuator stops at 42 dB, and reads its last value while off: only the power-down counts."""
        stopped, lowest_db = self.stopped(), self.limits.tx_gain_db[0]
        return [
            setting
            for chip, channel in self._channels
            if chip not in stopped
            for setting in (
                chip.output(channel, "hardwaregain").blindly(lowest_db),
                chip.output(channel, "powerdown").at(1),
            )
        ]

    def loud(self, ports: Sequence[int], gain_db: float) -> list[Setting]:
        """The mute left each attenuator at its most, so a port comes up there."""
        channels = [self._channels[port] for port in ports]
        up = [chip.output(channel, "powerdown").at(0) for chip, channel in channels]
        gains = [
            chip.output(channel, "hardwaregain").at(_stepped(gain_db), 0.01) for chip, channel in channels
        ]
        return [*up, *gains, up[-1]]

    def tuning(self, carrier_hz: int, rate_hz: int) -> list[Setting]:
        return [
            setting
            for chip in self.chips
            for setting in (
                chip.own("ensm_mode").at("radio_on"),
                chip.output("altvoltage0", "frequency_hopping_mode_enable").at(0),
                chip.output("altvoltage0", "frequency").at(carrier_hz, FREQUENCY_TOLERANCE_HZ),
            )
        ]

    def retune(self, carrier_hz: int, rate_hz: int) -> None:
        """These settings read the chip, and a write to any of them cycles the radio."""
        require(unmet(self.tuning(carrier_hz, rate_hz)))
        # The attribute is always there, but can be read only if a JESD204 state machine synced the chips.
        if not any(control.read() for control in self.chips[0].each("jesd204_fsm_ctrl")):
            self.device.mcs_chips()
        for chip in self.chips:
            masks = ((f"calibrate_{kind}_en", on) for kind, on in _CALIBRATIONS.items())
            require(found.at(on) for name, on in masks for found in chip.each(name))
            if not chip.own("calibrate").write(1):
                raise HardwareError(f"{chip.name} of {self.uri} refused to calibrate. Power-cycle the board.")

    def prepare(self, rx_gain_db: float) -> None:
        for chip in self.chips:
            attempt(tone.blindly("0 0 0") for tone in chip.each("bist_tone"))
            pins = ("atten_control_pin_mode_en", "gain_control_pin_mode_en")
            require(unmet(found.at(0) for name in pins for found in chip.each(name)))
            # A receiver does not come up while an observation receiver has its converter.
            observers = (
                channel for channel in ("voltage2", "voltage3") if chip.has(channel, False, "powerdown")
            )
            require(unmet(chip.input(channel, "powerdown").at(1) for channel in observers))
        for chip, channel in self._channels:
            # The driver's masks are what it loaded into the chip, and each write cycles the radio.
            require(unmet(chip.input(channel, name).at(0) for name in ("powerdown", *_RX_TRACKING)))
            require(unmet(chip.output(channel, name).at(0) for name in _TX_TRACKING))
            mode, gain = (chip.input(channel, name) for name in ("gain_control_mode", "hardwaregain"))
            require([mode.at("manual"), gain.at(round(2 * rx_gain_db) / 2)])

    def gains_db(self, tx_gain_db: float) -> tuple[float, float]:
        return _stepped(tx_gain_db), self.chips[0].input("voltage0", "hardwaregain").number()


def _initialised(chip: Device) -> bool:
    """Until a chip is, its attributes answer EBUSY, which here has nothing to do with another program."""
    try:
        chip.output("altvoltage0", "frequency").read()
    except OSError as error:
        if error.errno != errno.EBUSY:
            raise
        return False
    return True


def _stepped(gain_db: float) -> float:
    """Rounded down to the attenuator's 0.05 dB, so that it never passes the ceiling."""
    return math.floor(round(20 * gain_db, 6)) / 20
