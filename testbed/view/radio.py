"""The feed of a radio. Capture keeps the radio's pace; the display takes the newest CPI, not each."""

import threading
import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack, closing, suppress
from dataclasses import replace

from tbmimo.model.calibration import Calibration
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.pipeline.live import LiveSource
from tbmimo.view.analysis import Settings
from tbmimo.view.feed import Feed, Status
from tbmimo.view.interlock import Interlock, SwitchedOff
from tbmimo.view.pace import Pace
from tbmimo.view.tape import Tape

#: Once an estimate has taken this long, newer CPIs are shown without one.
SLOW_ESTIMATE_S = 1.0
_POLL_S = 0.02


class RadioFeed(Feed):
    """Silent until `switch_on`. A pause holds the picture only: the radio sends on, and the tape records.

    One thread works the radio. It does the job that it was given, if any, and else streams while it may.
    """

    def __init__(self, source: LiveSource, settings: Settings) -> None:
        super().__init__(settings)
        self.source, self.tape = source, Tape()
        self.interlock = source.radio = Interlock(source.radio)
        self.simulated = self.interlock.info.board == "sim"
        #: The one to use while it fits the gains, and why it is not in use, if it is not.
        self.calibration, self.calibration_fault = source.header.calibration, ""
        self.captured = 0
        #: How many CPIs had each flag, from this one on. The display may well have skipped them.
        self.flags, self.flags_from = Counter[Flag](), 0
        self._job: tuple[str, Callable[[], None]] | None = None
        timing = source.bench.config.timing
        self._pace, self._planned_s = Pace(), timing.captures * (timing.capture_interval_s or 0.0)
        self._newest: Frame | None = None
        #: The CPI that is being estimated, and since when.
        self._estimating: tuple[int, float] | None = None
        self._operator: threading.Thread | None = None

    def start(self) -> None:
        self._operator = self._spawn(self._operate)
        self._spawn(lambda: self._with_newest(self._estimate))
        self._spawn(lambda: self._with_newest(self._preview))

    @property
    def busy(self) -> bool:
        """Whether the radio can take no job."""
        return self._job is not None or self.failure is not None

    def switch_on(self) -> None:
        trips = self.interlock.trips
        self._submit("Switching on", lambda: self.interlock.arm(trips))

    def set_gains(self, tx_gain_db: float, rx_gain_db: float) -> None:
        """The transmitter stays on or off, as it was."""
        self.source.with_gains(tx_gain_db, rx_gain_db)

        def adjust() -> None:
            self.source.set_gains(tx_gain_db, rx_gain_db)
            self.use(self.calibration)

        self._require_no_recording()
        self._submit("Setting the gains", adjust)

    def measure(self, doing: str, procedure: Callable[[], None]) -> None:
        """Let a procedure transmit, and then switch off, since someone is about to walk up to the array."""
        trips = self.interlock.trips

        def run() -> None:
            self.interlock.arm(trips)
            try:
                procedure()
            finally:
                self.interlock.trip()

        self._require_no_recording()
        self._submit(doing, run)

    def use(self, calibration: Calibration | None) -> None:
        """From within a job. One that does not fit is kept, for when the gains are put back."""
        self.calibration, self.calibration_fault = calibration, ""
        self.flags, self.flags_from = Counter(), self.captured
        try:
            self.source.apply(calibration)
        except InputError as error:
            self.calibration_fault = str(error)
            self.source.apply(None)

    def record(self) -> None:
        self._require_idle()
        self.tape.start(self.source.header)

    def status(self) -> Status:
        pace = self._pace
        if self.interlock.doubt:
            return Status(self.interlock.doubt, "bad")
        if self.failure is not None:
            return Status(f"Stopped: {self.failure}", "bad")
        if (job := self._job) is not None:
            return Status(f"{job[0]}…")
        if not self.interlock.armed:
            return Status("Nothing is captured. The picture is the last one taken.")
        stalled = pace.stalled(self._planned_s)
        if not pace.count:
            return Status(f"Waiting for the first CPI, {pace.waited_s:.0f} s", "doubt" if stalled else "")
        if stalled:
            return Status(
                f"The radio has stalled: no CPI for {pace.waited_s:.0f} s. The picture is old.", "bad"
            )
        progress = f"{self.captured} CPIs" + (f", {1 / pace.usual_s:.1f} a second" if pace.usual_s else "")
        if self.paused:
            return Status(f"Picture paused. Still transmitting: {progress}", "doubt")
        return Status(progress)

    def fail(self, error: Exception) -> None:
        """A display that has failed does not leave the radio on."""
        if not self.stopping.is_set():
            super().fail(error)
            self.interlock.trip()

    def close(self) -> None:
        """Mute first, then finish the recording, whatever else fails."""
        self.stopping.set()
        with ExitStack() as stack:
            stack.callback(self.tape.close)
            if self._operator is not None:
                stack.callback(self._operator.join)
            self.source.close()
        self._finish()

    def _require_idle(self) -> None:
        if self.busy:
            raise InputError(f"The radio cannot do that now. {self.status().text}")

    def _require_no_recording(self) -> None:
        if self.tape.running:
            raise InputError("A recording has one set of gains and one calibration. Stop it first.")

    def _submit(self, doing: str, job: Callable[[], None]) -> None:
        self._require_idle()
        self._job = doing, job

    def _operate(self) -> None:
        try:
            while not self.stopping.wait(_POLL_S) and self.failure is None:
                with suppress(SwitchedOff):
                    if self._job is not None:
                        try:
                            self._job[1]()
                        finally:
                            self._pace, self._job = Pace(), None
                    elif self.interlock.armed:
                        self._stream()
        finally:
            self.tape.stop()

    def _stream(self) -> None:
        """CPIs are numbered through, from one spell of transmitting to the next."""
        planned_s, last_s = max(self._planned_s, _POLL_S), time.monotonic()
        with closing(iter(self.source)) as frames:
            for frame in frames:
                flags = frame.flags
                if self.captured and not self._pace.count and Flag.GAP not in flags:
                    flags = (*flags, Flag.GAP)
                frame = replace(frame, cpi=self.captured, flags=flags)
                self.tape.append(replace(frame, raw=None))
                self._pace.tick()
                self.flags = self.flags + Counter(flags)
                self.captured, self._newest = self.captured + 1, frame
                if self.simulated:
                    # Its clock waits for nothing, so its walkers would run.
                    self.stopping.wait(planned_s - (time.monotonic() - last_s))
                    last_s = time.monotonic()
                if self._job is not None or self.stopping.is_set():
                    return

    def _with_newest(self, work: Callable[[Frame, Settings], None]) -> None:
        frame, done = None, None
        while not self.stopping.wait(_POLL_S):
            frame = frame if self.paused else self._newest
            if frame is not None and (task := (frame, self.settings)) != done:
                work(*(done := task))

    def _estimate(self, frame: Frame, settings: Settings) -> None:
        self._estimating = frame.cpi, time.monotonic()
        self.latest = self._analyst.solved(frame, settings)
        self._estimating = None

    def _preview(self, frame: Frame, settings: Settings) -> None:
        """Maps and levels are needed most on a bench so far off that the estimator struggles."""
        if (task := self._estimating) is None or (taken_s := time.monotonic() - task[1]) < SLOW_ESTIMATE_S:
            return
        excuse = f"The estimator has been at CPI {task[0]} for {taken_s:.0f} s."
        snapshot = self._analyst.unsolved(frame, settings, excuse)
        if self._estimating is task:
            self.latest = snapshot
