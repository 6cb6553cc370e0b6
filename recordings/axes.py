"""Which axis of someone's array is which."""

import itertools
import re
from collections.abc import Iterator

from tbmimo.model.errors import InputError
from tbmimo.recordings.variables import shape_text

#: CPI, range gate, subarray, beam, receiver, pulse: the order of a recording's tensor.
ORDER = "CGSKNQ"
#: Stands for an axis of size 1 that has no name.
UNNAMED = "-"
_KEYS = {"S": "array.origins", "K": "beamspace.weights", "N": "array.rx"}


def parse_axes(text: str) -> str:
    """The letters of an `--axes` value."""
    letters = re.sub(r"[\s,]", "", text).upper()
    if not letters or set(letters) - set(ORDER) or len(set(letters)) < len(letters):
        raise InputError(
            f"--axes {text} is not understood. Name each axis once, in the array's order, such as S,K,N,Q: "
            "S subarray, K beam, N receiver, Q pulse, G range gate, C CPI."
        )
    return letters


def match_axes(letters: str, shape: tuple[int, ...], bench_shape: tuple[int, int, int]) -> str | None:
    """A letter for each axis of the array, or None if it does not fit the bench that way.

    An axis of size 1 may be missing from the letters, or from the array, as MATLAB's trailing ones are.
    """
    sizes = dict(zip("SKN", bench_shape, strict=True))
    if len(letters) == len(shape):
        return letters if _fits(letters, shape, sizes) else None
    long = tuple(size for size in shape if size != 1)
    named = "".join(letter for letter in letters if sizes.get(letter) != 1)
    readings = [
        "".join(c) for c in itertools.combinations(named, len(long)) if _fits("".join(c), long, sizes)
    ]
    if not readings or (len(readings) > 1 and not named.startswith(readings[0])):
        return None
    names = iter(readings[0])
    return "".join(UNNAMED if size == 1 else next(names) for size in shape)


def misfit(letters: str, shape: tuple[int, ...], bench_shape: tuple[int, int, int]) -> str:
    """Why an array does not fit, and the likeliest mend."""
    sizes = dict(zip("SKN", bench_shape, strict=True))
    given = ", ".join(f"{letter} = {size} ({_KEYS[letter]})" for letter, size in sizes.items())
    problem = (
        f"has shape {shape_text(shape)}, which does not fit --axes {','.join(letters)}: "
        f"the config gives {given}."
    )

    def unlikeliness(reading: str) -> tuple[int, ...]:
        moved = sum(ours != theirs for ours, theirs in zip(reading, letters, strict=False))
        return "G" in reading, "C" in reading and "Q" not in reading, len(set(reading) - set(letters)), moved

    for dimensions in (shape, tuple(size for size in shape if size != 1)):
        readings = list(_readings(dimensions, sizes))
        if readings:
            likeliest = min(readings, key=unlikeliness)
            return f"{problem} Did you mean --axes {','.join(likeliest)}?"
    return f"{problem} No order of axes fits, so change the config to match the data."


def _readings(shape: tuple[int, ...], sizes: dict[str, int]) -> Iterator[str]:
    for order in itertools.permutations(ORDER, len(shape)):
        if order and _fits("".join(order), shape, sizes):
            yield "".join(order)


def _fits(letters: str, shape: tuple[int, ...], sizes: dict[str, int]) -> bool:
    found = dict(zip(letters, shape, strict=True))
    return all(found.get(letter, 1) == size for letter, size in sizes.items())
