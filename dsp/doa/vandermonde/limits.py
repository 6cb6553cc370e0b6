"""What the paper's method can and cannot do on a bench, known before any data."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from tbmimo.dsp.array.ambiguity import unambiguous_half_width_deg
from tbmimo.dsp.array.grid import grid_of
from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.search import far_field, is_identifiable
from tbmimo.dsp.doa.vandermonde.lobes import choose_lobes
from tbmimo.dsp.doa.vandermonde.reshapes import max_identified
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
    half_width_deg = unambiguous_half_width_deg(bench, origins_only=True) or 0.0
    if _resolves(bench, "G"):
        return Ambiguity(half_width_deg, "origins" if half_width_deg == 90 else "sector")
    manifold = manifold_of(bench, "GX")
    if len(grid_of(manifold).directions) * manifold.tx[..., 0].size > MAX_PROBED:
        return Ambiguity(half_width_deg, "untried")
    return Ambiguity(half_width_deg, "beams" if _resolves(bench, "GX") else "nothing")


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
