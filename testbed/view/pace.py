"""How fast a radio's CPIs come, and whether they have stopped coming."""

import statistics
import time
from collections import deque

#: The radio has stalled when a CPI takes this long, and this many times as long as they usually do.
STALL_S, STALL_INTERVALS = 1.5, 4


class Pace:
    """Of one spell of transmitting, from now on."""

    def __init__(self) -> None:
        self.count = 0
        #: The median time between CPIs, so that one stall does not hide the next. Zero until it is known.
        self.usual_s = 0.0
        self._last_s, self._first_s = time.monotonic(), 0.0
        self._intervals_s: deque[float] = deque(maxlen=20)

    def tick(self) -> None:
        now_s = time.monotonic()
        if self.count:
            self._intervals_s.append(now_s - self._last_s)
            self.usual_s = statistics.median_low(self._intervals_s)
        else:
            self._first_s = now_s - self._last_s
        self.count, self._last_s = self.count + 1, now_s

    @property
    def waited_s(self) -> float:
        return time.monotonic() - self._last_s

    def stalled(self, planned_s: float) -> bool:
        """`planned_s` is the least that the config lets a CPI take."""
        return self.waited_s > max(STALL_S, STALL_INTERVALS * max(self.usual_s or self._first_s, planned_s))
