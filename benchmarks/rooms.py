"""An emulated board in a simulated room, calibrated there through the real drivers; and its score."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import yaml

import tbmimo
from benchmarks.measure import bench_of
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.outcome import Outcome
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.calibration.run import Run
from tbmimo.dsp.chain.schedule import gate_m
from tbmimo.emulation import Emulator
from tbmimo.hw.sim.motion import Body
from tbmimo.model import clock
from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import SceneConfig
from tbmimo.model.geometry import unit_vectors
from tbmimo.pipeline.live import open_radio
from tbmimo.recordings.calibration_file import save_calibration
from tbmimo.starters import starter_text

#: Each also has its own furniture and its own faults, from its number.
ROOMS: list[dict[str, Any]] = [
    {"size_m": [8, 12, 3], "array_m": [0.3, 0.5, 1.2]},
    {"size_m": [8, 12, 3], "array_m": [-0.4, 1.0, 1.5], "walls": "plasterboard", "ceiling": "ceiling-board"},
    {"size_m": [7, 11, 2.7], "array_m": [0.1, 0.4, 1.0], "walls": "brick", "floor": "wood"},
    {"size_m": [9, 13, 3.4], "array_m": [0.8, 0.8, 1.3], "walls": "glass"},
    {"size_m": [8, 12, 3], "array_m": [-0.7, 0.5, 1.1], "ceiling": "plasterboard"},
]
REFLECTOR = {"theta_deg": 0, "range_m": 4, "rcs_db": 10}
#: The time to carry the reflector in, the time from calibration to use, and how late a capture is on average.
CARRYING_S, LATER_S, JITTER_S = 60.0, 3600.0, 2e-3
STILL: dict[str, dict[str, Any]] = {
    "timing": {"captures": 1, "capture_interval_s": None},
    "detection": {"moving_only": False},
}
MOVING: dict[str, dict[str, Any]] = {
    "timing": {"captures": 24, "capture_interval_s": 0.02},
    "detection": {"moving_only": True},
}
#: A frame, and where its targets really were.
Seen = tuple[tbmimo.Frame, list[tbmimo.Target]]


def merged(config: dict[str, Any], sections: dict[str, dict[str, Any]]) -> dict[str, Any]:
    return config | {name: config.get(name, {}) | keys for name, keys in sections.items()}


class Lab:
    def __init__(self, config: dict[str, Any], board: Emulator, folder: Path) -> None:
        self.config, self.board, self.calibration = config, board, folder / "cal.h5"

    def place(self, *targets: dict[str, Any]) -> None:
        self.board.scene = SceneConfig.model_validate(self.config["scene"] | {"targets": targets})

    def calibrate(self) -> None:
        """Raises `InputError` if either step is refused."""
        empty, outcome = Outcome(), Outcome()
        radio, header = open_radio(self.board.uri, bench_of(self.config))
        with radio:
            self.place()
            measure_background(Run(radio, header, None, None, empty))
            clock.sleep(CARRYING_S)
            self.place(REFLECTOR)
            run = Run(radio, header, empty.calibration, None, outcome)
            measure_reflector(run, unit_vectors(REFLECTOR["theta_deg"]), REFLECTOR["range_m"])
        save_calibration(self.calibration, outcome.calibration)
        clock.sleep(LATER_S)

    def watch(
        self, targets: list[dict[str, Any]], cpis: int, sections: dict[str, dict[str, Any]], raw: bool = False
    ) -> list[Seen]:
        self.place(*targets)
        clock.sleep(CARRYING_S)
        bench = bench_of(merged(self.config, sections))
        with tbmimo.open(self.board.uri, bench, calibration=self.calibration, cpis=cpis, raw=raw) as source:
            frames = list(source)
        bodies = [Body(target, frames[0].bench) for target in self.board.scene.targets]
        times_s = np.zeros(1) if frames[0].slow_time_s is None else frames[0].slow_time_s
        set_out_s = frames[0].time_s - (times_s.mean() - times_s[0])
        return [(frame, [body.truth(frame.time_s - set_out_s) for body in bodies]) for frame in frames]


@contextmanager
def lab_in(name: str, room: int, gain_db: float, **sections: dict[str, Any]) -> Iterator[Lab]:
    """The board's room starter. Driver and emulator share a simulated clock, which no load can disturb."""
    config = yaml.safe_load(starter_text(name, room=True))
    config = merged(config, {"radio": {"tx_gain_db": gain_db}, "scene": {"seed": room, "room": ROOMS[room]}})
    config = merged(config, sections)
    with (
        clock.simulated(JITTER_S, room),
        tempfile.TemporaryDirectory() as folder,
        tbmimo.emulate(bench_of(config)) as board,
    ):
        yield Lab(config, board, Path(folder))


