"""A study's rows as text for the terminal."""

from collections.abc import Iterator, Sequence

from tbmimo.studies.catalogue import Study
from tbmimo.studies.summary import Row, cell


def table_cells(study: Study, rows: Sequence[Row]) -> list[list[str]]:
    """The main columns under their names, without those that are empty throughout."""
    swept = study.config.sweep.key if study.config.sweep else ""
    columns: dict[str, list[object]] = {
        "swerling": [row.swerling for row in rows],
        swept: [cell(row.value) for row in rows],
        "snr_db": [cell(row.snr_db) for row in rows],
        "method": [row.label for row in rows],
        "rmse_deg": [row.rmse.both for row in rows],
        "crb_deg": [row.crb.both for row in rows],
        "crb_rx_unknown_deg": [row.crb_rx_unknown.both for row in rows],
        "resolution": [row.resolution for row in rows],
        "flagged": [row.flagged for row in rows],
        "refused": [row.refused for row in rows],
        "failed": [row.failed for row in rows],
    }
    texts = [[name, *(cell(value, 3) for value in values)] for name, values in columns.items()]
    return [list(line) for line in zip(*(column for column in texts if any(column[1:])), strict=True)]


def shortfalls(study: Study, rows: Sequence[Row]) -> Iterator[str]:
    """A sentence for each method that left trials without an answer."""
    for label in dict.fromkeys(row.label for row in rows if row.unanswered):
        own = [row for row in rows if row.label == label]
        yield (
            f"{study.name}: {label} refused {sum(row.refused for row in own)} and failed "
            f"{sum(row.failed for row in own)} of {sum(row.trials for row in own)} estimates, which its RMSE "
            f"leaves out. {max(own, key=lambda row: row.unanswered).reason}"
        )
