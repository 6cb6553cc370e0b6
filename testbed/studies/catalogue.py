"""From a name or a file to studies that are ready to run."""

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from pathlib import Path
from typing import Any, TypeAlias

from tbmimo.benches import build_bench
from tbmimo.dsp.doa.methods import METHODS
from tbmimo.methods import Method, OwnEstimator, estimator_for, name_of
from tbmimo.model.bench import Bench
from tbmimo.model.config.checker import Checker
from tbmimo.model.config.reader import check_config, read_config, read_section, read_yaml
from tbmimo.model.config.tree import tree_of
from tbmimo.model.errors import InputError
from tbmimo.model.protocols import Estimator
from tbmimo.studies.cases import Case
from tbmimo.studies.schema import Changes, Plot, StudyConfig
from tbmimo.studies.trials import draw_trial

SHIPPED = {
    path.stem: path for path in sorted(Path(__file__).parent.glob("example*.yaml"), key=lambda p: p.stem)
}
#: The name that stands for all shipped studies.
PAPER = "paper"
#: Gives the study's bench after these changes, of which the last is the sweep's.
_Benches: TypeAlias = Callable[[Sequence[Changes]], Bench]


@dataclass(frozen=True)
class Study:
    name: str
    config: StudyConfig
    cases: tuple[Case, ...]
    plots: tuple[Plot, ...]


def load_studies(source: str, overrides: Mapping[str, Any]) -> list[Study]:
    """The studies that a shipped name, a study file or a bench config stands for, with some keys replaced."""
    if Path(source).is_file():
        return [_load(Path(source), overrides)]
    if source == PAPER:
        return [_load(path, overrides) for path in SHIPPED.values()]
    if source in SHIPPED:
        return [_load(SHIPPED[source], overrides)]
    names = ", ".join([PAPER, *SHIPPED])
    raise InputError(f"There is no file {source}. Give a bench config, a study file, or one of {names}.")


def study_of(bench: Bench, name: str, overrides: Mapping[str, Any]) -> Study:
    """The study of a bench in memory. What it sweeps changes as in `Bench.replace`."""
    whole = bench.config.model_dump(mode="json")

    def changed(steps: Sequence[Changes]) -> Bench:
        data = reduce(_changed, steps, whole)
        changes = {key: data[key] for key in {key.split(".")[0] for step in steps for key in step}}
        return bench.replace(**changes) if changes else bench

    return _study(name, "The bench", StudyConfig(bench=name), overrides, changed)


def _load(path: Path, overrides: Mapping[str, Any]) -> Study:
    data = read_yaml(path)
    is_study = isinstance(data, dict) and "bench" in data
    config = read_section(path, StudyConfig) if is_study else StudyConfig(bench=path.name)
    bench_path = path.parent / config.bench
    whole = read_config(bench_path).model_dump(mode="json")

    def changed(steps: Sequence[Changes]) -> Bench:
        keys = ", ".join(
            f"{key} = {new}" if step is steps[-1] else key for step in steps for key, new in step.items()
        )
        where = f"{bench_path} with the study's {keys}" if keys else str(bench_path)
        return build_bench(
            check_config(reduce(_changed, steps, whole), where, bench_path.parent), bench_path.parent
        )

    return _study(path.stem, str(path), config, overrides, changed)


def _study(
    name: str, where: str, config: StudyConfig, overrides: Mapping[str, Any], changed: _Benches
) -> Study:
    # The schema knows only our own methods, so no file can name code to run.
    given = {key: value for key, value in overrides.items() if key != "methods"}
    config = Checker("Options", StudyConfig).check(tree_of(config.model_dump(mode="json") | given))
    named = _named(overrides.get("methods", config.methods))
    config = config.model_copy(update={"methods": tuple(named)})
    own = tuple(run for run in named.values() if isinstance(run, OwnEstimator))
    cases = tuple(_cases(config, changed, own, where))
    if "phi" in (config.plots or ()) and all(case.bench.geometry.is_linear for case in cases):
        raise InputError(f"{where}: a linear array has no phi to plot. Remove phi from plots.")
    several = any(len(case.bench.config.scene.targets) > 1 for case in cases)
    if "resolution" in (config.plots or ()) and not several:
        raise InputError(f"{where}: resolution takes two targets. Add one, or remove resolution from plots.")
    return Study(name, config, cases, config.plots or (("rmse", "resolution") if several else ("rmse",)))


def _named(methods: Sequence[Method]) -> dict[str, Estimator]:
    """Each method under a name of its own. Functions that share one, such as lambdas, are numbered."""
    names = [name_of(method) for method in methods if isinstance(method, str)]
    if not methods or len(set(names)) < len(names):
        raise InputError("`methods` must list at least one method, and each only once.")
    named: dict[str, Estimator] = {}
    for method in methods:
        run, name = estimator_for(method), name_of(method)
        if isinstance(run, OwnEstimator) and not isinstance(method, str):
            numbered = (f"{run.name}-{number}" for number in itertools.count(2))
            name = next(
                each for each in itertools.chain([name], numbered) if each not in (*named, *names, *METHODS)
            )
            run = replace(run, name=name)
        named[name] = run
    return named


def _cases(
    study: StudyConfig, changed: _Benches, own: tuple[OwnEstimator, ...], where: str
) -> Iterator[Case]:
    variants = [
        ("", {}, study.methods),
        *((v.name, v.set, v.methods or study.methods) for v in study.compare),
    ]
    for name, changes, methods in variants:
        for value in study.sweep.values if study.sweep else (None,):
            bench = changed([study.set, changes, {study.sweep.key: value} if study.sweep else {}])
            if not bench.config.scene.targets:
                raise InputError(f"{where} has no targets to study. List some under scene.targets.")
            draw_trial(bench, 0)  # A scene that cannot be simulated is refused now, not by a worker.
            for swerling in study.swerling or (None,):
                yield Case.of(bench, name, value, swerling, methods, study.snrs_db, own)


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
