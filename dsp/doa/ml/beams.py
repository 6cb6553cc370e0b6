"""What the quick ways of forming a large array's beams have in common.

Every beam times every channel would grow with the square of the array's size.
"""

import math
from abc import ABC, abstractmethod

import numpy as np

from tbmimo.dsp.doa.ml.manifold import Manifold
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray

#: Below so many products for one column, and so small a saving, one matrix is as quick.
FEWEST_PRODUCTS, LEAST_SAVING = 1 << 18, 3
#: The complex values in one block of responses.
_BLOCK = 1 << 18


class Beams(ABC):
    """Stands for the matrix (D, P) of conjugate signatures in products from the left.

    The points in `awkward`, which the quick way would get wrong, keep their own rows of that matrix.
    """

    def __init__(self, manifold: Manifold, points: RealArray, awkward: IntArray) -> None:
        self._timing, self._directions, self._awkward = manifold.bench.timing, len(points), awkward
        self._rows = manifold.signatures(points[awkward])[0].conj().astype(np.complex64)

    def __len__(self) -> int:
        return self._directions

    def __matmul__(self, columns: ComplexArray) -> ComplexArray:
        """Outputs (..., D, C) for columns (..., P, C)."""
        if columns.ndim > 2:
            return (
                (self @ columns[0])[None] if len(columns) == 1 else np.stack([self @ one for one in columns])
            )
        by_subarray = self._timing.by_subarray(columns.reshape(self._timing.subarrays, -1, columns.shape[1]))
        outputs = self._formed(by_subarray.reshape(columns.shape))
        outputs[self._awkward] = self._rows @ columns
        return outputs

    @abstractmethod
    def _formed(self, columns: ComplexArray) -> ComplexArray:
        """Outputs (D, C) for columns (P, C) that are laid out by subarray."""


def norms_at(manifold: Manifold, points: RealArray) -> RealArray:
    """What turns the responses at many points into unit signatures."""
    blocks = np.array_split(points, math.ceil(len(points) * manifold.bench.geometry.tx.size / 3 / _BLOCK))
    return np.concatenate([manifold.norms(manifold.responses(block)[0][0]) for block in blocks])
