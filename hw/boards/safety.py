"""Closes every open radio when the interpreter exits or a signal asks it to."""

import atexit
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from types import FrameType

from tbmimo.model.errors import HardwareError
from tbmimo.model.protocols import Closing

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_radios: list[Closing] = []


class _Hold(threading.local):
    """Whether a thread is at work on a radio, and the signal that came meanwhile."""

    active = False
    pending: Callable[[], None] | None = None


_hold = _Hold()


@dataclass(frozen=True)
class _Handler:
    """Closes the radios, then does what the signal would have done."""

    previous: Callable[[int, FrameType | None], object] | int

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if _hold.active:
            _hold.pending = lambda: self(number, frame)
            return
        if failures := _close_all():
            raise failures[0]
        if not callable(self.previous):
            # Unlike the default action, this lets `with` blocks close their recordings.
            raise SystemExit(128 + number)
        self.previous(number, frame)


@contextmanager
def holding_signals(active: bool = True) -> Iterator[None]:
    """Put signals off until the block ends, so that none cuts a mute short. False lets them in again."""
    before = _hold.active
    try:
        _set_hold(active)
        yield
    finally:
        _set_hold(before)


def _set_hold(active: bool) -> None:
    _hold.active = active
    if not active and (pending := _hold.pending):
        _hold.pending = None
        pending()


def guard(radio: Closing) -> None:
    """Watch over a radio. Python lets only the main thread catch signals; elsewhere just the exit is seen."""
    _radios.append(radio)
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            previous = signal.getsignal(number)
            # An ignored signal, as under nohup, ends nothing.
            if previous is not None and previous != signal.SIG_IGN and not isinstance(previous, _Handler):
                signal.signal(number, _Handler(previous))


def release(radio: Closing) -> None:
    """Stop watching a radio, and put the signal handlers back after the last."""
    with suppress(ValueError):
        _radios.remove(radio)
    if not _radios and threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            if isinstance(handler := signal.getsignal(number), _Handler):
                signal.signal(number, handler.previous)


def _close_all() -> list[HardwareError]:
    failures = []
    with holding_signals():
        for radio in list(_radios):
            try:
                radio.close()
            except HardwareError as error:
                failures.append(error)
                # After SIGHUP there may be no terminal left to tell.
                with suppress(OSError):
                    print(f"tbmimo: {error}", file=sys.stderr, flush=True)
    return failures


atexit.register(_close_all)
if hasattr(os, "register_at_fork"):
    # A forked worker that is terminated must not mute its parent's radio.
    os.register_at_fork(after_in_child=_radios.clear)
