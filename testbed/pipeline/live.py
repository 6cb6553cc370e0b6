"""Frames from a radio as it captures them."""

import itertools
import logging
import queue
import threading
import time
from collections.abc import Generator, Iterable, Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

from numpy.typing import ArrayLike
from pydantic import ValidationError

from tbmimo.hw.boards import open_board, violations
from tbmimo.hw.boards.library import check_uri
from tbmimo.hw.sim.radio import SimulatedRadio
from tbmimo.model.bench import Bench
from tbmimo.model.calibration import Calibration
from tbmimo.model.capture import Capture, joined
from tbmimo.model.config.radio import RadioConfig
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.protocols import Radio, Source
from tbmimo.model.threads import one_blas_thread
from tbmimo.pipeline.beams import Processors, bench_sending
from tbmimo.pipeline.planning import plan_header
from tbmimo.pipeline.processing import Processor, with_calibration

SIMULATOR = "sim:"
_POLL_S = 0.05
#: Captures so many times further apart than asked for are worth a warning.
_LATE = 1.5
#: A CPI's number, captures, processor and tuning; or the failure that ended them; or their end.
_Item: TypeAlias = tuple[int, list[Capture], Processor, str] | BaseException | None


def open_radio(uri: str, bench: Bench) -> tuple[Radio, Header]:
    """Open a radio, silent, once the config has passed every limit; and the header of its captures."""
    if uri.lower() != SIMULATOR:
        check_uri(uri)
    header = plan_header(bench)
    bench, config, plan = header.bench, header.bench.config, header.plan
    assert plan is not None
    if broken := violations(config, plan.period, plan.capture_samples(config.timing.pulses)):
        raise InputError("\n".join(broken))
    radio = SimulatedRadio(bench) if uri.lower() == SIMULATOR else open_board(uri, bench)
    return radio, replace(header, radio=radio.info)


