"""Rows and results as aligned text, for terminals, notebooks and pages."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tbmimo.model.result import Result, Target

_COLUMNS = {
    "theta_deg": ".3f",
    "theta_std_deg": ".2g",
    "phi_deg": ".3f",
    "phi_std_deg": ".2g",
    "range_m": ".2f",
    "range_std_m": ".2g",
    "doppler": ".4f",
    "velocity_mps": ".2f",
    "velocity_std_mps": ".2g",
    "snr_db": ".1f",
    "gate": ".0f",
    "track": ".0f",
}


def table(rows: Iterable[Sequence[str]]) -> str:
    """Rows of cells in aligned columns."""
    cells = [list(row) for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


def target_rows(targets: "Sequence[Target]") -> list[list[str]]:
    """A heading and a row for each target, without the columns that none of them has."""
    columns = [name for name in _COLUMNS if any(getattr(target, name) is not None for target in targets)]
    rows = [
        [
            "-" if (value := getattr(target, name)) is None else f"{value:z{_COLUMNS[name]}}"
            for name in columns
        ]
        + [" ".join(target.flags)]
        for target in targets
    ]
    return [[*columns, ""], *rows]


def result_text(result: "Result") -> str:
    """One CPI's heading and its table of targets."""
    method = f"{result.method} ({result.model})" if result.model else result.method
    heading = f"CPI {result.cpi}: {len(result.targets)} target{'s' * (len(result.targets) != 1)}, {method}"
    if result.time_s is not None:
        heading += f", at {_clock(result.time_s)}"
    if result.flags:
        heading += f"  FLAGS: {' '.join(result.flags)}"
    if not result.targets:
        return heading
    return f"{heading}\n" + table(["", *row] for row in target_rows(result.targets))


def _clock(time_s: float) -> str:
    """The time of day, to the millisecond."""
    seconds, milliseconds = divmod(round(1e3 * time_s), 1000)
    return f"{seconds // 3600 % 24:02}:{seconds // 60 % 60:02}:{seconds % 60:02}.{milliseconds:03} UTC"
