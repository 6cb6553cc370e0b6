"""From the targets of single gates to the targets of a frame: each once, at its own range."""

import itertools
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tbmimo.dsp.chain.waveforms import range_response
from tbmimo.dsp.detection import peak_offsets
from tbmimo.dsp.doa.methods import counted_in_turn, estimator
from tbmimo.dsp.doa.profiles import model_factors, own_peak, range_profiles
from tbmimo.dsp.doa.sightings import NEAR, Sighting, best_of_each, real_targets
from tbmimo.dsp.leftovers import Leftovers, leftovers
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.result import Factors, Request, Result

#: After so many looks that the model does not fit, weaker ones would only add slow and meaningless answers.
MOST_POOR_FITS = 5


class _Search:
    """Runs an estimator at places along the range axis, counted in gates, and remembers what it found."""

    def __init__(self, frame: Frame, method: str, request: Request) -> None:
        self.frame, self._method, self._request = frame, method, request
        flat = frame.gates.reshape(len(frame.gates), -1)
        self.power: RealArray = np.vecdot(flat, flat).real
        self._left: Leftovers | None = None
        if frame.background is not None:
            self._left = leftovers(frame.gates, frame.range_m, frame.background, frame.bench.config)
            self.power = np.maximum(self.power - self._left.power * frame.gates.shape[-1], 0)
        #: Imported gates have a range response that we do not know.
        self._has_ranges = not np.isnan(frame.range_m[0])
        self._is_ours = self._has_ranges and frame.bench.config.range.gate_m is None
        self.results: dict[float, Result] = {}
        self.sightings: list[Sighting] = []

    @property
    def is_hopeless(self) -> bool:
        return sum(Flag.POOR_FIT in result.flags for result in self.results.values()) >= MOST_POOR_FITS

    def in_window(self, place: float) -> bool:
        """The gates reach a little past the range window. What peaks out there is no target."""
        window, ranges = self.frame.bench.config.range, self.frame.range_m
        if len(ranges) == 1 or window.max_m is None or not self._has_ranges:
            return True
        step_m = float(ranges[1] - ranges[0])
        slack_m = 1.5 * abs(step_m)
        return bool(window.min_m - slack_m <= ranges[0] + place * step_m <= window.max_m + slack_m)

    def range_m(self, place: float) -> float | None:
        if Flag.RANGE_RELATIVE in self.frame.flags or not self._has_ranges:
            return None
        return max(float(np.interp(place, np.arange(len(self.power)), self.frame.range_m)), 0.0)

    def peak_near(self, gate: int) -> float:
        """Where the echo in a gate peaks, if that is within about half a gate; else the gate itself."""
        offset = float(peak_offsets(self.power, gate))
        return gate + offset * (self._is_ours and abs(offset) <= 0.6)

    def count_at(self, places: list[float], false_alarm: float) -> None:
        """Look at each place in turn, for as long as there is hope."""
        # The estimator may read ahead, but each tensor is made once and kept only until its result is in.
        looks, again = itertools.tee(self._look(place, None, false_alarm) for place in places)
        results = counted_in_turn(self._method, looks, self.frame.bench)
        seen = {}
        for place, (tensor, _), result in zip(places, again, results, strict=True):
            seen[place] = self._note(place, tensor, result)
            if self.is_hopeless:
                break
        self._sight(seen)

    def find_at(self, place: float, targets: int, false_alarm: float) -> None:
        """Look for so many targets at one place."""
        tensor, request = self._look(place, targets, false_alarm)
        result = estimator(self._method)(tensor, self.frame.bench, request)
        self._sight({place: self._note(place, tensor, result)})

    def _look(self, place: float, targets: int | None, false_alarm: float) -> tuple[ComplexArray, Request]:
        range_m, nuisance = self.range_m(place) or None, self._nuisance(place)
        request = Request(targets, false_alarm, range_m, self._request.reshape, nuisance)
        return self._at(place, self.frame.gates), request

    def _note(self, place: float, tensor: ComplexArray, result: Result) -> Factors | None:
        """Keep a look's result, and give the factors of its targets if it has any."""
        self.results[place] = result
        if not result.targets:
            return None
        return result.factors or model_factors(self.frame.bench, tensor, result.targets)

    def _sight(self, seen: dict[float, Factors | None]) -> None:
        """Replace the sightings of these looks. One pass over the gates serves them all."""
        self.sightings = [sighting for sighting in self.sightings if sighting.look not in seen]
        found = [(place, target) for place in seen for target in self.results[place].targets]
        if not found:
            return
        factors = _side_by_side([each for each in seen.values() if each is not None])
        profiles = range_profiles(
            self.frame.gates, factors, np.array([place for place, _ in found]), self._left
        )
        for index, ((place, target), profile) in enumerate(zip(found, profiles.T, strict=True)):
            top = own_peak(profile, round(place), self.frame.bench.config.waveform.bandwidth)
            column = Factors(*(factor[:, index : index + 1] for factor in factors))
            peak = top + float(peak_offsets(profile, top))
            if self.in_window(peak):
                self.sightings.append(Sighting(place, target, column, peak, profile[top]))

    def follow_up(self, false_alarm: float) -> None:
        """Look also where a target peaks that so far showed only on the slope of its range response."""
        while not self.is_hopeless:
            away = [s for s in best_of_each(self.sightings) if s.distance > NEAR]
            away = [s for s in away if all(abs(s.peak - place) > 0.5 for place in self.results)]
            if not away:
                return
            peak = max(away, key=lambda sighting: sighting.energy).peak
            self.count_at([peak if self._is_ours else round(peak)], false_alarm)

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
        first, end = max(gate - 3, 0), min(gate + 4, len(gates))
        bandwidth = self.frame.bench.config.waveform.bandwidth
        weights = _unmixing(end - first, bandwidth) @ range_response(np.arange(first, end) - place, bandwidth)
        near = gates[first:end].reshape(end - first, -1)
        return np.asarray(weights.astype(gates.dtype) @ near).reshape(gates.shape[1:])


