"""The array's response to one target, and how it changes with the target's parameters.

A target is a row of five numbers, a *point*: its unit direction, its Doppler in cycles per pulse, and the
curvature of its wavefront, 1 / range in wavelengths. Responses are per time slot, so that a Doppler only
turns each slot's phase, also where slow-time codes mix the subarrays.
"""

from functools import cached_property, lru_cache

import numpy as np

from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import SAME_PLACE

DIRECTION, DOPPLER, CURVATURE = slice(0, 3), 3, 4

#: Noise can carry a target near endfire past it. Letting the fit follow keeps the cost smooth there.
_FURTHEST_SINE = 1.1


def points_at(directions: RealArray, dopplers: RealArray | float, curvature: float) -> RealArray:
    """Points (L, 5) from their parts."""
    points = np.empty((len(directions), 5))
    points[:, DIRECTION], points[:, DOPPLER], points[:, CURVATURE] = directions, dopplers, curvature
    return points


class Manifold:
    """Unit-norm signatures over slots, beams and the receivers whose phases are trusted, if any."""

    def __init__(self, bench: Bench, receivers: tuple[int, ...]) -> None:
        geometry = bench.geometry
        self.bench = bench
        #: The beams that radiate.
        self.beams = np.flatnonzero(bench.weights.any(axis=0))
        #: (M0, beams): how much of each element is in each of them.
        self.weights = bench.weights[:, self.beams].conj() / np.abs(bench.weights).max()
        self._rx = geometry.rx[list(receivers)] - geometry.centre if receivers else np.zeros((1, 3))
        self._tx = geometry.tx.reshape(-1, 3) - geometry.centre
        self._places = np.concatenate([self._tx, self._rx]).T.copy()
        self._squares = np.sum(self._places**2, axis=0)
        self._turn = 2j * np.pi * geometry.steering_sign
        self.shape = len(geometry.origins), len(self.beams), len(self._rx)
        self.size = int(np.prod(self.shape))
        #: The number of angles in a direction.
        self.angles = 1 if geometry.is_linear else 2
        self._axes = np.eye(3)[: self.angles, None]
        #: Whether a Doppler shows in the signature.
        self.staggered = bool(bench.timing.offsets.any())
        self._offset_rates = 2j * np.pi * bench.timing.offsets
        #: The furthest element's distance from the centre, in wavelengths.
        self.radius = float(np.sqrt(self._squares.max()))

    @cached_property
    def rank(self) -> int:
        """How many independent signatures exist: overlapping virtual elements add none."""
        virtual = self.virtual[:, self.weights.any(axis=1)].reshape(-1, 3)
        distinct = len(np.unique(np.round(virtual / (100 * SAME_PLACE)).astype(np.int64), axis=0))
        return min(distinct, self.shape[0] * int(np.linalg.matrix_rank(self.weights)) * self.shape[2])

    @cached_property
    def aperture(self) -> RealArray:
        """The (3, 3) matrix that turns a change of direction into beamwidths, as a vector's length."""
        geometry = self.bench.geometry
        groups = [geometry.origins, self._rx]
        if np.linalg.matrix_rank(self.weights) > 1:
            groups.append(geometry.subarray[self.weights.any(axis=1)])
        axes = self.angles if geometry.is_flat else 3
        # A uniform line of length D has variance D^2 / 12 and a beamwidth of 1 / D.
        spread = 12 * sum(np.cov(group.T, bias=True) for group in groups)
        values, vectors = np.linalg.eigh(np.asarray(spread)[:axes, :axes])
        # Directions that the array cannot tell apart must still count as apart, to be found ambiguous.
        values = np.where(values > SAME_PLACE, values, max(values.max(), 1.0))
        return np.pad(vectors * np.sqrt(values) @ vectors.T, (0, 3 - axes))

    @cached_property
    def widths(self) -> RealArray:
        """The aperture along each of its axes that an angle depends on, in wavelengths."""
        return np.linalg.eigvalsh(self.aperture)[::-1][: self.angles]

    @cached_property
    def bend(self) -> float:
        """A bound on the rms phase, in radians, that a curvature of one adds across the array."""
        lengths = [
            np.linalg.norm(g, axis=1).max() * np.linalg.norm(g.std(axis=0)) for g in (self._tx, self._rx)
        ]
        return float(np.pi * sum(lengths))

    @property
    def virtual(self) -> RealArray:
        """Each transmit element plus each receiver, shape (S, M0, N, 3)."""
        return np.asarray(self._tx.reshape(self.shape[0], -1, 1, 3) + self._rx)

    @cached_property
    def is_level(self) -> bool:
        """Whether every element lies at z = 0, so that only two of a direction's cosines matter."""
        return bool(np.abs(self._places[2]).max() < SAME_PLACE)

    def beamwidths(self, points: RealArray, point: RealArray) -> RealArray:
        """How far each of the points lies from one point in angle."""
        steps = (points[..., DIRECTION] - point[..., DIRECTION]) @ self.aperture
        return np.asarray(np.sqrt(np.vecdot(steps, steps)))

    def in_sector(self, points: RealArray) -> BoolArray:
        """Which points lie in the sector, or so near that they are its edge."""
        margin_deg = min(np.degrees(0.1 / self.aperture.max()), 1.0)
        if self.angles == 1:
            low, high = self.bench.sector.theta_deg
            theta = np.degrees(np.arcsin(points[:, 0].clip(-1, 1)))
            return np.asarray((theta >= low - margin_deg) & (theta <= high + margin_deg))
        return self.bench.sector.contains(points[:, DIRECTION], margin_deg)

    def tangents(self, points: RealArray) -> RealArray:
        """The change of direction per unit of each angular coordinate, shape (angles, L, 3).

        A flat array's coordinates are the direction cosines, in which its response is regular at endfire and
        at the pole alike. Any other's are two great circles through the direction.
        """
        directions = points[:, DIRECTION]
        if self.bench.geometry.is_flat:
            tangents = self._axes.repeat(len(points), axis=1)
            np.divide(points.T[: self.angles], np.minimum(-points[:, 2], -0.03), out=tangents[..., 2])
            return tangents
        first = np.cross(directions, np.eye(3)[np.abs(directions).argmin(axis=1)])
        first /= np.linalg.norm(first, axis=1, keepdims=True)
        return np.stack([first, np.cross(directions, first)])

    def turned(self, points: RealArray, steps: RealArray) -> RealArray:
        """The points after steps (angles, L) along their tangents."""
        points = points.copy()
        if self.bench.geometry.is_flat:
            points[:, : self.angles] += steps.T
            sine = np.hypot(points[:, 0], points[:, 1])
            points[:, :2] /= np.maximum(sine / _FURTHEST_SINE, 1)[:, None]
            points[:, 2] = np.sqrt(np.maximum(1 - sine * sine, 0))
        else:
            points[:, DIRECTION] += np.einsum("al,alx->lx", steps, self.tangents(points))
            points[:, DIRECTION] /= np.linalg.norm(points[:, DIRECTION], axis=1, keepdims=True)
        return points

    def factors(
        self, points: RealArray, slopes: bool = False, curved: bool = False
    ) -> tuple[ComplexArray, ComplexArray]:
        """Transmit (rows, L, S, K) and receive (rows, L, N) signatures.

        Row 0 is the signature. `slopes` adds its derivative by each angle, and `curved` that by curvature.
        """
        transmit, receive = self.responses(points, slopes, curved)
        transmit = self.bench.timing.by_slot(transmit, axis=2, overwrite=True)
        slots = np.exp(points[:, DOPPLER, None] * self._offset_rates) / self.norms(transmit[0])[:, None]
        return transmit * slots[..., None], receive

    def norms(self, transmit: ComplexArray) -> RealArray:
        """The norms of the whole responses whose transmit parts (L, S, K) these are."""
        flat = transmit.reshape(len(transmit), self.size // self.shape[2])
        # In a null of every beam the signature fades instead of turning to rounding noise.
        return np.asarray(np.sqrt(self.shape[2] * np.vecdot(flat, flat).real + 1e-20))

    def responses(
        self, points: RealArray, slopes: bool = False, curved: bool = False
    ) -> tuple[ComplexArray, ComplexArray]:
        """`factors` for each subarray instead of each slot, and not yet scaled."""
        along = points[:, DIRECTION] @ self._places
        curvature = points[:, CURVATURE, None]
        # Each element's distance over the range, and its lead in wavelengths in a form that holds when flat.
        lead = 2 * along - curvature * self._squares
        distance = np.sqrt(np.maximum(1 - curvature * lead, 1e-6))
        lead /= 1 + distance
        field = np.empty((1 + slopes * self.angles + curved, *along.shape), complex)
        np.exp(self._turn * lead, out=field[0])
        if slopes:
            rate = field[0] * (self._turn / distance)
            np.multiply(rate, self.tangents(points) @ self._places, out=field[1 : 1 + self.angles])
            if curved:
                np.multiply(rate, 0.5 * (lead * lead - self._squares), out=field[-1])
        split = len(self._tx)
        transmit = field[..., :split].reshape(-1, len(self.weights)) @ self.weights
        return transmit.reshape(*field.shape[:2], *self.shape[:2]), field[..., split:]

    def signatures(self, points: RealArray, slopes: bool = False, curved: bool = False) -> ComplexArray:
        """The rows of `factors` for the whole array, shape (rows, L, size)."""
        transmit, receive = self.factors(points, slopes, curved)
        whole = transmit[..., None] * receive[0, :, None, None]
        if slopes:
            whole[1:] += transmit[0, ..., None] * receive[1:, :, None, None]
        return whole.reshape(len(whole), len(points), self.size)

    @cached_property
    def slot_rate(self) -> ComplexArray:
        """A signature's derivative by Doppler over the signature, shape (size,)."""
        return np.repeat(self._offset_rates, self.size // self.shape[0])

    def slot_phases(self, dopplers: RealArray | float) -> ComplexArray:
        """What Dopplers (...) do to a signature, shape (..., size)."""
        phases = np.exp(np.multiply.outer(dopplers, self._offset_rates))
        return np.asarray(phases.repeat(self.size // self.shape[0], axis=-1))


@lru_cache(maxsize=16)
def manifold_of(bench: Bench, receivers: tuple[int, ...]) -> Manifold:
    """The manifold of a bench's transmit array and these of its receivers."""
    return Manifold(bench, receivers)
