"""Alternating least squares by tensorly: the decomposition that knows nothing of G's structure."""

import math
import warnings
from functools import partial

import numpy as np

from tbmimo.dsp.doa.subspace.appraise import Fit
from tbmimo.dsp.doa.subspace.lobes import locator
from tbmimo.dsp.doa.subspace.manifold import Parts
from tbmimo.dsp.doa.subspace.matrices import TINY, unit_rows
from tbmimo.dsp.doa.subspace.report import report, require_sight
from tbmimo.dsp.doa.subspace.run import run_within
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import import_extra
from tbmimo.model.result import Request, Result

#: Close targets need several times tensorly's default of 100 sweeps.
MOST_SWEEPS = 100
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
    fits: list[Fit] = []

    def solve(method: str, data: ComplexArray, count: int) -> Result:
        if not fits:
            fits.append(Fit(data, _decompose(data, count)))
        fit = fits[0]
        columns = {"G": fit.factors[0], "X": fit.factors[1]}
        located = locator(bench, PARTS[method]).locate(columns, fit.noise / fit.energies)
        return report(method, "PARAFAC from an SVD start", bench, fit.findings(*located))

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


def _decompose(tensor: ComplexArray, count: int) -> list[ComplexArray]:
    """Rows of G, X, B and C, all unit but the last."""
    decomposition = import_extra("tensorly.decomposition", "als", "The als method")
    scale = float(np.linalg.norm(tensor)) + TINY
    with warnings.catch_warnings():
        # It warns when L exceeds an axis, and fills the start with seeded random columns.
        warnings.simplefilter("ignore", UserWarning)
        weights, factors = decomposition.parafac(
            tensor.astype(complex) / scale, count, MOST_SWEEPS, "svd", random_state=0, l2_reg=1e-14
        )
    rows = [np.asarray(factor).T for factor in factors]
    sizes = scale * weights * np.prod([np.linalg.norm(part, axis=1) for part in rows[:3]], axis=0)
    return [*map(unit_rows, rows[:3]), rows[3] * sizes[:, None]]
