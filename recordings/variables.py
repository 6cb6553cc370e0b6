"""The numeric variables of .npy, .npz, .mat and HDF5 files, read a slice at a time."""

import math
import os
import shutil
import struct
import subprocess
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.errors import InputError
from tbmimo.recordings.hdf5 import HDF5_ERRORS, local_datasets, read_attribute

#: The names under which writers pair the parts of a complex number.
_PARTS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))
_MATLAB_NUMBERS = {
    "double",
    "single",
    *(f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)),
}
#: What the libraries raise on a damaged file.
_READ_ERRORS = (*HDF5_ERRORS, EOFError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error, struct.error)
_MAT5_TO_NPY = """
import sys, numpy, scipy.io
path, name = sys.argv[1:]
numpy.save(sys.stdout.buffer, scipy.io.loadmat(path, appendmat=False, variable_names=[name])[name])
"""


@dataclass(frozen=True)
class Variable:
    """An array in a file, with its axes in the order that its own program shows them."""

    name: str
    shape: tuple[int, ...]
    #: Given an axis, a start and a stop, that part of the array in its stored type.
    read: Callable[[int, int, int], NDArray[Any]]
    #: A function, since an old MATLAB file tells the type only when the variable is loaded.
    dtype: Callable[[], np.dtype[Any]]

    def __str__(self) -> str:
        return f"{self.name} ({shape_text(self.shape)})"

    @property
    def is_complex(self) -> bool:
        return self.dtype().kind == "c" or _part_names(self.dtype()) is not None

    def complex_part(self, axis: int, start: int, stop: int) -> ComplexArray:
        """In native byte order, and in single precision where that loses nothing."""
        values = self.read(axis, start, stop)
        names = _part_names(values.dtype)
        real, imag = (values[names[0]], values[names[1]]) if names else (values.real, values.imag)
        result = np.empty(values.shape, np.complex64 if np.can_cast(real.dtype, np.float32) else complex)
        with np.errstate(all="ignore"):
            result.real, result.imag = real, imag
        return result


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "one number"


@contextmanager
def open_variables(path: Path) -> Iterator[list[Variable]]:
    """The file's numeric variables, at least one. Its format is told by its content, not its name."""
    with ExitStack() as stack:
        try:
            file = stack.enter_context(path.open("rb"))
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error
        with _reading(path):
            found = _variables(path, file, stack)
        if not found:
            raise InputError(
                f"{path} holds no plain numeric array. Pickled objects, structs, cells and links to other "
                "files are never loaded. Save the array by itself."
            )
        guarded = _reading(path)
        yield [Variable(v.name, v.shape, guarded(v.read), guarded(v.dtype)) for v in found]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _READ_ERRORS as error:
        raise InputError(f"{path} is damaged or cut short ({error}). Copy or save it again.") from error


def _variables(path: Path, file: IO[bytes], stack: ExitStack) -> list[Variable]:
    start = file.read(128)
    if start.startswith(np.lib.format.MAGIC_PREFIX):
        file.seek(0)
        return _npy(path.stem, file, os.fstat(file.fileno()).st_size, lambda: file)
    if start.startswith(b"PK"):
        return _npz(stack.enter_context(zipfile.ZipFile(file)), stack)
    if h5py.is_hdf5(path):
        return _hdf5(stack.enter_context(h5py.File(path, "r", rdcc_nbytes=0)), start.startswith(b"MATLAB"))
    if start.startswith(b"MATLAB") or start[126:] in (b"IM", b"MI"):
        return _mat5(path, file, stack)
    raise InputError(
        f"{path} is not a .npy, .npz, .mat (version 5 or later) or HDF5 file. Save the array as one of those."
    )


