"""A board as a `Radio`: reconnecting when the link drops, and muted whatever happens."""

import errno
import logging
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any, TypeVar

import numpy as np

from tbmimo.hw.boards import safety
from tbmimo.hw.boards.board import Board, still_on
from tbmimo.hw.boards.catalog import board_type, driver_for, identify, open_as, violations
from tbmimo.hw.boards.library import check_uri, link_fault, open_context, unreachable
from tbmimo.hw.boards.limits import buffer_violations
from tbmimo.hw.boards.phaser_fmcw import SweptPhaser
from tbmimo.hw.boards.phaser_front import has_front_end, stop_ramp
from tbmimo.hw.boards.watchdog import Watchdog
from tbmimo.model import clock
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.capture import Capture
from tbmimo.model.config.radio import RadioConfig
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.flags import Flag
from tbmimo.model.protocols import Cabling, Radio
from tbmimo.model.wiring import wiring_of

T = TypeVar("T")

#: The wait before each reconnect; the last is repeated.
_BACKOFF_S = (0.0, 1.0, 2.0, 4.0, 8.0)
_POLL_S = 0.05
_GRACE_S = 1.0
#: A time since 1970 has no finer steps than about this.
_ON_TIME_S = 1e-6


def open_board(uri: str, bench: Bench) -> Radio:
    """Open and configure the bench's board at a libiio URI. It stays silent until told to transmit."""
    board_type(bench.config.radio.board)
    check_uri(uri)
    if broken := violations(bench.config):
        raise InputError("\n".join(broken))
    return BoardRadio(uri, bench.config)


def mute_board(uri: str, timeout_s: float = 5.0, tell_owner: bool = True) -> str:
    """Mute whichever board is at the URI over a link of its own, busy or not, and return the board's name."""
    deadline = time.monotonic() + timeout_s
    while True:
        try:
            context = open_context(uri, timeout_s)
            board = identify(context, uri)(context, uri)
            if tell_owner:
                # First, so that a run which opens its ports meanwhile finds the note when it has.
                board.lease.muted = True
            complaints = board.mute()
        except OSError as error:
            if time.monotonic() >= deadline:
                raise still_on(uri, f"it cannot be reached ({link_fault(error)})") from error
            time.sleep(_POLL_S * 4)
        except HardwareError as error:
            raise still_on(uri, str(error).rstrip(".")) from error
        else:
            if complaints:
                raise still_on(uri, complaints[0])
            return board.name


