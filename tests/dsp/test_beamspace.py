"""Each W0 design does what it says, judged by patterns that are computed here from the positions."""

import sys

import numpy as np
import pytest
from scipy.signal.windows import dpss

from support.tools import make_bench
from tbmimo.model.errors import InputError

DESIGNS = ["spheroidal", "dft", "minimax", "rotational"]
LINE, SQUARE = {"count": 10, "spacing": 0.5}, {"count": [4, 4], "spacing": 0.5}
IRREGULAR = [[0, 0], [0.41, 0.07], [0.13, 0.52], [0.77, 0.61], [0.93, 0.19], [0.37, 0.95]]
#: Both are off to one side, so that a mirrored pattern misses them.
WEDGE, PATCH = [10, 40], {"theta": [-70, -10], "phi": [20, 45]}
LAYOUTS = {"linear": (LINE, WEDGE), "planar": (SQUARE, PATCH)}


def designed(subarray, sector, design, array=None, **options):
    return make_bench(
        array={"subarray": subarray, **(array or {})},
        beamspace={"weights": {"design": design, **options}, "sector_deg": sector},
    )


def directions(theta_deg, phi_deg=None):
    """A dense grid over ranges of angles, unrelated to the one that the designs use."""
    if phi_deg is None:
        theta = np.radians(np.linspace(*theta_deg, 1777))
        return np.stack([np.sin(theta), 0 * theta, np.cos(theta)], axis=1)
    # Even steps in cos(phi) give every point the same solid angle.
    theta, z = np.meshgrid(
        np.radians(np.linspace(*theta_deg, 131)), np.linspace(*np.cos(np.radians(phi_deg)), 97)
    )
    across = np.sqrt(1 - z**2)
    return np.stack([across * np.cos(theta), across * np.sin(theta), z], axis=-1).reshape(-1, 3)


def response(bench, toward):
    """X, (K, D)."""
    phases = 2 * np.pi * bench.geometry.steering_sign * bench.geometry.subarray @ toward.T
    return bench.weights.conj().T @ np.exp(1j * phases)


def power(bench, toward):
    return np.sum(np.abs(response(bench, toward)) ** 2, axis=0)


def in_sector(bench):
    return directions(bench.sector.theta_deg, bench.sector.phi_deg)


def ripple_db(bench):
    return np.ptp(10 * np.log10(power(bench, in_sector(bench))))


@pytest.mark.parametrize("layout", LAYOUTS)
@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("array", [{}, {"steering_sign": -1}, {"disabled": [3]}], ids=str)
def test_every_design_lights_its_sector(design, layout, array):
    bench = designed(*LAYOUTS[layout], design, array, beams=3)
    inside = in_sector(bench)
    assert np.linalg.matrix_rank(bench.weights, tol=1e-2) == bench.weights.shape[1] == 3
    # A disabled row is zeroed after the design, which would lose power had the design counted on it.
    assert np.linalg.norm(bench.weights) ** 2 == pytest.approx(3)
    assert not bench.weights[array.get("disabled", [])].any()
    assert power(bench, inside).mean() > 2 * 3  # Twice what three bare elements send.
    assert power(bench, inside).mean() > 4 * power(bench, inside * [-1, -1, 1]).mean()


@pytest.mark.parametrize("design", DESIGNS)
def test_the_order_of_the_elements_changes_no_pattern(design):
    places = np.arange(8) * 0.5
    shuffled = np.random.default_rng(0).permutation(places) + 0.3
    first, second = (designed(list(each), WEDGE, design, beams=3) for each in (places, shuffled))
    assert power(second, directions([-90, 90])) == pytest.approx(
        power(first, directions([-90, 90])), abs=0.05
    )


@pytest.mark.parametrize("design", DESIGNS)
def test_one_element_gives_one_beam(design):
    assert np.abs(designed([0], WEDGE, design, {"rx": [0, 0.5]}).weights) == pytest.approx(np.ones((1, 1)))


def test_spheroidal_beams_span_slepians_sequences():
    weights = designed(LINE, [-10, 10], "spheroidal", beams=2).weights
    slepian = dpss(10, 10 * np.sin(np.radians(10)) / 2, 2)
    assert np.linalg.svd(slepian @ weights, compute_uv=False) == pytest.approx([1, 1], abs=1e-4)


def test_spheroidal_beams_do_not_hang_on_rounding():
    """A cone about the axis of a square repeats eigenvalues; moving the square changes only the rounding."""
    here, moved = (
        designed({**SQUARE, "start": [x, 0]}, {"phi": [0, 30]}, "spheroidal", beams=6).weights
        for x in (0, 0.7)
    )
    assert moved == pytest.approx(here, abs=1e-5)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_left_alone_spheroidal_takes_the_beams_that_the_sector_needs(layout):
    bench = designed(*LAYOUTS[layout], "spheroidal")
    size, beams = bench.weights.shape
    fewer = designed(*LAYOUTS[layout], "spheroidal", beams=beams - 1)
    assert power(fewer, in_sector(bench)).mean() < 0.99 * size <= power(bench, in_sector(bench)).mean()


