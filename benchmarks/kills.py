"""`kill -9` a capture at a random moment, 100 times, and count how often every committed CPI survives."""

import contextlib
import io
import json
import random
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import h5py
import numpy as np

from tbmimo.cli import build_app

KILLS = 100
#: More than any capture here reaches before it is killed.
CPIS = 2000
#: So small that a capture spends much of its time inside commits.
CONFIG = """
carrier_hz: 2.4 GHz
array: {origins: [0, 1], rx: [0, 0.5]}
timing: {multiplexing: tdm, pulses: 4}
range: {max_m: 20}
scene: {echo_dbfs: -40, targets: [{theta_deg: 12, range_m: 10}]}
"""


def run(*arguments: object) -> str:
    """A command's output. It runs in this process, which saves 300 starts of Python."""
    with contextlib.redirect_stdout(io.StringIO()) as output, contextlib.redirect_stderr(io.StringIO()):
        build_app()([str(argument) for argument in arguments], standalone_mode=False)
    return output.getvalue()


def kill_capture(config: Path, path: Path, delay_s: float) -> None:
    command = ["capture", "sim:", "--config", str(config), "--cpis", str(CPIS), "--raw", "-o", str(path)]
    with subprocess.Popen([sys.executable, "-m", "tbmimo", *command], stderr=subprocess.DEVNULL) as capture:
        while not path.exists() and capture.poll() is None:
            time.sleep(0.001)
        time.sleep(delay_s)
        capture.kill()


def counted(path: Path) -> int:
    """The file's own counter, as HDF5 reads it with no help from tbmimo."""
    with contextlib.suppress(OSError), h5py.File(path, "r", swmr=True) as file:
        return int(file["committed"][()])
    with h5py.File(path, "r") as file:
        return int(file["committed"][()])


def survives(path: Path, committed: int, whole: h5py.File) -> bool:
    """Whether `info`, `estimate` and `recover` give every committed CPI, equal to an unkilled capture's."""
    summary = json.loads(run("info", path, "--json"))
    lines = run("estimate", path, "--method", "vandermonde", "--targets", 1, "--json").splitlines()
    run("recover", path, "-o", saved := path.with_name("saved.h5"), "--force")
    with h5py.File(saved, "r") as file:
        same = all(np.array_equal(file[name], whole[name][:committed]) for name in ("cpi", "tensor", "raw"))
    return same and not summary["finished"] and summary["cpis"] == len(lines) == committed


def main() -> None:
    rng = random.Random(0)
    counts, survived = [], 0
    with tempfile.TemporaryDirectory() as name:
        config, whole_path, path = (Path(name, part) for part in ("bench.yaml", "whole.h5", "killed.h5"))
        config.write_text(CONFIG)
        run("capture", "sim:", "--config", config, "--cpis", CPIS, "--raw", "-o", whole_path)
        with h5py.File(whole_path, "r") as whole:
            for _ in range(KILLS):
                kill_capture(config, path, rng.uniform(0, 0.25))
                counts.append(counted(path))
                survived += survives(path, counts[-1], whole)
                path.unlink()
    print(f"{survived} of {KILLS} kills kept every committed CPI ({min(counts)} to {max(counts)} CPIs each)")
    if survived < KILLS:
        sys.exit(1)


if __name__ == "__main__":
    main()
