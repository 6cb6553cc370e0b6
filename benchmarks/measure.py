"""What the benchmarks share: fair timing, starter benches, and a table with verdicts."""

import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from tbmimo.benches import build_bench
from tbmimo.model.bench import Bench
from tbmimo.model.config.reader import parse_config
from tbmimo.starters import starter_path

TBMIMO = (sys.executable, "-m", "tbmimo")


def side_by_side(*jobs: Callable[[], object], rounds: int = 25, least_s: float = 0.1) -> list[float]:
    """Each job's median time in seconds. They take turns, so a busy machine slows all alike."""
    times: list[list[float]] = [[] for _ in jobs]
    # glibc keeps freed memory in proportion to the largest block that it has seen, up to 32 MiB. Without this
    # one, the size of our arrays would decide whether the peer pays for page faults.
    np.empty(30 << 20, np.uint8)
    for job in jobs:
        job()
    for _ in range(rounds):
        for job, own in zip(jobs, times, strict=True):
            start, calls = time.perf_counter(), 0
            while not calls or time.perf_counter() - start < least_s:
                job()
                calls += 1
            own.append((time.perf_counter() - start) / calls)
    return [statistics.median(own) for own in times]


def starter(board: str, **sections: dict[str, Any]) -> dict[str, Any]:
    """A starter config, with these keys of its sections replaced."""
    config = yaml.safe_load(starter_path(board).read_text())
    return config | {name: config.get(name, {}) | keys for name, keys in sections.items()}


def bench_of(config: dict[str, Any]) -> Bench:
    return build_bench(parse_config(yaml.safe_dump(config)))


def tbmimo(*arguments: object, folder: Path | str | None = None) -> str:
    """Run a command in a process of its own, and return what it prints."""
    done = subprocess.run(
        [*TBMIMO, *map(str, arguments)], cwd=folder, capture_output=True, text=True, check=False
    )
    if done.returncode:
        sys.exit(f"tbmimo {arguments[0]} failed: {done.stderr}")
    return done.stdout


class Table:
    """Prints Markdown rows as they come, and ends the process with 1 if any missed its target."""

    def __init__(self, *columns: str) -> None:
        self._missed = False
        print(f"| {' | '.join(columns)} |\n|{'---|' * len(columns)}", flush=True)

    def row(self, *cells: str, met: bool = True) -> None:
        self._missed |= not met
        print(f"| {' | '.join(cells)}{'' if met else ' (missed)'} |", flush=True)

    def finish(self) -> None:
        sys.exit(int(self._missed))
