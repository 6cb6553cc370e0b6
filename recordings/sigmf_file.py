"""Raw multi-channel IQ to and from SigMF. Each capture segment is one stretch of unbroken samples."""

import hashlib
import logging
import math
import tarfile
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

from tbmimo.model.capture import Capture
from tbmimo.model.errors import InputError, import_extra
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.recordings.destination import drafted
from tbmimo.recordings.layout import check_cpi_size, flags_named

log = logging.getLogger("tbmimo")

PAIR_SUFFIXES = (".sigmf-meta", ".sigmf-data")
#: Our one addition to the format: a segment's quality flags, so that a gap stays known.
_EXTENSION = {"name": "tbmimo", "version": "1.0.0", "optional": True}
_FLAGS = "tbmimo:flags"


def is_sigmf(path: Path) -> bool:
    return path.suffix.lower() in (*PAIR_SUFFIXES, ".sigmf") or path.stem.lower().endswith(".sigmf")


class SigmfFile:
    """A SigMF recording of complex samples, verified against its hash if it has one."""

    def __init__(self, path: Path) -> None:
        sigmf = import_extra("sigmf", "sigmf", "SigMF")
        self.path = path
        if not path.is_file():
            raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
        damage = (OSError, ValueError, LookupError, TypeError, AttributeError, ArithmeticError, EOFError)
        try:
            with warnings.catch_warnings(record=True) as doubts:
                warnings.simplefilter("always", UserWarning)
                self._file = sigmf.sigmffile.fromfile(str(path))
            self._describe(self._file.get_global_info(), self._file.get_captures())
        except (*damage, sigmf.error.SigMFError, tarfile.TarError, zipfile.BadZipFile) as error:
            raise InputError(
                f"Cannot use {path} as SigMF: {error} Check that both its files are whole."
            ) from error
        for doubt in doubts:
            if doubt.category is UserWarning:
                log.warning("%s: %s", path, doubt.message)

    def _describe(self, facts: dict[str, Any], segments: list[dict[str, Any]]) -> None:
        total = int(self._file.sample_count)
        if self._file.data_file is None and self._file.data_buffer is None:
            raise ValueError("its .sigmf-data file is missing.")
        if not facts["core:datatype"].startswith("c"):
            raise ValueError("its samples are real-only, and cannot tell theta from -theta.")
        if any(segment.get("core:header_bytes") for segment in segments[1:]):
            raise ValueError("it has headers between its samples, which are not supported.")
        self.channels = int(facts.get("core:num_channels", 1))
        self.sample_rate_hz = float(facts.get("core:sample_rate", math.nan))
        #: Every carrier that the file names.
        self.carriers_hz = {float(s["core:frequency"]) for s in segments if "core:frequency" in s}
        segments = segments or [{"core:sample_start": facts.get("core:offset", 0)}]
        starts = [
            int(segment["core:sample_start"]) - int(facts.get("core:offset", 0)) for segment in segments
        ]
        if starts != sorted(starts) or not 0 <= starts[0] <= starts[-1] < total:
            raise ValueError("its capture segments do not lie in order within its samples.")
        self._segments = [
            (start, stop, _seconds(segment.get("core:datetime")), flags_named(segment.get(_FLAGS, "")))
            for segment, start, stop in zip(segments, starts, [*starts[1:], total], strict=True)
        ]
        #: The samples in the longest segment, on each channel.
        self.longest = max(stop - start for start, stop, _, _ in self._segments)

    def captures(self, samples: int) -> Iterator[Capture]:
        """The recording in pieces of this many samples, none of which spans two segments."""
        check_cpi_size(16 * samples * self.channels, str(self.path))
        left_over = 0
        for start, stop, time_s, flags in self._segments:
            for first in range(start, stop - samples + 1, samples):
                block = np.asarray(self._file.read_samples(first, samples), np.complex64)
                delay_s = (first - start) / self.sample_rate_hz if first > start else 0.0
                yield Capture(np.ascontiguousarray(block.reshape(samples, -1).T), time_s + delay_s, flags)
            left_over += (stop - start) % samples
        if left_over:
            log.warning(
                "%d samples of %s fill no CPI of %d, and are left out.", left_over, self.path, samples
            )


def write_sigmf(path: Path, header: Header, frames: Iterable[Frame], force: bool) -> int:
    """Write the frames' raw IQ as a .sigmf-meta and .sigmf-data pair, and return the number of CPIs."""
    sigmf = import_extra("sigmf", "sigmf", "SigMF")
    config, radio = header.bench.config, header.radio
    carrier_hz = radio.carrier_hz if radio else config.carrier_hz
    segments: list[dict[str, Any]] = []
    meta_path, data_path = (path.with_suffix(suffix) for suffix in PAIR_SUFFIXES)
    with drafted(meta_path, force) as meta_draft, drafted(data_path, force) as data_draft:
        channels = position = 0
        with data_draft.open("wb") as data:
            for frame in frames:
                if frame.raw is None:
                    raise InputError(
                        "The recording has no raw IQ. Capture with --raw, or export to .npy or .mat."
                    )
                data.write(np.ascontiguousarray(frame.raw.samples.T, "<c8").data)
                flags = (*frame.raw.flags, *(flag for flag in frame.flags if flag is Flag.GAP))
                segments.append(_segment(position, frame.raw.time_s, carrier_hz, flags))
                channels, position = len(frame.raw.samples), position + frame.raw.samples.shape[1]
        facts = {
            "core:datatype": "cf32_le",
            "core:num_channels": channels,
            "core:sample_rate": radio.sample_rate_hz if radio else config.radio.sample_rate_hz,
            "core:recorder": "tbmimo",
            "core:description": "One segment for each CPI. Channels: the receivers, then any reference.",
            "core:extensions": [_EXTENSION],
            "core:sha512": _sha512(data_draft),
        }
        meta = sigmf.SigMFFile({"global": facts, "captures": segments, "annotations": []})
        meta_draft.write_text(meta.dumps() + "\n", encoding="utf-8")
    return len(segments)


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
        segment[_FLAGS] = " ".join(dict.fromkeys(flags))
    return segment


def _seconds(text: object) -> float:
    """SigMF's times are UTC. One that cannot be read is no reason to refuse the samples."""
    try:
        moment = datetime.fromisoformat(str(text))
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
