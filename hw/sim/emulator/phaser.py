"""The emulated CN0566 Phaser: its Pluto and its Raspberry Pi's devices, at one address."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tbmimo.hw.sim.emulator.devices import UNREADABLE, Device, gpio_pins
from tbmimo.hw.sim.emulator.family import OFF_DB, Chain, Write
from tbmimo.hw.sim.emulator.pluto import PINS, Pluto
from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import SceneConfig
from tbmimo.model.wiring import wiring_of

#: The Pluto's pin, then the Raspberry Pi's.
_PINS = (
    *("phaser_enable", "DIV_S0", "RX_LOAD", "TR", "DIV_S1", "DIV_S2", "DIV_MR"),
    *("VCTRL_1", "VCTRL_2", "TX_SW", "BURST"),
)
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
_PITCH_M = 0.014


class Phaser(Pluto):
    """The oscillator lies above the carrier, so each mixer mirrors the band."""

    @property
    def ports(self) -> tuple[int, int]:
        return 2, 8

    def boot(self) -> None:
        super().boot()
        #: The gain in dB and phase in degrees of each patch, as last latched.
        self._latched: dict[int, tuple[float, float]] = {}
        #: A vector modulator resets to no gain, and is set only when its phase is written (adar1000.c).
        self._modulating: set[tuple[str, str]] = set()

    def left_by_examples(self) -> Iterator[Write]:
        yield from super().left_by_examples()
        yield "adf4159", _SYNTHESISER, "ramp_mode", "continuous_triangular"
        for label in ("VCTRL_1", "VCTRL_2", "DIV_S0"):
            yield PINS, f"OUTPUT voltage{_PINS.index(label)}", "raw", 1
        for name in ("adar1000_0", "adar1000_1"):
            for channel in range(4):
                steered = {"powerdown": 0, "hardwaregain": 60, "phase": 45 * channel}
                yield from ((name, f"INPUT voltage{channel}", key, value) for key, value in steered.items())
            yield name, "", "rx_load_spi", 1

    def bench_for(self, bench: Bench) -> Bench:
        """The patches that the config leaves out stand in line with its first, after those that it lists."""
        config, listed, rx = bench.config, wiring_of(bench.config).rx_ports, bench.geometry.rx
        assert bench.wavelength_m is not None
        others = [patch for patch in range(8) if patch not in listed]
        sense = np.sign((rx[-1, 0] - rx[0, 0]) * (listed[-1] - listed[0])) or 1
        step = np.array([sense * _PITCH_M / bench.wavelength_m, 0, 0])
        places = np.vstack([rx, *(rx[0] + (patch - listed[0]) * step for patch in others)])
        array = config.array.model_copy(
            update={"rx": tuple(map(tuple, (places / config.wavelengths_per_unit).tolist()))}
        )
        radio = config.radio.model_copy(update={"rx_ports": (*listed, *others)})
        config = config.model_copy(update={"array": array, "radio": radio})
        return replace(bench, config=config, geometry=replace(bench.geometry, rx=places))

    def scene_for(self, scene: SceneConfig) -> SceneConfig:
        """The ports are traces behind shared converters, so by default their delays are equal."""
        if scene.impairments.delay_samples is not None:
            return scene
        return scene.model_copy(
            update={"impairments": scene.impairments.model_copy(update={"delay_samples": 0.0})}
        )

    def build(self) -> list[Device]:
        tuning = {"frequency": 3_000_000_000, "powerdown": 0, "ramp_mode": "disabled"}
        return [
            *(device for device in super().build() if device.name != PINS),
            gpio_pins(_PINS),
            Device("adf4159").add(_SYNTHESISER, tuning),
            *map(_beamformer, range(2)),
        ]

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if device.name == "adf4159":
            self.retuned.add(device.name)
        elif attribute == "phase" and device.name.startswith("adar1000"):
            self._modulating.add((device.name, place))
        elif attribute == "rx_load_spi":
            for channel, patch in enumerate(_PATCH_OF[int(device.name[-1])]):
                code, bypass, phase_deg = (
                    device.number(f"INPUT voltage{channel}", name)
                    for name in ("hardwaregain", "attenuation", "phase")
                )
                live = code > 0 and (device.name, f"INPUT voltage{channel}") in self._modulating
                gain_db = 20 * math.log10(min(code, 127) / 127) if live else OFF_DB
                self._latched[patch] = gain_db - _ATTENUATOR_DB * (not bypass), phase_deg
        return super().write(device, place, attribute, value)

    def _pin(self, label: str) -> bool:
        return bool(self.devices[PINS].number(f"OUTPUT voltage{_PINS.index(label)}", "raw"))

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
