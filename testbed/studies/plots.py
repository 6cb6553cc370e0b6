"""A study's rows as curves."""

import io
import math
from collections.abc import Sequence
from pathlib import Path

import matplotlib as mpl
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

from tbmimo.studies.catalogue import Study
from tbmimo.studies.schema import Plot
from tbmimo.studies.summary import Rms, Row

AXIS_LABELS: dict[Plot, str] = {
    "rmse": "RMSE in degrees",
    "theta": "RMSE of theta in degrees",
    "phi": "RMSE of phi in degrees",
    "resolution": "Probability of resolution",
}
AMPLITUDES = {None: "", 0: "Constant amplitudes", 1: "Swerling I"}
# Curves often coincide, so each also gets its own hollow marker.
MARKERS = "osD^v<>p*hPX"
_UNANSWERED = "some trials gave no answer"


def draw(study: Study, rows: Sequence[Row], plot: Plot) -> Figure:
    """A panel for each kind of target, and for each SNR where something else is swept."""
    config = study.config
    kinds = config.swerling or (None,)
    snrs_db = config.snrs_db if config.sweep else (None,)
    figure = Figure((2.4 + 4.2 * len(kinds), 0.6 + 3.8 * len(snrs_db)), dpi=90, layout="constrained")
    grid = figure.subplots(len(snrs_db), len(kinds), sharex=True, sharey=True, squeeze=False)
    for line, snr_db in zip(grid, snrs_db, strict=True):
        for axes, kind in zip(line, kinds, strict=True):
            _panel(axes, [row for row in rows if row.swerling == kind and snr_db in (None, row.snr_db)], plot)
            axes.set_title(
                ", ".join(filter(None, [AMPLITUDES[kind], "" if snr_db is None else f"{snr_db:g} dB"]))
            )
        line[0].set_ylabel(AXIS_LABELS[plot])
    for axes in grid[-1]:
        axes.set_xlabel(
            (config.sweep.label or config.sweep.key) if config.sweep else "SNR in dB", parse_math=False
        )
    figure.suptitle(f"{config.title or study.name} ({config.trials} trials)", parse_math=False)
    entries = {
        label: h for axes in grid.flat for h, label in zip(*axes.get_legend_handles_labels(), strict=True)
    }
    legend = figure.legend(entries.values(), entries.keys(), loc="outside right center", fontsize="small")
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure


def write_png(path: Path, figure: Figure) -> None:
    """Save with a palette, which makes a line plot a third of the size."""
    image = io.BytesIO()
    figure.savefig(image, format="png")
    palette = Image.open(image).convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
    palette.save(path, format="png", optimize=True)


def _panel(axes: Axes, rows: Sequence[Row], plot: Plot) -> None:
    labels = list(dict.fromkeys(row.label for row in rows))
    curves = [sorted((row for row in rows if row.label == label), key=_position) for label in labels]
    bounded: dict[str, tuple[list[Row], object]] = {}
    for index, curve in enumerate(curves):
        colour = mpl.colormaps["tab10"](index % 10)
        silent = all(row.unanswered == row.trials for row in curve)
        axes.plot(
            [_position(row) for row in curve],
            [math.nan if silent else _height(row, plot) for row in curve],
            label=f"{curve[0].label}: no answer" if silent else curve[0].label,
            color=colour,
            marker=MARKERS[index % len(MARKERS)],
            fillstyle="none",
            linewidth=1.2,
        )
        bounded.setdefault(curve[0].variant, (curve, colour if curve[0].variant else "black"))
    if plot != "resolution":
        for curve, tint in bounded.values():
            _bounds(axes, curve, plot, tint)
    if partial := [row for row in rows if 0 < row.unanswered < row.trials]:
        heights = [_height(row, plot) for row in partial]
        axes.plot([_position(row) for row in partial], heights, "kx", markersize=9, label=_UNANSWERED)
    if plot == "resolution":
        axes.set_ylim(-0.03, 1.03)
    elif any(0 < _angle(rms, plot) < math.inf for row in rows for rms in (row.rmse, row.crb)):
        axes.set_yscale("log")
    axes.grid(alpha=0.3)


def _bounds(axes: Axes, curve: Sequence[Row], plot: Plot, colour: object) -> None:
    positions = [_position(row) for row in curve]
    variant = f", {curve[0].variant}" if curve[0].variant else ""
    for name, bounds, dashes in (
        ("CRB", [row.crb for row in curve], "--"),
        ("CRB, rx unknown", [row.crb_rx_unknown for row in curve], ":"),
    ):
        heights = [_angle(bound, plot) for bound in bounds]
        marker = "_" if len(curve) == 1 else ""
        axes.plot(
            positions,
            heights,
            linestyle=dashes,
            marker=marker,
            color=colour,
            linewidth=1,
            label=name + variant,
        )


def _position(row: Row) -> float:
    return row.snr_db if row.value is None else row.value


def _height(row: Row, plot: Plot) -> float:
    return row.resolution if plot == "resolution" else _angle(row.rmse, plot)


def _angle(rms: Rms, plot: Plot) -> float:
    return {"theta": rms.theta, "phi": rms.phi}.get(plot, rms.both)
