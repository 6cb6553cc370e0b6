"""The room from above, in metres: the sector, the echoes, each target's error ellipse, and the tracks."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from bokeh.models import DataRange1d
from scipy import ndimage, stats

from tbmimo.dsp.chain.maps import Axis
from tbmimo.marks import SHADES, TRUTH, Moment, floor_plan, from_above
from tbmimo.model.arrays import BoolArray, RealArray
from tbmimo.model.result import Target
from tbmimo.view.analysis import Snapshot
from tbmimo.view.figures import (
    FAINT,
    TEXT,
    Columns,
    Heatmap,
    Look,
    colour_of,
    empty_source,
    from_rows,
    new_figure,
)
from tbmimo.view.panels import chosen_gate

#: An ellipse of this many standard deviations holds the true place 95 times in 100.
ELLIPSE_STDS = float(np.sqrt(stats.chi2.ppf(0.95, 2)))
#: A track is drawn once it has this many points, over so many of the last CPIs that were estimated.
MIN_TRACK_POINTS, TRAIL_CPIS = 3, 60
#: A target counts for the scale, and its track as alive, for so many CPIs.
_RECENT_CPIS = 10
#: The echoes' image has this many cells along its longer side.
_CELLS = 240


def error_ellipse(target: Target) -> RealArray:
    """Its outline (2, points), from the error bars of range and angles, which are taken as independent."""
    covariance, centre = np.zeros((2, 2)), from_above(target)
    for name, std in (
        ("range_m", target.range_std_m),
        ("theta_deg", target.theta_std_deg),
        ("phi_deg", target.phi_std_deg),
    ):
        if std is not None and getattr(target, name) is not None:
            moved = replace(target, **{name: getattr(target, name) + 1e-4})
            # An error bar is infinite where the data do not fix the quantity at all.
            step = (from_above(moved) - centre) / 1e-4 * np.fmin(std, 90.0)
            covariance += np.outer(step, step)
    variances, axes = np.linalg.eigh(covariance)
    turn = np.linspace(0, 2 * np.pi, 33)
    circle = np.stack([np.cos(turn), np.sin(turn)])
    return np.asarray(centre[:, None] + ELLIPSE_STDS * (axes * np.sqrt(np.abs(variances))) @ circle)


def trails(history: Sequence[Moment]) -> dict[int, list[Target]]:
    """The recent targets of each track that has enough of them."""
    tracks = defaultdict(list)
    for moment in history[-TRAIL_CPIS:]:
        for target in moment.targets:
            if target.track is not None and target.range_m is not None:
                tracks[target.track].append(target)
    return {number: found for number, found in tracks.items() if len(found) >= MIN_TRACK_POINTS}


def _places(targets: Sequence[Target]) -> RealArray:
    """(2, targets), as `from_above` gives each."""
    theta, phi, range_m = np.array([(t.theta_deg, t.phi_deg, t.range_m) for t in targets], float).T
    return floor_plan(theta, None if targets[0].phi_deg is None else phi, range_m).astype("f4")


def reach_m(snapshot: Snapshot, look: Look) -> float | None:
    """How far the room is drawn. None where the source has no ranges."""
    ranges = snapshot.maps["range-angle"].y
    if ranges is not None and not ranges.field:
        return None
    recent = [(*m.targets, *m.truth) for m in (*snapshot.history[-_RECENT_CPIS:], snapshot.moment)]
    groups = (*recent, *trails(snapshot.history).values())
    farthest_m = max((target.range_m or 0 for group in groups for target in group), default=0)
    if ranges is not None and (look.whole_room or farthest_m <= 0):
        return max(ranges.edges[1], ranges.edges[1] - ranges.values[-1])
    farthest_m = max(farthest_m, 0 if ranges else snapshot.farthest_gate_m)
    if not farthest_m > 0:
        return None
    # In steps of the square root of two, so that the scale seldom changes.
    fitting_m = float(2 ** (np.ceil(2 * np.log2(1.15 * farthest_m)) / 2))
    return fitting_m if ranges is None else min(fitting_m, ranges.edges[1])


@dataclass(frozen=True)
class _Fan:
    """Where each cell of the room's image lies in the range-angle map."""

    across: tuple[float, float]
    reach_m: float
    inside: BoolArray
    cells: RealArray

    @classmethod
    def of(cls, theta: Axis, ranges: Axis, reach_m: float) -> "_Fan":
        left, right = reach_m * np.sin(np.radians(theta.values[[0, -1]]))
        spans = (min(left, 0.0), max(right, 0.0)), (0.0, reach_m)
        cell_m = np.ptp(spans, axis=1).max() / _CELLS
        edges = (np.linspace(*span, round(np.ptp(span) / cell_m) + 2) for span in spans)
        x, y = np.meshgrid(*((edge[1:] + edge[:-1]) / 2 for edge in edges))
        polar = (np.hypot(x, y), ranges), (np.degrees(np.arctan2(x, y)), theta)
        cells = np.array([(at - axis.values[0]) / (axis.values[1] - axis.values[0]) for at, axis in polar])
        inside = np.all([(axis.edges[0] <= at) & (at <= axis.edges[1]) for at, axis in polar], axis=0)
        inside &= np.hypot(x, y) <= reach_m
        return cls(spans[0], reach_m, inside, cells[:, inside])

    def image(self, power_db: RealArray) -> RealArray:
        image = np.full(self.inside.shape, np.nan, np.float32)
        image[self.inside] = ndimage.map_coordinates(power_db, self.cells, order=1, mode="nearest")
        return image


