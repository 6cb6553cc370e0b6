"""A simulated board for tests and for trying a config: `tbmimo.emulate`."""

import logging
import os
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from pydantic import ValidationError

from tbmimo.benches import BenchLike, load_bench
from tbmimo.hw.boards import violations
from tbmimo.hw.sim.emulator.board import FAMILIES, EmulatedBoard
from tbmimo.hw.sim.emulator.channel import Channel
from tbmimo.hw.sim.emulator.server import IiodServer
from tbmimo.model.arguments import checked, require_type
from tbmimo.model.config.checker import Checker
from tbmimo.model.config.emulator import Fault, FaultKind
from tbmimo.model.config.radio import RadioConfig
from tbmimo.model.config.reader import read_config
from tbmimo.model.config.scene import SceneConfig
from tbmimo.model.config.tree import tree_of
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.protocols import Closing
from tbmimo.pipeline.planning import plan_header

#: How long an edited file must stay the same before it is taken to be completely written.
_SETTLE_S = 0.03


class Emulator(Closing):
    """A board that answers at `uri` until it is closed. docs/emulator.md says what it models."""

    def __init__(self, board: EmulatedBoard, host: str, port: int) -> None:
        try:
            self._server = IiodServer(board, host, port)
        except (OSError, OverflowError, UnicodeError, TypeError) as error:
            raise HardwareError(
                f"Cannot listen on {host} port {port}: {error}. Give port 0 to take any free port."
            ) from error
        self._board = board
        self.uri = f"ip:{host}:{self._server.server_address[1]}"

    def __repr__(self) -> str:
        return f"<Emulator at {self.uri}>"

    @property
    def transmitting(self) -> bool:
        """Whether a waveform or a tone reaches any connector, however weakly."""
        with self._board.lock:
            return self._board.transmitting

    @property
    def muted(self) -> bool:
        """Whether nothing is sent and every output stage is shut. A board does not boot that way."""
        with self._board.lock:
            return self._board.muted

    @property
    def reads(self) -> int:
        """How many receive buffers clients have asked for."""
        return self._server.reads

    @property
    def scene(self) -> SceneConfig:
        """Assign a dict of the scene's keys, such as {"targets": []}, to move targets or cross cables.

        Other keys keep their values, and with the same seed no error is redrawn.
        """
        return self._board.scene

    @scene.setter
    def scene(self, scene: SceneConfig | Mapping[str, Any]) -> None:
        if not isinstance(scene, SceneConfig):
            require_type("scene", scene, Mapping)
            keys = self.scene.model_dump(exclude_unset=True) | dict(scene)
            scene = Checker("scene", SceneConfig).check(tree_of(keys))
        with self._board.lock:
            self._board.scene = scene

    def inject(self, kind: FaultKind, *, after_reads: int = 0, lasts_s: float = 0.0) -> None:
        """Make the board fail once, after so many more good reads, and stay away for `lasts_s`."""
        try:
            self._server.inject(Fault(kind=kind, after_reads=after_reads, lasts_s=lasts_s))
        except ValidationError as error:
            problem = error.errors()[0]
            raise InputError(f"Cannot inject this fault. {problem['loc'][0]}: {problem['msg']}.") from error

    def close(self) -> None:
        """Stop serving, and raise the first error of a `channel`, which clients saw only as a failed read."""
        self._server.stop()
        if (channel := self._board.channel) is not None and (failure := channel.failure) is not None:
            channel.failure = None
            raise failure


@checked
def emulate(
    config: BenchLike,
    port: int = 0,
    *,
    host: str = "127.0.0.1",
    channel: Channel | None = None,
) -> Emulator:
    """Serve a bench as the board that its config names; port 0 takes a free one.

    Given a file, the emulator follows edits to its `scene`.

    `channel(dac, samples, time_s)` takes the place of the scene and of the analogue impairments. It gets one
    period for each transmit port, (ports, period), with a full scale of 1 at the config's gain, and the
    capture's time in seconds since 1970. It returns (receive ports, samples) as they reach the ADCs.

        with tbmimo.emulate("bench.yaml") as board, tbmimo.open(board.uri, config="bench.yaml") as source:
            result = tbmimo.estimate(next(iter(source)))
    """
    if not host:
        raise InputError("The emulator needs an address to listen on, such as 127.0.0.1.")
    bench = load_bench(config)
    radio = bench.config.radio
    if radio.board not in FAMILIES:
        raise InputError(
            f"radio.board is {radio.board}, which needs no emulator: give sim: as the URI. "
            f"To emulate a board, set it to one of {', '.join(FAMILIES)}."
        )
    bench = plan_header(bench).bench
    if broken := violations(bench.config):
        raise InputError("\n".join(broken))
    board = EmulatedBoard(bench, channel=channel)
    if isinstance(config, str | os.PathLike):
        board.before_block = _scene_follower(Path(config).absolute(), board, radio)
    emulator = Emulator(board, host, port)
    for fault in radio.emulator.faults:
        emulator.inject(**fault.model_dump())
    return emulator


def _scene_follower(path: Path, board: EmulatedBoard, radio: RadioConfig) -> Callable[[], None]:
    """A function that gives the board the file's scene whenever the file has changed."""

    def contents() -> bytes | None:
        try:
            return path.read_bytes() if path.is_file() else None
        except OSError:
            return None

    seen = contents()

    def follow() -> None:
        nonlocal seen
        for _ in range(10):
            if (now := contents()) == seen:
                return
            time.sleep(_SETTLE_S)
            if contents() == now:
                break
        seen = now
        try:
            edited = read_config(path)
            # The start of a config is often a valid config, but one that has lost more than its scene.
            if "scene" not in edited.model_fields_set and edited.radio != radio:
                raise InputError(f"{path} looks cut short.")
            board.scene = edited.scene
        except InputError as error:
            logging.getLogger("tbmimo").warning("The emulator keeps its last scene. %r", str(error))

    return follow
