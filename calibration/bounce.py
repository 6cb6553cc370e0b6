"""What a room's mirrors may do to a reflector's echo, and what that leaves open of later angles."""

from dataclasses import replace

import numpy as np

from tbmimo.calibration.manifold import wavefront
from tbmimo.calibration.point_fit import Path, PointFit
from tbmimo.model.arrays import RealArray
from tbmimo.model.geometry import SAME_PLACE, Geometry
from tbmimo.model.uncertainty import Uncertainty

#: Floor, ceiling and side walls run beside the line of sight, at about these distances from it.
MIRRORS_M = (0.7, 1.5, 3.0, 4.5)
#: Cables and filters alone leave up to this share of an echo unexplained.
MIN_MULTIPATH = 10 ** (-33 / 10)


def paths_to(
    place: RealArray, sides: tuple[RealArray, RealArray], wavelength_m: float, gate_m: float
) -> tuple[Path, list[Path]]:
    """The straight path by way of a point, and those that meet one mirror on the way out or back.

    The point and the antennas of the two sides are in wavelengths.
    """

    def path(*points: RealArray) -> Path:
        legs = list(zip(sides, points, strict=True))
        spreading = np.prod([distance / np.linalg.norm(point - centre) for point in points])
        lengths = np.add.outer(*(np.linalg.norm(side - point, axis=1) for side, point in legs))
        gains = np.outer(*(wavefront(side, point[None]) for side, point in legs))
        return spreading * gains, lengths * wavelength_m / (2 * gate_m)

    centre = sides[0].mean(axis=0)
    distance = np.linalg.norm(place - centre)
    across = np.cross([0.0, 1.0, 1e-9], place - centre)
    normals = [axis / np.linalg.norm(axis) for axis in (across, np.cross(across, place - centre))]
    images = [
        place + 2 * away_m / wavelength_m * sign * normal
        for away_m in MIRRORS_M
        for sign in (1, -1)
        for normal in normals
    ]
    return path(place, place), [path(*pair) for image in images for pair in ((image, place), (place, image))]


def uncertainty_of(
    known: Uncertainty,
    fit: PointFit,
    geometry: Geometry,
    used: RealArray,
    looks: int,
    left_deg: RealArray,
    survey_std_deg: float,
) -> Uncertainty:
    """What a look leaves open. `used` are the elements that it probed, and `left_deg` how far, on each side,
    the looks so far disagree.

    Further looks average the reflector's bounce away, but every later target brings a bounce of its own.
    """
    covariance = fit.noise_covariance / looks + fit.stray_covariance * (1 + 1 / looks)
    variances = np.split(covariance.diagonal(), [len(used)])
    # Phase and gain err alike. What the two sides' gains do not explain is shared between them.
    tx_share, rx_share = (
        2 * (np.array([side.mean() for side in variances]) + np.radians(left_deg) ** 2) + fit.spill / 2
    )
    shares = replace(
        known,
        tx_share=float(tx_share),
        rx_share=float(rx_share),
        measured=True,
        pointing_std_deg=0.0,
        multipath_share=fit.misfit * (fit.misfit > MIN_MULTIPATH),
    )
    # A bounce turns neighbouring ports alike, and so tilts the wavefront more than independent errors would.
    sides = [side - side.mean(axis=0) for side in (used, geometry.rx)]
    spread = sum(side.T @ side / len(side) for side in sides)
    levers = (
        np.concatenate([side / len(side) for side in sides])
        @ np.linalg.pinv(spread, rtol=SAME_PLACE)
        / (2 * np.pi)
    )
    beyond = np.linalg.eigvalsh(levers.T @ covariance @ levers - shares.direction_covariance(geometry))[-1]
    return replace(
        shares, pointing_std_deg=float(np.hypot(survey_std_deg, np.degrees(np.sqrt(max(beyond, 0.0)))))
    )


def angle_std_deg(uncertainty: Uncertainty, geometry: Geometry) -> float:
    """The error that even a strong target near broadside is left with, along the worst axis."""
    return float(np.degrees(np.sqrt(np.linalg.eigvalsh(uncertainty.direction_covariance(geometry))[-1])))
