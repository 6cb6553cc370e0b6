"""The panels beside the room: maps and curves, the history, and the channels' levels and spectra."""

from dataclasses import replace

import numpy as np
from bokeh.models import FixedTicker, HoverTool
from bokeh.palettes import interp_palette

from tbmimo.dsp.chain.maps import Axis, Map
from tbmimo.marks import DOUBTED, ESTIMATE, Marks, Moment
from tbmimo.model.result import Target
from tbmimo.view.analysis import Snapshot
from tbmimo.view.figures import (
    CURVE,
    FAINT,
    Columns,
    Extent,
    Heatmap,
    Look,
    Markers,
    colour_of,
    empty_source,
    from_rows,
    new_figure,
)

_MAX_TICKS = 8
#: From the first channel to the last. A channel's bar and its spectrum have the same colour.
_CHANNEL_HUES = ("#7c8cf8", "#38bdf8", "#34d399", "#d9f99d")


class _PowerPanel:
    """A map or a curve like the first that it is given, with estimates and the truth on it."""

    def __init__(self, first: Map) -> None:
        self.figure = plot = new_figure(first.x.label, first.y.label if first.y else "power (dB)")
        if first.y is None:
            self._curve = empty_source("x", "y")
            plot.line(source=self._curve, color=CURVE, line_width=1.5)
        else:
            self._heatmap = Heatmap(plot)
        self._extent, self._markers = Extent(plot), Markers(plot)

    def _drawn(self, power: Map, moment: Moment, look: Look) -> Columns:
        across, up = power.x.edges, power.y.edges if power.y else (-look.depth_db, 2.0)
        if power.y is None:
            curve = {"x": power.x.values.astype("f4"), "y": np.maximum(power.power_db, up[0]).astype("f4")}
            columns: Columns = {self._curve: curve}
        else:
            columns = self._heatmap.columns(power.power_db, across, up, look)
        estimates, truth = (Marks.of(found, power.x, power.y) for found in (moment.targets, moment.truth))
        columns |= self._extent.columns(across, up)
        return columns | self._markers.columns(estimates, truth, colour_of(moment), across, up)


def chosen_map(snapshot: Snapshot, look: Look) -> str:
    return look.map if look.map in snapshot.maps else next(iter(snapshot.maps))


class MapPanel(_PowerPanel):
    def __init__(self, first: Snapshot, look: Look) -> None:
        super().__init__(first.maps[chosen_map(first, look)])

    def columns(self, snapshot: Snapshot, look: Look) -> Columns:
        return self._drawn(snapshot.maps[chosen_map(snapshot, look)], snapshot.moment, look)


def chosen_gate(snapshot: Snapshot, look: Look) -> int:
    """A row of the range-angle map."""
    power_db = np.atleast_2d(snapshot.maps["range-angle"].power_db)
    return int(power_db.max(axis=1).argmax()) if look.gate is None else min(look.gate, len(power_db) - 1)


class AnglePanel(_PowerPanel):
    """One gate's power over theta, below its own peak, with the targets that lie within a gate of it."""

    def __init__(self, first: Snapshot) -> None:
        super().__init__(replace(first.maps["range-angle"], y=None))

    def columns(self, snapshot: Snapshot, look: Look) -> Columns:
        power, moment = snapshot.maps["range-angle"], snapshot.moment
        if (ranges := power.y) is not None:
            gate = chosen_gate(snapshot, look)
            power = replace(power, power_db=power.power_db[gate] - power.power_db[gate].max(), y=None)
            moment = moment._replace(
                targets=tuple(target for target in moment.targets if _is_near(target, ranges, gate)),
                truth=tuple(target for target in moment.truth if _is_near(target, ranges, gate)),
            )
        return self._drawn(power, moment, look)


def _is_near(target: Target, ranges: Axis, gate: int) -> bool:
    if np.isnan(place := ranges.place(target)):
        return target.gate in (None, gate)
    return bool(abs(place - ranges.values[gate]) < ranges.values[1] - ranges.values[0])


