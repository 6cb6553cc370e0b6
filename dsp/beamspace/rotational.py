"""The rotational-invariance design: K copies of one beam, each on its own shifted part of the subarray.

Then X_k(d) = g(d) exp(+j 2 pi s_k.d) in every direction. All beams have the same magnitude, and their
phases are those of a small uniform array at the shifts s_k, so ESPRIT applies to X itself.
"""

from itertools import product

import numpy as np

from tbmimo.dsp.array.steering import steer
from tbmimo.dsp.beamspace.energy import correlation, fine_grid
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.config.array import WeightDesign
from tbmimo.model.errors import InputError
from tbmimo.model.geometry import Sector

#: What radiated power costs against ripple in the sector. Less gives a flatter beam that wastes more.
POWER_COST = 0.1
#: An element may be this many wavelengths off its lattice place, as typed positions are: 0.36° of phase.
SLACK = 1e-3


def rotational(positions: RealArray, sector: Sector, design: WeightDesign) -> ComplexArray:
    """Unless told K, one beam and one more for each axis of the subarray."""
    from scipy.spatial import KDTree

    steps = _lattice_steps(positions)
    count = design.beams or len(steps) + 1
    # The most compact set of shifts leaves the longest beam.
    shifts = compact_cells(count, len(steps)) @ steps
    # Shift k takes element m to within miss[m, k] of element lands[m, k].
    miss, lands = KDTree(positions).query(positions[:, None] + shifts)
    support = (miss < SLACK).all(axis=1)
    if not support.any():
        raise InputError(
            f"The rotational design needs {count} shifted copies of a part of the subarray, and its working "
            "elements hold none. Lower beams, or use the spheroidal design."
        )
    beams = np.zeros((len(positions), count), complex)
    beams[lands[support], np.arange(count)] = _flat_beam(positions[support], sector)[:, None]
    return beams


def compact_cells(count: int, axes: int) -> IntArray:
    """The first cells (count, axes) of a line, square or cube that grows from its corner."""
    cells = product(range(int(count ** (1 / max(axes, 1))) + 1), repeat=axes)
    return np.array(sorted(cells, key=lambda cell: (max(cell, default=0), sum(cell), cell[::-1]))[:count])


def _lattice_steps(positions: RealArray) -> RealArray:
    """Independent shifts (axes, 3), each of which takes as many elements to other elements as can be."""
    ordered = positions[np.lexsort(positions.T[::-1])]
    earlier, later = np.triu_indices(len(ordered), 1)
    every = ordered[later] - ordered[earlier]
    cells, first, counts = np.unique(np.round(every / SLACK), axis=0, return_index=True, return_counts=True)
    # The commonest first, then the shortest, then x before y before z.
    lags = every[first][np.lexsort([*cells.T, np.linalg.norm(cells, axis=1), -counts])]
    steps = np.zeros((0, 3))
    while len(lags := lags[np.linalg.norm(lags - lags @ np.linalg.pinv(steps) @ steps, axis=1) > SLACK]):
        steps = np.vstack([steps, lags[0]])
    return steps


def _flat_beam(positions: RealArray, sector: Sector) -> ComplexArray:
    """The unit beam whose pattern is nearest a constant over the sector, in the least-squares sense."""
    centred = positions - positions.mean(axis=0)
    inside = fine_grid(centred, sector)
    loaded = correlation(centred, inside) + POWER_COST * np.eye(len(centred))
    beam = np.linalg.solve(loaded, steer(centred, inside).mean(axis=1))
    return np.asarray(beam / np.linalg.norm(beam))
