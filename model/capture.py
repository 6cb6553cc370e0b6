"""What a radio returns."""

from dataclasses import dataclass

from tbmimo.model.arrays import ComplexArray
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


@dataclass(frozen=True, eq=False)
class Capture:
    """One contiguous receive buffer, which may start anywhere in the transmit period."""

    #: complex64, (rows, samples), with rows as in `Wiring`. I and Q each reach 1 at full scale.
    samples: ComplexArray
    #: Seconds since 1970, UTC.
    time_s: float
    flags: tuple[Flag, ...] = ()
    #: Simulations only.
    truth: tuple[Target, ...] | None = None
