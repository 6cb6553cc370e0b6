"""Checking the arguments of public functions against their annotations, with errors that name the type."""

import functools
import inspect
import numbers
import os
import types
import typing
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Literal, ParamSpec, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.model.errors import InputError

FilePath: TypeAlias = str | os.PathLike[str]
_Arguments = ParamSpec("_Arguments")
_Value = TypeVar("_Value")

#: What stands in for a type, so that numpy's scalars count as Python's, and 0 and 1 as truth values.
_ACCEPTED: dict[Any, Any] = {
    int: (numbers.Integral,),
    float: (numbers.Real,),
    bool: (numbers.Integral, np.bool_, types.NoneType),
    Sequence: (Sequence, np.ndarray),
}
_WORDS: dict[Any, str] = {
    str: "text",
    os.PathLike: "a path",
    int: "a whole number",
    float: "a number",
    bool: "True or False",
    slice: "a slice",
    types.NoneType: "None",
    Callable: "a function (tensor, bench, request)",
    Iterable: "a list",
    Sequence: "a list",
    Mapping: "a dict",
    "Bench": "a Bench, from tbmimo.load_bench",
    "Frame": "a Frame, from tbmimo.open, tbmimo.simulate or Frame.of_tensor",
    "Result": "a Result, from tbmimo.estimate",
}


def checked(function: Callable[_Arguments, _Value]) -> Callable[_Arguments, _Value]:
    """The function, raising `InputError` for an argument of the wrong type. A list's items go unchecked."""
    annotations = {name: each.annotation for name, each in inspect.signature(function).parameters.items()}
    passed: set[tuple[str, type]] = set()

    @functools.wraps(function)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Value:
        for name, value in (*zip(annotations, args, strict=False), *kwargs.items()):
            if (name, type(value)) not in passed:
                require_type(name, value, annotations.get(name, Any))
                passed.add((name, type(value)))
        return function(*args, **kwargs)

    return guarded


def require_type(name: str, value: object, annotation: Any) -> None:
    """Refuse a value that is of none of the annotation's types."""
    accepted, words = _understood(annotation)
    if isinstance(value, accepted) and (str in accepted or not isinstance(value, str | bytes)):
        return
    shown = (
        repr(value) if isinstance(value, str | numbers.Number | None) else f"of type {type(value).__name__}"
    )
    raise InputError(f"`{name}` is {shown}. Give {words}.")


def as_numbers(name: str, value: object, dtype: type[float] | type[complex]) -> Any:
    """The value as an array of real or complex numbers."""
    try:
        if isinstance(value, str | bytes | None) or (
            dtype is float and np.iscomplexobj(typing.cast(Any, value))
        ):
            raise TypeError
        return np.asarray(value, dtype)
    except (TypeError, ValueError):
        kind = "real" if dtype is float else "complex"
        raise InputError(
            f"`{name}` is of type {type(value).__name__}, and holds no array of {kind} numbers. "
            "Give a numpy array, or lists of equal length."
        ) from None


@functools.cache
def _understood(annotation: Any) -> tuple[tuple[type, ...], str]:
    """The types that will do, and the same in words. An array may be anything: `as_numbers` judges it."""
    is_union = typing.get_origin(annotation) in (typing.Union, types.UnionType)
    parts = typing.get_args(annotation) if is_union else (annotation,)
    kinds = [str if (kind := typing.get_origin(part) or part) is Literal else kind for part in parts]
    if any(kind is Any or getattr(kind, "_is_protocol", False) for kind in kinds) or annotation is ArrayLike:
        return (object, str), ""
    *others, last = dict.fromkeys(_WORDS.get(kind) or _WORDS[kind.__name__] for kind in kinds)
    accepted = tuple(each for kind in kinds for each in _ACCEPTED.get(kind, (kind,)))
    return accepted, f"{', '.join(others)} or {last}" if others else last
