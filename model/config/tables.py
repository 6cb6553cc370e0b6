"""Small tables of numbers, as spreadsheets, MATLAB and numpy save them as text."""

import csv
import logging
import re
from dataclasses import dataclass
from itertools import zip_longest
from pathlib import Path

import numpy as np

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.config.scalars import quoted
from tbmimo.model.config.text import read_text, tidy_spaces
from tbmimo.model.errors import InputError

log = logging.getLogger("tbmimo")

SUFFIXES = (".csv", ".tsv", ".txt")
MAX_CELLS = 2**19
#: But not a spreadsheet's error, such as #DIV/0!
_COMMENT = re.compile(r"\s*(%|#(?![A-Z/0]+[!?]|N/A))")
_REAL = r"(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d{1,3})?"
_NUMBER = re.compile(rf"[-+]?{_REAL}|(?:[-+]?{_REAL}[-+]|[-+]?)(?:{_REAL})?j", re.ASCII)
_AXIS = re.compile(
    r"(?:pos(?:ition)?[ _]?)?([xyz])(?:[ _]?pos(?:ition)?)?(?:[ _/(\[]+(?:in )?([^\s,;)\]]+)[)\]]?)?"
)
_UNITS = {"lambda": "wavelength", "\u03bb": "wavelength", "wavelengths": "wavelength"} | {
    f"{prefix}met{ending}": f"{letter}m"
    for prefix, letter in (("", ""), ("centi", "c"), ("milli", "m"))
    for ending in ("re", "res", "er", "ers")
}


@dataclass(frozen=True)
class _Table:
    path: Path
    #: In lower case; empty where there is none.
    heading: list[str]
    #: The cells of each row, by its line. A decimal comma is a point by now.
    rows: dict[int, list[str]]
    #: Whether each row might be one number with a decimal comma instead.
    is_doubtful: bool

    def numbers(self, columns: list[int]) -> ComplexArray:
        values = np.empty((len(self.rows), len(columns)), complex)
        for index, (line, row) in enumerate(self.rows.items()):
            for place, column in enumerate(columns):
                if (value := _number(row[column])) is None:
                    raise InputError(
                        f"{self.path}, line {line}: {quoted(row[column])} is not a number. Put one in each "
                        "cell, with no unit and no thousands separator."
                    )
                values[index, place] = value
        return values

    def unlabelled(self) -> list[int]:
        """The columns, but for a first one of names, or the index that has no heading in a pandas file."""
        firsts = [row[0] for row in self.rows.values()]
        labelled = all(_number(cell) is None for cell in firsts) or self.heading[:1] == [""]
        width = len(next(iter(self.rows.values())))
        return list(range(labelled and width > 1, width))


def _number(cell: str) -> complex | None:
    # numpy brackets a complex number. Around a real one, brackets are an accountant's minus.
    text = re.sub(r" ?([-+]) ?", r"\1", cell.strip("()'" if "j" in cell else "'")).replace("+-", "-")
    text = re.sub(r" ?\*?i$", "j", text)
    return (
        value if len(text) < 100 and _NUMBER.fullmatch(text) and np.isfinite(value := complex(text)) else None
    )


