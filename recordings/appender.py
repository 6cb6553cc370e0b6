"""The write order that survives a crash, and the care that HDF5 needs around a failing disk."""

import contextlib
import errno
import os
import shutil
import tempfile
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
from numpy.typing import NDArray

from tbmimo.recordings.hdf5 import HDF5_ERRORS
from tbmimo.recordings.layout import ROW_AXES, Row
from tbmimo.recordings.syncer import Syncer

#: Room for the chunks of small rows and for the index blocks that one more CPI may need.
_SPARE_BYTES = 2**16
#: Room for later CPIs that is claimed with it. A killed recording may end in so much unused space.
_AHEAD_BYTES = 2**23
#: Datasets grow by so many rows at a time, which take no space until they are written. Each growth costs
#: more than a small row's write.
_ROWS_AHEAD = 64


class GrowingDataset:
    """A dataset that is written a whole chunk at a time, which spares HDF5's selections and conversions.

    Small rows share a chunk. The earlier ones are then written again as they were, which cannot harm them.
    """

    def __init__(self, dataset: h5py.Dataset, count: int) -> None:
        """So many of its rows have been written."""
        self.name, self._id, self._shape = dataset.name, dataset.id, dataset.shape[1:]
        self._rows, self._length = dataset.chunks[0], len(dataset)
        self._chunk = np.zeros((self._rows * (self._rows > 1), *self._shape), dataset.dtype)
        if begun := count % self._rows:
            self._chunk[:begun] = dataset[count - begun : count]

    def resize(self, count: int) -> None:
        self._id.set_extent((count, *self._shape))
        self._length = count

    def write(self, index: int, value: NDArray[Any]) -> None:
        if index >= self._length:
            self.resize(index + _ROWS_AHEAD)
        if self._rows > 1:
            self._chunk[index % self._rows], value = value, self._chunk
        if value.size:
            self._id.write_direct_chunk((index - index % self._rows, *[0] * len(self._shape)), value)


class Rows:
    """The growing datasets of an open recording, and the counter that vouches for them."""

    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._committed = file["committed"]
        count = int(self._committed[()])
        self._datasets = {name: GrowingDataset(file[name], count) for name in ROW_AXES if name in file}

    def commit(self, row: Row, index: int) -> None:
        """Write the row, flush it, and only then count it."""
        for name, value in row.items():
            self._datasets[name].write(index, value)
        self._file.flush()
        self._committed.id.write(h5py.h5s.ALL, h5py.h5s.ALL, np.array(index + 1, "<i8"), h5py.h5t.STD_I64LE)
        self._file.flush()

    def finish(self, count: int) -> None:
        """Drop the rows that were never written, or that an interrupt left half written, and mark the end."""
        self._committed[()] = count
        for dataset in self._datasets.values():
            dataset.resize(count)
        self._file.flush()
        self._file["finished"][()] = 1
        self._file.flush()


class Appender:
    """A recording on disk, in HDF5's single-writer mode, which keeps it consistent at every instant.

    After a failed write the library crashes the process when it next closes the file, at exit if not
    before. So space is claimed ahead of each write, and after any other failure `abandon` must be called.
    """

    def __init__(self, path: Path) -> None:
        access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
        access.set_libver_bounds(h5py.h5f.LIBVER_V110, h5py.h5f.LIBVER_V110)
        access.set_cache(0, 0, 0, 0.0)  # With no chunk cache, no data waits for the close.
        access.set_file_locking(False, True)  # A viewer that has the file open must not stop a capture.
        # Opened in one step: a file killed between an ordinary open and the switch refuses all readers.
        mode = h5py.h5f.ACC_RDWR | h5py.h5f.ACC_SWMR_WRITE
        self._file = h5py.File(h5py.h5f.open(os.fsencode(path), mode, access))
        self._descriptor: int = self._file.id.get_vfd_handle()
        self._path, self._room_bytes = path.resolve(), 0
        self.rows = Rows(self._file)
        self._syncer = Syncer(self._descriptor)

    def claim(self, size_bytes: int) -> None:
        """Make sure of room for this much more. An `OSError` from here has done no harm."""
        self._syncer.check()
        size_bytes += _SPARE_BYTES
        if size_bytes <= self._room_bytes:
            self._room_bytes -= size_bytes
            return
        if hasattr(os, "posix_fallocate"):
            # Each claim costs about as much as a row's write, so more is taken where there is room.
            for ahead in (_AHEAD_BYTES, 0):
                try:
                    os.posix_fallocate(self._descriptor, self._file.id.get_filesize(), size_bytes + ahead)
                except OSError as error:
                    if not ahead and error.errno not in (errno.EINVAL, errno.EOPNOTSUPP):
                        raise
                else:
                    self._room_bytes = ahead
                    return
        if shutil.disk_usage(self._path.parent).free < size_bytes:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    def close(self, count: int) -> None:
        """End the recording after `count` CPIs, and give back the room that was claimed and not used."""
        self._syncer.stop()
        self.rows.finish(count)
        os.ftruncate(self._descriptor, self._file.id.get_filesize())
        os.fsync(self._descriptor)
        self._file.close()
        self._syncer.check()

    def abandon(self) -> None:
        """Leave the file as a crash would, and let the library close a scratch file in its place."""
        self._syncer.stop()
        if self._file:
            with contextlib.suppress(OSError), _scratch() as scratch:
                os.dup2(scratch.fileno(), self._descriptor)
            with contextlib.suppress(*HDF5_ERRORS):
                self._file.close()


def _scratch() -> BinaryIO:
    """In memory where the system allows, since the temporary folder may be on the disk that failed."""
    if hasattr(os, "memfd_create"):
        return os.fdopen(os.memfd_create("tbmimo"), "rb+")
    return tempfile.TemporaryFile()
