"""Reads a tree as a pydantic model, led by the model's types, and finds every problem in one pass."""

import re
from collections.abc import Iterator
from functools import cache
from types import UnionType
from typing import Annotated, Any, Union, get_args, get_origin

from pydantic import BaseModel, BeforeValidator, JsonValue, ValidationError

from tbmimo.model.config.scalars import (
    NULLS,
    Refusal,
    bare,
    closest,
    describe,
    guess_scalar,
    quoted,
    read_scalar,
)
from tbmimo.model.config.tree import Items, Node, Pairs, Scalar
from tbmimo.model.errors import InputError

#: More problems than this come from one mistake repeated, or from the wrong file.
_MAX_PROBLEMS = 40
#: What other programs call the parts of an array, and the remedy.
_OTHER_WORDS = {
    **dict.fromkeys(
        ("tx", "transmit", "transmitters"),
        "List transmitters that each send their own waveform as array.origins; "
        "the elements of one beamforming subarray are array.subarray.",
    ),
    **dict.fromkeys(("receive", "receivers"), "List the receivers as array.rx."),
}


class Checker:
    """One pass over one file. Values with problems are stand-ins that never reach the caller."""

    def __init__(self, name: str, root: Any) -> None:
        self._name, self._root = name, root
        self._problems: list[tuple[int, str]] = []

    def check(self, node: Node) -> Any:
        """The tree as a value of the root type, or one `InputError` that lists all its problems."""
        value = self._value(node, self._root, "")
        self._raise_any()
        return value

    def _raise_any(self) -> None:
        lines = [text for _, text in sorted(self._problems, key=lambda problem: problem[0])]
        if len(lines) > 1:
            lines.insert(0, f"{self._name} has {len(lines)}{' or more' * self._full} problems.")
        if lines:
            raise InputError("\n".join(lines))

    @property
    def _full(self) -> bool:
        return len(self._problems) >= _MAX_PROBLEMS

    def _report(self, line: int, path: str, problem: str) -> None:
        place = f"{self._name}, line {line}" if line else self._name
        self._problems.append((line, ": ".join(filter(None, (place, path, problem)))))
        if self._full:
            self._raise_any()

    def _value(self, node: Node, kind: Any, path: str) -> Any:
        if bare(kind) in (Any, JsonValue):
            return self._untyped(node, path)
        sections, lists, tables, scalars = _forms(kind)
        if isinstance(node, Pairs) and sections:
            keys = {key.text.lower() for key, _ in node.pairs}
            return self._section(node, max(sections, key=lambda s: len(keys & s.model_fields.keys())), path)
        if isinstance(node, Pairs) and tables:
            key_kind, value_kind = get_args(tables[0])
            return self._table(node, key_kind, value_kind, path)
        if isinstance(node, Scalar) and lists and node.text.lower() not in NULLS and _needs_no_brackets(kind):
            node = Items((node,), node.line)
        if isinstance(node, Items) and lists:
            return self._list(node, lists[0], path)
        if isinstance(node, Scalar) and scalars:
            try:
                return read_scalar(node.text, scalars)
            except Refusal as refusal:
                if scalars != [type(None)] and not sections:
                    return self._report(node.line, path, str(refusal))
        return self._report(node.line, path, _wrong_form(node, kind))

    def _untyped(self, node: Node, path: str) -> Any:
        if isinstance(node, Pairs):
            return self._table(node, str, Any, path)
        if isinstance(node, Items):
            return list(self._list(node, list[Any], path))
        return guess_scalar(node.text)

    def _list(self, node: Items, kind: Any, path: str) -> tuple[Any, ...]:
        kinds = get_args(kind)
        if get_origin(kind) is list or kinds[-1] is Ellipsis:
            kinds = kinds[:1] * len(node.items)
        elif len(kinds) != len(node.items):
            self._report(node.line, path, f"the list has {len(node.items)} items. Write {len(kinds)}.")
        return tuple(
            self._value(item, item_kind, f"{path}[{index}]")
            for index, (item, item_kind) in enumerate(zip(node.items, kinds, strict=False))
        )

    def _table(self, node: Pairs, key_kind: Any, kind: Any, path: str) -> dict[Any, Any]:
        table: dict[Any, Any] = {}
        lines: dict[Any, int] = {}
        for key, value in node.pairs:
            name, inner = self._value(key, key_kind, path), _joined(path, key.text)
            self._note_key(lines, name, key, inner)
            table[name] = self._value(value, kind, inner)
        return table

    def _note_key(self, lines: dict[Any, int], name: object, key: Scalar, path: str) -> None:
        if name is not None and name in lines:
            self._report(
                key.line, path, f"this key is a duplicate of the one on line {lines[name]}. Keep one."
            )
        lines.setdefault(name, key.line)

    def _section(self, node: Pairs, model: type[BaseModel], path: str) -> BaseModel | None:
        fields, problems = model.model_fields, len(self._problems)
        values: dict[str, Any] = {}
        lines: dict[str, int] = {}
        meant = set()
        for key, value in node.pairs:
            name = key.text.lower()
            if name not in fields:
                meant.add(closest(name, fields))
                self._report(key.line, path, self._unknown(key.text, model))
                continue
            self._note_key(lines, name, key, _joined(path, name))
            field = fields[name]
            if isinstance(value, Scalar) and value.text.lower() in NULLS:
                if _is_section(field.annotation):
                    value = Pairs((), key.line)
                elif field.get_default(call_default_factory=True) in ((), {}):
                    continue
            before = len(self._problems)
            read = self._value(value, field.rebuild_annotation(), _joined(path, name))
            if len(self._problems) == before:
                values[name] = read
        for name, field in fields.items():
            if field.is_required() and name not in lines and name not in meant:
                self._report(node.line, path, f"{name} is missing. Add it.")
        return self._build(model, values, node, path, whole=len(self._problems) == problems)

    def _build(
        self, model: type[BaseModel], values: dict[str, Any], node: Pairs, path: str, whole: bool
    ) -> BaseModel | None:
        """Run the section's own rules. Unless it is whole, only those about a single key can be trusted."""
        try:
            return model.model_validate(values)
        except ValidationError as error:
            for problem in error.errors():
                key = str(problem["loc"][0]) if problem["loc"] else ""
                if whole or key in values:
                    for rule in problem["msg"].removeprefix("Value error, ").splitlines():
                        sentence = rule if rule.endswith((".", "?")) else f"{rule}."
                        self._report(_line_of(node, f"{key}.{rule}"), _joined(path, key), sentence)
            return None

    def _unknown(self, key: str, model: type[BaseModel]) -> str:
        homes = [home for home, section in sections_of(self._root, "") if key.lower() in section.model_fields]
        near = closest(key, model.model_fields)
        if re.search(r"[:=]", key):
            remedy = "Write each key with a colon and a space after it."
        elif key.lower() in _OTHER_WORDS and {"array", "origins"} & model.model_fields.keys():
            remedy = _OTHER_WORDS[key.lower()]
        elif homes and not (near or "").startswith(key.lower()):
            places = " or ".join(f"under {home}" if home else "at the top level" for home in homes[:2])
            remedy = f"It belongs {places}; check the indentation."
        elif near:
            remedy = f"Did you mean {near}?"
        else:
            remedy = f"The keys here are {', '.join(model.model_fields)}."
        return f"unknown key {quoted(key)}. {remedy}"


