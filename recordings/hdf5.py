"""Reading and writing HDF5 objects without leaving the file or trusting its sizes."""

import dataclasses
from collections.abc import Iterator
from typing import Any, TypeVar, get_args, get_type_hints

import h5py
import numpy as np
from numpy.typing import NDArray

from tbmimo.model.errors import InputError
from tbmimo.recordings.layout import check_cpi_size

Record = TypeVar("Record")

#: What h5py raises on a damaged or unexpected file; which one depends on where the library gave up.
HDF5_ERRORS = (OSError, KeyError, RuntimeError, ValueError, TypeError, IndexError)


def local_datasets(file: h5py.File) -> dict[str, h5py.Dataset]:
    """Every dataset whose data lies in this file, by path. No link is followed."""
    return {path: item for path, item in _walk(file) if isinstance(item, h5py.Dataset)}


def refuse_links(file: h5py.File, name: str) -> None:
    """Refuse a file in which any name leads, or may lead, to another file."""
    for path, item in _walk(file):
        if item is None:
            raise InputError(
                f"{name} links {path} to data elsewhere, which is never followed. Use the original."
            )


def _walk(file: h5py.File) -> Iterator[tuple[str, h5py.HLObject | None]]:
    """Each path with its object, or with None if it is a link or keeps its data elsewhere."""
    # Nothing is opened during the visit: h5py turns an exception in a callback into a SystemError.
    paths: list[bytes] = []
    file.id.links.visit(paths.append)
    for path in paths:
        item = file[path] if file.id.links.get_info(path).type == h5py.h5l.TYPE_HARD else None
        yield path.decode(errors="replace"), None if _stored_elsewhere(item) else item


def _stored_elsewhere(item: object) -> bool:
    return isinstance(item, h5py.Dataset) and bool(item.is_virtual or item.external)


def refuse_missing_filters(file: h5py.File, name: str) -> None:
    """Refuse a file that another program repacked with a filter that is not here. It would look damaged."""
    for dataset in local_datasets(file).values():
        if problem := missing_filter(dataset, name):
            raise InputError(problem)


def missing_filter(dataset: h5py.Dataset, file_name: str) -> str | None:
    """What to say if the dataset was compressed by a filter that this HDF5 library lacks."""
    settings = dataset.id.get_create_plist()
    for number, _, _, name in map(settings.get_filter, range(settings.get_nfilters())):
        if not h5py.h5z.filter_avail(number):
            called = f"{number} {name.decode(errors='replace').partition(';')[0][:40]}".strip()
            return (
                f"{dataset.name} in {file_name} is compressed by HDF5 filter {called}, "
                "which is not installed. Set HDF5_PLUGIN_PATH to a folder that has it, such as the plugins "
                "of the hdf5plugin package, or save the file again with gzip."
            )
    return None


def write_attribute(owner: h5py.HLObject, name: str, value: object) -> None:
    """Text gets a fixed length, which keeps it under the checksums of HDF5's own metadata."""
    owner.attrs[name] = np.bytes_(value.encode()) if isinstance(value, str) else value


def read_attribute(owner: h5py.HLObject, name: str) -> Any:
    """An attribute as a plain Python value; None if it is absent."""
    value = owner.attrs.get(name)
    if isinstance(value, np.generic):
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else value


def write_array(group: h5py.Group, name: str, array: NDArray[Any]) -> h5py.Dataset:
    """A dataset that is written once, under a checksum that every HDF5 reader verifies."""
    if not array.size:
        return group.create_dataset(name, data=array)
    return group.create_dataset(name, data=array, chunks=array.shape, fletcher32=True)


def read_array(dataset: h5py.Dataset) -> NDArray[Any]:
    """The whole of a dataset that should be small."""
    check_cpi_size(dataset.nbytes, dataset.name)
    return np.asarray(dataset[()])


def write_record(group: h5py.Group, record: Any) -> None:
    """A dataclass: its parts as groups, its arrays as datasets, the rest as attributes. None is left out."""
    for field in dataclasses.fields(record):
        value = getattr(record, field.name)
        if dataclasses.is_dataclass(value):
            write_record(group.create_group(field.name), value)
        elif isinstance(value, np.ndarray):
            write_array(group, field.name, value)
        elif value is not None:
            write_attribute(group, field.name, value)


def read_record(group: h5py.Group, kind: type[Record]) -> Record:
    """The inverse of `write_record`. Names that the dataclass does not have are passed over."""
    values = {}
    for name, hint in get_type_hints(kind).items():
        part = next((t for t in (hint, *get_args(hint)) if dataclasses.is_dataclass(t)), None)
        if name in group.attrs:
            values[name] = read_attribute(group, name)
        elif name in group:
            values[name] = (
                read_record(group[name], part) if isinstance(part, type) else read_array(group[name])
            )
    return kind(**values)
