"""Recordings written out again: recovered, or in formats that other programs read."""

import io
import logging
from collections import defaultdict
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.recordings.destination import check_destination, drafted, write_failure
from tbmimo.recordings.reader import Recording
from tbmimo.recordings.sigmf_file import PAIR_SUFFIXES, write_sigmf
from tbmimo.recordings.writer import RecordingWriter

#: The most that MATLAB reads of one variable in a version 5 file.
_MAT_BYTES = 2**31 - 2**16


def save_frames(path: Path, header: Header, frames: Iterable[Frame], force: bool, source: Path) -> int:
    """Write a whole recording or none, and return the number of CPIs. There must be at least one."""
    with drafted(path, force, source) as draft:
        try:
            with RecordingWriter(draft, header) as writer:
                for frame in frames:
                    writer.append(frame)
        except HardwareError as error:
            raise write_failure(path, error.__cause__ or error) from error
    return writer.committed


def export(recording: Recording, path: Path, force: bool = False) -> int:
    """Write the selected CPIs in the format that the suffix names, and return their number."""
    suffix = path.suffix.lower()
    if suffix in PAIR_SUFFIXES:
        check_destination(path, force, recording.path)
        return write_sigmf(path, recording.header, _of_one_beamspace(recording), force)
    if suffix == ".h5":
        return save_frames(path, recording.header, recording, force, recording.path)
    if suffix not in (".npy", ".mat"):
        raise InputError(f"Cannot tell the format of {path}. End its name in .npy, .mat, .h5 or .sigmf-meta.")
    with drafted(path, force, recording.path) as draft, draft.open("wb") as file:
        return _write_npy(file, recording) if suffix == ".npy" else _write_mat(file, recording)


def _of_one_beamspace(recording: Recording) -> Iterator[Frame]:
    """The frames, for a format that has no place for each one's W0."""
    warned = False
    for frame in recording:
        if frame.bench is not recording.bench and not warned:
            warned = True
            logging.getLogger("tbmimo").warning(
                "CPI %d was sent with another W0 than the config's, which this format cannot say. Angles "
                "from it need that W0: an export to .mat or .h5 keeps it.",
                frame.cpi,
            )
        yield frame


def _write_npy(file: io.BufferedWriter, recording: Recording) -> int:
    """numpy pads its header so that the first axis can grow; it is written again as the count does."""
    count = 0
    for count, frame in enumerate(_of_one_beamspace(recording), 1):
        facts = {"descr": frame.gates.dtype.str, "fortran_order": False, "shape": (count, *frame.gates.shape)}
        file.seek(0)
        np.lib.format.write_array_header_1_0(file, facts)
        file.seek(0, io.SEEK_END)
        file.write(np.ascontiguousarray(frame.gates).data)
    return count


def _write_mat(file: io.BufferedWriter, recording: Recording) -> int:
    from scipy.io import savemat

    columns: defaultdict[str, list[Any]] = defaultdict(list)
    for frame in recording:
        if frame.gates.nbytes * len(recording) > _MAT_BYTES:
            raise InputError(
                "A .mat variable holds at most 2 GiB. Select less with `cpis` or `gates`, "
                "or read the recording itself with h5read."
            )
        values = {
            "tensor": frame.gates,
            "range_m": frame.range_m,
            "cpi": frame.cpi,
            "time_s": frame.time_s,
            "flags": " ".join(frame.flags),
            "slow_time_s": frame.slow_time_s,
            "sent_weights": frame.bench.weights if recording.header.origin == "capture" else None,
        }
        for name, value in values.items():
            if value is not None:
                columns[name].append(value)
    variables: dict[str, NDArray[Any]] = {
        name: np.array(column, object if name == "flags" else None) for name, column in columns.items()
    }
    savemat(file, variables | {"weights": recording.bench.weights}, oned_as="column")
    return len(columns["cpi"])
