"""What calibration has measured of a bench."""

from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Calibration:
    """Corrections, and the conditions under which they hold."""

    time_s: float
