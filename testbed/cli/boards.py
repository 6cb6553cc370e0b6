"""Commands that deal with a board itself: emulate, mute and doctor."""

from pathlib import Path
from typing import Annotated

import typer

from tbmimo.cli import options
from tbmimo.cli.output import say, warn

_URI = typer.Argument(metavar="URI", help="The board's libiio URI, such as ip:HOST.")


def emulate(
    config: options.ConfigArgument,
    port: Annotated[int, typer.Option(min=0, max=65535, help="The TCP port; 0 takes a free one.")] = 0,
    host: Annotated[str, typer.Option(help="The address to listen on. There is no login.")] = "127.0.0.1",
) -> None:
    """Play the config's board and scene, until Ctrl-C. The first line printed is the URI to open."""
    import signal
    import time
    from contextlib import suppress

    from tbmimo import emulation

    # A shell starts background jobs with SIGINT ignored, so it is set here as well.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, signal.default_int_handler)
    with suppress(KeyboardInterrupt), emulation.emulate(config, port, host=host) as board:
        say(board.uri)
        warn("Edits to the config's scene apply from the next capture. Ctrl-C stops the board.")
        was_on = False
        while True:
            time.sleep(0.1)
            if (is_on := board.transmitting) != was_on:
                warn("transmitter on" if is_on else "transmitter off")
                was_on = is_on


def mute(
    uri: Annotated[str, _URI],
    control_uri: Annotated[
        str | None, typer.Option(metavar="URI", help="A Phaser's Raspberry Pi, to switch its ramp off too.")
    ] = None,
) -> None:
    """Silence a board's transmitter, as after a crash. It needs no config, and ends any run on it."""
    from tbmimo.hw.boards import mute_board
    from tbmimo.hw.boards.phaser_front import stop_ramp

    say(f"The {mute_board(uri)} at {uri} is muted.")
    if control_uri is not None:
        stop_ramp(control_uri)
        say(f"The ramp at {control_uri} is off.")


def doctor(
    uri: Annotated[str | None, _URI] = None,
    config: options.OptionalConfig = None,
    dump: Annotated[
        Path | None,
        typer.Option(
            metavar="FILE", help="Save the board's description, without serial numbers or addresses."
        ),
    ] = None,
    force: options.Force = False,
) -> None:
    """Check libiio and pyadi-iio, and the board if a URI is given. Changes nothing."""
    from tbmimo.boards import examination

    for line in examination(uri, config, dump, force):
        say(line)


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    for command in (emulate, mute, doctor):
        app.command()(command)
