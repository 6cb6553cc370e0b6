"""Emulated boards with one or two AD9361 transceivers."""

from functools import cached_property
from typing import ClassVar

from tbmimo.hw.sim.emulator.devices import UNREADABLE, Device, adc_core, dac_core, leading_number
from tbmimo.hw.sim.emulator.family import OFF_DB, Chain, Family, require_manual, stepped_gain
from tbmimo.hw.sim.emulator.requests import Refusal

_RX_LO, _TX_LO = "OUTPUT altvoltage0", "OUTPUT altvoltage1"
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
_BOOT_RATE_HZ = 30_720_000


class Fmcomms2(Family):
    model = "FMComms2"
    adc_name = "cf-ad9361-lpc"
    dac_names: ClassVar[tuple[str, ...]] = ("cf-ad9361-dds-core-lpc",)
    chip_names: ClassVar[tuple[str, ...]] = ("ad9361-phy",)
    converter_bits = 12
    shut_db = -89.75
    top_rate_hz: ClassVar[int] = 61_440_000

    @property
    def ports(self) -> tuple[int, int]:
        return 2 * len(self.chip_names), 2 * len(self.chip_names)

    @property
    def sample_rate_hz(self) -> float:
        return self.devices[self.chip_names[0]].number("INPUT voltage0", "sampling_frequency")

    def build(self) -> list[Device]:
        channels = [f"voltage{index}" for index in range(4 * len(self.chip_names))]
        first, *others = self.dac_names
        return [
            *map(self._chip, self.chip_names),
            dac_core(first, channels, 2),
            *(dac_core(name, [], 2) for name in others),
            adc_core(Device(self.adc_name), channels, 12),
        ]

    def _chip(self, name: str) -> Device:
        states = {"ensm_mode": "fdd", "ensm_mode_available": "sleep wait alert fdd"}
        filters = {"filter_fir_config": "FIR Rx: 0,0 Tx: 0,0", "tx_path_rates": _path_rates(_BOOT_RATE_HZ)}
        chip = Device(name).add("", {**states, **filters, "multichip_sync": UNREADABLE})
        chip.add("DEBUG", {"loopback": 0, "direct_reg_access": "0x0"})
        chip.add("INPUT out", {"voltage_filter_fir_en": 0})
        both = {
            "sampling_frequency": _BOOT_RATE_HZ,
            "sampling_frequency_available": f"[520833 1 {self.top_rate_hz}]",
            "rf_bandwidth": 18_000_000,
        }
        receiver = {
            "gain_control_mode": "slow_attack" if self.switches.agc else "manual",
            "gain_control_mode_available": "manual fast_attack slow_attack hybrid",
            "hardwaregain": "71.000000 dB",
            "hardwaregain_available": "[-3 1 71]",
        }
        tracking = dict.fromkeys(_TRACKING, int(self.switches.tracking))
        for index in range(2):
            chip.add(f"INPUT voltage{index}", receiver, {**both, **tracking})
            chip.add(f"OUTPUT voltage{index}", {"hardwaregain": "-10.000000 dB"}, both)
        for place, label, frequency_hz in (
            (_RX_LO, "RX_LO", 2_400_000_000),
            (_TX_LO, "TX_LO", 2_450_000_000),
        ):
            span = "[70000000 1 6000000000]"
            chip.add(
                place, {"frequency": frequency_hz, "frequency_available": span, "powerdown": 0}, name=label
            )
        return chip

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if device.name not in self.chip_names:
            return value
        if attribute == "hardwaregain" and place.startswith("OUTPUT"):
            return stepped_gain(value, self.shut_db, 0, 0.25)
        if attribute == "hardwaregain":
            require_manual(device, place)
            return stepped_gain(value, -10, 73, 1)
        if attribute == "sampling_frequency":
            return self._set_rate(device, round(leading_number(value)))
        if place in (_RX_LO, _TX_LO) and attribute in ("frequency", "powerdown"):
            self.retuned.add((device.name, place))
        if place == _RX_LO and attribute == "frequency":
            gains = ((1.3e9, "[-1 1 73]"), (4e9, "[-3 1 71]"), (6e9, "[-10 1 62]"))
            for channel in self._channels(device, "INPUT"):
                table = next(span for top_hz, span in gains if leading_number(value) <= top_hz)
                device.put(channel, "hardwaregain_available", table)
        # The synthesisers move in steps of a few hertz.
        return str(round(leading_number(value) / 4) * 4) if attribute == "frequency" else value

    def _set_rate(self, chip: Device, rate_hz: int) -> str:
        if rate_hz < 25e6 / 12 and not chip.number("INPUT out", "voltage_filter_fir_en"):
            raise Refusal
        self.retuned |= {(chip.name, _RX_LO), (chip.name, _TX_LO)}
        chip.put("", "tx_path_rates", _path_rates(rate_hz))
        for place in ("INPUT voltage0", "OUTPUT voltage0"):
            chip.put(place, "sampling_frequency", rate_hz)
        return str(rate_hz)

    @staticmethod
    def _channels(chip: Device, direction: str) -> list[str]:
        places = (f"{direction} voltage{index}" for index in range(2))
        return [place for place in places if chip.has(place, "hardwaregain")]

    def _late_samples(self, chip_index: int) -> int:
        return 0

    def _chains(self, direction: str, oscillator: str) -> list[Chain]:
        chains: list[Chain] = []
        for index, chip in enumerate(self.devices[name] for name in self.chip_names):
            running = chip.get("", "ensm_mode") == "fdd" and not chip.number(oscillator, "powerdown")
            for place in self._channels(chip, direction):
                receiving = direction == "INPUT"
                chain = Chain(
                    len(chains),
                    len(chains),
                    chip.number(place, "hardwaregain") if running else OFF_DB,
                    chip.number(oscillator, "frequency"),
                    (chip.name, oscillator),
                    late_samples=self._late_samples(index),
                    agc=receiving and chip.get(place, "gain_control_mode") != "manual",
                    tracking=receiving and any(chip.number(place, loop) for loop in _TRACKING),
                )
                chains.append(chain)
        return chains

    def transmitters(self) -> list[Chain]:
        return self._chains("OUTPUT", _TX_LO)

    def receivers(self) -> list[Chain]:
        return self._chains("INPUT", _RX_LO)


