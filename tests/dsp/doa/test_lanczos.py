"""The top of a large spectrum against numpy's whole one."""

import numpy as np
import pytest

from support.echoes import bench_of, gaussian, line, scene
from support.ml import generators
from tbmimo.dsp.doa.subspace import matrices
from tbmimo.dsp.doa.subspace.counting import rank_in_noise, significant
from tbmimo.dsp.doa.subspace.lanczos import top_spectrum
from tbmimo.dsp.doa.vandermonde import vandermonde
from tbmimo.model.result import Request

ROWS, COLUMNS = 140, 200
EDGE = (ROWS**0.5 + COLUMNS**0.5) ** 2


def spiked(rng, powers, noise=1.0):
    """Components with exactly these squared singular values, in noise."""
    left, right = (np.linalg.qr(gaussian(rng, size, len(powers)))[0] for size in (ROWS, COLUMNS))
    return (left * np.sqrt(powers)) @ right.T + noise * gaussian(rng, ROWS, COLUMNS)


@pytest.mark.parametrize("powers", [[3], [1e2, 1e2, 1e2], [1e7, 1e4, 2], [5] * 8])
@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
def test_it_finds_the_echoes_and_the_noise_that_the_svd_does(powers, scale):
    matrix, count = scale * spiked(np.random.default_rng(0), EDGE * np.array(powers)), len(powers)
    (power, vectors), (plain, sizes, _) = top_spectrum(matrix, count, 0.03), np.linalg.svd(matrix)
    assert power[:count] == pytest.approx(sizes[:count] ** 2, rel=1e-6)
    assert power[count:].sum() == pytest.approx(np.sum(sizes[count:] ** 2), rel=1e-6)
    assert np.abs(np.vecdot(vectors.T, plain.T[:count])) == pytest.approx(np.ones(count), abs=1e-5)
    assert np.all(np.diff(power) <= 0)


@pytest.mark.parametrize("noise", [0, 1e-6])
def test_exactly_equal_components_are_all_found(noise):
    matrix = spiked(np.random.default_rng(0), [1.0] * 4, noise)
    basis = matrices.leading(matrix, 4).basis
    assert rank_in_noise(matrix, 1e-3) == 4
    assert np.linalg.norm(matrix - basis @ (basis.conj().T @ matrix)) < 200 * noise + 1e-9


def test_the_count_is_that_of_the_whole_spectrum_also_at_the_threshold():
    counts = []
    for rng in generators(60):
        # A component leaves the bulk from a quarter of the edge on.
        matrix = spiked(rng, EDGE * np.array([1e3, *rng.uniform(0.25, 0.5, 2)]))
        whole = np.linalg.svd(matrix, compute_uv=False) ** 2
        counts.append((rank_in_noise(matrix, 1e-3), significant(whole, matrix.shape, 1e-3)))
    ours, plain = np.transpose(counts)
    assert set(plain) == {1, 2, 3}
    assert ours.tolist() == plain.tolist()


# At 1e5 the noise lifts the last component into the dynamic range.
@pytest.mark.parametrize(("top", "count"), [(1e2, 2), (1e5, 4), (1e8, 3), (1e12, 3)])
@pytest.mark.parametrize("scale", [1e-25, 1e-12, 1e-6, 1, 1e20])
def test_the_count_holds_at_any_scale_and_down_to_the_dynamic_range(top, count, scale):
    matrix = spiked(np.random.default_rng(0), EDGE * top * np.array([1, 0.1, 2e-5, 5e-6]))
    plain = significant(np.linalg.svd(matrix, compute_uv=False) ** 2, matrix.shape, 1e-3)
    assert rank_in_noise(scale * matrix, 1e-3) == plain == count


@pytest.mark.parametrize("echoes", [40, 70, 120])
def test_a_crowd_of_echoes_is_not_taken_for_noise(echoes):
    rng = np.random.default_rng(0)
    matrix = gaussian(rng, ROWS, echoes) @ gaussian(rng, echoes, COLUMNS) + 0.1 * gaussian(rng, ROWS, COLUMNS)
    assert rank_in_noise(matrix, 1e-3) == echoes


@pytest.mark.parametrize("timing", ["simultaneous", "tdm"])
@pytest.mark.parametrize("snr_db", [-15, 30])
def test_a_long_array_gives_the_angles_that_the_whole_spectrum_does(monkeypatch, timing, snr_db):
    bench = bench_of(line(4), line(50, 2), line(4), beams=3, sector=[-20, 20], timing=timing)
    tensor = scene(np.random.default_rng(0), bench, [-9, 3, 11], [0.1, 0.1, -0.3], snr_db, pulses=140)
    result = vandermonde(tensor, bench, Request())
    monkeypatch.setattr(matrices, "LARGE", 10**6)
    plain = vandermonde(tensor, bench, Request())
    assert (len(plain.targets), plain.flags) == (3, result.flags)
    for ours, theirs in zip(result.targets, plain.targets, strict=True):
        assert ours.theta_deg == pytest.approx(theirs.theta_deg, abs=0.01 * theirs.theta_std_deg)
        assert ours.theta_std_deg == pytest.approx(theirs.theta_std_deg, rel=1e-3)
