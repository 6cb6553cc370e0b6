"""Benches, the command line and the real recordings."""

import atexit
import json
import os
import subprocess
import sys
import tempfile
import threading
from functools import cache
from pathlib import Path

import pytest

from tbmimo.benches import build_bench
from tbmimo.model.config.schema import BenchConfig

ROOT = Path(__file__).resolve().parents[2]


def make_bench(**sections):
    """A bench from config sections given as dicts."""
    return build_bench(BenchConfig.model_validate(sections))


def tbmimo(*arguments, code=0, cwd=None):
    """Run the command in a process of its own; check its exit code, and that it shows no traceback."""
    words = list(map(str, arguments))
    if sys.platform == "linux" and _environment() == _ENVIRONMENT and not _FORKING.locked():
        done = _forked(words, cwd or Path.cwd())
    else:
        command = [sys.executable, "-m", "tbmimo", *words]
        done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=200, check=False)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done


def _environment():
    """The variables that only a new interpreter would heed."""
    return {
        name: value for name, value in os.environ.items() if name.startswith(("PYTHON", "LD_", "LC_", "LANG"))
    }


_ENVIRONMENT, _FORKING = _environment(), threading.Lock()


@cache
def _forker():
    script = Path(__file__).with_name("forker.py")
    forker = subprocess.Popen(
        [sys.executable, script], stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
    )
    atexit.register(forker.kill)
    return forker


def _forked(words, folder):
    with _FORKING, tempfile.NamedTemporaryFile("r") as out, tempfile.NamedTemporaryFile("r") as err:
        try:
            print(
                json.dumps([str(folder), dict(os.environ), out.name, err.name, *words]),
                file=_forker().stdin,
                flush=True,
            )
            code = int(_forker().stdout.readline())
        except BaseException:
            _forker.cache_clear()  # Its answer would go to the next command.
            raise
        return subprocess.CompletedProcess(words, code, out.read(), err.read())


def real_data(name):
    """The path of one of other people's recordings, which the project does not ship."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the real recording {name} is not beside this checkout")
    return path
