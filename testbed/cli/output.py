"""Text for the terminal. Whatever came from a file or a board stays text: no markup, no escape codes."""

import io
import re
import sys
from typing import Any

from tbmimo.model.errors import HardwareError

#: As for a program that SIGPIPE ends, which is what a shell expects after `| head`.
CLOSED_PIPE_EXIT = 128 + 13
#: The library's arguments whose option has another name than their own.
_OPTIONS = {
    "theta_deg": "theta",
    "phi_deg": "phi",
    "theta_std_deg": "theta-std",
    "range_m": "range",
    "methods": "method",
}


class _Outlet(io.FileIO):
    """A file or pipe behind stdout or stderr. After its first failure it drops what it is given."""

    _failed = False

    def write(self, data: Any) -> int:
        try:
            return len(data) if self._failed else super().write(data)
        except OSError as error:
            self._failed = True
            # A warning that cannot be shown is no reason to stop a capture.
            if self.fileno() != 1:
                return len(data)
            if isinstance(error, BrokenPipeError):
                raise SystemExit(CLOSED_PIPE_EXIT) from None
            raise HardwareError(
                f"Cannot write the output: {error.strerror}. Free some space, or send it to another disk."
            ) from error


def guard_streams() -> None:
    """Make all that prints spell out what it cannot encode, and end cleanly where it cannot write."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if stream is None or stream is not getattr(sys, f"__{name}__"):
            continue
        if stream.isatty():
            stream.reconfigure(errors="backslashreplace")
        else:
            outlet = io.BufferedWriter(_Outlet(stream.fileno(), "w", closefd=False))
            setattr(
                sys, name, io.TextIOWrapper(outlet, stream.encoding, "backslashreplace", line_buffering=True)
            )


def printable(text: str) -> str:
    """The text with its control characters, but for line breaks, spelled out."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)


def say(text: str = "") -> None:
    """Print a result on stdout."""
    print(printable(text), flush=True)


def warn(text: str) -> None:
    """Print progress, a warning or an error on stderr."""
    print(printable(with_options(text)), file=sys.stderr, flush=True)


def with_options(text: str) -> str:
    """The library names an argument in backticks, as `false_alarm`. Here that is --false-alarm."""
    return re.sub(r"`([a-z_]+)`", lambda name: "--" + _OPTIONS.get(name[1], name[1]).replace("_", "-"), text)
