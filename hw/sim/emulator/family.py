"""What the emulator must know of a kind of board: its devices, and the signal paths that they set."""

import errno
from abc import ABC, abstractmethod
from collections.abc import Hashable
from dataclasses import dataclass
from typing import ClassVar

from tbmimo.hw.sim.emulator.devices import Device, leading_number
from tbmimo.hw.sim.emulator.requests import Refusal
from tbmimo.model.config.scene import SceneConfig
from tbmimo.model.config.schema import BenchConfig

#: The gain of a path that is switched off.
OFF_DB = float("-inf")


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


class Family(ABC):
    """A board since its last boot. All that it does follows from the attributes written to it."""

    model: ClassVar[str]
    #: The device with the receive buffer, and the DAC cores, of which the first has the transmit buffer.
    adc_name: ClassVar[str]
    dac_names: ClassVar[tuple[str, ...]]
    converter_bits: ClassVar[int] = 16
    #: The samples of each stream that the FPGA's memory holds, where that is less than a DMA block.
    tx_memory: ClassVar[int | None] = None
    rx_memory: ClassVar[int | None] = None
    #: The transmit gain at or below which a port counts as shut.
    shut_db: ClassVar[float] = OFF_DB

    def __init__(self, config: BenchConfig, devices: list[Device] | None = None) -> None:
        """Boot, with these devices in place of the family's own if any are given."""
        self.config, self.switches = config, config.radio.emulator
        self.devices = {device.name: device for device in devices or self.build()}
        #: The oscillators that were retuned since this set was last emptied.
        self.retuned: set[Hashable] = set()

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
    def write(self, device: Device, place: str, attribute: str, value: str) -> str:
        """Act on a write, and return what the attribute reads afterwards; or raise `Refusal`."""

    @abstractmethod
    def transmitters(self) -> list[Chain]: ...

    @abstractmethod
    def receivers(self) -> list[Chain]: ...

    def scene_for(self, scene: SceneConfig) -> SceneConfig:
        """The scene with any defaults that this board has of its own."""
        return scene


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
