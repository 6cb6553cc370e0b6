"""What the Bokeh panels share: the look of a figure, the colour scale, and marks for targets."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Protocol, TypeAlias

import numpy as np
from bokeh.models import ColumnDataSource, DataRange1d, LinearColorMapper, PanTool, WheelZoomTool
from bokeh.palettes import interp_palette
from bokeh.plotting import figure

from tbmimo.marks import DEPTH_DB, DOUBTED, ESTIMATE, SHADES, TRUTH, Marks, Moment
from tbmimo.model.arrays import RealArray
from tbmimo.view.analysis import Snapshot

BACKGROUND, GRID, FAINT, TEXT = "#101a2e", "#22304a", "#8797ad", "#d7dee6"
CURVE = SHADES[-2]
#: New columns for each of a panel's data sources.
Columns: TypeAlias = dict[ColumnDataSource, dict[str, Any]]


@dataclass(frozen=True)
class Look:
    """The choices that change the picture, and not the estimate."""

    #: Which of the snapshot's maps stands beside the room.
    map: str = "range-doppler"
    #: The row of the range-angle map whose spectrum is shown. None: the strongest.
    gate: int | None = None
    depth_db: float = DEPTH_DB
    #: Whether the room is drawn out to the last gate, and not only past the targets and their tracks.
    whole_room: bool = False


class Panel(Protocol):
    """Makes its figure once, for a first snapshot. After that only data go to the browser."""

    figure: Any

    def columns(self, snapshot: Snapshot, look: Look) -> Columns: ...


def new_figure(x_label: str, y_label: str, **options: Any) -> Any:
    """Drag to pan, and scroll to zoom."""
    zoom = WheelZoomTool()
    plot: Any = figure(
        tools=[PanTool(), zoom],
        active_scroll=zoom,
        toolbar_location=None,
        sizing_mode="stretch_both",
        x_axis_label=x_label,
        y_axis_label=y_label,
        background_fill_color=BACKGROUND,
        border_fill_color=BACKGROUND,
        outline_line_color=GRID,
        # Room for the widest tick label, so that new ticks do not lay the figure out again.
        min_border_left=50,
        min_border_right=12,
        **options,
    )
    plot.grid.grid_line_color = GRID
    for axis in plot.axis:
        axis.update(
            axis_line_color=None,
            major_tick_line_color=None,
            minor_tick_line_color=None,
            major_label_standoff=0,
            major_label_text_color=FAINT,
            axis_label_standoff=3,
            axis_label_text_color=FAINT,
            axis_label_text_font_size="12px",
            axis_label_text_font_style="normal",
        )
    return plot


def empty_source(*names: str) -> ColumnDataSource:
    return ColumnDataSource({name: [] for name in names})


class Extent:
    """What a figure shows until the user pans or zooms. It is sent as data, and so may change."""

    def __init__(self, plot: Any) -> None:
        self._source = empty_source("x", "y")
        corners = plot.scatter(source=self._source, size=0, color=None)
        plot.x_range, plot.y_range = (DataRange1d(renderers=[corners], range_padding=0) for _ in "xy")

    def columns(self, across: Sequence[float], up: Sequence[float]) -> Columns:
        return {self._source: {"x": list(across), "y": list(up)}}


class Heatmap:
    """An image of power, sent as one byte for each cell. NaN is left clear."""

    def __init__(self, plot: Any, alpha: float = 1.0) -> None:
        self._source = empty_source("image", "x", "y", "dw", "dh")
        colours = LinearColorMapper(palette=interp_palette(SHADES, 255), low=1, high=255, low_color="#0000")
        plot.image(source=self._source, color_mapper=colours, global_alpha=alpha)

    def columns(
        self, power_db: RealArray, across: Sequence[float], up: Sequence[float], look: Look
    ) -> Columns:
        levels = np.nan_to_num(np.clip(255 + 254 * power_db / look.depth_db, 1, 255)).astype(np.uint8)
        place = {"x": across[0], "y": up[0], "dw": across[1] - across[0], "dh": up[1] - up[0]}
        return {self._source: {"image": [levels], **{name: [value] for name, value in place.items()}}}


def colour_of(moment: Moment) -> str:
    return DOUBTED if moment.flagged else ESTIMATE


class Markers:
    """Crosses with error bars for estimates, and rings for the truth. What has one coordinate is a line."""

    def __init__(self, plot: Any) -> None:
        self._truth, self._crosses = empty_source("x", "y"), empty_source("x", "y", "colour")
        self._lines = empty_source("x0", "y0", "x1", "y1", "colour", "alpha")
        plot.segment(source=self._lines, color="colour", alpha="alpha", line_width=1.5)
        plot.scatter(source=self._truth, size=20, fill_color=None, line_color=TRUTH, line_alpha=0.8)
        plot.scatter(source=self._crosses, marker="plus", size=12, fill_color="colour", line_color=SHADES[0])

    def columns(
        self, estimates: Marks, truth: Marks, colour: str, across: Sequence[float], up: Sequence[float]
    ) -> Columns:
        """Lines span `across` or `up`."""
        x, y = estimates.x, np.where(np.isnan(estimates.y), sum(up) / 2, estimates.y)
        ends = [
            *zip(x - estimates.x_std, y, x + estimates.x_std, y, strict=True),
            *zip(x, y - estimates.y_std, x, y + estimates.y_std, strict=True),
        ]
        lines: list[tuple[Any, ...]] = [(*end, colour, 1.0) for end in ends if np.isfinite(end).all()]
        for marks, *style in ((truth, TRUTH, 0.4), (estimates, colour, 1.0)):
            lines += [(at, up[0], at, up[1], *style) for at in marks.upright]
            lines += [(across[0], at, across[1], at, *style) for at in marks.level]
        crosses = [(*point, colour) for point in np.transpose([estimates.x, estimates.y])[estimates.placed]]
        return {
            self._truth: {"x": truth.x[truth.placed], "y": truth.y[truth.placed]},
            **from_rows(self._crosses, crosses),
            **from_rows(self._lines, lines),
        }


def from_rows(source: ColumnDataSource, rows: Sequence[Sequence[Any]]) -> Columns:
    """Each row has a value for each of the source's columns, in their order."""
    return {source: {name: [row[index] for row in rows] for index, name in enumerate(source.data)}}
