"""`tbmimo plot`: the pictures of a config or a recording, side by side."""

import logging
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import h5py
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbmimo.benches import load_bench
from tbmimo.dsp.chain.maps import Map, angle_axes, frame_maps
from tbmimo.marks import Moment, Solver
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.protocols import Source
from tbmimo.model.result import Result
from tbmimo.model.wiring import wiring_of
from tbmimo.pipeline import sources
from tbmimo.pipeline.planning import plan_header
from tbmimo.plots.bench import draw_beampattern, draw_correlation, draw_layout
from tbmimo.plots.calibration import calibration_figure
from tbmimo.plots.maps import draw_map, mark_targets
from tbmimo.plots.series import draw_history, draw_levels
from tbmimo.plots.style import house_figure
from tbmimo.plots.survey import MOST_MOMENTS
from tbmimo.recordings.calibration_file import calibration_version, load_calibration
from tbmimo.recordings.reader import Recording

log = logging.getLogger("tbmimo")

#: Pictures by the names that `--only` takes. One name may stand for several panels.
Panels: TypeAlias = list[tuple[str, Callable[[Axes], None]]]

BENCH_PICTURES = ("layout", "beampattern", "correlation")
PICTURES = (*BENCH_PICTURES, "range-angle", "theta-phi", "range-doppler", "levels", "history")


class _Subject(NamedTuple):
    """What is to be drawn. `opened(cpis=...)` gives its frames, of which there are `cpis`."""

    header: Header
    opened: Callable[..., Source]
    cpis: int
    title: str
    #: Whether the history is drawn without being asked for.
    has_history: bool


def bench_panels(header: Header) -> Panels:
    panels: Panels = [
        ("layout", partial(draw_layout, bench=header.bench, cabled=header.plan is not None)),
        ("beampattern", partial(draw_beampattern, bench=header.bench)),
    ]
    if header.plan is not None:
        panels.append(("correlation", partial(draw_correlation, plan=header.plan)))
    return panels


def frame_panels(frame: Frame, result: Result) -> Panels:
    def draw(power: Map, axes: Axes) -> None:
        draw_map(axes, power)
        mark_targets(axes, power, result, frame.truth)

    panels: Panels = [(name, partial(draw, power)) for name, power in frame_maps(frame).items()]
    return [*panels, ("levels", partial(draw_levels, frame=frame))]


def history_panels(bench: Bench, moments: Sequence[Moment]) -> Panels:
    return [
        ("history", partial(draw_history, moments=moments, angle=angle))
        for angle in angle_axes(bench)
        if angle
    ]


def sheet(panels: Panels, title: str = "") -> Figure:
    """The panels two abreast; an odd one out takes a whole row."""
    rows = (len(panels) + 1) // 2
    with house_figure(*((11.5, 3.5 * rows + 0.3) if len(panels) > 1 else (10, 4.6))) as figure:
        grid = figure.add_gridspec(rows, 2)
        for index, (_, draw) in enumerate(panels):
            is_alone = index % 2 == 0 and index == len(panels) - 1
            draw(figure.add_subplot(grid[-1, :] if is_alone else grid[index]))
        if title:
            figure.suptitle(textwrap.fill(title, 100), x=0.01, ha="left", size=12, parse_math=False)
    return figure


def plot_file(
    path: Path,
    config: Path | None,
    calibration: Path | None,
    solve: Solver,
    cpi: int | None,
    only: Sequence[str],
) -> Figure:
    """The named pictures, or all there are. A config's maps are those of its simulated scene."""
    if unknown := [name for name in only if name not in PICTURES]:
        raise InputError(f"There is no picture {unknown[0]!r}. Choose from {', '.join(PICTURES)}.")
    wanted = set(only or PICTURES)
    if calibration_version(path) is not None:
        if only or config or calibration:
            raise InputError(f"{path} is a calibration, which has one picture. Give no option but -o.")
        return calibration_figure(load_calibration(path))
    if path.suffix.lower() in (".h5", ".hdf5") or h5py.is_hdf5(path):
        subject = _recorded(path, config, calibration)
    elif config is None:
        subject = _configured(path, calibration, wanted)
    else:
        raise InputError(f"--config revises a recording, and {path} is none. Remove --config.")
    header, opened, count, title, has_history = subject

    panels = bench_panels(header)
    if count and wanted - {*BENCH_PICTURES, "history"}:
        with opened(cpis=from_cpi(cpi, count)) as source:
            frame = next(iter(source))
        result = solve(frame)
        if frame.levels_dbfs is not None:
            # The ideal radio that stands in for a board has a reference cable, which the board may lack.
            channels = len(wiring_of(header.bench.config).rx_ports)
            frame = replace(frame, levels_dbfs=frame.levels_dbfs[:channels])
        panels += frame_panels(frame, result)
        title += f", CPI {frame.cpi}, {result.method}" + f". Flags: {' '.join(result.flags)}" * bool(
            result.flags
        )
    if count and "history" in wanted and (only or has_history):
        with opened(cpis=slice(0, count, -(-count // MOST_MOMENTS))) as source:
            panels += history_panels(source.bench, [Moment.of(frame, solve(frame)) for frame in source])
    if missing := [name for name in only if name not in dict(panels)]:
        raise InputError(
            f"{path} has no {missing[0]} picture, so leave it out. correlation needs a radio's pulses, "
            "theta-phi an array that is not linear, range-doppler several gates or pulses, "
            "and all maps a recording or a scene."
        )
    # A byte of a file's name that is no Unicode would stop the font renderer.
    return sheet([panel for panel in panels if panel[0] in wanted], title.encode(errors="replace").decode())


def _recorded(path: Path, config: Path | None, calibration: Path | None) -> _Subject:
    with Recording(path) as recording:
        count = len(recording)
    opened = partial(sources.open, path, config, calibration=calibration)
    with opened() as source:
        return _Subject(source.header, opened, count, path.name, count > 1)


def _configured(path: Path, calibration: Path | None, wanted: set[str]) -> _Subject:
    header = _planned(load_bench(path), wanted)
    bench, config, title = header.bench, header.bench.config, path.name
    count = sources.SIMULATED_CPIS if header.plan is not None and config.scene.targets else 0
    if count and wanted - set(BENCH_PICTURES):
        title += ", simulated"
        if config.radio.board != "sim" and calibration is None:
            # Uncalibrated, a board's leakage would hide the very scene that is to be shown.
            radio = config.radio.model_copy(update={"board": "sim"})
            bench = replace(bench, config=config.model_copy(update={"radio": radio}))
            title += " without the board's own faults"
    return _Subject(
        header, partial(sources.open, "sim:", bench, calibration=calibration), count, title, False
    )


def from_cpi(cpi: int | None, count: int) -> slice:
    """The selection whose first frame is the one to draw: by default the first that is not damaged."""
    if cpi is None:
        return slice(0, count)
    if not -count <= cpi < count:
        raise InputError(f"--cpi is {cpi}, but there are {count} CPIs. Count from 0, or back from -1.")
    return slice(cpi % count, cpi % count + 1)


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
