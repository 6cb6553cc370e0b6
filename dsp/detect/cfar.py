"""Thresholds for a constant false-alarm rate (CFAR). Degrees of freedom count complex values."""

import math
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from tbmimo.dsp.array.manifold import Manifold
from tbmimo.model.arrays import RealArray

#: A power is significantly above its expected value from so many standard deviations: a chance of 2e-4.
SIGNIFICANT = 3.5


def gamma_quantile(dof: ArrayLike, deviations: float = SIGNIFICANT) -> RealArray:
    """What the mean power of `dof` values of unit noise exceeds as rarely as a normal variable does so many
    standard deviations. This is the cube-root approximation of Wilson and Hilferty (1931)."""
    variance = 1 / (9 * np.maximum(dof, 0.5))
    root = 1 - variance + deviations * np.sqrt(variance)
    return np.asarray(root * root * root)


def f_quantile(values: RealArray | int, dof: RealArray | float, chance: float) -> RealArray:
    """What the energy of so many values of noise exceeds by this chance, in units of a noise power that was
    itself measured on `dof` values. Their ratio has an F distribution."""
    dof = np.maximum(dof, 0.5)
    quantile = np.asarray(dof * np.expm1(-math.log(chance) / dof))
    if (several := np.asarray(values) > 1).any():
        several, values, dof = np.broadcast_arrays(several, values, dof)
        quantile, values, dof = np.array(np.broadcast_to(quantile, dof.shape)), values[several], dof[several]
        quantile[several] = dof * (1 / np.maximum(special.betaincinv(dof, values, chance), 1e-30) - 1)
    return quantile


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
