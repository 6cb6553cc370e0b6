"""A scene's scatterers with their defaults filled in."""

from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import Scatterer
from tbmimo.model.errors import InputError
from tbmimo.model.result import Target


def true_target(scatterer: Scatterer, bench: Bench) -> Target:
    """Where the scatterer is and how it moves. The range stays None where the scene gives none."""
    phi_deg = scatterer.phi_deg
    if bench.sector.phi_deg is None:
        if phi_deg is not None or abs(scatterer.theta_deg) > 90:
            raise InputError(
                "With a linear array, give each scene target a theta_deg within 90 and no phi_deg."
            )
    elif phi_deg is None:
        phi_deg = sum(bench.sector.phi_deg) / 2
    scale = bench.doppler_per_mps
    doppler, velocity_mps = scatterer.doppler, None
    if doppler is not None and scatterer.velocity_mps:
        raise InputError("A scene target has both doppler and velocity_mps. Keep one.")
    if doppler is None:
        velocity_mps = scatterer.velocity_mps
        if velocity_mps and scale is None:
            raise InputError(
                "velocity_mps needs carrier_hz and timing.pri_s. Add them, or give doppler instead."
            )
        doppler = velocity_mps * (scale or 0.0)
    elif scale is not None:
        velocity_mps = doppler / scale
    return Target(
        scatterer.theta_deg, phi_deg, doppler=doppler, velocity_mps=velocity_mps, range_m=scatterer.range_m
    )