def _part_names(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pairs = (pair for pair in _PARTS if set(pair) == set(names))
    return next(((names[real], names[imag]) for real, imag in pairs), None)


def _is_numeric(dtype: np.dtype[Any]) -> bool:
    return not dtype.hasobject and (dtype.kind in "iufc" or _part_names(dtype) is not None)


def _reversed(variable: Variable) -> Variable:
    """The variable as a column-major program sees it."""

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        return variable.read(len(variable.shape) - 1 - axis, start, stop).T

    return Variable(variable.name, variable.shape[::-1], read, variable.dtype)


def _npy(name: str, head: IO[bytes], size: int, whole: Callable[[], IO[bytes]]) -> list[Variable]:
    """Read without mapping, since the mapped pages of a long file would all count as memory in use."""
    old = np.lib.format.read_magic(head) == (1, 0)
    read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, column_major, dtype = read_header(head)
    if not _is_numeric(dtype):
        return []
    offset, stored = head.tell(), (shape[::-1] if column_major else shape) or (1,)
    if not 0 <= (needed := math.prod(shape) * dtype.itemsize) <= size - offset:
        raise EOFError(f"{name} needs {needed} bytes and has {size - offset}")

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        file, step = whole(), math.prod(stored[axis + 1 :]) * dtype.itemsize
        runs = bytearray()
        for outer in range(math.prod(stored[:axis])):
            file.seek(offset + (outer * stored[axis] + start) * step)
            runs += file.read((stop - start) * step)
        return np.frombuffer(runs, dtype).reshape(*stored[:axis], stop - start, *stored[axis + 1 :])

    variable = Variable(name, stored, read, lambda: dtype)
    return [_reversed(variable) if column_major else variable]


def _npz(archive: zipfile.ZipFile, stack: ExitStack) -> list[Variable]:
    @cache
    def unpacked(member: str) -> IO[bytes]:
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with archive.open(member) as packed:
            shutil.copyfileobj(packed, copy)
        return copy

    found = []
    for member in archive.infolist():
        if member.filename.endswith(".npy"):
            with archive.open(member) as head:
                found += _npy(
                    member.filename[:-4], head, member.file_size, partial(unpacked, member.filename)
                )
    return found


def _hdf5(file: h5py.File, matlab: bool) -> list[Variable]:
    def variable(name: str, dataset: h5py.Dataset) -> Variable:
        def read(axis: int, start: int, stop: int) -> NDArray[Any]:
            return np.asarray(dataset[(slice(None),) * axis + (slice(start, stop),)])

        return Variable(name, dataset.shape, read, lambda: dataset.dtype)

    found = []
    for name, dataset in local_datasets(file).items():
        kind = read_attribute(dataset, "MATLAB_class")
        if name.startswith("#") or (kind is not None and str(kind) not in _MATLAB_NUMBERS):
            continue
        with suppress(TypeError):  # A type that numpy does not have.
            if dataset.shape and _is_numeric(dataset.dtype):
                found.append(
                    _reversed(variable(name, dataset)) if matlab or kind else variable(name, dataset)
                )
    return found


def _mat5(path: Path, file: IO[bytes], stack: ExitStack) -> list[Variable]:
    from scipy.io.matlab import MatReadError, whosmat

    @cache
    def loaded(name: str) -> Variable:
        # In a process of its own, since scipy's reader crashes on a damaged type tag.
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        command = [sys.executable, "-P", "-c", _MAT5_TO_NPY, str(path), name]
        done = subprocess.run(command, stdout=copy, stderr=subprocess.PIPE, check=False)
        if done.returncode:
            raise ValueError((done.stderr.decode(errors="replace").splitlines() or [f"in {name}"])[-1])
        copy.seek(0)
        return _npy(name, copy, os.fstat(copy.fileno()).st_size, lambda: copy)[0]

    def variable(name: str, shape: tuple[int, ...]) -> Variable:
        return Variable(name, shape, lambda *part: loaded(name).read(*part), lambda: loaded(name).dtype())

    file.seek(0)
    try:
        return [variable(name, shape) for name, shape, kind in whosmat(file) if kind in _MATLAB_NUMBERS]
    except MatReadError as error:
        raise ValueError(error) from error
