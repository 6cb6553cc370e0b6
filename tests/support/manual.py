"""Checks of what the manual shows and the tests cannot run. Each raises where a reader would be misled."""

import re
import shlex
import tomllib
from functools import cache

import typer
import yaml

from support.boards import starter_file
from support.tools import ROOT
from tbmimo import load_bench
from tbmimo.cli import build_app
from tbmimo.model.config.checker import sections_of
from tbmimo.model.config.schema import BenchConfig
from tbmimo.studies.catalogue import load_studies

#: Programs of the reader's system, whose options are not ours to know.
FOREIGN = {".", ".venv\\Scripts\\activate", "conda", "jupyter", "jupytext", "ssh", "sudo"}


@cache
def _commands():
    return typer.main.get_command(build_app())


def _parse(command, words):
    while hasattr(command, "commands"):
        name, *words = words
        context = command.make_context(command.name, [], resilient_parsing=True)
        command = command.get_command(context, name)
        assert command, f"there is no command {name}"
    command.make_context(command.name, words)


def _tbmimo(words):
    _parse(_commands(), words)


def _dask(words):
    from distributed.cli import dask_scheduler, dask_worker

    _parse({"scheduler": dask_scheduler, "worker": dask_worker}[words[0]].main, words[1:])


def _make(words):
    for target in words:
        assert f"\n{target}:" in (ROOT / "Makefile").read_text("utf-8"), f"there is no target {target}"


def _pytest(words):
    for word in words:
        if word.startswith("tests/"):
            assert (ROOT / word).exists(), f"there is no path {word}"
        elif word.startswith("--"):
            assert f'"{word}"' in (ROOT / "tests/conftest.py").read_text(), f"there is no option {word}"


def _python(words):
    if words[0] != "-m":
        assert (ROOT / words[0]).is_file(), f"there is no script {words[0]}"
    elif words[1] == "pip":
        project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
        for extra in re.findall(r"\w+", " ".join(re.findall(r"\[(.*?)\]", " ".join(words)))):
            assert extra in project["optional-dependencies"], f"there is no extra {extra}"
        for version in re.findall(r"tbmimo-([\d.]+)-", " ".join(words)):
            assert version == project["version"], f"there is no release {version}"
    elif words[1].startswith("benchmarks"):
        for name in words[1].split(".")[1:] or words[2:]:
            assert (ROOT / f"benchmarks/{name}.py").is_file(), f"there is no benchmark {name}"
    else:
        assert words[1] == "venv", f"there is no check for python -m {words[1]}"


_CHECKS = {
    "tbmimo": _tbmimo,
    "dask": _dask,
    "make": _make,
    "pytest": _pytest,
    "python": _python,
    "python3": _python,
}


def check_console(text):
    """Check each command of a block, and give how many that were. Beside `$ ` prompts, the rest is output."""
    lines = re.findall(r"^ *\$ (.*)", text, re.MULTILINE) or text.splitlines()
    checked = 0
    for line in filter(None, (re.split("[>#&]", line)[0].strip() for line in lines)):
        program, *words = shlex.split(line.replace("\\", "\\\\"))
        if program not in FOREIGN:
            assert program in _CHECKS, f"there is no check for {program}"
            _CHECKS[program](words)
            checked += 1
    return checked


def check_yaml(text, folder):
    """Read a block as a study of the simulator's starter, or as a config, which may leave `array` out."""
    keys, path = yaml.safe_load(text), folder / "block.yaml"
    if "bench" in keys:
        starter_file(folder, "sim")
        path.write_text(text, "utf-8")
        load_studies(str(path), {})
    else:
        path.write_text(
            text + "\narray: {subarray: {count: 8, spacing: 0.5}}" * ("array" not in keys), "utf-8"
        )
        load_bench(path)


def _options(command):
    own = {name for parameter in command.params for name in parameter.opts}
    return own.union(*map(_options, getattr(command, "commands", {}).values()))


def check_prose(text):
    """Check the options and the dotted config keys that a page names between backticks."""
    sections = {path.split(".")[-1]: section for path, section in sections_of(BenchConfig, "")}
    for span in re.findall(r"`([^`]+)`", re.sub(r"```.*?```", "", text, flags=re.DOTALL)):
        command, words = _commands(), span.removeprefix("tbmimo ").split()
        if span.startswith("--") or words[0] in command.commands:
            while words and words[0] in getattr(command, "commands", ()):
                command = command.commands[words.pop(0)]
            for option in re.findall(r"--[\w-]+", span):
                assert option in _options(command) | {"--help"}, f"there is no option {option} in {span}"
        elif (key := re.match(r"(\w+)\.(\w+)", span)) and key[1] in BenchConfig.model_fields:
            assert key[2] in sections[key[1]].model_fields, f"there is no key {key[0]}"
