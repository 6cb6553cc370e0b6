"""Every board in five simulated rooms at two gains, through the real drivers and the emulator.

Name boards, or `time`, to run only those: python -m benchmarks.room quad-mxfe time
"""

import itertools
import statistics
import sys
import time
from collections import Counter

import numpy as np

import tbmimo
from benchmarks.live_path import DEVICES, pyadi_rx
from benchmarks.measure import Table, bench_of, side_by_side
from benchmarks.rooms import (
    MOVING,
    ROOMS,
    STILL,
    Lab,
    Score,
    Seen,
    crossing_walkers,
    is_at,
    lab_in,
    still_target,
    walker,
)
from tbmimo.estimation import tracked
from tbmimo.model.adc_codes import AdcCodes
from tbmimo.model.capture import Capture
from tbmimo.pipeline.processing import Processor

GAINS_DB = (-30, -10)
QUAD = "quad-mxfe"
#: In each room and at each gain: the CPIs with a still target, each in a new place, and those of one walk.
CPIS = {QUAD: (8, 10), "fmcomms5": (4, 10), "pluto": (4, 10), "fmcomms2": (4, 3)}
CPIS |= {"adrv9009-zu11eg": (4, 3), "ad9081": (4, 3), "phaser": (2, 4)}
CROSSING_CPIS, APART_M = 10, 0.9
#: The least share found, the least found with no flag, and the most ghosts in a CPI.
TARGETS = {
    (QUAD, "still"): (0.92, 0.85, 0.3),
    (QUAD, "walker"): (0.9, 0.0, 0.5),
    (QUAD, "walker, vandermonde"): (0.8, 0.0, np.inf),
    ("fmcomms5", "walker"): (0.9, 0.0, 0.5),
}
MAX_WRONG, MIN_COVERED, MIN_TRACKED, MAX_RX_RATIO, MAX_OVER_MEDIAN = 0.05, 0.95, 0.8, 2.0, 5.0


def for_walkers(name: str) -> dict:
    if name == "phaser":  # Its ramps resolve a walk within one capture.
        return {"timing": {"capture_interval_s": 0.48}}
    # Whole buffers of the fast boards would not cross a network in 20 ms.
    return MOVING | {
        "timing": MOVING["timing"] | ({} if name.startswith(("pluto", "fmcomms")) else {"pulses": 4})
    }


def keep_tracks(run: list[Seen]) -> bool:
    """Whether each walker's commonest track after they pass is its commonest before, and not the other's.

    CPIs in which they are too close to be two targets are left out.
    """
    solve = tracked(tbmimo.estimate, run[0][0].bench)
    places = [[t.range_m * np.exp(1j * np.radians(t.theta_deg)) for t in truth] for _, truth in run]
    apart_m = np.abs(np.diff(places)[:, 0])
    numbers = [[Counter(), Counter()], [Counter(), Counter()]]
    for index, (frame, truth) in enumerate(run):
        targets = solve(frame).targets
        if apart_m[index] < APART_M:
            continue
        for own, true in zip(numbers[int(index > apart_m.argmin())], truth, strict=True):
            own.update(target.track for target in targets if is_at(target, true, 3.0, frame.bench))
    if not all(own for half in numbers for own in half):
        return False
    before, after = ([own.most_common(1)[0][0] for own in half] for half in numbers)
    return before == after and before[0] != before[1]


def measure(name: str, lab: Lab, rng: np.random.Generator, scores: dict[str, Score]) -> None:
    still_cpis, walker_cpis = CPIS[name]
    for _ in range(still_cpis):
        (seen,) = lab.watch([still_target(rng)], 1, STILL)
        scores["still"].add(seen, tbmimo.estimate(seen[0]))
    for seen in lab.watch([walker(rng)], walker_cpis, for_walkers(name)):
        scores["walker"].add(seen, tbmimo.estimate(seen[0]))
        if name == QUAD:
            scores["walker, vandermonde"].add(seen, tbmimo.estimate(seen[0], "vandermonde"))


