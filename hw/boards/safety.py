"""Closes every open radio when the program ends, and silences it while the program is suspended."""

import atexit
import ctypes
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from dataclasses import dataclass
from functools import cache
from types import FrameType
from typing import Any, Protocol

from tbmimo.model.errors import HardwareError


def _known(*names: str) -> list[int]:
    return [getattr(signal, name) for name in names if hasattr(signal, name)]


#: Ctrl-Z, and a background job that touches its terminal.
_SUSPENDING = _known("SIGTSTP", "SIGTTIN", "SIGTTOU")
_SIGNALS = [*_known("SIGINT", "SIGTERM", "SIGHUP", "SIGQUIT", "SIGBREAK"), *_SUSPENDING]
#: Windows: Ctrl-Break, the console's close, log-off and shutdown.
_CONSOLE_EVENTS = (1, 2, 5, 6)


class Guarded(Protocol):
    uri: str

    def paused(self) -> AbstractContextManager[None]: ...

    def close(self) -> None: ...


_radios: list[Guarded] = []


class _Hold(threading.local):
    """Whether a thread is at work on a radio, and the signal that came meanwhile."""

    active = False
    pending: Callable[[], None] | None = None


_hold = _Hold()


@dataclass(frozen=True)
class _Handler:
    """Closes or pauses the radios, then does what the signal would have done."""

    previous: Callable[[int, FrameType | None], object] | int

    def __call__(self, number: int, frame: FrameType | None) -> None:
        if _hold.active:
            _hold.pending = lambda: self(number, frame)
            return
        if number in _SUSPENDING:
            self._suspend(number, frame)
            return
        if failures := _close_all():
            raise failures[0]
        if not callable(self.previous):
            # Unlike the default action, this lets `with` blocks close their recordings.
            raise SystemExit(128 + number)
        self.previous(number, frame)

    def _suspend(self, number: int, frame: FrameType | None) -> None:
        """A radio that does not confirm its mute raises its error here, and the program is not stopped."""
        with ExitStack() as pauses:
            for radio in list(_radios):
                pauses.enter_context(radio.paused())
            if callable(self.previous):
                self.previous(number, frame)
            else:
                signal.raise_signal(signal.SIGSTOP)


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


def guard(radio: Guarded) -> None:
    """Watch over a radio. Python lets only the main thread catch signals; elsewhere just the exit is seen."""
    _radios.append(radio)
    if hasattr(ctypes, "windll"):
        _console_handler()
    if threading.current_thread() is threading.main_thread():
        for number in _SIGNALS:
            previous = signal.getsignal(number)
            # An ignored signal, as under nohup, ends nothing.
            if previous is not None and previous != signal.SIG_IGN and not isinstance(previous, _Handler):
                signal.signal(number, _Handler(previous))


@cache
def _console_handler() -> Any:
    """Windows ends a process without any signal when its console closes, but first calls this on a thread."""

    def close_radios(event: int) -> bool:
        if event in _CONSOLE_EVENTS:
            _close_all()
        return False  # The event goes on to the next handler.

    windows: Any = ctypes
    handler = windows.WINFUNCTYPE(ctypes.c_int, ctypes.c_uint)(close_radios)
    windows.windll.kernel32.SetConsoleCtrlHandler(handler, True)
    return handler


def is_open(uri: str) -> bool:
    """Whether this process has a radio at that address."""
    return any(radio.uri == uri for radio in _radios)


def release(radio: Guarded) -> None:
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
