"""One CPI at a glance: the demo's picture."""

import os

from tbmimo.dsp.chain.maps import frame_maps
from tbmimo.model.frame import Frame
from tbmimo.model.result import Result
from tbmimo.plots.bench import draw_beampattern
from tbmimo.plots.maps import draw_map, label_angles, mark_targets
from tbmimo.plots.style import house_figure, save_figure


def save_overview(path: str | os.PathLike[str], frame: Frame, result: Result) -> None:
    """Draw the range-angle and range-Doppler maps and the transmit beampattern. Replaces `path`."""
    maps = frame_maps(frame)
    with house_figure(10.5, 5.2) as figure:
        grid = figure.add_gridspec(2, 2, width_ratios=(1.6, 1), height_ratios=(1.15, 1))
        axes, power = figure.add_subplot(grid[:, 0]), maps["range-angle"]
        draw_map(axes, power)
        mark_targets(axes, power, result, frame.truth)
        label_angles(axes, power, result.targets)
        if (second := maps.get("range-doppler")) is not None:
            axes = figure.add_subplot(grid[0, 1])
            draw_map(axes, second, colour_bar=False)
            mark_targets(axes, second, result, frame.truth, legend=False)
        draw_beampattern(figure.add_subplot(grid[1, 1] if second else grid[:, 1]), frame.bench)
    save_figure(path, figure, force=True)