def board_rows(name: str, table: Table) -> None:
    scores = {"still": Score(1.0 if name == QUAD else 5.0), "walker": Score(3.0 if name == QUAD else 5.0)}
    scores |= {"walker, vandermonde": Score(3.0)} if name == QUAD else {}
    refused, kept = 0, []
    for room, gain_db in itertools.product(range(len(ROOMS)), GAINS_DB):
        rng = np.random.default_rng([room, -gain_db])
        with lab_in(name, room, gain_db) as lab:
            try:
                lab.calibrate()
            except tbmimo.InputError as error:
                print(f"{name}, room {room}, {gain_db} dB: {error}", file=sys.stderr)
                refused += 1
                continue
            measure(name, lab, rng, scores)
            if name == QUAD:
                kept.append(keep_tracks(lab.watch(crossing_walkers(rng), CROSSING_CPIS, for_walkers(name))))
    runs = len(ROOMS) * len(GAINS_DB)
    table.row(
        name,
        f"{refused} of {runs} calibrations refused",
        *[""] * 7,
        met=not refused or (name, "walker") not in TARGETS,
    )
    for scene, score in scores.items():
        found, unflagged, ghosts, wrong = np.array(
            [score.found, score.unflagged, score.ghosts, score.wrong]
        ) / max(score.cpis, 1)
        least, least_unflagged, most_ghosts = TARGETS.get((name, scene), (0.0, 0.0, np.inf))
        met = found >= least and unflagged >= least_unflagged and ghosts <= most_ghosts
        met &= scene not in ("still", "walker") or wrong <= MAX_WRONG
        met &= (name, scene) != ("pluto", "walker") or score.covered >= MIN_COVERED
        errors = (
            f"{np.median(score.errors_deg):.2f}° ± {np.median(score.stds_deg):.2g}" if score.stds_deg else ""
        )
        shares = (
            f"{found:.0%} within {score.within_deg:g}°",
            f"{unflagged:.0%}",
            f"{ghosts:.2f}",
            f"{wrong:.0%}",
        )
        table.row(name, scene, str(score.cpis), *shares, errors, f"{score.covered:.0%}", met=met)
    if kept:
        text = f"two walkers who cross keep their tracks in {sum(kept)} of {runs} runs"
        table.row(name, text, *[""] * 7, met=sum(kept) >= MIN_TRACKED * runs)


def time_rows(table: Table) -> None:
    """From int16 to angles, for still targets in 24 places, beside pyadi-iio's rx() of a buffer as large."""
    rng, full_scale = np.random.default_rng(0), DEVICES[QUAD][1]
    with lab_in(QUAD, 0, max(GAINS_DB)) as lab:
        lab.calibrate()
        frames = [lab.watch([still_target(rng)], 1, STILL, raw=True)[0][0] for _ in range(24)]
        with tbmimo.open(lab.board.uri, bench_of(lab.config), calibration=lab.calibration) as source:
            processor = Processor(source.header)
    streams = len(frames[0].raw.samples)
    blocks = [
        np.rint(f.raw.samples.T.copy().view(np.float32) * full_scale).astype("<i2").tobytes() for f in frames
    ]

    def one(block: bytes) -> float:
        start = time.process_time()
        capture = Capture(AdcCodes.of(block, streams, range(streams), full_scale), frames[0].time_s)
        tbmimo.estimate(processor.frame(capture, 0))
        return time.process_time() - start

    first_pass = [one(block) for block in blocks][1:]
    with pyadi_rx(QUAD, lab.config, blocks[0], streams) as rx:
        ours, theirs = side_by_side(lambda: list(map(one, blocks)), lambda: [rx() for _ in blocks], rounds=7)
    ratio, over = ours / theirs, max(first_pass) / statistics.median(first_pass)
    each = f"{1e3 * ours / len(blocks):.1f} ms, {ratio:.2f} times rx()'s {1e3 * theirs / len(blocks):.1f} ms"
    table.row(QUAD, f"int16 to angles takes {each}", *[""] * 7, met=ratio <= MAX_RX_RATIO)
    table.row(
        QUAD, f"the slowest CPI takes {over:.1f} times the median", *[""] * 7, met=over <= MAX_OVER_MEDIAN
    )


def main() -> None:
    names = sys.argv[1:] or [*CPIS, "time"]
    if unknown := set(names) - {*CPIS, "time"}:
        sys.exit(f"There is no {', '.join(unknown)}. Choose from {', '.join(CPIS)} and time.")
    columns = (
        "Found",
        "Unflagged",
        "Ghosts a CPI",
        "Unflagged wrong",
        "Median error, and bar",
        "Within 3 bars",
    )
    table = Table("Board", "Scene", "CPIs", *columns)
    for name in names:
        time_rows(table) if name == "time" else board_rows(name, table)
    table.finish()


if __name__ == "__main__":
    main()
