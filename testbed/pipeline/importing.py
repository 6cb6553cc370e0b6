"""From someone's data and a bench to a recording."""

import logging
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

from tbmimo.model.bench import Bench
from tbmimo.model.calibration import Calibration
from tbmimo.model.data_quality import tensor_flags
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.result import Target
from tbmimo.model.truth import true_target
from tbmimo.pipeline.import_cubes import cube_frames, with_mmwave
from tbmimo.pipeline.import_streams import stream_channels, stream_frames
from tbmimo.recordings.axes import parse_axes
from tbmimo.recordings.calibration_file import load_calibration
from tbmimo.recordings.choosing import stacked
from tbmimo.recordings.dca1000 import dca1000_cube
from tbmimo.recordings.destination import check_destination
from tbmimo.recordings.export import save_frames
from tbmimo.recordings.mmwave_cfg import read_mmwave_cfg
from tbmimo.recordings.sigmf_reader import is_sigmf, sigmf_stream
from tbmimo.recordings.streams import bare_files, bare_stream, by_number, sample_type
from tbmimo.recordings.tensors import cube_of, open_cube

log = logging.getLogger("tbmimo")

_MEANINGS = {
    Flag.BAD_DATA: "they hold NaN or infinity, or are all zero, and will give no angles",
    Flag.CLIPPED: "samples reach full scale, which makes false targets; lower the gain and record again",
    Flag.LOST_SAMPLES: "samples are missing within them",
    Flag.REAL_ONLY: "I or Q is missing or a copy of the other, so theta looks like -theta",
    Flag.DEAD_CHANNEL: "a receiver, subarray or beam holds no signal; check its cable, or leave it out",
    Flag.UNALIGNED: "the pulses were not found in them; check that this config sent them",
}


def import_data(
    data: Path | Sequence[Path],
    bench: Bench,
    output: Path,
    axes: str | None = None,
    variable: str | None = None,
    force: bool = False,
    calibration: Path | None = None,
    dtype: str | None = None,
) -> int:
    """Write a recording of the arrays or samples in one file or several, and return its number of CPIs."""
    paths = [data] if isinstance(data, Path) else list(data)
    check_destination(output, force, *paths)
    if paths == sorted(paths) != sorted(paths, key=by_number):
        log.warning(
            "The files are read in the order given, with 10 before 2. List them by number if that is wrong."
        )
    with ExitStack() as stack:
        header, frames = _opened(paths, bench, axes, variable, dtype, stack)
        frames = _judged(frames, paths[0], _truth(header.bench))
        if calibration is not None:
            header, frames = _calibrated(header, frames, load_calibration(calibration))
        return save_frames(output, header, frames, force, paths[0])


def _opened(
    paths: list[Path],
    bench: Bench,
    axes: str | None,
    variable: str | None,
    dtype: str | None,
    stack: ExitStack,
) -> tuple[Header, Iterator[Frame]]:
    """Arrays are told by their content. The other formats have no mark, and are told by their names."""
    settings = [path for path in paths if path.suffix.lower() == ".cfg"]
    beside = paths[0].parent / f"{paths[0].stem}.cfg"
    if settings or (paths[0].suffix.lower() == ".bin" and not dtype and beside.exists()):
        captures = [path for path in paths if path not in settings]
        if len(settings) > 1 or not captures or axes or variable or dtype:
            raise InputError(
                "A DCA1000 capture is its .bin files and one .cfg, which gives their layout. "
                "Name those, with no `axes`, `variable` or `dtype`."
            )
        cfg = settings[0] if settings else beside
        radar = read_mmwave_cfg(cfg)
        return cube_frames(dca1000_cube(captures, radar), with_mmwave(bench, radar, str(cfg)))
    if dtype or sample_type(paths[0].suffix[1:]) is not None:
        if variable:
            raise InputError("A file of bare samples holds no variables. Remove `variable`.")
        if not axes:
            return stream_frames(bare_stream(paths, dtype, stream_channels(bench), stack), bench)
        return _bare_cube(paths, bench, parse_axes(axes), dtype, stack)
    if all(map(is_sigmf, paths)):
        channels = stream_channels(bench)
        if axes:
            raise InputError("A SigMF file names its own axes. Remove `axes`.")
        return stream_frames(sigmf_stream(paths, variable, channels, stack), bench)
    return cube_frames(stack.enter_context(open_cube(paths, bench, axes or "S,K,N,Q", variable)), bench)


def _bare_cube(
    paths: list[Path], bench: Bench, groups: list[str], dtype: str | None, stack: ExitStack
) -> tuple[Header, Iterator[Frame]]:
    """A bare file has one axis, into which all are merged. Several files make the first."""
    first, *others = [file.as_variable() for file in bare_files(paths, dtype, stack)]
    if any(other.shape != first.shape for other in others):
        raise InputError("With `axes`, the files are read as one array. Cut them to the same length.")
    variable = stacked("", [first, *others]) if others else first
    outer = groups[: bool(others)]
    merged = [*outer, "".join(groups[len(outer) :])]
    return cube_frames(cube_of(variable, merged, bench, str(paths[0])), bench)


def _truth(bench: Bench) -> tuple[Target, ...] | None:
    """The scene's targets, against which `report` scores the estimates."""
    targets = bench.config.scene.targets
    try:
        if any(target.to is not None for target in targets):
            raise InputError("The file does not say where on its path a moving target is.")
        return tuple(true_target(target, bench) for target in targets) or None
    except InputError as error:
        log.warning("scene.targets is not kept as the truth. %s", error)
        return None


def _calibrated(
    header: Header, frames: Iterator[Frame], calibration: Calibration
) -> tuple[Header, Iterator[Frame]]:
    from tbmimo.pipeline.processing import with_calibration
    from tbmimo.pipeline.replay import with_gains

    if (gain := calibration.channel_gain) is None:
        raise InputError(
            "import takes a calibration made from a recording. "
            "Import without this one, and give it to tbmimo estimate, which processes raw IQ again."
        )
    return with_calibration(header, calibration, math.nan), (with_gains(frame, gain) for frame in frames)


def _judged(frames: Iterable[Frame], data: Path, truth: tuple[Target, ...] | None) -> Iterator[Frame]:
    counts: Counter[Flag] = Counter()
    total = 0
    for frame in frames:
        flags = tuple(dict.fromkeys((*frame.flags, *tensor_flags(frame.gates, frame.bench))))
        counts.update(flags)
        total += 1
        yield replace(frame, flags=flags, truth=truth)
    if counts[Flag.BAD_DATA] == total:
        raise InputError(
            f"Every CPI of {data} holds NaN or infinity, or is all zero. Check how it was saved."
        )
    for flag, meaning in _MEANINGS.items():
        if counts[flag]:
            log.warning("%d of %d CPIs are flagged %s: %s.", counts[flag], total, flag, meaning)
