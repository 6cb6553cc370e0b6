"""An emulated board as iiod sees it: attributes, registers and buffers."""

import errno
import re
import threading
from collections.abc import Callable

import numpy as np

from tbmimo.hw.sim.emulator.ad9361 import Fmcomms2, Fmcomms5
from tbmimo.hw.sim.emulator.adrv9009 import Zu11eg
from tbmimo.hw.sim.emulator.air import Air, Moment
from tbmimo.hw.sim.emulator.burst import Burst
from tbmimo.hw.sim.emulator.channel import Channel, CheckedChannel
from tbmimo.hw.sim.emulator.cores import Buffer, Dacs, scaled_lanes
from tbmimo.hw.sim.emulator.devices import UNREADABLE, Device, describe, leading_number
from tbmimo.hw.sim.emulator.family import OFF_DB, Family
from tbmimo.hw.sim.emulator.mxfe import Ad9081
from tbmimo.hw.sim.emulator.phaser import Phaser
from tbmimo.hw.sim.emulator.pluto import Pluto
from tbmimo.hw.sim.emulator.quad import QuadMxfe
from tbmimo.hw.sim.emulator.requests import Refusal, Request
from tbmimo.hw.sim.world import quantise
from tbmimo.model import clock
from tbmimo.model.arrays import ComplexArray, IntArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import SceneConfig

FAMILIES: dict[str, type[Family]] = {
    "pluto": Pluto,
    "fmcomms2": Fmcomms2,
    "fmcomms5": Fmcomms5,
    "adrv9009-zu11eg": Zu11eg,
    "ad9081": Ad9081,
    "quad-mxfe": QuadMxfe,
    "phaser": Phaser,
}

#: Samples over all ports that the emulator works on at once, even with the board's limits switched off.
_MAX_SAMPLES = 1 << 26
_STATUS_REGISTER, _OVERFLOW = 0x80000088, 0x4
#: Samples that an overflow, or the wait for a second fill, drops. A prime, so that it is no whole period.
_DROPPED = 211
#: How long iiod waits for a buffer that is just being closed.
_BUSY_WAIT_S = 0.05


