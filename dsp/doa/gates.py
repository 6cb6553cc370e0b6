"""From the targets of single gates to the targets of a frame: each once, at its own range."""

from dataclasses import replace

import numpy as np

from tbmimo.dsp.detection import peak_offsets
from tbmimo.dsp.doa.sightings import NEAR, Sighting, best_of_each, real_targets
from tbmimo.dsp.leftovers import Leftovers, leftovers
from tbmimo.dsp.steering import slow_time, spatial_factors, with_doppler
from tbmimo.dsp.waveforms import range_envelope, range_response
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.protocols import Estimator
from tbmimo.model.result import Factors, Request, Result, Target

#: After so many looks that the model does not fit, weaker ones would only add slow and meaningless answers.
MOST_POOR_FITS = 5


class _Search:
    """Runs an estimator at places along the range axis, counted in gates, and remembers what it found."""

    def __init__(self, frame: Frame, estimator: Estimator, request: Request) -> None:
        self.frame, self._estimator, self._request = frame, estimator, request
        flat = frame.gates.reshape(len(frame.gates), -1)
        self.power: RealArray = np.vecdot(flat, flat).real
        self._left: Leftovers | None = None
        if frame.background is not None:
            self._left = leftovers(frame.gates, frame.range_m, frame.background, frame.bench.config)
            self.power = np.maximum(self.power - self._left.power * frame.gates.shape[-1], 0)
        #: Imported gates have no ranges, and a range response that we do not know.
        self._is_ours = not np.isnan(frame.range_m[0])
        self.results: dict[float, Result] = {}
        self.sightings: list[Sighting] = []

    @property
    def is_hopeless(self) -> bool:
        return sum(Flag.POOR_FIT in result.flags for result in self.results.values()) >= MOST_POOR_FITS

    def in_window(self, place: float) -> bool:
        """The gates reach a little past the range window. What peaks out there is no target."""
        window, ranges = self.frame.bench.config.range, self.frame.range_m
        if len(ranges) == 1 or window.max_m is None or not self._is_ours:
            return True
        step_m = float(ranges[1] - ranges[0])
        slack_m = 1.5 * abs(step_m)
        return bool(window.min_m - slack_m <= ranges[0] + place * step_m <= window.max_m + slack_m)

    def range_m(self, place: float) -> float | None:
        if Flag.RANGE_RELATIVE in self.frame.flags or not self._is_ours:
            return None
        return max(float(np.interp(place, np.arange(len(self.power)), self.frame.range_m)), 0.0)

    def peak_near(self, gate: int) -> float:
        """Where the echo in a gate peaks, if that is within about half a gate; else the gate itself."""
        offset = float(peak_offsets(self.power, gate))
        return gate + offset * (self._is_ours and abs(offset) <= 0.6)

    def look(self, place: float, targets: int | None, false_alarm: float) -> None:
        frame, gate, nuisance = self.frame, round(place), self._nuisance(place)
        range_m, tensor = self.range_m(place) or None, self._at(place, frame.gates)
        request = replace(
            self._request, targets=targets, false_alarm=false_alarm, range_m=range_m, nuisance=nuisance
        )
        self.results[place] = result = self._estimator(tensor, frame.bench, request)
        self.sightings = [sighting for sighting in self.sightings if sighting.look != place]
        if not result.targets:
            return
        factors = result.factors or _model_factors(frame.bench, tensor, result.targets)
        for index, profile in enumerate(self._profiles(factors).T):
            top = _own_peak(profile, gate, frame.bench.config.waveform.bandwidth)
            column = Factors(*(factor[:, index : index + 1] for factor in factors))
            peak = top + float(peak_offsets(profile, top))
            if self.in_window(peak):
                self.sightings.append(Sighting(place, result.targets[index], column, peak, profile[top]))

    def follow_up(self, false_alarm: float) -> None:
        """Look also where a target peaks that so far showed only on the slope of its range response."""
        while not self.is_hopeless:
            away = [s for s in best_of_each(self.sightings) if s.distance > NEAR]
            away = [s for s in away if all(abs(s.peak - place) > 0.5 for place in self.results)]
            if not away:
                return
            peak = max(away, key=lambda sighting: sighting.energy).peak
            self.look(peak if self._is_ours else round(peak), None, false_alarm)

    def _nuisance(self, place: float) -> ComplexArray | None:
        left, background, gate = self._left, self.frame.background, round(place)
        if left is None or background is None or not left.refit[gate]:
            return None
        if left.pulled[gate]:
            return np.asarray(left.signatures[gate].reshape(background.shape[1:]))
        return self._at(place, background)

    def _at(self, place: float, gates: ComplexArray) -> ComplexArray:
        """What a gate at this very place would hold.

        Off its peak, the delay across the array tapers an echo, and a taper looks like a second target.
        """
        gate = round(place)
        if place == gate:
            return np.asarray(gates[gate])
        near = np.arange(max(gate - 3, 0), min(gate + 4, len(gates)))
        likeness = range_response(
            near[:, None] - np.append(near, place), self.frame.bench.config.waveform.bandwidth
        )
        weights = np.linalg.solve(likeness[:, :-1] + 1e-6 * np.eye(len(near)), likeness[:, -1])
        return np.asarray(np.tensordot(weights.astype(gates.dtype), gates[near[0] : near[-1] + 1], 1))

    def _profiles(self, factors: Factors) -> RealArray:
        """Each target's energy in every gate (G, L), from a joint fit of their signatures."""
        gates, left = self.frame.gates, self._left
        spatial = _spatial(factors)
        spatial, slow = (part / np.linalg.norm(part, axis=0) for part in (spatial, factors.slow_time))
        over_time = gates.reshape(-1, gates.shape[-1]) @ slow.conj().astype(gates.dtype)
        matches = np.einsum("gcl,cl->gl", over_time.reshape(len(gates), *spatial.shape), spatial.conj())
        gram = (spatial.conj().T @ spatial) * (slow.conj().T @ slow)
        grams = np.repeat(gram[None], len(gates), axis=0)
        if left is not None:
            overlaps = (left.signatures[left.refit] @ spatial.conj()) * slow.conj().sum(axis=0)
            matches[left.refit] -= overlaps * left.amounts[left.refit, None]
            grams[left.refit] -= overlaps[:, :, None] * overlaps[:, None].conj() / len(slow)
        grams += 1e-9 * np.eye(len(gram))
        return np.asarray(np.abs(np.linalg.solve(grams, matches[..., None])[..., 0]) ** 2)


