"""The part of a recording that is written once: its header, and its datasets while still empty."""

import dataclasses
import json
import zlib
from importlib.metadata import version

import h5py
import numpy as np

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.capture import RadioInfo
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError
from tbmimo.model.header import Header, with_uncertainty
from tbmimo.model.plan import PulsePlan
from tbmimo.model.timing import Timing
from tbmimo.recordings.calibration_file import read_calibration, write_calibration
from tbmimo.recordings.hdf5 import (
    read_array,
    read_attribute,
    read_record,
    write_array,
    write_attribute,
    write_record,
)
from tbmimo.recordings.layout import FORMAT, QUANTITIES, ROW_AXES, VERSION, Row

#: Small rows share a chunk of about this many bytes.
_CHUNK_BYTES = 1024
#: netCDF's mark for an axis that has a name and a length but no coordinates.
_BARE_AXIS = "This is a netCDF dimension but not a netCDF variable."


def write_header(file: h5py.File, header: Header) -> None:
    """Store the header. The config has its defaults filled in, so later releases read it the same way."""
    bench = header.bench
    config = json.dumps(bench.config.model_dump(mode="json"))
    attributes = {
        "format": FORMAT,
        "format_version": VERSION,
        "written_by": f"tbmimo {version('tbmimo')}",
        "origin": header.origin,
        "config": config,
        "config_crc32": zlib.crc32(config.encode()),
        "rx_calibrated": int(bench.rx_calibrated),
    }
    for name, value in attributes.items():
        write_attribute(file, name, value)
    _name_axes(write_array(file, "weights", bench.weights), ("element", "K"))
    if bench.waveforms is not None:
        _name_axes(write_array(file, "waveforms", bench.waveforms), ("waveform", "waveform_sample"))
    for name, part in (("timing", bench.timing), ("radio", header.radio), ("plan", header.plan)):
        if part is not None:
            write_record(file.create_group(name), part)
    if header.calibration is not None:
        write_calibration(file.create_group("calibration"), header.calibration)


def create_datasets(file: h5py.File, row: Row, background: ComplexArray | None) -> None:
    """Create all that appending will touch: nothing may be created once others can read the file."""
    file["committed"] = np.int64(0)
    file["finished"] = np.uint8(0)
    for name, value in row.items():
        chunk = tuple(max(size, 1) for size in value.shape)
        dataset = file.create_dataset(
            name,
            (0, *value.shape),
            value.dtype,
            maxshape=(None, *(size or None for size in value.shape)),
            chunks=(max(_CHUNK_BYTES // max(value.nbytes, 8), 1), *chunk),
            fill_time="never",
        )
        if name == "cpi":
            dataset.make_scale("cpi")
        else:
            _name_axes(dataset, ("cpi", *ROW_AXES[name]))
    if background is not None:
        _name_axes(write_array(file, "background", background), ("gate", "S", "K", "N"))


def check_format(file: h5py.File, name: str) -> int:
    """The format version. Refuses what is not a recording that this release reads."""
    kind, number = read_attribute(file, "format"), read_attribute(file, "format_version")
    if not isinstance(kind, str) or kind != FORMAT:
        if isinstance(kind, str) and kind.startswith("tbmimo "):
            raise InputError(f"{name} is a {kind} file, not a recording. Name a recording.")
        raise InputError(f"{name} is not a tbmimo recording. If it holds a tensor, use tbmimo import.")
    if number not in range(1, VERSION + 1):
        raise InputError(
            f"{name} has format version {number}, written by {read_attribute(file, 'written_by')}. "
            f"This release reads versions 1 to {VERSION}. Upgrade tbmimo."
        )
    return int(number)


def read_header(file: h5py.File) -> Header:
    """The inverse of `write_header`."""
    config = read_attribute(file, "config")
    if zlib.crc32(str(config).encode()) != read_attribute(file, "config_crc32"):
        raise ValueError("its config fails its checksum")
    weights = read_array(file["weights"])
    waveforms = read_array(file["waveforms"]) if "waveforms" in file else None
    bench = dataclasses.replace(
        Bench.from_config(BenchConfig.model_validate_json(config), weights, waveforms),
        timing=read_record(file["timing"], Timing),
        rx_calibrated=bool(read_attribute(file, "rx_calibrated")),
    )
    header = Header(
        bench,
        read_attribute(file, "origin"),
        read_record(file["radio"], RadioInfo) if "radio" in file else None,
        read_record(file["plan"], PulsePlan) if "plan" in file else None,
        read_calibration(file["calibration"]) if "calibration" in file else None,
    )
    return with_uncertainty(header)


def _name_axes(dataset: h5py.Dataset, axes: tuple[str, ...]) -> None:
    """Attach dimension scales, which is how netCDF tools such as xarray learn the names."""
    file = dataset.file
    for dimension, axis, size in zip(dataset.dims, axes, dataset.shape, strict=True):
        if axis == "quantity":
            file[axis] = np.array(QUANTITIES, "S")
            file[axis].make_scale(axis)
        elif axis not in file:
            file.create_dataset(axis, (size,), "f4").make_scale(f"{_BARE_AXIS}{size:10d}")
        dimension.attach_scale(file[axis])
    write_attribute(dataset, "axes", ",".join(axes))
