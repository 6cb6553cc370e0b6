"""Emulated boards with one or four AD9081 MxFEs."""

import errno
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import ClassVar

from tbmimo.hw.sim.emulator.devices import Device, adc_core, dac_core, leading_number
from tbmimo.hw.sim.emulator.family import OFF_DB, Chain, Family, stepped_gain
from tbmimo.hw.sim.emulator.requests import Refusal

_ADC_HZ = 4_000_000_000
_CONVERTERS = 4
#: The golden angle: no two oscillators that started at different times end up alike.
_SCATTER_DEG = 137.5


def _pairs(count: int) -> list[str]:
    return [f"voltage{index}_{part}" for index in range(count) for part in "iq"]


class Ad9081(Family):
    """A write to an oscillator leaves it at a phase of its own, until the JESD204 links are restarted."""

    model = "AD9081-FMCA-EBZ"
    adc_name = "axi-ad9081-rx-hpc"
    dac_names = ("axi-ad9081-tx-hpc",)
    chip_names: ClassVar[tuple[str, ...]] = ("axi-ad9081-rx-hpc",)
    streams_per_dac: ClassVar[int] = 1
    tx_memory = rx_memory = 1 << 16
    _in_step = True

    @property
    def ports(self) -> tuple[int, int]:
        return _CONVERTERS * len(self.chip_names), _CONVERTERS * len(self.chip_names)

    @property
    def sample_rate_hz(self) -> float:
        """The board is taken to have booted an image for the config's rate."""
        return self.config.radio.sample_rate_hz

    def build(self) -> list[Device]:
        chips = [self._chip(name) for name in self.chip_names]
        adc_core(chips[-1], _pairs(self.ports[1]), 16)
        streams = self.ports[0] * self.streams_per_dac
        return [*chips, dac_core(self.dac_names[0], _pairs(streams), streams)]

    def _chip(self, name: str) -> Device:
        links = {"jesd204_fsm_ctrl": 1, "jesd204_fsm_error": 0, "multichip_sync": 0, "loopback_mode": 0}
        chip, rate = Device(name).add("", links), {"sampling_frequency": round(self.sample_rate_hz)}
        zeros = dict.fromkeys(("channel_nco_frequency", "channel_nco_phase", "main_nco_phase"), 0)
        for index in range(_CONVERTERS):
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
            chip.add(f"INPUT voltage{index}_i", {**own, **zeros}, {**shared, **rate})
        for index in range(_CONVERTERS * self.streams_per_dac):
            dac = index // self.streams_per_dac
            tones = [f"{nco}_nco_test_tone_{part}" for nco in ("main", "channel") for part in ("en", "scale")]
            own = {
                "label": f"FDUC{index}->CDUC{dac}->DAC{dac}",
                "main_nco_frequency": 1_000_000_000,
                "channel_nco_gain_scale": "0.500122100",
                "en": 1,
                **dict.fromkeys(tones, 0),
            }
            shared = {"main_nco_frequency_available": "[-6000000000 1 6000000000]"}
            chip.add(f"OUTPUT voltage{index}_i", {**own, **zeros}, {**shared, **rate})
            # The streams of one DAC share its main oscillator.
            first = chip.files[f"OUTPUT voltage{dac * self.streams_per_dac}_i"]
            chip.files[f"OUTPUT voltage{index}_i"] |= {
                key: first[key] for key in first if key.startswith("main")
            }
        return chip

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if attribute in ("sampling_frequency", "adc_frequency"):
            raise Refusal(errno.EPERM)
        if attribute == "channel_nco_gain_scale":
            if leading_number(value) < 0:
                raise Refusal
            return f"{round(leading_number(value) * 4095) / 4095:.9f}"
        if attribute.endswith("_nco_frequency"):
            self.retuned.add((device.name, place.partition(" ")[0]))
            self._in_step = False
        elif (attribute, value) in (("jesd204_fsm_ctrl", "1"), ("multichip_sync", "10")):
            self._in_step |= device.name == self.adc_name
        return value

    def _chains(self, direction: str, per_converter: int) -> Iterator[tuple[Device, str, Chain]]:
        per_chip = _CONVERTERS * per_converter
        for stream in range(per_chip * len(self.chip_names)):
            chip = self.devices[self.chip_names[stream // per_chip]]
            place, port = f"{direction} voltage{stream % per_chip}_i", stream // per_converter
            frequency_hz, millidegrees = (
                sum(chip.number(place, f"{nco}_nco_{what}") for nco in ("main", "channel"))
                for what in ("frequency", "phase")
            )
            scatter_deg = _SCATTER_DEG * port * (self.switches.needs_sync and not self._in_step)
            phase_deg = millidegrees / 1000 + scatter_deg
            yield (
                chip,
                place,
                Chain(stream, port, 0.0, frequency_hz, (chip.name, direction), False, phase_deg),
            )

    def transmitters(self) -> list[Chain]:
        chains = []
        for chip, place, chain in self._chains("OUTPUT", self.streams_per_dac):
            on, code = chip.number(place, "en"), chip.number(place, "channel_nco_gain_scale") * 4095
            tone = on * sum(
                chip.number(place, f"{nco}_nco_test_tone_en")
                * chip.number(place, f"{nco}_nco_test_tone_scale")
                for nco in ("main", "channel")
            )
            gain_db = 20 * math.log10(code / 2048) if on and code else OFF_DB
            chains.append(replace(chain, gain_db=gain_db, test_tone=tone))
        return chains

    def receivers(self) -> list[Chain]:
        """The ADC samples a real signal, so each receiver hears the alias nearest to the transmitters."""
        sent_hz, chains = next(self._chains("OUTPUT", self.streams_per_dac))[2].frequency_hz, []
        for chip, place, chain in self._chains("INPUT", 1):
            aliases = [
                (image_hz + _ADC_HZ * round((sent_hz - image_hz) / _ADC_HZ), mirrored)
                for image_hz, mirrored in ((chain.frequency_hz, False), (-chain.frequency_hz, True))
            ]
            heard_hz, mirrored = min(aliases, key=lambda alias: abs(alias[0] - sent_hz))
            doublings = sum(
                chip.number(place, f"{stage}_6db_digital_gain_en") for stage in ("main", "channel")
            )
            gain_db = (
                6 * doublings + self._attenuator_db() if chip.get(place, "test_mode") == "off" else OFF_DB
            )
            chains.append(replace(chain, gain_db=gain_db, frequency_hz=heard_hz, mirrored=mirrored))
        return chains

    def _attenuator_db(self) -> float:
        return 0.0


class QuadMxfe(Ad9081):
    """As ADI's default image has it, with two transmit streams for each DAC."""

    model = "ADQUADMXFE1EBZ"
    adc_name = "axi-ad9081-rx-3"
    dac_names = ("axi-ad9081-tx-3",)
    chip_names = tuple(f"axi-ad9081-rx-{index}" for index in range(4))
    streams_per_dac = 2
    tx_memory, rx_memory = 1 << 14, 1 << 15

    def build(self) -> list[Device]:
        attenuator = Device("hmc540s").add("OUTPUT voltage0", {"hardwaregain": "-15.000000 dB"})
        pins = Device("one-bit-adc-dac").add("OUTPUT voltage0", {"label": "CTRL_IND", "raw": 0})
        return [attenuator, pins, *super().build()]

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if attribute == "hardwaregain":
            return stepped_gain(value, -15, 0, 1)
        return super().write(device, place, attribute, value)

    def _attenuator_db(self) -> float:
        return self.devices["hmc540s"].number("OUTPUT voltage0", "hardwaregain")
