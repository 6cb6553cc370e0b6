"""The Phaser's room starter through the real driver and the emulator: two movers, and a walker."""

import sys
from collections import Counter
from collections.abc import Iterator
from functools import partial

import numpy as np
import yaml

from benchmarks.measure import Table, bench_of
from tbmimo import emulate, estimate
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.outcome import Outcome
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.calibration.run import Run
from tbmimo.estimation import tracked
from tbmimo.hw.sim.motion import Body
from tbmimo.model import clock
from tbmimo.model.config.scene import Scatterer
from tbmimo.model.geometry import unit_vectors
from tbmimo.pipeline.live import LiveSource, open_radio
from tbmimo.starters import starter_text

SEEDS, MOVER_CPIS, WALKER_CPIS, INTERVAL_S = 3, 4, 40, 0.2
#: In degrees, metres and metres per second.
LIMITS = np.array([1.0, 0.3, 0.15])
#: A detection within this of a walker's torso is the walker's: half a stride, and its width at 3 m.
ON_WALKER = np.array([5.0, 0.6])
REFLECTOR = {"theta_deg": 0, "range_m": 2, "rcs_db": 10}
AGE_S = 3600


def mover(theta_deg, range_m, velocity_mps):
    to = {"theta_deg": theta_deg, "range_m": range_m - 2 * np.sign(velocity_mps)}
    return {"theta_deg": theta_deg, "range_m": range_m, "to": to, "speed_mps": abs(velocity_mps)}


#: Each pair starts 1.3 m apart. In the second, nothing but range tells them apart.
PAIRS = {
    "Two movers at their own angles and speeds": [mover(-10, 4, 1.0), mover(12, 5.3, -0.6)],
    "Two movers at one angle and speed": [mover(8, 4, 1.0), mover(8, 5.3, 1.0)],
}


def place(board, targets, age_s=0):
    targets = tuple(Scatterer(**target) for target in targets)
    board.scene = board.scene.model_copy(update={"targets": targets, "age_s": age_s})


def calibrated(board, bench):
    radio, header = open_radio(board.uri, bench)
    calibration = None
    reflector = partial(measure_reflector, direction=unit_vectors(0), range_m=REFLECTOR["range_m"])
    with radio:
        for targets, procedure in (([], measure_background), ([REFLECTOR], reflector)):
            place(board, targets)
            procedure(Run(radio, header, calibration, None, outcome := Outcome()))
            calibration = outcome.calibration
    return calibration


def errors(board, bench, calibration, targets, cpis) -> Iterator[tuple[list, np.ndarray]]:
    """For each CPI, its targets, and (true, found, 3) how far each is from each true one."""
    place(board, targets, AGE_S)
    with LiveSource(board.uri, bench, calibration, slice(cpis)) as source:
        bench, solve, first_s = source.bench, tracked(estimate, source.bench), None
        bodies = [Body(target, bench) for target in board.scene.targets]
        for frame in source:
            first_s = first_s or frame.time_s - frame.cpi * INTERVAL_S
            middle_s = frame.time_s - first_s + bench.config.timing.pulses * bench.timing.pri_s / 2
            found = solve(frame).targets
            true, seen = (
                np.array([[t.theta_deg, t.range_m, t.velocity_mps] for t in group], float).reshape(-1, 3)
                for group in ([body.truth(middle_s) for body in bodies], found)
            )
            yield found, np.abs(true[:, None] - seen)


def main() -> None:
    config = yaml.safe_load(starter_text("phaser", room=True))
    config["timing"]["capture_interval_s"] = INTERVAL_S
    rooms = {"free space": {"echo_dbfs": -60, "noise_dbfs": -65}, "the room": config["scene"]}
    runs = {}
    for seed in range(int(sys.argv[1]) if sys.argv[1:] else SEEDS):
        for where, scene in rooms.items():
            bench = bench_of(config | {"scene": scene | {"seed": seed, "targets": []}})
            with clock.simulated(), emulate(bench) as board:
                calibration = calibrated(board, bench)
                for name, targets in PAIRS.items():
                    run = errors(board, bench, calibration, targets, MOVER_CPIS)
                    runs.setdefault(f"{name}, in {where}", []).extend(run)
                if "targets" in scene:
                    walk = list(errors(board, bench, calibration, scene["targets"], WALKER_CPIS))
                    runs.setdefault("walks", []).append(walk)
                    runs.setdefault("empty", []).extend(errors(board, bench, calibration, [], MOVER_CPIS))
    walks, empty = runs.pop("walks"), runs.pop("empty")
    table = Table("Scene", "Found", "Median error", "Worst error", "Other detections in a CPI")
    for name, cpis in runs.items():
        best = np.array([nearest(row, LIMITS) for _, rows in cpis for row in rows])
        good = np.all(best <= LIMITS, axis=1)
        others = np.mean([len(found) - len(rows) for found, rows in cpis])
        table.row(name, f"{good.sum()} of {len(good)}", *spread(best), f"{others:.1f}", met=good.all())
    table.row(*walker_row(walks))
    table.row("The empty room", "-", "-", "-", f"{np.mean([len(found) for found, _ in empty]):.1f}")
    table.finish()


def walker_row(walks):
    """The errors are those of the one track in each walk that is on the walker most often."""
    followed, others = [], []
    for walk in walks:
        near = [
            {target.track: error for target, error in zip(found, rows[0], strict=True) if on_walker(error)}
            for found, rows in walk
        ]
        number = Counter(track for tracks in near for track in tracks).most_common(1)[0][0]
        followed += [tracks[number] for tracks in near if number in tracks]
        others += [len(found) - len(tracks) for (found, _), tracks in zip(walk, near, strict=True)]
    count = f"{len(followed)} of {len(others)} by one track"
    return "A walker in the room", count, *spread(np.array(followed)), f"{np.mean(others):.1f}"


def on_walker(error):
    return np.all(error[:2] <= ON_WALKER)


def nearest(row, scale):
    return row[np.argmin(np.nan_to_num(row / scale, nan=np.inf).max(axis=1))] if len(row) else scale * np.inf


def spread(values):
    return ["{:.2f}°, {:.2f} m, {:.2f} m/s".format(*how(values, axis=0)) for how in (np.nanmedian, np.nanmax)]


if __name__ == "__main__":
    main()
