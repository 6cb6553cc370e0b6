"""From the targets of single gates to the targets of a frame: each once, at its own range."""

from dataclasses import dataclass, replace

import numpy as np

from tbmimo.dsp.detection import crosstalk, leftovers, peak_offsets, static_part
from tbmimo.dsp.steering import slow_time, spatial_factors, with_doppler
from tbmimo.dsp.waveforms import range_envelope
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.protocols import Estimator
from tbmimo.model.result import Factors, Request, Result, Target

#: A target is reported from a gate at most this many gates from its peak.
NEAR = 0.9
#: After so many gates that the model does not fit, weaker ones would only add slow and meaningless answers.
MOST_POOR_FITS = 5


@dataclass(frozen=True, eq=False)
class _Sighting:
    """A target as one gate saw it."""

    gate: int
    target: Target
    factors: Factors  # with one column
    #: The gate, whole or not, where its own range profile peaks, and its energy there.
    peak: float
    energy: float

    @property
    def distance(self) -> float:
        return abs(self.peak - self.gate)

    def likeness(self, other: "_Sighting") -> float:
        pairs = zip(self.factors, other.factors, strict=True)
        return float(
            np.prod([abs(np.vdot(a, b)) / (np.linalg.norm(a) * np.linalg.norm(b)) for a, b in pairs])
        )


class _Search:
    """Runs an estimator gate by gate, and remembers what it found."""

    def __init__(self, frame: Frame, estimator: Estimator, request: Request) -> None:
        self.frame, self._estimator, self._request = frame, estimator, request
        self._has_nuisance, removed = leftovers(frame.gates, frame.background)
        flat = frame.gates.reshape(len(frame.gates), -1)
        self.power: RealArray = np.maximum(np.vecdot(flat, flat).real - removed, 0)
        #: The first and last gate of the range window. What peaks in the margins beyond is no target.
        self.window = _window(frame)
        self.results: dict[int, Result] = {}
        self.sightings: list[_Sighting] = []

    @property
    def is_hopeless(self) -> bool:
        return sum(Flag.POOR_FIT in result.flags for result in self.results.values()) >= MOST_POOR_FITS

    def range_m(self, gate: float) -> float | None:
        if Flag.RANGE_RELATIVE in self.frame.flags or np.isnan(self.frame.range_m[0]):
            return None
        return max(float(np.interp(gate, np.arange(len(self.power)), self.frame.range_m)), 0.0)

    def look(self, gate: int, targets: int | None, false_alarm: float) -> None:
        frame = self.frame
        request = replace(
            self._request,
            targets=targets,
            false_alarm=false_alarm,
            range_m=self.range_m(gate + float(peak_offsets(self.power, gate))) or None,
            nuisance=frame.background[gate]
            if frame.background is not None and self._has_nuisance[gate]
            else None,
        )
        self.results[gate] = result = self._estimator(frame.gates[gate], frame.bench, request)
        self.sightings = [sighting for sighting in self.sightings if sighting.gate != gate]
        if not result.targets:
            return
        factors = result.factors or _model_factors(frame, gate, result.targets)
        for index, profile in enumerate(self._profiles(factors).T):
            top = _own_peak(profile, gate, frame.bench.config.waveform.bandwidth)
            column = Factors(*(factor[:, index : index + 1] for factor in factors))
            peak = top + float(peak_offsets(profile, top))
            if self.window[0] <= peak <= self.window[1]:
                self.sightings.append(_Sighting(gate, result.targets[index], column, peak, profile[top]))

    def _profiles(self, factors: Factors) -> RealArray:
        """Each target's energy in every gate (G, L), from a joint fit of their signatures."""
        gates, background = self.frame.gates, self.frame.background
        spatial = _spatial(factors)
        spatial, slow = (part / np.linalg.norm(part, axis=0) for part in (spatial, factors.slow_time))
        over_time = gates.reshape(-1, gates.shape[-1]) @ slow.conj().astype(gates.dtype)
        matches = np.einsum("gcl,cl->gl", over_time.reshape(len(gates), *spatial.shape), spatial.conj())
        gram = (spatial.conj().T @ spatial) * (slow.conj().T @ slow)
        grams = np.repeat(gram[None], len(gates), axis=0)
        if background is not None:
            shared = self._has_nuisance
            units = background.reshape(len(gates), -1)[shared]
            units = units / np.linalg.norm(units, axis=1, keepdims=True)
            overlaps = (units @ spatial.conj()) * slow.conj().sum(axis=0)
            matches[shared] -= overlaps * np.vecdot(units, static_part(gates[shared]))[:, None]
            grams[shared] -= overlaps[:, :, None] * overlaps[:, None].conj() / len(slow)
        grams += 1e-9 * np.eye(len(gram))
        return np.asarray(np.abs(np.linalg.solve(grams, matches[..., None])[..., 0]) ** 2)

    def follow_up(self, false_alarm: float) -> None:
        """Look also where a target peaks that so far showed only on the slope of its range response."""
        while away := [s for s in self._best() if s.distance > NEAR and round(s.peak) not in self.results]:
            if self.is_hopeless:
                return
            self.look(round(max(away, key=lambda sighting: sighting.energy).peak), None, false_alarm)

    def distinct(self) -> list[_Sighting]:
        """The frame's targets, strongest first. One that its own gate does not confirm is dropped."""
        kept: list[_Sighting] = []
        for sighting in sorted(self._best(), key=lambda sighting: -sighting.energy):
            if sighting.distance <= NEAR and not any(self._is_crosstalk(sighting, strong) for strong in kept):
                kept.append(sighting)
        return kept

    def _best(self) -> list[_Sighting]:
        """Each target as the gate nearest to it saw it. One gate never sees a target twice."""
        left, kept = sorted(self.sightings, key=lambda sighting: sighting.distance), []
        while left:
            kept.append(best := left.pop(0))
            for gate in {sighting.gate for sighting in left} - {best.gate}:
                twins = [s for s in left if s.gate == gate and abs(s.peak - best.peak) <= 1]
                twin = max(twins, key=best.likeness, default=None)
                if twin is not None and best.likeness(twin) > 0.7:
                    left.remove(twin)
        return kept

    def _is_crosstalk(self, weak: _Sighting, strong: _Sighting) -> bool:
        if weak.gate == strong.gate:
            return False
        a, b = weak.factors.slow_time, strong.factors.slow_time
        same_doppler = abs(np.vdot(a, b)) > 0.5 * np.linalg.norm(a) * np.linalg.norm(b)
        share = crosstalk(self.frame.bench.config, strong.target.doppler or 0.0)
        return bool(same_doppler and weak.energy < share**2 * strong.energy)


