"""Raw ADC captures of TI's mmWave radars through a DCA1000, with the .cfg that set the radar up.

The layouts are those of TI's rawDataReader.m and readDCA1000.m. All words are 16 bits, little-endian.

    Two lanes (xWR16xx, 18xx, 68xx): chirp by chirp, receiver by receiver: I0 I1 Q0 Q1 I2 I3 Q2 Q3 ...
    Four lanes (xWR12xx, 14xx): chirp by chirp, sample by sample: the I of four lanes, then their Q.
"""

import logging
import struct
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.recordings.converters import complex_of
from tbmimo.recordings.layout import check_cpi_size
from tbmimo.recordings.mmwave_cfg import MmwaveConfig
from tbmimo.recordings.tensors import Cpi, Cube

log = logging.getLogger("tbmimo")

_LANES = 4
#: The card fills each lost packet with 728 words of zeros, which cover a whole block of half that many.
_LOST_WORDS = 728 // 2
_MAX_PAYLOAD_BYTES = 1462


def dca1000_cube(paths: Sequence[Path], radar: MmwaveConfig) -> Cube:
    """A CPI for each frame. Several files are the pieces into which the card cut one capture."""
    rows = _LANES if radar.interleaved else radar.receivers
    words = radar.loops * radar.transmitters * rows * radar.samples * (2 if radar.is_complex else 1)
    check_cpi_size(8 * words, str(paths[0]))
    shape = (radar.samples, radar.transmitters, 1, radar.receivers, radar.loops)
    cpis = (_cpi(frame, radar, index) for index, frame in enumerate(_frames(paths, 2 * words)))
    return Cube(str(paths[0]), shape, cpis, is_dechirped=True, is_one_sided=radar.is_one_sided)


def _frames(paths: Sequence[Path], size: int) -> Iterator[NDArray[np.int16]]:
    pending, count = b"", 0
    for path in paths:
        try:
            with path.open("rb") as file:
                _refuse_packets(file.peek(14)[:14], path)
                while len(pending := pending + file.read(size - len(pending))) == size:
                    yield np.frombuffer(pending, "<i2")
                    pending, count = b"", count + 1
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
    if not count:
        raise InputError(
            f"{paths[0]} has {len(pending)} bytes, and one frame of its .cfg takes {size}. "
            "Use the .cfg that it was captured with."
        )
    if pending:
        log.warning(
            "%s ends %d bytes into a frame of %d, which is left out. If the capture was not cut short, "
            "this is not its .cfg.",
            *(paths[-1], len(pending), size),
        )


def _refuse_packets(start: bytes, path: Path) -> None:
    """Each packet may be saved behind its number, its length and a 6-byte count of the bytes before it."""
    if len(start) == 14 and not any(start[8:]):
        number, length = struct.unpack("<II", start[:8])
        if number == 1 and 0 < length <= _MAX_PAYLOAD_BYTES:
            raise InputError(
                f"{path} still has the card's packet headers. Import the file that mmWave Studio's "
                "PacketReorderZeroFill makes of it."
            )


def _cpi(words: NDArray[np.int16], radar: MmwaveConfig, index: int) -> Cpi:
    blocks = words[: len(words) // _LOST_WORDS * _LOST_WORDS].reshape(-1, _LOST_WORDS)
    flags = [] if blocks.any(axis=1).all() else [Flag.LOST_SAMPLES]
    # A 12- or 14-bit sample comes without its sign extended.
    spare = 16 - radar.bits
    words = words << spare >> spare
    if words.max() == 2 ** (radar.bits - 1) - 1 or words.min() == -(2 ** (radar.bits - 1)):
        flags.append(Flag.CLIPPED)
    chirps, parts = (radar.loops, radar.transmitters), 2 if radar.is_complex else 1
    if radar.interleaved:
        counts = words.reshape(*chirps, radar.samples, parts, _LANES)[..., _lanes(words, radar.receivers)]
        counts = counts.transpose(3, 2, 1, 4, 0)
    else:
        counts = words.reshape(-1, parts, parts).swapaxes(0, 1).reshape(parts, *chirps, radar.receivers, -1)
        counts = counts.transpose(0, 4, 2, 3, 1)
    real, imag = counts[:: -1 if radar.q_first else 1] if radar.is_complex else (counts[0], 0 * counts[0])
    time_s = index * radar.frame_period_s
    return Cpi(complex_of(real, imag)[:, :, None] / 2 ** (radar.bits - 1), tuple(flags), time_s)


def _lanes(words: NDArray[np.int16], receivers: int) -> list[int]:
    """The file has four lanes however few are in use. The others hold zeros."""
    used = words.reshape(-1, _LANES).any(axis=0)
    if used.sum() > receivers:
        raise InputError(
            f"The capture has samples on {used.sum()} lanes, but its .cfg enables {receivers} receivers. "
            "Use the .cfg that it was captured with."
        )
    return sorted(np.argsort(~used, kind="stable")[:receivers].tolist())
