"""The `tbmimo` command. Its modules import their work lazily, so that `--help` is quick."""

import os
import sys

import typer

from tbmimo.model.errors import TbmimoError

app = typer.Typer(
    help="Hardware-in-the-loop testbed for transmit-beamspace MIMO radar.",
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

#: Modules of this package, each with a `register(app)`, in the order that `--help` lists their commands.
COMMAND_MODULES = ("start", "run", "files", "boards", "calibrate", "qualify", "pictures", "studies")


def main() -> None:
    """Run a command. Exit with 0 when done, 2 on bad input and 3 on a hardware fault."""
    import importlib

    from tbmimo.cli.output import warn

    for name in COMMAND_MODULES:
        importlib.import_module(f"{__name__}.{name}").register(app)
    try:
        app(prog_name="tbmimo")
    except TbmimoError as error:
        warn(f"error: {error}")
        sys.exit(error.exit_code)
    except BrokenPipeError:
        # Whoever read our output has left; keep the interpreter from failing on its last flush.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
