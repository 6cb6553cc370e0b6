"""What the window shows, worked out on other threads than the window's. Nothing here needs Qt."""

import threading
from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

from tbmimo.dsp.chain.maps import Map, frame_maps
from tbmimo.marks import Levels, Moment, Solver, Tone
from tbmimo.model.errors import InputError
from tbmimo.model.frame import Frame
from tbmimo.model.protocols import Closing, Source
from tbmimo.model.result import Result

#: The angle history holds this many of the CPIs that were estimated.
HISTORY_CPIS = 200
#: Closing waits this long for an estimate that nobody will see.
_GRACE_S = 2.0


class Status(NamedTuple):
    text: str
    tone: Tone = ""


@dataclass(frozen=True, eq=False)
class Snapshot:
    """One CPI, ready to draw."""

    result: Result
    maps: dict[str, Map]
    levels: Levels
    moment: Moment
    history: tuple[Moment, ...]
    #: Why there is no estimate, if there is none.
    excuse: str = ""


class Feed(Closing):
    """Owns a source. The window reads `latest` and `status`, and neither ever waits."""

    def __init__(self, source: Source, solve: Solver) -> None:
        self.bench, self._source, self._solve = source.bench, source, solve
        self.latest: Snapshot | None = None
        self.paused = False
        #: What ended the feed, to be raised again by `close`.
        self.failure: Exception | None = None
        #: Once this is set, the source's errors are only those of being closed.
        self.stopping = threading.Event()
        self._history: tuple[Moment, ...] = ()
        self._threads: list[threading.Thread] = []

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def status(self) -> Status: ...

    def _spawn(self, work: Callable[[], None]) -> threading.Thread:
        def run() -> None:
            try:
                work()
            except Exception as error:
                if not self.stopping.is_set():
                    self.failure = self.failure or error

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        self._threads.append(thread)
        return thread

    def _finish(self) -> None:
        for thread in self._threads:
            thread.join(_GRACE_S)
        failure, self.failure = self.failure, None
        if failure is not None:
            raise failure

    def _analyse(self, frame: Frame) -> None:
        try:
            result = replace(self._solve(frame), factors=None)
        except InputError as error:
            # The maps need no estimator, and the next CPI may suit it.
            self.latest = self._unsolved(frame, str(error))
            return
        moment = Moment.of(frame, result)
        self._history = (*(past for past in self._history if past.cpi < frame.cpi), moment)[-HISTORY_CPIS:]
        self.latest = Snapshot(result, frame_maps(frame), Levels.of(frame), moment, self._history)

    def _unsolved(self, frame: Frame, excuse: str) -> Snapshot:
        result = Result("", (), flags=frame.flags, cpi=frame.cpi)
        moment = Moment.of(frame, result)
        return Snapshot(result, frame_maps(frame), Levels.of(frame), moment, self._history, excuse)
