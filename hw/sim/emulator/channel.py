"""A user's own physics, in place of the simulated world."""

import errno
import logging
from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.hw.sim.emulator.requests import Refusal
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.errors import InputError

#: From one period (transmit ports, period), a count of samples and a time, to (receive ports, samples).
Channel: TypeAlias = Callable[[ComplexArray, int, float], ArrayLike]


class CheckedChannel:
    """It runs in the server's thread, where an error would reach nobody. So `failure` keeps the first."""

    def __init__(self, channel: Channel) -> None:
        if not callable(channel):
            raise InputError(
                "channel must be a function of (dac, samples, time_s). Pass it without calling it."
            )
        self._channel = channel
        self.failure: Exception | None = None

    def __call__(self, dac: ComplexArray, ports: int, samples: int, time_s: float) -> ComplexArray:
        try:
            heard = np.asarray(self._channel(dac, samples, time_s), np.complex64)
            if heard.shape != (ports, samples):
                raise InputError(
                    f"channel returned shape {heard.shape}. Return {(ports, samples)}: a row for each of the "
                    "board's receive ports, used or not."
                )
            if not np.isfinite(heard).all():
                raise InputError("channel returned NaN or infinity. Return samples with a full scale of 1.")
        except Exception as error:
            if self.failure is None:
                self.failure = error
                logging.getLogger("tbmimo").error("The emulator's channel failed: %r", error)
            raise Refusal(errno.EIO) from error
        return heard
