"""The emulated CN0566 Phaser: its Pluto and its Raspberry Pi's devices, at one address."""

import math
from dataclasses import replace
from functools import cached_property

from tbmimo.hw.sim.emulator.ad9361 import Pluto
from tbmimo.hw.sim.emulator.devices import UNREADABLE, Device
from tbmimo.hw.sim.emulator.family import OFF_DB, Chain
from tbmimo.model.config.scene import SceneConfig

_PINS = ("DIV_S0", "RX_LOAD", "TR", "DIV_S1", "DIV_S2", "DIV_MR", "VCTRL_1", "VCTRL_2", "TX_SW", "BURST")
_SYNTHESISER = "OUTPUT altvoltage0"
#: The patch on each channel of each beamformer. Beamformer n feeds the Pluto's input n.
_PATCH_OF = ((6, 7, 4, 5), (2, 3, 0, 1))
_MUST_BE_ON = (
    "rx_en",
    "rx_lna_enable",
    "rx_vga_enable",
    "rx_vm_enable",
    "bias_current_rx",
    "bias_current_rx_lna",
)
_MUST_BE_OFF = ("beam_mem_enable", "bias_mem_enable", "sequencer_enable", "tr_spi", "tr_source")
_ATTENUATOR_DB = 16.0


class Phaser(Pluto):
    """The oscillator lies above the carrier, so each mixer mirrors the band."""

    @property
    def ports(self) -> tuple[int, int]:
        return 2, 8

    @cached_property
    def _latched(self) -> dict[int, tuple[float, float]]:
        """The gain in dB and phase in degrees of each patch, as last latched."""
        return {}

    def scene_for(self, scene: SceneConfig) -> SceneConfig:
        """The ports are traces behind shared converters, so by default their delays are equal."""
        if scene.impairments.delay_samples is not None:
            return scene
        return scene.model_copy(
            update={"impairments": scene.impairments.model_copy(update={"delay_samples": 0.0})}
        )

    def build(self) -> list[Device]:
        pins = Device("one-bit-adc-dac")
        for index, label in enumerate(_PINS):
            pins.add(f"OUTPUT voltage{index}", {"label": label, "raw": 0})
        tuning = {"frequency": 3_000_000_000, "powerdown": 0, "ramp_mode": "disabled"}
        return [
            *super().build(),
            pins,
            Device("adf4159").add(_SYNTHESISER, tuning),
            *map(_beamformer, range(2)),
        ]

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if device.name == "adf4159":
            self.retuned.add(device.name)
        elif attribute == "rx_load_spi":
            for channel, patch in enumerate(_PATCH_OF[int(device.name[-1])]):
                code, bypass, phase_deg = (
                    device.number(f"INPUT voltage{channel}", name)
                    for name in ("hardwaregain", "attenuation", "phase")
                )
                gain_db = 20 * math.log10(min(code, 127) / 127) if code > 0 else OFF_DB
                self._latched[patch] = gain_db - _ATTENUATOR_DB * (not bypass), phase_deg
        return super().write(device, place, attribute, value)

    def _pin(self, label: str) -> bool:
        return bool(self.devices["one-bit-adc-dac"].number(f"OUTPUT voltage{_PINS.index(label)}", "raw"))

    def _mixed(self, chain: Chain, port: int, gain_db: float) -> Chain:
        synthesiser = self.devices["adf4159"]
        steady = synthesiser.get(_SYNTHESISER, "ramp_mode") == "disabled"
        running = steady and self._pin("VCTRL_1") and not synthesiser.number(_SYNTHESISER, "powerdown")
        return replace(
            chain,
            port=port,
            gain_db=chain.gain_db + gain_db if running else OFF_DB,
            frequency_hz=4 * synthesiser.number(_SYNTHESISER, "frequency") - chain.frequency_hz,
            mirrored=True,
        )

    def transmitters(self) -> list[Chain]:
        gain_db = 0.0 if self._pin("VCTRL_2") else OFF_DB
        return [self._mixed(super().transmitters()[1], 0 if self._pin("TX_SW") else 1, gain_db)]

    def receivers(self) -> list[Chain]:
        chains = []
        for index, chain in enumerate(super().receivers()):
            chip = self.devices[f"adar1000_{index}"]
            on, off = ([chip.number("", name) for name in names] for names in (_MUST_BE_ON, _MUST_BE_OFF))
            for channel, patch in enumerate(_PATCH_OF[index]):
                gain_db, phase_deg = self._latched.get(patch, (OFF_DB, 0.0))
                if not all(on) or any(off) or chip.number(f"INPUT voltage{channel}", "powerdown"):
                    gain_db = OFF_DB
                chains.append(replace(self._mixed(chain, patch, gain_db), phase_deg=phase_deg))
        return chains


def _beamformer(index: int) -> Device:
    chip = Device(f"adar1000_{index}", label=f"BEAM{index}")
    chip.add("", dict.fromkeys((*_MUST_BE_ON, *_MUST_BE_OFF, "tx_en", "lna_bias_out_enable"), 0))
    chip.add("", {"beam_mem_enable": 1, "bias_mem_enable": 1, "rx_load_spi": UNREADABLE})
    for channel in range(4):
        chip.add(f"INPUT voltage{channel}", {"attenuation": 0, "hardwaregain": 0, "phase": 0, "powerdown": 1})
    return chip
