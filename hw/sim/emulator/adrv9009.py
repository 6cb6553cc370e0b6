"""The emulated ADRV9009-ZU11EG, after ADI's kernel driver adrv9009.c and its Talise API.

It has an FMComms8 if the config uses more than four ports.
"""

import errno
from collections.abc import Iterator
from functools import cached_property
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
from tbmimo.hw.sim.emulator.requests import ENOTSUPP, Refusal
from tbmimo.model.wiring import wiring_of

_LO = "OUTPUT altvoltage0"
_TRANSMITTERS, _OBSERVERS = ("OUTPUT voltage0", "OUTPUT voltage1"), ("INPUT voltage2", "INPUT voltage3")
_TRACKING = ("quadrature_tracking_en", "hd2_tracking_en", "bb_dc_offset_tracking_en")
_CALIBRATIONS = ("rx_qec", "tx_qec", "tx_lol", "rx_phase_correction")
_SYNC_STEPS = 12


class Zu11eg(Family):
    """The image `no-fsm` has no JESD204 state machine, so its chips are out of step until they are synced."""

    model = "ADRV9009-ZU11EG"
    adc_name = "axi-adrv9009-rx-hpc"
    dac_names = ("axi-adrv9009-tx-hpc",)
    images: ClassVar[dict[str, float | None]] = {"default": 245.76e6, "no-fsm": 245.76e6}
    #: A port of 128 bits at 332.9 MHz, with no memory in front of it.
    dma_bytes_per_s = 16 * 332.9e6

    @cached_property
    def _chip_names(self) -> list[str]:
        wiring = wiring_of(self.config)
        suffixes = ("", "-b", "-c", "-d") if max(wiring.tx_ports + wiring.rx_ports) >= 4 else ("", "-b")
        return [f"adrv9009-phy{suffix}" for suffix in suffixes]

    @property
    def ports(self) -> tuple[int, int]:
        return 2 * len(self._chip_names), 2 * len(self._chip_names)

    @property
    def sample_rate_hz(self) -> float:
        return self.devices["adrv9009-phy"].number("INPUT voltage0", "sampling_frequency")

    def build(self) -> list[Device]:
        count = self.ports[0]
        pairs = [f"voltage{index}_{part}" for index in range(count) for part in "iq"]
        cores = (
            adc_core(Device(self.adc_name), pairs, 16),
            dac_core(self.dac_names[0], [f"voltage{index}" for index in range(2 * count)], count),
        )
        trigger = {"sync_start_enable": "disarm", "sync_start_enable_available": "arm disarm"}
        clocks = (
            Device(name).add("DEBUG", {"direct_reg_access": "0x0"}) for name in ("hmc7044", "hmc7044-car")
        )
        return [*map(self._chip, self._chip_names), *(core.add("", trigger) for core in cores), *clocks]

    def _chip(self, name: str) -> Device:
        states = {"ensm_mode": "radio_on", "ensm_mode_available": "radio_on radio_off", "jesd204_fsm_ctrl": 1}
        calibrations = dict.fromkeys(("calibrate", *(f"calibrate_{kind}_en" for kind in _CALIBRATIONS)), 0)
        chip = Device(name).add("", {**states, **calibrations, "multichip_sync": UNREADABLE})
        chip.add(_LO, {"frequency": 2_400_000_000, "frequency_hopping_mode_enable": 0}, name="TRX_LO")
        tracking, both = (
            int(self.switches.tracking),
            {"powerdown": 0, "sampling_frequency": self.boot_rate_hz},
        )
        receiver = {
            "gain_control_mode": "slow_attack" if self.switches.agc else "manual",
            "gain_control_mode_available": "manual slow_attack",
            "hardwaregain": "30.000000 dB",
            **dict.fromkeys(_TRACKING, tracking),
        }
        loops = dict.fromkeys(("quadrature_tracking_en", "lo_leakage_tracking_en"), tracking)
        for index in range(2):
            chip.add(f"INPUT voltage{index}", {**both, **receiver})
            chip.add(_OBSERVERS[index], {"powerdown": 1})
            chip.add(_TRANSMITTERS[index], {**both, **loops, "hardwaregain": "-10.000000 dB"})
        return chip

    def boot(self) -> None:
        chips = [self.devices[name] for name in self._chip_names]
        self._initialised = True
        self._synced = dict.fromkeys(self._chip_names, _SYNC_STEPS * (self.image != "no-fsm"))
        self._calibrated_hz = {
            (chip.name, kind): chip.number(_LO, "frequency") for chip in chips for kind in _CALIBRATIONS
        }
        #: Each transmitter's gain when it was last on, which is what it reads until it is on again.
        self._last_gain: dict[tuple[str, str], str] = {}
        for chip in chips:
            self._note_gains(chip)

    def left_by_examples(self) -> Iterator[Write]:
        for name in self._chip_names:
            yield name, _LO, "frequency", 1_000_000_000
            yield from ((name, "", f"calibrate_{kind}_en", 1) for kind in _CALIBRATIONS)
            yield name, "", "calibrate", 1
            yield from ((name, f"INPUT voltage{index}", "powerdown", 1) for index in range(2))
            yield name, _OBSERVERS[0], "powerdown", 0
            yield name, _TRANSMITTERS[0], "hardwaregain", 0
            yield name, _TRANSMITTERS[0], "powerdown", 1
            yield name, "", "ensm_mode", "radio_off"
        yield from ((core, "", "sync_start_enable", "arm") for core in (self.adc_name, *self.dac_names))

    def read(self, device: Device, place: str, attribute: str) -> str:
        if device.name in self._chip_names:
            self._admit(place, attribute)
            if attribute == "jesd204_fsm_ctrl":
                return str(int(self._initialised))
            if attribute == "hardwaregain" and place in _TRANSMITTERS:
                self._note_gains(device)
                return self._last_gain[device.name, place]
            if attribute == "hardwaregain" and device.number(place, "powerdown"):
                raise Refusal(errno.EPROTO)
        return device.get(place, attribute)

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if device.name not in self._chip_names:
            return value
        self._admit(place, attribute)
        self._note_gains(device)
        if attribute == "sampling_frequency":
            return device.get(place, attribute)
        if attribute == "hardwaregain" and place in _TRANSMITTERS:
            return stepped_gain(value, -41.95, 0, 0.05)
        if attribute == "hardwaregain":
            require_manual(device, place)
            return stepped_gain(value, 0, 30, 0.5)
        if attribute == "powerdown" and value == "0" and place.startswith("INPUT"):
            # The receivers and the observation receivers share their converters.
            others = [f"INPUT voltage{index}" for index in range(2)] if place in _OBSERVERS else _OBSERVERS
            if not all(device.number(other, "powerdown") for other in others):
                raise Refusal
        elif attribute == "frequency":
            if not 70e6 <= leading_number(value) <= 6e9:
                raise Refusal
            self._redraw([device.name])
        elif attribute == "calibrate":
            for kind in _CALIBRATIONS:
                if device.number("", f"calibrate_{kind}_en"):
                    self._calibrated_hz[device.name, kind] = device.number(_LO, "frequency")
        elif attribute == "multichip_sync":
            step = self._synced[device.name] % _SYNC_STEPS
            self._synced[device.name] = step + 1 if value == str(step) else 0
            self._redraw([device.name])
        elif attribute == "jesd204_fsm_ctrl":
            self._initialised = bool(leading_number(value))
            self._redraw(self._chip_names)
        return value

    def _admit(self, place: str, attribute: str) -> None:
        if attribute == "jesd204_fsm_ctrl" and self.image == "no-fsm":
            raise Refusal(ENOTSUPP)
        if place and not self._initialised:
            raise Refusal(errno.EBUSY)

    def _redraw(self, names: list[str]) -> None:
        self.retuned |= {(name, direction) for name in names for direction in ("INPUT", "OUTPUT")}

    def _running(self, chip: Device, place: str) -> bool:
        on = self._initialised and chip.get("", "ensm_mode") == "radio_on"
        return on and not chip.number(place, "powerdown")

    def _note_gains(self, chip: Device) -> None:
        for place in _TRANSMITTERS:
            if self._running(chip, place) or (chip.name, place) not in self._last_gain:
                self._last_gain[chip.name, place] = chip.get(place, "hardwaregain")

    def _chain(self, port: int, direction: str) -> Chain:
        chip, place = self.devices[self._chip_names[port // 2]], f"{direction} voltage{port % 2}"
        receiving, frequency_hz = direction == "INPUT", chip.number(_LO, "frequency")
        in_step = set(self._synced.values()) == {_SYNC_STEPS} or not self.switches.needs_sync

        def error(kind: str) -> float:
            return uncorrected(frequency_hz, self._calibrated_hz[chip.name, kind])

        return Chain(
            port,
            port,
            chip.number(place, "hardwaregain") if self._running(chip, place) else OFF_DB,
            frequency_hz,
            (chip.name, direction),
            late_samples=0 if in_step else 2 * (port // 2),
            agc=receiving and chip.get(place, "gain_control_mode") != "manual",
            tracking=receiving and any(chip.number(place, loop) for loop in _TRACKING),
            image=error("rx_qec" if receiving else "tx_qec"),
            offset=0.0 if receiving else error("tx_lol"),
        )

    def transmitters(self) -> list[Chain]:
        return [self._chain(port, "OUTPUT") for port in range(self.ports[0])]

    def receivers(self) -> list[Chain]:
        return [self._chain(port, "INPUT") for port in range(self.ports[1])]
