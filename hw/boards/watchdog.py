"""Notices when nobody asks a radio for anything: a stalled terminal, a debugger, a forgotten notebook."""

import logging
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tbmimo.model.errors import HardwareError

_POLL_S = 0.1


class Watchdog:
    """Calls `silence`, on a thread of its own, once after each spell of work that nothing follows in time."""

    def __init__(self, idle_s: float, silence: Callable[[], None]) -> None:
        self._idle_s, self._silence = idle_s, silence
        self._deadline = float("inf")
        self._stopped = threading.Event()
        threading.Thread(target=self._watch, name="tbmimo watchdog", daemon=True).start()

    @property
    def expired(self) -> bool:
        return time.monotonic() >= self._deadline

    @contextmanager
    def busy(self) -> Iterator[None]:
        self._deadline = float("inf")
        try:
            yield
        finally:
            self._deadline = time.monotonic() + self._idle_s

    def stop(self) -> None:
        self._stopped.set()

    def _watch(self) -> None:
        served = None
        while not self._stopped.wait(_POLL_S):
            if self.expired and (deadline := self._deadline) != served:
                try:
                    self._silence()
                    served = deadline
                except HardwareError as error:
                    logging.getLogger("tbmimo").error("%s", error)
                    self._stopped.wait(self._idle_s)
