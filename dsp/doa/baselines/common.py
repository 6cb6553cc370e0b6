"""The frame that each baseline runs in. A baseline finds directions; `ml`'s model of the data judges them."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from tbmimo.dsp.array.dopplers import strongest_tones
from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.search import far_field
from tbmimo.dsp.array.slow_time import slow_time_of
from tbmimo.dsp.doa.ml import appraise
from tbmimo.dsp.doa.vandermonde.prepare import factors_as_given, run_method
from tbmimo.dsp.doa.vandermonde.svd import rank_one
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import angles_deg
from tbmimo.model.result import Request, Result


class Found(NamedTuple):
    """What a baseline gives."""

    directions: RealArray
    model: str
    #: Rows of G, X, B and C, if it decomposes the tensor.
    factors: list[ComplexArray] | None = None
    flags: tuple[Flag, ...] = ()


def run_baseline(
    method: str,
    tensor: ComplexArray,
    bench: Bench,
    request: Request,
    limit: tuple[int, str],
    find: Callable[[ComplexArray, int], Found],
    parts: str = "GX",
) -> Result:
    """`find` takes the prepared tensor and the number of targets. `parts` are the factors that it models."""
    # Whitening mixes the receivers, whose steering vector is then no longer B.
    own = replace(request, whitener=None) if "B" in parts else request

    def solve(data: ComplexArray, count: int) -> Result:
        found = find(data, count)
        if found.factors is None:
            steering = far_field(manifold_of(bench, parts), found.directions).T
            # Two answers that are nearly one direction must not cancel each other with huge amplitudes.
            rest = np.linalg.pinv(steering, rtol=1e-6) @ data.reshape(len(steering), -1)
            amplitudes = rank_one(rest.reshape(len(rest), -1, data.shape[3]))[1]
        else:
            amplitudes = found.factors[3]
        dopplers = strongest_tones(slow_time_of(data.shape[3], own.slow_time, own.moving_only), amplitudes)
        order = angles_deg(found.directions, bench.geometry.is_linear)[0].argsort()
        result = appraise(tensor, bench, request, found.directions[order], dopplers[order])
        factors = factors_as_given(found.factors, dopplers, order, bench, own) if found.factors else None
        flags = tuple(dict.fromkeys(result.flags + found.flags))
        return replace(result, method=method, model=found.model, flags=flags, factors=factors)

    return run_method(method, tensor, bench, own, limit, solve)
