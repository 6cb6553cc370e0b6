"""Results as JSON, and as .jsonl, .csv and .mat files."""

import csv
import json
import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TextIO

import numpy as np

from tbmimo.model.errors import InputError
from tbmimo.model.protocols import Closing
from tbmimo.model.result import Result, Target
from tbmimo.recordings.destination import check_destination, drafted, write_failure
from tbmimo.recordings.layout import QUANTITIES

#: The columns of a table, which has a row for each target and one for each CPI without any.
#: Programs may read them by position, so a new one goes last.
COLUMNS = (
    *("source", "cpi", "method", "model", "flags", "target", *QUANTITIES, "target_flags"),
    *("time_s", "gate", "range_std_m", "velocity_std_mps", "track"),
)
_TEXT = ("source", "method", "model", "flags", "target_flags")


def result_json(result: Result) -> dict[str, Any]:
    """The object that `--json` prints for one CPI. What is not known, or not finite, is None."""
    return {
        "cpi": int(result.cpi),
        "method": result.method,
        "model": result.model,
        "flags": [str(flag) for flag in result.flags],
        "targets": [target_json(target) for target in result.targets],
        "time_s": _number(result.time_s),
    }


def target_json(target: Target) -> dict[str, Any]:
    """One entry of `targets`."""
    return {name: _number(getattr(target, name)) for name in QUANTITIES} | {
        "flags": [str(flag) for flag in target.flags],
        "gate": None if target.gate is None else int(target.gate),
        "range_std_m": _number(target.range_std_m),
        "velocity_std_mps": _number(target.velocity_std_mps),
        "track": target.track,
    }


def _number(value: float | None) -> float | None:
    return float(value) if value is not None and math.isfinite(value) else None


def csv_text(text: str) -> str:
    """The text in a form that no spreadsheet takes for a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) or text[:1] in ("\t", "\r") else text


class ResultWriter(Closing):
    """Writes results in the format that the path's suffix names.

    Text is flushed after each result. A .mat file cannot grow, so it is written on closing.
    """

    def __init__(self, path: str | os.PathLike[str], force: bool = False) -> None:
        self.path = Path(path)
        self._format = self.path.suffix.lower()
        if self._format not in (".csv", ".jsonl", ".mat"):
            raise InputError(f"Cannot tell the format of {path}. End its name in .csv, .jsonl or .mat.")
        check_destination(self.path, force)
        self._force = force
        self._text: TextIO | None = None
        self._rows: list[tuple[Any, ...]] = []

    def append(self, result: Result, source: str = "") -> None:
        """Add one CPI's result; `source` names where it came from."""
        record = result_json(result)
        if self._format == ".mat":
            self._rows += _table_rows(record, source)
            return
        with self._writing():
            text = self._text or self._open()
            if self._format == ".jsonl":
                print(json.dumps(record | ({"source": source} if source else {})), file=text)
            else:
                for row in _table_rows(record, source):
                    csv.writer(text).writerow(csv_text(c) if isinstance(c, str) else c for c in row)
            text.flush()

    def close(self) -> None:
        """Finish the file. With no result, the path is left as it was."""
        rows, self._rows = self._rows, []
        if rows:
            with drafted(self.path, self._force) as draft:
                _save_mat(draft, rows)
        if self._text is not None:
            with self._writing():
                self._text.close()

    def _open(self) -> TextIO:
        check_destination(self.path, self._force)
        self._text = self.path.open("w", encoding="utf-8", errors="backslashreplace", newline="")
        if self._format == ".csv":
            csv.writer(self._text).writerow(COLUMNS)
        return self._text

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise write_failure(self.path, error) from error


def _table_rows(record: dict[str, Any], source: str) -> Iterator[tuple[Any, ...]]:
    shared = record | {"source": source, "flags": " ".join(record["flags"])}
    targets = [
        target | {"target": index, "target_flags": " ".join(target["flags"])}
        for index, target in enumerate(record["targets"])
    ]
    for target in targets or [{"target_flags": ""}]:
        yield tuple(map((target | shared).get, COLUMNS))


def _save_mat(path: Path, rows: list[tuple[Any, ...]]) -> None:
    """Each column as a variable: a vector with NaN for what is not known, or a cell array of text."""
    from scipy.io import savemat

    columns = zip(COLUMNS, zip(*rows, strict=True), strict=True)
    variables = {name: np.array(cells, object if name in _TEXT else float) for name, cells in columns}
    with path.open("wb") as file:
        savemat(file, variables, oned_as="column")
