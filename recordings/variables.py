"""The numeric variables of .npy, .npz, .mat and HDF5 files, read a slice at a time."""

import logging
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
from dataclasses import dataclass, replace
from functools import cache, partial
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.errors import InputError
from tbmimo.recordings import mat5_unpack
from tbmimo.recordings.converters import complex_of
from tbmimo.recordings.hdf5 import HDF5_ERRORS, missing_filter
from tbmimo.recordings.hdf5_arrays import MATLAB_NUMBERS, MAX_CELLS, Stored, stored_arrays

log = logging.getLogger("tbmimo")

#: The names under which writers pair the parts of a complex number.
PARTS = (("real", "imag"), ("r", "i"), ("re", "im"), ("i", "q"))
#: What the libraries raise on a damaged file.
READ_ERRORS = (*HDF5_ERRORS, EOFError, SyntaxError, TokenError, zipfile.BadZipFile, zlib.error, struct.error)


@dataclass(frozen=True)
class Variable:
    """An array in a file, with its axes in the order that its own program shows them."""

    name: str
    shape: tuple[int, ...]
    #: Given an axis, a start and a stop, that part of the array in its stored type.
    read: Callable[[int, int, int], NDArray[Any]]
    #: A function, since an old MATLAB file tells the type only when the variable is loaded.
    dtype: Callable[[], np.dtype[Any]]
    #: Inside a struct or a cell array, or put together from several.
    nested: bool = False

    def __str__(self) -> str:
        return f"{self.name} ({shape_text(self.shape)})"

    @property
    def is_complex(self) -> bool:
        return self.dtype().kind == "c" or _part_names(self.dtype()) is not None

    def complex_part(self, axis: int, start: int, stop: int) -> ComplexArray:
        return complex_of(*parts_of(self.read(axis, start, stop)))


def parts_of(values: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
    """The real and the imaginary part, each in its stored type."""
    names = _part_names(values.dtype)
    return (values[names[0]], values[names[1]]) if names else (values.real, values.imag)


def shape_text(shape: tuple[int, ...]) -> str:
    return " x ".join(map(str, shape)) or "one number"


def open_binary(path: Path) -> IO[bytes]:
    try:
        return path.open("rb")
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from error


@contextmanager
def open_variables(path: Path) -> Iterator[list[Variable]]:
    """The file's numeric variables, at least one. Its format is told by its content, not its name."""
    with ExitStack() as stack:
        file = stack.enter_context(open_binary(path))
        with _reading(path):
            found = _variables(path, file, stack)
        if not found:
            raise InputError(
                f"{path} holds no plain numeric array. Pickled objects and links to other files "
                "are never loaded. Save the array by itself."
            )
        guarded = _reading(path)
        yield [replace(v, read=guarded(v.read), dtype=guarded(v.dtype)) for v in found]


@contextmanager
def _reading(path: Path) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except READ_ERRORS as error:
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
    if start.startswith(b"# Created by Octave") or start.startswith(b"Octave-1-"):
        raise InputError(f"{path} is in Octave's own format. Save it again with save -v7.")
    raise InputError(
        f"{path} is not a .npy, .npz, .mat (version 5 or later) or HDF5 file. If it holds bare samples, give "
        "their type as `dtype`, such as cf32 or ci16. If it is a DCA1000 capture, name its .cfg after it."
    )


def _part_names(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    pairs = (pair for pair in PARTS if set(pair) == set(names))
    return next(((names[real], names[imag]) for real, imag in pairs), None)


def _is_numeric(dtype: np.dtype[Any]) -> bool:
    return not dtype.hasobject and (dtype.kind in "iufc" or _part_names(dtype) is not None)


def _reversed(variable: Variable) -> Variable:
    """The variable as a column-major program sees it."""

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        return variable.read(len(variable.shape) - 1 - axis, start, stop).T

    return replace(variable, shape=variable.shape[::-1], read=read)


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
    def variable(stored: Stored) -> Variable:
        dataset = stored.dataset

        def read(axis: int, start: int, stop: int) -> NDArray[Any]:
            try:
                return np.asarray(dataset[(slice(None),) * axis + (slice(start, stop),)])
            except OSError as error:
                if problem := missing_filter(dataset, file.filename):
                    raise InputError(problem) from error
                raise

        plain = Variable(stored.name, dataset.shape, read, lambda: dataset.dtype, stored.nested)
        return _reversed(plain) if stored.is_column_major else plain

    found = []
    for stored in stored_arrays(file, matlab):
        with suppress(TypeError):  # A type that numpy does not have.
            if stored.dataset.shape and _is_numeric(stored.dataset.dtype):
                found.append(variable(stored))
    return found


def _mat5(path: Path, file: IO[bytes], stack: ExitStack) -> list[Variable]:
    from scipy.io.matlab import MatReadError, whosmat

    @cache
    def unpacked(*names: str) -> list[Variable]:
        copy = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        command = [sys.executable, "-P", mat5_unpack.__file__, str(path), str(MAX_CELLS), *names]
        done = subprocess.run(command, stdout=copy, stderr=subprocess.PIPE, check=False)
        if done.returncode:
            raise ValueError((done.stderr.decode(errors="replace").splitlines() or [f"in {names[0]}"])[-1])
        return _npz(stack.enter_context(zipfile.ZipFile(copy)), stack)

    def variable(name: str, shape: tuple[int, ...]) -> Variable:
        return Variable(
            name, shape, lambda *part: unpacked(name)[0].read(*part), lambda: unpacked(name)[0].dtype()
        )

    file.seek(0)
    try:
        listed = whosmat(file)
    except MatReadError as error:
        raise ValueError(error) from error
    found = [variable(name, shape) for name, shape, kind in listed if kind in MATLAB_NUMBERS]
    # What a struct or a cell array holds shows only once it is loaded.
    if containers := [name for name, _, kind in listed if kind in ("struct", "cell")]:
        try:
            found += [replace(inner, nested=True) for inner in unpacked(*containers)]
        except ValueError as error:
            if not found:
                raise
            log.warning("The structs and cells of %s cannot be read (%s), and are left out.", path, error)
    return found
