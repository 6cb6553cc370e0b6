"""Recordings that are started and stopped from the page while the radio runs on."""

import itertools
import threading
import time
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

from tbmimo.model.errors import TbmimoError
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.protocols import Closing
from tbmimo.pipeline.recorder import Recorder
from tbmimo.view.feed import Status


class Tape(Closing):
    """The capturing thread appends; any other starts and stops, and never waits for the disk."""

    def __init__(self) -> None:
        #: Held while appending, so that a recording is not finished in the middle of a CPI.
        self._lock = threading.Lock()
        self._finisher = ThreadPoolExecutor(1)
        self._finishing: Future[None] | None = None
        self._recorder: Recorder | None = None
        self._path, self._status = Path(), Status("")
        self._failure: TbmimoError | None = None
        #: Each finished recording and its number of CPIs.
        self.saved: list[tuple[Path, int]] = []

    @property
    def running(self) -> bool:
        return self._recorder is not None

    @property
    def busy(self) -> bool:
        """Whether the last recording is still being finished, so that no other can start."""
        return self._finishing is not None and not self._finishing.done()

    def status(self) -> Status:
        if (recorder := self._recorder) is not None:
            return Status(f"Recording {self._path}: {recorder.committed} CPIs", "good")
        return self._status

    def start(self, header: Header, path: Path | None = None, force: bool = False) -> None:
        """Keep every CPI from now on, by default in a new file named after the time."""
        if self.running or self.busy:
            return
        self._path = path or free_name("tbmimo")
        try:
            self._recorder = Recorder(self._path, header, force)
        except TbmimoError as error:
            self._status = Status(f"Not recording: {error}", "bad")

    def append(self, frame: Frame) -> None:
        """A disk that fails ends the recording, and not the view."""
        with self._lock:
            if self._recorder is not None:
                try:
                    self._recorder.append(frame)
                except TbmimoError as error:
                    self._finish(self._recorder, error)

    def stop(self) -> None:
        def finish() -> None:
            with self._lock:
                if self._recorder is not None:
                    self._finish(self._recorder)

        if self.running and not self.busy:
            self._finishing = self._finisher.submit(finish)

    def close(self) -> None:
        """Finish the recording, and raise the failure of any that was cut short."""
        self.stop()
        self._finisher.shutdown()
        failure, self._failure = self._failure, None
        if failure is not None:
            raise failure

    def _finish(self, recorder: Recorder, failure: TbmimoError | None = None) -> None:
        try:
            recorder.close()
        except TbmimoError as error:
            failure = failure or error
        if recorder.committed:
            self.saved.append((self._path, recorder.committed))
        if failure is not None:
            self._failure, self._status = failure, Status(f"Recording failed: {failure}", "bad")
        elif recorder.committed:
            self._status = Status(f"Recorded {recorder.committed} CPIs in {self._path}")
        else:
            self._status = Status("No CPI came, so nothing was recorded", "doubt")
        self._recorder = None


def free_name(prefix: str) -> Path:
    """An HDF5 file in the working folder that does not exist yet, named after the time."""
    stem = prefix + time.strftime("-%Y%m%d-%H%M%S")
    paths = (Path(f"{stem}-{number}.h5" if number > 1 else f"{stem}.h5") for number in itertools.count(1))
    return next(path for path in paths if not path.exists())
