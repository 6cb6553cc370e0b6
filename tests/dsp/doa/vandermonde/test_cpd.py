"""The decomposition of bare arrays, built here from known factors."""

import numpy as np
import pytest

from support.algebra import gaussian, sums
from tbmimo.dsp.doa.vandermonde.cpd import vandermonde_cpd
from tbmimo.model.errors import InputError


def factors_of(rng, origins, shape, rank):
    """Generators off the unit circle, well apart; the last two terms share their column of C."""
    places = np.reshape(origins, (len(origins), -1))
    angles = rng.permuted(np.tile(np.linspace(-2.8, 2.2, rank), (places.shape[1], 1)), axis=1)
    subarray = np.exp((places - places[0]) @ (1j * angles + rng.uniform(-0.05, 0.05, angles.shape)))
    beam, receive, slow_time = (gaussian(rng, size, rank) for size in shape)
    slow_time[:, -1] = slow_time[:, rank - 2]
    return subarray, beam, receive, slow_time


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("origins", "shape", "rank"),
    [
        (np.arange(5), (3, 4, 6), 1),
        (np.arange(3), (3, 4, 6), 6),  # T's limit
        (np.arange(2), (2, 3, 6), 2),
        (np.arange(12), (1, 1, 1), 5),  # Only by smoothing
        (np.array([4, 0, 8, 1, 2, 5, 6]), (2, 3, 1), 3),
        (sums((3, [1, 0]), (3, [0, 1])), (2, 2, 4), 4),
        (sums((2, [1, 0, 0]), (2, [0, 1, 0]), (2, [0, 0, 1])), (2, 2, 4), 3),
    ],
)
def test_it_recovers_the_factors_at_any_scale(origins, shape, rank, seed):
    truth, scale = factors_of(np.random.default_rng(seed), origins, shape, rank), 10.0 ** (100 * (seed - 1))
    tensor = np.einsum("sl,kl,nl,ql->sknq", *truth)
    found = vandermonde_cpd(scale * tensor, rank, origins * 1e-3)
    np.testing.assert_allclose(np.einsum("sl,kl,nl,ql->sknq", *found) / scale, tensor, atol=1e-6)
    order = np.linalg.norm(truth[0][..., None] - found.subarray[:, None], axis=0).argmin(axis=1)
    np.testing.assert_allclose(found.subarray[:, order], truth[0], atol=1e-6)


def test_a_rank_that_only_f_holds_and_a_three_way_array_in_noise():
    rng = np.random.default_rng(0)
    subarray, beam, receive, _ = factors_of(rng, np.arange(3), (2, 3, 1), 10)
    tensor = np.einsum("sl,kl,nl,ql->sknq", subarray, beam, receive, gaussian(rng, 12, 10))
    np.testing.assert_allclose(
        np.einsum("sl,kl,nl,ql->sknq", *vandermonde_cpd(tensor, 10)), tensor, atol=1e-6
    )
    clean = np.einsum("sl,kl,nl,ql->skq", *factors_of(rng, np.arange(8), (4, 1, 20), 3))
    found = vandermonde_cpd(clean + 0.1 * gaussian(rng, *clean.shape), 3)
    assert np.std(np.einsum("sl,kl,nl,ql->skq", *found) - clean) < 0.05


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (("z.npy", 1), "array of numbers"),
        (([[1, 2], [3]], 1), "unequal length"),
        ((np.ones(4), 1), r"shape \(4,\)"),
        ((np.ones((1, 2, 2, 2)), 1), "S at least 2"),
        ((np.full((3, 2, 2), np.nan), 1), "NaN"),
        ((np.zeros((3, 2, 2)), 1), "all zero"),
        ((np.ones((3, 2, 2)), 1.5), "whole number"),
        ((np.ones((3, 2, 2, 3)), 5), "at most 4 terms"),
        ((np.ones((3, 2, 2)), 1, [0, 1]), r"Give \(3,\)"),
        ((np.ones((3, 2, 2)), 1, [0, 1, 1]), "same place"),
        ((np.ones((3, 2, 2)), 1, [0, 1, 1j]), "real numbers"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(InputError, match=message):
        vandermonde_cpd(*arguments)