@lru_cache(maxsize=16)
def _unmixing(gates: int, bandwidth: float) -> RealArray:
    """The inverse of how much neighbouring gates see of each other's echoes."""
    lags = np.subtract.outer(np.arange(gates), np.arange(gates))
    return np.linalg.inv(range_response(lags, bandwidth) + 1e-6 * np.eye(gates))


def estimate_gates(frame: Frame, method: str, request: Request) -> Result:
    """The targets of a frame of several gates. `request.targets` counts those of all gates together."""
    search = _Search(frame, method, request)
    occupied = [gate for gate in np.flatnonzero(frame.occupied).tolist() if search.in_window(gate)]
    # Where the detector found nothing, the estimator's coherent test of the best gate is the more sensitive.
    gates = occupied or [gate for gate in range(len(frame.gates)) if search.in_window(gate)] or [0]
    false_alarm = request.false_alarm / len(gates)
    gates = sorted(gates, key=lambda gate: -search.power[gate])[: len(occupied) or 1]
    strongest, *others = map(search.peak_near, gates)
    if request.targets is not None and not others:
        search.find_at(strongest, request.targets, false_alarm)
        found = search.sightings
    else:
        places = [strongest]
        for place in others:
            if all(abs(place - earlier) > 0.3 for earlier in places):
                places.append(place)
        search.count_at(places, false_alarm)
        search.follow_up(false_alarm)
        found = real_targets(search.sightings, frame.bench)
        if (missing := (request.targets or 0) - len(found)) > 0:
            search.find_at(strongest, len(search.results[strongest].targets) + missing, false_alarm)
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
        factors = _side_by_side([sighting.factors for sighting in found])
    return replace(
        search.results[strongest],
        targets=tuple(replace(s.target, range_m=search.range_m(s.peak), gate=round(s.peak)) for s in found),
        flags=tuple(flags + [Flag.POOR_FIT, Flag.TARGET_LIMIT] * search.is_hopeless),
        factors=factors,
    )


def _side_by_side(parts: list[Factors]) -> Factors:
    return Factors(*(np.concatenate(columns, axis=1) for columns in zip(*parts, strict=True)))
