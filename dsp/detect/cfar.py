"""Thresholds for a constant false-alarm rate (CFAR). Degrees of freedom count complex values."""

import math
from functools import lru_cache
from typing import Any, TypeVar, cast

import numpy as np
from scipy import special

from tbmimo.dsp.array.manifold import Manifold
from tbmimo.model.arrays import RealArray

#: A power is significantly above its expected value from so many standard deviations: a chance of 2e-4.
SIGNIFICANT = 3.5
Values = TypeVar("Values", float, RealArray)


def gamma_quantile(dof: Values, deviations: float = SIGNIFICANT) -> Values:
    """What the mean power of `dof` values of unit noise exceeds as rarely as a normal variable does so many
    standard deviations. This is the cube-root approximation of Wilson and Hilferty (1931)."""
    variance: Any = (1 / 9) / (np.maximum(dof, 0.5) if isinstance(dof, np.ndarray) else max(dof, 0.5))
    root = deviations * variance**0.5 - variance + 1
    return cast(Values, root * root * root)


def f_quantile(values: RealArray | int, dof: Values, chance: float) -> Values:
    """What the energy of so many values of noise exceeds by this chance, in units of a noise power that was
    itself measured on `dof` values. Their ratio has an F distribution."""
    if not isinstance(dof, np.ndarray):
        return _one_f_quantile(cast(int, values), dof, chance)
    dof = np.maximum(dof, 0.5)
    quantile: RealArray = dof * np.expm1(-math.log(chance) / dof)
    if np.count_nonzero(several := np.greater(values, 1)):
        several, values, dof = np.broadcast_arrays(several, values, dof)
        quantile, values, dof = np.array(np.broadcast_to(quantile, dof.shape)), values[several], dof[several]
        quantile[several] = dof * (1 / np.maximum(special.betaincinv(dof, values, chance), 1e-30) - 1)
    return quantile


@lru_cache(maxsize=64)
def _one_f_quantile(values: int, dof: float, chance: float) -> float:
    return float(f_quantile(values, np.array([dof]), chance)[0])


@lru_cache(maxsize=256)
def cell_chance(manifold: Manifold, dopplers: int, false_alarm: float) -> float:
    """The chance to allow in one cell, for `false_alarm` in a search over all directions and so many
    Dopplers.

    It follows from the expected Euler characteristic of the noise field (Adler and Taylor, 2007): along an
    axis of n resolution cells, noise crosses a level of t noise powers n sqrt(pi t / 3) times as often as one
    cell exceeds it.
    """
    extent = 2 if manifold.bench.geometry.is_flat else math.sqrt(4 * math.pi)
    chance = false_alarm
    for _ in range(4):
        crossings = math.sqrt(math.pi / 3 * -math.log(chance))
        in_angle = float(np.prod(1 + extent * manifold.widths * crossings))
        chance = false_alarm / (in_angle * (dopplers * max(crossings, 1) if dopplers > 1 else 1))
    return chance
