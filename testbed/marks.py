"""What the still pictures and the live view draw alike: colours, targets on a map, and channel levels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.dsp.chain.maps import Axis, receiver_levels_db
from tbmimo.dsp.chain.timebase import CLIPPING_DBFS
from tbmimo.model.arrays import BoolArray, RealArray
from tbmimo.model.frame import Frame
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Result, Target
from tbmimo.model.wiring import wiring_of

#: `tbmimo.estimate` with its settings given.
Solver: TypeAlias = Callable[[Frame], Result]
#: How things stand, which colours a line of text.
Tone: TypeAlias = Literal["", "good", "doubt", "bad"]

#: How far below its peak a map is shown.
DEPTH_DB = 40.0
#: From the floor of a map to its peak. Lightness rises all the way, and no mark has any of these hues.
SHADES = ("#0a1022", "#12264d", "#174a7e", "#1f7a9e", "#4cb1b5", "#b5e6d0")
ESTIMATE, DOUBTED, TRUTH = "#ffa726", "#ff5c8a", "#ffffff"


def floor_plan(theta_deg: ArrayLike, phi_deg: ArrayLike | None, range_m: ArrayLike) -> RealArray:
    """Metres to the right and ahead, (2, ...). A linear array looks along z; any other array lies flat."""
    x, y, z = np.moveaxis(unit_vectors(theta_deg, phi_deg), -1, 0)
    return np.asarray(np.multiply(range_m, [x, z if phi_deg is None else y]))


def from_above(target: Target) -> RealArray:
    return floor_plan(target.theta_deg, target.phi_deg, target.range_m or 0.0)


class Moment(NamedTuple):
    """What an angle history keeps of one CPI."""

    cpi: int
    targets: tuple[Target, ...]
    truth: tuple[Target, ...]
    flagged: bool

    @classmethod
    def of(cls, frame: Frame, result: Result) -> "Moment":
        return cls(frame.cpi, result.targets, frame.truth or (), bool(result.flags))


@dataclass(frozen=True, eq=False)
class Marks:
    """Targets on two axes, with one standard deviation along each. A place that is not known is NaN."""

    x: RealArray
    y: RealArray
    x_std: RealArray
    y_std: RealArray

    @classmethod
    def of(cls, targets: Sequence[Target], x: Axis, y: Axis | None) -> "Marks":
        rows = [
            (x.place(t), y.place(t) if y else np.nan, x.deviation(t), y.deviation(t) if y else 0.0)
            for t in targets
        ]
        return cls(*np.reshape(rows, (-1, 4)).T)

    @classmethod
    def over_time(cls, moments: Sequence[Moment], y: Axis) -> tuple["Marks", "Marks", "Marks"]:
        """Against the CPI's number: the truth, the estimates with no flag, and those with one."""
        groups = (
            [(m.cpi, t) for m in moments for t in m.truth],
            [(m.cpi, t) for m in moments for t in m.targets if not m.flagged],
            [(m.cpi, t) for m in moments for t in m.targets if m.flagged],
        )
        truth, sound, flagged = (
            cls(*np.reshape([(cpi, y.place(t), 0, y.deviation(t)) for cpi, t in group], (-1, 4)).T)
            for group in groups
        )
        return truth, sound, flagged

    @property
    def placed(self) -> BoolArray:
        """Those that are points."""
        return np.isfinite(self.x) & np.isfinite(self.y)

    @property
    def upright(self) -> RealArray:
        """The x of those with no y, which are lines."""
        return self.x[np.isfinite(self.x) & np.isnan(self.y)]

    @property
    def level(self) -> RealArray:
        """The y of those with no x."""
        return self.y[np.isnan(self.x) & np.isfinite(self.y)]


@dataclass(frozen=True, eq=False)
class Levels:
    """A bar for each receive channel."""

    names: list[str]
    values_db: RealArray
    clipped: BoolArray
    x_label: str
    y_label: str

    @classmethod
    def of(cls, frame: Frame) -> "Levels":
        """The ADCs' peaks where a radio took the frame, and the receivers' powers otherwise."""
        peaks, receivers = frame.levels_dbfs, frame.bench.shape[2]
        if peaks is None:
            names, powers = list(map(str, range(receivers))), receiver_levels_db(frame)
            return cls(names, powers, np.zeros(receivers, bool), "receiver", "power (dB)")
        names = list(map(str, wiring_of(frame.bench.config).rx_ports[:receivers]))
        names += ["ref"] * (len(peaks) - receivers)
        return cls(names, peaks, peaks >= CLIPPING_DBFS, "receive port", "peak (dBFS)")

    @property
    def floor_db(self) -> float:
        """Where the bars start."""
        return -40.0 if self.values_db.min() > -35 else -100.0

    @property
    def heights_db(self) -> RealArray:
        return np.asarray(np.fmax(self.values_db - self.floor_db, 0))
