"""From scores to the table of a study's results."""

import csv
import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.recordings.results import csv_text
from tbmimo.studies.cases import Case
from tbmimo.studies.scoring import Score, angle_rows, resolved_share
from tbmimo.studies.trials import draw_trial


class Rms(NamedTuple):
    """A root mean square over trials and targets, in degrees. NaN where there is none."""

    #: Over theta and phi alike; a linear array has only theta.
    both: float
    theta: float
    phi: float

    @classmethod
    def of(cls, values_deg: ArrayLike) -> "Rms":
        """Of values shaped (trials, L, 1 or 2)."""
        squares = np.square(values_deg)
        if not squares.size:
            return cls(math.nan, math.nan, math.nan)
        theta, *phi = np.sqrt(squares.mean(axis=(0, 1))).tolist()
        return cls(math.sqrt(squares.mean()), theta, phi[0] if phi else math.nan)


@dataclass(frozen=True)
class Row:
    """One method at one point of a sweep. The fields are the CSV's columns; an `Rms` makes three."""

    variant: str
    swerling: int | None
    value: float | None
    snr_db: float
    method: str
    trials: int
    flagged: int
    refused: int
    failed: int
    #: Of all trials: one without an answer is not resolved.
    resolution: float
    #: Of the trials with an answer, flagged or not.
    rmse: Rms
    crb: Rms
    crb_rx_unknown: Rms
    #: The commonest reason for giving no answer.
    reason: str

    @property
    def unanswered(self) -> int:
        return self.refused + self.failed

    @property
    def label(self) -> str:
        return f"{self.method}, {self.variant}" if self.variant else self.method


def rows_of(case: Case, scores: Sequence[Score]) -> Iterator[Row]:
    """A row for each SNR and method of the case."""
    truth = angle_rows(draw_trial(case.bench, 0).targets)
    known = np.array([score.crb_deg for score in scores])
    unknown = np.array([score.crb_rx_unknown_deg for score in scores])
    for step, snr_db in enumerate(case.snrs_db):
        scale = 10 ** (-snr_db / 20)
        for column, method in enumerate(case.methods):
            answers = [score.answers[step][column] for score in scores]
            errors = np.reshape([a.errors_deg for a in answers if a.errors_deg], (-1, *truth.shape))
            counts = Counter(answer.status for answer in answers)
            reasons = Counter(answer.reason for answer in answers if answer.reason)
            yield Row(
                variant=case.variant,
                swerling=case.swerling,
                value=case.value,
                snr_db=snr_db,
                method=method,
                trials=len(answers),
                flagged=counts["flagged"],
                refused=counts["refused"],
                failed=counts["failed"],
                resolution=resolved_share(errors, truth, len(answers)),
                rmse=Rms.of(errors),
                crb=Rms.of(known * scale),
                crb_rx_unknown=Rms.of(unknown * scale),
                reason=reasons.most_common(1)[0][0] if reasons else "",
            )


def columns_of(row: Row) -> dict[str, Any]:
    """The row under the names of the CSV's columns. What is not known is None."""
    columns: dict[str, Any] = {}
    for name, value in vars(row).items():
        if isinstance(value, Rms):
            columns |= {
                f"{name}_deg": value.both,
                f"{name}_theta_deg": value.theta,
                f"{name}_phi_deg": value.phi,
            }
        else:
            columns[name] = value
    return {name: None if isinstance(v, float) and math.isnan(v) else v for name, v in columns.items()}


def write_csv(path: Path, rows: Sequence[Row]) -> None:
    """Write the rows under a line of column names. What is not known stays empty."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(columns_of(rows[0]))
        for row in rows:
            values = columns_of(row).values()
            writer.writerow(csv_text(value) if isinstance(value, str) else cell(value) for value in values)


def cell(value: object, digits: int = 6) -> str:
    """A value as text for a table; empty if it is None or NaN."""
    if isinstance(value, float):
        return "" if math.isnan(value) else f"{value:.{digits}g}"
    return "" if value is None else str(value)
