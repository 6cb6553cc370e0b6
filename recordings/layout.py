"""The format: how a frame becomes one row of each dataset, and back. See docs/files.md."""

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray
from zlib_ng import zlib_ng

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import with_weights
from tbmimo.model.capture import Capture
from tbmimo.model.config.schema import MAX_CPI_BYTES
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.result import Target

FORMAT = "tbmimo recording"
#: Version 2 only adds datasets and keys of the config, so a file of version 1 is read in the same way.
VERSION = 2

#: The datasets that grow by a row for each CPI, with the names of a row's axes, in checksum order.
ROW_AXES: dict[str, tuple[str, ...]] = {
    "cpi": (),
    "time_s": (),
    "flags": (),
    "range_m": ("gate",),
    "occupied": ("gate",),
    "tensor": ("gate", "S", "K", "N", "Q"),
    "levels_dbfs": ("channel",),
    "truth": ("target", "quantity"),
    "raw": ("raw_channel", "sample"),
    "raw_time_s": (),
    "raw_flags": (),
    "slow_time_s": ("Q",),
    "sent_weights": ("element", "K"),
    "sent_background": ("gate", "S", "K", "N"),
    "crc32": (),
}
#: The columns of `truth`.
QUANTITIES = (
    "theta_deg",
    "phi_deg",
    "theta_std_deg",
    "phi_std_deg",
    "doppler",
    "velocity_mps",
    "range_m",
    "snr_db",
)
#: Room for every flag at once. Text of variable length is not safe to append to a file that others read.
_FLAG_TEXT = "S256"

Row: TypeAlias = dict[str, NDArray[Any]]


def check_cpi_size(size_bytes: int, what: str) -> None:
    """Refuse a CPI that is past the limit, before it is allocated."""
    if size_bytes > MAX_CPI_BYTES:
        raise InputError(
            f"One CPI of {what} takes {size_bytes / 2**30:.3g} GiB, and the limit is "
            f"{MAX_CPI_BYTES / 2**30:g} GiB. Split it into shorter CPIs."
        )


def checksum(row: Mapping[str, NDArray[Any]]) -> int:
    """The CRC-32 of a row's bytes. The standard library's would take as long as the write itself."""
    crc = 0
    for name in ROW_AXES:
        if name in row and name != "crc32":
            crc = zlib_ng.crc32(row[name].reshape(-1).view(np.uint8).data, crc)
    return crc


def row_of(frame: Frame, with_sent: bool = False) -> Row:
    """The frame as contiguous little-endian arrays, with their checksum. A radio's W0 may change from CPI to
    CPI, and the background with it, so `with_sent` gives the row its own.
    """
    row = {
        "cpi": np.asarray(frame.cpi, "<i8"),
        "time_s": np.asarray(frame.time_s, "<f8"),
        "flags": _flag_text(frame.flags),
        "range_m": _stored(frame.range_m),
        "occupied": np.ascontiguousarray(frame.occupied, np.uint8),
        "tensor": _stored(frame.gates),
    }
    if frame.levels_dbfs is not None:
        row["levels_dbfs"] = _stored(frame.levels_dbfs)
    if frame.truth is not None:
        values = [[getattr(target, name) for name in QUANTITIES] for target in frame.truth]
        row["truth"] = np.array(values, "<f8").reshape(-1, len(QUANTITIES))
    if frame.raw is not None:
        row["raw"] = _stored(frame.raw.samples)
        row["raw_time_s"] = np.asarray(frame.raw.time_s, "<f8")
        row["raw_flags"] = _flag_text(frame.raw.flags)
    if frame.slow_time_s is not None:
        row["slow_time_s"] = _stored(frame.slow_time_s)
    if with_sent:
        row["sent_weights"] = _stored(frame.bench.weights)
        if frame.background is not None:
            row["sent_background"] = _stored(frame.background)
    return row | {"crc32": np.asarray(checksum(row), "<u4")}


def frame_of(row: Row, header: Header, background: ComplexArray | None) -> Frame:
    """The inverse of `row_of`."""
    truth = tuple(map(_target, row["truth"].tolist())) if "truth" in row else None
    raw = None
    if "raw" in row:
        raw = Capture(row["raw"], float(row["raw_time_s"]), _flags(row["raw_flags"]), truth)
    return Frame(
        with_weights(header.bench, row["sent_weights"]) if "sent_weights" in row else header.bench,
        row["tensor"],
        row["range_m"],
        row["occupied"].astype(bool),
        cpi=int(row["cpi"]),
        time_s=float(row["time_s"]),
        flags=_flags(row["flags"]),
        truth=truth,
        levels_dbfs=row.get("levels_dbfs"),
        background=row.get("sent_background", background),
        raw=raw,
        slow_time_s=row.get("slow_time_s"),
        header=header,
    )


def flags_named(names: str) -> tuple[Flag, ...]:
    """The flags in a stored text. One from a later release is still a reason for doubt: `bad_data`."""
    known = {flag.value: flag for flag in Flag}
    return tuple(known.get(name, Flag.BAD_DATA) for name in names.split())


def _stored(array: NDArray[Any]) -> NDArray[Any]:
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def _flag_text(flags: tuple[Flag, ...]) -> NDArray[np.bytes_]:
    return np.asarray(" ".join(dict.fromkeys(flags)), _FLAG_TEXT)


def _flags(text: NDArray[np.bytes_]) -> tuple[Flag, ...]:
    return flags_named(text.item().decode())


def _target(values: list[float]) -> Target:
    known: dict[str, Any] = {
        name: value for name, value in zip(QUANTITIES, values, strict=True) if not np.isnan(value)
    }
    return Target(**known)
