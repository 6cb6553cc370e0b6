"""Emulated boards with one or two AD9361 transceivers, after ADI's kernel driver ad9361.c."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import ClassVar

from tbmimo.hw.sim.emulator.devices import UNREADABLE, Device, adc_core, dac_core, leading_number
from tbmimo.hw.sim.emulator.family import (
    OFF_DB,
    Chain,
    Family,
    Write,
    require_manual,
    stepped_gain,
    uncorrected,
)
from tbmimo.hw.sim.emulator.fir import Fir, narrow_fir_text, parse_firs
from tbmimo.hw.sim.emulator.requests import Refusal

_RX_LO, _TX_LO = "OUTPUT altvoltage0", "OUTPUT altvoltage1"
_TRACKING = ("quadrature_tracking_en", "rf_dc_offset_tracking_en", "bb_dc_offset_tracking_en")
#: The inputs and outputs of the chip that these boards lead to connectors.
_CONNECTED = {"INPUT": "A_BALANCED", "OUTPUT": "A"}
_GAIN_TABLES = ((1.3e9, "[-1 1 73]"), (4e9, "[-3 1 71]"), (6e9, "[-10 1 62]"))
BOOT_RATE_HZ = 30_720_000


@dataclass
class _Silicon:
    """What a chip holds and no attribute shows."""

    #: By direction: where the receiver's DC offset, and the transmitter's quadrature, were last calibrated.
    calibrated_hz: dict[str, float]
    firs: dict[str, Fir] = field(default_factory=dict)


class Fmcomms2(Family):
    model = "FMComms2"
    adc_name = "cf-ad9361-lpc"
    dac_names: ClassVar[tuple[str, ...]] = ("cf-ad9361-dds-core-lpc",)
    chip_names: ClassVar[tuple[str, ...]] = ("ad9361-phy",)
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
        dac, adc = dac_core(first, channels, 2), adc_core(Device(self.adc_name), channels, 12)
        for core in (dac, adc):
            for place in list(core.scan)[:4]:
                core.add(place, {"calibscale": "1.000000", "calibphase": "0.000000"})
        return [*map(self._chip, self.chip_names), dac, *(dac_core(name, [], 2) for name in others), adc]

    def _chip(self, name: str) -> Device:
        states = {
            "ensm_mode": "fdd",
            "ensm_mode_available": "sleep wait alert fdd",
            "calib_mode": "auto",
            "calib_mode_available": "auto manual manual_tx_quad tx_quad rf_dc_offs",
        }
        filters = {"filter_fir_config": "FIR Rx: 0,0 Tx: 0,0", "tx_path_rates": _path_rates(BOOT_RATE_HZ)}
        chip = Device(name).add("", {**states, **filters, "multichip_sync": UNREADABLE})
        chip.add("DEBUG", {"loopback": 0, "direct_reg_access": "0x0"})
        chip.add("INPUT out", {"voltage_filter_fir_en": 0})
        both = {
            "sampling_frequency": BOOT_RATE_HZ,
            "sampling_frequency_available": f"[520833 1 {self.top_rate_hz}]",
            "rf_bandwidth": 18_000_000,
        }
        receiver = {
            "gain_control_mode": "slow_attack" if self.switches.agc else "manual",
            "gain_control_mode_available": "manual fast_attack slow_attack hybrid",
            "hardwaregain": "71.000000 dB",
            "hardwaregain_available": "[-3 1 71]",
        }
        shared = dict.fromkeys(_TRACKING, int(self.switches.tracking)) | {"rf_port_select": "A_BALANCED"}
        for index in range(2):
            chip.add(f"INPUT voltage{index}", receiver, {**both, **shared})
            chip.add(
                f"OUTPUT voltage{index}", {"hardwaregain": "-10.000000 dB"}, {**both, "rf_port_select": "A"}
            )
        oscillator = {"frequency_available": "[70000000 1 6000000000]", "powerdown": 0, "external": 0}
        chip.add(_RX_LO, {"frequency": 2_400_000_000, **oscillator}, name="RX_LO")
        return chip.add(_TX_LO, {"frequency": 2_450_000_000, **oscillator}, name="TX_LO")

    def boot(self) -> None:
        self._silicon = {
            name: _Silicon(
                {
                    "INPUT": self.devices[name].number(_RX_LO, "frequency"),
                    "OUTPUT": self.devices[name].number(_TX_LO, "frequency"),
                }
            )
            for name in self.chip_names
        }

    def left_by_examples(self) -> Iterator[Write]:
        for name in self.chip_names:
            yield name, "", "filter_fir_config", narrow_fir_text()
            yield name, "INPUT out", "voltage_filter_fir_en", 1
            yield name, "", "calib_mode", "manual"
            yield name, "INPUT voltage0", "rf_port_select", "B_BALANCED"
            yield name, "OUTPUT voltage0", "hardwaregain", 0
            yield name, _TX_LO, "powerdown", 1
            yield name, "", "ensm_mode", "sleep"
        yield self.dac_names[0], "OUTPUT voltage0", "calibscale", 1.9
        yield self.adc_name, "INPUT voltage3", "calibscale", 0.5

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if device.name not in self.chip_names:
            return value
        if device.get("", "ensm_mode") == "sleep" and attribute != "ensm_mode":
            raise Refusal
        if attribute == "hardwaregain" and place.startswith("OUTPUT"):
            return stepped_gain(value, self.shut_db, 0, 0.25)
        if attribute == "hardwaregain":
            require_manual(device, place)
            return stepped_gain(value, -10, 73, 1)
        if attribute == "sampling_frequency":
            return self._set_rate(device, round(leading_number(value)))
        if attribute == "filter_fir_config":
            firs = self._silicon[device.name].firs = parse_firs(value)
            rx, tx = (f"{len(firs[side].taps)},{firs[side].factor}" for side in ("INPUT", "OUTPUT"))
            return f"FIR Rx: {rx} Tx: {tx}"
        if attribute == "calib_mode":
            return self._calibrate(device, value)
        if place in (_RX_LO, _TX_LO):
            self.retuned.add((device.name, place))
        elif (attribute, value) == ("ensm_mode", "sleep"):
            self._clocks_restart(device)
        return self._tune(device, place, leading_number(value)) if attribute == "frequency" else value

    def _tune(self, chip: Device, oscillator: str, frequency_hz: float) -> str:
        calibrated_hz = self._silicon[chip.name].calibrated_hz
        if oscillator == _RX_LO:
            table = next(span for top_hz, span in _GAIN_TABLES if frequency_hz <= top_hz)
            for channel in self._channels(chip, "INPUT"):
                chip.put(channel, "hardwaregain_available", table)
        elif chip.get("", "calib_mode") == "auto" and uncorrected(frequency_hz, calibrated_hz["OUTPUT"]):
            calibrated_hz["OUTPUT"] = frequency_hz
        # The synthesisers move in steps of a few hertz.
        return str(round(frequency_hz / 4) * 4)

    def _calibrate(self, chip: Device, mode: str) -> str:
        """Two of the modes are commands, which leave the mode as it was."""
        commands = {"rf_dc_offs": ("INPUT", _RX_LO), "tx_quad": ("OUTPUT", _TX_LO)}
        if mode not in commands:
            return mode
        direction, oscillator = commands[mode]
        self._silicon[chip.name].calibrated_hz[direction] = chip.number(oscillator, "frequency")
        return chip.get("", "calib_mode")

    def _set_rate(self, chip: Device, rate_hz: int) -> str:
        if rate_hz < 25e6 / 12 and not chip.number("INPUT out", "voltage_filter_fir_en"):
            raise Refusal
        self._clocks_restart(chip)
        chip.put("", "tx_path_rates", _path_rates(rate_hz))
        for place in ("INPUT voltage0", "OUTPUT voltage0"):
            chip.put(place, "sampling_frequency", rate_hz)
        return str(rate_hz)

    def _clocks_restart(self, chip: Device) -> None:
        self.retuned |= {(chip.name, _RX_LO), (chip.name, _TX_LO)}

    @staticmethod
    def _channels(chip: Device, direction: str) -> list[str]:
        places = (f"{direction} voltage{index}" for index in range(2))
        return [place for place in places if chip.has(place, "hardwaregain")]

    def _late_samples(self, chip_index: int) -> int:
        return 0

    def _chains(self, direction: str, oscillator: str) -> list[Chain]:
        chains: list[Chain] = []
        receiving = direction == "INPUT"
        for index, chip in enumerate(self.devices[name] for name in self.chip_names):
            silicon, frequency_hz = self._silicon[chip.name], chip.number(oscillator, "frequency")
            running = (
                chip.get("", "ensm_mode") == "fdd"
                and not any(chip.number(oscillator, name) for name in ("powerdown", "external"))
                and chip.get(f"{direction} voltage0", "rf_port_select") == _CONNECTED[direction]
            )
            fir = silicon.firs.get(direction) if chip.number("INPUT out", "voltage_filter_fir_en") else None
            error = uncorrected(frequency_hz, silicon.calibrated_hz[direction])
            for place in self._channels(chip, direction):
                chain = Chain(
                    len(chains),
                    len(chains),
                    chip.number(place, "hardwaregain") if running else OFF_DB,
                    frequency_hz,
                    (chip.name, oscillator),
                    late_samples=self._late_samples(index),
                    agc=receiving and chip.get(place, "gain_control_mode") != "manual",
                    tracking=receiving and any(chip.number(place, loop) for loop in _TRACKING),
                    fir=None if fir is None or fir.is_flat else fir,
                    image=0.0 if receiving else error,
                    offset=error if receiving else 0.0,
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


class Fmcomms5(Fmcomms2):
    """The second chip runs late from boot, and after its clocks restart, until multichip sync has run."""

    model = "FMComms5"
    adc_name = "cf-ad9361-A"
    dac_names = ("cf-ad9361-dds-core-lpc", "cf-ad9361-dds-core-B")
    chip_names = ("ad9361-phy", "ad9361-phy-B")

    def boot(self) -> None:
        super().boot()
        self._sync_steps: list[tuple[str, str]] = []

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if attribute == "multichip_sync" and device.get("", "ensm_mode") == "alert":
            self._sync_steps.append((device.name, value))
            del self._sync_steps[:-12]
            # The sync resets the baseband dividers, so no phase stays as it was.
            super()._clocks_restart(device)
        return super().write(device, place, attribute, value)

    def _clocks_restart(self, chip: Device) -> None:
        super()._clocks_restart(chip)
        self._sync_steps.clear()

    def _late_samples(self, chip_index: int) -> int:
        complete = [(name, str(step)) for step in range(6) for name in reversed(self.chip_names)]
        rates = {self.devices[name].get("INPUT voltage0", "sampling_frequency") for name in self.chip_names}
        in_step = self._sync_steps == complete and len(rates) == 1
        return 0 if in_step or not self.switches.needs_sync else 2 * chip_index