def _path_rates(rate_hz: int) -> str:
    stages = {"BBPLL": 32, "DAC": 8, "T2": 4, "T1": 2, "TF": 1, "TXSAMP": 1}
    return " ".join(f"{stage}:{factor * rate_hz}" for stage, factor in stages.items())


class Pluto(Fmcomms2):
    model = "PlutoSDR Rev.C"
    top_rate_hz = 30_720_000

    def build(self) -> list[Device]:
        """The FPGA's own rates can be set, but its filters are not modelled."""
        chip, dac, adc = super().build()
        rate = {"sampling_frequency": _BOOT_RATE_HZ}
        return [chip, dac.add("OUTPUT voltage0", {}, rate), adc.add("INPUT voltage0", {}, rate)]


class Fmcomms5(Fmcomms2):
    """The second chip runs late from boot, and after a change of rate, until multichip sync has run."""

    model = "FMComms5"
    adc_name = "cf-ad9361-A"
    dac_names = ("cf-ad9361-dds-core-lpc", "cf-ad9361-dds-core-B")
    chip_names = ("ad9361-phy", "ad9361-phy-B")

    @cached_property
    def _sync_steps(self) -> list[tuple[str, str]]:
        return []

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if attribute == "sampling_frequency":
            self._sync_steps.clear()
        elif attribute == "multichip_sync" and device.get("", "ensm_mode") == "alert":
            self._sync_steps.append((device.name, value))
            del self._sync_steps[:-12]
        return super().write(device, place, attribute, value)

    def _late_samples(self, chip_index: int) -> int:
        complete = [(name, str(step)) for step in range(6) for name in reversed(self.chip_names)]
        rates = {self.devices[name].get("INPUT voltage0", "sampling_frequency") for name in self.chip_names}
        in_step = self._sync_steps == complete and len(rates) == 1
        return 0 if in_step or not self.switches.needs_sync else 2 * chip_index
