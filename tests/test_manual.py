"""The manual's commands, examples and links."""

import os
import re
import signal
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest

from support.boards import starter_file
from support.manual import check_console, check_prose, check_yaml
from support.tools import ROOT, tbmimo
from tbmimo import InputError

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
    if page.name == "README.md":
        # The walker goes between -12 deg at 8 m and 12 deg at 3 m, and the error bars are 3 deg wide.
        rows = re.findall(r"^ +(-?\d+\.\d+) +\S+ +(\d+\.\d+) ", output, re.MULTILINE)
        assert sum(abs(float(theta)) < 21 and 2 < float(range_m) < 9 for theta, range_m in rows) >= 3
        assert re.search(r" track\b", output)


@pages_with("python")
def test_the_python_runs(page, tmp_path):
    prepare(tmp_path, page)
    code = "".join(blocks(page, "python"))
    calls = "".join(f"{name}()\n" for name in re.findall(r"^def (test_\w+)\(\)", code, re.MULTILINE))
    run([sys.executable, "-c", code + calls], tmp_path)


@pages_with("console")
def test_commands_that_cannot_run_here_at_least_parse(page):
    assert sum(map(check_console, blocks(page, "console")))


@pages_with("yaml")
def test_the_yaml_parses(page, tmp_path):
    for text in blocks(page, "yaml"):
        check_yaml(text, tmp_path)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_options_and_keys_in_the_prose_exist(page):
    check_prose(page.read_text("utf-8"))


@pytest.mark.parametrize(
    ("line", "right", "wrong", "complaint"),
    [
        ("tbmimo estimate run.h5 {}  # a comment", "--track", "--tracks", "No such option"),
        ("$ tbmimo calibrate {} sim: -c b.yaml -o c.h5\nits output", "background", "empty", "no command"),
        ("tbmimo capture sim: -c b.yaml -o r.h5 --cpis {}", "3", "many", "valid int"),
        ("{} demo", "tbmimo", "tbmino", "no check"),
        ("make {}", "test", "tests", "no target"),
        ("python -m benchmarks {}", "speed", "sped", "no benchmark"),
        ("python examples/{}.py", "closed_loop", "open_loop", "no script"),
        ('python -m pip install ".[view,{}]"', "als", "gui", "no extra"),
        ("pytest tests/{}", "hw", "hardware", "no path"),
        ("pytest {} board.xml", "--board-dump", "--dump", "no option"),
        ("dask worker tcp://HOST:8786 {} 2 &", "--nworkers", "--workers", "No such option"),
    ],
)
def test_a_wrong_command_fails_its_check(line, right, wrong, complaint):
    assert check_console(line.format(right)) == 1
    with pytest.raises(Exception, match=complaint):
        check_console(line.format(wrong))


@pytest.mark.parametrize(
    ("text", "right", "wrong"),
    [
        ("timing:\n  {}: 24", "captures", "capture"),
        ("beamspace:\n  weights: {}", "dft", "fft"),
        ("bench: bench.yaml\n{}: 5", "trials", "trails"),
        ("bench: bench.yaml\nset:\n  timing.{}: 8", "pulses", "pulse"),
    ],
)
def test_wrong_yaml_fails_its_check(text, right, wrong, tmp_path):
    check_yaml(text.format(right), tmp_path)
    with pytest.raises(InputError, match=wrong):
        check_yaml(text.format(wrong), tmp_path)


@pytest.mark.parametrize(
    "span", ["--tracks", "capture --track", "tbmimo init sim --rooms", "timing.pulse: 8"]
)
def test_wrong_prose_fails_its_check(span):
    with pytest.raises(AssertionError, match="there is no"):
        check_prose(f"Use `{span}` here.")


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
