"""The array manifold: one target's steering vector, and its derivatives.

A target is a *point*, a row of five numbers: its unit direction, its Doppler in cycles per pulse, and the
curvature of its wavefront, 1 / range in wavelengths. Steering vectors run over time slots, not subarrays, so
that a Doppler only shifts each slot's phase, also where slow-time codes mix the subarrays. `Timing.by_slot`
brings a tensor into that form.
"""

import math
from functools import cached_property, lru_cache

import numpy as np

from tbmimo.dsp.array.steering import energy, phasors
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import SAME_PLACE

DIRECTION, DOPPLER, CURVATURE = slice(0, 3), 3, 4
_NOWHERE, _IN_PLANE = np.zeros((1, 3)), np.eye(2)


def points_at(
    directions: RealArray, dopplers: RealArray | float = 0.0, curvatures: RealArray | float = 0.0
) -> RealArray:
    """Points (..., 5) from unit directions (..., 3)."""
    points = np.empty((*directions.shape[:-1], 5))
    points[..., DIRECTION], points[..., DOPPLER], points[..., CURVATURE] = directions, dopplers, curvatures
    return points


class Manifold:
    """Unit steering vectors over slots, beams and receivers, in that order.

    `parts` names the factors of the paper's model that take part: G (origins), X (beams) and B (receivers).
    The axis of one that is left out has length 1.
    """

    def __init__(self, bench: Bench, parts: str = "GXB") -> None:
        geometry = bench.geometry
        self.bench, self.parts = bench, parts
        origins = geometry.origins - geometry.origins.mean(axis=0) if "G" in parts else _NOWHERE
        subarray = geometry.subarray - geometry.subarray.mean(axis=0) if "X" in parts else _NOWHERE
        #: (M0, K): how much of each element is in each beam.
        self.weights = bench.weights.conj() / np.abs(bench.weights).max() if "X" in parts else np.ones((1, 1))
        #: (S, M0, 3) and (N, 3), in wavelengths from the centre of the transmit array.
        self.tx = origins[:, None] + subarray
        self.rx = geometry.rx - geometry.centre if "B" in parts else _NOWHERE
        self.shape = len(origins), self.weights.shape[1], len(self.rx)
        self.size = int(np.prod(self.shape))
        #: The number of angles in a direction.
        self.angles = 1 if geometry.is_linear else 2
        #: A flat array sees front and back alike. Its directions lie on the side of the sector's middle.
        self._side = -1.0 if sum(bench.sector.phi_deg or (0, 0)) > 180 else 1.0
        #: When each slot starts, in steps of slow time; and whether that makes a Doppler show in space.
        self.offsets = bench.timing.offsets if "G" in parts else np.zeros(1)
        self.staggered = bool(self.offsets.any())
        #: (S,): the phase that a unit of Doppler gives each slot.
        self.slot_radians = 2 * np.pi * self.offsets
        self._places = np.concatenate([self.tx.reshape(-1, 3), self.rx]).T.copy()
        self._squares = np.sum(self._places**2, axis=0)
        #: Whether all elements lie in the plane z = 0, where their leads are linear in the direction cosines.
        self._is_level = geometry.is_flat and not self._places[2].any()
        self._radians = 2 * np.pi * geometry.steering_sign
        #: The furthest element's distance from the centre, in wavelengths.
        self.radius = float(np.sqrt(self._squares.max()))
        #: A source stays outside the array, where no element's distance from it can vanish.
        self.max_curvature = 0.9 / (self.radius or 1.0)

    @cached_property
    def virtual(self) -> RealArray:
        """The virtual array, each transmit element plus each receiver, shape (S, M0, N, 3)."""
        return np.asarray(self.tx[:, :, None] + self.rx)

    @property
    def _beams(self) -> int:
        return self.bench.beam_rank if "X" in self.parts else 1

    @cached_property
    def rank(self) -> int:
        """How many independent steering vectors exist: overlapping virtual elements add none."""
        virtual = self.virtual[:, self.weights.any(axis=1)].reshape(-1, 3)
        distinct = len(np.unique(np.round(virtual / (100 * SAME_PLACE)).astype(np.int64), axis=0))
        return min(distinct, self.shape[0] * self._beams * self.shape[2])

    @cached_property
    def aperture(self) -> RealArray:
        """The symmetric (3, 3) matrix that turns a change of direction into beamwidths."""
        groups = [self.tx[:, 0], self.rx]
        if self._beams > 1:
            groups.append(self.tx[0, self.weights.any(axis=1)])
        axes = self.angles if self.bench.geometry.is_flat else 3
        # A uniform line of length D has variance D^2 / 12 and a beamwidth of 1 / D.
        spread = 12 * sum(np.cov(group.T, bias=True) for group in groups)
        values, vectors = np.linalg.eigh(np.asarray(spread)[:axes, :axes])
        # Directions that the array cannot tell apart must still count as apart, to be found ambiguous.
        values = np.where(values > SAME_PLACE, values, max(values.max(), 1.0))
        return np.pad(vectors * np.sqrt(values) @ vectors.T, (0, 3 - axes))

    @cached_property
    def widths(self) -> RealArray:
        """The aperture along each of its axes that an angle depends on, in wavelengths, widest first."""
        return np.linalg.eigvalsh(self.aperture)[::-1][: self.angles]

    @cached_property
    def bend(self) -> float:
        """A bound on the rms phase, in radians, that a curvature of one adds across the array."""
        groups = self.tx.reshape(-1, 3), self.rx
        return float(np.pi * sum(np.linalg.norm(g, axis=1).max() * np.linalg.norm(g.std(0)) for g in groups))

    def curvatures(self, range_m: RealArray) -> RealArray:
        """Of the wavefronts from these ranges: zero where range or carrier is not known. A range within the
        array itself is an error of the range's origin, and stands for one of five times its width."""
        wavelengths = range_m / (self.bench.wavelength_m or np.nan)
        wavelengths[wavelengths <= self.radius] = 10 * self.radius + 1e-9
        return np.asarray(np.fmax(1 / wavelengths, 0.0))

    def beamwidths(self, first: RealArray, second: RealArray) -> RealArray:
        """How far apart points or directions lie in angle. The two broadcast."""
        steps = (first[..., DIRECTION] - second[..., DIRECTION]) @ self.aperture
        return np.asarray(np.sqrt(np.vecdot(steps, steps)))

    def in_sector(self, points: RealArray) -> BoolArray:
        """Which points or directions lie in the sector, or within a tenth of a beamwidth of its edge."""
        margin_deg = min(math.degrees(0.1 / self.widths[0]), 1.0)
        return self.bench.sector.contains(points[..., DIRECTION], margin_deg)

    def tangents(self, points: RealArray) -> RealArray:
        """The change of direction for a unit of each angular coordinate, shape (..., angles, 3).

        A flat array's coordinates are the direction cosines, in which its response is regular at endfire and
        at the pole alike. Any other's are two great circles through the direction.
        """
        directions = points[..., DIRECTION]
        if self.bench.geometry.is_flat:
            tangents = np.empty((*points.shape[:-1], self.angles, 3))
            tangents[..., :2] = _IN_PLANE[: self.angles]
            height = np.maximum(np.abs(directions[..., 2:]), 0.03)
            tangents[..., 2] = directions[..., : self.angles] / (-self._side * height)
            return tangents
        first = np.cross(directions, np.eye(3)[np.abs(directions).argmin(axis=-1)])
        first /= np.linalg.norm(first, axis=-1, keepdims=True)
        return np.stack([first, np.cross(directions, first)], axis=-2)

    def moved(self, points: RealArray, steps: RealArray) -> RealArray:
        """Points or directions after steps (..., angles) along their tangents. They stop at the horizon."""
        points = points.copy()
        if self.angles == 1:
            points[..., 0] = sine = np.minimum(np.maximum(points[..., 0] + steps[..., 0], -1.0), 1.0)
            points[..., 2] = np.sqrt(1.0 - sine * sine)
        elif self.bench.geometry.is_flat:
            points[..., : self.angles] += steps
            sine = np.hypot(points[..., 0], points[..., 1])
            points[..., :2] /= np.maximum(sine, 1)[..., None]
            points[..., 2] = self._side * np.sqrt(np.maximum(1 - sine * sine, 0))
        else:
            points[..., DIRECTION] += (steps[..., None, :] @ self.tangents(points))[..., 0, :]
            points[..., DIRECTION] /= np.linalg.norm(points[..., DIRECTION], axis=-1, keepdims=True)
        return points

    def responses(self, points: RealArray, derivatives: int = 0) -> tuple[ComplexArray, ComplexArray]:
        """Transmit (..., rows, S, K) and receive (..., rows, N) responses by subarray, at no Doppler.

        Row 0 is the response, unscaled. `derivatives` more rows follow: none, one for each angle, or those
        and one for the curvature.
        """
        shape, points = points.shape[:-1], points.reshape(-1, 5)
        curvature, lead, distance = points[:, CURVATURE, None], points[:, DIRECTION] @ self._places, None
        if np.count_nonzero(curvature):
            # Each element's distance over the range, and its lead in a form that does not cancel far away.
            lead += lead - curvature * self._squares
            distance = np.sqrt(np.maximum(1 - curvature * lead, 1e-6))
            lead /= 1 + distance
        field = np.empty((len(points), 1 + derivatives, lead.shape[1]), complex)
        field[:, 0] = own = phasors(self._radians * lead)
        if derivatives:
            rate = own * (1j * self._radians if distance is None else 1j * self._radians / distance)
            slopes = self._places[: self.angles] if self._is_level else self.tangents(points) @ self._places
            np.multiply(rate[:, None], slopes, out=field[:, 1 : 1 + self.angles])
            if derivatives > self.angles:
                np.multiply(rate, 0.5 * (lead * lead - self._squares), out=field[:, -1])
        receivers, shape = self.shape[2], (*shape, 1 + derivatives)
        transmit = np.asarray(field[..., :-receivers].reshape(-1, len(self.weights)) @ self.weights, complex)
        return transmit.reshape(*shape, *self.shape[:2]), field[..., -receivers:].reshape(*shape, receivers)

    def factors(
        self, points: RealArray, derivatives: int = 0, whitener: ComplexArray | None = None
    ) -> tuple[ComplexArray, ComplexArray]:
        """`responses` by slot, with the Doppler's phase ramp, and scaled so that row 0 of each has unit norm.

        `whitener` (N, N) is a matrix that the data's receive axis has been multiplied by.
        """
        transmit, receive = self.responses(points, derivatives)
        if whitener is not None:
            receive = np.asarray(receive @ whitener.T)
        flat = transmit[..., :1, :, :].reshape(*points.shape[:-1], 1, 1, self.size // self.shape[2])
        # In a null of every beam the steering vector fades instead of turning to rounding noise.
        scale = (energy(flat) + 1e-20) ** -0.5
        if self.staggered:
            scale = scale * phasors(points[..., DOPPLER, None, None] * self.slot_radians)
        if self.shape[0] > 1:
            transmit = self.bench.timing.by_slot(transmit, axis=-2, overwrite=True)
        transmit *= scale[..., None]
        gain = self.shape[2] if whitener is None else energy(receive[..., :1, :])[..., None]
        return transmit, receive * gain**-0.5

    def steering(self, points: RealArray, whitener: ComplexArray | None = None) -> ComplexArray:
        """Unit steering vectors (..., size) of points (..., 5)."""
        transmit, receive = self.factors(points, 0, whitener)
        return (transmit[..., None] * receive[..., None, None, :]).reshape(*points.shape[:-1], self.size)

    def jacobian(
        self, points: RealArray, curved: bool = False, whitener: ComplexArray | None = None
    ) -> ComplexArray:
        """Rows (..., rows, size): the steering vector, then its derivatives by each angle, by the curvature
        if `curved`, and by the Doppler if the slots are staggered.

        The change of the norm is left out. It lies along the steering vector, where an amplitude takes it up.
        """
        rows = 1 + self.angles + curved
        transmit, receive = self.factors(points, rows - 1, whitener)
        whole = np.empty((*points.shape[:-1], rows + self.staggered, *self.shape), complex)
        np.multiply(transmit[..., None], receive[..., :1, None, None, :], out=whole[..., :rows, :, :, :])
        whole[..., 1:rows, :, :, :] += transmit[..., :1, :, :, None] * receive[..., 1:, None, None, :]
        if self.staggered:
            rates = 1j * self.slot_radians[:, None, None]
            np.multiply(whole[..., 0, :, :, :], rates, out=whole[..., -1, :, :, :])
        return whole.reshape(*whole.shape[:-3], self.size)


@lru_cache(maxsize=32)
def manifold_of(bench: Bench, parts: str = "GXB") -> Manifold:
    """The bench's manifold, built once."""
    return Manifold(bench, parts)
