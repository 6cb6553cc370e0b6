"""Which axis of someone's array is which."""

import itertools
import math
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.recordings.variables import shape_text

#: CPI, range gate or fast time, subarray, beam, receiver, pulse, and I or Q: the order of a recording's axes.
ORDER = "CGTSKNQI"
_KEYS = {"S": "array.origins", "K": "beamspace.weights", "N": "array.rx"}


@dataclass(frozen=True)
class Reading:
    """One way to read an array."""

    #: The letters of each axis, the last running fastest. An axis of size 1 may have none.
    axes: tuple[str, ...]
    sizes: Mapping[str, int]


def parse_axes(text: str) -> list[str]:
    """The groups of letters in an `axes` value."""
    groups = re.findall(r"[^\s,]+", text.upper())
    letters = "".join(groups)
    if not letters or set(letters) - set(ORDER) or len(set(letters)) < len(letters):
        raise InputError(
            f"`axes` {text} is not understood. Name each axis once, in the array's order, such as S,K,N,Q: "
            "S subarray, K beam, N receiver, Q pulse, G range gate, T fast time, C CPI, I for I and Q."
        )
    if "G" in letters and "T" in letters:
        raise InputError(f"`axes` {text} has both G and T. Gates are made from fast time, so name one.")
    return groups


def match_axes(groups: list[str], shape: tuple[int, ...], bench: Bench) -> Reading | None:
    """How the letters fit the array and the bench, if they do.

    Letters run together are one merged axis, or else an axis each, as in SKNQ.
    """
    apart = list("".join(groups))
    for names in (groups, apart) if len(groups) > 1 else (apart, groups):
        if reading := _match(names, shape, bench):
            return reading
    return None


def _match(groups: list[str], shape: tuple[int, ...], bench: Bench) -> Reading | None:
    """An axis of size 1 may be missing from the groups, or from the array, as MATLAB's trailing ones are."""
    if len(groups) == len(shape):
        return _fit(tuple(groups), shape, bench)
    long = tuple(size for size in shape if size != 1)
    fixed = _fixed_sizes(bench)
    named = [group for group in groups if any(fixed.get(letter) != 1 for letter in group)]
    needed = {group for group in named if "T" in group or "I" in group}
    choices = [c for c in itertools.combinations(named, len(long)) if needed <= {*c} and _fit(c, long, bench)]
    if not choices or (len(choices) > 1 and list(choices[0]) != named[: len(long)]):
        return None
    names = iter(choices[0])
    return _fit(tuple("" if size == 1 else next(names) for size in shape), shape, bench)


def _fixed_sizes(bench: Bench) -> dict[str, int]:
    return dict(zip("SKN", bench.shape, strict=True)) | {"I": 2}


def _fit(groups: tuple[str, ...], shape: tuple[int, ...], bench: Bench) -> Reading | None:
    fixed, config = _fixed_sizes(bench), bench.config
    pulses = config.timing.pulses if "pulses" in config.timing.model_fields_set else None
    sizes: dict[str, int] = {}
    for group, size in zip(groups, shape, strict=True):
        known = {letter: fixed[letter] for letter in group if letter in fixed}
        # The axis's length settles one size. The config has to give any other.
        for letter, stated in (("T", config.waveform.samples), ("Q", pulses)):
            if stated and letter in group and len(group) - len(known) > 1:
                known[letter] = stated
        free = [letter for letter in group if letter not in known]
        share, rest = divmod(size, math.prod(known.values()))
        # An unbroken run of pulses may end inside a CPI.
        divides = not rest or (group.startswith("CQ") and share > 0)
        if len(free) > 1 or "C" in group[1:] or not divides or (not free and share != 1):
            return None
        sizes |= known | dict.fromkeys(free, share)
    return Reading(groups, sizes) if all(sizes.get(letter, 1) == fixed[letter] for letter in "SKN") else None


def misfit(groups: list[str], shape: tuple[int, ...], bench: Bench, is_complex: bool = True) -> str:
    """Why an array does not fit, and the likeliest mend."""
    sizes = _fixed_sizes(bench)
    given = ", ".join(f"{letter} = {sizes[letter]} ({key})" for letter, key in _KEYS.items())
    problem = (
        f"has shape {shape_text(shape)}, which does not fit `axes` {','.join(groups)}: "
        f"the config gives {given}."
    )
    if len(groups) == len(shape):
        for group in groups:
            if "C" in group[1:]:
                return f"{problem} In a merged axis, C must come first."
            if len(free := [letter for letter in group if letter in "CGTQ"]) > 1:
                problem += (
                    f" To split {''.join(free)}, Q comes from timing.pulses and T from waveform.samples."
                )
    letters = "".join(groups)

    def unlikeliness(reading: tuple[str, ...]) -> tuple[int, ...]:
        ours = "".join(reading)
        moved = sum(a != b for a, b in zip(reading, groups, strict=False))
        return (
            len(ours) - len(reading),
            "G" in ours,
            "C" in ours and "Q" not in ours,
            len({*ours} - {*letters}),
            moved,
        )

    for dimensions in (shape, tuple(size for size in shape if size != 1)):
        if readings := list(_readings(dimensions, bench, "T" in letters, is_complex)):
            return f"{problem} Did you mean `axes` {','.join(min(readings, key=unlikeliness))}?"
    return f"{problem} No order of axes fits, so change the config to match the data."


def _readings(
    shape: tuple[int, ...], bench: Bench, fast: bool, is_complex: bool
) -> Iterator[tuple[str, ...]]:
    config = bench.config
    fast = fast or (config.waveform.kind == "fmcw" and config.range.gate_m is None)
    channels = "".join(letter for letter, size in zip("SKN", bench.shape, strict=True) if size > 1)
    parts = "I" if not is_complex and 2 in shape else ""
    for names in ("SKN", [channels]):
        for order in itertools.permutations(("C", "T" if fast else "G", *names, "Q", *parts), len(shape)):
            if order and {*parts, *("T" if fast else "")} <= {*order} and _fit(order, shape, bench):
                yield order
