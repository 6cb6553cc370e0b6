import numpy as np

from tbmimo.calibration.run import plain_side
from tbmimo.model.calibration import Calibration, Conditions
from tbmimo.plots.calibration import calibration_figure


def test_the_legend_covers_no_data_and_a_side_keeps_its_colour():
    tx, rx = (plain_side(np.exp(1j * np.arange(count)), np.zeros(count)) for count in (16, 15))
    rx.offsets[:] = 0.01
    figure = calibration_figure(
        Calibration(Conditions(np.zeros((16, 3)), np.zeros((15, 3))), 0, tx=tx, rx=rx)
    )
    figure.draw_without_rendering()
    (legend,) = figure.subfigs[0].legends
    assert [text.get_text() for text in legend.texts] == ["transmit", "receive"]
    for axes in figure.axes:
        assert axes.get_legend() is None
        assert not legend.get_window_extent().overlaps(axes.get_tightbbox())
        assert axes.lines[-1].get_color() == legend.legend_handles[1].get_color()
