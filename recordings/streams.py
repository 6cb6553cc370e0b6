"""Streams of interleaved I and Q, as SDR tools write them: bare, or described by SigMF."""

import logging
import math
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from tbmimo.model.capture import Capture
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.recordings.converters import centred, is_clipped
from tbmimo.recordings.layout import check_cpi_size
from tbmimo.recordings.variables import Variable, open_binary

log = logging.getLogger("tbmimo")

#: Other programs' names for SigMF's types, which are also the suffixes of their files.
_OTHER_NAMES = {
    **dict.fromkeys(("cfile", "fc32", "complex64"), "cf32"),
    **dict.fromkeys(("fc64", "complex128"), "cf64"),
    **dict.fromkeys(("cs16", "sc16", "int16"), "ci16"),
    **dict.fromkeys(("cs8", "sc8", "int8"), "ci8"),
    "uint8": "cu8",
}


def sample_type(name: str) -> np.dtype[Any] | None:
    """The type of I and of Q in a complex sample such as ci16_le; little-endian unless it says otherwise."""
    name = name.strip().lower()
    found = re.fullmatch(r"c(f32|f64|[iu](?:8|16|32))(?:_([lb])e)?", _OTHER_NAMES.get(name, name))
    return found and np.dtype(f"{'>' if found[2] == 'b' else '<'}{found[1][0]}{int(found[1][1:]) // 8}")


@dataclass(frozen=True)
class SampleFile:
    name: str
    file: IO[bytes]
    dtype: np.dtype[Any]
    channels: int = 1

    @property
    def sample_bytes(self) -> int:
        """Of one sample on every channel."""
        return 2 * self.dtype.itemsize * self.channels

    def count(self, other_bytes: int = 0) -> int:
        """How many whole samples it has on each channel."""
        count, rest = divmod(self.file.seek(0, os.SEEK_END) - other_bytes, self.sample_bytes)
        if rest and count > 0:
            log.warning("%s ends in part of a sample. Check its type and its number of channels.", self.name)
        return count

    def read(self, position: int, count: int) -> NDArray[Any]:
        """(count, channels, 2) numbers, from so many bytes into the file."""
        try:
            self.file.seek(position)
            numbers = np.frombuffer(self.file.read(count * self.sample_bytes), self.dtype)
            return numbers.reshape(count, self.channels, 2)
        except (OSError, ValueError) as error:
            raise InputError(f"Cannot read all of {self.name} ({error}). Copy it again.") from error

    def as_variable(self) -> Variable:
        """All its samples along one axis."""
        pair = np.dtype([("i", self.dtype), ("q", self.dtype)])

        def read(_: int, start: int, stop: int) -> NDArray[Any]:
            return self.read(start * self.sample_bytes, stop - start).view(pair).ravel()

        return Variable(self.name, (self.count(),), read, lambda: pair)


@dataclass(frozen=True)
class Segment:
    """A stretch of unbroken samples."""

    #: The files whose channels lie side by side, each with the byte at which the stretch starts.
    places: tuple[tuple[SampleFile, int], ...]
    samples: int
    time_s: float = math.nan
    flags: tuple[Flag, ...] = ()
    centre_hz: float | None = None


@dataclass(frozen=True)
class Stream:
    name: str
    segments: Sequence[Segment]
    #: NaN where the file does not say.
    sample_rate_hz: float = math.nan

    @property
    def channels(self) -> int:
        return sum(file.channels for file, _ in self.segments[0].places)

    @property
    def longest(self) -> int:
        """The samples in the longest segment."""
        return max(segment.samples for segment in self.segments)

    def captures(self, samples: int) -> Iterator[Capture]:
        """The stream in pieces of this many samples, none of which spans two segments."""
        check_cpi_size(16 * samples * self.channels, self.name)
        gap: tuple[Flag, ...] = ()
        for segment in self.segments:
            # Only the first piece after a gap follows it, even if that lies in a later segment.
            gap = (Flag.GAP,) if Flag.GAP in segment.flags else gap
            flags = tuple(flag for flag in segment.flags if flag is not Flag.GAP)
            for first in range(0, segment.samples - samples + 1, samples):
                counts = [file.read(at + first * file.sample_bytes, samples) for file, at in segment.places]
                clipped = (Flag.CLIPPED,) if any(map(is_clipped, counts)) else ()
                time_s = segment.time_s + (first / self.sample_rate_hz if first else 0.0)
                yield Capture(np.concatenate(list(map(_scaled, counts))), time_s, (*flags, *gap, *clipped))
                gap = ()
        if left := sum(segment.samples % samples for segment in self.segments):
            log.warning("%d samples of %s fill no CPI of %d, and are left out.", left, self.name, samples)


def _scaled(counts: NDArray[Any]) -> NDArray[np.complex64]:
    """(channels, samples), with 1 at full scale."""
    samples = centred(counts[..., 0].T, counts[..., 1].T, axis=1)
    if counts.dtype.kind != "f":
        samples /= 2 ** (8 * counts.dtype.itemsize - 1)
    with np.errstate(over="ignore"):
        return samples.astype(np.complex64, copy=False)


def bare_files(
    paths: Sequence[Path], dtype: str | None, stack: ExitStack, channels: int = 1
) -> list[SampleFile]:
    """Files of samples and nothing else, whose type is `dtype` or else their suffix."""
    files = []
    for path in paths:
        if (kind := sample_type(dtype or path.suffix[1:])) is None:
            raise InputError(
                f"{dtype or path} names no type of complex sample. Give `dtype` as cf32, cf64, ci32, ci16, "
                "ci8, cu32, cu16 or cu8, with _be after it if it is big-endian."
            )
        files.append(SampleFile(str(path), stack.enter_context(open_binary(path)), kind, channels))
    return files


def bare_stream(paths: Sequence[Path], dtype: str | None, channels: int, stack: ExitStack) -> Stream:
    """One file with its channels interleaved, or a file for each channel."""
    if len(paths) not in (1, channels):
        raise InputError(
            f"There are {len(paths)} files and the config has {channels} channels. "
            "Name a file for each channel, or one in which they are interleaved."
        )
    files = bare_files(paths, dtype, stack, channels // len(paths))
    if len(paths) < channels and (siblings := _numbered_like(paths[0])) >= channels:
        log.warning(
            "%s is read as %d interleaved channels. If the %d files numbered like it are a channel each, "
            "name them all.",
            *(paths[0], channels, siblings),
        )
    counts = [file.count() for file in files]
    if min(counts) < 1:
        raise InputError(f"{paths[counts.index(min(counts))]} holds no whole sample. Record it again.")
    return Stream(str(paths[0]), [Segment(tuple((file, 0) for file in files), shared_length(counts))])


def shared_length(counts: Sequence[int]) -> int:
    """How many samples all channels have."""
    if min(counts) < max(counts):
        log.warning(
            "The channels have from %d to %d samples, and are cut to the shortest. "
            "Angles hold only if they all started together.",
            *(min(counts), max(counts)),
        )
    return min(counts)


def _numbered_like(path: Path) -> int:
    pattern = re.sub(r"\d+", "#", path.name)
    try:
        return sum(re.sub(r"\d+", "#", other.name) == pattern for other in path.parent.iterdir())
    except OSError:
        return 1


def by_number(name: object) -> list[str]:
    """A key that sorts ch2 before ch10."""
    return [part.zfill(20) if part.isdigit() else part for part in re.split(r"(\d+)", str(name))]
