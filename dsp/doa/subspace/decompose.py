"""The paper's decomposition: a truncated SVD, then the eigenvectors of the shifts between subarrays."""

from functools import lru_cache

import numpy as np

from tbmimo.dsp.doa.subspace.counting import SMOOTHING_LIFT, THRESHOLD, noise_edge, significant
from tbmimo.dsp.doa.subspace.lattice import Shift
from tbmimo.dsp.doa.subspace.matrices import NEGLIGIBLE, TINY, Subspace, adjoint, rank_one, unit_rows
from tbmimo.dsp.doa.subspace.reshapes import ROW_AXES, Reshape
from tbmimo.dsp.doa.subspace.shifts import inverse
from tbmimo.model.arrays import ComplexArray, RealArray

#: With fewer samples of the noise than this, neither an SNR nor a standard error is given.
FEWEST_NOISE_SAMPLES = 8


@lru_cache(maxsize=64)
def usable_shifts(reshape: Reshape, count: int) -> tuple[Shift, ...]:
    """The shifts with enough rows for so many targets."""
    pairs = zip(reshape.lattice.shifts, reshape.shift_limits, strict=True)
    return tuple(shift for shift, limit in pairs if limit >= count)


def blocks_of(reshape: Reshape, subspace: Subspace) -> ComplexArray:
    """The basis as (origin, inner, L)."""
    return subspace.basis.reshape(len(reshape.lattice.positions), -1, subspace.basis.shape[1])


class Decomposition:
    """An unfolding split into one component for each target, by the paper's matrix E, with unit columns."""

    def __init__(
        self, reshape: Reshape, matrix: ComplexArray, subspace: Subspace, mixing: ComplexArray
    ) -> None:
        self.reshape, self.matrix, self.subspace, self.mixing = reshape, matrix, subspace, mixing
        self.unmixing, self.noise, count = inverse(mixing), subspace.noise, len(mixing)
        #: Each target's column of U E, as (L, origin, inner).
        self.columns = mixing.T.dot(subspace.basis.T).reshape(count, len(reshape.lattice.positions), -1)
        lifted = self.noise * (subspace.shape[1] - count)
        wander = [
            self.noise * (p + TINY) / max(p - lifted, p / 20, 1e-150) ** 2
            for p in subspace.power[:count].tolist()
        ]
        #: The noise in one entry of each of those columns, to first order.
        self.variances: RealArray = np.dot(wander, np.abs(mixing) ** 2)

    def weak(self) -> list[bool]:
        """Which components noise alone could have made: one or more for each eigenvalue in the noise."""
        count = len(self.mixing)
        rows, columns = self.subspace.shape
        lift = THRESHOLD if self.reshape.window is None else SMOOTHING_LIFT
        floor = lift * self.noise * noise_edge(rows - count + 1, columns - count + 1)
        power = self.subspace.power[:count]
        if power.item(-1) > floor:
            return [False] * count
        # The inverse of the energy that is a component's alone.
        frailty = (1 / (power + floor * 1e-9)) @ np.abs(self.mixing) ** 2
        frailty *= np.vecdot(self.unmixing, self.unmixing).real
        least = float(min(1 / floor, np.sort(frailty)[-np.count_nonzero(power <= floor)]))
        return [own >= least for own in frailty.tolist()]

    def leaves_echoes(self) -> bool:
        """Whether the data hold a further component that matters."""
        count, power = len(self.mixing), self.subspace.power
        if count >= len(power) or power.item(count) < NEGLIGIBLE * power.item(count - 1):
            return False
        lift = THRESHOLD if self.reshape.window is None else SMOOTHING_LIFT
        return significant(power, self.subspace.shape, 1e-3, lift) > count

    def factors(self) -> tuple[list[ComplexArray], RealArray]:
        """Rows of G, X, B and C, all unit but the last, and the share of each column that is not rank one."""
        count, sizes, window = len(self.mixing), self.reshape.bench.shape, self.reshape.window
        split = ROW_AXES[self.reshape.name]
        # Row by row, BLAS does not first copy the large matrix.
        rest: ComplexArray = (self.unmixing.dot(adjoint(self.subspace.basis))[:, None] @ self.matrix)[:, 0]
        subarray, inner = rank_one(self.columns)
        if window is not None:
            across, rest = rank_one(rest.reshape(count, window.shape[1], -1))
            # Each origin's entry is the mean of those of all the windows that hold it.
            holds = window.reshape(-1, 1) == np.arange(sizes[0])
            whole = (subarray[:, :, None] * across[:, None]).reshape(count, -1) @ (holds / holds.sum(axis=0))
            subarray, rest = unit_rows(whole), rest * np.linalg.norm(whole, axis=1, keepdims=True)
        *front, last = _split(inner, sizes[1:split])
        purity = np.vecdot(last, last).real + TINY
        if split == 1:
            return [subarray, *_split(rest * last, (*sizes[1:], -1))], 1 - purity
        length = np.sqrt(purity)[:, None]
        *back, slow_time = _split(rest, (*sizes[split:], -1))
        return [subarray, *front, last / length, *back, slow_time * length], 1 - purity


def _split(rows: ComplexArray, sizes: tuple[int, ...]) -> list[ComplexArray]:
    """Rows of these sizes, all unit but the last, whose Kronecker products best match the rows given."""
    parts = []
    for size in sizes[:-1]:
        left, rows = rank_one(rows.reshape(len(rows), size, -1))
        parts.append(left)
    return [*parts, rows]
