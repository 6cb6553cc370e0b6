"""Boards with AD9081 MxFEs, which sample the carrier directly. Their attributes read from a cache."""

import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

from tbmimo.hw.boards import tdd
from tbmimo.hw.boards.attributes import Attribute, Device, Setting, attempt, require
from tbmimo.hw.boards.board import Board
from tbmimo.hw.boards.library import adi_device
from tbmimo.hw.boards.limits import Limits
from tbmimo.model.errors import HardwareError

#: The transmit gain is a 12-bit code that the attribute shows as a share of 4095; 2048 is unity.
_UNITY_CODE, _TOP_CODE = 2048, 4095
#: The kernel rounds that share to thousandths before it works out the code.
_CODES = [(_TOP_CODE * thousandths + 500) // 1000 for thousandths in range(1001)]
_MAX_MAIN_INTERPOLATION = 12
_NO_FIR = "mode: disabled disabled\ngain: 0 0 0 0\ndest: adc_pair_all page_all\n"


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
    while chip.has(channel := f"voltage{index}_i", output, "label"):
        label = (chip.output if output else chip.input)(channel, "label").read()
        if (converter := re.search(r"->(?:ADC|DAC)(\d)", label)) is None:
            return
        yield _Path(chip, channel, output, int(converter[1]))
        index += 1


def _port_streams(paths: list[_Path]) -> list[int]:
    """The first stream of each converter. An image may give a converter several."""
    chips = list(dict.fromkeys(path.chip for path in paths))
    places = [(chips.index(path.chip), path.converter) for path in paths]
    return [places.index(place) for place in sorted(set(places))]


class Ad9081(Board):
    """The ports count the converters that the image uses, chip by chip."""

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
        stock_rates_hz=(250e6,),
    )
    chip_names: ClassVar[tuple[str, ...]] = ("axi-ad9081-rx-hpc",)
    dac_names: ClassVar[tuple[str, ...]] = ("axi-ad9081-tx-hpc",)
    adc_name = "axi-ad9081-rx-hpc"
    retune_s = 30.0

    @cached_property
    def _tx(self) -> list[_Path]:
        return [path for chip in self.chips for path in _paths(chip, output=True)]

    @cached_property
    def _rx(self) -> list[_Path]:
        return [path for chip in self.chips for path in _paths(chip, output=False)]

    @cached_property
    def _bypassed(self) -> bool:
        """Whether the image bypasses the transmit channelisers, whose gain then reads back, to no effect."""
        if not self._tx:
            return False
        path = self._tx[0]
        if span := path["channel_nco_frequency"].read("_available"):
            return span == "[0 1 0]"
        # Older kernels do not say. If the main datapath alone could reach the DAC's rate, assume the worse.
        reach_hz = _MAX_MAIN_INTERPOLATION * path["sampling_frequency"].number()
        return any(rate.number() <= reach_hz for rate in path.chip.each("dac_frequency"))

    def streams(self) -> tuple[Sequence[int], Sequence[int]]:
        return _port_streams(self._tx), _port_streams(self._rx)

    def faults(self) -> list[str]:
        if self._tx and self._rx:
            return []
        return [
            (
                "The board's FPGA image has real streams of samples, as ADI's full-bandwidth ones do. Boot "
                "one with complex (I and Q) streams."
            )
        ]

    def fixed_rates_hz(self) -> set[float]:
        return {paths[0]["sampling_frequency"].number() for paths in (self._tx, self._rx)}

    def stopped(self) -> list[Device]:
        return [chip for chip in self.chips if chip.has_own("powerdown") and chip.own("powerdown").number()]

    def restart(self) -> None:
        attempt(chip.own("powerdown").at(0) for chip in self.stopped())

    def open_device(self) -> Any:
        return adi_device("ad9081", self.context, self.uri)

    def quiet(self) -> list[Setting]:
        # The test tones and the ADC-to-DAC loopback enter after the gain.
        names = [
            "channel_nco_gain_scale",
            "channel_nco_test_tone_en",
            "main_nco_test_tone_en",
            "loopback_mode",
        ]
        if self._bypassed:
            names.insert(0, "en")
        stopped = self.stopped()
        chips = [chip for chip in self.chips if chip not in stopped]
        return [found.at(0) for name in names for chip in chips for found in chip.each(name)]

    def _thousandths(self, gain_db: float) -> int:
        """The largest setting of the gain that is not above this one. A bypassed channeliser gets unity."""
        most = _UNITY_CODE * (1 if self._bypassed else 10 ** (gain_db / 20))
        return max(thousandths for thousandths, code in enumerate(_CODES) if code <= most)

    def _stage_gain(self, gain_db: float) -> float:
        return _CODES[self._thousandths(gain_db)] / _UNITY_CODE

    def sample_gain(self, tx_gain_db: float) -> float:
        """The gain is the first thing that the samples meet, so the rest may be made up from the headroom."""
        rest = 10 ** (tx_gain_db / 20) / self._stage_gain(tx_gain_db)
        return float(min(rest, 10 ** (self.config.waveform.headroom_db / 20)))

    def loud(self, ports: Sequence[int], gain_db: float) -> list[Setting]:
        streams, scale = _port_streams(self._tx), self._thousandths(gain_db) / 1000
        paths = [self._tx[streams[port]] for port in ports]
        gains = [path["channel_nco_gain_scale"].at(scale, 0.6 / _TOP_CODE) for path in paths]
        return [path["en"].at(1) for path in paths] + gains

    def tuning(self, carrier_hz: int, rate_hz: int) -> list[Setting]:
        adc_hz = round(self._rx[0]["adc_frequency"].number())
        # The signed alias: in an even Nyquist zone it is negative, which keeps the spectrum upright.
        alias_hz = carrier_hz - adc_hz * round(carrier_hz / adc_hz)
        edge_hz = self.config.waveform.bandwidth * rate_hz / 2
        if not edge_hz <= abs(alias_hz) <= adc_hz / 2 - edge_hz:
            raise HardwareError(
                "At this carrier the band folds over an edge of the ADC's Nyquist zone. Keep carrier_hz "
                f"at least {edge_hz:g} Hz from every multiple of {adc_hz / 2:g} Hz."
            )
        # Other programs leave the ADCs' clock off, or the oscillators hopping.
        idle = ("adc_clk_powerdown", "main_ffh_gpio_mode_en", "main_nco_ffh_select", "main_nco_ffh_index")
        settings = [found.at(0) for name in idle for chip in self.chips for found in chip.each(name)]
        settings += [path["nyquist_zone"].at("even" if alias_hz < 0 else "odd") for path in self._rx]
        for path in self._tx + self._rx:
            settings.append(path["main_nco_frequency"].at(carrier_hz if path.output else alias_hz))
            zeros = ("channel_nco_frequency", "main_nco_phase", "channel_nco_phase")
            settings += [path[name].at(0) for name in zeros]
        return settings

    def retune(self, carrier_hz: int, rate_hz: int) -> None:
        require(self.tuning(carrier_hz, rate_hz))
        self.synchronise()

    def synchronise(self) -> None:
        """Restart the JESD204 links, which starts all oscillators on the same clock edge."""
        # The chip with the buffers brings up the links of all.
        if not self.adc.own("jesd204_fsm_ctrl").write(1) or self.adc.own("jesd204_fsm_error").number() != 0:
            raise HardwareError(
                f"The JESD204 links of {self.uri} did not come up. Check its clock, and power-cycle it."
            )

    def prepare(self, rx_gain_db: float) -> None:
        tdd.free_mxfe(self.context)
        # The receivers' programmable filter cannot be read, and outlives a restart of the links.
        attempt(fir.blindly(_NO_FIR) for chip in self.chips for fir in chip.each("filter_fir_config"))
        values = {"test_mode": "off", "main_6db_digital_gain_en": "0", "channel_6db_digital_gain_en": "0"}
        require(path[name].at(value) for path in self._rx for name, value in values.items())

    def gains_db(self, tx_gain_db: float) -> tuple[float, float]:
        return round(20 * math.log10(self._stage_gain(tx_gain_db) * self.sample_gain(tx_gain_db)), 2), 0.0
