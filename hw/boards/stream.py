"""The receive buffer of a pyadi-iio device."""

import errno
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

from tbmimo.hw.boards.lease import CLOSING_S, patiently
from tbmimo.hw.boards.library import destroy
from tbmimo.model import clock
from tbmimo.model.adc_codes import AdcCodes
from tbmimo.model.capture import Capture
from tbmimo.model.flags import Flag

#: Fills a libiio buffer. The radio supplies it, so that a mute can break in on the wait.
Refill: TypeAlias = Callable[[Any], None]

_STATUS_REGISTER = 0x80000088
_OVERFLOW = 0x4


class Stream:
    """Reads the `enabled` streams, given in rising order."""

    def __init__(self, device: Any, enabled: Sequence[int], full_scale: int) -> None:
        self._device, self._enabled, self._full_scale = device, list(enabled), full_scale
        device.rx_enabled_channels = self._enabled
        # With the default of four, the kernel would hand over blocks from before the request.
        device._rxadc.set_kernel_buffers_count(1)
        # ADI's DMA sets the overflow bit whenever it idles. It is then back at once, and tells nothing.
        device._rxadc.reg_write(_STATUS_REGISTER, _OVERFLOW)
        self._overflow_tells = not self._overflowed()

    def read(self, samples: int, streams: Sequence[int], refill: Refill) -> Capture:
        """One block from a new buffer, flagged if the FPGA reported an overflow during it."""
        device, count = self._device, len(self._enabled)
        if self._overflow_tells:
            device._rxadc.reg_write(_STATUS_REGISTER, _OVERFLOW)
        device.rx_buffer_size = samples
        patiently(device._rx_init_channels, 2 * CLOSING_S)
        # The DMA starts when the buffer is made, just before iiod answers.
        buffer, data, time_s = device._rxbuf, None, clock.now()
        device.rx_destroy_buffer()
        try:
            # pyadi-iio's own rx() would copy each channel twice and return complex128.
            refill(buffer)
            data = buffer.read()
        finally:
            destroy(buffer, politely=data is not None)
        if len(data) != 4 * count * samples:
            raise OSError(errno.EIO, f"it sent {len(data) // (4 * count)} of {samples} samples")
        rows = [self._enabled.index(stream) for stream in streams]
        flags = (Flag.LOST_SAMPLES,) if self._overflow_tells and self._overflowed() else ()
        return Capture(AdcCodes.of(data, count, rows, self._full_scale), time_s, flags)

    def _overflowed(self) -> bool:
        return bool(self._device._rxadc.reg_read(_STATUS_REGISTER) & _OVERFLOW)
