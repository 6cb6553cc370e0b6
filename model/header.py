"""What holds for every frame of a source."""

from dataclasses import dataclass
from typing import Literal

from tbmimo.model.bench import Bench
from tbmimo.model.calibration import Calibration
from tbmimo.model.capture import RadioInfo
from tbmimo.model.plan import PulsePlan


@dataclass(frozen=True, eq=False)
class Header:
    """With its frames, all that is needed to replay a recording or to process its raw IQ again."""

    bench: Bench
    origin: Literal["capture", "import", "simulation"]
    radio: RadioInfo | None = None
    plan: PulsePlan | None = None
    calibration: Calibration | None = None
