"""Maps with targets marked on them."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from tbmimo.dsp.chain.maps import Map
from tbmimo.marks import DEPTH_DB, DOUBTED, ESTIMATE, SHADES, TRUTH, Marks
from tbmimo.model.result import Result, Target
from tbmimo.plots.style import INK

#: More labels than this would hide the map.
MAX_LABELS = 6
_COLOURS = LinearSegmentedColormap.from_list("tbmimo", SHADES)


def draw_map(axes: Axes, power: Map, colour_bar: bool = True) -> None:
    """An image with its colour bar, or a curve."""
    axes.set(title=power.title, xlabel=power.x.label)
    if power.y is None:
        axes.plot(power.x.values, power.power_db)
        axes.set(ylabel="power (dB)", ylim=(-DEPTH_DB - 10, 3))
        axes.margins(x=0)
        return
    image = axes.imshow(
        np.maximum(power.power_db, -DEPTH_DB - 10),
        _COLOURS,
        vmin=-DEPTH_DB,
        vmax=0,
        extent=(*power.x.edges, *power.y.edges),
        origin="lower",
        aspect="auto",
        interpolation="spline16",
        interpolation_stage="data",
    )
    axes.set(ylabel=power.y.label, facecolor=SHADES[0])
    axes.grid(False)
    if colour_bar:
        bar = axes.figure.colorbar(image, ax=axes, pad=0.015, aspect=35)
        bar.ax.set_title("dB", loc="left", size=9, weight="normal")
        bar.ax.spines[:].set_visible(False)


def mark_targets(
    axes: Axes, power: Map, result: Result, truth: Sequence[Target] | None, legend: bool = True
) -> None:
    """Estimates as crosses with error bars, and the truth as rings. What has one coordinate is a line."""
    is_image = power.y is not None
    found, true = (Marks.of(targets, power.x, power.y) for targets in (result.targets, truth or ()))
    colour, label = (DOUBTED, "flagged estimate") if result.flags else (ESTIMATE, "estimate")
    handles = _mark(axes, found, label, colour, "+", "-")
    handles += _mark(axes, true, "truth", TRUTH if is_image else INK, "o", ":")
    # The limits are settled first, so that a wide error bar does not shrink the map.
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    barred = found.placed & (found.x_std + found.y_std > 0)
    spreads = found.y_std[barred], found.x_std[barred]
    axes.errorbar(found.x[barred], found.y[barred], *spreads, fmt="none", ecolor=colour, capsize=3, zorder=4)
    for x, std in zip(found.x[~found.placed], found.x_std[~found.placed], strict=True):
        if np.isfinite(x + std):
            axes.axvspan(x - std, x + std, color=colour, alpha=0.25, lw=0)
    if legend and handles:
        dark = {"facecolor": SHADES[0], "labelcolor": TRUTH} if is_image else {}
        axes.legend(
            handles=handles,
            loc="upper right" if is_image else "lower right",
            ncols=2,
            markerscale=0.75,
            **dark,
        )


def _mark(axes: Axes, marks: Marks, label: str, colour: str, marker: str, dashes: str) -> list[Line2D]:
    """Draw the marks, and return their entry for a legend if there are any."""
    lines = [axes.axvline(x, color=colour, ls=dashes, lw=1.2, label=label) for x in marks.upright]
    lines += [axes.axhline(y, color=colour, ls=dashes, lw=1.2, label=label) for y in marks.level]
    if not marks.placed.any():
        return lines[:1]
    points = marks.x[marks.placed], marks.y[marks.placed]
    size = 16 if marker == "o" else 9
    # A dark edge keeps a mark legible on a peak.
    edge = [withStroke(linewidth=3.2, foreground=SHADES[0])]
    return axes.plot(
        *points, marker, color=colour, ms=size, mew=1.5, mfc="none", path_effects=edge, label=label
    )


def label_angles(axes: Axes, power: Map, targets: Sequence[Target]) -> None:
    """Write each estimate's theta beside it, since a good error bar is thinner than its mark."""
    marks = Marks.of(targets, power.x, power.y)
    if len(targets) > MAX_LABELS:
        return
    for index in np.flatnonzero(marks.placed):
        std = marks.x_std[index]
        digits = int(np.clip(-np.floor(np.log10(std)), 1, 4)) if 0 < std < np.inf else 2
        text = f"{marks.x[index]:z.{digits}f}°" + (f"\n± {std:.{digits}f}°" if std else "")
        across = (marks.x[index] - power.x.edges[0]) / np.ptp(power.x.edges)
        axes.annotate(
            text.replace("-", "\N{MINUS SIGN}"),
            (marks.x[index], marks.y[index]),
            (0, -58 if marks.y[index] < 0.95 * np.nanmean(marks.y) else 58),
            textcoords="offset points",
            ha="left" if across < 0.12 else "right" if across > 0.88 else "center",
            va="center",
            color=TRUTH,
            bbox={"boxstyle": "round,pad=0.25", "facecolor": SHADES[0], "edgecolor": "none", "alpha": 0.8},
            in_layout=False,
        )
