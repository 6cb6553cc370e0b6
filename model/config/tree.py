"""YAML as a tree of text with line numbers.

No scalar is given a type here. YAML 1.1 would read `010` as 8, `1:30` as 90 and `2.4e9` as a string; only
the schema knows what a value is meant to be.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import yaml
from pydantic import BaseModel

from tbmimo.model.config.text import check_size, tidy
from tbmimo.model.errors import InputError

#: Counted with every alias expanded.
MAX_VALUES = 30_000
MAX_DEPTH = 20

_PLAIN_TAGS = {f"tag:yaml.org,2002:{name}" for name in ("str", "int", "float", "bool", "null", "seq", "map")}
_WHOLE_PART = re.compile(r"[-+\u2212]?\d+")
_FRACTION = re.compile(r"\d+(?![\d.])")


@dataclass(frozen=True)
class Scalar:
    text: str
    line: int = 0
    #: Whether it follows a comma with no space between.
    tight: bool = False


@dataclass(frozen=True)
class Items:
    items: tuple["Node", ...]
    line: int = 0


@dataclass(frozen=True)
class Pairs:
    """A mapping, with any repeated keys still in it."""

    pairs: tuple[tuple[Scalar, "Node"], ...]
    line: int = 0


Node: TypeAlias = Scalar | Items | Pairs


def parse_tree(text: str, name: str) -> Node:
    """The one document in the text; `name` says in messages where it came from."""
    check_size(len(text), name)
    text = tidy(text)
    try:
        return _Builder(text, name).document()
    except yaml.MarkedYAMLError as error:
        raise InputError(_syntax_message(error, text, name)) from error
    except (yaml.YAMLError, UnicodeError) as error:
        raise InputError(f"{name} is not a text file. Name a YAML file, saved as plain text.") from error


def tree_of(data: object, path: tuple[str, ...] = ()) -> Node:
    """Python data, which may hold numpy arrays, as a tree with no line numbers."""
    if len(path) > MAX_DEPTH:
        raise InputError(
            f"{path[0]} is nested over {MAX_DEPTH} levels deep. Check that it does not hold itself."
        )
    if isinstance(data, BaseModel):
        data = data.model_dump(exclude_unset=True)
    if isinstance(data, range) or hasattr(data, "__array__"):
        if (size := len(data) if isinstance(data, range) else np.size(np.asarray(data))) > MAX_VALUES:
            raise InputError(f"{'.'.join(path)} has {size} values, and the limit is {MAX_VALUES}. Use fewer.")
        data = np.asarray(data).tolist()
    if isinstance(data, Mapping):
        return Pairs(
            tuple((Scalar(str(key)), tree_of(value, (*path, str(key)))) for key, value in data.items())
        )
    if isinstance(data, list | tuple):
        return Items(tuple(tree_of(item, (*path, str(index))) for index, item in enumerate(data)))
    return Scalar("null" if data is None else str(data))


class _Builder:
    """Builds from the parser's events, so that limits hold before anything large exists."""

    def __init__(self, text: str, name: str) -> None:
        self._name = name
        self._lines = text.split("\n")
        self._events: Iterator[Any] = yaml.parse(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
        self._anchors: dict[str, tuple[Node, int, int]] = {}
        self._count = self._deepest = 0

    def document(self) -> Node:
        nodes = (self._node(event, 0) for event in self._events if isinstance(event, yaml.NodeEvent))
        filled = (node for node in nodes if not isinstance(node, Scalar) or node.text)
        first, second = next(filled, Scalar("", 1)), next(filled, None)
        if second is not None:
            raise self._error(second.line, "a second document starts here. Remove the --- above it")
        return first

    def _node(self, event: Any, depth: int) -> Node:
        line = event.start_mark.line + 1
        if isinstance(event, yaml.AliasEvent):
            if event.anchor not in self._anchors:
                raise self._error(line, f"*{event.anchor} has no complete &{event.anchor} before it. Add one")
            node, size, height = self._anchors[str(event.anchor)]
            self._spend(size, depth + height, line)
            return node
        if event.tag is not None and event.tag not in _PLAIN_TAGS:
            raise self._error(line, f"the tag {event.tag} is not allowed. Write a plain value")
        count, deepest, self._deepest = self._count, self._deepest, depth
        self._spend(1, depth, line)
        node = self._fresh(event, depth, line)
        if event.anchor:
            self._anchors[event.anchor] = (node, self._count - count, self._deepest - depth)
        self._deepest = max(self._deepest, deepest)
        return node

    def _fresh(self, event: Any, depth: int, line: int) -> Node:
        if isinstance(event, yaml.ScalarEvent):
            column = event.start_mark.column if event.start_mark else 0
            before = self._lines[min(line, len(self._lines)) - 1][max(column - 1, 0) : column]
            return Scalar(event.value.strip(), line, before == "," and not event.style)
        children = []
        while not isinstance(child := next(self._events), yaml.CollectionEndEvent):
            children.append(self._node(child, depth + 1))
        if isinstance(event, yaml.SequenceStartEvent):
            return Items(_rejoin_items(children), line)
        return Pairs(self._pairs(children), line)

    def _pairs(self, children: list[Node]) -> tuple[tuple[Scalar, Node], ...]:
        pairs: list[tuple[Scalar, Node]] = []
        inherited: list[tuple[Scalar, Node]] = []
        for key, value in zip(children[::2], children[1::2], strict=True):
            if not isinstance(key, Scalar):
                raise self._error(key.line, "a key must be a name. Look for a doubled or stray bracket")
            if key.text == "<<":
                for parent in value.items if isinstance(value, Items) else (value,):
                    if not isinstance(parent, Pairs):
                        raise self._error(key.line, "<< merges sections only. Point it at one")
                    inherited += parent.pairs
            elif pairs and isinstance(value, Scalar) and not value.text and (one := _join(pairs[-1][1], key)):
                pairs[-1] = (pairs[-1][0], one)  # {theta_deg: 1,5} has no key called 5.
            else:
                pairs.append((key, value))
        own = {key.text.lower() for key, _ in pairs}
        merged = {key.text.lower(): (key, value) for key, value in reversed(inherited)}
        return (*pairs, *(pair for name, pair in merged.items() if name not in own))

    def _spend(self, values: int, depth: int, line: int) -> None:
        self._count += values
        self._deepest = max(self._deepest, depth)
        if self._count > MAX_VALUES:
            raise self._error(line, f"the limit is {MAX_VALUES} values, with aliases expanded. Use fewer")
        if depth > MAX_DEPTH:
            raise self._error(line, f"the limit is {MAX_DEPTH} levels of nesting. Check the brackets")

    def _error(self, line: int, problem: str) -> InputError:
        return InputError(f"{self._name}, line {line}: {problem}.")


def _join(whole: Node, fraction: Node) -> Scalar | None:
    """The two as one scalar, if a decimal comma could be all that parts them."""
    if not (isinstance(whole, Scalar) and isinstance(fraction, Scalar) and fraction.tight):
        return None
    if _WHOLE_PART.fullmatch(whole.text) and _FRACTION.match(fraction.text):
        return replace(whole, text=f"{whole.text},{fraction.text}")
    return None


def _rejoin_items(items: list[Node]) -> tuple[Node, ...]:
    """Put `0,5` back together in `[0, 0,5, 1]`, so that it is refused as a number. `[0,5,1]` is three."""
    runs: list[list[Node]] = []
    for item in items:
        if runs and isinstance(item, Scalar) and item.tight:
            runs[-1].append(item)
        else:
            runs.append([item])
    joined: list[Node] = []
    for run in runs:
        one = _join(*run) if len(run) == 2 else None
        joined += [one] if one and (len(runs) > 1 or re.search(r",0\d", one.text)) else run
    return tuple(joined)


def _syntax_message(error: yaml.MarkedYAMLError, text: str, name: str) -> str:
    lines = text.split("\n")
    line = min(error.problem_mark.line + 1 if error.problem_mark else 1, len(lines))
    start = error.context_mark.line + 1 if error.context_mark else line
    if "\t" in lines[line - 1]:
        remedy = "Indent with spaces, not tabs"
    elif lines[line - 1].startswith("```"):
        remedy = "Remove the ``` lines, which belong to the page that this was copied from"
    elif "flow" in (error.context or "") or "quoted" in (error.context or ""):
        remedy = f"Check the brackets, quotes and commas from line {start} on"
    else:
        line = start if "simple key" in (error.context or "") else line
        remedy = "Check the indentation here and just above, and that each key ends in a colon and a space"
    return f"{name}, line {line}: not valid YAML ({error.problem}). {remedy}."
