"""SigMF recordings, collections and archives as streams.

The sigmf package reads only one recording of an archive, holds a compressed one in memory, and hides the
integer counts that show clipping. So its files are read here, by the specification, version 1.2.
"""

import hashlib
import io
import itertools
import json
import logging
import math
import os
import re
import shutil
import tarfile
import tempfile
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from datetime import UTC, datetime
from lzma import LZMAError
from pathlib import Path, PurePosixPath
from typing import IO, Any

from tbmimo.model.config.text import decode
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.recordings.layout import flags_named
from tbmimo.recordings.sigmf_file import FLAGS_KEY
from tbmimo.recordings.streams import SampleFile, Segment, Stream, by_number, sample_type, shared_length
from tbmimo.recordings.variables import READ_ERRORS

log = logging.getLogger("tbmimo")

MAX_METADATA_BYTES = 2**26
_META, _DATA, _COLLECTION = ".sigmf-meta", ".sigmf-data", ".sigmf-collection"
_DAMAGE = (*READ_ERRORS, AttributeError, ArithmeticError, RecursionError, tarfile.TarError, LZMAError)


def is_sigmf(path: Path) -> bool:
    return path.suffix.lower() in (_META, _DATA, _COLLECTION) or _is_archive(path)


def _is_archive(path: Path) -> bool:
    return ".sigmf" in (path.suffix.lower(), Path(path.stem).suffix.lower()) and ".sigmf-" not in path.suffix


class _Folder:
    """The files beside a recording, or those in an archive, by name."""

    def __init__(self, path: Path, stack: ExitStack) -> None:
        self._path, self._stack = path, stack
        self._archive: tarfile.TarFile | zipfile.ZipFile | None = None
        self.names = [path.name]
        if _is_archive(path):
            with path.open("rb") as file:
                is_zip = file.read(2) == b"PK" and zipfile.is_zipfile(file)
            if is_zip:
                self._archive = stack.enter_context(zipfile.ZipFile(path))
                names = self._archive.namelist()
            else:
                self._archive = stack.enter_context(tarfile.open(path))  # noqa: SIM115
                names = [member.name for member in self._archive if member.isfile()]
            # macOS packs a hidden twin of each file.
            self.names = sorted((n for n in names if not Path(n).name.startswith("._")), key=by_number)

    def find(self, name: str, beside: str) -> str:
        """The file that another one names. It may not lead out of the folder."""
        if PurePosixPath(name).is_absolute() or ".." in re.split(r"[\\/]", name) or ":" in name[:2]:
            raise ValueError(f"it names {name}, outside its folder, which is never followed")
        near = str(PurePosixPath(beside).parent / name)
        # An archive keeps each recording of a collection in a folder of its own.
        found = [n for n in self.names if n == near] or [
            n for n in self.names if f"/{n}".endswith(f"/{name}")
        ]
        return found[0] if found else near

    def open(self, name: str) -> IO[bytes]:
        if self._archive is None and (self._path.parent / name).is_file():
            return self._stack.enter_context((self._path.parent / name).open("rb"))
        if self._archive is None or name not in self.names:
            raise ValueError(f"{name} is missing")
        archive = self._archive
        member = archive.open(name) if isinstance(archive, zipfile.ZipFile) else archive.extractfile(name)
        assert member is not None
        if isinstance(archive, tarfile.TarFile) and isinstance(archive.fileobj, io.BufferedReader):
            return member
        # A compressed member would be unpacked from its start at every step back.
        copy = self._stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
        with member:
            shutil.copyfileobj(member, copy)
        copy.seek(0)
        return copy

    def json(self, name: str) -> tuple[Any, str]:
        """A file's content, and its SHA-512."""
        with self.open(name) as file:
            if file.seek(0, os.SEEK_END) > MAX_METADATA_BYTES:
                raise ValueError(f"{name} is over the limit of {MAX_METADATA_BYTES // 2**20} MiB")
            file.seek(0)
            data = file.read()
        return json.loads(decode(data)), hashlib.sha512(data).hexdigest()