@cache
def _forms(kind: Any) -> tuple[list[Any], list[Any], list[Any], list[Any]]:
    """The sections, lists, tables and scalars that the type allows."""
    options = list(_options(kind))
    sections = [bare(option) for option in options if _is_section(option)]
    lists = [bare(option) for option in options if get_origin(bare(option)) in (tuple, list)]
    tables = [bare(option) for option in options if get_origin(bare(option)) is dict]
    return sections, lists, tables, [o for o in options if bare(o) not in (*sections, *lists, *tables)]


def _wrong_form(node: Node, kind: Any) -> str:
    sections, lists, tables, scalars = _forms(kind)
    forms = [describe(option) for option in scalars if option is not type(None)]
    forms += (["a list such as [a, b]"] if lists else []) + (["key: value pairs"] if tables else [])
    forms += [f"keys such as {{{_first_key(section)}: ...}}" for section in sections]
    found = quoted(node.text) if isinstance(node, Scalar) else "a list" if isinstance(node, Items) else "keys"
    return f"found {found}. Write {' or '.join(forms)}."


def _options(kind: Any) -> Iterator[Any]:
    """The members of a union, each with the annotations of the whole."""
    if get_origin(bare(kind)) not in (Union, UnionType):
        yield kind
        return
    notes = get_args(kind)[1:] if get_origin(kind) is Annotated else ()
    for member in get_args(bare(kind)):
        yield from _options(Annotated[(member, *notes)] if notes and member is not type(None) else member)


def _is_section(kind: Any) -> bool:
    return isinstance(bare(kind), type) and issubclass(bare(kind), BaseModel)


@cache
def _needs_no_brackets(kind: Any) -> bool:
    """A list takes a lone value only where the schema prepares for one: `origins: 4` might mean a count."""
    return any(isinstance(note, BeforeValidator) for option in _options(kind) for note in get_args(option))


def _first_key(model: type[BaseModel]) -> str:
    return min(model.model_fields, key=lambda name: not model.model_fields[name].is_required())


def sections_of(kind: Any, path: str) -> Iterator[tuple[str, type[BaseModel]]]:
    """Every section that the type can hold, with its path."""
    if _is_section(kind):
        yield path, bare(kind)
        for name, field in bare(kind).model_fields.items():
            yield from sections_of(field.annotation, _joined(path, name))
    else:
        for member in get_args(bare(kind)):
            yield from sections_of(member, path)


def _joined(path: str, key: str) -> str:
    return ".".join(filter(None, (path, key[:40])))


def _line_of(node: Pairs, message: str) -> int:
    """The line of the first key, such as `timing.pri_s`, that the message names; else the section's own."""
    for word in re.findall(r"[\w.]+", message):
        found: Node = node
        line = 0
        for part in word.split("."):
            for key, value in found.pairs if isinstance(found, Pairs) else ():
                if key.text.lower() == part:
                    line, found = key.line, value
                    break
        if line:
            return line
    return node.line
