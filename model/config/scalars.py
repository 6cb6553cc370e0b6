"""One typed value: numbers with their units, names in any letter case, and yes or no."""

import difflib
import math
import re
import unicodedata
from collections.abc import Iterable
from decimal import Decimal
from functools import cache
from typing import Annotated, Any, Literal, get_args, get_origin

from pydantic import TypeAdapter, ValidationError

from tbmimo.model.config.fields import Units

NULLS = ("", "~", "null")
_TRUE = ("true", "yes", "on")
_FALSE = ("false", "no", "off")
_NUMBER = re.compile(
    r"([-+]?(?:\d+(?:_\d{3})*\.?\d*|\.\d+)(?:[eE][-+]?\d{1,3})?) *(.*)", re.ASCII | re.DOTALL
)
_TYPOGRAPHY = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2011": "-", "\u00ba": "\u00b0"})
_CURLY_QUOTES = "\u2018\u2019\u201c\u201d\u201e"
#: No number is longer, and the patterns need never see more.
_LONGEST = 100


class Refusal(ValueError):
    """What is wrong with one value and how to mend it, as whole sentences."""


def bare(kind: Any) -> Any:
    """The type without its annotations."""
    return get_args(kind)[0] if get_origin(kind) is Annotated else kind


def quoted(text: str) -> str:
    """Someone's text, short enough for a message."""
    return repr(text if len(text) <= 40 else f"{text[:37]}...")


def closest(text: str, names: Iterable[str]) -> str | None:
    """The name that the text most likely stands for: a misspelling of it, or its start."""
    text, names = text[:_LONGEST].lower(), list(names)
    longer = [name for name in names if name.startswith(f"{text}_")]
    return next(iter(longer or difflib.get_close_matches(text, names, n=1)), None)


def describe(kind: Any) -> str:
    """What a message calls the values of a scalar type."""
    if get_origin(bare(kind)) is Literal:
        return ", ".join(str(choice).lower() for choice in get_args(bare(kind)))
    names = {int: "a whole number", float: "a number", bool: "true or false", type(None): "null"}
    return names.get(bare(kind), "text")


def read_scalar(text: str, kinds: list[Any]) -> Any:
    """The text as a value of the first of the types that it can be."""
    text = text.strip(_CURLY_QUOTES)
    word = _folded(text)
    words = _words(tuple(kinds))
    if word in words:
        return words[word]
    expected = " or ".join(describe(kind) for kind in kinds if kind is not type(None))
    if word in NULLS:
        raise Refusal(f"it has no value. Write {expected}, or remove it.")
    numeric = sorted((k for k in kinds if bare(k) in (int, float)), key=lambda kind: bare(kind) is int)
    textual = [kind for kind in kinds if bare(kind) is str]
    if numeric and (not textual or _NUMBER.fullmatch(text[:_LONGEST])):
        return _read_number(text, numeric[0], expected)
    if textual:
        return _constrained(text, textual[0])
    near = closest(word, [name for name, value in words.items() if isinstance(value, str)])
    raise Refusal(f"{quoted(text)} is not known. {f'Did you mean {near}? ' * bool(near)}Write {expected}.")


def guess_scalar(text: str) -> object:
    """A value that has no type yet. Only what cannot be misread stops being text."""
    word = text.lower()
    if word in NULLS or word in ("true", "false"):
        return None if word in NULLS else word == "true"
    match = _NUMBER.fullmatch(text) if len(text) <= _LONGEST else None
    if match is None or match[2]:
        return text
    return int(text) if text.lstrip("+-").isdigit() else float(text)


def _folded(text: str) -> str:
    return (
        unicodedata.normalize("NFKC", text).lower().translate(_TYPOGRAPHY).replace("_", "-").replace(" ", "-")
    )


