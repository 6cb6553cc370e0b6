"""The devices on the Phaser's Raspberry Pi: its synthesiser, its two beamformers and its pins."""

from typing import Any

import numpy as np

from tbmimo.hw.boards.adf4159 import Synthesiser
from tbmimo.hw.boards.attributes import Attribute, Device, Setting, gpio_pins, require
from tbmimo.hw.boards.library import link_fault, open_context
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.errors import HardwareError

#: For each patch, from the first to the eighth: its beamformer, which is also its Pluto input, and channel.
PATCH_CHANNELS = ((1, 2), (1, 3), (1, 0), (1, 1), (0, 2), (0, 3), (0, 0), (0, 1))
#: Receive only, set over SPI and not from memory, at the bias currents that ADI uses on this board.
_BEAMFORMER = {
    **dict.fromkeys(("sequencer_enable", "beam_mem_enable", "bias_mem_enable", "lna_bias_out_enable"), 0),
    **dict.fromkeys(("tr_source", "tr_spi", "tx_en"), 0),
    **dict.fromkeys(("rx_en", "rx_lna_enable", "rx_vga_enable", "rx_vm_enable"), 1),
    "bias_current_rx_lna": 8,
    "bias_current_rx": 22,
}
_FULL_GAIN, _PHASE_STEP_DEG = 127, 360 / 128


def has_front_end(context: Any) -> bool:
    """Whether a context is the Raspberry Pi that controls a Phaser."""
    return any(context.find_device(name) is not None for name in ("BEAM0", "adar1000_0"))


class FrontEnd:
    def __init__(self, context: Any) -> None:
        self.synthesiser = Synthesiser(context)
        # Older images give the beamformers no label.
        names = [f"BEAM{n}" if context.find_device(f"BEAM{n}") else f"adar1000_{n}" for n in range(2)]
        self.beamformers = [Device(context, name) for name in names]
        self._pins = gpio_pins(context)

    def pin(self, label: str) -> Attribute:
        if label not in self._pins:
            raise HardwareError(f"The Phaser has no GPIO {label}. Install a current ADI image on its Pi.")
        return self._pins[label]

    def quiet(self) -> list[Setting]:
        """VCTRL_2 leads the oscillator to the transmit mixer. The ramp and the switch's counter stop."""
        pins = ("VCTRL_2", "DIV_S0", "DIV_S1", "DIV_S2")
        return [*(self.pin(label).at(0) for label in pins), self.synthesiser.still()]

    def listen(self, weights: ComplexArray) -> None:
        """Give each patch a gain of up to 1 and a phase. A weight of 0 switches it off."""
        require(chip.own(name).at(value) for chip in self.beamformers for name, value in _BEAMFORMER.items())
        for weight, (chip, channel) in zip(weights, PATCH_CHANNELS, strict=True):
            code, place = round(_FULL_GAIN * min(abs(weight), 1)), f"voltage{channel}"
            on, device = int(code > 0), self.beamformers[chip]
            # An `attenuation` of 1 bypasses the attenuator. A patch is deaf until its phase is written.
            values = {"powerdown": 1 - on, "attenuation": on, "hardwaregain": code}
            phase_deg = round(np.angle(weight, deg=True) / _PHASE_STEP_DEG) * _PHASE_STEP_DEG % 360
            require(device.input(place, name).at(value) for name, value in values.items())
            require([device.input(place, "phase").at(phase_deg, _PHASE_STEP_DEG)])
        if not all(chip.own("rx_load_spi").write(1) for chip in self.beamformers):
            raise HardwareError("The Phaser's beamformers did not latch their settings. Power-cycle it.")


def stop_ramp(control_uri: str, timeout_s: float = 5.0) -> None:
    """Shut a Phaser's transmit mixer and switch its ramp off, over a link of its own to the Pi."""
    try:
        context = open_context(control_uri, timeout_s)
        if not has_front_end(context):
            raise HardwareError(f"{control_uri} is no Phaser's Raspberry Pi. Check the address.")
        require(FrontEnd(context).quiet())
    except OSError as error:
        raise HardwareError(
            f"The Phaser's Pi at {control_uri} cannot be reached ({link_fault(error)}), so its ramp is not "
            "switched off. With the Pluto muted, nothing triggers it."
        ) from error
