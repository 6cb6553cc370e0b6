"""The house style, and figures as files. Nothing here touches pyplot or the caller's own settings."""

import io
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from PIL import Image

from tbmimo.model.errors import InputError
from tbmimo.recordings.destination import drafted

INK, FAINT = "#22303c", "#8a97a3"
#: Okabe and Ito's colours, which stay apart for colour-blind readers.
BLUE, RED, GREEN, AMBER, PINK, SKY = "#0072b2", "#d55e00", "#009e73", "#e69f00", "#cc79a7", "#56b4e9"
FORMATS = ("png", "svg", "pdf")

_STYLE: dict[str, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": FAINT,
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.labelcolor": INK,
    "axes.prop_cycle": cycler(color=[BLUE, RED, GREEN, AMBER, PINK, SKY]),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 11,
    "axes.titleweight": "bold",
    "figure.dpi": 110,
    "font.size": 9.5,
    "grid.color": "#e6eaee",
    "legend.edgecolor": "none",
    "legend.fontsize": 8.5,
    "text.color": INK,
    "xtick.color": FAINT,
    "xtick.labelcolor": INK,
    "ytick.color": FAINT,
    "ytick.labelcolor": INK,
}


class _Picture(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook shows it by this, with no pyplot."""
        return image_bytes(self)


@contextmanager
def house_figure(width_in: float, height_in: float) -> Iterator[Figure]:
    """A new figure. What is drawn on it within the block takes the house style; save it at any time."""
    with matplotlib.style.context(["default", _STYLE]):
        yield _Picture((width_in, height_in), layout="constrained")


def image_bytes(figure: Figure, kind: str = "png") -> bytes:
    """The figure as a file's content. A PNG gets a palette, which makes it a third of the size."""
    drawn = io.BytesIO()
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # A title may hold a file's name, in any script.
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        figure.savefig(drawn, format=kind)
    if kind != "png":
        return drawn.getvalue()
    small, image = io.BytesIO(), Image.open(drawn).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=20_000).save(small, format="png")
    return small.getvalue()


def picture_format(path: Path) -> str:
    """The format that a picture's path names."""
    if (kind := path.suffix[1:].lower()) not in FORMATS:
        raise InputError(f"{path} names no picture format. End it in .png, .svg or .pdf.")
    return kind


def save_figure(path: str | os.PathLike[str], figure: Figure, force: bool = False) -> None:
    """Write a .png, .svg or .pdf, whole or not at all. Only `force` replaces a file."""
    content = image_bytes(figure, picture_format(Path(path)))
    with drafted(Path(path), force) as draft:
        draft.write_bytes(content)
