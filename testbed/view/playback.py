"""The feed of a recording: every CPI in turn, no faster than it was captured."""

import math
import threading
import time

from tbmimo.marks import Solver
from tbmimo.model.errors import InputError
from tbmimo.pipeline.replay import Revised
from tbmimo.recordings.reader import Recording
from tbmimo.view.feed import Feed, Status

#: The shortest and longest that a CPI stays on the screen, and how long where the recording has no times.
FASTEST_S, SLOWEST_S, UNTIMED_S = 0.03, 1.0, 0.2
_POLL_S = 0.01


class Playback(Feed):
    """Pauses at the last CPI; played from there, it starts again."""

    def __init__(self, source: Recording | Revised, solve: Solver) -> None:
        super().__init__(source, solve)
        self._frames, self.count = source, len(source)
        #: The position in the file of the CPI to show, and of the one that was last read.
        self.position, self._read = 0, -1
        self._lock = threading.Lock()
        self._damage = ""
        self._due_s, self._captured_s = math.inf, math.nan

    def start(self) -> None:
        self._spawn(self._play)

    def seek(self, position: int) -> None:
        """Of the places that a slider is dragged over while a CPI is estimated, only the last is read."""
        with self._lock:
            self.position = position

    def status(self) -> Status:
        if self.failure is not None:
            return Status(f"Stopped: {self.failure}", "bad")
        if self._damage:
            return Status(self._damage, "bad")
        if self.latest is None:
            return Status("Estimating the first CPI")
        return Status(f"{'Paused' if self.paused else 'Playing'}: {self.position + 1} of {self.count} CPIs")

    def close(self) -> None:
        self.stopping.set()
        with self._source:
            self._finish()

    def _play(self) -> None:
        while not self.stopping.is_set():
            with self._lock:
                if self._read == self.position and not self.paused and time.monotonic() >= self._due_s:
                    self.position = (self.position + 1) % self.count
                position = self.position
            if position == self._read:
                self.stopping.wait(_POLL_S)
            else:
                self._show(position)

    def _show(self, position: int) -> None:
        start_s, shown_s = time.monotonic(), UNTIMED_S
        try:
            frame = self._frames[position]
        except InputError as error:
            self._damage = str(error)
        else:
            self._analyse(frame)
            step_s, self._captured_s, self._damage = frame.time_s - self._captured_s, frame.time_s, ""
            if step_s >= 0 and position == self._read + 1:
                shown_s = min(max(step_s, FASTEST_S), SLOWEST_S)
        if position == self.count - 1:
            self.paused = True
        self._read, self._due_s = position, start_s + shown_s
