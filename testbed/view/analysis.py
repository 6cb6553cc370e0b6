"""From a frame to all that is shown of it, under the settings that the page's controls hold."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache, partial

import numpy as np

from tbmimo.dsp.chain.maps import Map, frame_maps
from tbmimo.dsp.chain.mti import for_detection
from tbmimo.estimation import estimate, tracked
from tbmimo.marks import Levels, Moment
from tbmimo.methods import Method
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.result import Request, Result
from tbmimo.view.spectra import Spectra

#: The history holds this many of the CPIs that were estimated.
HISTORY_CPIS = 200


@dataclass(frozen=True)
class Settings:
    method: Method = "auto"
    targets: int | None = None
    false_alarm: float = Request.false_alarm
    moving_only: bool = False


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One CPI, ready to draw."""

    bench: Bench
    result: Result
    maps: dict[str, Map]
    levels: Levels
    spectra: Spectra
    moment: Moment
    history: tuple[Moment, ...]
    #: Zero where the frame has no ranges.
    farthest_gate_m: float
    #: Why there is no estimate, if there is none.
    excuse: str = ""


class Analyst:
    """Keeps the tracks and the history. Other settings, or another calibration, start both afresh."""

    def __init__(self) -> None:
        self._history: tuple[Moment, ...] = ()
        self._solver: tuple[object, Callable[[Frame], Result]] | None = None

    def solved(self, frame: Frame, settings: Settings) -> Snapshot:
        premises = settings, frame.header and frame.header.calibration
        if self._solver is None or self._solver[0] != premises:
            solve = partial(
                estimate, method=settings.method, targets=settings.targets, false_alarm=settings.false_alarm
            )
            self._solver, self._history = (premises, tracked(solve, frame.bench)), ()
        frame = _revised(frame, settings)
        try:
            result = replace(self._solver[1](frame), factors=None)
        except InputError as error:
            # The maps need no estimator, and the next CPI may suit it.
            return self.unsolved(frame, settings, str(error))
        earlier = (past for past in self._history if past.cpi < frame.cpi)
        self._history = (*earlier, Moment.of(frame, result))[-HISTORY_CPIS:]
        return self._snapshot(frame, result)

    def unsolved(self, frame: Frame, settings: Settings, excuse: str) -> Snapshot:
        result = Result("", (), flags=frame.flags, cpi=frame.cpi)
        return self._snapshot(_revised(frame, settings), result, excuse)

    def _snapshot(self, frame: Frame, result: Result, excuse: str = "") -> Snapshot:
        maps, moment = frame_maps(for_detection(frame)), Moment.of(frame, result)
        channels = Levels.of(frame), Spectra.of(frame)
        farthest_m = 0.0 if Flag.RANGE_RELATIVE in frame.flags else float(np.nan_to_num(frame.range_m).max())
        return Snapshot(frame.bench, result, maps, *channels, moment, self._history, farthest_m, excuse)


def _revised(frame: Frame, settings: Settings) -> Frame:
    if frame.bench.config.detection.moving_only == settings.moving_only:
        return frame
    return replace(frame, bench=_with_moving_only(frame.bench, settings.moving_only))


@lru_cache(maxsize=2)
def _with_moving_only(bench: Bench, moving_only: bool) -> Bench:
    """The same object each time, since the estimators keep their tables against it."""
    detection = bench.config.detection.model_copy(update={"moving_only": moving_only})
    return replace(bench, config=bench.config.model_copy(update={"detection": detection}))
