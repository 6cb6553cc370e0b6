"""What radios and recordings share: threads that keep the newest snapshot of a source."""

import threading
from abc import abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from tbmimo.marks import Tone
from tbmimo.model.protocols import Closing
from tbmimo.view.analysis import Analyst, Settings, Snapshot

#: Closing waits this long for an estimate that nobody will see.
_GRACE_S = 2.0


class Status(NamedTuple):
    text: str
    tone: Tone = ""


class Feed(Closing):
    """Owns a source. The server reads `latest` and `status`, and neither ever waits."""

    def __init__(self, settings: Settings) -> None:
        #: Assign others, and the CPI on show is estimated again.
        self.settings = settings
        self.latest: Snapshot | None = None
        self.paused = False
        #: What ended the feed, to be raised again by `close`.
        self.failure: Exception | None = None
        #: Once this is set, the source's errors are only those of being closed.
        self.stopping = threading.Event()
        self._analyst = Analyst()
        self._threads: list[threading.Thread] = []

    @abstractmethod
    def start(self) -> None: ...

    @abstractmethod
    def status(self) -> Status: ...

    def fail(self, error: Exception) -> None:
        if not self.stopping.is_set():
            self.failure = self.failure or error

    def _spawn(self, work: Callable[[], None]) -> threading.Thread:
        def run() -> None:
            try:
                work()
            except Exception as error:
                self.fail(error)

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
