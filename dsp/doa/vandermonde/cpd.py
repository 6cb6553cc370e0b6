"""The paper's decomposition of a bare array, with no bench and no directions."""

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.dsp.doa.vandermonde.algorithm import decompose
from tbmimo.dsp.doa.vandermonde.lattice import Lattice
from tbmimo.dsp.doa.vandermonde.reshapes import ROW_AXES, Reshape
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.errors import InputError
from tbmimo.model.result import Factors


def vandermonde_cpd(tensor: ArrayLike, rank: int, origins: ArrayLike | None = None) -> Factors:
    """The canonical polyadic decomposition of a tensor whose first factor is a Vandermonde matrix.

        tensor[s, k, n, q] = sum over l of G[s, l] X[k, l] B[n, l] C[q, l],  G[s, l] = z_l ** origins[s]

    It takes one SVD and one eigenproblem for each of the paper's unfoldings that can hold the rank, and keeps
    the one that rebuilds the tensor best. Without noise it is exact. The generators z_l must differ, and need
    not lie on the unit circle. Columns of X, B or C may be equal, as those of C are for equal Dopplers.

    Args:
        tensor: Shape (S, K, N, Q). With three axes it is taken as (S, K, 1, Q), and with two as (S, 1, 1, Q).
        rank: L, the number of terms. On uniform origins it can reach min((S - 1) K, N Q) or
            min((S - 1) K N, Q), or more where spatial smoothing gives more.
        origins: Shape (S,), (S, 2) or (S, 3), in any unit and order; by default 0, 1, 2, ... In a plane or a
            volume each term has a generator for each axis.

    Returns:
        G (S, L), X (K, L), B (N, L) and C (Q, L), strongest term first. The first row of G is 1, the columns
        of X and B are of unit length, and C carries the amplitude.

    Raises:
        InputError: An argument is not as above, or the rank is more than the tensor identifies.
    """
    data = _tensor(tensor)
    if isinstance(rank, bool) or not isinstance(rank, int | np.integer) or rank < 1:
        raise InputError(f"`rank` is {rank!r}. Give the number of terms, a whole number from 1.")
    (subarrays, beams, receivers, pulses), peak = data.shape, np.abs(data).max()
    lattice, data = Lattice(_origins(origins, subarrays)), data / peak
    whole = [Reshape(name, (subarrays, beams, receivers), beams, lattice) for name in ROW_AXES]
    reshapes = [own for reshape in whole for own in (reshape, reshape.smoothed) if own is not None]
    if rank > (most := max(reshape.max_targets(pulses) for reshape in reshapes)):
        raise InputError(
            f"`rank` is {rank}, but a tensor of shape {data.shape} on these origins identifies at most "
            f"{most} terms. Lower it."
        )
    fits = (_factors(data, reshape, rank) for reshape in reshapes if rank <= reshape.max_targets(pulses))
    subarray, beam, receive, slow_time = min(fits, key=lambda rows: _residual(data, rows))
    order = np.argsort(-np.linalg.norm(slow_time, axis=1))
    first = np.where(subarray[:, :1] == 0, 1, subarray[:, :1])
    return Factors(*(rows[order].T for rows in (subarray / first, beam, receive, slow_time * first * peak)))


def _factors(tensor: ComplexArray, reshape: Reshape, rank: int) -> list[ComplexArray]:
    cpd = decompose(reshape.unfold(tensor), len(reshape.origins), reshape.shifts_for(rank), rank)
    return reshape.factors(cpd.subarray, cpd.inner, cpd.rest)[0]


def _residual(tensor: ComplexArray, rows: list[ComplexArray]) -> float:
    return float(np.linalg.norm(tensor - np.einsum("ls,lk,ln,lq->sknq", *rows, optimize=True)))


def _numbers(given: ArrayLike, name: str, kinds: str) -> ComplexArray:
    try:
        array = np.asarray(given)
    except ValueError as error:
        raise InputError(f"`{name}` has rows of unequal length. Give a numpy array.") from error
    if array.dtype.kind not in kinds:
        raise InputError(
            f"`{name}` holds {array.dtype}. Give an array of {'real ' * ('c' not in kinds)}numbers."
        )
    if not np.isfinite(array).all():
        raise InputError(f"`{name}` holds NaN or infinity. Remove those entries.")
    return array.astype(complex)


def _tensor(given: ArrayLike) -> ComplexArray:
    array = _numbers(given, "tensor", "iufc")
    if not 2 <= array.ndim <= 4 or len(array) < 2 or not array.size:
        raise InputError(f"`tensor` has shape {array.shape}. Give it the axes S, K, N, Q, with S at least 2.")
    if not array.any():
        raise InputError("`tensor` is all zero, so it has no terms. Check where it came from.")
    return array.reshape(*array.shape[:-1], *[1] * (4 - array.ndim), -1)


def _origins(given: ArrayLike | None, count: int) -> RealArray:
    """Positions (S, 3), in units of the shortest distance between two."""
    array = _numbers(np.arange(count) if given is None else given, "origins", "iuf").real
    if array.shape not in [(count,), (count, 1), (count, 2), (count, 3)]:
        raise InputError(f"`origins` has shape {array.shape}. Give ({count},), ({count}, 2) or ({count}, 3).")
    places = array.reshape(count, -1)
    shortest = np.linalg.norm(places[:, None] - places, axis=2)[np.triu_indices(count, 1)].min()
    if not shortest:
        raise InputError("Two of `origins` are the same place. Give each subarray its own.")
    return np.asarray(np.pad(places / shortest, [(0, 0), (0, 3 - places.shape[1])]))
