"""The top of a spectrum against numpy's whole one."""

import numpy as np
import pytest

from support.algebra import Scene, bench_of, gaussian
from tbmimo.dsp.doa.vandermonde import svd, vandermonde
from tbmimo.dsp.doa.vandermonde.counting import rank_in_noise, significant
from tbmimo.dsp.doa.vandermonde.spectrum import leading_eigenvectors, top_spectrum
from tbmimo.model.geometry import unit_vectors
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
    basis = svd.truncated_svd(matrix, 4).basis
    assert rank_in_noise(matrix, 1e-3) == 4
    assert np.linalg.norm(matrix - basis @ (basis.conj().T @ matrix)) < 200 * noise + 1e-9


def test_the_count_is_that_of_the_whole_spectrum_also_at_the_threshold():
    counts = []
    for rng in map(np.random.default_rng, range(60)):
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
    line = np.arange(4) / 2
    bench = bench_of(None, (-20, 20), timing, subarray=line[:3], origins=np.arange(50) * 1.5, rx=5 * line)
    scene = Scene(bench, unit_vectors([-9, 3, 11]), [0.1, 0.1, -0.3], 140)
    tensor = scene.tensor(np.random.default_rng(0), snr_db)
    result = vandermonde(tensor, bench, Request())
    monkeypatch.setattr(svd, "LARGE", 10**6)
    plain = vandermonde(tensor, bench, Request())
    assert (len(plain.targets), plain.flags) == (3, result.flags)
    for ours, theirs in zip(result.targets, plain.targets, strict=True):
        assert ours.theta_deg == pytest.approx(theirs.theta_deg, abs=0.01 * theirs.theta_std_deg)
        assert ours.theta_std_deg == pytest.approx(theirs.theta_std_deg, rel=1e-3)


@pytest.mark.parametrize("powers", [[1e2, 1e2, 1e2], [1e7, 1e4, 30], [30], [3, 3, 2]])
@pytest.mark.parametrize("further", [0, 1, 20])
@pytest.mark.parametrize("scale", [1e-30, 1e-15, 1, 1e15, 1e30])
def test_orthogonal_iteration_gives_what_eigh_does_and_hides_no_further_echo(powers, further, scale):
    count, rng = len(powers), np.random.default_rng(0)
    matrix = scale * spiked(rng, EDGE * np.array([*powers, further]))
    gram = matrix @ matrix.conj().T
    (power, vectors), (values, plain) = leading_eigenvectors(gram, count, COLUMNS), np.linalg.eigh(gram)
    assert power[:count] == pytest.approx(values[: -count - 1 : -1], rel=1e-5)
    assert sum(power[count:]) == pytest.approx(values[:-count].sum(), rel=1e-5)
    assert np.linalg.svd(plain[:, -count:].conj().T @ vectors, compute_uv=False) == pytest.approx(1, abs=1e-5)
    assert significant(power, matrix.shape, 1e-3) == significant(values[::-1].tolist(), matrix.shape, 1e-3)
    if min(powers) >= 30 and not further and 1e-20 < scale < 1e20:
        assert np.ptp(power[count:]) == 0, "it fell back on eigh"
