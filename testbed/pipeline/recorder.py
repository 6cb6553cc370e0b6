"""Writing a recording beside the capture, with no CPI dropped."""

import os
import time
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import replace

from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.protocols import Closing
from tbmimo.recordings.writer import RecordingWriter

#: Frames that may wait for the disk. Beyond that the capture waits.
QUEUE_FRAMES = 4
#: A wait this long is recorded as a gap.
GAP_S = 0.5


class Recorder(Closing):
    """A `RecordingWriter` on a thread of its own. A failed write is raised by a later `append` or `close`."""

    def __init__(self, path: str | os.PathLike[str], header: Header, force: bool = False) -> None:
        self._writer = RecordingWriter(path, header, force)
        self._thread = ThreadPoolExecutor(1)
        self._pending: deque[Future[None]] = deque()
        self._stalled = False

    @property
    def committed(self) -> int:
        return self._writer.committed

    def append(self, frame: Frame) -> None:
        if self._stalled and Flag.GAP not in frame.flags:
            frame = replace(frame, flags=(*frame.flags, Flag.GAP))
        self._pending.append(self._thread.submit(self._writer.append, frame))
        start_s = time.monotonic()
        self._settle(QUEUE_FRAMES)
        self._stalled = time.monotonic() - start_s > GAP_S

    def close(self) -> None:
        """Write what is still waiting, then finish the file."""
        try:
            self._settle(0)
        finally:
            self._thread.shutdown()
            self._writer.close()

    def _settle(self, allowed: int) -> None:
        while self._pending and (len(self._pending) > allowed or self._pending[0].done()):
            if (failure := self._pending[0].exception()) is not None:
                # The writes behind it fail only because of it.
                self._pending.clear()
                raise failure
            self._pending.popleft()
