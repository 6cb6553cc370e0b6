"""The live view in headless Chromium, on a Quad-MxFE's recording: frames a second, and memory over time.

`python -m benchmarks.view MINUTES` runs it for another time than ten minutes.
"""

import shutil
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import NamedTuple

import psutil
from playwright.sync_api import Page, sync_playwright

import tbmimo
from benchmarks.measure import TBMIMO, Table, bench_of, starter
from tbmimo.pipeline.recorder import Recorder

CPIS, MIN_FRAMES_PER_S, MAX_GROWTH = 300, 10.0, 1.1
#: The run is cut into this many parts. The first is a warm-up, in which the history fills.
PARTS = 10
#: Counts the CPIs that reach the screen, and plays the recording again whenever it ends.
WATCHER = """() => {
  window.shown = 0;
  new MutationObserver(() => shown++).observe(byId("heading"), {childList: true});
  setInterval(() => state.paused && byId("pause").click(), 300);
}"""


class Sample(NamedTuple):
    time_s: float
    frames: int
    #: Of the view, and of the browser.
    cpu_s: tuple[float, float]
    memory_mb: tuple[float, float]


def record(path: Path) -> None:
    """The starter's three targets, through the real driver and the emulator."""
    clean = {"impairments": {"channel_errors": False, "leakage_db": False}}
    bench = bench_of(starter("quad-mxfe", scene=clean))
    with (
        tbmimo.emulate(bench) as board,
        tbmimo.open(board.uri, bench, cpis=CPIS) as source,
        Recorder(path, source.header) as recorder,
    ):
        for frame in source:
            recorder.append(frame)


def sample(page: Page, view: psutil.Process) -> Sample:
    frames = page.evaluate("shown")
    # Without this, the browser's memory is mostly garbage that it has not yet cared to collect.
    page.request_gc()
    browser = [child for child in psutil.Process().children(recursive=True) if "chrom" in child.name()]
    cpu_s = [sum(sum(each.cpu_times()[:2]) for each in group) for group in ([view], browser)]
    memory_mb = [sum(each.memory_full_info().uss for each in group) / 1e6 for group in ([view], browser)]
    return Sample(time.monotonic(), frames, (cpu_s[0], cpu_s[1]), (memory_mb[0], memory_mb[1]))


def watch(path: Path, minutes: float) -> list[Sample]:
    command = [*TBMIMO, "view", path, "--port", "0", "--no-browser"]
    flags = ["--disable-gpu", "--disable-background-networking", "--disable-component-update"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as view,
        sync_playwright() as playwright,
    ):
        try:
            browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=flags)
            page = browser.new_page(viewport={"width": 1366, "height": 768})
            page.goto(view.stdout.readline())
            page.wait_for_selector("#targets td")
            page.check("#fast")
            page.evaluate(WATCHER)
            samples = []
            for _ in range(PARTS):
                page.wait_for_timeout(60e3 * minutes / PARTS)
                samples.append(sample(page, psutil.Process(view.pid)))
            return samples
        finally:
            view.terminate()


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        record(path := Path(folder, "run.h5"))
        samples = watch(path, float(sys.argv[1]) if sys.argv[1:] else 10.0)
    first, last, table = samples[0], samples[-1], Table("Figure", "Measured")
    frames = last.frames - first.frames
    rate = frames / (last.time_s - first.time_s)
    table.row("Frames a second", f"{rate:.1f}", met=rate >= MIN_FRAMES_PER_S)
    for side, name in enumerate(("the view", "Chromium")):
        table.row(
            f"CPU time of {name}", f"{1e3 * (last.cpu_s[side] - first.cpu_s[side]) / frames:.0f} ms a frame"
        )
        sizes_mb = [each.memory_mb[side] for each in samples]
        early_mb, late_mb = statistics.median(sizes_mb[1:4]), statistics.median(sizes_mb[-3:])
        series = " ".join(f"{size_mb:.0f}" for size_mb in sizes_mb)
        table.row(f"Memory of {name}", f"{series} MB", met=late_mb <= MAX_GROWTH * early_mb)
    table.finish()


if __name__ == "__main__":
    main()
