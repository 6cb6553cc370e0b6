"""Alternating least squares by tensorly: the decomposition that knows nothing of G's structure."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from tbmimo.dsp.doa.subspace.appraise import Fit
from tbmimo.dsp.doa.subspace.lobes import locator
from tbmimo.dsp.doa.subspace.manifold import Parts
from tbmimo.dsp.doa.subspace.matrices import TINY, leading, unit_rows
from tbmimo.dsp.doa.subspace.report import report, require_sight
from tbmimo.dsp.doa.subspace.run import run_within
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import import_extra
from tbmimo.model.result import Request, Result

#: Close targets need more than tensorly's default of 100 sweeps, even with its line search.
MOST_SWEEPS = 500
#: How far the start is moved off the singular vectors. Ten times more already lands in wrong minima.
STIR = 0.01
#: Starts at most, and the share of the energy that a fit may leave before the next one is tried.
ATTEMPTS, LOST_SHARE = 3, 0.005
PARTS: dict[str, Parts] = {"als": "GX", "als-sub": "X"}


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
    fits: list[tuple[Fit, bool]] = []

    def solve(method: str, data: ComplexArray, count: int) -> Result:
        if not fits:
            factors, converged = _decompose(data, count)
            fits.append((Fit(data, factors, 4), converged))
        fit, converged = fits[0]
        columns = {"G": fit.factors[0], "X": fit.factors[1]}
        found = fit.findings(*locator(bench, PARTS[method]).locate(columns, fit.noise / fit.energies))
        if not converged:
            return report(method, "PARAFAC, not converged", bench, replace(found, incomplete=True))
        return report(method, "PARAFAC", bench, found)

    for method in methods:
        require_sight(method, bench, PARTS[method])
    most = _most_targets(tensor.shape)
    limit = "more need three of S, K, N and Q above 1, and fewer unknowns than the tensor has entries"
    return [run_within(name, tensor, bench, request, most, limit, partial(solve, name)) for name in methods]


def _most_targets(shape: tuple[int, ...]) -> int:
    sizes = sorted(size for size in shape if size > 1)
    if len(sizes) < 3:
        return 1
    return min(math.prod(sizes) // (sum(sizes) - len(sizes) + 1), math.prod(sizes[:-1]) - 1)


def _decompose(tensor: ComplexArray, count: int) -> tuple[list[ComplexArray], bool]:
    """Rows of G, X, B and C, all unit but the last, and whether the sweeps converged.

    Most sweeps run on a higher-order SVD core, where they are cheap; the last ones run on the whole tensor.
    """
    scale = float(np.linalg.norm(tensor)) + TINY
    whole: ComplexArray = np.asarray(tensor, complex) * complex(1 / scale)
    core = whole
    bases = []
    for size in whole.shape:
        unfolded = core.reshape(size, -1)
        bases.append(leading(unfolded, min(count + 2, *unfolded.shape)).basis)
        core = (unfolded.T @ bases[-1].conj()).reshape(*core.shape[1:], -1)
    noise = (1 - np.vdot(core, core).real) / max(whole.size - core.size, 1) * core.size
    small = _best_start(core, count, float(noise))
    factors, converged = _parafac(whole, [basis @ part for basis, part in zip(bases, small, strict=True)])
    rows = [factor.T for factor in factors]
    sizes = scale * np.prod([np.linalg.norm(part, axis=1) for part in rows[:3]], axis=0)
    return [*map(unit_rows, rows[:3]), rows[3] * sizes[:, None]], converged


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
        tensor, count, MOST_SWEEPS, (np.ones(count), start), l2_reg=1e-14, linesearch=True, return_errors=True
    )
    # A sweep with a line search adds no error to the list, and every other sweep is one.
    return factors, len(errors) < MOST_SWEEPS // 2
