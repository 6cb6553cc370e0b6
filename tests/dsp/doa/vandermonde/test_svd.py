"""The quick decompositions against numpy's plain ones."""

import numpy as np
import pytest

from support.recordings import noise
from tbmimo.dsp.doa.vandermonde.joint_evd import inverse, shift_matrix
from tbmimo.dsp.doa.vandermonde.svd import gram, rank_one, truncated_svd


def random(*shape, seed=0):
    return noise(shape, seed, dtype=complex)


@pytest.mark.parametrize("left", [random(9, 3), random(9, 2) @ random(2, 3), np.zeros((9, 3), complex)])
def test_the_inverse_and_the_shift_matrix_are_numpys_even_without_full_rank(left):
    right = random(9, 3, seed=1)
    np.testing.assert_allclose(shift_matrix(left, right)[0], np.linalg.pinv(left, 1e-12) @ right, atol=1e-10)
    for square in (left[:3] * [1, 1, 0], right[:3], right[:3]):  # LAPACK may not overwrite the identity.
        np.testing.assert_allclose(inverse(square), np.linalg.pinv(square), atol=1e-10)


@pytest.mark.parametrize("matrix", [random(5, 40), random(40, 5).T, random(1, 7), random(4, 9).real])
@pytest.mark.parametrize(("precision", "error"), [(np.complex64, 1e-4), (np.complex128, 1e-12)])
def test_gram(matrix, precision, error):
    np.testing.assert_allclose(gram(matrix, precision), matrix @ matrix.conj().T, atol=error)


@pytest.mark.parametrize("shape", [(12, 80), (80, 12)])
@pytest.mark.parametrize("level", [0, 1e-4, 0.3])
def test_the_truncated_svd_spans_what_the_svd_does(shape, level):
    matrix = random(shape[0], 3) @ random(3, shape[1], seed=1) + level * random(*shape, seed=2)
    subspace, (vectors, sizes, _) = truncated_svd(matrix, 3), np.linalg.svd(matrix)
    np.testing.assert_allclose(np.abs(vectors[:, :3].conj().T @ subspace.basis), np.eye(3), atol=1e-5)
    np.testing.assert_allclose(subspace.power, sizes**2, rtol=1e-2, atol=1e-14 * sizes[0] ** 2)


@pytest.mark.parametrize("shape", [(8, 4), (4, 50), (50, 4), (1, 5), (5, 1)])
@pytest.mark.parametrize("scale", [1e-60, 1.0, 1e60])
def test_rank_one_rebuilds_outer_products(shape, scale):
    matrices = scale * random(3, shape[0], 1) * random(3, 1, shape[1], seed=1)
    left, right = rank_one(matrices)
    np.testing.assert_allclose(np.linalg.norm(left, axis=1), 1)
    np.testing.assert_allclose(left[:, :, None] * right[:, None], matrices)
