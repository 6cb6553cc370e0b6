"""The window's plots. Each makes its items once and then only changes their data, which keeps it quick."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyqtgraph as pg

from tbmimo.dsp.chain.maps import Axis, Map
from tbmimo.marks import DEPTH_DB, DOUBTED, ESTIMATE, SHADES, TRUTH, Levels, Marks, Moment

_CURVE = SHADES[-2]
_CURVE_DB = (-DEPTH_DB - 10, 2.0)
_MOST_TICKS = 16


def _new_plot(row: Any) -> Any:
    plot = row.addPlot(enableMenu=False)
    for side in ("left", "bottom"):
        plot.getAxis(side).enableAutoSIPrefix(False)
    return plot


class _Layer:
    """One kind of mark: points with error bars, and lines for what has only one coordinate."""

    def __init__(self, plot: Any, colour: str, symbol: str, size: int, filled: bool = True) -> None:
        pen, brush = (SHADES[0], colour) if filled else (colour, None)
        self.points = pg.ScatterPlotItem(symbol=symbol, size=size, pen=pg.mkPen(pen), brush=pg.mkBrush(brush))
        self.bars = pg.PlotCurveItem(pen=pg.mkPen(colour), connect="pairs")
        self.lines = pg.PlotCurveItem(pen=pg.mkPen(colour, dash=None if filled else [2, 6]), connect="pairs")
        plot.addItem(self.lines, ignoreBounds=True)
        plot.addItem(self.bars, ignoreBounds=True)
        plot.addItem(self.points)

    def show(
        self, marks: Marks, across: tuple[float, float] = (0, 0), up: tuple[float, float] = (0, 0)
    ) -> None:
        """Lines span `across` or `up`."""
        self.points.setData(marks.x[marks.placed], marks.y[marks.placed])
        x, y = marks.x, np.where(np.isnan(marks.y), sum(up) / 2, marks.y)
        ends = np.array(
            [[x - marks.x_std, y], [x + marks.x_std, y], [x, y - marks.y_std], [x, y + marks.y_std]]
        )
        self.bars.setData(*ends[..., np.isfinite(ends).all(axis=(0, 1))].transpose(1, 2, 0).reshape(2, -1))
        self.lines.setData(
            np.concatenate([marks.upright.repeat(2), np.tile(across, len(marks.level))]),
            np.concatenate([np.tile(up, len(marks.upright)), marks.level.repeat(2)]),
        )


class MapPanel:
    """A map or a curve like the first that it is given, with estimates and the truth on it."""

    def __init__(self, row: Any, first: Map) -> None:
        self._plot = plot = _new_plot(row)
        plot.setTitle(first.title)
        plot.setLabels(bottom=first.x.label, left=first.y.label if first.y else "power (dB)")
        plot.getViewBox().setDefaultPadding(0)
        if first.y is None:
            self._power = pg.PlotCurveItem(pen=pg.mkPen(_CURVE), antialias=True)
            plot.setYRange(*_CURVE_DB)
        else:
            self._power = pg.ImageItem(axisOrder="row-major")
            colours = pg.ColorMap(None, SHADES)
            bar = pg.ColorBarItem(
                (-DEPTH_DB, 0), 10, colours, label="dB", interactive=False, colorMapMenu=False
            )
            bar.setImageItem(self._power, insert_in=plot)
        plot.addItem(self._power)
        self.truth = _Layer(plot, TRUTH, "o", 22, filled=False)
        self.sound, self.flagged = (_Layer(plot, colour, "+", 15) for colour in (ESTIMATE, DOUBTED))

    def show(self, power: Map, moment: Moment) -> None:
        across, up = power.x.edges, power.y.edges if power.y else _CURVE_DB
        if power.y is None:
            self._power.setData(power.x.values, np.maximum(power.power_db, up[0]))
        else:
            self._power.setImage(power.power_db, autoLevels=False)
            self._power.setRect(across[0], up[0], across[1] - across[0], up[1] - up[0])
        for layer, targets in (
            (self.truth, moment.truth),
            (self.sound, () if moment.flagged else moment.targets),
            (self.flagged, moment.targets if moment.flagged else ()),
        ):
            layer.show(Marks.of(targets, power.x, power.y), across, up)


class HistoryPanel:
    def __init__(self, row: Any, angle: Axis) -> None:
        self._angle, plot = angle, _new_plot(row)
        plot.setTitle("Angle history")
        plot.setLabels(bottom="CPI", left=angle.label)
        plot.setYRange(*angle.edges, padding=0)
        plot.getAxis("bottom").setStyle(maxTickLevel=0)
        plot.setLimits(xMin=-1, minXRange=10)
        self._layers = (
            _Layer(plot, "#6b7a8c", "o", 9, filled=False),
            *(_Layer(plot, colour, "o", 6) for colour in (ESTIMATE, DOUBTED)),
        )

    def show(self, moments: Sequence[Moment]) -> None:
        for layer, marks in zip(self._layers, Marks.over_time(moments, self._angle), strict=True):
            layer.show(marks)


class LevelsPanel:
    def __init__(self, row: Any, first: Levels) -> None:
        self._plot = plot = _new_plot(row)
        plot.setTitle("Channel levels")
        plot.setLabels(bottom=first.x_label, left=first.y_label)
        plot.getAxis("bottom").setTicks(
            [list(enumerate(first.names))[:: -(-len(first.names) // _MOST_TICKS)]]
        )
        plot.setMouseEnabled(False, False)
        plot.hideButtons()
        self._bars = pg.BarGraphItem(x=range(len(first.names)), width=0.7, height=0, pen=pg.mkPen(None))
        plot.addItem(self._bars)

    def show(self, levels: Levels) -> None:
        brushes = [DOUBTED if clipped else _CURVE for clipped in levels.clipped]
        self._bars.setOpts(y0=levels.floor_db, height=levels.heights_db, brushes=brushes)
        self._plot.setYRange(levels.floor_db, 0, padding=0.02)
