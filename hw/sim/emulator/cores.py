"""The FPGA cores: what the DACs play, and the receive buffer's queue."""

from collections import deque
from dataclasses import dataclass, field

import numpy as np

from tbmimo.hw.sim.emulator.air import Moment
from tbmimo.hw.sim.emulator.devices import Device, lane_scales
from tbmimo.model.arrays import ComplexArray

#: The period that tones are fitted into while no buffer sets one.
_TONE_PERIOD = 4096


@dataclass(eq=False)
class Buffer:
    """An open buffer, which belongs to one connection."""

    samples: int
    #: The enabled scan elements; I and Q count as one each.
    lanes: list[int]
    cyclic: bool
    #: The blocks that the kernel has filled and not yet handed over.
    queue: deque[Moment] = field(default_factory=deque)
    reads: int = 0

    @property
    def size_bytes(self) -> int:
        return 2 * len(self.lanes) * self.samples


class Dacs:
    """Each core plays zeros, its tones, or its share of the transmit buffer."""

    def __init__(self, cores: list[Device]) -> None:
        self._cores = cores
        self._lanes = len(cores[0].scan)
        self._sources = {
            core.name: "tones" if core.number("OUTPUT altvoltage0", "raw") else "zeros" for core in cores
        }
        self._waveform: ComplexArray = np.zeros((self._lanes // 2, _TONE_PERIOD), np.complex64)

    def select(self, core: Device, tones: bool) -> None:
        """A write to any tone's `raw` switches the whole core, whether or not a buffer is open."""
        self._sources[core.name] = "tones" if tones else "zeros"
        for place in filter(lambda place: core.has(place, "raw"), core.files):
            core.put(place, "raw", int(tones))

    def play(self, buffer: Buffer, data: bytes, bits: int) -> None:
        """A buffer that is not cyclic has run out long before anyone listens."""
        codes = np.frombuffer(data, "<i2").reshape(-1, len(buffer.lanes)) >> (16 - bits)
        lanes = np.zeros((len(codes), self._lanes), np.float32)
        lanes[:, buffer.lanes] = codes / (1 << (bits - 1)) * buffer.cyclic
        self._waveform = np.ascontiguousarray(lanes.view(np.complex64).T)
        self._sources = dict.fromkeys(self._sources, "buffer")

    def stop(self, fall_back: bool) -> None:
        self._waveform = np.zeros((self._lanes // 2, _TONE_PERIOD), np.complex64)
        self._sources = dict.fromkeys(self._sources, "tones" if fall_back else "zeros")

    def streams(self, rate_hz: float, waiting: bool) -> ComplexArray:
        """One period of each stream, with a full scale of 1. A DMA that is `waiting` sends nothing."""
        streams = self._waveform.copy()
        for core, rows in zip(self._cores, np.split(streams, len(self._cores)), strict=True):
            if self._sources[core.name] != "buffer" or waiting:
                rows[:] = 0
            if self._sources[core.name] == "tones":
                _add_tones(core, rows, rate_hz)
        return scaled_lanes(streams, self._cores[0])


def scaled_lanes(streams: ComplexArray, core: Device) -> ComplexArray:
    """The streams, in place, with the core's scale on each I and Q."""
    for lane, scale in enumerate(lane_scales(core)):
        if scale != 1:
            streams.view(np.float32)[lane // 2, lane % 2 :: 2] *= scale
    return streams


def _add_tones(core: Device, rows: ComplexArray, rate_hz: float) -> None:
    """Each stream has two tones on I, then two on Q."""
    period = rows.shape[1]
    for index in range(4 * len(rows)):
        place = f"OUTPUT altvoltage{index}"
        if scale := core.number(place, "scale"):
            cycles = round(core.number(place, "frequency") / rate_hz * period)
            angles = 2 * np.pi * cycles * np.arange(period) / period + np.radians(
                core.number(place, "phase") / 1e3
            )
            rows[index // 4] += scale * np.sin(angles) * (1j if index % 4 >= 2 else 1)
