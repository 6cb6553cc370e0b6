"""The pictures of a bench, a frame and a run, as panels side by side."""

import textwrap
from collections.abc import Callable, Sequence
from functools import partial
from typing import TypeAlias

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from tbmimo.dsp.chain.maps import Map, angle_axes, frame_maps
from tbmimo.marks import Moment
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.result import Result
from tbmimo.plots.bench import draw_beampattern, draw_correlation, draw_layout
from tbmimo.plots.maps import draw_map, mark_targets
from tbmimo.plots.series import draw_history, draw_levels
from tbmimo.plots.style import house_figure

#: Pictures by the names that `only` takes. One name may stand for several panels.
Panels: TypeAlias = list[tuple[str, Callable[[Axes], None]]]

BENCH_PICTURES = ("layout", "beampattern", "correlation")
PICTURES = (*BENCH_PICTURES, "range-angle", "theta-phi", "range-doppler", "levels", "history")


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


def from_cpi(cpi: int | None, count: int) -> slice:
    """The selection whose first frame is the one to draw: by default the first that is not damaged."""
    if cpi is None:
        return slice(0, count)
    if not -count <= cpi < count:
        raise InputError(f"`cpi` is {cpi}, but there are {count} CPIs. Count from 0, or back from -1.")
    return slice(cpi % count, cpi % count + 1)