def still_target(rng: np.random.Generator) -> dict[str, Any]:
    return {"theta_deg": rng.uniform(-20, 20), "range_m": rng.uniform(3, 9)}


def walker(rng: np.random.Generator) -> dict[str, Any]:
    """From one end of 3 to 9 m to the other."""
    start, end = ({"theta_deg": rng.uniform(-18, 18), "range_m": float(m)} for m in rng.permutation([3, 9]))
    return start | {"kind": "walker", "to": end}


def crossing_walkers(rng: np.random.Generator) -> list[dict[str, Any]]:
    """Both come, or one comes and one goes. Their paths cross near the middle, at about the same time."""
    side = rng.choice([-1, 1])
    ends = ((-14, 8, 14, 3.5), (14, 8.5, -14, 4) if rng.random() < 0.5 else (-14, 3.5, 14, 8))
    jittered = np.array(ends) + rng.uniform(-1, 1, (2, 4)) * [3, 0.4, 3, 0.4]
    return [
        {"kind": "walker", "theta_deg": side * a, "range_m": b, "to": {"theta_deg": side * c, "range_m": d}}
        for a, b, c, d in jittered.tolist()
    ]


def is_at(found: tbmimo.Target, true: tbmimo.Target, within_deg: float, bench: Bench) -> bool:
    """Within so many degrees, and within two gates in range, which is about the resolution."""
    near = found.range_m is None or abs(found.range_m - true.range_m) <= 2 * gate_m(bench.config)
    return near and abs(found.theta_deg - true.theta_deg) <= within_deg


@dataclass
class Score:
    """Of CPIs with one true target. A ghost is any target but the one that is nearest to it."""

    within_deg: float
    cpis: int = 0
    found: int = 0
    unflagged: int = 0
    ghosts: int = 0
    #: CPIs with an unflagged target that is further off than both `within_deg` and three error bars.
    wrong: int = 0
    errors_deg: list[float] = field(default_factory=list)
    stds_deg: list[float] = field(default_factory=list)

    def add(self, seen: Seen, result: tbmimo.Result) -> None:
        frame, (true,) = seen

        def is_right(target: tbmimo.Target) -> bool:
            return is_at(target, true, max(self.within_deg, 3 * (target.theta_std_deg or 0)), frame.bench)

        candidates = [target for target in result.targets if is_at(target, true, 180, frame.bench)]
        best = min(candidates, key=lambda target: abs(target.theta_deg - true.theta_deg), default=None)
        hit = best is not None and is_at(best, true, self.within_deg, frame.bench)
        self.cpis += 1
        self.found += hit
        self.unflagged += hit and not (best.flags or frame.flags)
        self.ghosts += len(result.targets) - (best is not None and is_right(best))
        self.wrong += not frame.flags and any(not (t.flags or is_right(t)) for t in result.targets)
        if best is not None and best.theta_std_deg:
            self.errors_deg.append(abs(best.theta_deg - true.theta_deg))
            self.stds_deg.append(best.theta_std_deg)

    @property
    def covered(self) -> float:
        """The share of the nearest targets that lie within three of their error bars."""
        return (
            float(np.mean(np.less_equal(self.errors_deg, 3 * np.array(self.stds_deg))))
            if self.stds_deg
            else 1.0
        )
