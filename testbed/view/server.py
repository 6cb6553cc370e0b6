"""The web server: who may come in, and how each tab is kept up to date without anything waiting for it."""

import asyncio
import hmac
import ipaddress
import json
import secrets
import socket
import threading
from collections.abc import Callable, Coroutine
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from bokeh.util.paths import static_path
from tornado import httpserver, netutil, web, websocket

from tbmimo.model.errors import HardwareError, InputError, TbmimoError
from tbmimo.model.protocols import Closing
from tbmimo.view.controls import Controls
from tbmimo.view.painter import Painter, Picture

#: Taken if it is free, so that the same ssh -L serves from one run to the next.
DEFAULT_PORT = 8750
_PAGE = Path(__file__).with_name("page")
_HEADERS = {
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; connect-src 'self'; img-src data:; "
        "style-src 'self' 'unsafe-inline'; frame-ancestors 'none'; base-uri 'none'; form-action 'none'"
    ),
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "private, no-cache",
}
_STATE_S, _PICTURE_POLL_S, _FAREWELL_S = 0.1, 0.01, 1.0
_MAX_MESSAGE_BYTES = 4096


def _is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"


class Server(Closing):
    """Listens from the start, and answers from `serve` on, in a thread of its own."""

    controls: Controls

    def __init__(self, host: str, port: int | None) -> None:
        self._sockets = _listening(host, port)
        self.token = secrets.token_urlsafe(24)
        self.is_local = all(_is_loopback(each.getsockname()[0]) for each in self._sockets)
        self.port: int = self._sockets[0].getsockname()[1]
        name = socket.gethostname() if host in ("0.0.0.0", "::") else f"[{host}]" if ":" in host else host
        self.url = f"http://{name}:{self.port}/?token={self.token}"
        self.tabs: set[_Tab] = set()
        #: Rises with each sign of life from any tab.
        self.heard = 0
        #: What the tabs are told when the server closes: the error that ended the command, if any.
        self._error: TbmimoError | None = None
        self._closing = threading.Event()
        self._thread = threading.Thread(target=lambda: asyncio.run(self._run()), daemon=True)

    def serve(self, controls: Controls) -> None:
        self.controls = controls
        self._thread.start()

    def __exit__(self, *raised: object) -> None:
        self._error = raised[1] if isinstance(raised[1], TbmimoError) else None
        self.close()

    def close(self) -> None:
        self._closing.set()
        if self._thread.is_alive():
            self._thread.join(2 * _FAREWELL_S)
        else:
            for each in self._sockets:
                each.close()

    async def _run(self) -> None:
        routes: list[Any] = [
            ("/", _Page),
            ("/socket", _Tab),
            (r"/(bokeh\.min\.js)", _File, {"path": str(static_path() / "js")}),
            (r"/(\w+\.(?:js|css))", _File, {"path": str(_PAGE)}),
        ]
        application = web.Application(
            routes,
            server=self,
            default_handler_class=_Missing,
            template_path=str(_PAGE),
            # A log of requests would hold the token.
            log_function=lambda _: None,
            websocket_max_message_size=_MAX_MESSAGE_BYTES,
        )
        server = httpserver.HTTPServer(application, max_body_size=_MAX_MESSAGE_BYTES)
        server.add_sockets(self._sockets)
        await asyncio.gather(self._watched(self._send_states), self._watched(self._send_pictures))
        server.stop()
        # Closing a radio mutes it, or raises a HardwareError.
        farewell = json.dumps(
            {
                "kind": "ended",
                "error": str(self._error or ""),
                "muted": not isinstance(self._error, HardwareError),
            }
        )
        if sent := [future for tab in self.tabs if (future := tab.send(farewell))]:
            await asyncio.wait(sent, timeout=_FAREWELL_S / 2)
        for tab in list(self.tabs):
            tab.close()
        await server.close_all_connections()

    async def _watched(self, work: Callable[[], Coroutine[None, None, None]]) -> None:
        try:
            await work()
        except Exception as error:
            self.controls.feed.fail(error)

    async def _send_states(self) -> None:
        while not self._closing.is_set():
            state = json.dumps({"kind": "state", **self.controls.state()})
            for tab in list(self.tabs):
                tab.offer_state(state)
            await asyncio.sleep(_STATE_S)

    async def _send_pictures(self) -> None:
        painter, painted, picture = Painter(), None, None
        while not self._closing.is_set():
            snapshot, look = self.controls.feed.latest, self.controls.look
            if snapshot and (snapshot, look) != painted and any(tab.wants("picture") for tab in self.tabs):
                # On another thread, so that Off is heard meanwhile.
                picture, painted = await asyncio.to_thread(painter.paint, snapshot, look), (snapshot, look)
            for tab in list(self.tabs):
                if picture is not None:
                    tab.offer_picture(picture)
            await asyncio.sleep(_PICTURE_POLL_S)


