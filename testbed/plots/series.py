"""Angles from CPI to CPI, and the levels of the channels."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from tbmimo.dsp.chain.maps import Axis
from tbmimo.marks import DOUBTED, Levels, Marks, Moment
from tbmimo.model.frame import Frame
from tbmimo.plots.style import BLUE, FAINT, RED

_MAX_TICKS = 16


def draw_history(axes: Axes, moments: Sequence[Moment], angle: Axis) -> None:
    """Each CPI's estimates with their error bars, over the truth."""
    truth, sound, flagged = Marks.over_time(moments, angle)
    size = float(np.clip(30 / np.sqrt(len(moments)), 1.5, 4))
    if len(truth.x):
        axes.plot(truth.x, truth.y, "o", color=FAINT, mfc="none", mew=0.7, ms=2.4 * size, label="truth")
    groups = [(sound, BLUE, "estimate"), (flagged, DOUBTED, "flagged estimate")]
    for marks, colour, label in groups:
        if len(marks.x):
            axes.plot(marks.x, marks.y, "o", color=colour, ms=size, mew=0, label=label)
    if axes.lines:
        axes.margins(y=0.2)
        axes.legend(loc="lower center", ncols=3, markerscale=4 / size, borderaxespad=0.1)
    else:
        axes.set_ylim(angle.edges)
        axes.text(0.5, 0.5, "no targets", ha="center", transform=axes.transAxes)
    # The limits are settled first, so that one wide error bar does not flatten the rest.
    low, high = axes.get_ylim()
    margin = max(0.0, 0.5 - (high - low) / 2)
    numbers = [moment.cpi for moment in moments]
    pad = 0.5 + 0.01 * np.ptp(numbers)
    axes.set(ylim=(low - margin, high + margin), xlim=(min(numbers) - pad, max(numbers) + pad))
    for marks, colour, _ in groups:
        axes.vlines(marks.x, marks.y - marks.y_std, marks.y + marks.y_std, colour, lw=size / 4)
    axes.set(title="Angle history", xlabel="CPI", ylabel=angle.label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def draw_levels(axes: Axes, frame: Frame) -> None:
    """A bar for each channel; red where it clips."""
    levels = Levels.of(frame)
    places, step = range(len(levels.names)), -(-len(levels.names) // _MAX_TICKS)
    axes.bar(places, levels.heights_db, 0.7, levels.floor_db, color=np.where(levels.clipped, RED, BLUE))
    axes.set_xticks(places[::step], levels.names[::step])
    axes.set(title="Channel levels", xlabel=levels.x_label, ylabel=levels.y_label, ylim=(levels.floor_db, 1))
    axes.grid(False, axis="x")
