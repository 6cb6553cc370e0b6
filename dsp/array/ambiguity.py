"""Grating lobes of the virtual array, or of the subarrays' origins alone."""

import math

import numpy as np

from tbmimo.dsp.array.steering import steer
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import SAME_PLACE

#: A lobe within 0.01 dB of the main one: no real array is calibrated well enough to tell them apart.
_SAME_HEIGHT = 10 ** (-0.01 / 20)
_MAX_CANDIDATES = 100_000


def unambiguous_half_width_deg(bench: Bench, origins_only: bool = False) -> float | None:
    """No two directions this near broadside look alike. None if the array cannot tell directions at all.

    Two directions look alike if their difference turns every baseline by whole cycles. It is then a point of
    the lattice that is reciprocal to any independent baselines, so only those points need a test.
    """
    geometry = bench.geometry
    groups = [geometry.origins] if origins_only else [geometry.origins, geometry.rx]
    if bench.beam_rank > 1 and not origins_only:
        groups.append(geometry.subarray[bench.weights.any(axis=1)])
    baselines = np.concatenate([group[1:] - group[0] for group in groups])
    basis = np.empty((0, 3))
    for baseline in baselines[np.argsort(np.linalg.norm(baselines, axis=1))]:
        if np.linalg.matrix_rank(wider := np.vstack([basis, baseline]), tol=SAME_PLACE) > len(basis):
            basis = wider
    if len(basis) < (1 if geometry.is_linear else 2):
        return None
    reach = np.minimum(np.ceil(2 * np.linalg.norm(basis, axis=1)), _MAX_CANDIDATES ** (1 / len(basis)) // 2)
    cycles = np.stack(np.meshgrid(*(np.arange(-most, most + 1) for most in reach)), -1).reshape(
        -1, len(basis)
    )
    steps = cycles[cycles.any(axis=1)] @ np.linalg.pinv(basis).T
    for step in sorted(steps[np.linalg.norm(steps, axis=1) < 2 - 1e-6], key=np.linalg.norm):
        if math.prod(abs(steer(group, step[None]).mean()) for group in groups) > _SAME_HEIGHT:
            return math.degrees(math.asin(np.linalg.norm(step) / 2))
    return 90.0
