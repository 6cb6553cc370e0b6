"""The clock that stamps a board's captures and that moves the emulator's scene."""

import random
import time
from collections.abc import Iterator
from contextlib import contextmanager


class _Simulated:
    def __init__(self, jitter_s: float, seed: int) -> None:
        self.now_s, self._jitter_s, self._random = time.time(), jitter_s, random.Random(seed)

    def sleep(self, seconds: float) -> None:
        self.now_s += seconds + self._jitter_s * self._random.expovariate(1.0)


_simulated: _Simulated | None = None


def now() -> float:
    """Seconds since 1970, UTC."""
    return time.time() if _simulated is None else _simulated.now_s


def sleep(seconds: float) -> None:
    if seconds <= 0:
        return
    if _simulated is None:
        time.sleep(seconds)
    else:
        _simulated.sleep(seconds)


@contextmanager
def simulated(jitter_s: float = 0.0, seed: int = 0) -> Iterator[None]:
    """Time stands still for the whole process, except that `sleep` moves it on, at once.

    A driver and an emulator in one process then keep exact time however slow the machine is. Each sleep
    runs over by a random time with a mean of `jitter_s`, as on a busy host.
    """
    global _simulated
    before, _simulated = _simulated, _Simulated(jitter_s, seed)
    try:
        yield
    finally:
        _simulated = before
