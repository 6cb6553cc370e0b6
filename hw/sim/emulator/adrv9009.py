"""The emulated ADRV9009-ZU11EG, with an FMComms8 if the config uses more than four ports."""

import errno
from functools import cached_property

from tbmimo.hw.sim.emulator.devices import Device, adc_core, dac_core, leading_number
from tbmimo.hw.sim.emulator.family import OFF_DB, Chain, Family, require_manual, stepped_gain
from tbmimo.hw.sim.emulator.requests import Refusal
from tbmimo.model.wiring import wiring_of

_LO = "OUTPUT altvoltage0"
_TRACKING = ("quadrature_tracking_en", "hd2_tracking_en", "bb_dc_offset_tracking_en")


class Zu11eg(Family):
    model = "ADRV9009-ZU11EG"
    adc_name = "axi-adrv9009-rx-hpc"
    dac_names = ("axi-adrv9009-tx-hpc",)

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
        """The board is taken to have booted a profile for the config's rate."""
        return self.config.radio.sample_rate_hz

    def build(self) -> list[Device]:
        count = self.ports[0]
        pairs = [f"voltage{index}_{part}" for index in range(count) for part in "iq"]
        return [
            *map(self._chip, self._chip_names),
            adc_core(Device(self.adc_name), pairs, 16),
            dac_core(self.dac_names[0], [f"voltage{index}" for index in range(2 * count)], count),
        ]

    def _chip(self, name: str) -> Device:
        states = {"ensm_mode": "radio_on", "ensm_mode_available": "radio_on radio_off", "jesd204_fsm_ctrl": 1}
        chip = Device(name).add("", states)
        chip.add(_LO, {"frequency": 2_400_000_000, "frequency_hopping_mode_enable": 0}, name="TRX_LO")
        tracking, both = int(self.switches.tracking), {"powerdown": 0}
        both["sampling_frequency"] = round(self.sample_rate_hz)
        receiver = {
            "gain_control_mode": "slow_attack" if self.switches.agc else "manual",
            "gain_control_mode_available": "manual slow_attack",
            "hardwaregain": "30.000000 dB",
            **dict.fromkeys(_TRACKING, tracking),
        }
        loops = dict.fromkeys(("quadrature_tracking_en", "lo_leakage_tracking_en"), tracking)
        for index in range(2):
            chip.add(f"INPUT voltage{index}", {**both, **receiver})
            chip.add(f"OUTPUT voltage{index}", {**both, **loops, "hardwaregain": "-10.000000 dB"})
        return chip

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if attribute == "sampling_frequency":
            raise Refusal(errno.EPERM)
        if attribute == "hardwaregain" and place.startswith("OUTPUT"):
            return stepped_gain(value, -41.95, 0, 0.05)
        if attribute == "hardwaregain":
            require_manual(device, place)
            return stepped_gain(value, 0, 30, 0.5)
        if device.name in self._chip_names and attribute == "frequency":
            if not 70e6 <= leading_number(value) <= 6e9:
                raise Refusal
            self.retuned |= {(device.name, "INPUT"), (device.name, "OUTPUT")}
        return value

    def _chain(self, port: int, direction: str) -> Chain:
        chip, place = self.devices[self._chip_names[port // 2]], f"{direction} voltage{port % 2}"
        running = chip.get("", "ensm_mode") == "radio_on" and not chip.number(place, "powerdown")
        receiving = direction == "INPUT"
        return Chain(
            port,
            port,
            chip.number(place, "hardwaregain") if running else OFF_DB,
            chip.number(_LO, "frequency"),
            (chip.name, direction),
            agc=receiving and chip.get(place, "gain_control_mode") != "manual",
            tracking=receiving and any(chip.number(place, loop) for loop in _TRACKING),
        )

    def transmitters(self) -> list[Chain]:
        return [self._chain(port, "OUTPUT") for port in range(self.ports[0])]

    def receivers(self) -> list[Chain]:
        return [self._chain(port, "INPUT") for port in range(self.ports[1])]
