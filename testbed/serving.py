"""`tbmimo.serve`: the live view, as `tbmimo view` gives it."""

import os
import sys
import threading
import webbrowser
from contextlib import suppress
from functools import partial
from pathlib import Path

from tbmimo.benches import BenchLike
from tbmimo.methods import Method, estimator_for
from tbmimo.model.arguments import FilePath, checked
from tbmimo.model.errors import InputError, import_extra
from tbmimo.model.threads import one_blas_thread
from tbmimo.pipeline import sources
from tbmimo.recordings.destination import check_destination


@checked
@one_blas_thread()
def serve(
    source: FilePath,
    config: BenchLike | None = None,
    *,
    calibration: FilePath | None = None,
    method: Method = "auto",
    targets: int | None = None,
    record: FilePath | None = None,
    force: bool = False,
    host: str = "127.0.0.1",
    port: int | None = None,
    browser: bool = True,
) -> None:
    """Show a source as a web page, and print its URL. Returns when the user quits or the last tab has gone.

    A radio transmits from when the page is opened, and is muted however this ends. Call it from the main
    thread, which alone hears signals. It needs the `view` extra.

    Args:
        source: A recording, a libiio URI such as `ip:HOST`, or `sim:`.
        config: The bench. A recording holds its own.
        calibration: A calibration file.
        method: The estimator to start with, as for `estimate`. One of your own joins the page's menu.
        targets: How many targets there are. By default they are counted.
        record: Record a radio to this file from its first CPI on.
        force: Replace that file if it exists.
        host: The address to listen on. Whoever has the URL can command the transmitter.
        port: 0 takes a free one. By default 8750, if that is free.
        browser: Open the page, where this machine has a desktop.
    """
    estimator_for(method)
    if port is not None and not 0 <= port < 2**16:
        raise InputError(f"`port` is {port}. Give one up to 65535, or 0 to take any free port.")
    live = sources.is_uri(source)
    if record is not None:
        if not live:
            raise InputError(f"`record` is for a radio, and {source} is a recording already. Remove it.")
        check_destination(Path(record), force, config, calibration)
    for module in ("bokeh", "tornado", "stonesoup"):
        import_extra(module, "view", "The live view")
    from tbmimo.view.analysis import Settings
    from tbmimo.view.app import watch
    from tbmimo.view.server import Server

    # The server comes first, so that no radio is touched if the port is taken. It goes last, to say so.
    with (
        Server(host, port) as server,
        sources.open(source, config, calibration=calibration, cpis=slice(0, None), raw=live) as opened,
    ):
        settings = Settings(method, targets, moving_only=opened.bench.config.detection.moving_only)
        ready = partial(_announce, server.url, server.port if server.is_local else None, browser)
        watch(server, opened, str(source), settings, record, force, ready, _tell)


def _announce(url: str, local_port: int | None, browser: bool) -> None:
    print(url, flush=True)
    if local_port is None:
        _tell("warning: The page is open to the network, unencrypted. Its URL commands the radio.")
    else:
        forward = f"ssh -L {local_port}:127.0.0.1:{local_port} THIS-MACHINE"
        _tell(f"Open that URL in a browser. From another machine, first run: {forward}")
    _tell("Nothing starts until the page is open. Closing it, or Ctrl-C, ends the view.")
    # With no desktop, Python would start a text browser in this terminal.
    desktop = sys.platform in ("win32", "darwin") and "SSH_CONNECTION" not in os.environ
    if browser and (desktop or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))):
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


def _tell(line: str) -> None:
    # After SIGHUP there may be no terminal left to tell.
    with suppress(OSError):
        print(line, file=sys.stderr, flush=True)
