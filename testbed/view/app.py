"""`tbmimo view` from start to end. However the window goes, the transmitter is muted."""

import os
import signal
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from types import FrameType

from PySide6.QtCore import QMessageLogContext, QTimer, QtMsgType, qInstallMessageHandler
from PySide6.QtWidgets import QApplication

from tbmimo.cli.output import warn
from tbmimo.marks import Solver
from tbmimo.model.errors import HardwareError, InputError, TbmimoError
from tbmimo.pipeline import sources
from tbmimo.pipeline.replay import Revised
from tbmimo.recordings.reader import Recording
from tbmimo.view.feed import Feed
from tbmimo.view.playback import Playback
from tbmimo.view.radio import RadioFeed
from tbmimo.view.tape import Tape
from tbmimo.view.window import Window

_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
#: What Qt says, under X11 or Wayland, just before it ends the process without unwinding it.
_LAST_WORDS = ("connection broke", "connection experienced a fatal error")
_NO_WINDOW = (
    "Cannot open a window. Run this on a desktop or through ssh -X, or use tbmimo estimate for a live table. "
    "On Debian and Ubuntu, Qt also needs the package libxcb-cursor0."
)


def watch(
    name: str, config: Path | None, calibration: Path | None, solve: Solver, record: Path | None, force: bool
) -> None:
    """Show a source until the window is closed. Call it from the main thread, which alone hears signals."""
    is_radio = sources.is_uri(name)
    if record is not None and not is_radio:
        raise InputError(f"--record is for a radio, and {name} is a recording already. Remove it.")
    with ExitStack() as stack:
        # The window comes first: where there is no display, no radio is touched.
        qInstallMessageHandler(partial(_on_message, stack))
        application = QApplication(["tbmimo"])
        source = stack.enter_context(sources.open(name, config, calibration=calibration, cpis=slice(0, None)))
        feed: Feed
        if isinstance(source, Recording | Revised):
            feed = Playback(source, solve)
        else:
            feed = radio = RadioFeed(source, solve)
            stack.callback(_name_recordings, radio.tape)
            if record is not None:
                radio.tape.start(record, force)
        stack.enter_context(feed)
        window = Window(feed, f"tbmimo view: {name}")
        window.show()
        with _ending_the_loop(feed):
            feed.start()
            application.exec()


def _name_recordings(tape: Tape) -> None:
    for path, count in tape.saved:
        warn(f"Recorded {count} CPIs in {path}")


@contextmanager
def _ending_the_loop(feed: Feed) -> Iterator[None]:
    """Carry what signal handlers and slots raise out of Qt's loop, which would swallow it and run on."""
    raised: list[BaseException] = []

    def end(error: BaseException) -> None:
        raised.append(error)
        # Queued, since a loop that has not yet started would miss it.
        QTimer.singleShot(0, QApplication.quit)

    def on_signal(number: int, frame: FrameType | None) -> None:
        feed.stopping.set()
        try:
            # A board's driver put this handler there; it mutes at once.
            if callable(handler := handlers[number]):
                handler(number, frame)
            raise SystemExit(128 + number)
        except BaseException as error:
            end(error)

    handlers = {
        n: handler for n in _SIGNALS if (handler := signal.getsignal(n)) not in (None, signal.SIG_IGN)
    }
    hook, sys.excepthook = sys.excepthook, lambda _, error, __: end(error)
    for number in handlers:
        signal.signal(number, on_signal)
    try:
        yield
    finally:
        sys.excepthook = hook
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if raised:
        # A mute that failed matters more than the signal that asked for it.
        raise max(raised, key=lambda error: isinstance(error, HardwareError))


def _on_message(stack: ExitStack, kind: QtMsgType, _: QMessageLogContext, text: str) -> None:
    """With no display, or once it is gone, Qt ends the process at once. This is the last chance to mute."""
    if kind == QtMsgType.QtFatalMsg and QApplication.primaryScreen() is None:
        _leave(stack.close, InputError(_NO_WINDOW))
    if kind == QtMsgType.QtFatalMsg or any(words in text for words in _LAST_WORDS):
        _leave(stack.close, HardwareError(f"The window was lost, so the source was closed: {text}"))
    if kind != QtMsgType.QtDebugMsg:
        warn(f"Qt: {text}")


def _leave(close: Callable[[], None], reason: TbmimoError) -> None:
    try:
        close()
    except TbmimoError as error:
        reason = error
    finally:
        # The terminal may have gone with the display.
        with suppress(OSError):
            warn(f"error: {reason}")
        os._exit(reason.exit_code)
