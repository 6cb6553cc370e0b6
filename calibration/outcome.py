"""What a procedure found, and how far it can be trusted."""

import math
from dataclasses import dataclass, field

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.calibration import Calibration
from tbmimo.model.errors import InputError

#: The standard error of a channel's phase: what passes, and what is still usable.
PHASE_LIMITS_DEG = (0.5, 2.0)


def in_db(power: float) -> str:
    return f"{10 * math.log10(max(power, 1e-20)):.0f} dB"


@dataclass
class Outcome:
    """A procedure fills this as it goes, so that one which fails still shows its figures."""

    #: None where there is nothing to store.
    calibration: Calibration | None = None
    figures: dict[str, str] = field(default_factory=dict)
    doubts: list[str] = field(default_factory=list)
    #: (M, N, P): the measured response, for a picture.
    response: ComplexArray | None = None

    def judge(self, value: float, limits: tuple[float, float], complaint: str) -> None:
        """Beyond the first limit the complaint is a doubt, and beyond the second an error."""
        if not value <= limits[1]:
            raise InputError(complaint)
        if value > limits[0]:
            self.doubts.append(complaint)

    def judge_precision(self, phase_deg: float) -> None:
        """Judge the standard error of the least certain channel's phase."""
        gain_db = 20 * math.log10(1 + math.radians(phase_deg))
        self.figures["Precision"] = f"{phase_deg:.2g} deg and {gain_db:.2g} dB on the least certain channel"
        self.judge(
            phase_deg,
            PHASE_LIMITS_DEG,
            f"The reflector is too weak: phases are uncertain by {phase_deg:.2g} deg. "
            "Use a larger one, stand it nearer, or use more transmit power or more CPIs.",
        )
