"""A box-shaped room: its mirrors, its furniture, the shadows in it, and its link budget.

Points are (x, y, z) in metres in the array's own axes: x across the room, y up, and z along its depth.
"""

import numpy as np

from tbmimo.hw.sim.paths import amplitude
from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, BoolArray, ComplexArray, RealArray
from tbmimo.model.config.scene import Material, RoomConfig, SceneConfig

#: ITU-R P.2040, Table 3: the relative permittivity, and the conductivity c f^d in S/m at f GHz.
MATERIALS: dict[Material, tuple[float, float, float]] = {
    "concrete": (5.24, 0.0462, 0.7822),
    "brick": (3.91, 0.0238, 0.16),
    "plasterboard": (2.73, 0.0085, 0.9395),
    "wood": (1.99, 0.0047, 1.0718),
    "glass": (6.31, 0.0036, 1.3394),
    "ceiling-board": (1.48, 0.0011, 1.075),
    "metal": (1.0, 1e7, 0.0),
}
VACUUM_PERMITTIVITY = 8.8541878e-12
#: The axis that each surface faces along: two side walls, floor, ceiling, and the walls behind and ahead.
AXES = np.array([0, 0, 1, 1, 2, 2])
#: The first four of them give targets their second paths.
BOUNCING = 4
UP = 1
#: The distance at which `isolation_db` holds. Leakage falls beyond it, and grows no further within it.
ISOLATION_M = 0.2
#: Nothing stands this close to the array.
CLEARANCE_M = 1.0
#: A patch's field to its sides and behind it, relative to its peak.
BACK_LOBE = 0.1
#: Shadows that take less of the field than this are left out, so that most of the room stands still.
FAINTEST_SHADOW = 0.01


def transmit_amplitude(scene: SceneConfig, room: RoomConfig, tx_gain_db: float) -> float:
    """A full-scale transmitter as a receiver would see it through a lossless cable."""
    return amplitude(room.tx_power_dbm + tx_gain_db - scene.full_scale_dbm)


def scattering_m2(rcs_db: float, wavelength_m: float) -> float:
    """The radar equation's amplitude, but for the two antennas' gains and distances."""
    return float(wavelength_m * amplitude(rcs_db) / (4 * np.pi) ** 1.5)


def leakage_amplitude(room: RoomConfig, distance_m: RealArray) -> RealArray:
    return np.asarray(amplitude(-room.isolation_db) * ISOLATION_M / np.maximum(distance_m, ISOLATION_M))


class Room:
    def __init__(self, config: RoomConfig, centre_m: RealArray, carrier_hz: float) -> None:
        self.config, self._centre_m, self.wavelength_m = config, centre_m, SPEED_OF_LIGHT_MPS / carrier_hz
        (width, depth, height), (across, along, up) = config.size_m, config.array_m
        self._low = centre_m - [width / 2 + across, up, along]
        self._high = self._low + np.array([width, height, depth])
        self._planes = np.stack([self._low, self._high], axis=1).ravel()
        names = (config.walls, config.walls, config.floor, config.ceiling, config.walls, config.walls)
        real, conductivity, exponent = np.array([MATERIALS[name] for name in names]).T
        loss = conductivity * (carrier_hz / 1e9) ** exponent / (2 * np.pi * carrier_hz * VACUUM_PERMITTIVITY)
        self._permittivity = real - 1j * loss

    def holds(self, points_m: RealArray) -> BoolArray:
        return np.asarray(np.all((points_m > self._low) & (points_m < self._high), axis=-1))

    def furniture(self, seed: int) -> tuple[RealArray, RealArray]:
        """The places (count, 3) of the scatterers, and their cross sections in dB."""
        rng, config = np.random.default_rng([seed, 5]), self.config
        places = rng.uniform(self._low, self._high, (4 * config.scatterers, 3))
        clear = np.linalg.norm(places - self._centre_m, axis=1) > CLEARANCE_M
        places = places[clear][: config.scatterers]
        return places, rng.normal(config.scatterer_rcs_db, config.scatterer_spread_db, len(places))

    def images(self, points_m: RealArray) -> RealArray:
        """Points (..., 3) as each surface mirrors them, (6, ..., 3)."""
        images = np.stack([points_m] * len(AXES))
        for image, axis, plane in zip(images, AXES, self._planes, strict=True):
            image[..., axis] = 2 * plane - image[..., axis]
        return images

    def reflection(self, surface: int, rays: RealArray) -> ComplexArray:
        """Fresnel's coefficient of a thick surface for unit rays (..., 3) from upright antennas."""
        cosine, permittivity = np.abs(rays[..., AXES[surface]]), self._permittivity[surface]
        inside = np.sqrt(permittivity - 1 + cosine**2)
        # Floor and ceiling have the field in the plane of incidence, and the walls have it across.
        outside = permittivity * cosine if AXES[surface] == UP else cosine
        return np.asarray((outside - inside) / (outside + inside))

    def patch(self, rays: RealArray) -> RealArray:
        """An antenna's field gain along unit rays. A power pattern cos^n has a peak gain of 2 (n + 1)."""
        peak = amplitude(self.config.antenna_gain_db)
        exponent = max(peak**2 / 2 - 1, 1e-3) / 2
        return np.asarray(peak * np.maximum(np.maximum(rays[..., 2], 0) ** exponent, BACK_LOBE))

    def shade(self, points_m: RealArray, body_m: RealArray, size_m: tuple[float, float]) -> RealArray:
        """The share of each point's echo that passes a body, there and back.

        The body is an upright screen, each of whose four edges diffracts as a knife edge.
        """
        points, body = points_m - self._centre_m, body_m - self._centre_m
        distance = np.linalg.norm(points, axis=1)
        rays = points / distance[:, None]
        near = rays @ body
        behind = (near > 0) & (near < distance)
        miss = body - near[:, None] * rays
        offsets = np.stack([np.hypot(miss[:, 0], miss[:, 2]), np.abs(miss[:, UP])])
        edges = offsets + np.multiply.outer([0.5, -0.5], size_m)[..., None]
        detour = np.maximum(np.hypot(near, edges) + np.hypot(distance - near, edges) - distance, 0)
        blocked = np.arctan(np.sign(edges) * np.pi / 2 * np.sqrt(np.pi * detour / self.wavelength_m)) / np.pi
        taken = np.prod(blocked[0] - blocked[1], axis=0) * behind
        return np.asarray((1 - np.maximum(taken - FAINTEST_SHADOW, 0)) ** 2)
