"""The guided calibration: the empty room, then a reflector, on the radio that is already open."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from tbmimo.calibrating import concluded, reflector_direction
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.calibration.run import Run
from tbmimo.findings import Findings
from tbmimo.hw.sim.radio import SimulatedRadio
from tbmimo.model.config.scene import Scatterer
from tbmimo.model.errors import TbmimoError
from tbmimo.model.protocols import Radio
from tbmimo.view.feed import Status
from tbmimo.view.interlock import SwitchedOff
from tbmimo.view.radio import RadioFeed
from tbmimo.view.tape import free_name

#: A corner reflector with sides of about 0.5 m, at 3 GHz.
_REFLECTOR_RCS_DB = 15.0
_SIMULATED = "Nobody can walk into a simulated room, so the view empties it and places the reflector for you."
_AFTER_BACKGROUND = "The transmitter is off. Now place the reflector."
_AFTER_REFLECTOR = (
    "The transmitter is off. Take the reflector away and press Transmit, or measure it at another angle too."
)


class Guide:
    """A step that passes is saved and used at once. It goes to a new file, and never into the user's own."""

    def __init__(self, feed: RadioFeed) -> None:
        self._feed = feed
        #: The files that were written. Further reflectors are added to the last.
        self.saved: list[Path] = []
        self._verdict, self._findings, self._next = Status(""), Findings(), ""

    def background(self) -> None:
        self._start("The empty room", measure_background, (), free_name("calibration"), _AFTER_BACKGROUND)

    def reflector(
        self, theta_deg: float, range_m: Annotated[float, Field(gt=0)], phi_deg: float | None = None
    ) -> None:
        direction = reflector_direction(self._feed.source.bench, theta_deg, phi_deg)
        look = partial(measure_reflector, direction=direction, range_m=range_m)
        reflector = Scatterer(theta_deg=theta_deg, phi_deg=phi_deg, range_m=range_m, rcs_db=_REFLECTOR_RCS_DB)
        path = self.saved[-1] if self.saved else free_name("calibration")
        self._start("The reflector", look, (reflector,), path, _AFTER_REFLECTOR)

    def state(self) -> dict[str, Any]:
        header = self._feed.source.header
        return {
            "note": _SIMULATED if self._feed.simulated else "",
            "linear": header.bench.geometry.is_linear,
            "has_background": header.calibration is not None and header.calibration.background is not None,
            "verdict": self._verdict._asdict(),
            "figures": list(self._findings.figures.items()),
            "doubts": self._findings.warnings,
            "next": self._next,
        }

    def _start(
        self, name: str, procedure: Callable[[Run], None], scene: tuple[Scatterer, ...], path: Path, then: str
    ) -> None:
        feed = self._feed

        def step() -> None:
            self._verdict, self._findings, self._next = Status(f"{name}: measuring…"), Findings(), ""
            header, previous = feed.source.plain_header, feed.source.header.calibration
            if previous is not None and previous.conditions.radio is None:
                previous = None  # One from a recording has no part to build on.
            try:
                with (
                    concluded(header.bench, path, None, False) as outcome,
                    _staged(feed.interlock.radio, scene),
                ):
                    procedure(Run(feed.interlock, header, previous, None, outcome))
                    feed.interlock.mute()
            except SwitchedOff:
                self._verdict = Status(f"{name}: switched off before the end. Nothing was changed.", "doubt")
            except TbmimoError as error:
                self._verdict = Status(f"{name}: FAIL. {error}", "bad")
                self._findings = error.findings or Findings()
            else:
                feed.use(outcome.calibration)
                self.saved = list(dict.fromkeys([*self.saved, path]))
                self._findings = found = Findings(outcome.figures, outcome.doubts)
                self._verdict = Status(f"{name}: {found.verdict}", "doubt" if found.warnings else "good")
                self._next = f"Saved as {path}, and in use. {then}"
                return
            # The step may have left a Phaser steered elsewhere.
            feed.use(feed.calibration)

        feed.measure(f"Measuring {name.lower()}", step)


@contextmanager
def _staged(radio: Radio, targets: tuple[Scatterer, ...]) -> Iterator[None]:
    """On the simulator, do for the time of a step what the user would do in a real room."""
    if not isinstance(radio, SimulatedRadio):
        yield
        return
    scene = radio.world.scene
    radio.world.scene = scene.model_copy(update={"targets": targets})
    try:
        yield
    finally:
        radio.world.scene = scene
