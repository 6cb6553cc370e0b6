"""The ADRV9009-ZU11EG module, alone (4 x 4) or with an FMComms8 (8 x 8)."""

import math
from collections.abc import Sequence
from typing import Any

from tbmimo.hw.boards.attributes import Device, Setting, require
from tbmimo.hw.boards.board import FREQUENCY_TOLERANCE_HZ, Board, require_rate
from tbmimo.hw.boards.library import adi_device
from tbmimo.hw.boards.limits import DMA_BLOCK_SAMPLES, Limits

_FMCOMMS8_CHIPS = ("adrv9009-phy-c", "adrv9009-phy-d")
_RX_TRACKING = ("quadrature_tracking_en", "hd2_tracking_en", "bb_dc_offset_tracking_en")
_TX_TRACKING = ("quadrature_tracking_en", "lo_leakage_tracking_en")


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
    )
    chip_names = ("adrv9009-phy", "adrv9009-phy-b")
    dac_names = ("axi-adrv9009-tx-hpc",)
    retune_s = 30.0

    def __init__(self, context: Any, uri: str) -> None:
        super().__init__(context, uri)
        self.chips += [Device(context, name) for name in _FMCOMMS8_CHIPS if context.find_device(name)]
        self._channels = [(chip, f"voltage{index}") for chip in self.chips for index in range(2)]

    def streams(self) -> tuple[Sequence[int], Sequence[int]]:
        return range(len(self._channels)), range(len(self._channels))

    def open_device(self) -> Any:
        kind = "adrv9009_zu11eg_fmcomms8" if len(self.chips) > 2 else "adrv9009_zu11eg"
        return adi_device(kind, self.context, self.uri)

    def quiet(self) -> list[Setting]:
        # The attenuator stops at 42 dB, so the channels are switched off as well.
        values = {"hardwaregain": self.limits.tx_gain_db[0], "powerdown": 1}
        return [
            chip.output(channel, name).at(value, 0.01)
            for chip, channel in self._channels
            for name, value in values.items()
        ]

    def loud(self, ports: Sequence[int], gain_db: float) -> list[Setting]:
        values = {"powerdown": 0, "hardwaregain": _stepped(gain_db)}
        return [
            chip.output(channel, name).at(value, 0.01)
            for chip, channel in (self._channels[port] for port in ports)
            for name, value in values.items()
        ]

    def _rates(self, rate_hz: int) -> list[Setting]:
        sides = (side for chip in self.chips for side in (chip.input, chip.output))
        return [side("voltage0", "sampling_frequency").at(rate_hz, FREQUENCY_TOLERANCE_HZ) for side in sides]

    def tuning(self, carrier_hz: int, rate_hz: int) -> list[Setting]:
        settings = self._rates(rate_hz)
        for chip in self.chips:
            settings += [
                chip.output("altvoltage0", "frequency_hopping_mode_enable").at(0),
                chip.output("altvoltage0", "frequency").at(carrier_hz, FREQUENCY_TOLERANCE_HZ),
                chip.own("ensm_mode").at("radio_on"),
            ]
        return settings

    def retune(self, carrier_hz: int, rate_hz: int) -> None:
        require_rate(self._rates(rate_hz))
        require(self.tuning(carrier_hz, rate_hz))
        # An image with the JESD204 state machine lined the chips up when it booted.
        if "jesd204_fsm_ctrl" not in self.chips[0].iio.attrs:
            self.device.mcs_chips()

    def receiving(self, gain_db: float) -> list[Setting]:
        settings = []
        for chip, channel in self._channels:
            settings += [chip.input(channel, name).at(0) for name in ("powerdown", *_RX_TRACKING)]
            settings += [chip.output(channel, name).at(0) for name in _TX_TRACKING]
            settings += [
                chip.input(channel, "gain_control_mode").at("manual"),
                chip.input(channel, "hardwaregain").at(round(2 * gain_db) / 2),
            ]
        return settings

    def gains_db(self, tx_gain_db: float) -> tuple[float, float]:
        return _stepped(tx_gain_db), self.chips[0].input("voltage0", "hardwaregain").number()


def _stepped(gain_db: float) -> float:
    """Rounded down to the attenuator's 0.05 dB, so that it never passes the ceiling."""
    return math.floor(round(20 * gain_db, 6)) / 20
