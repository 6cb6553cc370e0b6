"""Which of a file's arrays holds the samples, where they may also be spread over several."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tbmimo.model.errors import InputError
from tbmimo.recordings.variables import PARTS, Variable

log = logging.getLogger("tbmimo")

_MAX_LISTED = 20


def choose(
    variables: list[Variable], name: str | None, fits: Callable[[Variable], bool], path: Path
) -> Variable:
    """The array called `name`; else the only one that fits; else the largest, to be told why it does not."""
    listing = ", ".join(map(str, variables[:_MAX_LISTED])) + (", ..." if len(variables) > _MAX_LISTED else "")
    pairs = list(_pairs(variables))
    series = list(_series([*pairs, *variables]))
    if name is not None:
        if found := _named(name, variables, pairs, series):
            return found
        raise InputError(f"{path} has no numeric array called {name}. It has {listing}.")
    arrays = [variable for variable in variables if math.prod(variable.shape) > 1] or variables
    tiers = ([v for v in arrays if not v.nested], [*(v for v in arrays if v.nested), *pairs], series)
    fitting = [[variable for variable in tier if fits(variable)] for tier in tiers]
    largest = max([*pairs, *arrays], key=lambda variable: math.prod(variable.shape))
    for suited in (*([v for v in tier if v.is_complex] for tier in fitting), *fitting):
        if len(suited) > 1:
            raise InputError(f"{path} has several arrays: {listing}. Choose one with `variable`.")
        if suited and math.prod(suited[0].shape) < math.prod(largest.shape) and largest.is_complex:
            # Positions or channel gains often fit as one snapshot, where the samples need other axes.
            if not suited[0].is_complex:
                break
            log.warning(
                "%s is taken from %s. If %s holds the samples, name it with `variable`.",
                suited[0],
                path,
                largest,
            )
        if suited:
            return suited[0]
    return largest


def _named(
    name: str, variables: list[Variable], pairs: list[Variable], series: list[Variable]
) -> Variable | None:
    """Either part's name stands for a pair. Two names with a comma between them make one."""
    by_name = {variable.name: variable for variable in (*variables, *series, *pairs)}
    by_name |= {part: pair for pair in pairs for part in pair.name.split(",")}
    name = name.strip("/")
    # HDF5 tools show MATLAB's s.x as s/x, and Octave's as s/value/x/value.
    if found := by_name.get(name) or by_name.get(name.replace("/value", "").replace("/", ".")):
        return found
    plain = {variable.name: variable for variable in variables}
    real, _, imag = name.partition(",")
    return _pair(plain[real], plain[imag]) if real in plain and imag in plain else None


def _pairs(variables: list[Variable]) -> Iterator[Variable]:
    """Arrays whose names differ only as I and Q, re and im, or real and imag do."""
    by_name = {variable.name.lower(): variable for variable in variables if math.prod(variable.shape) > 1}
    for name, real in by_name.items():
        partners = {
            f"{name[: found.start()]}{second}{name[found.end() :]}"
            for first, second in PARTS
            for found in re.finditer(rf"(?<![a-z]){first}|{first}(?![a-z])", name)
        }
        for partner in sorted(partners & by_name.keys()):
            if pair := _pair(real, by_name[partner]):
                yield pair


def _pair(real: Variable, imag: Variable) -> Variable | None:
    if real.shape != imag.shape or real.is_complex or imag.is_complex:
        return None
    dtype = np.dtype([(part, np.result_type(real.dtype(), imag.dtype())) for part in PARTS[0]])

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        return np.rec.fromarrays([part.read(axis, start, stop) for part in (real, imag)], dtype)

    return Variable(f"{real.name},{imag.name}", real.shape, read, lambda: dtype, nested=True)


def _series(variables: list[Variable]) -> Iterator[Variable]:
    """Arrays of one shape whose names differ only in a number, such as ch1 and ch2, named as ch*."""
    families: dict[str, dict[int, Variable]] = defaultdict(dict)
    for variable in variables:
        # A pair's name has the number twice.
        if math.prod(variable.shape) > 1 and (numbers := re.findall(r"\d{1,9}", variable.name)):
            pattern = rf"(?<!\d){numbers[-1]}(?=[^\d,]*(,|$))"
            families[re.sub(pattern, "*", variable.name)][int(numbers[-1])] = variable
    for name, members in families.items():
        if len(members) > 1 and len({member.shape for member in members.values()}) == 1:
            yield stacked(name, [members[number] for number in sorted(members)])


def stacked(name: str, members: Sequence[Variable]) -> Variable:
    """Arrays of one shape, along a new first axis."""

    def read(axis: int, start: int, stop: int) -> NDArray[Any]:
        if axis:
            return np.stack([member.read(axis - 1, start, stop) for member in members])
        return np.stack([member.read(0, 0, member.shape[0]) for member in members[start:stop]])

    return Variable(name, (len(members), *members[0].shape), read, members[0].dtype, nested=True)
