"""What the page can ask for, and the state of its controls. All tabs share both."""

from collections.abc import Callable
from dataclasses import asdict, replace
from typing import Annotated, Any

from pydantic import BaseModel, Field, ValidationError, validate_call

from tbmimo.dsp.doa.methods import METHODS
from tbmimo.methods import Method, name_of
from tbmimo.model.errors import InputError
from tbmimo.view.figures import Look
from tbmimo.view.guide import Guide
from tbmimo.view.playback import Playback
from tbmimo.view.radio import RadioFeed
from tbmimo.view.words import explained

#: No coercion, and no NaN, which would pass any comparison with a ceiling.
_checked = validate_call(config={"strict": True, "allow_inf_nan": False})


class _Command(BaseModel):
    do: str
    arguments: dict[str, Any] = {}


class Controls:
    """Only the server's thread calls these, and none of them waits for the radio."""

    def __init__(self, feed: Playback | RadioFeed, title: str) -> None:
        self.feed, self.look, self._title = feed, Look(), title
        #: Whether the user has asked for the command to end.
        self.quit = False
        self._greeted = False
        #: The page chooses among these. It may not name another, since a name can be that of any code.
        self._methods: dict[str, Method] = {name: name for name in METHODS}
        self._methods[name_of(feed.settings.method)] = feed.settings.method
        self._guide: Guide | None = None
        commands: dict[str, Callable[..., None]] = {
            "pause": self._pause,
            "method": self._method,
            "false_alarm": self._false_alarm,
            "moving_only": self._moving_only,
            "map": self._map,
            "gate": self._gate,
            "depth": self._depth,
            "whole_room": self._whole_room,
            "quit": self._quit,
        }
        if isinstance(feed, Playback):
            commands |= {"seek": feed.seek, "step": feed.step, "fast": feed.play_fast}
        else:
            self._guide = Guide(feed)
            commands |= {
                "off": feed.interlock.trip,
                "on": feed.switch_on,
                "gains": feed.set_gains,
                "record": feed.record,
                "stop_recording": feed.tape.stop,
                "background": self._guide.background,
                "reflector": self._guide.reflector,
            }
        self._commands = {name: _checked(command) for name, command in commands.items()}

    def greet(self) -> None:
        """A tab has come. The first starts the source; no later one undoes an Off."""
        if not self._greeted:
            self._greeted = True
            self.feed.start()
            if isinstance(self.feed, RadioFeed):
                self.feed.switch_on()

    def obey(self, message: str | bytes) -> None:
        """Carry out a command, or raise `InputError` and change nothing."""
        try:
            command = _Command.model_validate_json(message)
            if command.do not in self._commands:
                raise InputError(f"This source has no command {command.do!r}.")
            self._commands[command.do](**command.arguments)
        except ValidationError as error:
            problem = error.errors()[0]
            raise InputError(f"{' '.join(map(str, problem['loc']))}: {problem['msg']}.") from error

    def state(self) -> dict[str, Any]:
        feed = self.feed
        state = {
            "title": self._title,
            "status": feed.status()._asdict(),
            "paused": feed.paused,
            "methods": list(self._methods),
            "method": name_of(feed.settings.method),
            "false_alarm": feed.settings.false_alarm,
            "moving_only": feed.settings.moving_only,
            **asdict(self.look),
        }
        if isinstance(feed, Playback):
            return state | {"playback": {"position": feed.position, "count": feed.count, "fast": feed.fast}}
        assert self._guide is not None
        return state | {"radio": _radio_state(feed), "guide": self._guide.state()}

    def saved(self) -> list[str]:
        """A line for each file that was written."""
        if isinstance(self.feed, Playback) or self._guide is None:
            return []
        recordings = [f"Recorded {count} CPIs in {path}" for path, count in self.feed.tape.saved]
        return recordings + [f"Saved the calibration {path}" for path in self._guide.saved]

    def _pause(self) -> None:
        self.feed.paused = not self.feed.paused

    def _method(self, value: str) -> None:
        if value not in self._methods:
            raise InputError(f"There is no method {value!r} in the menu.")
        self.feed.settings = replace(self.feed.settings, method=self._methods[value])

    def _false_alarm(self, value: Annotated[float, Field(gt=0, lt=1)]) -> None:
        self.feed.settings = replace(self.feed.settings, false_alarm=value)

    def _moving_only(self, value: bool) -> None:
        self.feed.settings = replace(self.feed.settings, moving_only=value)

    def _map(self, value: str) -> None:
        self.look = replace(self.look, map=value)

    def _gate(self, value: Annotated[int, Field(ge=0)] | None) -> None:
        self.look = replace(self.look, gate=value)

    def _depth(self, value: Annotated[float, Field(ge=1, le=120)]) -> None:
        self.look = replace(self.look, depth_db=value)

    def _whole_room(self, value: bool) -> None:
        self.look = replace(self.look, whole_room=value)

    def _quit(self) -> None:
        self.quit = True


def _radio_state(feed: RadioFeed) -> dict[str, Any]:
    config, calibration = feed.source.bench.config.radio, feed.calibration
    calibrated = None if calibration is None else calibration.conditions.radio
    return {
        "lamp": feed.interlock.lamp,
        "armed": feed.interlock.armed,
        "busy": feed.busy,
        "simulated": feed.simulated,
        "gains": [config.tx_gain_db, config.rx_gain_db],
        "ceiling": config.max_tx_gain_db,
        "calibrated_gains": calibrated and [calibrated.tx_gain_db, calibrated.rx_gain_db],
        "calibration_fault": feed.calibration_fault,
        "recording": feed.tape.running,
        "finishing": feed.tape.busy,
        "tape": feed.tape.status()._asdict(),
        "flags": [
            explained(flag, f"in {n} of {feed.captured - feed.flags_from} CPIs")
            for flag, n in feed.flags.items()
        ],
    }
