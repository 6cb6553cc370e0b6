"""The emulated Quad-MxFE: its stock images, its four clocks, and its calibration board."""

from typing import ClassVar

import numpy as np

from tbmimo.hw.sim.emulator.devices import Device, gpio_pins
from tbmimo.hw.sim.emulator.family import stepped_gain
from tbmimo.hw.sim.emulator.mxfe import Ad9081, Image
from tbmimo.model.protocols import Cabling
from tbmimo.model.wiring import wiring_of

#: ADI's download, by JESD204 transmit and receive mode.
_BUILDS = {
    "tx11-rx4": Image(250e6, streams_per_dac=2, rx_memory=1 << 15, tx_memory=1 << 14),
    "tx9-rx10": Image(250e6, rx_memory=1 << 15, tx_memory=1 << 14),
    "tx10-rx11": Image(1e9, converters=2, rx_memory=1 << 16, tx_memory=1 << 14),
    "tx29-rx24": Image(1e9, bits=12, rx_memory=1 << 14, tx_memory=1 << 14),
    "tx23-rx25": Image(2e9, converters=2, bits=12, rx_memory=1 << 14, tx_memory=1 << 14),
}
_PINS = ("5045_V1", "5045_V2", "CTRL_IND", "CTRL_RX_COMBINED")
#: The MxFE's register for the phase of SYSREF against its own frame clock.
_SYSREF_PHASE = 0xB5
#: The ADF4371's registers: any write to the first applies the phase word in the last three, if it is enabled.
_PLL_UPDATE, _PLL_PHASE_ENABLE, _PLL_PHASE_WORD = 0x10, 0x1A, (0x1B, 0x1C, 0x1D)


class QuadMxfe(Ad9081):
    """A chip whose clock edge lies in the quarter turn around SYSREF comes out of a sync one sample late."""

    model = "ADQUADMXFE1EBZ"
    adc_name = "axi-ad9081-rx-3"
    dac_names = ("axi-ad9081-tx-3",)
    chip_names = tuple(f"axi-ad9081-rx-{index}" for index in range(4))
    builds: ClassVar[dict[str, Image]] = _BUILDS
    images: ClassVar[dict[str, float | None]] = {name: image.rate_hz for name, image in _BUILDS.items()}
    boot_gain_code = 1024

    def default_image(self) -> str:
        wiring, rate_hz = wiring_of(self.config), self.config.radio.sample_rate_hz
        top_port = max(wiring.tx_ports + wiring.rx_ports)
        fitting = (
            name
            for name, image in _BUILDS.items()
            if image.rate_hz == rate_hz and top_port < 4 * image.converters
        )
        return next(fitting, super().default_image())

    def build(self) -> list[Device]:
        attenuator = Device("hmc540s").add("OUTPUT voltage0", {"hardwaregain": "-15.000000 dB"})
        clocks = [Device(f"adf4371-{index}").add("DEBUG", {"direct_reg_access": "0x0"}) for index in range(4)]
        return [attenuator, gpio_pins(_PINS), *super().build(), *clocks]

    def boot(self) -> None:
        super().boot()
        #: Each chip's clock against SYSREF, in turns. One lies in each quarter, in an order of the seed's.
        self._clock_turns = np.random.default_rng([self.config.scene.seed, 3]).permutation(4) / 4 + 1 / 8
        self._late: set[str] = set()
        self.synchronise()

    def synchronise(self) -> None:
        super().synchronise()
        marginal = (self._clock_turns % 1 < 1 / 4) & self.switches.needs_sync
        self._late = {name for name, late in zip(self.chip_names, marginal, strict=True) if late}

    def late_samples(self, chip: Device) -> int:
        return int(chip.name in self._late)

    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        if attribute == "hardwaregain":
            return stepped_gain(value, -15, 0, 1)
        return super().write(device, place, attribute, value)

    def write_register(self, device: Device, address: int, value: int) -> None:
        if device.name in self.chip_names and address == _SYSREF_PHASE:
            value = self.late_samples(device)  # A write latches the reading.
        elif device.name.startswith("adf4371-") and address == _PLL_UPDATE:
            enable, *word = (
                self.registers.get((device.name, register), 0)
                for register in (_PLL_PHASE_ENABLE, *_PLL_PHASE_WORD)
            )
            if enable & 0x40:
                turns = sum(byte << 8 * place for place, byte in enumerate(word)) / 2**24
                self._clock_turns[int(device.name[-1])] += turns
        super().write_register(device, address, value)

    def attenuator_db(self) -> float:
        name = "hmc425a" if "hmc425a" in self.devices else "hmc540s"
        return self.devices[name].number("OUTPUT voltage0", "hardwaregain")

    def cabling(self) -> Cabling | None:
        """The other states lead the sum to a connector or a detector, or feed the receivers from one."""
        pins = self.devices["one-bit-adc-dac"]
        v1, v2, summed, external = (pins.number(f"OUTPUT voltage{index}", "raw") for index in range(4))
        if not summed:
            return "pairs"
        return "splitter" if v1 and v2 and not external else None