def sigmf_stream(paths: Sequence[Path], chosen: str | None, channels: int, stack: ExitStack) -> Stream:
    """The recordings in these files, or those named in `chosen`, verified against any hashes that they have.

    Recordings with so many channels each follow one another. Others lie side by side, as channels.
    """
    found: dict[tuple[Path, str], tuple[_Folder, str]] = {}
    for path in paths:
        if not path.is_file():
            raise InputError(f"Cannot read {path}: there is no such file. Check the path.")
        with _reading(path):
            folder = _Folder(path, stack)
            for meta in _listed(folder):
                found.setdefault((path if _is_archive(path) else path.parent, meta), (folder, str(path)))
    names = [(PurePosixPath(meta).name[: -len(_META)], meta, *source) for (_, meta), source in found.items()]
    listing = ", ".join(name for name, *_ in names)
    if chosen is not None:
        wanted = [[entry for entry in names if entry[0] == name.strip()] for name in chosen.split(",")]
        if not all(wanted):
            raise InputError(f"{paths[0]} has no recording {chosen}. It has {listing}. Check `variable`.")
        names = [entries[0] for entries in wanted]
    streams = []
    for _, meta, folder, source in names:
        with _reading(source):
            streams.append(_recording(folder, meta, source))
    if len({str(stream.sample_rate_hz) for stream in streams}) > 1:
        raise InputError(f"The recordings {listing} differ in sample rate. Choose one with `variable`.")
    if len(streams) == 1:
        return streams[0]
    in_turn = all(stream.channels == channels for stream in streams)
    if chosen is None and not any(name.endswith(_COLLECTION) for _, _, f, _ in names for name in f.names):
        how = "one after another" if in_turn else "as channels, in that order"
        log.warning("The recordings %s are read %s. `variable` chooses among them.", listing, how)
    return _in_turn(streams) if in_turn else _side_by_side(streams, listing)


@contextmanager
def _reading(path: object) -> Iterator[None]:
    try:
        yield
    except _DAMAGE as error:
        cause = (
            f"it has no {error}" if isinstance(error, KeyError) else str(error).splitlines()[0].rstrip(".:")
        )
        raise InputError(
            f"Cannot use {path} as SigMF: {cause}. Check that all its files are whole."
        ) from error


def _listed(folder: _Folder) -> list[str]:
    """The metadata files of its recordings: in a collection's order, where it has one."""
    metas = []
    for collection in (name for name in folder.names if name.lower().endswith(_COLLECTION)):
        for stream in folder.json(collection)[0]["collection"]["core:streams"]:
            name, digest = (stream["name"], stream.get("hash")) if isinstance(stream, dict) else stream
            metas.append(folder.find(name.removesuffix(_META) + _META, collection))
            if digest and folder.json(metas[-1])[1] != digest.lower():
                log.warning("%s has changed since %s listed it.", metas[-1], collection)
    pairs = (name for name in folder.names if name.lower().endswith((_META, _DATA)))
    if metas := metas or [
        name if name.lower().endswith(_META) else name[: -len(_DATA)] + _META for name in pairs
    ]:
        return metas
    raise ValueError("it holds no recording")


def _recording(folder: _Folder, meta: str, source: str) -> Stream:
    document = folder.json(meta)[0]
    facts = document["global"]
    if facts["core:datatype"].startswith("r"):
        raise ValueError("its samples are real-only, and cannot tell theta from -theta")
    dtype, channels = sample_type(facts["core:datatype"]), int(facts.get("core:num_channels", 1))
    if dtype is None or channels < 1:
        raise ValueError("its core:datatype or core:num_channels is not one that SigMF allows")
    data = meta[: -len(_META)] + _DATA
    if "core:dataset" in facts:
        data = folder.find(facts["core:dataset"], meta)
    file = SampleFile(data, folder.open(data), dtype, channels)
    if digest := facts.get("core:sha512"):
        samples: Any = file.file
        if hashlib.file_digest(samples, "sha512").hexdigest() != digest.lower():
            raise ValueError(f"{data} does not match its hash")
    rate_hz = float(facts.get("core:sample_rate") or math.nan)
    return Stream(source, list(_segments(file, facts, document.get("captures"), rate_hz)), rate_hz)


