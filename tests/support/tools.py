"""Benches, the command line and the real recordings."""

import subprocess
import sys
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
    command = [sys.executable, "-m", "tbmimo", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, cwd=cwd, timeout=200, check=False)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stdout + done.stderr
    return done


def real_data(name):
    """The path of one of other people's recordings, which the project does not ship."""
    path = ROOT.parent / "shared" / "data" / name
    if not path.exists():
        pytest.skip(f"the real recording {name} is not beside this checkout")
    return path
