"""The arrays in an HDF5 file, by the names that the program which saved them gives them."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import h5py

from tbmimo.recordings.hdf5 import local_datasets, read_attribute

MATLAB_NUMBERS = {
    "double",
    "single",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
#: A larger cell array is a table of something else, and is passed over.
MAX_CELLS = 4096
_OCTAVE_NUMBERS = re.compile(r"(float )?(complex )?matrix|u?int\d+ matrix")


class Stored(NamedTuple):
    name: str
    dataset: h5py.Dataset
    #: MATLAB and Octave store their axes in reverse.
    is_column_major: bool = False
    #: Inside a struct or a cell array.
    nested: bool = False


def stored_arrays(file: h5py.File, matlab: bool) -> Iterator[Stored]:
    """Every dataset in the file itself that may hold numbers. `matlab`: the file has MATLAB's header."""
    datasets = local_datasets(file)
    if matlab:
        yield from _matlab(file, datasets)
        return
    # Octave makes a group of each variable, with its kind in `type` and its content in `value`.
    kinds = {
        path.removesuffix("/type"): dataset[()].decode(errors="replace")
        for path, dataset in datasets.items()
        if path.endswith("/type")
        and dataset.shape == ()
        and dataset.dtype.kind == "S"
        and dataset.nbytes < 64
    }
    octave = {
        path
        for path, kind in kinds.items()
        if "/" not in path
        and (
            kind in ("cell", "struct", "scalar struct")
            or "OCTAVE_NEW_FORMAT" in file[path].attrs
            or _OCTAVE_NUMBERS.fullmatch(kind)
        )
    }
    for path, dataset in datasets.items():
        if path.partition("/")[0] not in octave:
            kind = read_attribute(dataset, "MATLAB_class")
            if not path.startswith("#") and (kind is None or str(kind) in MATLAB_NUMBERS):
                yield Stored(path, dataset, kind is not None)
        elif path.endswith("/value") and _OCTAVE_NUMBERS.fullmatch(kinds.get(path[:-6], "")):
            top, *inner = path.split("/")[::2]
            steps = (f"{{{int(s[1:]) + 1}}}" if re.fullmatch(r"_\d{1,9}", s) else f".{s}" for s in inner)
            yield Stored(top + "".join(steps), dataset, True, bool(inner))


def _matlab(file: h5py.File, datasets: dict[str, h5py.Dataset]) -> Iterator[Stored]:
    """A struct is a group. A cell array, or a field of a struct array, refers to objects in #refs#."""
    # An object's own name is found by a search of the file, so they are told apart by identity.
    local, seen = {dataset.id for dataset in datasets.values()}, set()
    waiting = [(name, item, False) for name, item in _members(file) if not name.startswith("#")]
    for name, item, nested in waiting:
        if item.id in seen:
            continue
        seen.add(item.id)
        kind = read_attribute(item, "MATLAB_class")
        if isinstance(item, h5py.Group):
            waiting += [(f"{name}.{field}", member, True) for field, member in _members(item)]
        elif item.id not in local or not item.shape or "MATLAB_empty" in item.attrs:
            continue
        elif h5py.check_ref_dtype(item.dtype) is h5py.Reference and item.size <= MAX_CELLS:
            owner, _, field = name.rpartition(".")
            for number, reference in enumerate(item[()].flat, 1):
                inner = f"{name}{{{number}}}" if kind else f"{owner}({number}).{field}"
                waiting += [(inner, file[reference], True)] if reference else []
        elif kind is None or str(kind) in MATLAB_NUMBERS:
            yield Stored(name, item, True, nested)


def _members(group: h5py.Group) -> list[tuple[str, h5py.HLObject]]:
    return [(name, group[name]) for name in group if isinstance(group.get(name, getlink=True), h5py.HardLink)]
