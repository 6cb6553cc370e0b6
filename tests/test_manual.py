"""The manual's commands, examples and links."""

import os
import re
import shlex
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
import typer
import yaml

from support.boards import starter_file
from support.tools import ROOT, tbmimo
from tbmimo.cli import build_app

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
#: The starter that a page's bench.yaml is, where that is not the simulator's.
BOARDS = {"emulator.md": "pluto"}


def blocks(page, *languages):
    found = re.findall(r"^ *```(\w+)\n(.*?)^ *```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)
    return [text for language, text in found if language in languages]


def pages_with(*languages):
    return pytest.mark.parametrize(
        "page", [p for p in PAGES if blocks(p, *languages)], ids=lambda page: page.name
    )


def prepare(folder, page):
    """The bench.yaml and run.h5 that a page takes for granted."""
    text = "".join(blocks(page, "sh", "python"))
    config = starter_file(folder, BOARDS.get(page.name, "sim"), timing={"pulses": 8})
    if "run.h5" in text and "-o run.h5" not in text:
        tbmimo("capture", "sim:", "--config", config, "--cpis", 3, "-o", folder / "run.h5")


def run(command, folder):
    """Run it in a process group of its own, so that nothing that it starts outlives it."""
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    with (folder / "output.txt").open("w") as output:
        process = subprocess.Popen(
            command, cwd=folder, env=environment, stdout=output, stderr=output, start_new_session=True
        )
        try:
            process.wait(220)
        finally:
            with suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    text = (folder / "output.txt").read_text()
    assert process.returncode == 0, text
    return text


@pages_with("sh")
def test_the_commands_run(page, tmp_path):
    prepare(tmp_path, page)
    output = run(["sh", "-ec", "".join(blocks(page, "sh"))], tmp_path)
    if page.name == "first-capture.md":
        angles = re.findall(r'"theta_deg": ([-\d.]+)', output)
        assert list(map(float, angles)) == pytest.approx([-15, 5, 15] * 3, abs=0.1)
        assert "warning" not in output


@pages_with("python")
def test_the_python_runs(page, tmp_path):
    prepare(tmp_path, page)
    code = "".join(blocks(page, "python"))
    calls = "".join(f"{name}()\n" for name in re.findall(r"^def (test_\w+)\(\)", code, re.MULTILINE))
    run([sys.executable, "-c", code + calls], tmp_path)


@pages_with("console")
def test_commands_that_cannot_run_here_at_least_parse(page):
    root = typer.main.get_command(build_app())
    for line in re.findall(r"^ *(?:\$ )?tbmimo ([^>#&\n]*)", "".join(blocks(page, "console")), re.MULTILINE):
        command, words = root, shlex.split(line)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        command.make_context(command.name, words)


@pages_with("yaml")
def test_the_yaml_parses(page):
    assert all(isinstance(yaml.safe_load(text), dict) for text in blocks(page, "yaml"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere_and_the_readme_lists_every_page(page):
    for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings
            ]
    assert page.name == "README.md" or f"(docs/{page.name})" in PAGES[0].read_text("utf-8")
