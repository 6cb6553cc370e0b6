"""`tbmimo plot`, and the demo's picture."""

import subprocess
import sys
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from PIL import Image

import tbmimo
from support import tools
from support.pictures import LINEAR, simulated, write_config, write_recording
from tbmimo.model.header import Header
from tbmimo.plots import save_overview
from tbmimo.plots.sheet import frame_panels, sheet
from tbmimo.plots.style import image_bytes
from tbmimo.starters import starter_path

pytestmark = pytest.mark.filterwarnings("error")

BENCH = ["Array and ports", "Transmit beampattern"]
DEEP = {
    "carrier_hz": 10e9,
    "array": {"subarray": [[0, 0], [0.5, 0], [0, 0.5]], "rx": [[2, 0, 0], [2.5, 0.5, 0.5], [2, 1, 0]]},
    "timing": {"pulses": 1},
    "scene": {"targets": [{"theta_deg": 40, "phi_deg": 30, "range_m": 60}]},
}


def plot(path, cpi=None, only=()):
    return tbmimo.plot(path, cpi=cpi, only=only)


def titles(figure):
    assert image_bytes(figure).startswith(b"\x89PNG")
    return [title for axes in figure.axes if (title := axes.get_title("left")) != "dB"]


def points(axes, label):
    (line,) = (line for line in axes.lines if line.get_label() == label)
    return line.get_xydata()


def test_the_overview_is_small_and_leaves_matplotlib_as_it_was(tmp_path):
    _, (frame,) = simulated(starter_path("sim"), 1)
    before = dict.copy(mpl.rcParams)
    save_overview(tmp_path / "o.png", frame, tbmimo.estimate(frame))
    assert dict.copy(mpl.rcParams) == before
    assert (tmp_path / "o.png").stat().st_size < 150_000
    with Image.open(tmp_path / "o.png") as image:
        assert image.width > 1000


def test_the_api_and_the_command_line_load_no_plotting_library():
    script = (
        "import sys, tbmimo, tbmimo.cli; tbmimo.cli.build_app();"
        "[getattr(tbmimo, name) for name in tbmimo.__all__];"
        "assert not {'matplotlib', 'bokeh', 'tornado'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)


def test_a_config_with_a_scene_gives_every_picture(tmp_path):
    figure = plot(write_config(tmp_path / "b.yaml", LINEAR))
    maps = ["Range and angle", "Range and Doppler", "Channel levels"]
    assert titles(figure) == [*BENCH, "Waveform correlation", *maps]
    assert "simulated" in figure.get_suptitle()
    axes = figure.axes[3]
    np.testing.assert_allclose(points(axes, "truth"), [[-12, 45], [18, 105]])
    np.testing.assert_allclose(points(axes, "estimate"), [[-12, 45], [18, 105]], atol=0.5)


def test_a_deep_array_with_one_pulse(tmp_path):
    path = write_config(tmp_path / "b.yaml", DEEP)
    maps = ["Range and angle", "Direction", "Range profile", "Channel levels"]
    assert titles(plot(path)) == [*BENCH, "Waveform correlation", *maps]
    theta, phi = plot(path, only=["history"]).axes
    np.testing.assert_allclose(points(theta, "truth"), [[cpi, 40] for cpi in range(10)])
    np.testing.assert_allclose(points(phi, "truth"), [[cpi, 30] for cpi in range(10)])


def test_a_boards_scene_is_drawn_without_its_leakage():
    figure = plot(starter_path("fmcomms5"), only=["range-angle"])
    assert "without the board's own faults" in figure.get_suptitle()
    np.testing.assert_allclose(points(figure.axes[0], "estimate"), points(figure.axes[0], "truth"), atol=1)


def test_a_config_for_imported_data_has_no_waveforms(tmp_path):
    path = write_config(tmp_path / "b.yaml", {"array": {"rx": [0, 0.5]}})
    assert titles(plot(path)) == BENCH
    with pytest.raises(tbmimo.InputError, match="no correlation picture"):
        plot(path, only=["correlation"])


def test_the_layout_writes_each_port_at_its_element(tmp_path):
    radio = {"tx_ports": [5, 4, 3, 2, 1, 0], "rx_ports": [3, 0, 2, 1]}
    (axes,) = plot(write_config(tmp_path / "b.yaml", LINEAR | {"radio": radio}), only=["layout"]).axes
    written = {tuple(text.xy): int(text.get_text()) for text in axes.texts}
    assert [written[x, 1] for x in np.arange(6) / 2] == radio["tx_ports"]
    assert [written[x, 0] for x in LINEAR["array"]["rx"]] == radio["rx_ports"]


def test_one_gate_with_no_range_and_a_name_that_looks_like_markup(tmp_path):
    header, frames = simulated(tools.make_bench(**LINEAR), 2)
    lone = [tbmimo.Frame.of_tensor(frame.bench, frame.tensor, frame.cpi) for frame in frames]
    path = write_recording(tmp_path / "$\\frac$ 雷达.h5", Header(header.bench, "import"), lone)
    figure = plot(path, cpi=-1)
    assert titles(figure) == [
        *BENCH,
        "Angle spectrum",
        "Angle and Doppler",
        "Channel levels",
        "Angle history",
    ]
    assert "CPI 1" in figure.get_suptitle()
    with pytest.raises(tbmimo.InputError, match="there are 2 CPIs"):
        plot(path, cpi=2)


def test_error_bars_are_one_deviation_and_flagged_estimates_say_so():
    _, (frame,) = simulated(tools.make_bench(**LINEAR), 1)
    target = tbmimo.Target(10, theta_std_deg=3, range_m=50)
    axes = sheet(frame_panels(frame, tbmimo.Result("ml", (target,), flags=(tbmimo.Flag.WEAK,)))[:1]).axes[0]
    np.testing.assert_allclose(points(axes, "flagged estimate"), [[10, 50]])
    np.testing.assert_allclose(axes.collections[0].get_segments(), [[[7, 50], [13, 50]]])


def test_a_frame_of_nan_is_drawn(tmp_path):
    header, (frame,) = simulated(tools.make_bench(**LINEAR), 1)
    path = write_recording(tmp_path / "r.h5", header, [replace(frame, gates=frame.gates * np.nan)])
    figure = plot(path, only=["range-angle", "history"])
    assert titles(figure) == ["Range and angle", "Angle history"]
    assert "bad_data" in figure.get_suptitle()


def test_the_command_replaces_nothing_unasked(tmp_path):
    config, picture = write_config(tmp_path / "b.yaml", LINEAR), tmp_path / "b-plot.png"
    picture.write_text("mine")
    assert "--force" in tools.tbmimo("plot", config, code=2).stderr
    assert picture.read_text() == "mine"
    tools.tbmimo("plot", config, "--only", "layout", "--force")
    assert picture.read_bytes().startswith(b"\x89PNG")
    assert ".svg" in tools.tbmimo("plot", config, "-o", tmp_path / "b.doc", code=2).stderr


def test_a_room_starter_shows_its_target_and_not_its_faults():
    figure = tbmimo.plot(tbmimo.starter("quad-mxfe", room=True), only="range-angle")
    assert "without the room" in figure.get_suptitle()
    assert "Flags" not in figure.get_suptitle()
