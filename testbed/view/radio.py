"""The feed of a radio. Capture keeps the radio's pace; the display takes the newest CPI, not each."""

import threading
import time
from collections import Counter, deque
from collections.abc import Callable
from contextlib import ExitStack

from tbmimo.marks import Solver
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.protocols import Source
from tbmimo.view.feed import Feed, Status
from tbmimo.view.tape import Tape

#: The radio has stalled when a CPI takes this long, and this many times as long as they usually do.
STALL_S, STALL_INTERVALS = 1.5, 4
#: Once an estimate has taken this long, newer CPIs are shown without one.
SLOW_ESTIMATE_S = 1.0
_POLL_S = 0.02


class RadioFeed(Feed):
    """A pause holds the picture only: the radio goes on sending, and the tape recording."""

    def __init__(self, source: Source, solve: Solver) -> None:
        super().__init__(source, solve)
        self.tape = Tape(source.header)
        self.captured = 0
        radio = source.header.radio
        self._verb = "Simulating" if radio is not None and radio.board == "sim" else "Transmitting"
        self._flags: Counter[Flag] = Counter()
        #: The flags that only some CPIs had, which the display may well have skipped.
        self._passing = ""
        self._newest: Frame | None = None
        #: The CPI that is being estimated, and since when.
        self._estimating: tuple[int, float] | None = None
        self._capturer: threading.Thread | None = None
        self._intervals_s: deque[float] = deque(maxlen=20)
        self._usual_s, self._last_s = 0.0, time.monotonic()

    def start(self) -> None:
        self._last_s = time.monotonic()
        self._capturer = self._spawn(self._capture)
        self._spawn(lambda: self._with_newest(self._estimate))
        self._spawn(lambda: self._with_newest(self._preview))

    def status(self) -> Status:
        if self.failure is not None:
            return Status(f"Stopped: {self.failure}", "bad")
        waited_s = time.monotonic() - self._last_s
        if not self.captured:
            return Status(
                f"Waiting for the first CPI, {waited_s:.0f} s", "doubt" if waited_s > STALL_S else ""
            )
        if waited_s > max(STALL_S, STALL_INTERVALS * self._usual_s):
            return Status(f"The radio has stalled: no CPI for {waited_s:.0f} s. The picture is old.", "bad")
        progress = f"{self.captured} CPIs" + (f", {1 / self._usual_s:.1f} a second" if self._usual_s else "")
        if self.paused:
            return Status(f"Picture paused. Still {self._verb.lower()}: {progress}{self._passing}", "doubt")
        return Status(f"{self._verb}: {progress}{self._passing}", "doubt" if self._passing else "good")

    def close(self) -> None:
        """Mute first, then finish the recording, whatever else fails."""
        self.stopping.set()
        with ExitStack() as stack:
            stack.callback(self.tape.close)
            if self._capturer is not None:
                stack.callback(self._capturer.join)
            self._source.close()
        self._finish()

    def _capture(self) -> None:
        try:
            for frame in self._source:
                self.tape.append(frame)
                self._count(frame)
                self._newest = frame
                # Leaving the loop mutes, so a display that has failed does not leave the radio on.
                if self.stopping.is_set() or self.failure is not None:
                    return
        finally:
            self.tape.stop()

    def _count(self, frame: Frame) -> None:
        now_s = time.monotonic()
        if self.captured:
            self._intervals_s.append(now_s - self._last_s)
            # The median, so that one stall does not hide the next.
            self._usual_s = sorted(self._intervals_s)[(len(self._intervals_s) - 1) // 2]
        self.captured, self._last_s = self.captured + 1, now_s
        self._flags.update(frame.flags)
        self._passing = "".join(f"; {flag} in {n}" for flag, n in self._flags.items() if n < self.captured)

    def _with_newest(self, work: Callable[[Frame], None]) -> None:
        done = None
        while not self.stopping.wait(_POLL_S):
            if (frame := self._newest) is not None and frame is not done and not self.paused:
                work(done := frame)

    def _estimate(self, frame: Frame) -> None:
        self._estimating = frame.cpi, time.monotonic()
        self._analyse(frame)
        self._estimating = None

    def _preview(self, frame: Frame) -> None:
        """Maps and levels are needed most on a bench so far off that the estimator struggles."""
        if (task := self._estimating) is None or (taken_s := time.monotonic() - task[1]) < SLOW_ESTIMATE_S:
            return
        snapshot = self._unsolved(frame, f"The estimator has been at CPI {task[0]} for {taken_s:.0f} s.")
        if self._estimating is task:
            self.latest = snapshot
