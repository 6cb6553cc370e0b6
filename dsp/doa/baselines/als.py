"""Alternating least squares by tensorly: the decomposition that knows nothing of G's structure."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from tbmimo.dsp.doa.baselines.common import Found, run_baseline
from tbmimo.dsp.doa.vandermonde.lobes import check_identifiable, choose_lobes
from tbmimo.dsp.doa.vandermonde.svd import TINY, truncated_svd, unit_rows
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import import_extra
from tbmimo.model.flags import Flag
from tbmimo.model.result import Request, Result

#: Close targets need more than tensorly's default of 100 sweeps, even with its line search.
MAX_SWEEPS = 500
#: How far the start is moved off the singular vectors. Ten times more already lands in wrong minima.
STIR = 0.01
#: Starts at most, and the share of the energy that a fit may leave before the next one is tried.
ATTEMPTS, LOST_SHARE = 3, 0.005
PARTS = {"als": "GX", "als-sub": "X"}


class _Fit(NamedTuple):
    #: Rows of G, X, B and C, all unit but the last, and the noise in one entry of each unit row.
    factors: list[ComplexArray]
    variances: RealArray
    converged: bool


def als(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """Angles from the whole of G's columns, with lobes removed just as `vandermonde` removes them."""
    return als_readings(tensor, bench, request, ("als",))[0]


def als_sub(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """The same decomposition, with angles from X alone."""
    return als_readings(tensor, bench, request, ("als-sub",))[0]


def als_readings(
    tensor: ComplexArray, bench: Bench, request: Request, methods: tuple[str, ...] = tuple(PARTS)
) -> list[Result]:
    """The results of `als` and `als-sub`, at the cost of one decomposition."""
    fits: list[_Fit] = []

    def find(parts: str, data: ComplexArray, count: int) -> Found:
        if not fits:
            fits.append(_decompose(data, count))
        lobes = choose_lobes(bench, parts, fits[0].factors[0], fits[0].factors[1], fits[0].variances)
        directions = np.array([lobe.direction for lobe in lobes])
        if fits[0].converged:
            return Found(directions, "PARAFAC", fits[0].factors)
        return Found(directions, "PARAFAC, not converged", fits[0].factors, (Flag.POOR_FIT,))

    for method in methods:
        check_identifiable(method, bench, PARTS[method])
    reason = "more need three of S, K, N and Q above 1, and fewer unknowns than the tensor has entries"
    limit = _max_targets(tensor.shape), reason
    return [run_baseline(name, tensor, bench, request, limit, partial(find, PARTS[name])) for name in methods]


def _max_targets(shape: tuple[int, ...]) -> int:
    sizes = sorted(size for size in shape if size > 1)
    if len(sizes) < 3:
        return 1
    return min(math.prod(sizes) // (sum(sizes) - len(sizes) + 1), math.prod(sizes[:-1]) - 1)


def _decompose(tensor: ComplexArray, count: int) -> _Fit:
    """Most sweeps run on a higher-order SVD core, where they are cheap; the last ones on the whole tensor."""
    scale = float(np.linalg.norm(tensor)) + TINY
    whole: ComplexArray = np.asarray(tensor, complex) * complex(1 / scale)
    core = whole
    bases = []
    for size in whole.shape:
        unfolded = core.reshape(size, -1)
        bases.append(truncated_svd(unfolded, min(count + 2, *unfolded.shape)).basis)
        core = (unfolded.T @ bases[-1].conj()).reshape(*core.shape[1:], -1)
    noise = (1 - np.vdot(core, core).real) / max(whole.size - core.size, 1) * core.size
    small = _best_start(core, count, float(noise))
    factors, converged = _parafac(whole, [basis @ part for basis, part in zip(bases, small, strict=True)])
    rows = [factor.T for factor in factors]
    sizes = np.prod([np.linalg.norm(part, axis=1) for part in rows[:3]], axis=0)
    slow_time = rows[3] * sizes[:, None]
    rest = whole - np.einsum("sl,kl,nl,ql->sknq", *factors, optimize=True)
    noise = np.vdot(rest, rest).real / max(whole.size - count * (sum(whole.shape) - 2), 1)
    variances = noise / (np.vecdot(slow_time, slow_time).real + TINY)
    return _Fit([*map(unit_rows, rows[:3]), slow_time * scale], variances, converged)


def _best_start(core: ComplexArray, count: int, noise: float) -> list[ComplexArray]:
    """The core's factors, started again while a fit leaves enough beyond its noise to be a lost target."""
    tried = []
    for attempt in range(ATTEMPTS):
        factors = _parafac(core, [_svd_start(size, count, attempt) for size in core.shape])[0]
        left = float(np.linalg.norm(core - np.einsum("sl,kl,nl,ql->sknq", *factors)) ** 2)
        tried.append((left, factors))
        if left - 3 * noise < LOST_SHARE * np.vdot(core, core).real:
            break
    return min(tried, key=lambda option: option[0])[1]


def _svd_start(size: int, count: int, attempt: int) -> ComplexArray:
    """The leading singular vectors, which in the core's basis are the identity, slightly stirred.

    Each repeated Doppler leaves a singular vector that holds no echo, and a component started on it alone
    never finds one.
    """
    phases = np.random.default_rng([size, attempt]).random((size, count))
    return np.asarray(np.eye(size, count) + STIR * np.exp(2j * np.pi * phases))


def _parafac(tensor: ComplexArray, start: list[ComplexArray]) -> tuple[list[ComplexArray], bool]:
    parafac = import_extra("tensorly.decomposition", "als", "The als method").parafac
    count = start[0].shape[1]
    (_, factors), errors = parafac(
        tensor, count, MAX_SWEEPS, (np.ones(count), start), l2_reg=1e-14, linesearch=True, return_errors=True
    )
    # A sweep with a line search adds no error to the list, and every other sweep is one.
    return factors, len(errors) < MAX_SWEEPS // 2
