"""The view's server in this process, and a stand-in for a browser's tab that speaks to it directly."""

import asyncio
import json
import time
from contextlib import contextmanager

from tornado.httpclient import HTTPRequest
from tornado.websocket import websocket_connect

import tbmimo
from support.pictures import PATIENCE_S
from tbmimo.view.analysis import Settings
from tbmimo.view.controls import Controls
from tbmimo.view.radio import RadioFeed
from tbmimo.view.server import Server


def radio_feed(uri, bench, **settings):
    return RadioFeed(tbmimo.open(uri, bench, cpis=slice(0, None), raw=True), Settings(**settings))


@contextmanager
def serving(feed):
    with Server("127.0.0.1", 0) as server, feed:
        server.serve(Controls(feed, "test"))
        yield server


class Tab:
    """It reads only within `until`. At any other time it is as silent as a laptop that has gone to sleep."""

    def __init__(self, url, **headers):
        async def connect():
            address = url.replace("http", "ws", 1).replace("/?", "/socket?")
            return await websocket_connect(HTTPRequest(address, headers=headers))

        self._runner = asyncio.Runner()
        #: The last message of each kind.
        self.last = {}
        try:
            self._socket = self._runner.run(connect())
        except BaseException:
            self._runner.close()
            raise

    def __enter__(self):
        return self

    def __exit__(self, *_):
        async def close():
            self._socket.close()
            self._socket.stream.close()

        self._runner.run(close())
        self._runner.close()

    @property
    def radio(self):
        return self.last.get("state", {}).get("radio", {})

    @property
    def status(self):
        return self.last.get("state", {}).get("status", {}).get("text", "")

    def send(self, text):
        async def send():
            await self._socket.write_message(text)

        self._runner.run(send())

    def do(self, name, **arguments):
        self.send(json.dumps({"do": name, "arguments": arguments}))

    def refusal(self, name, **arguments):
        self.do(name, **arguments)
        self.until(lambda: "refused" in self.last)
        return self.last.pop("refused")["text"]

    def until(self, condition):
        async def read():
            deadline = time.monotonic() + PATIENCE_S
            while not condition():
                assert time.monotonic() < deadline, f"Stuck at: {self.status}"
                message = json.loads(await asyncio.wait_for(self._socket.read_message(), PATIENCE_S))
                self.last[message["kind"]] = message
                if message["kind"] in ("state", "picture"):
                    await self._socket.write_message(message["kind"])

        self._runner.run(read())
