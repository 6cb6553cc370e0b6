"""Targets as single looks along the range axis saw them, and which of them are the same or no target."""

import math
from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.detection import crosstalk
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Factors, Target

#: A target is reported by a look at most this many gates from its peak.
NEAR = 0.9
#: The steepest slope of the range response, for each reciprocal bandwidth of delay.
STEEPEST = 0.82


@dataclass(frozen=True, eq=False)
class Sighting:
    #: Where the look was, in gates, whole or not.
    look: float
    target: Target
    factors: Factors  # with one column
    #: Where its own range profile peaks, in gates, and its energy there.
    peak: float
    energy: float

    @property
    def distance(self) -> float:
        return abs(self.peak - self.look)

    def likeness(self, other: "Sighting") -> float:
        return math.prod(_cosine(a, b) for a, b in zip(self.factors, other.factors, strict=True))


def _cosine(first: ComplexArray, second: ComplexArray) -> float:
    return float(abs(np.vdot(first, second)) / (_norm(first) * _norm(second)))


def _norm(vector: ComplexArray) -> float:
    return math.sqrt(np.vdot(vector, vector).real)


def best_of_each(sightings: list[Sighting]) -> list[Sighting]:
    """Each target as the look nearest to it saw it. One look never sees a target twice."""
    left, kept = sorted(sightings, key=lambda sighting: sighting.distance), []
    while left:
        kept.append(best := left.pop(0))
        for look in {sighting.look for sighting in left} - {best.look}:
            twins = [s for s in left if s.look == look and abs(s.peak - best.peak) <= 1]
            twin = max(twins, key=best.likeness, default=None)
            if twin is not None and best.likeness(twin) > 0.7:
                left.remove(twin)
    return kept


def real_targets(sightings: list[Sighting], bench: Bench) -> list[Sighting]:
    """Strongest first, without those that no near look confirms or that a stronger one leaves behind."""
    kept: list[Sighting] = []
    for sighting in sorted(best_of_each(sightings), key=lambda sighting: -sighting.energy):
        spurious = any(_is_crosstalk(sighting, s, bench) or _is_taper(sighting, s, bench) for s in kept)
        if sighting.distance <= NEAR and not spurious:
            kept.append(sighting)
    return kept


def _is_crosstalk(weak: Sighting, strong: Sighting, bench: Bench) -> bool:
    """Whether it is no more than what the waveforms let through from another range."""
    if weak.look == strong.look or _cosine(weak.factors.slow_time, strong.factors.slow_time) < 0.5:
        return False
    return bool(weak.energy < crosstalk(bench.config, strong.target.doppler or 0.0) ** 2 * strong.energy)


def _is_taper(weak: Sighting, strong: Sighting, bench: Bench) -> bool:
    """Whether it is only the taper that the delay across the array puts on a stronger echo's slopes."""
    config, geometry = bench.config, bench.geometry
    on_slope = 0.3 < abs(weak.look - strong.peak) < 3
    if not on_slope or config.carrier_hz is None or config.waveform.samples is None:
        return False
    if (likeness := weak.likeness(strong)) < 0.15:
        return False
    direction = unit_vectors(strong.target.theta_deg, strong.target.phi_deg)
    spread = float(np.var(geometry.tx @ direction) + np.var(geometry.rx @ direction))
    slope = STEEPEST * config.waveform.bandwidth * config.radio.sample_rate_hz / config.carrier_hz
    # Only the part of it that the stronger one's signature does not hold has to come from the taper.
    return bool(weak.energy * (1 - likeness**2) < min(4 * slope**2 * spread, 0.01) * strong.energy)