def _listening(host: str, port: int | None) -> list[socket.socket]:
    if not host:
        raise InputError("The view needs an address to listen on, such as 127.0.0.1.")
    if port is None:
        with suppress(InputError):
            return _listening(host, DEFAULT_PORT)
    try:
        return netutil.bind_sockets(port or 0, host)
    except (OSError, UnicodeError) as error:
        raise InputError(
            f"Cannot listen on {host} port {port or 0}: {error}. "
            "Give an address of this machine, and port 0 to take any free port."
        ) from error


class _Guarded(web.RequestHandler):
    """Every request needs the token, and must come from the page itself."""

    @property
    def server(self) -> Server:
        server: Server = self.settings["server"]
        return server

    def set_default_headers(self) -> None:
        for name, value in _HEADERS.items():
            self.set_header(name, value)

    def prepare(self) -> None:
        request, token = self.request, self.request.query_arguments.get("token", [b""])[-1]
        origin = request.headers.get("Origin")
        # Host and origin are compared with each other, since a forwarded port may have any number.
        if origin is not None and origin.lower().partition("://")[2] != request.host.lower():
            self._refuse("Other sites may not use this page.")
        elif self.server.is_local and not _is_loopback(urlsplit(f"//{request.host}").hostname or ""):
            # Another site can point its own name at this machine, and is then its own origin.
            self._refuse("Open this page as 127.0.0.1 or localhost.")
        elif not hmac.compare_digest(token, self.server.token.encode()):
            self._refuse("Open the whole URL that tbmimo view printed, with its token.")

    def _refuse(self, reason: str) -> None:
        self.set_status(403)
        self.set_header("Content-Type", "text/plain")
        self.finish(reason)


class _Page(_Guarded):
    def get(self) -> None:
        self.render("index.html", token=self.server.token)


class _File(_Guarded, web.StaticFileHandler):
    pass


class _Missing(_Guarded):
    def get(self) -> None:
        self.send_error(404)


class _Tab(_Guarded, websocket.WebSocketHandler):
    """Has at most one state and one picture on their way. It asks for the next by sending the kind's name."""

    def open(self, *_: str, **__: str) -> None:
        self._wanted = {"state", "picture"}
        self._picture, self._refusal = Picture("", ""), ""
        self._writing: asyncio.Future[None] | None = None
        self.set_nodelay(True)
        self.server.tabs.add(self)
        self.server.heard += 1
        self.server.controls.greet()

    def on_close(self) -> None:
        self.server.tabs.discard(self)

    def on_pong(self, data: bytes) -> None:
        """A browser answers pings itself, even for a tab that it has put to sleep."""
        self.server.heard += 1

    def on_message(self, message: str | bytes) -> None:
        self.server.heard += 1
        if message in ("state", "picture"):
            self._wanted.add(str(message))
            return
        try:
            self.server.controls.obey(message)
        except TbmimoError as error:
            self._refusal = str(error)

    def wants(self, kind: str) -> bool:
        return kind in self._wanted and self._is_drained()

    def offer_state(self, state: str) -> None:
        if self.wants("state"):
            self._wanted.remove("state")
            if self._refusal:
                self.send(json.dumps({"kind": "refused", "text": self._refusal}))
            self._refusal = ""
            self.send(state)
        elif self._is_drained():
            with suppress(websocket.WebSocketClosedError):
                self.ping()

    def offer_picture(self, picture: Picture) -> None:
        if picture is not self._picture and self.wants("picture"):
            self._wanted.remove("picture")
            if picture.figures is not self._picture.figures:
                self.send(picture.figures)
            self._picture = picture
            self.send(picture.data)

    def send(self, message: str) -> asyncio.Future[None] | None:
        try:
            self._writing = self.write_message(message)
        except websocket.WebSocketClosedError:
            return None
        # A tab that closes meanwhile is no error.
        self._writing.add_done_callback(lambda sent: sent.cancelled() or sent.exception())
        return self._writing

    def _is_drained(self) -> bool:
        return self._writing is None or self._writing.done()