class HistoryPanel:
    def __init__(self, angle: Axis) -> None:
        self.figure = plot = new_figure("CPI", angle.label)
        self._angle, self._extent = angle, Extent(plot)
        plot.xaxis.ticker.min_interval = 1
        self._sources = truth, sound, flagged = [empty_source("x", "y") for _ in range(3)]
        # Squares, which a browser with no graphics card fills several times as fast as discs.
        plot.scatter(source=truth, marker="square", size=9, fill_color=FAINT, fill_alpha=0.3, line_color=None)
        for source, colour in ((sound, ESTIMATE), (flagged, DOUBTED)):
            plot.scatter(source=source, marker="square", size=4, fill_color=colour, line_color=None)

    def columns(self, snapshot: Snapshot, look: Look) -> Columns:
        groups = Marks.over_time(snapshot.history, self._angle)
        first, last = (
            moment.cpi for moment in (*(snapshot.history[:1] or [snapshot.moment]), snapshot.moment)
        )
        # The axis moves in steps, so that it is seldom drawn again.
        step = 10 * (1 + (last - first) // 80)
        across = first // step * step - step / 20, (last // step + 1) * step
        return self._extent.columns(across, self._angle.edges) | {
            source: {"x": marks.x, "y": marks.y.astype("f4")}
            for source, marks in zip(self._sources, groups, strict=True)
        }


def _channel_colours(count: int) -> tuple[str, ...]:
    return tuple(interp_palette(_CHANNEL_HUES, count))


class LevelsPanel:
    def __init__(self, first: Snapshot) -> None:
        levels, count = first.levels, len(first.levels.names)
        self.figure = plot = new_figure(levels.x_label, levels.y_label)
        # Counted from the end, so that the reference is named.
        ticks = list(range(count - 1, -1, -1 - (count - 1) // _MAX_TICKS))
        plot.xaxis.ticker = FixedTicker(ticks=ticks)
        plot.xaxis.major_label_overrides = {tick: levels.names[tick] for tick in ticks}
        plot.xgrid.visible = False
        self._bars, self._extent = empty_source("x", "bottom", "top", "colour", "name"), Extent(plot)
        bars = plot.vbar(source=self._bars, bottom="bottom", width=0.7, color="colour")
        plot.add_tools(HoverTool(renderers=[bars], tooltips="@name: @top{0.0} dB"))

    def columns(self, snapshot: Snapshot, look: Look) -> Columns:
        levels = snapshot.levels
        colours = np.where(levels.clipped, DOUBTED, _channel_colours(len(levels.names))).tolist()
        rows = [
            (index, levels.floor_db, levels.floor_db + levels.heights_db[index], colours[index], name)
            for index, name in enumerate(levels.names)
        ]
        return from_rows(self._bars, rows) | self._extent.columns(
            (-0.6, len(rows) - 0.4), (levels.floor_db, 0)
        )


class SpectraPanel:
    def __init__(self, first: Snapshot) -> None:
        spectra = first.spectra
        self.figure = plot = new_figure(spectra.x_label, spectra.y_label)
        self._lines, self._extent = empty_source("xs", "ys", "colour", "name"), Extent(plot)
        lines = plot.multi_line(source=self._lines, color="colour")
        plot.add_tools(HoverTool(renderers=[lines], tooltips=f"{first.levels.x_label} @name"))

    def columns(self, snapshot: Snapshot, look: Look) -> Columns:
        spectra, names = snapshot.spectra, snapshot.levels.names
        x, power_db = spectra.x.astype("f4"), spectra.power_db.astype("f4")
        rows = [(x, *channel) for channel in zip(power_db, _channel_colours(len(names)), names, strict=False)]
        # In steps, so that the axis holds still from one CPI to the next.
        span = [20.0 * np.floor(np.percentile(power_db, 5) / 20), 10.0 * np.ceil(power_db.max() / 10 + 0.1)]
        return from_rows(self._lines, rows) | self._extent.columns(spectra.x[[0, -1]].tolist(), span)
