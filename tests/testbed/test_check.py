"""What `check` says of arrays that no radio of ours drives."""

import math

import pytest

from support.imports import LINE
from support.tools import make_bench
from tbmimo.checking import check_bench
from tbmimo.dsp.array.ambiguity import unambiguous_half_width_deg

CIRCLE = {"rx": {"count": 5, "radius": 0.35}}


def test_a_receive_only_line_is_told_what_the_default_method_does():
    figures = check_bench(make_bench(array=LINE)).figures
    assert figures["Unambiguous sector"].startswith("+-90.0 deg")
    assert figures["Most targets"].startswith("3 in each gate by ml")
    assert "vandermonde" not in str(figures)


@pytest.mark.parametrize(
    ("array", "sine"),
    [
        ({"rx": [0, 2, 4]}, 1 / 4),
        ({"rx": [0, 2, 5]}, 1 / 2),
        ({"origins": [0, 2], "rx": [0, 1.5]}, 1),
        ({"origins": [0, 3], "rx": [0, 1.5]}, 1 / 3),
        ({"origins": [0, 3], "subarray": [0, 0.5]}, 1),
        ({"rx": {"count": [2, 2], "spacing": [0.5, 1]}}, 1 / 2),
        (CIRCLE, 1),
    ],
)
def test_the_sector_is_half_the_distance_between_grating_lobes(array, sine):
    assert unambiguous_half_width_deg(make_bench(array=array)) == pytest.approx(math.degrees(math.asin(sine)))


def test_one_antenna_tells_no_direction():
    assert check_bench(make_bench(array={})).figures["Unambiguous sector"].startswith("none")


def test_a_circle_may_fix_phi():
    findings = check_bench(
        make_bench(array=CIRCLE, beamspace={"sector_deg": {"theta": [0, 360], "phi": [90, 90]}})
    )
    assert (findings.violations, findings.warnings) == ([], [])


def test_a_config_for_fmcw_cubes_breaks_no_limit():
    waveform = {"kind": "fmcw", "slope_hz_per_s": 60e12, "samples": 128}
    findings = check_bench(make_bench(array=LINE, waveform=waveform, radio={"sample_rate_hz": 2.5e6}))
    assert not findings.violations
    assert "gates 0.0488 m apart" in findings.figures["Range resolution"]


@pytest.mark.parametrize(("unit", "doubts"), [({}, 1), ({"unit": "m"}, 0), ({"unit": "wavelength"}, 0)])
def test_metres_without_their_unit_are_doubted(unit, doubts):
    bench = make_bench(carrier_hz=2.4e9, array={"rx": {"count": 4, "spacing": 0.0625}} | unit)
    assert sum("array.unit: m" in text for text in check_bench(bench).warnings) == doubts


def test_a_targets_swapped_angles_are_recognised():
    bench = make_bench(array=CIRCLE, scene={"targets": [{"theta_deg": 30, "phi_deg": 135}]})
    assert any("theta and phi swapped" in text for text in check_bench(bench).warnings)
