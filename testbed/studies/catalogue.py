"""From a name or a file to studies that are ready to run."""

import copy
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from tbmimo.benches import build_bench
from tbmimo.model.config.checker import Checker
from tbmimo.model.config.reader import check_config, read_config, read_section, read_yaml
from tbmimo.model.config.tree import tree_of
from tbmimo.model.errors import InputError
from tbmimo.studies.cases import Case
from tbmimo.studies.schema import Changes, Plot, StudyConfig
from tbmimo.studies.trials import draw_trial

SHIPPED = {
    path.stem: path for path in sorted(Path(__file__).parent.glob("example*.yaml"), key=lambda p: p.stem)
}
#: The name that stands for all shipped studies.
PAPER = "paper"


@dataclass(frozen=True)
class Study:
    name: str
    config: StudyConfig
    cases: tuple[Case, ...]
    plots: tuple[Plot, ...]


def load_studies(source: str, overrides: Mapping[str, object]) -> list[Study]:
    """The studies that a shipped name, a study file or a bench config stands for, with some keys replaced."""
    if Path(source).is_file():
        return [_load(Path(source), overrides)]
    if source == PAPER:
        return [_load(path, overrides) for path in SHIPPED.values()]
    if source in SHIPPED:
        return [_load(SHIPPED[source], overrides)]
    names = ", ".join([PAPER, *SHIPPED])
    raise InputError(f"There is no file {source}. Give a bench config, a study file, or one of {names}.")


def _load(path: Path, overrides: Mapping[str, object]) -> Study:
    data = read_yaml(path)
    is_study = isinstance(data, dict) and "bench" in data
    config = read_section(path, StudyConfig) if is_study else StudyConfig(bench=path.name)
    config = Checker("Options", StudyConfig).check(tree_of(config.model_dump(mode="json") | dict(overrides)))
    cases = tuple(_cases(config, path.parent / config.bench))
    if "phi" in (config.plots or ()) and all(case.bench.geometry.is_linear for case in cases):
        raise InputError(f"{path}: a linear array has no phi to plot. Remove phi from plots.")
    several = any(len(case.bench.config.scene.targets) > 1 for case in cases)
    if "resolution" in (config.plots or ()) and not several:
        raise InputError(f"{path}: resolution takes two targets. Add one, or remove resolution from plots.")
    return Study(path.stem, config, cases, config.plots or (("rmse", "resolution") if several else ("rmse",)))


def _cases(study: StudyConfig, bench_path: Path) -> Iterator[Case]:
    base = _changed(read_config(bench_path).model_dump(mode="json"), study.set)
    variants = [
        ("", {}, study.methods),
        *((v.name, v.set, v.methods or study.methods) for v in study.compare),
    ]
    for name, changes, methods in variants:
        for value in study.sweep.values if study.sweep else (None,):
            step: Changes = {study.sweep.key: value} if study.sweep else {}
            keys = ", ".join([*study.set, *changes, *(f"{key} = {new}" for key, new in step.items())])
            where = f"{bench_path} with the study's {keys}" if keys else str(bench_path)
            config = check_config(_changed(_changed(base, changes), step), where, bench_path.parent)
            if not config.scene.targets:
                raise InputError(f"{where} has no targets to study. List some under scene.targets.")
            bench = build_bench(config, bench_path.parent)
            draw_trial(bench, 0)  # A scene that cannot be simulated is refused now, not by a worker.
            for swerling in study.swerling or (None,):
                yield Case.of(bench, name, value, swerling, methods, study.snrs_db)


def _changed(data: dict[str, Any], changes: Changes) -> dict[str, Any]:
    """A copy of the config's data with new values at dotted keys. Lists are indexed from 0."""
    data = copy.deepcopy(data)
    for key, value in changes.items():
        *parents, last = key.split(".")
        node = data
        for part in parents:
            node = node[_place(node, part, key)]
        node[_place(node, last, key)] = copy.deepcopy(value)
    return data


def _place(node: object, part: str, key: str) -> Any:
    if isinstance(node, dict) and part in node:
        return part
    if isinstance(node, list) and part.isdecimal() and int(part) < len(node):
        return int(part)
    if isinstance(node, dict) and node:
        remedy = f"Use one of {', '.join(node)} there."
    elif isinstance(node, list) and node:
        remedy = f"That is a list: use an index from 0 to {len(node) - 1}."
    else:
        remedy = "Write that part of the bench config out in full, or set the whole of it."
    raise InputError(f"The study changes {key}, but the bench config has no {part!r} there. {remedy}")
