"""How many singular values stand out of white noise of unknown power.

The test is on the largest eigenvalue of a noise matrix. Unlike MDL it has a false-alarm rate, and it keeps
working down to the SNR at which the subspace itself is lost.
"""

import math
from functools import lru_cache
from statistics import NormalDist

import numpy as np

from tbmimo.dsp.doa.subspace.matrices import DYNAMIC_RANGE, powers
from tbmimo.model.arrays import ComplexArray, RealArray

#: A smoothed matrix repeats its noise, which lifts its largest eigenvalue by up to about this factor.
SMOOTHING_LIFT = 3.0
#: An eigenvalue less than this far above the largest of noise has an eigenvector that is mostly noise.
THRESHOLD = 1.15


@lru_cache(maxsize=64)
def noise_edge(rows: int, columns: int, chance: float = 1e-3) -> float:
    """The squared singular value that a matrix of unit complex noise exceeds with about this chance."""
    size = math.sqrt(rows) + math.sqrt(columns)
    width = size * (rows**-0.5 + columns**-0.5) ** (1 / 3)
    # The Tracy-Widom law's tail is below exp(-4/3 t^1.5) / 30.
    return float(size**2 + width * (0.75 * max(-math.log(30 * chance), 0)) ** (2 / 3))


def _least_mean(samples: int, chance: float) -> float:
    """The share of the true noise power that a mean of so many samples falls below with this chance."""
    few = math.exp((math.log(chance) + math.lgamma(samples + 1)) / samples) / samples
    wilson_hilferty = (1 - 1 / (9 * samples) + NormalDist().inv_cdf(chance) / (3 * math.sqrt(samples))) ** 3
    return max(few, wilson_hilferty)


@lru_cache(maxsize=64)
def _thresholds(rows: int, columns: int, chance: float) -> tuple[float, ...]:
    """For each eigenvalue but the last, the multiple of the sum of the later ones that it must exceed."""
    limits = []
    for found in range(min(rows, columns) - 1):
        samples = (rows - found - 1) * (columns - found - 1)
        edge = noise_edge(rows - found, columns - found, chance / 2)
        limits.append(edge / (samples * _least_mean(samples, chance / 2)))
    return tuple(limits)


def significant(power: RealArray, shape: tuple[int, int], false_alarm: float, lift: float = 1.0) -> int:
    """The rank that a matrix's falling squared singular values show. One is always left to be the noise."""
    falling, limits, later = power.tolist(), _thresholds(*shape, false_alarm), 0.0
    # The last one to pass decides: equally strong echoes hide each other from the tests before it.
    for count in range(len(falling) - 1, 0, -1):
        later += falling[count]
        if falling[count - 1] > lift * limits[count - 1] * later:
            return sum(own > DYNAMIC_RANGE * falling[0] for own in falling[:count])
    return 0


def rank_in_noise(matrix: ComplexArray, false_alarm: float, lift: float = 1.0) -> int:
    """The number of components in a matrix. Dead channels hold no noise, so they are left out."""
    live = matrix != 0
    if np.count_nonzero(live) < live.size:
        matrix = matrix[np.ix_(live.any(axis=1), live.any(axis=0))]
    if min(matrix.shape) < 2:
        return 0
    return significant(powers(matrix, lift), (len(matrix), matrix.shape[1]), false_alarm, lift)