class BoardRadio(Radio):
    """One thread may transmit and capture while any other mutes, pauses or closes.

    Only the holder of the lock talks to the board, and each of its requests times out. It lets go while it
    waits for samples or for a retry, and gives up if it then finds that a mute came in between.
    """

    def __init__(self, uri: str, config: BenchConfig) -> None:
        self.uri, self._config, self._kind = uri, config, driver_for(config)
        self._lock = threading.Lock()
        self._board: Board | None = None
        #: What belongs on the air. After a pause or a reconnect, the next capture puts it back.
        self._drive: ComplexArray | None = None
        self._cabling: Cabling | None = None
        self._weights: ComplexArray | None = None
        #: The buffer being filled, the thread that waits for it, and the end of that wait.
        self._filling: tuple[Any, int, threading.Event] | None = None
        #: A Phaser's Pi, once it has turned out to have an address of its own.
        self._control_uri: str | None = None
        self._mutes = 0
        self._gap = self._closed = False
        with self._exclusive():
            self._watchdog = Watchdog(config.radio.idle_mute_s, self._pause_if_idle)
            safety.guard(self)
            try:
                self._connect(first=True)
            except BaseException as error:
                self._release()
                if isinstance(error, OSError):
                    raise (_in_use(uri) if error.errno == errno.EBUSY else unreachable(uri, error)) from error
                raise

    def transmit(self, drive: ComplexArray) -> None:
        drive, rows = np.array(drive, np.complex64, order="C"), len(wiring_of(self._config).tx_ports)
        if drive.ndim != 2 or len(drive) != rows or not drive.size or drive.shape[1] % 32:
            raise InputError(f"A drive needs {rows} rows and a multiple of 32 samples, not {drive.shape}.")
        if not np.abs(drive.view(np.float32)).max() <= 1 + 1e-6:
            raise InputError("The drive holds NaN or passes full scale. Keep I and Q within +-1.")
        self._check_size(drive.shape[1], 0)

        def start(board: Board) -> None:
            board.check_buffers(drive.shape[1], 0)
            board.transmit(drive)
            self._drive = drive

        self._persist(start)

    def capture(self, samples: int, at_s: float | None = None) -> Capture:
        if samples < 1:
            raise InputError(f"A capture needs at least one sample, not {samples}.")
        self._check_size(0, samples)

        def take(board: Board) -> Capture:
            board.check_buffers(0 if self._drive is None else self._drive.shape[1], samples)
            if self._drive is not None and not board.sending:
                board.transmit(self._drive)
            # The DMA moves whole words of up to 32 bytes.
            capture = board.capture(samples + -samples % 8, self._refill)
            flags = sorted([*capture.flags, Flag.GAP] if self._gap else capture.flags)
            self._gap = False
            kept = capture.held[:, :samples]
            return Capture(
                np.ascontiguousarray(kept) if isinstance(kept, np.ndarray) else kept,
                capture.time_s,
                tuple(flags),
            )

        if at_s is not None:
            with self._exclusive(), self._watchdog.busy():
                while (left_s := at_s - clock.now()) > _ON_TIME_S:
                    with self._waiting():
                        clock.sleep(min(left_s, _POLL_S))
        return self._persist(take)

    def adjust(self, radio: RadioConfig) -> None:
        config = self._config.model_copy(update={"radio": radio})
        if broken := violations(config):
            raise InputError("\n".join(broken))

        def configure(board: Board) -> None:
            self._config, self._drive = config, None
            self.info = board.configure(config)
            if self._weights is not None:
                board.steer(self._weights)

        self._persist(configure)

    def cable(self, cabling: Cabling | None) -> None:
        self._cabling = cabling
        self._persist(lambda board: board.cable(cabling))

    def steer(self, weights: ComplexArray | None) -> None:
        self._weights = weights
        self._persist(lambda board: board.steer(weights))

    def mute(self) -> None:
        with self._exclusive():
            if not self._closed:
                self._mute()

    @contextmanager
    def paused(self) -> Iterator[None]:
        """Silent, and held so until the block ends. The next capture resumes, and is flagged `gap`."""
        with self._exclusive():
            self._pause()
            yield

    def close(self) -> None:
        with self._exclusive():
            if self._closed:
                return
            try:
                self._mute()
                if self._board and self._cabling:
                    with suppress(OSError):
                        self._board.cable(None)
            finally:
                self._release()

    def _release(self) -> None:
        self._closed = True
        self._watchdog.stop()
        self._drop()
        safety.release(self)

    def _check_size(self, period: int, samples: int) -> None:
        limits = self._kind.limits_at(self._config.radio.sample_rate_hz)
        if broken := list(buffer_violations(self._kind.name, limits, period, samples)):
            raise InputError(broken[0])

    @contextmanager
    def _exclusive(self) -> Iterator[None]:
        with safety.holding_signals(), self._lock:
            yield

    @contextmanager
    def _waiting(self) -> Iterator[None]:
        """Let a mute or a signal in, and stop if a mute came."""
        mutes = self._mutes
        self._lock.release()
        try:
            with safety.holding_signals(False):
                yield
        except OSError:
            # A mute cancels the buffer, which libiio reports as an error.
            if mutes == self._mutes:
                raise
        finally:
            self._lock.acquire()
        if mutes != self._mutes:
            raise _Interrupted(f"The radio at {self.uri} was muted during a capture or a reconnect.")

    def _refill(self, buffer: Any) -> None:
        done = threading.Event()
        self._filling = buffer, threading.get_ident(), done
        try:
            with self._waiting():
                try:
                    buffer.refill()
                finally:
                    done.set()
        finally:
            self._filling = None
        if self._drive is not None and not (self._board and self._board.sending):
            raise _Paused

    def _connect(self, first: bool = False) -> Board:
        context = open_context(self.uri, self._config.radio.timeout_s)
        board = self._board = open_as(self._kind, context, self.uri)
        self._control_uri = None if has_front_end(context) else self._config.radio.control_uri
        board.lease.claim()
        if first:
            board.lease.muted = False
        self.info = board.configure(self._config)
        if self._cabling:
            board.cable(self._cabling)
        if self._weights is not None:
            board.steer(self._weights)
        return board

    def _drop(self) -> None:
        """After an error, a late reply could pass for the next one, so a link is never used again."""
        if self._board:
            self._board.lease.release(politely=False)
        self._board, self._gap = None, True

    def _persist(self, action: Callable[[Board], T]) -> T:
        """Act on the board, reopening the link if it fails. Any other failure leaves the radio muted."""
        with self._exclusive(), self._watchdog.busy():
            if self._closed:
                # A signal closes it, and must not be hidden by whoever tidies up on the way out.
                if isinstance(leaving := sys.exception(), SystemExit | KeyboardInterrupt):
                    raise leaving
                raise HardwareError(f"The radio at {self.uri} is closed. Open it again.")
            try:
                return self._retry(action)
            except _Interrupted:
                raise
            except BaseException as error:
                if not self._closed:
                    try:
                        self._mute()
                    except HardwareError as failure:
                        raise HardwareError(f"{error}\n{failure}".strip()) from error
                    finally:
                        # It may be half configured.
                        self._drop()
                raise

    def _retry(self, action: Callable[[Board], T]) -> T:
        retries, failures = self._config.radio.retries, 0
        while True:
            try:
                return action(self._board or self._connect())
            except _Paused:
                continue
            except OSError as error:
                reason = link_fault(error)
            self._drop()
            if failures == retries:
                raise HardwareError(
                    f"Lost the board at {self.uri}, and {retries} retries did not bring it back: {reason}. "
                    "Check the cable and the power, or raise radio.timeout_s or radio.retries."
                )
            self._wait(_BACKOFF_S[min(failures, len(_BACKOFF_S) - 1)])
            failures += 1

    def _wait(self, seconds: float) -> None:
        for _ in range(round(seconds / _POLL_S) + 1):
            with self._waiting():
                time.sleep(_POLL_S)

    def _pause_if_idle(self) -> None:
        with self._exclusive():
            if self._watchdog.expired:
                self._pause()

    def _pause(self) -> None:
        if self._drive is not None:
            self._gap = True
            self._silence()

    def _mute(self) -> None:
        self._drive = None
        self._mutes += 1
        try:
            self._silence()
        finally:
            self._end_refill()

    def _silence(self) -> None:
        if self._board:
            with suppress(OSError):
                self._board.silence()
                return
            self._drop()
        mute_board(self.uri, self._config.radio.timeout_s, tell_owner=False)
        if self._kind is SweptPhaser and (control_uri := self._control_uri):
            try:
                stop_ramp(control_uri, self._config.radio.timeout_s)
            except HardwareError as error:
                logging.getLogger("tbmimo").warning("The transmitter is muted. %s", error)

    def _end_refill(self) -> None:
        """A healthy read is left to finish, because libiio prints errors about one that is cancelled."""
        if self._filling is not None:
            buffer, thread, done = self._filling
            if thread != threading.get_ident() and not done.wait(_GRACE_S):
                buffer.cancel()


def _in_use(uri: str) -> HardwareError:
    if safety.is_open(uri):
        return HardwareError(
            f"The board at {uri} is in use: this program opened it earlier and has not closed it, as when a "
            "notebook's cell is run again. Call close() on that source, or open it in a with block."
        )
    return HardwareError(
        f"The board at {uri} is in use by another program, and was left as it is. "
        f"Stop that program first. To silence the board meanwhile, run `tbmimo mute {uri}`."
    )


class _Paused(Exception):
    """The transmitter was paused during a capture, which must be taken again."""


class _Interrupted(HardwareError):
    """Another thread or a signal muted the radio, and has reported how that went."""
