"""Where a scene's scatterers are at each moment."""

from dataclasses import replace

import numpy as np

from tbmimo.model.arrays import RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import Scatterer
from tbmimo.model.result import Target
from tbmimo.model.truth import true_target

#: A walker's torso, legs and arms: the share of its cross section, the metres to the side and up from the
#: torso, and the speed of the swing relative to the walk's. A foot stands still, then goes twice as fast.
WALKER = np.array(
    [
        (0.5, 0.0, 0.0, 0.0),
        (0.15, -0.1, -0.7, 1.0),
        (0.15, 0.1, -0.7, -1.0),
        (0.1, -0.22, -0.2, -0.6),
        (0.1, 0.22, -0.2, 0.6),
    ]
)
POINT = np.array([(1.0, 0.0, 0.0, 0.0)])
#: The length of two steps.
STRIDE_M = 1.2
SIZES_M = {"point": (0.4, 0.4), "walker": (0.45, 1.7)}
_UP = np.array([0.0, 1.0, 0.0])


def place_m(target: Target, centre_m: RealArray) -> RealArray:
    """The target's (x, y, z)."""
    theta = np.radians(target.theta_deg)
    if target.phi_deg is None:
        ray = [np.sin(theta), 0.0, np.cos(theta)]
    else:
        phi = np.radians(target.phi_deg)
        ray = [np.sin(phi) * np.cos(theta), np.sin(phi) * np.sin(theta), np.cos(phi)]
    return np.asarray(centre_m + (target.range_m or 0.0) * np.array(ray, float))


class Body:
    """A scatterer of the scene. Times count from when it set out."""

    def __init__(self, scatterer: Scatterer, bench: Bench) -> None:
        self.scatterer, self._scale = scatterer, bench.doppler_per_mps
        self._centre_m = bench.geometry.centre * (bench.wavelength_m or 0.0)
        self._at_start = _located(scatterer, bench)
        self.start_m = self.end_m = place_m(self._at_start, self._centre_m)
        if scatterer.to is not None:
            self.end_m = place_m(_located(Scatterer(**scatterer.to.model_dump()), bench), self._centre_m)
        self._length_m = float(np.linalg.norm(self.end_m - self.start_m))
        self.moves = self._length_m > 0
        self.size_m = scatterer.size_m or SIZES_M[scatterer.kind]

    def state(self, time_s: float) -> tuple[RealArray, RealArray]:
        """The place and the velocity of its middle."""
        if not self.moves:
            return self.start_m, np.zeros(3)
        heading = (self.end_m - self.start_m) / self._length_m
        to_go_m = self._length_m - self.scatterer.speed_mps * time_s % (2 * self._length_m)
        return self.end_m - abs(to_go_m) * heading, np.copysign(self.scatterer.speed_mps, to_go_m) * heading

    def parts(self, time_s: float) -> tuple[RealArray, RealArray, RealArray]:
        """Of a body that moves: its points (count, 3), their speeds of approach, and their sizes in dB."""
        middle, velocity = self.state(time_s)
        share, side, up, swing = (WALKER if self.scatterer.kind == "walker" else POINT).T
        heading, speed = (self.end_m - self.start_m) / self._length_m, self.scatterer.speed_mps
        gait = 2 * np.pi * speed * time_s / STRIDE_M
        ahead = swing * STRIDE_M / (2 * np.pi) * np.sin(gait)
        points = (
            middle + np.outer(ahead, heading) + np.outer(side, np.cross(_UP, heading)) + np.outer(up, _UP)
        )
        velocities = velocity + np.outer(swing * speed * np.cos(gait), heading)
        rays = points - self._centre_m
        approach = -np.sum(velocities * rays, axis=1) / np.linalg.norm(rays, axis=1)
        return points, approach, self.scatterer.rcs_db + 10 * np.log10(share)

    def truth(self, time_s: float) -> Target:
        if not self.moves:
            return self._at_start
        middle, velocity = self.state(time_s)
        range_m = float(np.linalg.norm(middle - self._centre_m))
        x, y, z = ray = (middle - self._centre_m) / range_m
        theta, phi = (
            (np.arcsin(x), None) if self._at_start.phi_deg is None else (np.arctan2(y, x), np.arccos(z))
        )
        approach = -float(velocity @ ray)
        return Target(
            float(np.degrees(theta)),
            None if phi is None else float(np.degrees(phi)),
            doppler=None if self._scale is None else approach * self._scale,
            velocity_mps=approach,
            range_m=range_m,
        )


def _located(scatterer: Scatterer, bench: Bench) -> Target:
    target, window = true_target(scatterer, bench), bench.config.range
    if target.range_m is not None:
        return target
    return replace(target, range_m=max((window.min_m + (window.max_m or 0.0)) / 2, 1.0))