def estimate_gates(frame: Frame, estimator: Estimator, request: Request) -> Result:
    """The targets of a frame of several gates. `request.targets` counts those of all gates together."""
    search = _Search(frame, estimator, request)
    window = [gate for gate in range(len(frame.gates)) if search.window[0] <= gate <= search.window[1]] or [0]
    occupied = [gate for gate in window if frame.occupied[gate]]
    strongest = max(occupied or window, key=lambda gate: search.power[gate])
    # Where the detector found nothing, the estimator's coherent test is the more sensitive one.
    gates, false_alarm = occupied or [strongest], request.false_alarm / len(occupied or window)
    if request.targets is not None and len(gates) == 1:
        search.look(strongest, request.targets, false_alarm)
        found = search.sightings
    else:
        for gate in sorted(gates, key=lambda gate: -search.power[gate]):
            if not search.is_hopeless:
                search.look(gate, None, false_alarm)
        search.follow_up(false_alarm)
        missing = (request.targets or 0) - len(search.distinct())
        if missing > 0:
            search.look(strongest, len(search.results[strongest].targets) + missing, false_alarm)
        found = search.distinct()[: request.targets]

    used = [search.results[gate] for gate in sorted({strongest, *(sighting.gate for sighting in found)})]
    # A gate's flags come with its targets: one that was dropped takes its own along.
    flags = [
        flag for result in used for flag in result.flags if all(flag not in t.flags for t in result.targets)
    ]
    factors = None
    if found and all(search.results[sighting.gate].factors for sighting in found):
        factors = Factors(*map(np.hstack, zip(*(sighting.factors for sighting in found), strict=True)))
    return replace(
        search.results[strongest],
        targets=tuple(replace(sighting.target, range_m=search.range_m(sighting.peak)) for sighting in found),
        flags=tuple(flags + [Flag.POOR_FIT, Flag.TARGET_LIMIT] * search.is_hopeless),
        factors=factors,
    )


def _window(frame: Frame) -> tuple[float, float]:
    window, ranges = frame.bench.config.range, frame.range_m
    if len(ranges) == 1 or window.max_m is None or np.isnan(ranges[0]):
        return -np.inf, np.inf
    near, far = sorted((np.array([window.min_m, window.max_m]) - ranges[0]) / (ranges[1] - ranges[0]))
    return near - 1.5, far + 1.5


def _spatial(factors: Factors) -> ComplexArray:
    """The Khatri-Rao product of G, X and B, shape (S K N, L)."""
    product = factors.subarray[:, None, None] * factors.beam[:, None] * factors.receive
    return np.asarray(product.reshape(-1, product.shape[-1]))


def _model_factors(frame: Frame, gate: int, targets: tuple[Target, ...]) -> Factors:
    """Far-field factors, for a method that gives angles alone; the slow-time ones come from the gate."""
    bench, tensor = frame.bench, frame.gates[gate]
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
