"""Where a sampled peak lies between its samples, in angle, range or Doppler."""

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.model.arrays import RealArray

_TINY = 1e-300
#: Added to indices (C,), it gives the three samples (3, C) about each.
AROUND = np.arange(-1, 2)[:, None]


def peak_offset(before: ArrayLike, middle: ArrayLike, after: ArrayLike) -> RealArray:
    """How many samples past the middle one of three powers their peak lies, at most one either way.

    A main lobe is close to a Gaussian, so its logarithm is close to a parabola.
    """
    low, top, high = np.log(np.maximum(np.array((before, middle, after), float), _TINY))
    tilt, bend = high - low, top + top - low - high
    return np.asarray(tilt / np.maximum(np.maximum(bend + bend, 2e-9), np.abs(tilt)))
