"""One owner for a board: whoever holds its cyclic transmit buffer.

iiod refuses a second client such a buffer, and frees it when its owner's connection ends, however that
happens. A new waveform needs a new buffer, so the owner leaves a note while it has none. `tbmimo mute`
leaves another. Both are phases of silent DDS tones, as the stamp is.
"""

import errno
import time
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from tbmimo.hw.boards.attributes import Attribute, Device
from tbmimo.hw.boards.library import destroy, load_iio
from tbmimo.hw.boards.samples import to_codes
from tbmimo.model.arrays import ComplexArray

T = TypeVar("T")

#: Long enough for iiod to close the buffers of a client that has just left.
CLOSING_S = 0.5
#: A note of a hand-over that stays up this long is from an owner that died during it.
_HANDOVER_S = 1.0
_POLL_S = 0.05
#: A phase in millidegrees that no other program has a reason to set.
_NOTE = 123_750
_BLANK_SAMPLES = 256


class Lease:
    """The transmit buffer of a DAC core. Every stream stays enabled, in order."""

    def __init__(self, dac: Device, adc: Device) -> None:
        self._dac, self._adc = dac, adc
        self._handing_over, self._muted = (dac.output(tone, "phase") for tone in dac.tones()[-2:])
        self._buffer: Any = None
        self._blank = False

    def claim(self) -> None:
        """Become the owner without changing any setting, or raise EBUSY."""
        # Receive buffers are shared, unless one is cyclic: so this one finds a program that only listens.
        try:
            destroy(patiently(lambda: _cyclic_buffer(self._adc, _BLANK_SAMPLES), CLOSING_S))
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
        deadline = time.monotonic() + _HANDOVER_S
        self._open(_BLANK_SAMPLES, CLOSING_S)
        while _noted(self._handing_over) and time.monotonic() < deadline:
            self.release()
            time.sleep(2 * _POLL_S)
            self._open(_BLANK_SAMPLES, 0.0)
        self._push(b"\0" * len(self._buffer))

    def play(self, drive: ComplexArray, streams: list[int], bits: int) -> None:
        """Repeat each row of the drive on its stream, and zeros on the others."""
        codes = np.zeros((drive.shape[1], len(self._dac.scan_elements()) // 2), np.complex64)
        codes[:, streams] = to_codes(drive, bits).T
        self._replace(codes.view(np.float32).astype("<i2").tobytes(), len(codes))

    def blank(self) -> None:
        """Put zeros in the waveform's place, if we have one."""
        if self._buffer is not None and not self._blank:
            self._replace(bytes(2 * len(self._dac.scan_elements()) * _BLANK_SAMPLES), _BLANK_SAMPLES)

    def release(self, politely: bool = True) -> None:
        """The DAC then plays its DDS tones, unless they are zero."""
        buffer, self._buffer = self._buffer, None
        destroy(buffer, politely)

    @property
    def muted(self) -> bool:
        """Whether `tbmimo mute` has been here. Any client may set this, and an owner clears it."""
        return _noted(self._muted)

    @muted.setter
    def muted(self, value: bool) -> None:
        self._muted.write(_NOTE * value)

    def _replace(self, data: bytes, samples: int) -> None:
        self._handing_over.write(_NOTE)
        self.release()
        self._open(samples, 2 * _HANDOVER_S)
        self._push(data)

    def _open(self, samples: int, patience_s: float) -> None:
        self._buffer = patiently(lambda: _cyclic_buffer(self._dac, samples), patience_s)

    def _push(self, data: bytes) -> None:
        self._buffer.write(bytearray(data))
        self._buffer.push()
        self._blank = not any(data)
        self._handing_over.write(0)


def patiently(action: Callable[[], T], patience_s: float) -> T:
    """Open a buffer that another client may be about to close."""
    deadline = time.monotonic() + patience_s
    while True:
        try:
            return action()
        except OSError as error:
            if error.errno != errno.EBUSY or time.monotonic() >= deadline:
                raise
        time.sleep(_POLL_S)


def _cyclic_buffer(core: Device, samples: int) -> Any:
    for channel in core.scan_elements():
        channel.enabled = True
    return load_iio().Buffer(core.iio, samples, True)


def _noted(cell: Attribute) -> bool:
    """The register keeps a phase to 5.5 millidegrees."""
    return cell.at(_NOTE, 10).holds()
