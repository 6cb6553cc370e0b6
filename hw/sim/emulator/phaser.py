"""The emulated CN0566 Phaser: its Pluto and its Raspberry Pi's devices, at one address."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from tbmimo.hw.sim.emulator import adf4159
from tbmimo.hw.sim.emulator.burst import Burst, Switch
from tbmimo.hw.sim.emulator.devices import UNREADABLE, Device, gpio_pins, leading_number
from tbmimo.hw.sim.emulator.family import OFF_DB, Chain, Write
from tbmimo.hw.sim.emulator.pluto import ENGINE, PINS, Pluto
from tbmimo.hw.sim.sweep import with_patches, with_receivers
from tbmimo.model.bench import Bench
from tbmimo.model.wiring import wiring_of

#: The Pluto's pin, then the Raspberry Pi's.
_PINS = (
    *("phaser_enable", "DIV_S0", "RX_LOAD", "TR", "DIV_S1", "DIV_S2", "DIV_MR"),
    *("VCTRL_1", "VCTRL_2", "TX_SW", "BURST"),
)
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
_ATTENUATOR_DB, _PHASE_STEP_DEG = 16.0, 2.8125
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
        self._synthesiser = adf4159.Synthesiser(self.devices[adf4159.NAME])
        #: The ends of ramps that the switch's counter has seen. It powers up anywhere.
        self._count = 1

    def left_by_examples(self) -> Iterator[Write]:
        yield from super().left_by_examples()
        yield "adf4159", "DEBUG", "adi,parabolic-ramp-enable", 1
        yield "adf4159", adf4159.CHANNEL, "ramp_mode", "continuous_triangular"
        for label in ("VCTRL_1", "VCTRL_2", "DIV_S0"):
            yield PINS, f"OUTPUT voltage{_PINS.index(label)}", "raw", 1
        for name in ("adar1000_0", "adar1000_1"):
            for channel in range(4):
                steered = {"powerdown": 0, "hardwaregain": 60, "phase": 45 * channel}
                yield from ((name, f"INPUT voltage{channel}", key, value) for key, value in steered.items())
            yield name, "", "rx_load_spi", 1

    def bench_for(self, bench: Bench) -> Bench:
        """The patches that the config leaves out stand in line with its first, after those that it lists."""
        if bench.config.radio.steer_deg is not None:
            return with_patches(bench)
        listed, rx = wiring_of(bench.config).rx_ports, bench.geometry.rx
        assert bench.wavelength_m is not None
        others = [patch for patch in range(8) if patch not in listed]
        sense = np.sign((rx[-1, 0] - rx[0, 0]) * (listed[-1] - listed[0])) or 1
        step = np.array([sense * _PITCH_M / bench.wavelength_m, 0, 0])
        places = np.vstack([rx, *(rx[0] + (patch - listed[0]) * step for patch in others)])
        return with_receivers(bench, places, (*listed, *others))

    def build(self) -> list[Device]:
        return [
            *(device for device in super().build() if device.name != PINS),
            gpio_pins(_PINS),
            adf4159.device(),
            *map(_beamformer, range(2)),
        ]

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if device.name == adf4159.NAME:
            # Both mixers share this oscillator, so its phase cancels.
            return self._synthesiser.write(place, attribute, value)
        if device.name == PINS and attribute == "raw" and leading_number(value):
            self._raise(device.get(place, "label"))
        elif attribute == "phase" and device.name.startswith("adar1000"):
            self._modulating.add((device.name, place))
            value = f"{round(leading_number(value) / _PHASE_STEP_DEG) * _PHASE_STEP_DEG % 360:.6f}"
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

    def _raise(self, label: str) -> None:
        if label == "DIV_MR":
            self._count = 0
        listening = ENGINE in self.devices and self.devices[ENGINE].number("", "sync_external")
        if label == "BURST" and not self._pin(label) and self._linked() and listening:
            self._trigger()

    def _linked(self) -> bool:
        """Whether BURST reaches the Pluto's engine, and that engine's first channel reaches TXDATA."""
        return self.switches.ribbon and self._pin("phaser_enable")

    def triggered(self) -> Burst | None:
        if (burst := super().triggered()) is None:
            return None
        ramp_at = burst.ramp_at if self._linked() else None
        burst = replace(burst, ramp_at=ramp_at, ramp=self._synthesiser.ramp, switch=self._switch())
        if burst.counts and not self._pin("DIV_MR") and math.isfinite(burst.frames):
            self._count += int(burst.frames)
        return burst

    def _switch(self) -> Switch:
        """The three pins choose TX_SW, or a stage of the counter."""
        stage = sum(self._pin(f"DIV_S{bit}") << bit for bit in range(3))
        if not stage:
            return Switch(0 if self._pin("TX_SW") else 1)
        every = (self.switches.switch_ramps << (stage - 1)) * (not self._pin("DIV_MR"))
        return Switch(self.switches.switch_first_port, every, self._count)

    def _pin(self, label: str) -> bool:
        return bool(self.devices[PINS].number(f"OUTPUT voltage{_PINS.index(label)}", "raw"))

    def _mixed(self, chain: Chain, port: int, gain_db: float) -> Chain:
        synthesiser = self.devices["adf4159"]
        # Outside a burst, a ramp that runs freely smears everything over the band.
        steady = self.waiting(self.adc_name) or not self._synthesiser.ramp.runs_freely
        running = steady and self._pin("VCTRL_1") and not synthesiser.number(adf4159.CHANNEL, "powerdown")
        return replace(
            chain,
            port=port,
            gain_db=chain.gain_db + gain_db if running else OFF_DB,
            frequency_hz=4 * synthesiser.number(adf4159.CHANNEL, "frequency") - chain.frequency_hz,
            mirrored=True,
        )

    def transmitters(self) -> list[Chain]:
        gain_db = 0.0 if self._pin("VCTRL_2") else OFF_DB
        return [self._mixed(super().transmitters()[1], self._switch().port, gain_db)]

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
