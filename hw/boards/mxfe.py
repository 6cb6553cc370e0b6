"""Boards with one or four AD9081 MxFEs, which sample the carrier directly."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

from tbmimo.hw.boards.attributes import Attribute, Device, Setting, require
from tbmimo.hw.boards.board import FREQUENCY_TOLERANCE_HZ, Board, require_rate
from tbmimo.hw.boards.library import adi_device
from tbmimo.hw.boards.limits import Limits
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import HardwareError

#: The transmit gain is a 12-bit code that the attribute shows as a share of 4095; 2048 is unity.
_UNITY_CODE, _TOP_CODE = 2048, 4095


@dataclass(frozen=True)
class _Path:
    """One channeliser: a stream in the buffer, and the converter at its other end."""

    chip: Device
    channel: str
    output: bool
    converter: int

    def __getitem__(self, name: str) -> Attribute:
        return (self.chip.output if self.output else self.chip.input)(self.channel, name)


def _paths(chip: Device, output: bool) -> Iterator[_Path]:
    """A chip's channelisers in stream order, from labels such as FDUC1->CDUC0->DAC0."""
    index = 0
    while chip.has(channel := f"voltage{index}_i", output):
        label = chip.iio.find_channel(channel, output).attrs.get("label")
        converter = re.search(r"->(?:ADC|DAC)(\d)", label.value) if label else None
        if converter is None:
            return
        yield _Path(chip, channel, output, int(converter[1]))
        index += 1


def _port_streams(paths: list[_Path]) -> list[int]:
    """The first stream of each converter. An image may give a converter several."""
    chips = list(dict.fromkeys(path.chip for path in paths))
    places = [(chips.index(path.chip), path.converter) for path in paths]
    return [places.index(place) for place in sorted(set(places))]


def _gain_code(gain_db: float) -> int:
    """Rounded down, so that it never passes the ceiling."""
    return math.floor(_UNITY_CODE * 10 ** (gain_db / 20))


