"""What the emulator must know of a kind of board: its devices, and the signal paths that they set."""

import errno
import math
import re
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator
from dataclasses import dataclass
from typing import ClassVar, TypeAlias

from tbmimo.hw.sim.emulator.burst import Burst
from tbmimo.hw.sim.emulator.devices import Device, leading_number
from tbmimo.hw.sim.emulator.fir import Fir
from tbmimo.hw.sim.emulator.requests import Refusal
from tbmimo.model.bench import Bench
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError
from tbmimo.model.protocols import Cabling

#: The gain of a path that is switched off.
OFF_DB = float("-inf")
#: ADI asks for a transceiver's DC and quadrature calibrations to be repeated after a move of over 100 MHz.
#: What an older correction leaves, relative to the signal or to full scale, is an assumption.
_CALIBRATION_SPAN_HZ, _UNCORRECTED = 100e6, 10 ** (-25 / 20)

#: A device's name, a place, an attribute and the value written to it.
Write: TypeAlias = tuple[str, str, str, object]


@dataclass(frozen=True)
class Chain:
    """The path between one stream of a buffer and one connector."""

    stream: int
    port: int
    gain_db: float
    frequency_hz: float
    #: Chains on one oscillator share its phase.
    oscillator: Hashable
    #: Whether a higher baseband frequency is a lower one on the air.
    mirrored: bool = False
    phase_deg: float = 0.0
    late_samples: int = 0
    #: A transmitter's test tone at its carrier, relative to full scale.
    test_tone: float = 0.0
    #: A receiver's loops.
    agc: bool = False
    tracking: bool = False
    #: None where the band is flat.
    fir: Fir | None = None
    #: The image and the offset that the chip's own corrections leave, as amplitudes.
    image: float = 0.0
    offset: float = 0.0


class Family(ABC):
    """A board since its last boot. All that it does follows from the attributes written to it."""

    model: ClassVar[str]
    #: The device with the receive buffer, and the DAC cores, of which the first has the transmit buffer.
    adc_name: ClassVar[str]
    dac_names: ClassVar[tuple[str, ...]]
    #: ADI's stock images, the default first, each with its sample rate where it fixes one.
    images: ClassVar[dict[str, float | None]] = {"default": None}
    #: The largest buffer that the kernel allocates, and how fast the receive DMA can fill it.
    block_bytes: ClassVar[int] = 1 << 24
    dma_bytes_per_s: ClassVar[float] = math.inf
    #: The transmit gain at or below which a port counts as shut.
    shut_db: ClassVar[float] = OFF_DB

    def __init__(self, config: BenchConfig, devices: list[Device] | None = None) -> None:
        """Boot, with these devices in place of the family's own if any are given."""
        self.config, self.switches = config, config.radio.emulator
        self.image = self.switches.image or self.default_image()
        if self.image not in self.images:
            raise InputError(
                f"radio.emulator.image is {self.image!r}, which {config.radio.board} does not have. "
                f"Set it to one of {', '.join(self.images)}, or leave it out."
            )
        #: With no image named, the board has a profile for the config's rate, stock or not.
        self.boot_rate_hz = round(
            (self.switches.image and self.images[self.image]) or config.radio.sample_rate_hz
        )
        self.devices = {device.name: device for device in devices or self.build()}
        self.registers: dict[tuple[str, int], int] = {}
        #: The oscillators that were retuned since this set was last emptied.
        self.retuned: set[Hashable] = set()
        self.boot()

    @property
    @abstractmethod
    def ports(self) -> tuple[int, int]:
        """How many transmit and receive connectors there are."""

    @property
    @abstractmethod
    def sample_rate_hz(self) -> float: ...

    @abstractmethod
    def build(self) -> list[Device]:
        """The devices at boot."""

    @abstractmethod
    def boot(self) -> None:
        """Set what the chips hold beyond their attributes."""

    @abstractmethod
    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        """Act on a write, and return what the attribute reads afterwards; or raise `Refusal`."""

    @abstractmethod
    def left_by_examples(self) -> Iterator[Write]:
        """Writes that leave the board as ADI's examples and tools can."""

    @abstractmethod
    def transmitters(self) -> list[Chain]: ...

    @abstractmethod
    def receivers(self) -> list[Chain]: ...

    def default_image(self) -> str:
        return next(iter(self.images))

    def context_attributes(self) -> dict[str, str]:
        return {"hw_model": f"{self.model} (emulated)", "hw_serial": f"emulated-{self.config.scene.seed}"}

    def read(self, device: Device, place: str, attribute: str) -> str:
        return device.get(place, attribute)

    def write_register(self, device: Device, address: int, value: int) -> None:
        self.registers[device.name, address] = value

    def waiting(self, core: str) -> bool:
        """Whether a core's DMA waits for a trigger, so that no sample moves."""
        device = self.devices[core]
        return device.has("", "sync_start_enable") and device.get("", "sync_start_enable") == "arm"

    def triggered(self) -> Burst | None:
        """The burst that the last write started, if it started one."""
        return None

    def memory(self, core: str) -> float:
        """The samples of each stream that the FPGA holds between a core and its DMA."""
        return math.inf

    @property
    def converter_bits(self) -> int:
        """The receive buffer's format tells it. The DACs take as many bits, from the top."""
        return int(re.findall(r"\d+", next(iter(self.devices[self.adc_name].scan.values())))[0])

    def cabling(self) -> Cabling | None:
        """What the board's pins would make a calibration board connect."""
        return None

    def bench_for(self, bench: Bench) -> Bench:
        """The bench with any antennas that the board has beyond those of the config."""
        return bench


def uncorrected(frequency_hz: float, calibrated_hz: float) -> float:
    """The amplitude that a correction made at one frequency leaves at another."""
    return _UNCORRECTED if abs(frequency_hz - calibrated_hz) > _CALIBRATION_SPAN_HZ else 0.0


def stepped_gain(value: str, low_db: float, high_db: float, step_db: float) -> str:
    """A gain as an attenuator with these steps reads it back."""
    gain_db = leading_number(value)
    if not low_db <= gain_db <= high_db:
        raise Refusal
    return f"{round(gain_db / step_db) * step_db:.6f} dB"


def require_manual(device: Device, place: str) -> None:
    """A receiver's gain belongs to its AGC while that runs."""
    if device.get(place, "gain_control_mode") != "manual":
        raise Refusal(errno.EOPNOTSUPP)
