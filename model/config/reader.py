"""From YAML as people type it to a checked config, or to any other `Section`."""

import os
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar, get_args

from tbmimo.model.config.array import MAX_POSITIONS
from tbmimo.model.config.checker import Checker
from tbmimo.model.config.fields import Section
from tbmimo.model.config.scalars import guess_scalar
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.config.tables import SUFFIXES, read_positions
from tbmimo.model.config.text import read_text
from tbmimo.model.config.tree import Node, Pairs, Scalar, parse_tree, tree_of
from tbmimo.model.errors import InputError

SectionT = TypeVar("SectionT", bound=Section)


def read_config(path: Path) -> BenchConfig:
    """Read and check a config file."""
    return _check(_with_tables(parse_tree(read_text(path), str(path)), path.parent), BenchConfig, str(path))


def parse_config(text: str, name: str = "config") -> BenchConfig:
    """Check the YAML text; `name` says in messages where it came from."""
    return _check(parse_tree(text, name), BenchConfig, name)


def check_config(data: object, name: str = "config", folder: Path = Path()) -> BenchConfig:
    """Check plain data, whose values may be text such as "2.4 GHz". Its tables are looked for in `folder`."""
    return _check(_with_tables(tree_of(data), folder), BenchConfig, name)


def read_section(path: Path, model: type[SectionT]) -> SectionT:
    """Read and check a YAML file of any schema. A field of type `Any` gets plain data."""
    return _check(parse_tree(read_text(path), str(path)), model, str(path))


def read_yaml(path: Path) -> Any:
    """A YAML file as plain data. What only a schema could make sense of stays text, for `check_config`."""
    return Checker(str(path), Any).check(parse_tree(read_text(path), str(path)))


def named_file(name: str, folder: Path) -> Path | None:
    """The file that a config names. One written on Windows may part its folders with backslashes."""
    paths = (folder / name, folder / name.replace("\\", "/"))
    return next(filter(os.path.isfile, paths), None)


def _with_tables(tree: Node, folder: Path) -> Node:
    """The tree with the positions of each table that it names, so that a recording needs no other file."""

    def filled(array: Pairs) -> Pairs:
        units = (
            value.text
            for key, value in array.pairs
            if key.text.lower() == "unit" and isinstance(value, Scalar)
        )
        unit = next(units, "wavelength").lower()
        return replace(array, pairs=tuple((key, positions(key, value, unit)) for key, value in array.pairs))

    def positions(key: Scalar, value: Node, unit: str) -> Node:
        if not (
            key.text.lower() in MAX_POSITIONS
            and isinstance(value, Scalar)
            and value.text.lower().endswith(SUFFIXES)
        ):
            return value
        if (path := named_file(value.text, folder)) is None:
            raise InputError(
                f"array.{key.text}: there is no file {folder / value.text}. Give it relative to the config."
            )
        return tree_of(read_positions(path, unit))

    if not isinstance(tree, Pairs):
        return tree
    pairs = (
        (key, filled(value) if key.text.lower() == "array" and isinstance(value, Pairs) else value)
        for key, value in tree.pairs
    )
    return replace(tree, pairs=tuple(pairs))


def _check(tree: Node, model: type[SectionT], name: str) -> SectionT:
    if isinstance(tree, Scalar) and not tree.text:
        raise InputError(f"{name} is empty. `tbmimo init sim` prints a config to start from.")
    if isinstance(tree, Pairs) and "format_version" in model.model_fields:
        _refuse_newer(tree, max(get_args(model.model_fields["format_version"].annotation)), name)
    section: SectionT = Checker(name, model).check(tree)
    return section


def _refuse_newer(tree: Pairs, newest: int, name: str) -> None:
    """Alone and first, since a newer format's keys would otherwise be listed as mistakes."""
    for key, value in tree.pairs:
        if key.text.lower() == "format_version" and isinstance(value, Scalar):
            number = guess_scalar(value.text)
            if isinstance(number, int | float) and number > newest:
                raise InputError(
                    f"{name}, line {key.line}: format_version {value.text} is newer than this release, "
                    f"which reads version {newest}. Upgrade tbmimo."
                )
