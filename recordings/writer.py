"""Writing recordings so that no committed CPI is ever lost."""

import contextlib
import io
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, TypeAlias

import h5py
import numpy as np

from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.protocols import Closing
from tbmimo.recordings.appender import Appender, Rows
from tbmimo.recordings.destination import check_destination, drafted, write_failure
from tbmimo.recordings.hdf5 import HDF5_ERRORS
from tbmimo.recordings.headers import create_datasets, write_header
from tbmimo.recordings.layout import Row, check_cpi_size, row_of

#: The type and shape of each part of a row.
_Form: TypeAlias = dict[str, tuple[np.dtype[Any], tuple[int, ...]]]


class RecordingWriter(Closing):
    """Appends frames, all shaped like the first, to a new recording.

    The file appears under its name with its first CPI already committed. Until then there is no file,
    or the old one that `force` replaces.
    """

    def __init__(self, path: str | os.PathLike[str], header: Header, force: bool = False) -> None:
        self.path = Path(path)
        check_destination(self.path, force)
        self._header, self._force = header, force
        self._appender: Appender | None = None
        self._form: _Form = {}
        self._closed = False
        #: How many CPIs would survive if the process died now.
        self.committed = 0

    def append(self, frame: Frame) -> None:
        """Commit one CPI. After a `HardwareError` the earlier ones are safe and the writer is closed."""
        if self._closed:
            raise HardwareError(f"{self.path} is closed and takes no more CPIs. Start a new recording.")
        row = row_of(frame, with_sent=self._header.origin == "capture")
        size_bytes = sum(value.nbytes for value in row.values())
        check_cpi_size(size_bytes, "this recording")
        if self._appender is None:
            self._create(row, frame)
            return
        self._check_form(row)
        try:
            self._appender.claim(size_bytes)
        except OSError as error:
            self.close()
            raise self._failure(error) from error
        with self._abandoning_on_failure():
            self._appender.rows.commit(row, self.committed)
        self.committed += 1

    def close(self) -> None:
        if self._appender is not None and not self._closed:
            with self._abandoning_on_failure():
                self._appender.close(self.committed)
        self._closed = True

    def _create(self, row: Row, frame: Frame) -> None:
        image = io.BytesIO()
        # HDF5 1.10 is the oldest format with a single-writer mode, and so the one that most tools read.
        with h5py.File(image, "w", libver=("v110", "v110")) as file:
            write_header(file, self._header)
            create_datasets(file, row, frame.background)
            Rows(file).commit(row, 0)
        with drafted(self.path, self._force) as draft:
            draft.write_bytes(image.getbuffer())
        self.committed, self._form = 1, _form_of(row)
        with self._abandoning_on_failure():
            self._appender = Appender(self.path)

    def _check_form(self, row: Row) -> None:
        if (form := _form_of(row)) != self._form:
            name = next(name for name in form | self._form if form.get(name) != self._form.get(name))
            new, old = (
                f"{own[name][0].str} {own[name][1]}" if name in own else "absent"
                for own in (form, self._form)
            )
            raise InputError(
                f"This frame's {name} is {new}, but in {self.path} it is {old}. "
                "Start a new recording for frames of another shape."
            )

    @contextlib.contextmanager
    def _abandoning_on_failure(self) -> Iterator[None]:
        try:
            yield
        except HDF5_ERRORS as error:
            self._closed = True
            if self._appender is not None:
                self._appender.abandon()
            raise self._failure(error) from error

    def _failure(self, error: Exception) -> HardwareError:
        return write_failure(self.path, error, f"The CPIs committed before ({self.committed}) are safe.")


def _form_of(row: Row) -> _Form:
    return {name: (value.dtype, value.shape) for name, value in row.items()}
