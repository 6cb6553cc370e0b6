"""The rays between antennas and points, in free space or in a room. No steering vector is used here."""

from typing import NamedTuple

import numpy as np

from tbmimo.hw.sim.chain import NEPERS_PER_DB
from tbmimo.hw.sim.paths import Paths, amplitude
from tbmimo.hw.sim.room import BOUNCING, Room, leakage_amplitude, scattering_m2, transmit_amplitude
from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.scene import Impairments, SceneConfig


class Rays(NamedTuple):
    gains: ComplexArray
    delays_s: RealArray


class Antennas:
    """Where one direction's antennas are, and how the pattern of each differs from the ideal."""

    #: Each pattern's error is a sum of so many ripples, of about one cycle from endfire to endfire.
    RIPPLES = 4

    def __init__(self, rng: np.random.Generator, places_m: RealArray, faults: Impairments) -> None:
        self.places_m = places_m
        self._waves = np.pi * rng.standard_normal((len(places_m), 2, self.RIPPLES, 3))
        self._phases = rng.uniform(0, 2 * np.pi, self._waves.shape[:3])
        sizes = [(faults.pattern_db or 0.0) * NEPERS_PER_DB, 1j * np.radians(faults.pattern_deg or 0.0)]
        self._sizes = np.array(sizes) * np.sqrt(2 / self.RIPPLES)

    def pattern(self, rays: RealArray) -> ComplexArray:
        """The gains (..., antennas) along unit rays (..., antennas, 3)."""
        ripples = np.cos(np.einsum("...ax,akrx->...akr", rays, self._waves) + self._phases)
        return np.asarray(np.exp(ripples.sum(axis=-1) @ self._sizes))


class Propagation:
    def __init__(
        self, bench: Bench, scene: SceneConfig, faults: Impairments, paths: Paths, carrier_hz: float
    ) -> None:
        rng, unit_m = np.random.default_rng([scene.seed, 6]), bench.wavelength_m or 0.0
        self.tx, self.rx = (
            Antennas(rng, side * unit_m, faults) for side in (paths.elements, paths.receivers)
        )
        self.carrier_hz, self.centre_m = carrier_hz, bench.geometry.centre * unit_m
        self._scene, self._leakage = scene, paths.leakage
        self.room: Room | None = None
        if scene.room is not None:
            self.room = Room(scene.room, self.centre_m, carrier_hz)
            self._sent = transmit_amplitude(scene, scene.room, bench.config.radio.tx_gain_db)

    def strength(self, rcs_db: float) -> float:
        """What a point multiplies the gains of its two legs by."""
        if self.room is None:
            return amplitude(self._scene.echo_dbfs + rcs_db)
        return self._sent * scattering_m2(rcs_db, self.room.wavelength_m)

    def leg(self, antennas: Antennas, point_m: RealArray, bounces: bool) -> Rays:
        """The rays (ways, antennas) to a point: the straight ones, then those by way of each surface.

        In free space, fields fall with distance only relative to the mean distance of the antennas.
        """
        room, points = self.room, point_m[None]
        if room is not None and bounces and room.config.bounce:
            points = np.concatenate([points, room.images(point_m)[:BOUNCING]])
        rays, distance_m = _unit(points[:, None] - antennas.places_m)
        delays_s = distance_m / SPEED_OF_LIGHT_MPS
        spreading = delays_s.mean() / delays_s if room is None else room.patch(rays) / distance_m
        gains = spreading * self._turn(delays_s) * antennas.pattern(rays)
        if room is not None:
            for surface in range(len(points) - 1):
                gains[1 + surface] *= room.reflection(surface, rays[1 + surface])
        return Rays(gains, delays_s)

    def leakage(self) -> Rays:
        """The rays (receivers, elements) straight from antenna to antenna."""
        distance_m = np.linalg.norm(self.rx.places_m[:, None] - self.tx.places_m, axis=-1)
        delays_s = distance_m / SPEED_OF_LIGHT_MPS
        if self.room is None or not self._leakage.any():
            return Rays(self._leakage, delays_s)
        return Rays(
            self._sent * leakage_amplitude(self.room.config, distance_m) * self._turn(delays_s), delays_s
        )

    def mirrors(self) -> list[tuple[RealArray, Rays]]:
        """Each surface's own echo: the spot that it comes from, and its rays (receivers, elements)."""
        if (room := self.room) is None:
            return []
        found, spots = [], (room.images(self.centre_m) + self.centre_m) / 2
        pairs = zip(spots, room.images(self.tx.places_m), room.images(self.rx.places_m), strict=True)
        for surface, (spot, elements, receivers) in enumerate(pairs):
            arriving, distance_m = _unit(elements[:, None] - self.rx.places_m)
            leaving = _unit(receivers[:, None] - self.tx.places_m)[0]
            antennas = (
                room.patch(arriving) * self.rx.pattern(arriving) * room.reflection(surface, arriving)
            ).T
            antennas *= room.patch(leaving) * self.tx.pattern(leaving)
            delays_s = distance_m.T / SPEED_OF_LIGHT_MPS
            friis = self._sent * room.wavelength_m / (4 * np.pi * distance_m.T)
            found.append((spot, Rays(friis * antennas * self._turn(delays_s), delays_s)))
        return found

    def _turn(self, delays_s: RealArray) -> ComplexArray:
        return np.asarray(np.exp(-2j * np.pi * self.carrier_hz * delays_s))


def _unit(vectors: RealArray) -> tuple[RealArray, RealArray]:
    lengths = np.linalg.norm(vectors, axis=-1)
    return vectors / lengths[..., None], lengths
