"""The off button: a radio that cannot transmit once it is tripped, whatever its user was about to do."""

from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from typing import Literal

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.capture import Capture
from tbmimo.model.config.radio import RadioConfig
from tbmimo.model.errors import HardwareError
from tbmimo.model.protocols import Cabling, Radio


class SwitchedOff(Exception):
    """Ends the work that was using the radio. It is no fault."""


class Interlock(Radio):
    """Starts tripped. One thread arms and uses the radio; any other may trip it, and never waits."""

    def __init__(self, radio: Radio) -> None:
        self.radio, self.info = radio, radio.info
        #: How often it has been tripped.
        self.trips = 0
        #: Why the last mute was not confirmed, if it was not.
        self.doubt = ""
        self._armed_at = -1
        self._starting = self._sending = False
        self._muter = ThreadPoolExecutor(1)
        self._muting: list[Future[None]] = []

    @property
    def armed(self) -> bool:
        return self._armed_at == self.trips

    @property
    def lamp(self) -> Literal["on", "muting", "off", "unconfirmed"]:
        """It is `off` only once the radio has confirmed that."""
        if self.doubt:
            return "unconfirmed"
        if self._starting or self._sending:
            return "on" if self.armed else "muting"
        return "off"

    def arm(self, trips: int) -> None:
        """Allow transmitting, unless it was tripped since the user asked, which was at this count."""
        wait(self._muting)
        self._armed_at = trips

    def trip(self) -> None:
        self.trips += 1
        self._muting = [self._muter.submit(self.mute)]

    def transmit(self, drive: ComplexArray) -> None:
        self._starting = True
        try:
            with self._if_armed():
                self._sending = True
                self.radio.transmit(drive)
            if not self.armed:
                # The trip's own mute may have reached the radio before this waveform did.
                self.mute()
                raise SwitchedOff
        finally:
            self._starting = False

    def capture(self, samples: int, at_s: float | None = None) -> Capture:
        with self._if_armed():
            return self.radio.capture(samples, at_s)

    def mute(self) -> None:
        self._confirmed(self.radio.mute)

    def adjust(self, radio: RadioConfig) -> None:
        self.radio.adjust(radio)
        self.info = self.radio.info

    def cable(self, cabling: Cabling | None) -> None:
        self.radio.cable(cabling)

    def steer(self, weights: ComplexArray | None) -> None:
        self.radio.steer(weights)

    def close(self) -> None:
        self.trips += 1
        self._confirmed(self.radio.close)

    def _confirmed(self, silence: Callable[[], None]) -> None:
        try:
            silence()
        except HardwareError as error:
            self.doubt = str(error)
            raise
        self._sending, self.doubt = False, ""

    @contextmanager
    def _if_armed(self) -> Iterator[None]:
        if not self.armed:
            raise SwitchedOff
        try:
            yield
        except HardwareError as error:
            if self.armed:
                raise
            raise SwitchedOff from error
        finally:
            # A reconnect retunes.
            self.info = self.radio.info