def test_a_narrow_sector_still_gets_a_beam_for_each_angle():
    assert designed(LINE, [0, 0.5], "spheroidal").shape[1] == 2
    assert designed(SQUARE, {"theta": [0, 1], "phi": [20, 21]}, "spheroidal").shape[1] == 3


@pytest.mark.parametrize("layout", LAYOUTS)
def test_dft_beams_are_orthonormal_and_of_even_drive(layout):
    weights = designed(*LAYOUTS[layout], "dft", beams=4).weights
    assert weights.conj().T @ weights == pytest.approx(np.eye(4))
    assert np.abs(weights) == pytest.approx(np.full(weights.shape, len(weights) ** -0.5))


def test_dft_beams_never_repeat():
    diagonal = [[step / 2, step / 2] for step in range(4)]
    weights = designed(diagonal, PATCH, "dft", {"rx": [[0, 0], [0.5, 0]]}, beams=3).weights
    assert np.linalg.cond(weights) < 10


@pytest.mark.parametrize(("beams", "sidelobe_db"), [(1, -15), (4, -15), (4, -25), (3, -35)])
def test_minimax_keeps_its_limit_on_a_line(beams, sidelobe_db):
    bench = designed(LINE, [-20, 20], "minimax", beams=beams, sidelobe_db=sidelobe_db, transition_deg=15)
    outside = np.concatenate([directions([-90, -35]), directions([35, 90])])
    level_db = 10 * np.log10(power(bench, outside).max() / power(bench, in_sector(bench)).mean())
    assert sidelobe_db - 1.5 < level_db <= sidelobe_db
    assert ripple_db(bench) < (1 if sidelobe_db == -15 else 4)


@pytest.mark.parametrize(("subarray", "sidelobe_db"), [(SQUARE, -18), (IRREGULAR, -7)])
def test_minimax_keeps_its_limit_on_a_plane(subarray, sidelobe_db):
    bench = designed(
        subarray, {"phi": [0, 15]}, "minimax", beams=3, sidelobe_db=sidelobe_db, transition_deg=35
    )
    outside = power(bench, directions([-180, 180], [50, 90]))
    assert 10 * np.log10(outside.max() / power(bench, in_sector(bench)).mean()) <= sidelobe_db
    assert ripple_db(bench) < 2.5


def test_minimax_fans_out_a_line_that_is_part_of_a_plane():
    bench = designed(LINE, PATCH, "minimax", {"origins": [[0, 0], [0, 0.5]]}, beams=3)
    assert power(bench, directions([-90, -10])).max() < 10**-1.5 * power(bench, in_sector(bench)).mean()


def test_minimax_refuses_a_limit_that_a_grating_lobe_breaks():
    with pytest.raises(InputError, match="15 dB down"):
        designed({"count": 8, "spacing": 1.5}, [-10, 10], "minimax")


def test_minimax_names_its_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpy", None)
    with pytest.raises(InputError, match=r"\[minimax\]"):
        designed(LINE, WEDGE, "minimax")


@pytest.mark.parametrize(
    ("subarray", "sector", "disabled", "shifts"),
    [
        (LINE, WEDGE, [], [[0, 0], [0.5, 0], [1, 0], [1.5, 0]]),
        (LINE, WEDGE, [4], [[0, 0], [0.5, 0]]),
        (SQUARE, PATCH, [], [[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]]),
        (SQUARE, PATCH, [5], [[0, 0], [0.5, 0], [0, 0.5]]),
    ],
)
def test_rotational_beams_differ_by_the_phases_of_a_uniform_array(subarray, sector, disabled, shifts):
    bench = designed(subarray, sector, "rotational", {"disabled": disabled}, beams=len(shifts))
    toward = directions([-180, 180], [0, 90])
    beams = response(bench, toward)
    assert np.allclose(beams, beams[0] * np.exp(2j * np.pi * np.array(shifts) @ toward[:, :2].T))
    assert ripple_db(bench) < (4 if disabled else 3)


def test_left_alone_rotational_shifts_once_along_each_axis():
    box = {"count": [3, 3, 2], "spacing": 0.5}
    counts = [designed(*layout, "rotational").shape[1] for layout in [*LAYOUTS.values(), (box, PATCH)]]
    assert counts == [2, 3, 4]


@pytest.mark.parametrize(
    ("subarray", "design", "beams", "message"),
    [
        (IRREGULAR, "rotational", 4, "4 shifted copies"),
        (SQUARE, "spheroidal", 17, "at most 16"),
        (SQUARE, "identity", 3, "16 beams"),
        ({"count": [12, 12], "spacing": 0.5}, "minimax", 8, "too large"),
    ],
)
def test_what_cannot_be_designed_is_refused(subarray, design, beams, message):
    with pytest.raises(InputError, match=message):
        designed(subarray, PATCH, design, beams=beams)


def test_a_very_wide_subarray_is_designed_on_a_bounded_grid():
    assert designed({"count": [2, 2], "spacing": 3000}, None, "spheroidal").shape[1] == 4