@cache
def _words(kinds: tuple[Any, ...]) -> dict[str, Any]:
    """Every fixed spelling that the types accept, with its value."""
    types = [bare(kind) for kind in kinds]
    choices = [choice for kind in types if get_origin(kind) is Literal for choice in get_args(kind)]
    words: dict[str, Any] = {}
    if any(choice is False for choice in choices):
        words |= dict.fromkeys((*_FALSE, "none", "null", "~"), False)
    if type(None) in types:
        words = {"none": None} | words | dict.fromkeys((*NULLS, "auto"))
    if bool in types:
        words |= dict.fromkeys((*_TRUE, "1"), True) | dict.fromkeys((*_FALSE, "0"), False)
    for choice in choices:
        spellings = (str(choice), f"{choice:+}", f"{choice}.0") if type(choice) is int else (str(choice),)
        words |= dict.fromkeys(map(_folded, spellings), choice)
    return words


def _read_number(text: str, kind: Any, expected: str) -> Any:
    units = next((note for note in get_args(kind) if isinstance(note, Units)), Units({}))
    sizes = {name.casefold(): size for name, size in units.sizes.items()} | {"": "1"}
    match = _NUMBER.fullmatch(text.translate(_TYPOGRAPHY)) if len(text) <= _LONGEST else None
    if match is None or match[2].casefold() not in sizes:
        raise Refusal(_why_not_a_number(text, match[2] if match else "", units, expected))
    # Scaled in decimal, so that 184 us is the very same float as 184e-6.
    exact = Decimal(match[1]) * Decimal(sizes[match[2].casefold()])
    if not math.isfinite(exact):
        raise Refusal(f"{quoted(text)} is too large. Check its exponent.")
    if bare(kind) is int and exact != exact.to_integral_value():
        raise Refusal(f"{quoted(text)} has a fraction. Write a whole number.")
    try:
        return _constrained(bare(kind)(exact), kind)
    except Refusal as refusal:
        if match[2] or units.typical is None or not 0 < float(exact) < units.typical:
            raise
        scale = math.log(units.typical) - math.log(exact)
        unit = min(units.sizes, key=lambda name: abs(math.log(float(units.sizes[name])) - scale))
        raise Refusal(f"{text} is too small and has no unit. Did you mean {text} {unit}?") from refusal


def _why_not_a_number(text: str, rest: str, units: Units, expected: str) -> str:
    shown = quoted(text)
    if re.fullmatch(r"[-+]?\.?(nan|inf|infinity)", text, re.IGNORECASE):
        return f"{shown} is not allowed. Write a finite number."
    if re.fullmatch(r"([,.' ]\d{3}){2,}\D*", rest) or re.fullmatch(r"(\.\d{3})+\D*", rest):
        return f"{shown} has thousands separators. Write the digits alone."
    if re.fullmatch(r",\d[^,;]*", rest):
        thousands = f" (or {text.replace(',', '')})" if re.fullmatch(r",\d{3}\D*", rest) else ""
        return (
            f"{shown} has a decimal comma. Write {text.replace(',', '.')}{thousands}; "
            "or, if these are two numbers in a list, put a space after the comma."
        )
    if re.match(r"[-+,;]? *[\d.]", rest):
        return f"{shown} is not one number. Write decimals with a point, and part a list's items by commas."
    if rest[:1].isalpha() or rest[:1] in ("%", "\u00b0"):
        if units.key:
            unit = rest.lower() if rest.lower() in ("m", "cm", "mm") else None
            setting = (
                f"set {units.key}: {unit}, which needs carrier_hz"
                if unit
                else f"choose wavelength, m, cm or mm as {units.key}"
            )
            return f"{shown} has a unit, but positions share one. Write the number alone, and {setting}."
        known = f"Use one of {', '.join(units.sizes)}" if units.sizes else "Write the number alone"
        return f"{shown} has a unit that does not fit here. {known}."
    return f"{shown} is not a number. Write {expected}."


@cache
def _adapter(kind: Any) -> TypeAdapter[Any]:
    return TypeAdapter(kind)


def _constrained(value: object, kind: Any) -> Any:
    try:
        return _adapter(kind).validate_python(value)
    except ValidationError as error:
        problem = error.errors()[0]
        if problem["type"] == "value_error":
            raise Refusal(f"{problem['ctx']['error']}.") from error
        rule = problem["msg"].replace("Input should", "It must")
        raise Refusal(f"{quoted(str(value))} is out of range. {rule}.") from error
