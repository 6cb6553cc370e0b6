"""The spectra that reach the receive antennas for one drive. What stands still is worked out once."""

from typing import NamedTuple

import numpy as np

from tbmimo.hw.sim import echoes
from tbmimo.hw.sim.motion import Body
from tbmimo.hw.sim.oscillators import Wander
from tbmimo.hw.sim.paths import Paths, amplitude
from tbmimo.hw.sim.propagation import Propagation, Rays
from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, BoolArray, ComplexArray, RealArray
from tbmimo.model.config.scene import Impairments

#: Ageing moves in this many steps for each `drift_time_s`. A step is 40 dB smaller than the whole change.
AGEING_STEPS = 100


class Arrival(NamedTuple):
    #: (transmit chips, receivers, period), since each chip's share has a phase of its own.
    spectra: ComplexArray
    doppler_hz: float = 0.0
    fluctuates: bool = False


class Field:
    """`sent` holds the spectra (elements, period), and `chips` says which elements each chip drives."""

    def __init__(
        self,
        sent: ComplexArray,
        chips: list[BoolArray],
        rate_hz: float,
        propagation: Propagation,
        paths: Paths,
        faults: Impairments,
        bodies: tuple[list[Body], list[Body]],
        seed: int,
    ) -> None:
        self._sent, self._chips, self._rate_hz, self._propagation = sent, chips, rate_hz, propagation
        self._faults, self._targets, room = faults, bodies[0], propagation.room
        self._coupling = None if faults.coupling_db is None else paths.rx_coupling
        self._radiated = sent if faults.coupling_db is None else paths.tx_coupling @ sent
        self._shading = room if room is not None and room.config.shadow else None
        self._leakage = propagation.leakage()
        self._fresh = np.zeros((len(chips), len(paths.receivers), sent.shape[1]), complex)
        if self._leakage.gains.any():
            self._fresh += self._direct(self._leakage)
        #: Echoes that stay in place, but turn or fade.
        self.varying: list[Arrival] = []
        #: The spot of each clutter path, and two factors whose product is its spectra.
        self._clutter: list[tuple[RealArray, ComplexArray, ComplexArray]] = []
        for index, body in enumerate((*bodies[0], *bodies[1])):
            if not body.moves:
                self._add(body, is_target=index < len(bodies[0]))
        if room is not None:
            for place, rcs_db in zip(*room.furniture(seed), strict=True):
                incident, heard = self._legs(place, bounces=False)
                self._add_clutter(place, incident * np.float32(propagation.strength(rcs_db)), heard)
            for spot, rays in propagation.mirrors():
                self._add_clutter(spot, self._direct(rays), np.ones(1, np.complex64))
        rng, time_s = np.random.default_rng([seed, 7]), faults.drift_time_s
        shapes = self._leakage.gains.shape, (len(self._clutter),)
        self._ageing = [Wander(rng, (*shape, 2), time_s) for shape in shapes]
        self._aged: tuple[int, ComplexArray, ComplexArray] | None = None
        if not amplitude(faults.ageing_db) and not any(body.moves for body in self._targets):
            # No path will be worked out again, and these are as large as the whole drive.
            del self._sent, self._radiated

    def state(self, age_s: float, moved_s: float) -> tuple[int, float]:
        """All that `steady` depends on: the step of ageing, and the time at which shadows are cast."""
        step = round(age_s / self._faults.drift_time_s * AGEING_STEPS) * bool(
            amplitude(self._faults.ageing_db)
        )
        return step, moved_s * (self._shading is not None and any(body.moves for body in self._targets))

    def steady(self, step: int, moved_s: float) -> ComplexArray:
        """The spectra (chips, receivers, period) of the leakage and of all that stands still."""
        spectra, weights = self._after_ageing(step)
        if self._shading is None or not self._targets:
            return spectra
        spots = np.array([spot for spot, _, _ in self._clutter])
        shades = [self._shading.shade(spots, body.state(moved_s)[0], body.size_m) for body in self._targets]
        return np.asarray(spectra + self._weighted(weights * (np.prod(shades, axis=0) - 1)))

    def moving(self, moved_s: float, chip_gains: ComplexArray) -> list[Arrival]:
        """The echo (1, receivers, period) of each point that really moves, from all chips together."""
        arrivals, hz_per_mps = [], 2 * self._propagation.carrier_hz / SPEED_OF_LIGHT_MPS
        for body in (body for body in self._targets if body.moves):
            for place, approach_mps, rcs_db in zip(*body.parts(moved_s), strict=True):
                incident, heard = self._legs(place, bounces=True)
                gains = (chip_gains * self._propagation.strength(rcs_db)).astype(np.complex64)
                arrivals.append(Arrival((heard * (gains @ incident[:, 0]))[None], approach_mps * hz_per_mps))
        return arrivals

    def _add(self, body: Body, is_target: bool) -> None:
        incident, heard = self._legs(body.start_m, bounces=is_target, coupled=False)
        spectra = (heard * incident).astype(complex)
        if self._coupling is not None:
            spectra = self._coupling @ spectra
        spectra *= self._propagation.strength(body.scatterer.rcs_db)
        doppler_hz = (
            2 * (body.truth(0).velocity_mps or 0.0) * self._propagation.carrier_hz / SPEED_OF_LIGHT_MPS
        )
        if doppler_hz or body.scatterer.swerling:
            self.varying.append(Arrival(spectra, doppler_hz, bool(body.scatterer.swerling)))
        elif is_target:
            self._fresh += spectra
        else:
            self._add_clutter(body.start_m, spectra, np.ones(1, np.complex64))

    def _add_clutter(self, spot: RealArray, first: ComplexArray, second: ComplexArray) -> None:
        self._fresh += first * second
        if self._shading is not None or amplitude(self._faults.ageing_db):
            self._clutter.append((spot, first.astype(np.complex64, copy=False), second))

    def _after_ageing(self, step: int) -> tuple[ComplexArray, ComplexArray]:
        """The spectra with no shadows, and the gain that each clutter path has in them."""
        if not (size := amplitude(self._faults.ageing_db)):
            return self._fresh, np.ones(len(self._clutter), complex)
        if self._aged is None or self._aged[0] != step:
            age_s = step * self._faults.drift_time_s / AGEING_STEPS
            leakage, clutter = (size * wander(age_s) @ [1, 1j] / np.sqrt(2) for wander in self._ageing)
            change = self._direct(Rays(self._leakage.gains * leakage, self._leakage.delays_s))
            self._aged = (
                step,
                (self._fresh + change + self._weighted(clutter)).astype(np.complex64),
                1 + clutter,
            )
        return self._aged[1:]

    def _weighted(self, weights: ComplexArray) -> ComplexArray:
        total = np.zeros(self._fresh.shape, np.complex64)
        for index in np.flatnonzero(weights):
            _, first, second = self._clutter[index]
            total += np.complex64(weights[index]) * second * first
        return total

    def _legs(
        self, place: RealArray, bounces: bool, coupled: bool = True
    ) -> tuple[ComplexArray, ComplexArray]:
        """What falls on a point (chips, 1, period), and the response from it (receivers, period)."""
        propagation, period = self._propagation, self._sent.shape[1]
        out, back = (propagation.leg(side, place, bounces) for side in (propagation.tx, propagation.rx))
        incident = sum(self._by_chip(self._radiated, *way) for way in zip(*out, strict=True))
        heard = sum(
            echoes.delayed(gains, delays_s * self._rate_hz, period)
            for gains, delays_s in zip(*back, strict=True)
        )
        if coupled and self._coupling is not None:
            heard = self._coupling.astype(np.complex64) @ heard
        return np.asarray(incident)[:, None], np.asarray(heard)

    def _direct(self, rays: Rays) -> ComplexArray:
        return np.stack([self._by_chip(self._sent, *row) for row in zip(*rays, strict=True)], axis=1)

    def _by_chip(self, sent: ComplexArray, gains: ComplexArray, delays_s: RealArray) -> ComplexArray:
        if len(self._chips) == 1:
            return echoes.summed(sent, gains, delays_s * self._rate_hz)[None]
        paths = echoes.delayed(gains, delays_s * self._rate_hz, sent.shape[1]) * sent
        return np.asarray(np.array(self._chips, np.complex64) @ paths)
