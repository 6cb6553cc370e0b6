"""Writing recordings so that no committed CPI is ever lost.

The file appears under its name with its first CPI already in it. Each further CPI is written with its
checksum and flushed, and only then counted in `committed`. HDF5's single-writer mode keeps the file
consistent at every instant in between.
"""

import io
import os
from pathlib import Path

import h5py
import numpy as np

from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.protocols import Closing
from tbmimo.recordings.destination import check_destination, drafted, write_failure
from tbmimo.recordings.hdf5 import HDF5_ERRORS
from tbmimo.recordings.headers import create_datasets, write_header
from tbmimo.recordings.layout import Row, check_cpi_size, row_of


class RecordingWriter(Closing):
    """Appends frames, all of the first one's shapes, to a new recording. With no frame there is no file."""

    def __init__(self, path: str | os.PathLike[str], header: Header, force: bool = False) -> None:
        self.path = Path(path)
        check_destination(self.path, force)
        self._header, self._force = header, force
        self._file: _Appender | None = None
        self._closed = False
        #: How many CPIs would survive if the process died now.
        self.committed = 0

    def append(self, frame: Frame) -> None:
        """Commit one CPI. After a `HardwareError` the earlier ones are safe and the writer is closed."""
        if self._closed:
            raise HardwareError(f"{self.path} is closed and takes no more CPIs. Start a new recording.")
        row = row_of(frame)
        check_cpi_size(sum(value.nbytes for value in row.values()), "this recording")
        if self._file is None:
            self._create(row, frame)
            return
        self._file.check(row)
        try:
            self._file.append(row, self.committed)
        except HDF5_ERRORS as error:
            raise self._failed(error) from error
        self.committed += 1

    def close(self) -> None:
        if self._file is not None and not self._closed:
            try:
                self._file.finish()
            except HDF5_ERRORS as error:
                raise self._failed(error) from error
        self._closed = True

    def _create(self, row: Row, frame: Frame) -> None:
        image = io.BytesIO()
        # HDF5 1.10 is the oldest format with a single-writer mode, and so the one that most tools read.
        with h5py.File(image, "w", libver=("v110", "v110")) as file:
            write_header(file, self._header)
            create_datasets(file, row, frame.background)
            _Appender(file).append(row, 0)
        with drafted(self.path, self._force) as draft:
            draft.write_bytes(image.getbuffer())
        self.committed = 1
        try:
            self._file = _Appender(_open_single_writer(self.path))
        except HDF5_ERRORS as error:
            raise self._failed(error) from error

    def _failed(self, error: Exception) -> HardwareError:
        self._closed = True
        return write_failure(self.path, error, f"The first {self.committed} CPIs are safe in the file.")


def _open_single_writer(path: Path) -> h5py.File:
    access = h5py.h5p.create(h5py.h5p.FILE_ACCESS)
    access.set_libver_bounds(h5py.h5f.LIBVER_V110, h5py.h5f.LIBVER_V110)
    access.set_cache(0, 0, 0, 0.0)
    access.set_file_locking(False, True)
    return h5py.File(h5py.h5f.open(os.fsencode(path), h5py.h5f.ACC_RDWR | h5py.h5f.ACC_SWMR_WRITE, access))


class _Appender:
    def __init__(self, file: h5py.File) -> None:
        self._file = file
        self._datasets = {n: d for n, d in file.items() if isinstance(d, h5py.Dataset)}

    def check(self, row: Row) -> None:
        for name, value in row.items():
            if name not in self._datasets or self._datasets[name].shape[1:] != value.shape:
                raise InputError(f"This frame's {name} differs from the first frame's.")

    def append(self, row: Row, index: int) -> None:
        for name, value in row.items():
            self._datasets[name].resize(index + 1, 0)
            self._datasets[name][index] = value
        self._file.flush()
        self._datasets["committed"][()] = np.int64(index + 1)
        self._file.flush()

    def finish(self) -> None:
        self._datasets["finished"][()] = 1
        self._file.close()
