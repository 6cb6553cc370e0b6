"""From a bench, frames, a recording or a calibration to the sheet of its pictures."""

import logging
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import h5py
from matplotlib.figure import Figure

from tbmimo.benches import BenchLike, load_bench
from tbmimo.marks import Moment, Solver
from tbmimo.model.arguments import FilePath, require_type
from tbmimo.model.bench import Bench, with_weights
from tbmimo.model.config.scene import SceneConfig
from tbmimo.model.errors import InputError
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.wiring import wiring_of
from tbmimo.pipeline import sources
from tbmimo.pipeline.planning import plan_header
from tbmimo.plots.calibration import calibration_figure
from tbmimo.plots.sheet import (
    BENCH_PICTURES,
    PICTURES,
    bench_panels,
    frame_panels,
    from_cpi,
    history_panels,
    sheet,
)
from tbmimo.plots.survey import MAX_MOMENTS
from tbmimo.recordings.calibration_file import calibration_version, load_calibration
from tbmimo.recordings.reader import Recording

log = logging.getLogger("tbmimo")


class _Subject(NamedTuple):
    """What is to be drawn. `opened(cpis=...)` gives its frames, of which there are `cpis`."""

    header: Header
    opened: Callable[..., AbstractContextManager[Iterable[Frame]]]
    cpis: int
    title: str
    #: Whether the history is drawn without being asked for.
    has_history: bool


def figure_of(
    subject: BenchLike | Frame | Sequence[Frame],
    config: BenchLike | None,
    calibration: FilePath | None,
    solve: Solver,
    cpi: int | None,
    only: Sequence[str],
) -> Figure:
    """The named pictures, or all there are."""
    if unknown := [name for name in only if name not in PICTURES]:
        raise InputError(f"There is no picture {unknown[0]!r}. Choose from {', '.join(PICTURES)}.")
    if isinstance(subject, str | os.PathLike) and calibration_version(Path(subject)) is not None:
        if only or config or calibration:
            raise InputError(f"{subject} is a calibration, which has one picture. Give nothing but `output`.")
        return calibration_figure(load_calibration(subject))
    return _drawn(_subject(subject, config, calibration, set(only or PICTURES)), solve, cpi, only)


def _subject(
    given: BenchLike | Frame | Sequence[Frame],
    config: BenchLike | None,
    calibration: FilePath | None,
    wanted: set[str],
) -> _Subject:
    path = Path(given) if isinstance(given, str | os.PathLike) else None
    if path is not None and (path.suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(path)):
        return _recorded(path, config, calibration)
    if config is not None:
        raise InputError(f"`config` revises a recording, and {path or 'this'} is none. Remove `config`.")
    if isinstance(given, str | os.PathLike | Mapping | Bench):
        return _configured(load_bench(given), "The bench" if path is None else path.name, calibration, wanted)
    frames = [given] if isinstance(given, Frame) else list(given)
    if not frames or calibration is not None:
        raise InputError("Give at least one frame, and no `calibration`: a frame has had its own already.")
    for frame in frames:
        require_type("subject[...]", frame, Frame)
    header = replace(frames[0].header or Header(frames[0].bench, "import"), bench=frames[0].bench)

    def opened(cpis: slice) -> AbstractContextManager[Iterable[Frame]]:
        return nullcontext(frames[cpis])

    return _Subject(header, opened, len(frames), "The run", len(frames) > 1)


def _drawn(subject: _Subject, solve: Solver, cpi: int | None, only: Sequence[str]) -> Figure:
    header, opened, count, title, has_history = subject
    wanted, maps = set(only or PICTURES), []
    if count and wanted - {*BENCH_PICTURES, "history"}:
        with opened(cpis=from_cpi(cpi, count)) as source:
            frame = next(iter(source))
        result = solve(frame)
        if frame.levels_dbfs is not None:
            # The ideal radio that stands in for a board has a reference cable, which the board may lack.
            channels = len(wiring_of(header.bench.config).rx_ports)
            frame = replace(frame, levels_dbfs=frame.levels_dbfs[:channels])
        header = replace(header, bench=with_weights(header.bench, frame.bench.weights))
        maps = frame_panels(frame, result)
        title += f", CPI {frame.cpi}, {result.method}"
        if result.flags:
            title += f". Flags: {' '.join(result.flags)}"
    panels = bench_panels(header) + maps
    if count and "history" in wanted and (only or has_history):
        with opened(cpis=slice(0, count, -(-count // MAX_MOMENTS))) as source:
            panels += history_panels(header.bench, [Moment.of(frame, solve(frame)) for frame in source])
    if missing := [name for name in only if name not in dict(panels)]:
        raise InputError(
            f"{subject.title} has no {missing[0]} picture, so leave it out. correlation needs a radio's "
            "pulses, theta-phi an array that is not linear, range-doppler several gates or pulses, "
            "and all maps a recording or a scene."
        )
    # A byte of a file's name that is no Unicode would stop the font renderer.
    return sheet([panel for panel in panels if panel[0] in wanted], title.encode(errors="replace").decode())


def _recorded(path: Path, config: BenchLike | None, calibration: FilePath | None) -> _Subject:
    with Recording(path) as recording:
        count = len(recording)
    opened = partial(sources.open, path, config, calibration=calibration)
    with opened() as source:
        return _Subject(source.header, opened, count, path.name, count > 1)


def _configured(bench: Bench, title: str, calibration: FilePath | None, wanted: set[str]) -> _Subject:
    header = _planned(bench, wanted)
    bench, config = header.bench, header.bench.config
    count = sources.SIMULATED_CPIS if header.plan is not None and config.scene.targets else 0
    if count and wanted - set(BENCH_PICTURES):
        title += ", simulated"
        in_room = config.scene.room is not None
        if (config.radio.board != "sim" or in_room) and calibration is None:
            # Uncalibrated, a board's leakage and a room's walls would hide the very scene that is to be
            # shown.
            radio = config.radio.model_copy(update={"board": "sim"})
            scene = SceneConfig(targets=config.scene.targets) if in_room else config.scene
            bench = replace(bench, config=config.model_copy(update={"radio": radio, "scene": scene}))
            title += (
                " without the room and the board's faults" if in_room else " without the board's own faults"
            )
    return _Subject(
        header, partial(sources.open, "sim:", bench, calibration=calibration), count, title, False
    )


def _planned(bench: Bench, wanted: set[str]) -> Header:
    """The header that a radio would have, or one with no pulses where the config is not for a radio."""
    given = bench.config.model_fields_set
    if given & {"radio", "waveform", "range", "scene"}:
        try:
            return plan_header(bench)
        except InputError as error:
            if wanted - {"layout", "beampattern"}:
                log.warning("Only the layout and the beampattern can be drawn. %s", error)
    return Header(bench, "import")
