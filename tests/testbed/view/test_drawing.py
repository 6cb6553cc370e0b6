"""What the panels draw, against geometry and against signals of known power."""

import json
from dataclasses import replace

import numpy as np
import pytest
from matplotlib.path import Path

import tbmimo
from support.pictures import LINEAR, simulated
from support.tools import make_bench
from tbmimo.model.capture import Capture
from tbmimo.model.flags import EXPLANATIONS
from tbmimo.view.analysis import Analyst, Settings
from tbmimo.view.figures import Look
from tbmimo.view.painter import Painter
from tbmimo.view.panels import AnglePanel
from tbmimo.view.room import RoomPanel, error_ellipse
from tbmimo.view.spectra import Spectra

PLANAR = LINEAR | {
    "array": {
        "subarray": [[0, 0], [0.5, 0], [0, 0.5]],
        "origins": [[0, 0], [1, 0]],
        "rx": [[0, 0], [0, 1.5]],
    },
    "beamspace": {"weights": "identity", "sector_deg": {"theta": [10, 80], "phi": [20, 70]}},
    "scene": {"targets": [{"theta_deg": 30, "phi_deg": 50, "range_m": 45}]},
}


@pytest.fixture(scope="module")
def frame():
    return simulated(make_bench(**LINEAR), 1)[1][0]


def drawn(panel, snapshot, *names, look=Look()):  # noqa: B008 - It is frozen.
    (columns,) = (found for found in panel.columns(snapshot, look).values() if set(names) <= set(found))
    return columns


def test_the_ellipse_holds_95_in_100():
    target = tbmimo.Target(35, theta_std_deg=1.0, range_m=6, range_std_m=0.3)
    theta_deg, range_m = np.random.default_rng(0).normal([35, 6], [1, 0.3], (20_000, 2)).T
    places = range_m * [np.sin(np.radians(theta_deg)), np.cos(np.radians(theta_deg))]
    assert Path(error_ellipse(target).T).contains_points(places.T).mean() == pytest.approx(0.95, abs=0.01)


def test_echoes_and_targets_lie_where_they_are_in_the_room(frame):
    snapshot = Analyst().solved(frame, Settings())
    room = RoomPanel(snapshot, Look())
    crosses, echoes = drawn(room, snapshot, "text"), drawn(room, snapshot, "image")
    (image,), (left,), (width,), (depth,) = (echoes[name] for name in ("image", "x", "dw", "dh"))
    for index, (x, ahead) in enumerate([(-9.36, 44.02), (32.45, 99.86)]):
        assert (crosses["x"][index], crosses["y"][index]) == pytest.approx((x, ahead), abs=1)
        row = image[int(ahead / depth * len(image))]
        assert left + width * row.argmax() / len(row) == pytest.approx(x, abs=2)
        assert row.max() > 200


def test_the_angle_spectrum_is_that_of_the_chosen_gate(frame):
    snapshot = Analyst().solved(frame, Settings())
    panel = AnglePanel(snapshot)
    for theta_deg, range_m in ((-12, 45), (18, 105)):
        columns = panel.columns(snapshot, Look(gate=int(abs(frame.range_m - range_m).argmin())))
        curve, lines = next(iter(columns.values())), list(columns.values())[-1]
        assert curve["x"][curve["y"].argmax()] == pytest.approx(theta_deg, abs=0.5)
        assert lines["x0"] == pytest.approx([theta_deg] * 4, abs=0.5)  # Two bars, estimate and truth.


def test_a_tone_shows_at_its_frequency_and_level(frame):
    tones = [[0.1], [0.01]] * np.exp(2j * np.pi * np.outer([0.25, -0.125], np.arange(4000)))
    spectra = Spectra.of(replace(frame, raw=Capture(tones, 0.0)))
    assert spectra.x[spectra.power_db.argmax(axis=1)] == pytest.approx([5, -2.5])
    assert spectra.power_db.max(axis=1) == pytest.approx([-20, -40], abs=0.01)


def test_the_doppler_spectrum_follows_uneven_times(frame):
    steps = np.array([0, 0.4, 2.6, 3, 3.3, 5.5, 6.4, 7])
    gates = np.ones(frame.gates.shape) * np.exp(2j * np.pi * 0.25 * steps)
    spectra = Spectra.of(replace(frame, gates=gates, slow_time_s=0.02 * steps - 0.07))
    assert (spectra.x[spectra.power_db.argmax(axis=1)] == 0.25).all()


def test_moving_only_takes_a_still_target_off_the_table_and_the_maps():
    still, moving = {"theta_deg": -12, "range_m": 45, "rcs_db": 10}, LINEAR["scene"]["targets"][1]
    (frame,) = simulated(make_bench(**LINEAR | {"scene": {"targets": [still, moving]}}), 1)[1]
    for moving_only, thetas in ((False, [-12, 18]), (True, [18])):
        snapshot = Analyst().solved(frame, Settings(moving_only=moving_only))
        assert [target.theta_deg for target in snapshot.result.targets] == pytest.approx(thetas, abs=0.5)
        power = snapshot.maps["range-angle"]
        assert power.x.values[power.power_db.max(axis=0).argmax()] == pytest.approx(thetas[0], abs=1)


def test_every_kind_of_frame_makes_a_picture_that_a_browser_can_parse(frame):
    lone = tbmimo.Frame.of_tensor(frame.bench, frame.tensor)
    frames = {
        "lone": lone,
        "ranged": replace(lone, range_m=np.array([45.0])),
        "one pulse": replace(frame, gates=frame.gates[..., :1]),
        "relative": replace(frame, flags=(tbmimo.Flag.RANGE_RELATIVE,)),
        "broken": replace(frame, gates=frame.gates * np.nan),
        "empty": replace(lone, gates=lone.gates * 0),
        "planar": simulated(make_bench(**PLANAR), 1)[1][0],
    }
    painter, ranged = Painter(), []
    for name, each in frames.items():
        picture = painter.paint(Analyst().solved(each, Settings()), Look(gate=3))
        figures, data = (json.loads(message, parse_constant=pytest.fail) for message in picture)
        assert figures["items"].keys() == data["patches"].keys()
        assert ("phi-history" in figures["items"]) == (name == "planar")
        ranged += [name] if figures["ranged"] else []
    assert ranged == ["ranged", "one pulse", "broken", "planar"]


def test_every_flag_is_explained():
    assert set(EXPLANATIONS) == set(tbmimo.Flag)
