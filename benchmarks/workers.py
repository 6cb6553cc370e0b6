"""Two workers beside one, on a study and on a batch of recordings. Start-up is included."""

import statistics
import tempfile
import time
from pathlib import Path

import yaml

from benchmarks.measure import Table, starter, tbmimo

MIN_GAIN = 1.7
RECORDINGS, CPIS = 12, 200
#: One worker and two take turns at least so often and so long, and their medians count. A shared machine's
#: speed varies by a third from one quarter minute to the next, so a short job needs more turns.
MIN_ROUNDS, MIN_S = 3, 240.0


def main() -> None:
    table = Table("Work", "One worker, s", "Two, s", "Gain")
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bench.yaml").write_text(yaml.safe_dump(starter("sim", timing={"pulses": 8})))
        tbmimo("capture", "sim:", "-c", "bench.yaml", "--cpis", CPIS, "-o", "run.h5", folder=folder)

        def study(jobs: int, *options: str) -> object:
            tbmimo("study", "example1", *options, "-j", jobs, "-o", jobs, "--force", folder=folder)
            return [path.read_bytes() for path in sorted(Path(folder, str(jobs)).glob("*.csv"))]

        def batch(jobs: int) -> object:
            return tbmimo("estimate", *["run.h5"] * RECORDINGS, "--json", "-j", jobs, folder=folder)

        runs = {
            "`study example1`": study,
            "A short study: the same with `-m vandermonde,ml`": lambda jobs: study(
                jobs, "-m", "vandermonde,ml"
            ),
            f"`estimate`, {RECORDINGS} recordings of {CPIS} CPIs": batch,
        }
        for name, run in runs.items():
            answers, spans = [], []
            while len(spans) < 2 * MIN_ROUNDS or sum(spans) < MIN_S:
                for jobs in (1, 2):
                    start = time.perf_counter()
                    answers.append(run(jobs))
                    spans.append(time.perf_counter() - start)
            assert answers[0], "there is no output"
            assert all(answer == answers[0] for answer in answers), "the runs gave different numbers"
            times = statistics.median(spans[::2]), statistics.median(spans[1::2])
            gain = times[0] / times[1]
            table.row(name, *(f"{value:.1f}" for value in times), f"{gain:.2f}", met=gain >= MIN_GAIN)
    table.finish()


if __name__ == "__main__":
    main()
