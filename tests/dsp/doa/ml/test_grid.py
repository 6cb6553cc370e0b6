"""Every way of forming the grid's beams, against one plain product with the signatures."""

import numpy as np
import pytest

from support.echoes import bench_of, gaussian, line, scene
from support.ml import solve, thetas
from tbmimo.dsp.doa.ml import grid as grids
from tbmimo.dsp.doa.ml.manifold import DOPPLER, Manifold
from tbmimo.dsp.doa.ml.separable import SeparableBeams
from tbmimo.dsp.doa.ml.staged import StagedBeams

SCATTERED = np.random.default_rng(0).uniform(0, 150, 40).tolist()
LONG = {
    "beamspace": bench_of(line(6), line(40, 3), line(16), beams=3, sector=[-20, 20], timing="tdm"),
    "nulls": bench_of(line(8), line(50, 4), line(48, 0.25), beams=1, sector=[-5, 5], timing="tdm"),
    "coded": bench_of(line(2), SCATTERED, line(24, 0.25), timing="coded", steering_sign=-1),
    "receivers": bench_of(origins=[0, 1.5], rx=[[x / 2, 3] for x in range(301)]),
}
PATCH, ROWS = [[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]], [[x / 2, y / 2] for x in range(3) for y in range(4)]
PANEL = [[x, 1.3 * y] for x in range(5) for y in range(4)]
WIDE = {
    "identity": bench_of(PATCH, PANEL, ROWS, timing="tdm"),
    "beamspace": bench_of(PATCH, PANEL, ROWS, beams=3, sector={"theta": [-60, 0], "phi": [0, 20]}),
    "coded": bench_of(PATCH, PANEL[3:], ROWS[1:], timing="coded", steering_sign=-1, disabled=[1]),
}
SHORT = {
    "small": bench_of(line(4), line(4, 2), line(6), beams=3, sector=[-30, 30], timing="tdm"),
    "planar": bench_of(
        origins=[[0, 0], [2, 0], [0, 2]], rx=[[x % 3, x // 3] for x in range(9)], timing="tdm"
    ),
    "raised": bench_of(origins=[0, 1.5], rx=[[x / 2, 0, 3] for x in range(301)]),
}


def assert_plain(bench, curvature):
    manifold, rng = Manifold(bench, tuple(range(bench.shape[2]))), np.random.default_rng(0)
    grid = grids.Grid(manifold, curvature)
    points, beams = grid.points.copy(), manifold.signatures(grid.points)[0].conj()
    for width in (1, 3, 11):
        snapshots = gaussian(rng, width, manifold.size)
        assert np.abs(grid.powers(snapshots)[0] ** 0.5 - np.abs(beams @ snapshots.T)).max() < 3e-3
        if manifold.staggered:
            points[:, DOPPLER] = 2
            plain = manifold.signatures(points)[0].conj() @ snapshots.T
            assert np.abs(grid.powers(snapshots, aliases=True)[2] ** 0.5 - np.abs(plain)).max() < 3e-3
    spectra = gaussian(rng, 2, manifold.size, 30).astype(np.complex64)
    powers = np.sum(np.abs(beams @ spectra) ** 2, axis=0)
    plain = [powers[side].max(axis=0, initial=0) for side in (~grid.outside, grid.outside)]
    assert np.allclose(grid.best_powers(spectra), plain, rtol=2e-3)
    return grid


@pytest.mark.parametrize("name", LONG)
@pytest.mark.parametrize("curvature", [0, 5e-5])
def test_a_long_line_is_formed_in_stages(name, curvature):
    grid = assert_plain(LONG[name], curvature)
    assert isinstance(grid._whole, StagedBeams)
    assert (grid._by_slot is not None) == (
        name in ("beamspace", "nulls") or (name == "coded" and not curvature)
    )
    assert len(grid._whole._awkward) or name != "nulls"


@pytest.mark.parametrize("curvature", [3e-4, 1e-3, 6e-3])
def test_a_long_line_in_its_near_field(curvature):
    assert_plain(LONG["beamspace"], curvature)


@pytest.mark.parametrize("name", WIDE)
@pytest.mark.parametrize("curvature", [0, 1e-3])
def test_a_wide_panel_is_formed_by_rows_and_columns_for_plane_waves(name, curvature):
    assert isinstance(assert_plain(WIDE[name], curvature)._whole, SeparableBeams) == (curvature == 0)


@pytest.mark.parametrize("name", SHORT)
@pytest.mark.parametrize("block", [2**20, 2**10])
def test_other_arrays_whole_and_in_blocks(monkeypatch, name, block):
    monkeypatch.setattr(grids, "_BLOCK", block)
    assert not isinstance(assert_plain(SHORT[name], 1e-3)._whole, StagedBeams)


def test_a_long_line_finds_a_weak_target_beside_a_strong_one():
    bench = LONG["receivers"]
    tensor = scene(np.random.default_rng(0), bench, [-7, 12], [0.1, -0.2], 30, levels_db=[0, -48])
    result = solve(tensor, bench)
    assert (thetas(result), result.flags) == (pytest.approx([-7, 12], abs=0.1), ())
