"""A large flat array's far-field beams, by a non-uniform FFT.

Every beam times every channel would grow with the square of the array's size. Instead the channels are added
up at their virtual elements, spread onto a regular lattice and transformed. The kernel is the "exponential of
a semicircle" of Barnett, Magland and af Klinteberg (2019).
"""

import numpy as np
from scipy import fft

from tbmimo.dsp.array.manifold import Manifold, points_at
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.geometry import SAME_PLACE

#: With a lattice twice as fine as the directions need, six taps give about five digits.
_TAPS = 6
#: This far below the transmit pattern's top that error would show, so such beams are formed directly.
_NULL = 3e-3
#: Snapshots are transformed in blocks of about so many lattice points, which stay in the cache.
_BLOCK = 1 << 17


def _kernel(offsets: RealArray) -> RealArray:
    return np.asarray(np.exp(2.3 * _TAPS * (np.sqrt(np.maximum(1 - (2 * offsets / _TAPS) ** 2, 0)) - 1)))


class NufftBeams:
    """For directions whose cosines are multiples of 1 / `axes`. Those on the rim are formed directly."""

    def __init__(self, manifold: Manifold, directions: RealArray, axes: tuple[int, ...]) -> None:
        from scipy.sparse import csr_array

        self._timing = manifold.bench.timing if manifold.shape[0] > 1 else None
        self._shape = tuple(int(fft.next_fast_len(4 * steps)) for steps in axes)
        sign, (subarrays, _, receivers) = manifold.bench.geometry.steering_sign, manifold.shape
        virtual = manifold.virtual.reshape(-1, 3)
        keys = np.rint(virtual / SAME_PLACE)
        _, first, element = np.unique(keys, return_index=True, return_inverse=True, axis=0)
        channel = np.arange(manifold.size).reshape(manifold.shape)[:, None]
        parts = manifold.weights.conj()[..., None], element.reshape(subarrays, -1, 1, receivers), channel
        values, *indices = (part.ravel() for part in np.broadcast_arrays(*parts))
        self._gather = csr_array((values.astype(np.complex64), tuple(indices)), (len(first), manifold.size))
        self._gather.eliminate_zeros()

        taps, nodes = np.ones((len(first), 1)), np.zeros((len(first), 1), int)
        gains, self._picks = np.ones(len(directions)), np.zeros(len(directions), int)
        on_lattice = np.ones(len(directions), bool)
        samples = np.linspace(-_TAPS / 2, _TAPS / 2, 16 * _TAPS + 1)
        for axis, (steps, size) in enumerate(zip(axes, self._shape, strict=True)):
            places = sign * virtual[first, axis, None] * size / steps
            near = np.ceil(places - _TAPS / 2).astype(int) + np.arange(_TAPS)
            taps = (taps[:, :, None] * _kernel(near - places)[:, None]).reshape(len(first), -1)
            nodes = (nodes[:, :, None] * size + near[:, None] % size).reshape(len(first), -1)
            index = np.rint(directions[:, axis] * steps).astype(int)
            on_lattice &= np.abs(directions[:, axis] * steps - index) < 1e-6
            gains *= np.cos(2 * np.pi * np.outer(index / size, samples)) @ _kernel(samples) / 16
            self._picks = self._picks * size + index % size
        columns = np.arange(len(first)).repeat(taps.shape[1])
        spread = taps.ravel().astype(np.complex64), (nodes.ravel(), columns)
        self._spread = csr_array(spread, (int(np.prod(self._shape)), len(first)))

        blocks = np.array_split(points_at(directions), len(directions) // 256 + 1)
        norms = np.concatenate([np.linalg.norm(manifold.responses(b)[0], axis=(2, 3))[:, 0] for b in blocks])
        self._direct = np.flatnonzero(~on_lattice | (norms < _NULL * norms.max()))
        self._rows = manifold.steering(points_at(directions[self._direct])).conj().astype(np.complex64)
        # A flat array's virtual elements all have one height, which turns each beam as a whole.
        height = np.exp(-2j * np.pi * sign * virtual[0, 2] * directions[:, 2])
        self._scales = (height / (gains * (norms + 1e-20) * receivers**0.5)).astype(np.complex64)[:, None]

    def __call__(self, snapshots: ComplexArray) -> ComplexArray:
        """Outputs (C, D) for snapshots (C, size)."""
        outputs = np.empty((len(self._picks), len(snapshots)), np.complex64)
        width = max(_BLOCK // self._spread.shape[0], 16)
        for start in range(0, len(snapshots), width):
            columns = np.ascontiguousarray(snapshots[start : start + width].T)
            if self._timing is not None:
                by_slot = columns.reshape(self._timing.subarrays, -1)
                columns = self._timing.by_subarray(by_slot).reshape(columns.shape)
            lattice = (self._spread @ (self._gather @ columns)).reshape(*self._shape, -1)
            lattice = fft.fftn(lattice, axes=range(len(self._shape)), overwrite_x=True)
            picked = lattice.reshape(-1, columns.shape[1])[self._picks]
            np.multiply(picked, self._scales, out=outputs[:, start : start + width])
        outputs[self._direct] = self._rows @ snapshots.T
        return outputs.T
