"""Replay of a recording."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

import h5py
import numpy as np

from tbmimo.model.frame import Frame
from tbmimo.model.protocols import Source
from tbmimo.recordings.headers import check_format, read_header
from tbmimo.recordings.layout import ROW_AXES, frame_of

log = logging.getLogger("tbmimo")


class Recording(Source):
    """The committed CPIs of a recording."""

    def __init__(
        self,
        path: str | os.PathLike[str],
        cpis: slice | None = None,
        gates: slice | None = None,
        follow: bool = False,
        paced: bool = False,
    ) -> None:
        self.path = Path(path)
        self._file = h5py.File(path, "r", swmr=True)
        check_format(self._file, str(path))
        self.header = read_header(self._file)
        self._rows = range(int(self._file["committed"][()]))[cpis or slice(None)]

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: int) -> Frame:
        file = self._file
        row = {name: np.asarray(file[name][self._rows[index]]) for name in ROW_AXES if name in file}
        return frame_of(row, self.bench, file["background"][()] if "background" in file else None)

    def __iter__(self) -> Iterator[Frame]:
        return (self[index] for index in range(len(self)))

    def close(self) -> None:
        self._file.close()