class RoomPanel:
    """A target with no range is a ray. So that each echo has one place, only a linear array's are drawn."""

    def __init__(self, first: Snapshot, look: Look) -> None:
        sector = first.bench.sector
        self._linear = sector.phi_deg is None
        self.figure = plot = new_figure("x (m)", "ahead (m)" if self._linear else "y (m)", match_aspect=True)
        plot.axis.visible = plot.grid.visible = reach_m(first, look) is not None
        widest_deg = None if sector.phi_deg is None else float(np.clip(90, *sector.phi_deg))
        self._rim = floor_plan(np.linspace(*sector.theta_deg, 49), widest_deg, 1.0).astype("f4")
        self._heatmap, self._sector = Heatmap(plot, alpha=0.6), empty_source("x", "y")
        self._fan: _Fan | None = None
        edge = plot.patch(source=self._sector, fill_color=None, line_color=FAINT, line_dash="dashed")
        plot.x_range, plot.y_range = (DataRange1d(renderers=[edge], range_padding=0.06) for _ in "xy")
        plot.scatter([0], [0], marker="triangle", size=13, color=TEXT)

        self._lines = empty_source("xs", "ys", "colour", "alpha", "width")
        self._ellipses, self._truth = empty_source("xs", "ys", "colour"), empty_source("x", "y")
        self._targets = empty_source("x", "y", "colour", "text")
        plot.multi_line(source=self._lines, color="colour", alpha="alpha", line_width="width")
        plot.patches(source=self._ellipses, color="colour", fill_alpha=0.3)
        plot.scatter(source=self._truth, size=20, fill_color=None, line_color=TRUTH, line_alpha=0.8)
        plot.scatter(source=self._targets, marker="plus", size=9, fill_color="colour", line_color=SHADES[0])
        plot.text(
            source=self._targets,
            x_offset=12,
            y_offset=-8,
            color=TRUTH,
            text_font_size="13px",
            text_font_style="bold",
        )

    def columns(self, snapshot: Snapshot, look: Look) -> Columns:
        moment, colour, tracks = snapshot.moment, colour_of(snapshot.moment), trails(snapshot.history)
        reach, power = reach_m(snapshot, look) or 1.0, snapshot.maps["range-angle"]
        placed = [target for target in moment.targets if target.range_m is not None]
        alive = {target.track for past in snapshot.history[-_RECENT_CPIS:] for target in past.targets}
        lines = [(*_places(found), colour, 1 if n in alive else 0.3, 2) for n, found in tracks.items()]
        for targets, *style in ((moment.truth, TRUTH, 0.4, 1), (moment.targets, colour, 1, 2)):
            rays = (replace(target, range_m=reach) for target in targets if target.range_m is None)
            lines += [(*np.outer(from_above(ray), [0, 1]), *style) for ray in rays]
        x, y = np.pad(self._rim * reach, [(0, 0), (0, 1)])
        columns: Columns = {self._sector: {"x": x, "y": y}}
        if self._linear and power.y is not None and power.y.field:
            if (fan := self._fan) is None or fan.reach_m != reach:
                fan = self._fan = _Fan.of(power.x, power.y, reach)
            columns |= self._heatmap.columns(fan.image(power.power_db), fan.across, (0, reach), look)
            lines.append(
                (*self._rim * max(float(power.y.values[chosen_gate(snapshot, look)]), 0), TEXT, 0.3, 1)
            )
        labelled = [(*from_above(t), colour, str(t.track) if t.track in tracks else "") for t in placed]
        return (
            columns
            | from_rows(self._lines, lines)
            | from_rows(self._ellipses, [(*error_ellipse(target).astype("f4"), colour) for target in placed])
            | from_rows(self._truth, [tuple(from_above(t)) for t in moment.truth if t.range_m is not None])
            | from_rows(self._targets, labelled)
        )
