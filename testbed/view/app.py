"""The view from start to end. However it ends, the transmitter is muted."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from types import FrameType

from tbmimo.model.arguments import FilePath
from tbmimo.model.protocols import Source
from tbmimo.pipeline.live import LiveSource
from tbmimo.pipeline.replay import Revised
from tbmimo.recordings.reader import Recording
from tbmimo.view.analysis import Settings
from tbmimo.view.controls import Controls
from tbmimo.view.feed import Feed
from tbmimo.view.playback import Playback
from tbmimo.view.radio import RadioFeed
from tbmimo.view.server import Server

#: With no tab heard from for this long, the command ends. It is long enough to reload the page.
GONE_S = 6.0
_POLL_S = 0.05
_SIGNALS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def watch(
    server: Server,
    source: Source,
    title: str,
    settings: Settings,
    record: FilePath | None,
    force: bool,
    ready: Callable[[], None],
    tell: Callable[[str], None],
) -> None:
    """Serve a source, and close it when the user quits or the last tab has gone.

    `ready` is called once the page can be opened, and `tell` with a line on each file that was written.
    """
    assert isinstance(source, LiveSource | Recording | Revised)
    feed = RadioFeed(source, settings) if isinstance(source, LiveSource) else Playback(source, settings)
    controls = Controls(feed, title)
    try:
        with feed, _stopping_on_signals(feed):
            if isinstance(feed, RadioFeed) and record is not None:
                feed.tape.start(source.header, Path(record), force)
            server.serve(controls)
            ready()
            _wait(server, controls)
    finally:
        for line in controls.saved():
            tell(line)


def _wait(server: Server, controls: Controls) -> None:
    """This does not rest on the server's thread: if that hangs, no tab is heard, and the radio is muted.

    Polls are counted, not seconds, so that a spell of Ctrl-Z does not pass for the tabs' absence.
    """
    heard, silent_polls = 0, 0
    while not controls.quit and silent_polls * _POLL_S < GONE_S:
        time.sleep(_POLL_S)
        silent_polls = silent_polls + 1 if 0 < heard == server.heard else 0
        heard = server.heard


@contextmanager
def _stopping_on_signals(feed: Feed) -> Iterator[None]:
    """End by an exception, which finishes the recording, and do not take the mute for a fault."""

    def on_signal(number: int, frame: FrameType | None) -> None:
        feed.stopping.set()
        # A board's driver put this handler there; it mutes at once.
        if callable(handler := handlers[number]):
            handler(number, frame)
        raise SystemExit(128 + number)

    signals = _SIGNALS if threading.current_thread() is threading.main_thread() else []
    handlers = {n: handler for n in signals if (handler := signal.getsignal(n)) not in (None, signal.SIG_IGN)}
    for number in handlers:
        signal.signal(number, on_signal)
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
