"""CPIs from the arrays that other programs saved."""

import logging
import math
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.recordings.axes import ORDER, Reading, match_axes, misfit, parse_axes
from tbmimo.recordings.choosing import choose, stacked
from tbmimo.recordings.converters import centred, complex_of, is_clipped
from tbmimo.recordings.layout import check_cpi_size
from tbmimo.recordings.variables import Variable, open_variables, parts_of

log = logging.getLogger("tbmimo")

#: CPIs are read together up to this many values, since those of a CPI may lie far apart in the file.
_BATCH_VALUES = 2**17


class Cpi(NamedTuple):
    values: ComplexArray  # (G or T, S, K, N, Q)
    flags: tuple[Flag, ...] = ()
    time_s: float = math.nan


@dataclass(frozen=True)
class Cube:
    """A run of CPIs, which are read as they are asked for."""

    name: str
    shape: tuple[int, ...]
    cpis: Iterator[Cpi]
    #: Whether the first axis is fast time, not gates.
    is_dechirped: bool = False
    #: Whether only the first half of the beat frequencies are echoes, as with real samples.
    is_one_sided: bool = False


@contextmanager
def open_cube(paths: Sequence[Path], bench: Bench, axes: str, name: str | None = None) -> Iterator[Cube]:
    """The variable called `name`, or the only one that suits the bench. Several files make the first axis."""
    groups = parse_axes(axes)

    def fits(variable: Variable) -> bool:
        return (
            _reading(groups, variable if len(paths) == 1 else stacked("", [variable] * len(paths)), bench)
            is not None
        )

    with ExitStack() as stack:
        chosen = [choose(stack.enter_context(open_variables(path)), name, fits, path) for path in paths]
        for path, other in zip(paths, chosen, strict=True):
            if other.shape != chosen[0].shape or other.dtype() != chosen[0].dtype():
                raise InputError(
                    f"{paths[0]} holds {chosen[0]} and {path} holds {other}. Several files are read as one "
                    "array, so they must match in shape and type. Import them one at a time."
                )
        if len(paths) == 1:
            yield cube_of(chosen[0], groups, bench, f"{chosen[0].name} in {paths[0]}")
        else:
            yield cube_of(stacked("", chosen), groups, bench, f"The stack of {len(paths)} files")


def _reading(groups: list[str], variable: Variable, bench: Bench) -> Reading | None:
    """A real array's last axis, if it has size 2 and is left over, is I and Q."""
    reading = match_axes(groups, variable.shape, bench)
    letters = "".join(groups)
    if variable.shape[-1:] != (2,) or "I" in letters or (reading and len(groups) == len(variable.shape)):
        return reading
    return reading if variable.is_complex else match_axes([*groups, "I"], variable.shape, bench) or reading


def cube_of(variable: Variable, groups: list[str], bench: Bench, what: str) -> Cube:
    """The variable with its axes as the groups of letters name them."""
    reading = _reading(groups, variable, bench)
    if reading is None:
        raise InputError(f"{what} {misfit(groups, variable.shape, bench, variable.is_complex)}")
    if 0 in variable.shape:
        raise InputError(f"{what} is empty. Save it again.")
    sizes = reading.sizes
    shape = tuple(sizes.get(letter, 1) for letter in ("T" if "T" in sizes else "G", *"SKNQ"))
    check_cpi_size(16 * math.prod(shape), what)
    if variable.is_complex and "I" in sizes:
        raise InputError(f"{what} is complex already. Leave I out of `axes`.")
    is_real = not variable.is_complex and "I" not in sizes
    if is_real and "T" not in sizes:
        raise InputError(
            f"{what} is real-only ({variable.dtype()}), and real samples cannot tell theta from -theta. "
            "If an axis holds I and Q, call it I in `axes`; if two arrays do, name them as `variable` A,B."
        )
    return Cube(what, shape, _cpis(variable, reading, shape, what), "T" in sizes, is_real)


def _cpis(variable: Variable, reading: Reading, shape: tuple[int, ...], what: str) -> Iterator[Cpi]:
    letters, sizes = "".join(reading.axes), reading.sizes
    axis = next((index for index, group in enumerate(reading.axes) if "C" in group), 0)
    count = sizes.get("C", 1)
    step = math.prod(sizes[letter] for letter in reading.axes[axis] if letter != "C")
    order = np.argsort([ORDER.index(letter) for letter in letters])
    batch = max(_BATCH_VALUES // math.prod(shape), 1)
    for start in range(0, count, batch):
        stop = min(start + batch, count)
        values = np.asarray(variable.read(axis, start * step, stop * step))
        split = [stop - start if letter == "C" else sizes[letter] for letter in letters]
        for cpi in values.reshape(split).transpose(order).reshape(stop - start, *shape, -1):
            yield _cpi(cpi, "T" in sizes)
    if rest := variable.shape[axis] - count * step:
        log.warning("The last %d entries of %s fill no CPI, and are left out.", rest, what)


def _cpi(values: NDArray[Any], is_dechirped: bool) -> Cpi:
    """The last axis holds one number, or I and Q."""
    real, imag = (values[..., 0], values[..., 1]) if values.shape[-1] == 2 else parts_of(values[..., 0])
    has_imag = values.shape[-1] == 2 or values.dtype.names
    clipped = is_clipped(real) or (has_imag and is_clipped(imag))
    return Cpi(
        centred(real, imag, 0 if is_dechirped else -1) if has_imag else complex_of(real, imag),
        (Flag.CLIPPED,) if clipped else (),
    )
