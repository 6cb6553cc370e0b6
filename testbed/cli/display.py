"""Results as text: a line for each target, or a table that redraws itself in a terminal."""

import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from tbmimo.cli.output import say, table, warn
from tbmimo.model.flags import EXPLANATIONS, Flag
from tbmimo.model.result import Result, Target

#: The flags that earn a warning, since the user can mend them.
_WARNED = {
    *(Flag.CLIPPED, Flag.UNALIGNED, Flag.LOST_SAMPLES, Flag.UNCALIBRATED),
    *(Flag.STALE_CALIBRATION, Flag.INTERFERENCE, Flag.POOR_FIT, Flag.AMBIGUOUS),
}
_COLUMNS = {
    "theta_deg": ".3f",
    "theta_std_deg": ".2g",
    "phi_deg": ".3f",
    "phi_std_deg": ".2g",
    "range_m": ".2f",
    "range_std_m": ".2g",
    "doppler": ".4f",
    "velocity_mps": ".2f",
    "velocity_std_mps": ".2g",
    "snr_db": ".1f",
    "gate": ".0f",
    "track": ".0f",
}


def target_rows(targets: Sequence[Target]) -> list[list[str]]:
    """A heading and a row for each target, without the columns that none of them has."""
    columns = [name for name in _COLUMNS if any(getattr(target, name) is not None for target in targets)]
    rows = [
        [
            "-" if (value := getattr(target, name)) is None else f"{value:z{_COLUMNS[name]}}"
            for name in columns
        ]
        + [" ".join(target.flags)]
        for target in targets
    ]
    return [[*columns, ""], *rows]


def result_text(result: Result) -> str:
    """One CPI's heading and its table of targets."""
    method = f"{result.method} ({result.model})" if result.model else result.method
    heading = f"CPI {result.cpi}: {len(result.targets)} target{'s' * (len(result.targets) != 1)}, {method}"
    if result.time_s is not None:
        heading += f", at {_clock(result.time_s)}"
    if result.flags:
        heading += f"  FLAGS: {' '.join(result.flags)}"
    if not result.targets:
        return heading
    return f"{heading}\n" + table(["", *row] for row in target_rows(result.targets))


def _clock(time_s: float) -> str:
    """The time of day, to the millisecond."""
    seconds, milliseconds = divmod(round(1e3 * time_s), 1000)
    return f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{milliseconds:03} UTC"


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
