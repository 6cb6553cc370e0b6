"""What a recording holds, found by reading all of it."""

import math
from collections import Counter
from dataclasses import asdict
from typing import Any

import numpy as np

from tbmimo.model.calibration import Calibration
from tbmimo.recordings.calibration_file import FORMAT
from tbmimo.recordings.reader import Recording
from tbmimo.recordings.results import target_json


def summarise(recording: Recording) -> dict[str, Any]:
    """The object that `tbmimo info --json` prints. Every CPI is checked against its checksum."""
    frames = iter(recording)
    first = last = next(frames)
    flags, count = Counter(first.flags), 1
    for last in frames:
        flags.update(last.flags)
        count += 1
    header = recording.header
    return {
        "format_version": recording.format_version,
        "origin": header.origin,
        "finished": recording.finished,
        "cpis": count,
        "damaged": recording.damaged,
        "shape": dict(zip("GSKNQ", first.gates.shape, strict=True)),
        "dtype": first.gates.dtype.name,
        "range_m": _span(first.range_m[0], first.range_m[-1]),
        "time_s": _span(first.time_s, last.time_s),
        "flags": {str(flag): number for flag, number in flags.items()},
        "raw_shape": None if first.raw is None else list(first.raw.samples.shape),
        "radio": None if header.radio is None else asdict(header.radio),
        "calibration_time_s": None if header.calibration is None else header.calibration.time_s,
        "truth": None if first.truth is None else [target_json(target) for target in first.truth],
        "config": header.bench.config.model_dump(mode="json"),
    }


def summarise_calibration(calibration: Calibration, version: int) -> dict[str, Any]:
    """The same for a calibration file."""
    conditions = calibration.conditions
    gains = {name: side.gain for name in ("tx", "rx") if (side := getattr(calibration, name)) is not None}
    if calibration.channel_gain is not None:
        gains["channel"] = calibration.channel_gain.ravel()
    return {
        "format": FORMAT,
        "format_version": version,
        "calibration_time_s": calibration.time_s,
        "carrier_hz": conditions.carrier_hz,
        "radio": None if conditions.radio is None else asdict(conditions.radio),
        "elements": len(conditions.elements),
        "receivers": len(conditions.receivers),
        "background": calibration.background is not None,
        "looks": 0 if calibration.looks is None else len(calibration.looks.places),
        "gain_db": {name: (20 * np.log10(np.abs(gain))).tolist() for name, gain in gains.items()},
        "phase_deg": {name: np.angle(gain, deg=True).tolist() for name, gain in gains.items()},
        "uncertainty": asdict(calibration.uncertainty),
    }


def _span(first: float, last: float) -> list[float] | None:
    return [float(first), float(last)] if math.isfinite(first + last) else None