class EmulatedBoard:
    """Hold `lock` around every call."""

    def __init__(
        self, bench: Bench, devices: Callable[[], list[Device]] | None = None, channel: Channel | None = None
    ) -> None:
        """`devices` makes the devices at each boot, in place of the family's own description."""
        self._config, self._make_devices = bench.config, devices
        self._switches = bench.config.radio.emulator
        self.lock = threading.Condition()
        #: Called before each block is filled.
        self.before_block: Callable[[], None] = lambda: None
        self._boot()
        self.channel = None if channel is None else CheckedChannel(channel)
        self._air = Air(self.family.bench_for(bench), self.family.ports, self.channel)
        self.scene = bench.config.scene
        self.xml = describe(self._by_id, self.family.context_attributes())
        if self._switches.used:
            tones = [(name, "OUTPUT altvoltage0", "raw", 1) for name in self.family.dac_names]
            for name, place, attribute, value in (*tones, *self.family.left_by_examples()):
                self.write(Request("WRITE", name, place, attribute), str(value))

    def _boot(self) -> None:
        devices = self._make_devices() if self._make_devices else None
        self.family = FAMILIES[self._config.radio.board](self._config, devices)
        self._by_id = {f"iio:device{n}": device for n, device in enumerate(self.family.devices.values())}
        self._dacs = Dacs([self.family.devices[name] for name in self.family.dac_names])
        #: By device and connection.
        self._buffers: dict[tuple[str, object], Buffer] = {}
        #: How long a read waits for its block, or 0 for ever. All clients share it, and the last sets it.
        self.timeout_s = 0.0
        self._kernel_blocks = 4
        self._overflowed = False
        #: While true, the transmitter acknowledges every command and obeys none.
        self.stuck = False

    def reboot(self) -> None:
        self._boot()
        self._air.redraw()

    @property
    def scene(self) -> SceneConfig:
        return self._scene

    @scene.setter
    def scene(self, scene: SceneConfig) -> None:
        # The world refuses a scene that does not suit the bench before anything has changed.
        self._air.world.scene = scene
        self._scene = scene

    @property
    def transmitting(self) -> bool:
        """Whether a waveform or a tone reaches any connector, however weakly."""
        streams, chains = self._streams(), self.family.transmitters()
        return any(
            chain.test_tone or (chain.gain_db > OFF_DB and streams[chain.stream].any()) for chain in chains
        )

    @property
    def muted(self) -> bool:
        """Whether nothing is sent and every output stage is shut, so that not even an oscillator leaks."""
        shut = all(chain.gain_db <= self.family.shut_db for chain in self.family.transmitters())
        return shut and not self.transmitting

    def device(self, key: str) -> Device:
        device = self._by_id.get(key) or self.family.devices.get(key)
        if device is None:
            raise Refusal(errno.ENODEV)
        return device

    def read(self, request: Request) -> str:
        device = self.device(request.device)
        value = self.family.read(device, request.place, request.attribute)
        if value == UNREADABLE:
            raise Refusal
        return (
            hex(self._register(device, int(value, 0))) if request.attribute == "direct_reg_access" else value
        )

    def write(self, request: Request, value: str) -> None:
        device, place, attribute = self.device(request.device), request.place, request.attribute
        device.check(place, attribute, value)
        if self.stuck and place.startswith("OUTPUT"):
            return
        if attribute == "direct_reg_access":
            value = self._access_register(device, value)
        elif device.name in self.family.dac_names and attribute == "raw":
            self._dacs.select(device, bool(leading_number(value)))
        elif device.name in self.family.dac_names and attribute == "phase":
            # The register has 16 bits.
            value = str(round(leading_number(value) * 65536 / 360_000) % 65536 * 360_000 // 65536)
        else:
            value = self.family.write(device, place, attribute, value)
        device.put(place, attribute, value)
        if self.family.retuned:
            self._air.redraw(self.family.retuned)
            self.family.retuned.clear()
        if (burst := self.family.triggered()) is not None and self.family.waiting(self.family.adc_name):
            # Only a buffer that is already open gets the burst.
            for (name, _), buffer in self._buffers.items():
                if name == self.family.adc_name:
                    buffer.queue.clear()
                    buffer.queue.append(self._now(burst))

    def _access_register(self, device: Device, text: str) -> str:
        """An address selects a register to read; an address and a value write one."""
        if not re.fullmatch(r"(0[xX][0-9a-fA-F]{1,8}|[1-9][0-9]{0,9}|0)( 0[xX][0-9a-fA-F]{1,8})?", text):
            raise Refusal
        address, *values = (int(word, 0) for word in text.split())
        if values and (device.name, address) == (self.family.adc_name, _STATUS_REGISTER):
            self._overflowed &= not values[0] & _OVERFLOW
        elif values:
            self.family.write_register(device, address & 0xFFFF, values[0])
        return hex(address)

    def _register(self, device: Device, address: int) -> int:
        if (device.name, address) != (self.family.adc_name, _STATUS_REGISTER):
            return self.family.registers.get((device.name, address & 0xFFFF), 0)
        overflow = self._overflowed or self._switches.overflow_when_idle
        return _OVERFLOW * (overflow and self._switches.overflow_register)

    def set_kernel_blocks(self, request: Request) -> None:
        if not 1 <= request.size <= 64:
            raise Refusal
        if self.device(request.device).name == self.family.adc_name:
            self._kernel_blocks = request.size

    def open(self, request: Request, owner: object) -> None:
        """Clients may share a device, as in iiod's ops.c, unless any of their buffers is cyclic."""
        device = self.device(request.device)

        def free() -> bool:
            others = [buffer for (name, _), buffer in self._buffers.items() if name == device.name]
            return not any(other.cyclic or request.cyclic for other in others)

        if not self.lock.wait_for(free, timeout=_BUSY_WAIT_S):
            raise Refusal(errno.EBUSY)
        lanes = [lane for lane in range(len(device.scan)) if request.mask >> lane & 1]
        buffer, receiving = (
            Buffer(request.size, lanes, request.cyclic),
            device.name == self.family.adc_name,
        )
        if not buffer.size_bytes:
            raise Refusal
        fits = buffer.size_bytes <= self.family.block_bytes and (
            receiving or buffer.samples <= self.family.memory(device.name)
        )
        if buffer.samples * max(self.family.ports) > _MAX_SAMPLES or (
            self._switches.buffer_limits and not fits
        ):
            raise Refusal(errno.ENOMEM)
        if receiving and self._switches.stale_queue:
            buffer.queue.extend([self._now()] * self._kernel_blocks)
        self._buffers[device.name, owner] = buffer

    def buffer(self, request: Request, owner: object, receiving: bool) -> Buffer:
        """The connection's open buffer, if the request is for whole samples that fit into it."""
        name = self.device(request.device).name
        buffer = self._buffers.get((name, owner))
        if buffer is None or receiving != (name == self.family.adc_name):
            raise Refusal(errno.EBADF)
        if not 0 < request.size <= buffer.size_bytes or request.size % (2 * len(buffer.lanes)):
            raise Refusal
        return buffer

    def push(self, buffer: Buffer, data: bytes) -> None:
        if not self.stuck:
            self._dacs.play(buffer, data, self.family.converter_bits if self._switches.bit_alignment else 16)

    def refill(self, buffer: Buffer, overflow: bool) -> bytes:
        """The next block. With `overflow`, samples go missing from the middle of it."""
        family = self.family
        started = bool(buffer.queue) and buffer.queue[0].burst is not None
        if (
            family.waiting(family.adc_name) and not started
        ) or 0 < self.timeout_s < buffer.samples / family.sample_rate_hz:
            raise Refusal(errno.ETIMEDOUT)
        # The block that the client held goes back to the end of the queue, and is filled at once.
        if not started and (buffer.reads or not buffer.queue):
            buffer.queue.append(self._now())
        self._overflowed |= overflow or buffer.reads > 0
        buffer.reads += 1
        adc, gaps = family.devices[family.adc_name], self._gaps(buffer, overflow)
        streams, bits = len(adc.scan) // 2, family.converter_bits
        heard = self._air.hear(buffer.queue.popleft(), streams, buffer.samples + _DROPPED * len(gaps))
        if len(gaps):
            starts = gaps + _DROPPED * np.arange(len(gaps))
            heard = np.ascontiguousarray(np.delete(heard, starts[:, None] + np.arange(_DROPPED), axis=1))
        scaled_lanes(heard, adc)
        codes = (quantise(heard, bits).view(np.float32) * (1 << (bits - 1))).astype("<i2")
        lanes = np.ascontiguousarray(codes.view("<u4").T).view("<i2")
        return (lanes if len(buffer.lanes) == 2 * streams else lanes[:, buffer.lanes]).tobytes()

    def _gaps(self, buffer: Buffer, overflow: bool) -> IntArray:
        """The samples of a block before which others are missing."""
        family, unbroken = self.family, float(buffer.samples)
        if self._switches.buffer_limits:
            # The packer comes before the memory, so fewer streams go further.
            share = len(buffer.lanes) / len(family.devices[family.adc_name].scan)
            unbroken = min(unbroken, family.memory(family.adc_name) / share)
            load = 2 * len(buffer.lanes) * family.sample_rate_hz / family.dma_bytes_per_s
            if load > 1:
                unbroken = min(unbroken, max(_DROPPED / (load - 1), 1))
        gaps = np.arange(unbroken, buffer.samples, unbroken).astype(int)
        return np.union1d(gaps, [buffer.samples // 2]) if overflow else gaps

    def close(self, owner: object, key: str | None = None) -> None:
        """Close the connection's buffer on one device, or on all."""
        only = key and self.device(key).name
        for name, holder in list(self._buffers):
            if holder is owner and only in (None, name):
                del self._buffers[name, holder]
                if name != self.family.adc_name and not self.stuck:
                    self._dacs.stop(self._switches.dds_fallback)
        self.lock.notify_all()

    def _streams(self) -> ComplexArray:
        return self._dacs.streams(self.family.sample_rate_hz, self.family.waiting(self.family.dac_names[0]))

    def _now(self, burst: Burst | None = None) -> Moment:
        time_s = clock.now()
        self.before_block()
        family, rate_hz = self.family, self.family.sample_rate_hz
        return Moment(
            self._streams(),
            family.transmitters(),
            family.receivers(),
            rate_hz,
            self._scene,
            family.cabling(),
            time_s,
            burst,
        )