class Ad9081(Board):
    """Port 4c + n is converter n of chip c."""

    name = "ad9081"
    limits = Limits(
        tx_ports=4,
        rx_ports=4,
        max_tx_samples=1 << 16,
        max_rx_samples=1 << 16,
        carrier_hz=(100e6, 6e9),
        sample_rate_hz=(50e6, 2e9),
        tx_gain_db=(-48, 0),
        rx_gain_db=(0, 0),
    )
    chip_names: ClassVar[tuple[str, ...]] = ("axi-ad9081-rx-hpc",)
    dac_names: ClassVar[tuple[str, ...]] = ("axi-ad9081-tx-hpc",)
    retune_s = 30.0

    @cached_property
    def _tx(self) -> list[_Path]:
        return [path for chip in self.chips for path in _paths(chip, output=True)]

    @cached_property
    def _rx(self) -> list[_Path]:
        return [path for chip in self.chips for path in _paths(chip, output=False)]

    def streams(self) -> tuple[Sequence[int], Sequence[int]]:
        return _port_streams(self._tx), _port_streams(self._rx)

    def faults(self) -> list[str]:
        if self._tx and self._rx:
            return []
        return ["The image has no complex channelisers. Load one that has, such as ADI's default."]

    def open_device(self) -> Any:
        return adi_device("ad9081", self.context, self.uri)

    def quiet(self) -> list[Setting]:
        # The test tones and the ADC-to-DAC loopback enter after the gain.
        names = ("channel_nco_gain_scale", "channel_nco_test_tone_en", "main_nco_test_tone_en")
        settings = [path[name].at(0) for name in names for path in self._tx]
        return settings + [chip.own("loopback_mode").at(0) for chip in self.chips]

    def loud(self, ports: Sequence[int], gain_db: float) -> list[Setting]:
        streams, scale = _port_streams(self._tx), _gain_code(gain_db) / _TOP_CODE
        paths = [self._tx[streams[port]] for port in ports]
        gains = [path["channel_nco_gain_scale"].at(scale, 1.1 / _TOP_CODE) for path in paths]
        return [path["en"].at(1) for path in paths] + gains

    def _rates(self, rate_hz: int) -> list[Setting]:
        paths = self._tx[0], self._rx[0]
        return [path["sampling_frequency"].at(rate_hz, FREQUENCY_TOLERANCE_HZ) for path in paths]

    def tuning(self, carrier_hz: int, rate_hz: int) -> list[Setting]:
        adc_hz = round(self._rx[0]["adc_frequency"].number())
        # The signed alias: in an even Nyquist zone it is negative, which keeps the spectrum upright.
        alias_hz = carrier_hz - adc_hz * round(carrier_hz / adc_hz)
        if not rate_hz / 2 <= abs(alias_hz) <= (adc_hz - rate_hz) / 2:
            raise HardwareError(
                "At this carrier the band folds over an edge of the ADC's Nyquist zone. Keep carrier_hz "
                f"at least {rate_hz / 2:g} Hz from every multiple of {adc_hz / 2:g} Hz."
            )
        settings = self._rates(rate_hz)
        settings += [path["nyquist_zone"].at("even" if alias_hz < 0 else "odd") for path in self._rx]
        for path in self._tx + self._rx:
            settings.append(path["main_nco_frequency"].at(carrier_hz if path.output else alias_hz))
            zeros = ("channel_nco_frequency", "main_nco_phase", "channel_nco_phase")
            settings += [path[name].at(0) for name in zeros]
        return settings

    def retune(self, carrier_hz: int, rate_hz: int) -> None:
        """Tune, then restart the JESD204 links, which starts all oscillators on the same clock edge."""
        require_rate(self._rates(rate_hz))
        require(self.tuning(carrier_hz, rate_hz))
        # The chip with the buffers brings up the links of all.
        last = self.chips[-1]
        if not last.own("jesd204_fsm_ctrl").write(1) or last.own("jesd204_fsm_error").number() != 0:
            raise HardwareError(
                f"The JESD204 links of {self.uri} did not come up. Check its clock, and power-cycle it."
            )

    def receiving(self, gain_db: float) -> list[Setting]:
        values = {"test_mode": "off", "main_6db_digital_gain_en": "0", "channel_6db_digital_gain_en": "0"}
        return [path[name].at(value) for path in self._rx for name, value in values.items()]

    def gains_db(self, tx_gain_db: float) -> tuple[float, float]:
        return round(20 * math.log10(_gain_code(tx_gain_db) / _UNITY_CODE), 2), 0.0


class QuadMxfe(Ad9081):
    """Four chips, and one attenuator setting for all sixteen receivers."""

    name = "quad-mxfe"
    limits = replace(
        Ad9081.limits,
        tx_ports=16,
        rx_ports=16,
        max_tx_samples=1 << 14,
        max_rx_samples=1 << 15,
        carrier_hz=(100e6, 3.7e9),
        rx_gain_db=(-15, 0),
    )
    chip_names = tuple(f"axi-ad9081-rx-{index}" for index in range(4))
    dac_names = ("axi-ad9081-tx-3",)

    @classmethod
    def own_violations(cls, config: BenchConfig) -> Iterator[str]:
        if config.carrier_hz and 1.8e9 < config.carrier_hz < 2.7e9:
            yield (
                f"carrier_hz is {config.carrier_hz:g}, which no quad-mxfe receives. "
                "Use 2.7 to 3.7 GHz on an ADQUADMXFE1EBZ, or up to 1.8 GHz on an ADQUADMXFE2EBZ."
            )

    def open_device(self) -> Any:
        # Not adi.QuadMxFE: it hangs this board's GPIOs on the class, where a second board would find them.
        return adi_device("ad9081_mc", self.context, self.uri, phy_dev_name=self.chip_names[-1])

    def _attenuator(self) -> Attribute:
        name = "hmc425a" if self.context.find_device("hmc425a") else "hmc540s"
        return Device(self.context, name).output("voltage0", "hardwaregain")

    def receiving(self, gain_db: float) -> list[Setting]:
        return [*super().receiving(gain_db), self._attenuator().at(round(gain_db))]

    def gains_db(self, tx_gain_db: float) -> tuple[float, float]:
        return super().gains_db(tx_gain_db)[0], self._attenuator().number()
