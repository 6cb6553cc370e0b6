"""The `tbmimo` command. Its modules import their work lazily, so that `--help` is quick."""

import importlib
import logging
import os
import signal
import sys
from typing import Annotated

import typer

from tbmimo.cli.output import guard_streams, say, warn
from tbmimo.model.errors import TbmimoError

#: Modules of this package, each with a `register(app)`, in the order that `--help` lists their commands.
COMMAND_MODULES = ("start", "run", "files", "boards", "calibrate", "qualify", "pictures", "studies")


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(f"warning: {record.getMessage()}")


def _show_version(wanted: bool) -> None:
    if wanted:
        from tbmimo import __version__

        say(f"tbmimo {__version__}")
        raise typer.Exit


def _options(
    _: Annotated[bool, typer.Option("--version", callback=_show_version, help="Show the version.")] = False,
) -> None:
    """Holds the options that come before a command."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Hardware-in-the-loop testbed for transmit-beamspace MIMO radar.",
        epilog=(
            "Start with `tbmimo demo`, or with `tbmimo init sim > bench.yaml`. A bench is one radar set-up, "
            "described by such a config. A CPI (coherent processing interval) is the block of pulses behind "
            "one estimate, and a gate is one step in range."
        ),
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    )
    app.callback()(_options)
    for name in COMMAND_MODULES:
        importlib.import_module(f"{__name__}.{name}").register(app)
    return app


def main() -> None:
    """Run a command. Exit with 0 when done, 2 on bad input, 3 on a hardware fault and 128 + a signal."""
    # The matrices here are small: BLAS threads would only spin on the cores that capture and writing need.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    guard_streams()
    logging.getLogger("tbmimo").addHandler(_Warnings(logging.WARNING))
    # Leaving by an exception closes the radio and the recording on the way.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    try:
        build_app()(prog_name="tbmimo")
    except TbmimoError as error:
        warn(f"error: {error}")
        sys.exit(error.exit_code)
    except MemoryError:
        warn("error: This job needs more memory than the machine has. Use fewer pulses, gates or elements.")
        sys.exit(TbmimoError.exit_code)
