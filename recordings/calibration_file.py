"""The calibration format: a file of its own, or a group inside a recording.

Each field of `Calibration` is an attribute (a number or text), a dataset (an array) or a group (a part).
"""

import io
import os
from pathlib import Path

import h5py

from tbmimo.model.calibration import Calibration
from tbmimo.model.errors import InputError
from tbmimo.recordings.destination import drafted
from tbmimo.recordings.hdf5 import (
    HDF5_ERRORS,
    read_attribute,
    read_record,
    refuse_links,
    refuse_missing_filters,
    write_attribute,
    write_record,
)

FORMAT = "tbmimo calibration"
#: Version 2 added `uncertainty`. A field that an older file lacks takes its default.
VERSION = 2


def write_calibration(group: h5py.Group, calibration: Calibration) -> None:
    write_attribute(group, "format", FORMAT)
    write_attribute(group, "format_version", VERSION)
    write_record(group, calibration)


def read_calibration(group: h5py.Group) -> Calibration:
    if (number := read_attribute(group, "format_version")) not in range(1, VERSION + 1):
        raise InputError(
            f"{group.file.filename} holds a calibration of format version {number}. "
            f"This release reads up to version {VERSION}. Upgrade tbmimo."
        )
    return read_record(group, Calibration)


def save_calibration(path: Path, calibration: Calibration) -> None:
    """Write the file whole, or leave what was there untouched."""
    # Built in memory, since HDF5 does not survive a failed write.
    image = io.BytesIO()
    with h5py.File(image, "w", libver=("v110", "v110")) as file:
        write_calibration(file, calibration)
    with drafted(path, force=True) as draft:
        draft.write_bytes(image.getbuffer())


def calibration_version(path: Path) -> int | None:
    """The format version of a calibration file. None for any other file, and for one that cannot be read."""
    try:
        with h5py.File(path, "r", locking=False) as file:
            return (
                int(read_attribute(file, "format_version"))
                if read_attribute(file, "format") == FORMAT
                else None
            )
    except HDF5_ERRORS:
        return None


def load_calibration(path: str | os.PathLike[str]) -> Calibration:
    """Read a calibration file."""
    if not Path(path).is_file():
        raise InputError(f"There is no calibration {path}. Check the path, or make it with tbmimo calibrate.")
    try:
        with h5py.File(path, "r") as file:
            if read_attribute(file, "format") != FORMAT:
                raise InputError(f"{path} is not a calibration. Name a file from tbmimo calibrate.")
            refuse_links(file, str(path))
            refuse_missing_filters(file, str(path))
            return read_calibration(file)
    except InputError:
        raise
    except HDF5_ERRORS as error:
        raise InputError(
            f"{path} is not a calibration, or is damaged ({error}). Restore it, or calibrate again."
        ) from error
