"""Raw multi-channel IQ written as SigMF. Each capture segment is one stretch of unbroken samples."""

import hashlib
import math
from collections.abc import Iterable
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from tbmimo.model.capture import parted
from tbmimo.model.errors import InputError, import_extra
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.recordings.destination import drafted

PAIR_SUFFIXES = (".sigmf-meta", ".sigmf-data")
#: Our one addition to the format: a segment's quality flags, so that a gap stays known.
_EXTENSION = {"name": "tbmimo", "version": "1.0.0", "optional": True}
FLAGS_KEY = "tbmimo:flags"


def write_sigmf(path: Path, header: Header, frames: Iterable[Frame], force: bool) -> int:
    """Write the frames' raw IQ as a .sigmf-meta and .sigmf-data pair, and return the number of CPIs."""
    sigmf = import_extra("sigmf", "sigmf", "SigMF")
    config, radio = header.bench.config, header.radio
    carrier_hz = radio.carrier_hz if radio else config.carrier_hz
    segments: list[dict[str, Any]] = []
    meta_path, data_path = (path.with_suffix(suffix) for suffix in PAIR_SUFFIXES)
    with drafted(meta_path, force) as meta_draft, drafted(data_path, force) as data_draft:
        channels = position = cpis = 0
        with data_draft.open("wb") as data:
            for frame in frames:
                if frame.raw is None:
                    raise InputError(
                        "The recording has no raw IQ. Capture with `raw`, or export to .npy or .mat."
                    )
                data.write(np.ascontiguousarray(frame.raw.samples.T, "<c8").data)
                flags = (*frame.raw.flags, *(flag for flag in frame.flags if flag is Flag.GAP))
                for capture in parted(frame.raw, frame.slow_time_s):
                    segments.append(_segment(position, capture.time_s, carrier_hz, flags))
                    channels, position = len(capture.samples), position + capture.samples.shape[1]
                    flags = tuple(flag for flag in flags if flag is not Flag.GAP)
                cpis += 1
        facts = {
            "core:datatype": "cf32_le",
            "core:num_channels": channels,
            "core:sample_rate": radio.sample_rate_hz if radio else config.radio.sample_rate_hz,
            "core:recorder": "tbmimo",
            "core:description": "One segment for each capture. Channels: the receivers, then any reference.",
            "core:extensions": [_EXTENSION],
            "core:sha512": _sha512(data_draft),
        }
        meta = sigmf.SigMFFile({"global": facts, "captures": segments, "annotations": []})
        meta_draft.write_text(meta.dumps() + "\n", encoding="utf-8")
    return cpis


def _sha512(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha512").hexdigest()


def _segment(start: int, time_s: float, carrier_hz: float | None, flags: tuple[Flag, ...]) -> dict[str, Any]:
    segment: dict[str, Any] = {"core:sample_start": start}
    if math.isfinite(time_s):
        segment["core:datetime"] = datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%dT%H:%M:%S.%fZ")
    if carrier_hz is not None:
        segment["core:frequency"] = carrier_hz
    if flags:
        segment[FLAGS_KEY] = " ".join(dict.fromkeys(flags))
    return segment