class LiveSource(Source):
    """Transmits only while it is iterated. The radio takes the next CPI while the last is processed.

    `cpis` selects by number from 0; with no stop, iteration does not end.
    """

    def __init__(
        self,
        uri: str,
        bench: Bench,
        calibration: Calibration | None = None,
        cpis: slice = slice(None),
        raw: bool = False,
    ) -> None:
        if min(cpis.start or 0, cpis.stop or 0, (cpis.step or 1) - 1) < 0:
            raise InputError("Live CPIs are counted forwards from 0. Select them without negative numbers.")
        if calibration is not None:
            # Opening a board retunes it, so what the config alone shows is refused before that.
            with_calibration(plan_header(bench), calibration, time.time())
        self._cpis, self._raw, self._was_late = cpis, raw, False
        self._stop = threading.Event()
        self._worker: threading.Thread | None = None
        #: `plain_header` is the header before any calibration, which is what a calibration measures.
        self.radio, self.plain_header = open_radio(uri, bench)
        try:
            self.apply(calibration)
        except BaseException:
            self.radio.close()
            raise

    def apply(self, calibration: Calibration | None) -> None:
        """Between iterations: take another calibration. One that does not fit changes nothing."""
        header = with_calibration(self.plain_header, calibration, time.time())
        self.header, self._processors = header, Processors(header)
        #: That of the W0 which is to be sent. The capture thread takes it up between CPIs.
        self._processor = self._processors.opening
        if header.bench.config.radio.steer_deg is not None:
            self.radio.steer(calibration.patches.weights if calibration and calibration.patches else None)

    def transmit(self, weights: ArrayLike) -> None:
        if self.header.plan is not None and self.header.plan.ramps is not None:
            raise InputError("An FMCW radar sends from one element at a time, and so takes no other W0.")
        self._processor = self._processors.sending(bench_sending(self.header, weights))

    def with_gains(self, tx_gain_db: float, rx_gain_db: float) -> BenchConfig:
        """The config with these gains, if the board has them and the ceiling allows them."""
        config, gains = self.plain_header.bench.config, {"tx_gain_db": tx_gain_db, "rx_gain_db": rx_gain_db}
        try:
            RadioConfig.model_validate(gains)
        except ValidationError as error:
            problem = error.errors()[0]
            raise InputError(f"Cannot set radio.{problem['loc'][0]}. {problem['msg']}.") from error
        config = config.model_copy(update={"radio": config.radio.model_copy(update=gains)})
        if broken := violations(config):
            raise InputError("\n".join(broken))
        return config

    def set_gains(self, tx_gain_db: float, rx_gain_db: float) -> None:
        """Between iterations: take other gains, with no retune. That drops the calibration."""
        config, header = self.with_gains(tx_gain_db, rx_gain_db), self.plain_header
        self.radio.adjust(config.radio)
        self.plain_header = replace(header, bench=replace(header.bench, config=config), radio=self.radio.info)
        self.apply(None)

    def __iter__(self) -> Generator[Frame, None, None]:
        self._halt()
        self._stop = stop = threading.Event()
        captures: queue.Queue[_Item] = queue.Queue(maxsize=1)
        try:
            first = self._processor
            self.radio.transmit(first.drive)
            self._worker = threading.Thread(target=self._capture, args=(first, captures, stop), daemon=True)
            with one_blas_thread():
                self._worker.start()
                while (item := _next(captures, stop)) is not None:
                    if isinstance(item, BaseException):
                        raise item
                    cpi, taken, processor, tuning = item
                    frame = processor.frame(taken, cpi, tuning)
                    self._was_late = self._was_late or _warned_if_late(frame)
                    yield replace(frame, raw=joined(taken) if self._raw else None, header=self.header)
        finally:
            if not stop.is_set():
                self._halt()

    def close(self) -> None:
        self._stop.set()
        self.radio.close()
        self._join()

    def _halt(self) -> None:
        self._stop.set()
        self.radio.mute()
        self._join()

    def _join(self) -> None:
        if self._worker is not None and self._worker is not threading.current_thread():
            self._worker.join()

    def _capture(self, first: Processor, captures: queue.Queue[_Item], stop: threading.Event) -> None:
        def hand_over(item: _Item) -> None:
            while not stop.is_set():
                with suppress(queue.Full):
                    return captures.put(item, timeout=_POLL_S)
            return None

        cpis = self._cpis
        numbers: Iterable[int] = itertools.count() if cpis.stop is None else range(cpis.stop)
        try:
            # The numbers come first, so that nothing is captured after the last.
            for cpi, (taken, processor) in zip(numbers, self._in_cpis(first, stop), strict=False):
                if cpi in range(cpi + 1)[cpis]:
                    hand_over((cpi, taken, processor, self.radio.info.tuning))
        except BaseException as error:
            hand_over(error)
        else:
            hand_over(None)

    def _in_cpis(self, sent: Processor, stop: threading.Event) -> Iterator[tuple[list[Capture], Processor]]:
        """Each CPI's captures, due at whole intervals from its first, and the processor of what was sent."""
        timing, due_s = self.bench.config.timing, None
        taken: list[Capture] = []
        while not stop.is_set():
            if not taken and (wanted := self._processor) is not sent:
                self.radio.transmit(wanted.drive)
                sent = wanted
                if stop.is_set():  # Whoever stopped us may have muted before that.
                    self.radio.mute()
                    return
            capture = self.radio.capture(sent.capture_samples, due_s)
            # Nothing is coherent across a pause or a reconnect, so the CPI starts again.
            taken = [capture] if Flag.GAP in capture.flags else [*taken, capture]
            if timing.capture_interval_s is not None:
                due_s = taken[0].time_s + len(taken) * timing.capture_interval_s
            if len(taken) == timing.captures:
                yield taken, sent
                taken = []


def _warned_if_late(frame: Frame) -> bool:
    """A radio that cannot keep the interval narrows the span of speeds, and no data show a wrap."""
    asked_s, real_s = frame.bench.config.timing.capture_interval_s, frame.slow_step_s
    if frame.slow_time_s is None or asked_s is None or real_s is None or real_s < _LATE * asked_s:
        return False
    logging.getLogger("tbmimo").warning(
        "Captures come %.0f ms apart, and timing.capture_interval_s asks for %g. Speeds beyond %.2g m/s now "
        "wrap round, though angles and ranges hold. Lower timing.pulses, or use a faster link or a less busy "
        "host.",
        *(1e3 * real_s, 1e3 * asked_s, (frame.bench.wavelength_m or 0.0) / (4 * real_s)),
    )
    return True


def _next(captures: queue.Queue[_Item], stop: threading.Event) -> _Item:
    """The next item, or None once another thread has closed the source."""
    while not stop.is_set():
        with suppress(queue.Empty):
            return captures.get(timeout=_POLL_S)
    return None
