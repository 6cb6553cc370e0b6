"""Where the elements sit, and where targets may be."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.model.arrays import BoolArray, IntArray, RealArray

#: Positions closer than this, in wavelengths, are the same place.
SAME_PLACE = 1e-6


@dataclass(frozen=True, eq=False)
class Geometry:
    """Identical transmit subarrays and a receive array. Positions are (x, y, z) in wavelengths."""

    subarray: RealArray  # (M0, 3), relative to the subarray's origin
    origins: RealArray  # (S, 3), in config order
    rx: RealArray  # (N, 3), in config order
    steering_sign: int = 1

    @cached_property
    def tx(self) -> RealArray:
        """Element m of subarray s, shape (S, M0, 3)."""
        return self.origins[:, None] + self.subarray[None]

    @cached_property
    def element_of(self) -> IntArray:
        """The row of `elements` that is element m of subarray s, shape (S, M0). Overlaps share a row."""
        places = np.round(self.tx.reshape(-1, 3) / SAME_PLACE).astype(np.int64)
        rows: dict[bytes, int] = {}
        index = [rows.setdefault(place.tobytes(), len(rows)) for place in places]
        return np.reshape(index, self.tx.shape[:2])

    @cached_property
    def elements(self) -> RealArray:
        """The M distinct transmit elements, shape (M, 3), in order of first appearance."""
        first = np.unique(self.element_of, return_index=True)[1]
        return self.tx.reshape(-1, 3)[first]

    @cached_property
    def centre(self) -> RealArray:
        """The point that angles and ranges are measured from: the centroid of the transmit array."""
        return np.asarray(self.tx.mean(axis=(0, 1)))

    @cached_property
    def spread(self) -> RealArray:
        """Every position relative to the first of its own group: all that a far target's phases depend on."""
        return np.concatenate([group - group[0] for group in (self.subarray, self.origins, self.rx)])

    @cached_property
    def is_linear(self) -> bool:
        """Whether transmit and receive both run along x alone, so that a direction is one angle."""
        return bool(np.abs(self.spread[:, 1:]).max() < SAME_PLACE)

    @cached_property
    def is_flat(self) -> bool:
        """Whether no group has depth in z, so that front and back look alike."""
        return bool(np.abs(self.spread[:, 2]).max() < SAME_PLACE)

    @cached_property
    def diameter(self) -> float:
        """The diagonal of the box around all elements, in wavelengths."""
        return float(np.linalg.norm(np.ptp(np.concatenate([self.elements, self.rx]), axis=0)))


def unit_vectors(theta_deg: ArrayLike, phi_deg: ArrayLike | None = None) -> RealArray:
    """Directions, shape (..., 3). Without phi, theta is a linear array's angle from broadside (+z)."""
    theta = np.radians(np.asarray(theta_deg, float))
    if phi_deg is None:
        directions = np.zeros((*theta.shape, 3))
        directions[..., 0], directions[..., 2] = np.sin(theta), np.cos(theta)
        return directions
    theta, phi = np.broadcast_arrays(theta, np.radians(np.asarray(phi_deg, float)))
    return np.stack([np.sin(phi) * np.cos(theta), np.sin(phi) * np.sin(theta), np.cos(phi)], axis=-1)


def angles_deg(directions: RealArray, linear: bool) -> tuple[RealArray, RealArray | None]:
    """Theta and phi of unit directions (..., 3): the inverse of `unit_vectors`."""
    x, y, z = directions[..., 0], directions[..., 1], directions[..., 2]
    if linear:
        return np.degrees(np.arcsin(np.minimum(np.maximum(x, -1), 1))), None
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(np.hypot(x, y), z))


@dataclass(frozen=True)
class Sector:
    """Where targets may be. A linear array has no phi. A planar theta range may run past 180 degrees."""

    theta_deg: tuple[float, float]
    phi_deg: tuple[float, float] | None = None

    @classmethod
    def everywhere(cls, geometry: Geometry) -> "Sector":
        """All directions that the array can tell apart."""
        if geometry.is_linear:
            return cls((-90.0, 90.0))
        return cls((-180.0, 180.0), (0.0, 90.0 if geometry.is_flat else 180.0))

    def contains(self, directions: RealArray, margin_deg: RealArray | float = 1e-6) -> BoolArray:
        """Which of the unit directions (..., 3) lie in the sector, or within a margin of it."""
        theta, phi = angles_deg(directions, self.phi_deg is None)
        low, high = self.theta_deg
        beyond = np.abs((theta - (low + high) / 2 + 180) % 360 - 180) - (high - low) / 2
        if phi is None or self.phi_deg is None:
            return np.asarray(beyond <= margin_deg)
        # Near the pole a large step in theta is a small step on the sphere.
        in_theta = beyond * np.sin(np.radians(phi)) <= margin_deg
        return np.asarray(
            in_theta & (phi >= self.phi_deg[0] - margin_deg) & (phi <= self.phi_deg[1] + margin_deg)
        )

    def grid(self, step_deg: float) -> RealArray:
        """Unit directions (D, 3) that cover the sector evenly, at most `step_deg` apart."""

        def steps(low: float, high: float, scale: float = 1.0) -> RealArray:
            return np.linspace(low, high, int(np.ceil((high - low) * scale / step_deg)) + 1)

        if self.phi_deg is None:
            return unit_vectors(steps(*self.theta_deg))
        rings = [
            unit_vectors(steps(*self.theta_deg, abs(np.sin(np.radians(phi)))), phi)
            for phi in steps(*self.phi_deg)
        ]
        return np.concatenate(rings)
