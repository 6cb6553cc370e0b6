"""Replay of a recording: selected, paced, or followed while it is written."""

import itertools
import logging
import math
import os
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from pathlib import Path

from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.protocols import Source
from tbmimo.recordings.layout import ROW_AXES, frame_of
from tbmimo.recordings.store import Store

log = logging.getLogger("tbmimo")

#: A killed writer leaves no sign, so following ends after this long without a new CPI.
PATIENCE_S = 30.0
_POLL_S = 0.05
#: A long run of damage is named by its first few CPIs and a count.
_MAX_NAMED = 20
_BY_GATE = {name for name, axes in ROW_AXES.items() if axes[:1] == ("gate",)}


class Recording(Source):
    """The committed CPIs of a recording, whether it was closed, was killed or is still being written.

    `cpis` and `gates` select by position in the file. With `follow`, iteration waits for new CPIs until
    the writer closes the file. With `paced`, frames come as far apart as they were recorded.
    """

    def __init__(
        self,
        path: str | os.PathLike[str],
        cpis: slice | None = None,
        gates: slice | None = None,
        follow: bool = False,
        paced: bool = False,
    ) -> None:
        self.path = Path(path)
        self._cpis, self._gates = cpis or slice(None), gates or slice(None)
        self._follow, self._paced = follow, paced
        if follow:
            _wait_for(self.path.exists)
        self._store = Store(self.path)
        self.header, self.format_version = self._store.header, self._store.version
        #: The positions of the damaged CPIs that the latest iteration skipped.
        self.damaged: list[int] = []
        try:
            self._check_selection()
        except InputError:
            self.close()
            raise

    @property
    def finished(self) -> bool:
        """Whether the writer closed the file. If not, it was killed or is still at work."""
        return self._store.finished

    @property
    def gate_positions(self) -> range:
        """Where the selected gates lie among those in the file."""
        return range(self._store.tensor_shape[0])[self._gates]

    def __len__(self) -> int:
        """How many selected CPIs are committed, damaged ones included."""
        return len(self._positions())

    def __getitem__(self, index: int) -> Frame:
        """One of the selected CPIs. A damaged one raises `InputError`."""
        position = self._positions()[index]
        frame = self._frame(position)
        if frame is None:
            raise InputError(f"CPI {position} of {self.path} is damaged. Choose another.")
        return frame

    def __iter__(self) -> Iterator[Frame]:
        frames = self._sound_frames(self._followed() if self._follow else self._positions())
        return _at_recorded_pace(frames) if self._paced else frames

    def close(self) -> None:
        self._store.close()

    def _positions(self) -> range:
        return range(self._store.count)[self._cpis]

    def _check_selection(self) -> None:
        cpis, count, gates = self._cpis, self._store.count, self._store.tensor_shape[0]
        if 0 in (cpis.step, self._gates.step):
            raise InputError("A selection cannot have a step of 0. Leave the step out.")
        if self._follow and min(cpis.stop or 0, cpis.step or 0) < 0:
            raise InputError(
                "With `follow`, the end of the recording is not known yet. Give `cpis` no negative end or "
                "step."
            )
        if not self.gate_positions:
            raise InputError(f"No gate is selected. {self.path} has gates 0 to {gates - 1}.")
        if not len(self) and (self.finished or not self._follow):
            raise InputError(f"No CPI is selected. {self.path} holds {count}, counted from 0.")

    def _frame(self, position: int) -> Frame | None:
        row, background = self._store.read(position), self._store.background
        if row is None:
            return None
        row |= {name: row[name][self._gates] for name in _BY_GATE & row.keys()}
        return frame_of(row, self.header, None if background is None else background[self._gates])

    def _sound_frames(self, positions: Iterable[int]) -> Iterator[Frame]:
        self.damaged = []
        after_gap = any_sound = False
        for position in positions:
            frame = self._frame(position)
            if frame is None:
                self.damaged.append(position)
                if len(self.damaged) <= _MAX_NAMED:
                    log.warning("CPI %d of %s is damaged (bad checksum) and is skipped.", position, self.path)
            else:
                any_sound = True
                marked = after_gap and Flag.GAP not in frame.flags
                yield replace(frame, flags=(*frame.flags, Flag.GAP)) if marked else frame
            after_gap = frame is None
        if self.damaged and not any_sound:
            raise InputError(
                f"Every selected CPI of {self.path} is damaged. Copy it again from the original."
            )
        if len(self.damaged) > _MAX_NAMED:
            log.warning("%d CPIs of %s are damaged; tbmimo info lists them.", len(self.damaged), self.path)

    def _followed(self) -> Iterator[int]:
        start, stop = self._cpis.start or 0, self._cpis.stop
        if start < 0:
            start = max(self._store.count + start, 0)
        for position in itertools.count(start, self._cpis.step or 1):
            if (stop is not None and position >= stop) or not self._await(position):
                return
            yield position

    def _await(self, position: int) -> bool:
        """Wait until the CPI is committed, or it is clear that it never will be."""
        store = self._store

        def news() -> bool:
            before = store.count
            store.refresh()
            return store.count > before or store.finished

        while position >= store.count and not store.finished:
            if not _wait_for(news):
                log.warning("%s has had no new CPI for %g s; its writer seems gone.", self.path, PATIENCE_S)
                break
        return position < store.count


def _wait_for(condition: Callable[[], bool]) -> bool:
    deadline = time.monotonic() + PATIENCE_S
    while not condition():
        if time.monotonic() > deadline:
            return False
        time.sleep(_POLL_S)
    return True


def _at_recorded_pace(frames: Iterator[Frame]) -> Iterator[Frame]:
    """Frames with no time follow each other by their own length, where the pulse interval is known."""
    due_s, previous_s = time.monotonic(), None
    for frame in frames:
        if previous_s is None:
            due_s = time.monotonic()
        elif math.isfinite(step_s := frame.time_s - previous_s):
            due_s += max(step_s, 0.0)
        else:
            due_s += frame.gates.shape[-1] * (frame.bench.timing.pri_s or 0.0)
        previous_s = frame.time_s
        time.sleep(max(due_s - time.monotonic(), 0.0))
        yield frame
