"""What a run of CPIs adds up to, in memory that does not grow with their number."""

from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy.optimize import linear_sum_assignment

from tbmimo.marks import Moment
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Result, Target

#: A history holds at most this many CPIs, evenly spread.
MAX_MOMENTS = 1000
#: Each quantity that is scored, the field with its stated deviation, and the period that it wraps with.
_SCORED = (
    ("theta_deg", "theta_std_deg", 360.0),
    ("phi_deg", "phi_std_deg", None),
    ("range_m", "", None),
    ("doppler", "", 1.0),
)


@dataclass
class Errors:
    """Running sums of one quantity's errors, and of the deviations that were stated with them."""

    count: int = 0
    total: float = 0.0
    squares: float = 0.0
    worst: float = 0.0
    stated: int = 0
    variances: float = 0.0
    within_two: int = 0

    def add(self, error: float, std: float | None) -> None:
        self.count += 1
        self.total += error
        self.squares += error**2
        self.worst = max(self.worst, error, key=abs)
        if std is not None:
            self.stated += 1
            self.variances += std**2
            self.within_two += abs(error) <= 2 * std


@dataclass
class Score:
    """How well one true target was found."""

    #: Where it first was.
    truth: Target
    present: int = 0
    found: int = 0
    errors: defaultdict[str, Errors] = field(default_factory=lambda: defaultdict(Errors))

    def add(self, estimate: Target, truth: Target) -> None:
        self.found += 1
        for name, deviation, period in _SCORED:
            if (error := _error(estimate, truth, name, period)) is not None:
                self.errors[name].add(error, getattr(estimate, deviation, None))


class Survey:
    """Counts and errors cover every CPI that is added; the history keeps every `stride`th."""

    def __init__(self) -> None:
        self.cpis = self.flagged = self.spurious = 0
        self.flags: Counter[Flag] = Counter()
        self.target_counts: Counter[int] = Counter()
        self.methods: Counter[str] = Counter()
        self.times_s: tuple[float, float] | None = None
        #: In the order in which the truth lists its targets.
        self.scores: list[Score] = []
        self.history: list[Moment] = []
        self.stride = 1

    def add(self, frame: Frame, result: Result) -> None:
        if self.cpis % self.stride == 0:
            self.history.append(Moment.of(frame, result))
            if len(self.history) > MAX_MOMENTS:
                self.history, self.stride = self.history[::2], 2 * self.stride
        self.cpis += 1
        self.flagged += bool(result.flags)
        self.flags.update(result.flags)
        self.target_counts[len(result.targets)] += 1
        self.methods[f"{result.method} ({result.model})" if result.model else result.method] += 1
        if np.isfinite(frame.time_s):
            self.times_s = self.times_s[0] if self.times_s else frame.time_s, frame.time_s
        if frame.truth is not None:
            self._score(frame, result.targets, frame.truth)

    def _score(self, frame: Frame, estimates: Sequence[Target], truth: Sequence[Target]) -> None:
        self.scores += map(Score, truth[len(self.scores) :])
        for score in self.scores[: len(truth)]:
            score.present += 1
        self.spurious += max(len(estimates) - len(truth), 0)
        for index, estimate in _paired(frame, estimates, truth):
            self.scores[index].add(estimate, truth[index])


def _error(estimate: Target, truth: Target, name: str, period: float | None) -> float | None:
    found, true = getattr(estimate, name), getattr(truth, name)
    if found is None or true is None or not np.isfinite(found - true):
        return None
    return float(found - true if period is None else (found - true + period / 2) % period - period / 2)


def _paired(
    frame: Frame, estimates: Sequence[Target], truth: Sequence[Target]
) -> Iterator[tuple[int, Target]]:
    """Each true target's index with its estimate. No pair is refused for being far apart.

    Distances count in beamwidths, gates and Doppler bins, so that targets at one angle are told apart.
    """
    steps_m = np.abs(np.diff(frame.range_m))
    gate_m = steps_m[0] if len(steps_m) and steps_m[0] > 0 else np.inf

    def distance(true: Target, estimate: Target) -> float:
        ends = [unit_vectors(target.theta_deg, target.phi_deg) for target in (true, estimate)]
        return float(
            np.linalg.norm(ends[0] - ends[1]) * (frame.bench.geometry.diameter + 0.5)
            + abs(_error(estimate, true, "range_m", None) or 0) / gate_m
            + abs(_error(estimate, true, "doppler", 1.0) or 0) * (frame.gates.shape[-1] - 1)
        )

    distances = np.reshape([distance(t, e) for t in truth for e in estimates], (len(truth), len(estimates)))
    for row, column in zip(*linear_sum_assignment(distances), strict=True):
        yield row, estimates[column]
