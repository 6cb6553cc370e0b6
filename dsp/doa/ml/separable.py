"""The beams of a large planar array whose virtual elements stand in rows and columns.

For plane waves, the channels are added up at those elements, then along x, and then along y.
"""

import numpy as np

from tbmimo.dsp.doa.ml.beams import FEWEST_PRODUCTS, LEAST_SAVING, Beams, norms_at
from tbmimo.dsp.doa.ml.manifold import CURVATURE, Manifold
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray
from tbmimo.model.geometry import SAME_PLACE

#: This far below the transmit pattern's top, the rounding of single precision would show.
_NULL = 1e-3


class _Lines:
    """The distinct values among coordinates along one axis, and which of them each coordinate is."""

    def __init__(self, coordinates: RealArray) -> None:
        steps = np.rint(coordinates.ravel() / SAME_PLACE)
        _, first, self.index, self.counts = np.unique(steps, True, True, True)
        self.values = coordinates.ravel()[first]


class SeparableBeams(Beams):
    def __init__(
        self,
        manifold: Manifold,
        points: RealArray,
        elements: list[_Lines],
        cosines: list[_Lines],
        rim: IntArray,
    ) -> None:
        from scipy.sparse import csr_array

        norms = norms_at(manifold, points)
        super().__init__(manifold, points, np.union1d(rim, np.flatnonzero(norms < _NULL * norms.max())))
        self._scales = (1 / norms).astype(np.float32)[:, None]
        (x, y), (subarrays, _, receivers) = elements, manifold.shape
        places = (y.index * len(x.values) + x.index).reshape(subarrays, -1, 1, receivers)
        channels = np.arange(manifold.size).reshape(manifold.shape)[:, None]
        weights = manifold.weights.conj().astype(np.complex64)[..., None]
        values, *indices = (part.ravel() for part in np.broadcast_arrays(weights, places, channels))
        self._gather = csr_array((values, tuple(indices)), (len(y.values) * len(x.values), manifold.size))
        self._gather.eliminate_zeros()

        turn, self._along, nodes = -2j * np.pi * manifold.bench.geometry.steering_sign, [], []
        for lines, own in zip(elements, cosines, strict=True):
            kept = _is_node(own)
            self._along.append(np.exp(turn * np.outer(own.values[kept], lines.values)).astype(np.complex64))
            nodes.append(np.maximum(np.cumsum(kept) - 1, 0)[own.index])
        self._nodes = nodes[1] * len(self._along[0]) + nodes[0]

    def _formed(self, columns: ComplexArray) -> ComplexArray:
        along_x, along_y = self._along
        at_elements = (self._gather @ columns).reshape(along_y.shape[1], along_x.shape[1], -1)
        at_nodes = along_y @ (along_x @ at_elements).reshape(along_y.shape[1], -1)
        outputs: ComplexArray = at_nodes.reshape(-1, columns.shape[1])[self._nodes]
        outputs *= self._scales
        return outputs


def separable_beams(manifold: Manifold, points: RealArray) -> SeparableBeams | None:
    """Those for a grid's points, if they apply and pay."""
    whole = len(points) * manifold.size
    if whole < FEWEST_PRODUCTS or manifold.angles == 1 or points[0, CURVATURE] or not manifold.is_level:
        return None
    virtual = manifold.virtual
    x, y = elements = [_Lines(virtual[..., axis]) for axis in range(2)]
    u, v = cosines = [_Lines(points[:, axis]) for axis in range(2)]
    rim = np.flatnonzero(~(_is_node(u)[u.index] & _is_node(v)[v.index]))
    products = (
        _is_node(u).sum() * len(y.values) * (len(x.values) + _is_node(v).sum()) + len(rim) * manifold.size
    )
    return (
        SeparableBeams(manifold, points, elements, cosines, rim) if products * LEAST_SAVING < whole else None
    )


def _is_node(cosines: _Lines) -> BoolArray:
    """Which cosines a whole row of the grid has. A point on the rim shares its own with one mirror image."""
    return np.asarray(cosines.counts > 2)
