"""The feed of a recording: every CPI in turn, no faster than it was captured."""

import math
import queue
import time
from contextlib import suppress

from tbmimo.marks import Solver
from tbmimo.model.errors import InputError
from tbmimo.recordings.reader import Recording
from tbmimo.replay import Revised
from tbmimo.view.feed import Feed, Status

#: The shortest and longest that a CPI stays on the screen, and how long where the recording has no times.
FASTEST_S, SLOWEST_S, UNTIMED_S = 0.03, 1.0, 0.2
_POLL_S = 0.01


class Playback(Feed):
    """Pauses at the last CPI; played from there, it starts again."""

    def __init__(self, source: Recording | Revised, solve: Solver) -> None:
        super().__init__(source, solve)
        self._frames, self.count = source, len(source)
        #: The position in the file of the CPI that was last read.
        self.position = 0
        self._seeks: queue.SimpleQueue[int] = queue.SimpleQueue()
        self._damage = ""
        self._due_s, self._captured_s = 0.0, math.nan

    def start(self) -> None:
        self._spawn(self._play)

    def seek(self, position: int) -> None:
        self._seeks.put(min(max(position, 0), self.count - 1))

    def status(self) -> Status:
        if self.failure is not None:
            return Status(f"Stopped: {self.failure}", "bad")
        if self._damage:
            return Status(self._damage, "bad")
        return Status(f"{'Paused' if self.paused else 'Playing'}: {self.position + 1} of {self.count} CPIs")

    def close(self) -> None:
        self.stopping.set()
        self._join()
        self._source.close()
        self._raise_failure()

    def _play(self) -> None:
        self._show(0)
        while not self.stopping.is_set():
            sought = None
            with suppress(queue.Empty):
                # Of the places that a slider was dragged over, only the last counts.
                while True:
                    sought = self._seeks.get(timeout=_POLL_S if sought is None else 0)
            if sought is not None:
                self._show(sought)
            elif not self.paused and time.monotonic() >= self._due_s:
                self._show((self.position + 1) % self.count)

    def _show(self, position: int) -> None:
        start_s, self._damage = time.monotonic(), ""
        try:
            frame = self._frames[position]
        except InputError as error:
            self._damage, self._due_s = str(error), start_s + UNTIMED_S
        else:
            self._analyse(frame)
            step_s, self._captured_s = frame.time_s - self._captured_s, frame.time_s
            is_timed = step_s >= 0 and position == self.position + 1
            self._due_s = start_s + (min(max(step_s, FASTEST_S), SLOWEST_S) if is_timed else UNTIMED_S)
        self.paused |= position == self.count - 1
        self.position = position
