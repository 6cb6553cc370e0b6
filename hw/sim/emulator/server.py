"""The iiod server, and the faults that can be injected into it."""

import errno
import socket
import socketserver
import threading
import time
from contextlib import suppress

from tbmimo.hw.sim.emulator.board import EmulatedBoard
from tbmimo.hw.sim.emulator.requests import MAX_LINE_BYTES, MAX_VALUE_BYTES, Refusal, Request, parse_request
from tbmimo.model.config.emulator import Fault

_MAX_CONNECTIONS = 64
_POLL_S = 0.02
#: These need no read to strike in.
_AT_ONCE = ("reboot", "stuck_transmitter")


class IiodServer(socketserver.ThreadingTCPServer):
    """Serves one board. Each buffer has a connection of its own, so they all share the board's state."""

    allow_reuse_address = True
    request_queue_size = _MAX_CONNECTIONS

    def __init__(self, board: EmulatedBoard, host: str, port: int) -> None:
        self.board = board
        self.sessions: set[Session] = set()
        #: How many blocks clients have asked for.
        self.reads = 0
        self._faults: list[tuple[int, Fault]] = []
        self._away_until = self._deaf_until = 0.0
        self._stopped = threading.Event()
        self.daemon_threads = True
        super().__init__((host, port), Session)
        threading.Thread(target=self.serve_forever, args=(_POLL_S,), daemon=True).start()

    def stop(self) -> None:
        self._stopped.set()
        self.shutdown()
        with self.board.lock:
            self._hang_up()
        self.server_close()

    def inject(self, fault: Fault) -> None:
        with self.board.lock:
            if fault.kind in _AT_ONCE and not fault.after_reads:
                self._strike(fault)
            else:
                self._faults.append((self.reads + fault.after_reads, fault))

    def count_read(self) -> set[str]:
        """Let the faults strike that are due in this read, and return their kinds."""
        due = [fault for read, fault in self._faults if read == self.reads]
        self._faults = [entry for entry in self._faults if entry[0] != self.reads]
        self.reads += 1
        for fault in due:
            self._strike(fault)
        return {fault.kind for fault in due}

    def admits(self) -> bool:
        away = self._stopped.is_set() or time.monotonic() < self._away_until
        return not away and len(self.sessions) < _MAX_CONNECTIONS

    def wait_while_hung(self) -> None:
        while time.monotonic() < self._deaf_until and not self._stopped.wait(_POLL_S):
            pass

    def _strike(self, fault: Fault) -> None:
        if fault.kind == "stuck_transmitter":
            self.board.stuck = True
        elif fault.kind == "hang":
            self._deaf_until = time.monotonic() + fault.lasts_s
        elif fault.kind in ("drop_link", "reboot"):
            self._away_until = time.monotonic() + fault.lasts_s
            self._hang_up()
            if fault.kind == "reboot":
                self.board.reboot()

    def _hang_up(self) -> None:
        for session in list(self.sessions):
            self.board.close(session)
            session.hang_up()


class Session(socketserver.StreamRequestHandler):
    """One connection. A refused request leaves it open, unless the bytes that follow could be anything."""

    server: IiodServer
    disable_nagle_algorithm = True
    _open = True

    def hang_up(self) -> None:
        self._open = False
        with suppress(OSError):
            self.connection.shutdown(socket.SHUT_RDWR)

    def handle(self) -> None:
        board = self.server.board
        with board.lock:
            if not self.server.admits():
                return
            self.server.sessions.add(self)
        try:
            with suppress(OSError):
                while self._open and (line := self.rfile.readline(MAX_LINE_BYTES + 1)):
                    self.server.wait_while_hung()
                    self._serve(line)
        finally:
            with board.lock:
                self.server.sessions.discard(self)
                board.close(self)

    def _serve(self, line: bytes) -> None:
        if not self._open or not line.strip():
            return
        self._open = line.endswith(b"\n")
        try:
            self.wfile.write(self._answer(parse_request(line)))
        except Refusal as refusal:
            self.wfile.write(b"%d\n" % -refusal.code)

    def _answer(self, request: Request) -> bytes:
        transfers = {"WRITE": self._write, "READBUF": self._read_buffer, "WRITEBUF": self._write_buffer}
        if request.verb in transfers:
            return transfers[request.verb](request)
        board = self.server.board
        with board.lock:
            match request.verb:
                case "PRINT":
                    return b"%d\n%s\n" % (len(board.xml), board.xml)
                case "VERSION":
                    return b"0.25.tbmimo \n"
                case "READ":
                    value = board.read(request).encode() + b"\0"
                    return b"%d\n%s\n" % (len(value), value)
                case "EXIT":
                    self._open = False
                    return b""
                case "GETTRIG":
                    raise Refusal(errno.ENOENT)
                case "TIMEOUT":
                    board.timeout_s = request.size / 1000
                case "SET":
                    board.set_kernel_blocks(request)
                case "OPEN":
                    board.open(request, self)
                case "CLOSE":
                    board.close(self, request.device)
        return b"0\n"

    def _receive(self, size: int) -> bytes:
        data = self.rfile.read(size)
        if len(data) < size or not self._open:
            raise ConnectionResetError
        return data

    def _write(self, request: Request) -> bytes:
        if request.size > MAX_VALUE_BYTES:
            self._open = False
            raise Refusal(errno.EFBIG)
        value = self._receive(request.size).rstrip(b"\0").strip()
        if not value.isascii():
            raise Refusal
        with self.server.board.lock:
            self.server.board.write(request, value.decode())
        return b"%d\n" % request.size

    def _write_buffer(self, request: Request) -> bytes:
        board = self.server.board
        with board.lock:
            board.buffer(request, self, receiving=False)
        self.wfile.write(b"0\n")
        data = self._receive(request.size)
        with board.lock:
            board.push(board.buffer(request, self, receiving=False), data)
        return b"%d\n" % request.size

    def _read_buffer(self, request: Request) -> bytes:
        board = self.server.board
        with board.lock:
            buffer = board.buffer(request, self, receiving=True)
            faults = self.server.count_read()
            if not self._open or "hang" in faults:
                return b""
            data = board.refill(buffer, "overflow" in faults)[: request.size]
            words = -(-len(board.device(request.device).channels) // 32)
        end = b""
        if "short_read" in faults:
            sample_bytes = 2 * len(buffer.lanes)
            data, end = data[: len(data) // sample_bytes // 2 * sample_bytes], b"0\n"
        mask = sum(1 << lane for lane in buffer.lanes)
        return b"%d\n%0*x\n%s%s" % (len(data), 8 * words, mask, data, end) if data else end
