"""A read-only view in which HDF5 opens a file that is being written, was killed, or is cut short.

The library refuses all three on the word of the file's first 48 bytes. Its own way round, the
single-writer reading mode, retries damaged metadata with ever longer sleeps and in effect hangs. So the
view shows those bytes as a clean close would have left them, and the file itself is never touched.
"""

import io
import os
import struct
from pathlib import Path
from typing import Any

#: Signature, superblock version 3, and the sizes of addresses and lengths.
_START = b"\x89HDF\r\n\x1a\n\x03\x08\x08"
#: The start; status flags; the base, extension, end-of-file and root addresses. A checksum follows.
_SUPERBLOCK = struct.Struct("<11sB4Q")
#: The length that the view claims, beyond any real file.
_ENDLESS = 2**56
_MASK = 2**32 - 1


class UnsealedFile(io.RawIOBase):
    """For `h5py.File`. Past its real end the file reads as zeros, which fail their checksums."""

    def __init__(self, path: Path) -> None:
        self._file = io.FileIO(path)
        self._position = 0
        self._superblock = b""
        #: Whether the file is shorter than it says it is.
        self.truncated = False
        head = self._file.read(_SUPERBLOCK.size)
        if head.startswith(_START) and len(head) == _SUPERBLOCK.size:
            start, _, base, extension, end, root = _SUPERBLOCK.unpack(head)
            self.truncated = self._size() < end
            fields = _SUPERBLOCK.pack(start, 0, base, extension, _ENDLESS, root)
            self._superblock = fields + struct.pack("<I", _lookup3(fields))

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if whence == os.SEEK_END:
            offset += _ENDLESS if self._superblock else self._size()
        self._position = offset + (self._position if whence == os.SEEK_CUR else 0)
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        count = 0
        if self._position < self._size():
            self._file.seek(self._position)
            count = self._file.readinto(view)
        view[count:] = bytes(len(view) - count)
        patch = self._superblock[self._position : self._position + len(view)]
        view[: len(patch)] = patch
        self._position += len(view)
        return len(view)

    def close(self) -> None:
        if hasattr(self, "_file"):  # Also called on an object whose file did not open.
            self._file.close()

    def _size(self) -> int:
        return os.fstat(self._file.fileno()).st_size


def _lookup3(data: bytes) -> int:
    """Bob Jenkins's lookup3 hash, which HDF5 uses for its metadata and h5py does not expose."""

    def turned(value: int, bits: int) -> int:
        return (value << bits | value >> (32 - bits)) & _MASK

    state = [(0xDEADBEEF + len(data)) & _MASK] * 3
    blocks = list(struct.iter_unpack("<3I", data + bytes(-len(data) % 12)))
    for index, block in enumerate(blocks):
        a, b, c = ((word + new) & _MASK for word, new in zip(state, block, strict=True))
        if index < len(blocks) - 1:
            for bits in (4, 6, 8, 16, 19, 4):
                a, b, c = b, (c + b) & _MASK, ((a - c) & _MASK) ^ turned(c, bits)
        state = [a, b, c]
    a, b, c = state
    for bits in (14, 11, 25, 16, 4, 14, 24):
        a, b, c = b, ((c ^ b) - turned(b, bits)) & _MASK, a
    return b
