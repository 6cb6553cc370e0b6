"""What a radio returns."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from tbmimo.model.adc_codes import Samples
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.result import Target


@dataclass(frozen=True)
class RadioInfo:
    """A radio's settings as read back. A calibration holds only while these stay the same."""

    board: str
    #: Tells this unit from others of its kind, such as a serial number; empty where it has none.
    identity: str
    carrier_hz: float
    sample_rate_hz: float
    tx_gain_db: float
    rx_gain_db: float
    #: Changes whenever the driver retunes or the board boots, either of which redraws its phases.
    tuning: str = ""


class _Converted:
    """A field that takes `Samples`, and reads as an array."""

    def __get__(self, capture: "Capture | None", _: object = None) -> ComplexArray:
        if capture is None:
            raise AttributeError("it has no default")
        samples: ComplexArray = np.asarray(capture.held)
        self.__set__(capture, samples)
        return samples

    def __set__(self, capture: "Capture", samples: Samples) -> None:
        vars(capture)["held"] = samples


@dataclass(frozen=True, eq=False)
class Capture:
    """One contiguous receive buffer, which may start anywhere in the transmit period."""

    #: complex64, (rows, samples), with rows as in `Wiring`. I and Q each reach 1 at full scale.
    samples: _Converted = _Converted()
    #: Seconds since 1970, UTC.
    time_s: float  # type: ignore[misc]
    flags: tuple[Flag, ...] = ()
    #: Simulations only.
    truth: tuple[Target, ...] | None = None

    @property
    def held(self) -> Samples:
        """The same without converting them, where a board gave its own codes and nothing has read them."""
        return cast(Samples, vars(self)["held"])


def mean_time_s(captures: Sequence[Capture]) -> float:
    first_s = captures[0].time_s
    return first_s + sum(capture.time_s - first_s for capture in captures) / len(captures)


def joined(captures: Sequence[Capture]) -> Capture:
    """A CPI's captures one after another, as a frame and a recording keep them: at their mean time."""
    if len(captures) == 1:
        return captures[0]
    flags = dict.fromkeys(flag for capture in captures for flag in capture.flags)
    samples = np.concatenate([capture.samples for capture in captures], axis=1)
    return Capture(samples, mean_time_s(captures), tuple(flags), captures[len(captures) // 2].truth)


def parted(whole: Capture, slow_time_s: RealArray | None) -> list[Capture]:
    """The inverse of `joined`, given each capture's time from the mean."""
    if slow_time_s is None:
        return [whole]
    parts = zip(np.split(whole.samples, len(slow_time_s), axis=1), slow_time_s.tolist(), strict=True)
    return [replace(whole, samples=samples, time_s=whole.time_s + late_s) for samples, late_s in parts]
