"""Frames from the tensors that other programs saved."""

import math
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.frame import Frame
from tbmimo.recordings.axes import ORDER, UNNAMED, match_axes, misfit, parse_axes
from tbmimo.recordings.layout import check_cpi_size
from tbmimo.recordings.variables import Variable, open_variables

#: CPIs are read together up to this many values, since those of a CPI may lie far apart in the file.
_BATCH_VALUES = 2**17


def tensor_frames(path: Path, bench: Bench, axes: str, name: str | None = None) -> Iterator[Frame]:
    """A frame for each CPI of the variable called `name`, or of the only one that suits the bench."""
    letters = parse_axes(axes)
    with open_variables(path) as variables:
        variable = _choose(variables, name, letters, bench, path)
        matched = match_axes(letters, variable.shape, bench.shape)
        if matched is None:
            raise InputError(f"{variable.name} in {path} {misfit(letters, variable.shape, bench.shape)}")
        if 0 in variable.shape:
            raise InputError(f"{variable} in {path} is empty. Save it again.")
        yield from _frames(variable, matched, bench, f"{variable.name} in {path}")


def _choose(variables: list[Variable], name: str | None, letters: str, bench: Bench, path: Path) -> Variable:
    listing = ", ".join(map(str, variables[:20])) + ", ..." * (len(variables) > 20)
    if name is not None:
        for variable in variables:
            if variable.name == name.strip("/"):
                return variable
        raise InputError(f"{path} has no numeric array called {name}. It has {listing}.")
    arrays = [variable for variable in variables if math.prod(variable.shape) > 1] or variables
    suited = [variable for variable in arrays if match_axes(letters, variable.shape, bench.shape)] or arrays
    if len(suited) > 1:
        suited = [variable for variable in suited if variable.is_complex]
    if len(suited) != 1:
        raise InputError(f"{path} has several arrays: {listing}. Choose one with --variable.")
    return suited[0]


def _frames(variable: Variable, letters: str, bench: Bench, what: str) -> Iterator[Frame]:
    sizes = dict(zip(letters, variable.shape, strict=True))
    shape = tuple(sizes.get(letter, 1) for letter in ORDER[1:])
    check_cpi_size(16 * math.prod(shape), what)
    if not variable.is_complex:
        raise InputError(
            f"{what} is real-only ({variable.dtype()}), and real samples cannot tell theta from -theta. "
            "Save I and Q together as complex numbers."
        )
    # Where each axis goes: the unnamed ones have size 1, so any place will do for them.
    order = np.argsort([(UNNAMED + ORDER).index(letter) for letter in letters])
    count, batch = sizes.get("C", 1), max(_BATCH_VALUES // math.prod(shape), 1)
    range_m = bench.config.range.imported_ranges_m(shape[0])
    for start in range(0, count, batch):
        stop = min(start + batch, count)
        part = (letters.index("C"), start, stop) if "C" in letters else (0, 0, variable.shape[0])
        cpis = variable.complex_part(*part).transpose(order).reshape(stop - start, *shape)
        for cpi, gates in enumerate(cpis, start):
            yield Frame(bench, np.ascontiguousarray(gates), range_m, np.ones(shape[0], bool), cpi)
