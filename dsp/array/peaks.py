"""Where a sampled peak lies between its samples, in angle, range or Doppler."""

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.model.arrays import RealArray

_TINY = 1e-300


def peak_offset(before: ArrayLike, middle: ArrayLike, after: ArrayLike) -> RealArray:
    """How many samples past the middle one of three powers their peak lies, at most one either way.

    A main lobe is close to a Gaussian, so its logarithm is close to a parabola.
    """
    low, top, high = np.log(np.maximum(np.array([before, middle, after], float), _TINY))
    bend = np.minimum(low - 2 * top + high, -1e-9)
    return np.asarray(np.minimum(np.maximum((low - high) / (2 * bend), -1), 1))
