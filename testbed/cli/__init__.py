"""The `tbmimo` command. Its modules import their work lazily, so that `--help` is quick."""

import importlib
import logging
import os
import signal
import sys

import typer

from tbmimo.cli.output import warn
from tbmimo.model.errors import TbmimoError

#: Modules of this package, each with a `register(app)`, in the order that `--help` lists their commands.
COMMAND_MODULES = ("start", "run", "files", "boards", "calibrate", "qualify", "pictures", "studies")


class _Warnings(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        warn(f"warning: {record.getMessage()}")


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Hardware-in-the-loop testbed for transmit-beamspace MIMO radar.",
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    for name in COMMAND_MODULES:
        importlib.import_module(f"{__name__}.{name}").register(app)
    return app


def main() -> None:
    """Run a command. Exit with 0 when done, 2 on bad input, 3 on a hardware fault and 128 + a signal."""
    # The matrices here are small: BLAS threads would only spin on the cores that capture and writing need.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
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
