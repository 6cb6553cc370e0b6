"""One CPI in words: its table of targets, and what its flags mean."""

import math
from datetime import UTC, datetime
from typing import Any

from tbmimo.model.flags import EXPLANATIONS, Flag
from tbmimo.model.result import Target
from tbmimo.view.analysis import Snapshot

#: Heading: the field of a target, that of its error bar, and the decimals to show where it has none.
_COLUMNS = {
    "track": ("track", "", 0),
    "theta (°)": ("theta_deg", "theta_std_deg", 2),
    "phi (°)": ("phi_deg", "phi_std_deg", 2),
    "range (m)": ("range_m", "range_std_m", 2),
    "approach (m/s)": ("velocity_mps", "velocity_std_mps", 2),
    "Doppler": ("doppler", "", 4),
    "SNR (dB)": ("snr_db", "", 0),
}
_MAX_DECIMALS = 3


def explained(flag: Flag, note: str = "") -> dict[str, str]:
    return {"name": flag, "note": note, "meaning": EXPLANATIONS[flag]}


def described(snapshot: Snapshot) -> dict[str, Any]:
    result, targets = snapshot.result, snapshot.result.targets
    columns = {
        heading: column
        for heading, column in _COLUMNS.items()
        if any(getattr(target, column[0]) is not None for target in targets)
    }
    if "approach (m/s)" in columns:
        columns.pop("Doppler", None)
    heading = f"CPI {result.cpi}: "
    if snapshot.excuse:
        heading += "no estimate"
    else:
        heading += f"{len(targets)} target{'' if len(targets) == 1 else 's'}, by {result.method}"
        heading += f" ({result.model})" if result.model else ""
    return {
        "heading": heading,
        "time": "" if result.time_s is None else f"{datetime.fromtimestamp(result.time_s, UTC):%X} UTC",
        "has_truth": bool(snapshot.moment.truth),
        "excuse": snapshot.excuse,
        "columns": [*columns, ""] if targets else [],
        "rows": [[*(_cell(t, *column) for column in columns.values()), " ".join(t.flags)] for t in targets],
        "flags": [explained(flag) for flag in result.flags],
    }


def _cell(target: Target, field: str, std_field: str, decimals: int) -> str:
    """A value, to the first figure of its error bar."""
    value, std = getattr(target, field), getattr(target, std_field, None)
    if value is None:
        return "-"
    if not std:
        return f"{value:z.{decimals}f}"
    if not math.isfinite(std):
        return f"{value:z.0f} ± ∞"
    decimals = min(max(-math.floor(math.log10(std)), 1), _MAX_DECIMALS)
    return f"{value:z.{decimals}f} ± {max(std, 10**-decimals):.{decimals}f}"
