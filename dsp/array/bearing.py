"""Bearings alone, where the sector fixes phi, as for a direction finder that watches the horizon.

Estimators search both angles in a band around the cone of that phi. Each estimate then moves to the point of
the cone that is nearest as the array's Fisher information measures it. To first order that is the estimate
of a search along the cone, whatever the method.
"""

import math
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.model.bench import Bench
from tbmimo.model.config.array import SectorConfig
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import Sector, unit_vectors
from tbmimo.model.result import Target

#: Noise alone puts an estimate so many standard errors off the cone once in 16,000.
_OFF_CONE = 4.0


def fixed_phi_deg(bench: Bench) -> float | None:
    sector = bench.config.beamspace.sector_deg
    span = sector.phi if isinstance(sector, SectorConfig) else None
    return span[0] if span is not None and span[0] == span[1] else None


@lru_cache(maxsize=8)
def around_cone(bench: Bench) -> Bench:
    """The bench with its fixed phi widened by half a beamwidth, which leaves out the cone's grating lobes."""
    phi, reach = math.radians(fixed_phi_deg(bench) or 0), 0.5 / manifold_of(bench).widths[-1]
    if bench.geometry.is_flat:
        span = np.arcsin(np.clip(math.sin(phi) + np.array([-reach, reach]), 0, 1))
    else:
        span = np.clip([phi - reach, phi + reach], 0, np.pi)
    low, high = np.degrees(span).tolist()
    return replace(bench, sector=Sector(bench.sector.theta_deg, (low, high)))


def on_cone(target: Target, bench: Bench) -> Target:
    """The target at the fixed phi. One that the data place elsewhere stays there, flagged."""
    from scipy.optimize import minimize_scalar

    phi_deg, manifold = fixed_phi_deg(bench), manifold_of(bench)
    if phi_deg is None or target.phi_deg is None or Flag.OUTSIDE_SECTOR in target.flags:
        return target
    found = unit_vectors(target.theta_deg, target.phi_deg)
    nearest = minimize_scalar(
        lambda theta_deg: manifold.beamwidths(unit_vectors(theta_deg, phi_deg), found),
        bounds=(target.theta_deg - 45, target.theta_deg + 45),
    )
    theta_deg, std_deg = float(nearest.x), target.theta_std_deg
    if std_deg is not None:
        # The error is the same in every direction once it is counted in beamwidths.
        around = unit_vectors(theta_deg + 90, 90)
        across = math.radians(std_deg) * math.sin(math.radians(target.phi_deg))
        std_beamwidths = across / float(np.linalg.norm(np.linalg.pinv(manifold.aperture) @ around))
        if nearest.fun > _OFF_CONE * std_beamwidths + 1e-4:
            return replace(target, flags=(*target.flags, Flag.OUTSIDE_SECTOR))
        rate = float(np.linalg.norm(manifold.aperture @ around)) * math.sin(math.radians(phi_deg))
        std_deg = math.degrees(std_beamwidths / rate)
    return replace(target, theta_deg=theta_deg, phi_deg=phi_deg, theta_std_deg=std_deg, phi_std_deg=None)
