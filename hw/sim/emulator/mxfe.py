"""The emulated AD9081 MxFE, after ADI's kernel driver ad9081.c, most of whose attributes are a cache."""

import errno
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

from tbmimo.hw.sim.emulator.devices import UNREADABLE, Device, adc_core, dac_core, leading_number
from tbmimo.hw.sim.emulator.family import OFF_DB, Chain, Family, Write
from tbmimo.hw.sim.emulator.fir import Fir
from tbmimo.hw.sim.emulator.requests import Refusal

_ADC_HZ, _DAC_HZ = 4_000_000_000, 12_000_000_000
#: The main datapath interpolates by at most this. Only below that rate is the channeliser needed.
_MAX_MAIN_INTERPOLATION = 12
#: The full codes of the attributes that are a share of one.
_TOP_CODES = {
    "channel_nco_gain_scale": 4095,
    "channel_nco_test_tone_scale": 32767,
    "main_nco_test_tone_scale": 32767,
}
_UNITY_CODE = 2048
_RESTARTS = (("jesd204_fsm_ctrl", "1"), ("multichip_sync", "10"))
#: The golden angle: no two oscillators that started at different times end up alike.
_SCATTER_DEG = 137.5
#: Stands for whichever coefficients were loaded into the receivers' programmable filter.
_FOREIGN_FIR = Fir((1, 2, 1), 1)


@dataclass(frozen=True)
class Image:
    """A build of the FPGA, with its device tree."""

    rate_hz: float
    converters: int = 4
    streams_per_dac: int = 1
    bits: int = 16
    #: Samples of each stream, with all streams enabled.
    rx_memory: int = 1 << 16
    tx_memory: int = 1 << 16


def _pairs(count: int) -> list[str]:
    return [f"voltage{index}_{part}" for index in range(count) for part in "iq"]


