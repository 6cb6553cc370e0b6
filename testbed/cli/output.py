"""Text for the terminal. Whatever came from a file or a board stays text: no markup, no escape codes."""

import sys
from collections.abc import Iterable, Sequence


def printable(text: str) -> str:
    """The text with its control characters, but for line breaks, spelled out."""
    return "".join(char if char.isprintable() or char == "\n" else ascii(char)[1:-1] for char in text)


def say(text: str = "") -> None:
    """Print a result on stdout."""
    print(printable(text), flush=True)


def warn(text: str) -> None:
    """Print progress, a warning or an error on stderr."""
    print(printable(text), file=sys.stderr, flush=True)


def table(rows: Iterable[Sequence[str]]) -> str:
    """Rows of cells in aligned columns."""
    cells = [list(row) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)