def _delimiter(lines: list[str]) -> str:
    """What parts the cells. A title may hold anything, so the last line decides."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip() for line in lines]
    if marks := [mark for mark in ";\t|" if mark in bare[-1]]:
        return marks[0]
    if _AXIS.fullmatch(lines[0].strip(' "').lower()):
        return ";"  # One column, so any comma is a decimal one.
    return "," if any("," in line for line in bare if re.search(r"\d", line)) else " "


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        # The spaces in "x (mm)" and "1 + 2i" part nothing.
        line = re.sub(r" (?=[(\[][^\d.-])| (?=[-+] )|(?<=[-+]) ", "", line.strip())
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip().replace(",", ".") for cell in cells]


def _read(path: Path) -> _Table:
    text = tidy_spaces(read_text(path)).replace("\u2212", "-").replace("\u2013", "-")
    lines = {number: line for number, line in enumerate(text.split("\n"), 1) if line.strip(' \t,;|"')}
    content = [line for line in lines.values() if not _COMMENT.match(line)]
    delimiter = _delimiter(content) if content else ","
    heading: list[str] = []
    rows: dict[int, list[str]] = {}
    for number, line in lines.items():
        try:
            cells = _cells((line.lstrip("#% ") if _COMMENT.match(line) else line).lower(), delimiter)
        except csv.Error as error:
            raise InputError(f"{path}, line {number}: {error}. Save it again as CSV.") from error
        if _COMMENT.match(line):
            # numpy writes its heading as a comment.
            heading = cells if not rows and all(map(_AXIS.fullmatch, cells)) else heading
        elif rows or any(_number(cell) is not None for cell in cells):
            rows[number] = cells
        elif any(map(_AXIS.fullmatch, heading)):
            heading = [
                f"{name} {unit}".strip(" -") for name, unit in zip_longest(heading, cells, fillvalue="")
            ]
        elif sum(map(bool, cells)) > 1 or any(map(_AXIS.fullmatch, cells)):  # Else it is a title.
            heading = cells
    if not rows:
        raise InputError(f"{path} holds no numbers. Save a table with a row for each element.")
    # pandas numbers the rows, and the columns that have no names.
    top, *rest = rows.values()
    if (
        rest
        and top == ["", *map(str, range(len(top) - 1))]
        and all(r[0] == str(n) for n, r in enumerate(rest))
    ):
        rows = {number: row[1:] for number, row in list(rows.items())[1:]}
    # A spreadsheet pads its rows, and may start a few columns in.
    width = max(map(len, rows.values()))
    if width * len(rows) > MAX_CELLS:
        raise InputError(f"{path} is past the limit of {MAX_CELLS} cells. Check that it is the right file.")
    used = sorted({column for row in rows.values() for column, cell in enumerate(row) if cell})

    def trimmed(row: list[str]) -> list[str]:
        return [row[column] if column < len(row) else "" for column in used]

    doubtful = (
        width == 2 and not heading and all(re.fullmatch(r"-?\d+,\d+", line.strip()) for line in content)
    )
    return _Table(path, heading and trimmed(heading), {n: trimmed(row) for n, row in rows.items()}, doubtful)


def read_weights(path: Path) -> ComplexArray:
    """W0: a row for each element and a column for each beam."""
    table = _read(path)
    columns = table.unlabelled()
    if any(re.search(r"(?<![a-z])(im|imag|imaginary|q|phase)(?![a-z])", name) for name in table.heading):
        raise InputError(f"{path} splits its weights over two columns. Write each in one cell, as 0.7-0.2i.")
    return table.numbers(columns)


def read_positions(path: Path, unit: str) -> list[list[float]]:
    """Rows of x, y and z, or of fewer. One row alone is a list of x."""
    table = _read(path)
    named = [(found, column) for column, name in enumerate(table.heading) if (found := _AXIS.fullmatch(name))]
    axes = {found[1]: column for found, column in named}
    if table.heading and (not axes or len(axes) < len(named)) and len(table.unlabelled()) > 1:
        raise InputError(
            f"{path} has the headings {', '.join(table.heading)[:80]}. Call its columns x, y and z, once "
            "each."
        )
    if stated := min({_UNITS.get(found[2], found[2]) for found, _ in named if found[2]} - {unit}, default=""):
        raise InputError(
            f"{path} gives positions in {quoted(stated)}, but array.unit is {unit}. Make them agree."
        )
    if table.is_doubtful:
        log.warning(
            "%s is read as x,y. If its commas are decimal commas, write points; if not, head it x,y.", path
        )
    values = table.numbers(list(axes.values()) or table.unlabelled())
    if axes:
        values = values @ np.eye(3)[["xyz".index(axis) for axis in axes]]
    elif len(values) == 1:
        values = values.T
    if values.shape[1] > 3 or values.imag.any():
        raise InputError(f"{path} is no table of positions. Give a row for each element, headed x, y and z.")
    positions: list[list[float]] = values.real.tolist()
    return positions
