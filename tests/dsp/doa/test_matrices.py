"""The quick decompositions against numpy's plain ones."""

import numpy as np
import pytest

from support.recordings import noise
from tbmimo.dsp.doa.subspace.lapack import SMALL, eig, eigh_leading, inv, solve
from tbmimo.dsp.doa.subspace.matrices import gram, leading, rank_one
from tbmimo.dsp.doa.subspace.tones import FEW_PULSES, dopplers


def random(*shape, seed=0):
    return noise(shape, seed, dtype=complex)


def with_spectrum(values):
    vectors = np.linalg.qr(random(len(values), len(values)))[0]
    return (vectors * values) @ vectors.conj().T


@pytest.mark.parametrize("scale", [1e-200, 1e-68, 1.0, 1e65, 1e200])
@pytest.mark.parametrize(
    "matrix",
    [
        *(gram(random(size, 60)) for size in (1, 2, 3, 32, SMALL + 1)),
        with_spectrum([5, 5, 5, 1, 1, 1, 1, 1]),
        with_spectrum([1, 1e-4, 1e-8, 0, 0, 0]),
        np.diag([0, 2, 0, 2, 1, 2, 0j]),
        np.kron(np.eye(3), gram(random(3, 9))),
        np.ones((6, 6), complex),
        np.eye(5, dtype=complex),
        np.zeros((4, 4), complex),
    ],
)
def test_leading_eigenvectors_even_of_repeated_values_and_at_any_scale(matrix, scale):
    expected = np.linalg.eigvalsh(matrix)[::-1]
    for count in range(1, min(len(matrix), 5) + 1):
        values, vectors = eigh_leading(scale * matrix, count)
        np.testing.assert_allclose(values / scale, expected, atol=1e-13 * expected[0])
        np.testing.assert_allclose(matrix @ vectors, vectors * expected[:count], atol=1e-12 * expected[0])
        np.testing.assert_allclose(vectors.conj().T @ vectors, np.eye(count), atol=1e-12)


@pytest.mark.parametrize("size", [1, 3, SMALL + 1])
@pytest.mark.parametrize("part", [np.asarray, np.real])
def test_solve_inv_and_eig_are_numpys(size, part):
    square, right = part(random(size, size)), part(random(size, 2, seed=1))
    for _ in range(2):  # LAPACK may overwrite neither the input nor the shared identity.
        assert inv(square).dtype == square.dtype
        np.testing.assert_allclose(inv(square), np.linalg.inv(square), atol=1e-10)
        np.testing.assert_allclose(square @ solve(square, right), right, atol=1e-10)
        values, vectors = eig(square)
        np.testing.assert_allclose(square @ vectors, vectors * values, atol=1e-10)
        np.testing.assert_allclose(np.linalg.norm(vectors, axis=0), 1)


def test_a_singular_matrix_raises_numpys_error():
    with pytest.raises(np.linalg.LinAlgError):
        inv(np.ones((3, 3), complex))


@pytest.mark.parametrize("matrix", [random(5, 40), random(40, 5).T, random(1, 7), random(4, 9).real])
@pytest.mark.parametrize(("precision", "error"), [(np.complex64, 1e-4), (np.complex128, 1e-12)])
def test_gram(matrix, precision, error):
    np.testing.assert_allclose(gram(matrix, precision), matrix @ matrix.conj().T, atol=error)


@pytest.mark.parametrize("shape", [(12, 80), (80, 12)])
@pytest.mark.parametrize("level", [0, 1e-4, 0.3])
def test_leading_spans_what_the_svd_does(shape, level):
    matrix = random(shape[0], 3) @ random(3, shape[1], seed=1) + level * random(*shape, seed=2)
    subspace, (vectors, sizes, _) = leading(matrix, 3), np.linalg.svd(matrix)
    np.testing.assert_allclose(np.abs(vectors[:, :3].conj().T @ subspace.basis), np.eye(3), atol=1e-5)
    np.testing.assert_allclose(subspace.power, sizes**2, rtol=1e-2, atol=1e-14 * sizes[0] ** 2)


@pytest.mark.parametrize("shape", [(8, 4), (4, 50), (50, 4), (1, 5), (5, 1)])
@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
def test_rank_one_rebuilds_outer_products(shape, scale):
    matrices = scale * random(3, shape[0], 1) * random(3, 1, shape[1], seed=1)
    left, right = rank_one(matrices)
    np.testing.assert_allclose(np.linalg.norm(left, axis=1), 1)
    np.testing.assert_allclose(left[:, :, None] * right[:, None], matrices)


@pytest.mark.parametrize("pulses", [2, 50, FEW_PULSES, FEW_PULSES + 1])
def test_dopplers_of_pure_tones(pulses):
    cycles = [-0.49, -0.1234, 0.0, 0.3, 0.499]
    np.testing.assert_allclose(
        dopplers(np.exp(2j * np.pi * np.outer(cycles, range(pulses)))), cycles, atol=1e-5
    )
