"""A run in the terminal: its progress, advice on its flags, and text that redraws itself."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from tbmimo.cli.output import say, warn
from tbmimo.model.flags import EXPLANATIONS, Flag

#: The flags that earn a warning, since the user can mend them.
_WARNED = {
    *(Flag.CLIPPED, Flag.UNALIGNED, Flag.LOST_SAMPLES, Flag.UNCALIBRATED),
    *(Flag.STALE_CALIBRATION, Flag.INTERFERENCE, Flag.POOR_FIT, Flag.AMBIGUOUS),
}


class Progress:
    """Warns once of each flag, and keeps the CPI rate and the time from capture to result."""

    def __init__(self) -> None:
        self._warned: set[Flag] = set()
        self._first_s = self._last_s = self._latency_s = 0.0
        self.count = 0

    def note(self, flags: Sequence[Flag], captured_s: float) -> None:
        self._last_s = time.time()
        self._first_s = self._first_s or self._last_s
        self._latency_s = self._last_s - captured_s
        self.count += 1
        for flag in flags:
            if flag in _WARNED and flag not in self._warned:
                warn(f"warning: {flag}: {EXPLANATIONS[flag]}")
                self._warned.add(flag)

    def __str__(self) -> str:
        elapsed_s = self._last_s - self._first_s
        rate = f", {(self.count - 1) / elapsed_s:.1f} CPI/s" if elapsed_s else ""
        return f"{self.count} CPI{'s' * (self.count != 1)}{rate}, latency {1e3 * self._latency_s:.0f} ms"


@contextmanager
def screen(in_place: bool) -> Iterator[Callable[[str], None]]:
    """A function that shows text: over the last in a terminal if `in_place`, and below it otherwise."""
    if not (in_place and sys.stdout.isatty()):
        yield say
        return
    from rich.live import Live
    from rich.text import Text

    with Live(refresh_per_second=8) as live:
        yield lambda text: live.update(Text(text))