class Ad9081(Family):
    """A write to an oscillator leaves it at a phase of its own, until the JESD204 links are restarted."""

    model = "AD9081-FMCA-EBZ"
    adc_name = "axi-ad9081-rx-hpc"
    dac_names: ClassVar[tuple[str, ...]] = ("axi-ad9081-tx-hpc",)
    chip_names: ClassVar[tuple[str, ...]] = ("axi-ad9081-rx-hpc",)
    builds: ClassVar[dict[str, Image]] = {"default": Image(250e6)}
    images: ClassVar[dict[str, float | None]] = {"default": 250e6}
    boot_gain_code: ClassVar[int] = 2048

    @property
    def ports(self) -> tuple[int, int]:
        count = self.builds[self.image].converters * len(self.chip_names)
        return count, count

    @property
    def sample_rate_hz(self) -> float:
        return self.devices[self.adc_name].number("INPUT voltage0_i", "sampling_frequency")

    def memory(self, core: str) -> float:
        image = self.builds[self.image]
        return image.rx_memory if core == self.adc_name else image.tx_memory

    def build(self) -> list[Device]:
        image, chips = self.builds[self.image], [self._chip(name) for name in self.chip_names]
        adc = adc_core(chips[-1], _pairs(self.ports[1]), image.bits)
        for index in range(image.converters, self.ports[1]):
            adc.add(f"INPUT voltage{index}_i", {"label": "buffer_only"})
        streams = self.ports[0] * image.streams_per_dac
        dac = dac_core(self.dac_names[0], _pairs(streams), streams)
        trigger = {"sync_start_enable": "disarm", "sync_start_enable_available": "arm disarm trigger_manual"}
        return [*chips[:-1], adc.add("", trigger), dac.add("", trigger)]

    def _chip(self, name: str) -> Device:
        image = self.builds[self.image]
        links = {"jesd204_fsm_ctrl": 1, "jesd204_fsm_error": 0, "multichip_sync": 0, "loopback_mode": 0}
        power = {"powerdown": 0, "adc_clk_powerdown": 0}
        chip = Device(name).add("", {**links, **power, "filter_fir_config": UNREADABLE})
        chip.add("DEBUG", {"direct_reg_access": "0x0"})
        zeros = dict.fromkeys(
            ("channel_nco_frequency", "channel_nco_phase", "main_nco_phase", "main_nco_ffh_select"), 0
        )
        bypassed = self.boot_rate_hz >= _DAC_HZ / _MAX_MAIN_INTERPOLATION
        both = {"sampling_frequency": self.boot_rate_hz}
        for index in range(image.converters):
            own = {
                "label": f"FDDC{index}->CDDC{index}->ADC{index}",
                "main_nco_frequency": 1_000_000_000,
                "nyquist_zone": "odd",
                **dict.fromkeys(("main_6db_digital_gain_en", "channel_6db_digital_gain_en"), 0),
            }
            shared = {
                "adc_frequency": _ADC_HZ,
                "main_nco_frequency_available": "[-2000000000 1 2000000000]",
                "nyquist_zone_available": "odd even",
                "test_mode": "off",
            }
            chip.add(f"INPUT voltage{index}_i", {**own, **zeros}, {**shared, **both})
        for index in range(image.converters * image.streams_per_dac):
            dac = index // image.streams_per_dac
            tones = [f"{nco}_nco_test_tone_{part}" for nco in ("main", "channel") for part in ("en", "scale")]
            own = {
                "label": f"FDUC{index}->CDUC{dac}->DAC{dac}",
                "main_nco_frequency": 1_000_000_000,
                "channel_nco_gain_scale": f"{self.boot_gain_code / 4095:.9f}",
                "en": 1,
                **dict.fromkeys(tones, 0),
            }
            shared = {
                "main_nco_frequency_available": "[-6000000000 1 6000000000]",
                "channel_nco_frequency_available": "[0 1 0]" if bypassed else "[-1000000000 1 1000000000]",
            }
            chip.add(f"OUTPUT voltage{index}_i", {**own, **zeros}, {**shared, **both})
            # The streams of one DAC share its main oscillator.
            first = chip.files[f"OUTPUT voltage{dac * image.streams_per_dac}_i"]
            chip.files[f"OUTPUT voltage{index}_i"] |= {
                key: first[key] for key in first if key.startswith("main")
            }
        return chip

    def boot(self) -> None:
        self._in_step = True
        self._filtered: set[str] = set()

    def left_by_examples(self) -> Iterator[Write]:
        for name in self.chip_names:
            yield name, "", "filter_fir_config", "mode: real_n2 real_n2"
            yield name, "OUTPUT voltage0_i", "main_nco_test_tone_scale", 0.5
            yield name, "OUTPUT voltage0_i", "main_nco_test_tone_en", 1
            yield name, "OUTPUT voltage1_i", "main_nco_ffh_select", 3
            yield name, "INPUT voltage0_i", "test_mode", "ramp"
            yield name, "INPUT voltage1_i", "main_nco_phase", 75_000
        yield from ((core, "", "sync_start_enable", "arm") for core in (self.adc_name, *self.dac_names))
        yield self.chip_names[0], "", "adc_clk_powerdown", 1
        yield self.chip_names[-1], "", "powerdown", 1

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if device.name not in self.chip_names:
            return value
        if attribute in ("sampling_frequency", "adc_frequency"):
            raise Refusal(errno.EPERM)
        if place and device.is_set("", "powerdown"):
            raise Refusal(errno.EFAULT)
        if attribute in _TOP_CODES:
            # The text is rounded to thousandths first, so most codes cannot be reached.
            top, thousandths = _TOP_CODES[attribute], math.floor(1000 * leading_number(value) + 0.5)
            return f"{min(max((top * thousandths + 500) // 1000, 0), top) / top:.9f}"
        if attribute == "filter_fir_config":
            (self._filtered.discard if "disabled disabled" in value else self._filtered.add)(device.name)
            return UNREADABLE
        if attribute.endswith(("_nco_frequency", "powerdown")):
            directions = [place.partition(" ")[0]] if place else ["INPUT", "OUTPUT"]
            self.retuned |= {(device.name, direction) for direction in directions}
            self._in_step = False
        elif device.name == self.adc_name and (attribute, value) in _RESTARTS:
            self.synchronise()
        return value

    def synchronise(self) -> None:
        self._in_step = True

    def late_samples(self, chip: Device) -> int:
        return 0

    def attenuator_db(self) -> float:
        return 0.0

    def _chains(self, direction: str, per_converter: int) -> Iterator[tuple[Device, str, Chain]]:
        per_chip = self.builds[self.image].converters * per_converter
        for stream in range(per_chip * len(self.chip_names)):
            chip = self.devices[self.chip_names[stream // per_chip]]
            place, port = f"{direction} voltage{stream % per_chip}_i", stream // per_converter
            frequency_hz, millidegrees = (
                sum(chip.number(place, f"{nco}_nco_{what}") for nco in ("main", "channel"))
                for what in ("frequency", "phase")
            )
            # A hop selects another oscillator, which is somewhere outside the band.
            away = chip.is_set("", "powerdown") or chip.is_set(place, "main_nco_ffh_select")
            scatter_deg = _SCATTER_DEG * port * (self.switches.needs_sync and not self._in_step)
            chain = Chain(
                stream,
                port,
                OFF_DB if away else 0.0,
                frequency_hz,
                (chip.name, direction),
                phase_deg=millidegrees / 1000 + scatter_deg,
                late_samples=self.late_samples(chip),
            )
            yield chip, place, chain

    def transmitters(self) -> list[Chain]:
        chains = []
        for chip, place, chain in self._chains("OUTPUT", self.builds[self.image].streams_per_dac):
            on = bool(chip.number(place, "en")) and chain.gain_db > OFF_DB
            # The gain sits at the channeliser's input. Where that is bypassed it still reads back.
            span = "channel_nco_frequency_available"
            bypassed = chip.has(place, span) and chip.get(place, span) == "[0 1 0]"
            code = _UNITY_CODE if bypassed else round(chip.number(place, "channel_nco_gain_scale") * 4095)
            tone = on * sum(
                chip.number(place, f"{nco}_nco_test_tone_en")
                * chip.number(place, f"{nco}_nco_test_tone_scale")
                for nco in ("main", "channel")
            )
            gain_db = 20 * math.log10(code / _UNITY_CODE) if on and code else OFF_DB
            chains.append(replace(chain, gain_db=gain_db, test_tone=tone))
        return chains

    def receivers(self) -> list[Chain]:
        """The ADC samples a real signal, so each receiver hears the alias nearest to the transmitters."""
        sent_hz, chains = next(self._chains("OUTPUT", 1))[2].frequency_hz, []
        for chip, place, chain in self._chains("INPUT", 1):
            adc_hz = chip.number(place, "adc_frequency")
            aliases = [
                (image_hz + adc_hz * round((sent_hz - image_hz) / adc_hz), mirrored)
                for image_hz, mirrored in ((chain.frequency_hz, False), (-chain.frequency_hz, True))
            ]
            heard_hz, mirrored = min(aliases, key=lambda alias: abs(alias[0] - sent_hz))
            doublings = sum(
                chip.number(place, f"{stage}_6db_digital_gain_en") for stage in ("main", "channel")
            )
            deaf = chip.get(place, "test_mode") != "off" or chip.is_set("", "adc_clk_powerdown")
            gain_db = OFF_DB if deaf else chain.gain_db + 6 * doublings + self.attenuator_db()
            fir = _FOREIGN_FIR if chip.name in self._filtered else None
            chains.append(replace(chain, gain_db=gain_db, frequency_hz=heard_hz, mirrored=mirrored, fir=fir))
        return chains
