"""One HTML page that needs no other file. All that it is given stays text."""

import base64
import html
import os
from collections.abc import Iterable, Sequence
from pathlib import Path

from matplotlib.figure import Figure

from tbmimo.marks import Tone
from tbmimo.plots.style import image_bytes
from tbmimo.recordings.destination import drafted

__all__ = ["Page", "Tone"]

_HEAD = """<!DOCTYPE html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy"
  content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<meta name="viewport" content="width=device-width, initial-scale=1">
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #22303c; background: white; max-width: 70rem;
  margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2rem; border-bottom: 1px solid #d5dbe1 }
div, pre { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; margin: .5rem 0 }
th, td { text-align: left; vertical-align: top; padding: .25rem .8rem; border-bottom: 1px solid #e6eaee }
figure { margin: 1rem 0 }
figcaption { color: #5b6874 }
img { max-width: 100% }
pre { background: #f4f6f8; padding: 1rem }
h3 { font-size: 1.25rem }
p[class], h3[class] { padding: .5rem .8rem }
.good { background: #e2f4ec }
.doubt { background: #fdf1d6 }
.bad { background: #fbe2d5 }
</style>"""


class Page:
    """Add parts from top to bottom, then `save`."""

    def __init__(self, title: str) -> None:
        self._parts = [_HEAD, _element("title", title), _element("h1", title)]

    def heading(self, text: str) -> None:
        self._parts.append(_element("h2", text))

    def paragraph(self, text: str, tone: Tone = "") -> None:
        self._parts.append(_element("p", text, tone))

    def verdict(self, text: str, tone: Tone) -> None:
        """The one line that a reader must not miss."""
        self._parts.append(_element("h3", text, tone))

    def listing(self, text: str) -> None:
        """Text whose lines and spaces matter, such as a config."""
        self._parts.append(_element("pre", text))

    def table(
        self, rows: Iterable[Sequence[str]], columns: Sequence[str] = (), tones: Sequence[Tone] = ()
    ) -> None:
        """Rows of cells, under column names if any. `tones` colours the rows, from the first."""
        lines = ["<tr>" + "".join(_element("th", name) for name in columns) + "</tr>"] if columns else []
        for index, row in enumerate(rows):
            tone = tones[index] if index < len(tones) else ""
            lines.append("<tr>" + "".join(_element("td", cell, tone) for cell in row) + "</tr>")
        self._parts += ["<div><table>", *lines, "</table></div>"]

    def figure(self, figure: Figure, caption: str) -> None:
        data = base64.b64encode(image_bytes(figure)).decode()
        image = f'<img src="data:image/png;base64,{data}" alt="{html.escape(caption)}">'
        self._parts.append(f"<figure>{image}{_element('figcaption', caption)}</figure>")

    def save(self, path: str | os.PathLike[str], force: bool = False) -> None:
        """Write the page, whole or not at all. Only `force` replaces a file."""
        with drafted(Path(path), force) as draft:
            # A file's name need not be valid Unicode.
            draft.write_text("\n".join([*self._parts, "</html>\n"]), "utf-8", "backslashreplace")


def _element(tag: str, text: str, tone: Tone = "") -> str:
    attribute = f' class="{tone}"' if tone else ""
    return f"<{tag}{attribute}>{html.escape(text)}</{tag}>"
