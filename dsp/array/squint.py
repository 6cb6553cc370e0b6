"""The angles of emitters that lie away from the carrier, in a receive-only array's band.

At a frequency f, an array's phases are those that direction cosines f / carrier times as large give at the
carrier. So on a linear or planar array an estimate made at the carrier only needs scaling back.
"""

import math
from dataclasses import replace

import numpy as np

from tbmimo.dsp.array.steering import steer
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Target


def at_own_frequencies(targets: tuple[Target, ...], tensor: ComplexArray, bench: Bench) -> tuple[Target, ...]:
    """The targets with their angles corrected, where the config gives the band of its snapshots."""
    band, carrier_hz = bench.config.snapshots, bench.config.carrier_hz
    is_scalable = bench.geometry.is_flat and bench.shape[:2] == (1, 1)
    if band.rate_hz is None or carrier_hz is None or not targets or not is_scalable:
        return targets
    frequencies_hz = (band.centre_hz or carrier_hz) + band.rate_hz * _cycles(targets, tensor[0, 0], bench)
    ratios = (frequencies_hz / carrier_hz).tolist()
    return tuple(_scaled(t, ratio) if ratio > 0 else t for t, ratio in zip(targets, ratios, strict=True))


def _cycles(targets: tuple[Target, ...], snapshots: ComplexArray, bench: Bench) -> RealArray:
    """Each target's frequency in cycles per snapshot: for a modulated one, its spectrum's centroid."""
    directions = np.stack([unit_vectors(target.theta_deg, target.phi_deg) for target in targets])
    steering = steer(bench.geometry.steering_sign * bench.geometry.rx, directions)
    signals = np.linalg.lstsq(steering, snapshots)[0]
    centroids = np.angle(np.vecdot(signals[:, :-1], signals[:, 1:])) / (2 * np.pi)
    return np.array([c if t.doppler is None else t.doppler for t, c in zip(targets, centroids, strict=True)])


def _scaled(target: Target, ratio: float) -> Target:
    """Scale the angle from broadside, which is theta on a line and phi on a plane."""
    name = "theta" if target.phi_deg is None else "phi"
    angle, std_deg = math.radians(getattr(target, f"{name}_deg")), getattr(target, f"{name}_std_deg")

    def scaled(radians: float) -> float:
        sine = math.sin(min(max(radians, -math.pi / 2), math.pi / 2)) / ratio
        return math.degrees(math.asin(min(max(sine, -1), 1)))

    if std_deg is not None:
        # Through both ends of the bar, since the slope has no bound at endfire.
        std = math.radians(std_deg)
        std_deg = max((scaled(angle + std) - scaled(angle - std)) / 2, std_deg * min(1, 1 / ratio))
    if target.phi_deg is None:
        return replace(target, theta_deg=scaled(angle), theta_std_deg=std_deg)
    return replace(target, phi_deg=scaled(angle), phi_std_deg=std_deg)
