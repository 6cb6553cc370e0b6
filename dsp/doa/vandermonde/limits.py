"""What the paper's method can and cannot do on a bench, known before any data."""

import math
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tbmimo.dsp.array.grid import grid_of
from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.search import far_field, is_identifiable
from tbmimo.dsp.array.steering import steer
from tbmimo.dsp.doa.vandermonde.lattice import span
from tbmimo.dsp.doa.vandermonde.lobes import choose_lobes
from tbmimo.dsp.doa.vandermonde.reshapes import max_identified, origins_of
from tbmimo.model.bench import Bench
from tbmimo.model.uncertainty import EXACT

#: Lobes that targets with this much noise in their unit columns (60 dB down) cannot tell apart are one.
PROBE_VARIANCE = 1e-6
PROBES = 48
#: The most directions times transmit elements that are probed: a few seconds of work.
MAX_PROBED = 2**22


@dataclass(frozen=True)
class Ambiguity:
    """The transmit array's grating lobes, and what removes them."""

    #: The origins alone tell apart all directions within this angle of broadside; 90 means all.
    half_width_deg: float
    #: The least that leaves each direction of the sector one lobe: the origins alone, those with the
    #: sector, or both with the beams X. With "nothing", some targets will be flagged ambiguous.
    resolved_by: Literal["origins", "sector", "beams", "nothing", "untried"]

    def __str__(self) -> str:
        rest = {
            "origins": "",
            "sector": "; the sector removes the other lobes",
            "beams": "; the beams remove the other lobes in the sector",
            "nothing": "; neither the sector nor the beams remove the other lobes",
            "untried": "; the beams may remove the other lobes, which is not tried on so large an array",
        }[self.resolved_by]
        return f"+-{self.half_width_deg:.1f} deg from the origins alone{rest}"


def max_targets(bench: Bench, pulses: int) -> int:
    """The most targets that `vandermonde` accepts in one gate; 0 where it does not apply."""
    applies = bench.shape[0] > 1 and is_identifiable(manifold_of(bench, "GX"))
    return max_identified(bench, pulses) if applies else 0


def unambiguous_sector(bench: Bench) -> Ambiguity:
    """How far the origins alone are unambiguous, and whether the sector and the beams resolve the rest."""
    bench = replace(bench, uncertainty=EXACT)
    half_width_deg = _half_width_deg(bench)
    if _resolves(bench, "G"):
        return Ambiguity(half_width_deg, "origins" if half_width_deg == 90 else "sector")
    manifold = manifold_of(bench, "GX")
    if len(grid_of(manifold).directions) * manifold.tx[..., 0].size > MAX_PROBED:
        return Ambiguity(half_width_deg, "untried")
    return Ambiguity(half_width_deg, "beams" if _resolves(bench, "GX") else "nothing")


def _half_width_deg(bench: Bench) -> float:
    """Directions that G confuses differ by a vector of the origins' dual lattice; this takes the shortest."""
    if not is_identifiable(manifold_of(bench, "G")):
        return 0.0
    origins = origins_of(bench)
    basis = np.zeros((1, 3))
    for shift in sorted(origins.all_shifts(), key=lambda shift: float(np.linalg.norm(shift.vector))):
        if span(wider := np.vstack([basis, shift.vector])) == len(basis):
            basis = wider
    reach = np.minimum(np.ceil(2 * np.linalg.norm(basis[1:], axis=1)), 1e5 ** (1 / len(basis[1:])) // 2)
    turns = np.stack(np.meshgrid(*(np.arange(-most, most + 1) for most in reach)), -1).reshape(-1, len(reach))
    offsets = turns[turns.any(axis=1)] @ np.linalg.pinv(basis[1:]).T
    repeats = np.abs(steer(origins.positions, offsets).mean(axis=0)) > 0.9999
    shortest = float(np.linalg.norm(offsets[repeats], axis=1).min(initial=2.0))
    return 90.0 if shortest > 1.999 else math.degrees(math.asin(shortest / 2))


def _resolves(bench: Bench, parts: str) -> bool:
    """Whether noise-free targets across the sector, its edges included, each find a single lobe."""
    if not is_identifiable(manifold_of(bench, parts)):
        return False
    probes = bench.sector.grid(2.0)
    # Half-wavelength spacing confuses only the two ends of the horizon, which does not count.
    if bench.geometry.is_flat and (raised := np.abs(probes[:, 2]) > 0.1).any():
        probes = probes[raised]
    edges = [*probes.argmin(axis=0), *probes.argmax(axis=0)]
    probes = probes[[*edges, *np.linspace(0, len(probes) - 1, PROBES).astype(int)]]
    for batch in np.array_split(probes, 9):
        subarray, beam = (far_field(manifold_of(bench, part), batch) for part in "GX")
        lobes = choose_lobes(bench, parts, subarray, beam, np.full(len(batch), PROBE_VARIANCE))
        if any(lobe.ambiguous for lobe in lobes):
            return False
    return True
