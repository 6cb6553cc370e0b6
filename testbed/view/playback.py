"""The feed of a recording: every CPI in turn, by default no faster than it was captured."""

import math
import threading
import time

from tbmimo.model.errors import InputError
from tbmimo.pipeline.replay import Revised
from tbmimo.recordings.reader import Recording
from tbmimo.view.analysis import Settings
from tbmimo.view.feed import Feed, Status

#: The shortest and longest that a CPI stays on the screen, and how long where the recording has no times.
FASTEST_S, SLOWEST_S, UNTIMED_S = 0.03, 1.0, 0.2
_POLL_S = 0.01


class Playback(Feed):
    """Pauses at the last CPI; played from there, it starts again."""

    def __init__(self, source: Recording | Revised, settings: Settings) -> None:
        super().__init__(settings)
        self._frames, self.count = source, len(source)
        #: The position in the file of the CPI to show, and of the one that was last read.
        self.position, self._read = 0, -1
        self._read_with = settings
        #: Whether to play as fast as the CPIs can be estimated.
        self.fast = False
        self._lock = threading.Lock()
        self._damage = ""
        self._due_s, self._captured_s = math.inf, math.nan

    def start(self) -> None:
        self._spawn(self._play)

    def seek(self, position: int) -> None:
        """Of the places that a slider is dragged over while a CPI is estimated, only the last is read."""
        with self._lock:
            self.position = min(max(position, 0), self.count - 1)

    def step(self, cpis: int) -> None:
        self.paused = True
        self.seek(self.position + cpis)

    def play_fast(self, value: bool) -> None:
        self.fast = value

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
        with self._frames:
            self._finish()

    def _play(self) -> None:
        while not self.stopping.is_set():
            with self._lock:
                if self._read == self.position and not self.paused and time.monotonic() >= self._due_s:
                    self.position = (self.position + 1) % self.count
                position = self.position
            if (position, self.settings) == (self._read, self._read_with):
                self.stopping.wait(_POLL_S)
            else:
                self._show(position)

    def _show(self, position: int) -> None:
        start_s, shown_s = time.monotonic(), UNTIMED_S
        self._read_with = self.settings
        try:
            frame = self._frames[position]
        except InputError as error:
            self._damage = str(error)
        else:
            self.latest = self._analyst.solved(frame, self._read_with)
            step_s, self._captured_s, self._damage = frame.time_s - self._captured_s, frame.time_s, ""
            if step_s >= 0 and position == self._read + 1:
                shown_s = min(max(step_s, FASTEST_S), SLOWEST_S)
        if position == self.count - 1:
            self.paused = True
        self._read, self._due_s = position, start_s + (FASTEST_S if self.fast else shown_s)
