"""The rows of a recording on disk, each checked against its checksum."""

import logging
import weakref
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tbmimo.model.errors import InputError
from tbmimo.recordings.hdf5 import HDF5_ERRORS, read_array, refuse_links, refuse_missing_filters
from tbmimo.recordings.headers import check_format, read_header
from tbmimo.recordings.layout import ROW_AXES, Row, check_cpi_size, checksum
from tbmimo.recordings.unsealed import UnsealedFile

log = logging.getLogger("tbmimo")


class Store:
    """Opens any recording, finished or not, without locking or changing it."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._handles = ExitStack()
        # A handle on a Python object must be closed before the interpreter goes.
        self._finalizer = weakref.finalize(self, self._handles.close)
        try:
            self._open()
        except BaseException:
            self.close()
            raise

    def _open(self) -> None:
        path = self._path
        try:
            self._view = self._handles.enter_context(UnsealedFile(path))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        self._snapshot = self._handles.enter_context(ExitStack())
        if not h5py.is_hdf5(path):
            if path.suffix.lower() in (".yaml", ".yml"):
                raise InputError(
                    f"{path} is a config, not a recording. To run its scene, name sim: as the source and add "
                    f"`config` {path}. tbmimo check {path} describes it."
                )
            raise InputError(f"{path} is not a tbmimo recording. If it holds a tensor, use tbmimo import.")
        try:
            with h5py.File(self._view) as file:
                self.version = check_format(file, str(path))
                refuse_links(file, str(path))
                refuse_missing_filters(file, str(path))
                self.header = read_header(file)
                self.background = read_array(file["background"]) if "background" in file else None
            self.refresh()
            self._check_shapes()
        except InputError:
            raise
        except HDF5_ERRORS as error:
            raise self._broken(error) from error
        if self._view.truncated:
            log.warning("%s is cut short. Copy it again if you can; its whole CPIs are usable.", path)

    def refresh(self) -> None:
        """See what the writer has committed since."""
        # A block that is read while the writer replaces it fails its checksum, and is right a moment later.
        for attempts_left in (3, 2, 1, 0):
            try:
                self._look()
                break
            except HDF5_ERRORS as error:
                if not attempts_left:
                    raise self._broken(error) from error

    def read(self, index: int) -> Row | None:
        """One committed row, or None if it is damaged."""
        if not self._finalizer.alive:
            raise InputError(f"{self._path} is closed. Read its frames inside the with block.")
        row = self._read(index)
        if row is None and not self.finished:
            self.refresh()
            row = self._read(index)
        return row

    def close(self) -> None:
        self._finalizer()

    def _broken(self, error: Exception) -> InputError:
        state = "cut short" if self._view.truncated else "damaged"
        return InputError(
            f"{self._path} is {state}, and its header cannot be read ({error}). "
            "Copy it again from the original."
        )

    def _look(self) -> None:
        self._snapshot.close()
        file = self._snapshot.enter_context(h5py.File(self._view, rdcc_nbytes=0))
        # In this order, the counter is never ahead of the datasets, nor behind `finished`.
        self.finished = bool(file["finished"][()] == 1)
        committed = int(file["committed"][()])
        self._datasets = {name: file[name] for name in ROW_AXES if name in file}
        rows = len(self._datasets["crc32"])
        # The counter has no checksum, so where the lengths can be trusted they overrule it.
        self.count = rows if self.finished else min(max(committed, 0), rows)
        self.tensor_shape: tuple[int, ...] = self._datasets["tensor"].shape[1:]

    def _check_shapes(self) -> None:
        sizes = (np.prod(d.shape[1:], dtype=float) * d.dtype.itemsize for d in self._datasets.values())
        check_cpi_size(int(sum(sizes)), str(self._path))
        if len(self.tensor_shape) != 5 or self.tensor_shape[1:4] != self.header.bench.shape:
            raise ValueError("its tensors do not have the shape that its config gives")

    def _read(self, index: int) -> Row | None:
        try:
            row = {name: _read_row(dataset, index) for name, dataset in self._datasets.items()}
        except HDF5_ERRORS:
            return None
        return row if checksum(row) == row["crc32"] else None


def _read_row(dataset: h5py.Dataset, index: int) -> NDArray[Any]:
    """h5py's own indexing costs more than a small row's I/O."""
    value, place = np.zeros(dataset.shape[1:], dataset.dtype), dataset.id.get_space()
    place.select_hyperslab((index,) + (0,) * value.ndim, (1, *value.shape))
    dataset.id.read(h5py.h5s.create_simple((1, *value.shape)), place, value)
    return value