def estimate_gates(frame: Frame, estimator: Estimator, request: Request) -> Result:
    """The targets of a frame of several gates. `request.targets` counts those of all gates together."""
    search = _Search(frame, estimator, request)
    occupied = [gate for gate in np.flatnonzero(frame.occupied).tolist() if search.in_window(gate)]
    # Where the detector found nothing, the estimator's coherent test of the best gate is the more sensitive.
    gates = occupied or [gate for gate in range(len(frame.gates)) if search.in_window(gate)] or [0]
    false_alarm = request.false_alarm / len(gates)
    gates = sorted(gates, key=lambda gate: -search.power[gate])[: len(occupied) or 1]
    strongest, *others = map(search.peak_near, gates)
    if request.targets is not None and not others:
        search.look(strongest, request.targets, false_alarm)
        found = search.sightings
    else:
        for place in (strongest, *others):
            if not search.is_hopeless and all(abs(place - done) > 0.3 for done in search.results):
                search.look(place, None, false_alarm)
        search.follow_up(false_alarm)
        found = real_targets(search.sightings, frame.bench)
        if (missing := (request.targets or 0) - len(found)) > 0:
            search.look(strongest, len(search.results[strongest].targets) + missing, false_alarm)
            found = real_targets(search.sightings, frame.bench)
    return _joined(search, strongest, found[: request.targets])


def _joined(search: _Search, strongest: float, found: list[Sighting]) -> Result:
    used = [search.results[place] for place in sorted({strongest, *(sighting.look for sighting in found)})]
    # A target that was dropped takes its own flags along.
    flags = [
        flag for result in used for flag in result.flags if all(flag not in t.flags for t in result.targets)
    ]
    factors = None
    if found and all(search.results[sighting.look].factors for sighting in found):
        factors = Factors(*map(np.hstack, zip(*(sighting.factors for sighting in found), strict=True)))
    return replace(
        search.results[strongest],
        targets=tuple(replace(sighting.target, range_m=search.range_m(sighting.peak)) for sighting in found),
        flags=tuple(flags + [Flag.POOR_FIT, Flag.TARGET_LIMIT] * search.is_hopeless),
        factors=factors,
    )


def _spatial(factors: Factors) -> ComplexArray:
    """The Khatri-Rao product of G, X and B, shape (S K N, L)."""
    product = factors.subarray[:, None, None] * factors.beam[:, None] * factors.receive
    return np.asarray(product.reshape(-1, product.shape[-1]))


def _model_factors(bench: Bench, tensor: ComplexArray, targets: tuple[Target, ...]) -> Factors:
    """Far-field factors, for a method that gives angles alone; the slow-time ones come from the tensor."""
    directions = np.stack([unit_vectors(target.theta_deg, target.phi_deg) for target in targets])
    dopplers = np.array([target.doppler or 0.0 for target in targets])
    subarray, beam, receive = spatial_factors(bench, directions)
    factors = Factors(with_doppler(bench, subarray, dopplers), beam, receive, slow_time(dopplers, 1))
    slow = np.linalg.lstsq(_spatial(factors), tensor.reshape(-1, tensor.shape[-1]))[0].T
    return factors._replace(slow_time=slow)


def _own_peak(profile: RealArray, gate: int, bandwidth: float) -> int:
    """The peak that `gate` belongs to: the nearest uphill, unless that is only a sidelobe of the highest."""
    top = gate
    while True:
        low = max(top - 1, 0)
        step = low + int(np.argmax(profile[low : top + 2]))
        if profile[step] <= profile[top]:
            break
        top = step
    highest = int(np.argmax(profile))
    sidelobe = 2 * range_envelope(abs(top - highest) - 1, bandwidth)
    return highest if profile[top] < sidelobe**2 * profile[highest] else top