def _segments(file: SampleFile, facts: Any, captures: Any, rate_hz: float) -> Iterator[Segment]:
    offset = int(facts.get("core:offset", 0))
    captures = captures or [{"core:sample_start": offset}]
    starts = [int(capture.get("core:sample_start", offset)) - offset for capture in captures]
    headers = list(itertools.accumulate(int(capture.get("core:header_bytes", 0)) for capture in captures))
    total = file.count(headers[-1] + int(facts.get("core:trailing_bytes", 0)))
    if starts != sorted(starts) or not 0 <= starts[0] <= starts[-1] < total or min(headers) < 0:
        raise ValueError("its capture segments do not lie in order within its samples")
    # The source's own count runs on where samples were lost.
    ahead = lost = 0
    origin_s = math.nan
    for index, (capture, start, stop) in enumerate(zip(captures, starts, [*starts[1:], total], strict=True)):
        before, ahead = ahead, int(capture.get("core:global_index", start + ahead)) - start
        flags = flags_named(capture.get(FLAGS_KEY, ""))
        if index and ahead != before:
            flags, lost = (*flags, Flag.GAP), lost + abs(ahead - before)
        time_s = _seconds(capture.get("core:datetime"))
        if math.isnan(time_s) and "core:global_index" in capture:
            time_s = origin_s + (start + ahead) / rate_hz
        origin_s = time_s - (start + ahead) / rate_hz
        centre_hz = float(capture.get("core:frequency") or 0) or None
        place = (file, start * file.sample_bytes + headers[index])
        yield Segment((place,), stop - start, time_s, flags, centre_hz)
    if lost:
        log.warning("%s lost %d samples. The CPI after each loss is flagged gap.", file.name, lost)


def _in_turn(streams: list[Stream]) -> Stream:
    segments = list(streams[0].segments)
    for first, *rest in (stream.segments for stream in streams[1:]):
        segments += [replace(first, flags=(*first.flags, Flag.GAP)), *rest]
    return replace(streams[0], segments=segments)


def _side_by_side(streams: list[Stream], listing: str) -> Stream:
    def outline(stream: Stream) -> object:
        return [s.samples for s in stream.segments[:-1]], [
            (s.centre_hz, Flag.GAP in s.flags) for s in stream.segments
        ]

    if any(outline(stream) != outline(streams[0]) for stream in streams):
        raise InputError(
            f"The recordings {listing} were tuned differently, or lost samples at different places, so they "
            "are not channels of one array. Record them together, or choose with `variable`."
        )
    times = [time_s for stream in streams if math.isfinite(time_s := stream.segments[0].time_s)]
    if times and max(times) > min(times):
        log.warning(
            "The channels' start times differ by %.3g s. Angles hold only if they were sampled together.",
            max(times) - min(times),
        )
    segments = [
        replace(
            parts[0],
            places=tuple(place for part in parts for place in part.places),
            samples=shared_length([part.samples for part in parts]),
            flags=tuple(dict.fromkeys(flag for part in parts for flag in part.flags)),
        )
        for parts in zip(*(stream.segments for stream in streams), strict=True)
    ]
    return replace(streams[0], segments=segments)


def _seconds(text: object) -> float:
    """SigMF's times are UTC. One that cannot be read is no reason to refuse the samples."""
    try:
        moment = datetime.fromisoformat(str(text))
    except ValueError:
        return math.nan
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()
