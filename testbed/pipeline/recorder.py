"""Writing a recording beside the capture, with no CPI dropped."""

import os
import time
from collections import deque
from collections.abc import Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import numpy as np

from tbmimo.model.arguments import FilePath, checked, require_type
from tbmimo.model.bench import with_weights
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.protocols import Closing
from tbmimo.recordings.destination import check_destination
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


@checked
def record(frames: Iterable[Frame], path: FilePath, *, force: bool = False) -> int:
    """Write frames to a new recording as they come, and return their number.

    Each CPI is safe on the disk within a second, whatever happens later. The file holds the frames' bench and
    calibration, and each one's W0, so `open` replays them as they were.

    Args:
        frames: A source, a list, or a generator that passes a source's frames on while it works with them.
            They must share one bench, apart from the W0 that a radio sent. A generator is closed at the end.
        path: The recording, by custom NAME.h5. It appears with its first CPI.
        force: Replace the file if it exists.
    """
    check_destination(Path(path), force, getattr(frames, "path", None))
    with ExitStack() as stack:
        recorder, first, stream = None, None, iter(frames)
        try:
            for frame in stream:
                require_type("frames[...]", frame, Frame)
                if recorder is None or first is None:
                    first = _header_of(frame)
                    recorder = stack.enter_context(Recorder(path, first, force))
                if not _belongs(frame, first):
                    raise InputError(
                        f"CPI {frame.cpi} has another bench or calibration than the frames before it, which "
                        f"are safe in {path}. Start a new recording for it."
                    )
                recorder.append(frame)
        finally:
            # This mutes a radio, which must not wait for the disk.
            if isinstance(stream, Generator):
                stream.close()
    if recorder is None:
        raise InputError(
            f"There are no frames to record, so {path} was not written. Is the iterator used up?"
        )
    return recorder.committed


def _header_of(frame: Frame) -> Header:
    header = frame.header or Header(frame.bench, "import")
    return header if _belongs(frame, header) else replace(header, bench=frame.bench)


def _belongs(frame: Frame, header: Header) -> bool:
    """Whether a recording with this header would give the frame its own bench back."""
    bench, kept, own = frame.bench, header.bench, frame.header or header
    if own.radio != header.radio or _made_s(own) != _made_s(header):
        return False
    if header.origin == "capture" and bench.weights.shape == kept.weights.shape:
        kept = with_weights(kept, bench.weights)
    return bench is kept or (bench.config == kept.config and np.array_equal(bench.weights, kept.weights))


def _made_s(header: Header) -> float | None:
    return None if header.calibration is None else header.calibration.time_s
