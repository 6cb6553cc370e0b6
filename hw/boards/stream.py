"""The transmit and receive buffers of a pyadi-iio device."""

import errno
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from tbmimo.hw.boards.samples import to_codes, to_complex
from tbmimo.model.arrays import ComplexArray

#: Fills a libiio buffer. The radio supplies it, so that a mute can break in on the wait.
Refill: TypeAlias = Callable[[Any], None]

_STATUS_REGISTER = 0x80000088
_OVERFLOW = 0x4


class Stream:
    """Every stream stays enabled, in order: pyadi-iio scrambles the interleaving of any other choice."""

    def __init__(self, device: Any, dac_bits: int, adc_full_scale: int) -> None:
        self._device, self._dac_bits, self._adc_full_scale = device, dac_bits, adc_full_scale
        device.tx_cyclic_buffer = True
        # With the default of four, the kernel would hand over blocks from before the request.
        device._rxadc.set_kernel_buffers_count(1)

    def send(self, drive: ComplexArray, streams: Sequence[int]) -> None:
        """Repeat each row of the drive on its stream, and zeros on the others."""
        self.stop()
        codes = np.zeros((len(self._device.tx_enabled_channels), drive.shape[1]), np.complex64)
        codes[list(streams)] = to_codes(drive, self._dac_bits)
        self._device.tx(list(codes))

    def stop(self, politely: bool = True) -> None:
        """Destroy the transmit buffer. The DAC then plays its DDS tones, unless they are zero."""
        _destroy(self._device._txbuf, politely)
        self._device.tx_destroy_buffer()

    def read(self, samples: int, streams: Sequence[int], refill: Refill) -> tuple[ComplexArray, bool]:
        """One block from a new buffer, and whether the FPGA reported an overflow during it."""
        device, adc, count = self._device, self._device._rxadc, len(self._device.rx_enabled_channels)
        adc.reg_write(_STATUS_REGISTER, _OVERFLOW)
        # Where an idle DMA counts as overflow, the bit is back at once and says nothing about the block.
        telling = not adc.reg_read(_STATUS_REGISTER) & _OVERFLOW
        device.rx_buffer_size = samples
        device._rx_init_channels()
        buffer, data = device._rxbuf, None
        device.rx_destroy_buffer()
        try:
            # pyadi-iio's own rx() would copy each channel twice and return complex128.
            refill(buffer)
            data = buffer.read()
        finally:
            _destroy(buffer, politely=data is not None)
        if len(data) != 4 * count * samples:
            raise OSError(errno.EIO, f"it sent {len(data) // (4 * count)} of {samples} samples")
        overflow = telling and bool(adc.reg_read(_STATUS_REGISTER) & _OVERFLOW)
        return to_complex(data, count, streams, self._adc_full_scale), overflow


def _destroy(buffer: Any, politely: bool) -> None:
    """Free a buffer now. The garbage collector might free its context first, and crash the interpreter."""
    if buffer is None:
        return
    if not politely:
        # A cancelled buffer hangs up without waiting for a board that may not answer.
        buffer.cancel()
    buffer.__del__()
    buffer._buffer = None
