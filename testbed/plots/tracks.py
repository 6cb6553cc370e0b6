"""Tracks, as seen from above."""

from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes

from tbmimo.marks import from_above
from tbmimo.model.arrays import RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.result import Target
from tbmimo.plots.style import FAINT, INK

#: A track is drawn from this many points on; only so many of the longest are named.
MIN_POINTS, MAX_NAMED = 3, 12


def draw_tracks(axes: Axes, bench: Bench, estimates: list[Target], truth: list[Target]) -> None:
    """The estimates, in order of time, joined by their `track`. A ring marks where each track ends."""
    points: defaultdict[int | None, list[RealArray]] = defaultdict(list)
    for target in estimates:
        points[target.track].append(from_above(target))
    tracks = sorted(
        (n for n in points if n is not None and len(points[n]) >= MIN_POINTS), key=lambda n: -len(points[n])
    )
    if truth:
        axes.plot(
            *np.transpose([from_above(t) for t in truth]),
            "o",
            color=FAINT,
            mfc="none",
            mew=0.6,
            label="truth",
        )
    if loose := [point for number in points.keys() - set(tracks) for point in points[number]]:
        axes.plot(*np.transpose(loose), "x", color=FAINT, ms=4, label="in no lasting track")
    for rank, number in enumerate(tracks):
        label = f"track {number}" if rank < MAX_NAMED else None
        (line,) = axes.plot(*np.transpose(points[number]), ".-", lw=1, label=label)
        axes.plot(*points[number][-1], "o", color=line.get_color(), mfc="none", ms=10)
    axes.plot(0, 0, "^", color=INK, label="array")
    if bench.geometry.is_linear:
        reach_m = 1.05 * max(target.range_m or 0.0 for target in (*estimates, *truth))
        for edge in np.radians(bench.sector.theta_deg):
            axes.plot([0, reach_m * np.sin(edge)], [0, reach_m * np.cos(edge)], ":", color=FAINT)
    axes.set(
        title="Tracks from above", xlabel="x (m)", ylabel="ahead (m)" if bench.geometry.is_linear else "y (m)"
    )
    axes.set_aspect("equal", "datalim")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
