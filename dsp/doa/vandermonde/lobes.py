"""From a target's columns of G and X to its direction, among the grating lobes."""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tbmimo.dsp.array.grid import grid_of
from tbmimo.dsp.array.manifold import Manifold, manifold_of
from tbmimo.dsp.array.search import (
    descend,
    far_field,
    fine_grid,
    independent,
    is_identifiable,
    local_maxima,
    minima,
)
from tbmimo.dsp.array.steering import power
from tbmimo.dsp.doa.vandermonde.reshapes import Reshape
from tbmimo.dsp.doa.vandermonde.svd import Subspace, adjoint, max_noise, unit_rows
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.geometry import Sector

#: The log-likelihood t by which a lobe must beat another. A wrong one that is d worse on average leads by t
#: with the chance Q((t + d) / sqrt(2 d)), which is at most Q(sqrt(2 t)): under one in a thousand.
DECISIVE = 5.0
#: Peaks on the grid with this share of the highest's power are followed. The grid loses up to a quarter.
CANDIDATE_SHARE = 0.5
#: A misfit below this is rounding.
_ROUNDING = 1e-9


class Lobe(NamedTuple):
    """One target's direction, and how well it stands."""

    direction: list[float]
    #: The share of the target's column that the direction leaves unexplained.
    misfit: float
    #: The same of the factors that set the angle.
    fine_misfit: float
    #: The part of `misfit` which neither noise nor the array's known errors account for.
    excess: float
    ambiguous: bool
    outside: bool


def check_identifiable(method: str, bench: Bench, parts: str) -> None:
    """Refuse a bench on which the factors that a method reads do not fix a direction."""
    if not is_identifiable(manifold_of(bench, parts)):
        sources = {"G": "origins", "X": "beams of one subarray", "GX": "origins and beams", "GXB": "elements"}
        raise InputError(
            f"{method} reads angles from the {sources[parts]}, and on this bench those cannot determine "
            f"{'theta' if bench.geometry.is_linear else 'both theta and phi'}. Add subarrays or beams, or "
            "set `method` to ml with calibrated receivers."
        )


@lru_cache(maxsize=32)
def angle_manifold(bench: Bench, parts: str) -> Manifold:
    """The factors that set the angle within a lobe: G alone where it can, for that needs no model of X."""
    origins = manifold_of(bench, "G")
    return origins if parts == "GX" and is_identifiable(origins) else manifold_of(bench, parts)


def array_variance(bench: Bench) -> float:
    """What the transmit elements' errors add to each entry of a unit column g kr x, which M of them make."""
    return bench.uncertainty.tx_share / len(bench.geometry.elements)


def choose_lobes(
    bench: Bench,
    parts: str,
    subarray: ComplexArray,
    beam: ComplexArray,
    variances: RealArray,
    purities: RealArray | None = None,
    entries: int = 0,
) -> list[Lobe]:
    """The direction of each pair of unit rows g (L, S) and x (L, K), whatever their complex scale.

    They are the rank-one part, a share `purities`, of unit columns of so many `entries` with these variances.
    """
    manifold, fine = manifold_of(bench, parts), angle_manifold(bench, parts)
    joint = (subarray[:, :, None] * beam[:, None]) if parts == "GX" else subarray if parts == "G" else beam
    grid, by_slot = grid_of(manifold), bench.timing.by_slot(joint, axis=1) if "G" in parts else joint
    spectra = power(grid.beams().outputs(by_slot.reshape(len(joint), -1)))
    # A lobe in the sector may be lower by as much as `_likeliest` forgives it.
    least = CANDIDATE_SHARE * spectra.max(1, keepdims=True) - 2 * DECISIVE * variances[:, None] * grid.inside
    owners, points = local_maxima(grid, spectra, spectra >= least)

    def misfit(manifold: Manifold, rows: ComplexArray, directions: RealArray) -> RealArray:
        return 1 - power(np.vecdot(far_field(manifold, directions), rows))

    rows = (joint if fine is manifold else subarray).reshape(len(joint), 1, -1).take(owners, 0)
    starts = grid.peak(spectra.take(owners, 0), points)
    # A misfit need be known only to well within what noise does to it, and never better than it is rounded.
    precision = min(min(variances.tolist()) / 20 + 1e-14, 1e-6)
    directions, fine_misfits = descend(fine, lambda at: misfit(fine, rows, at), starts, precision)
    misfits = fine_misfits
    if fine is not manifold:
        misfits = misfits + misfit(manifold_of(bench, "X"), beam.take(owners, 0), directions)

    extra, freedom, (middle, core) = array_variance(bench), sum(manifold.shape[:2]) - 2, _core(bench)
    inside = [True] * len(owners)
    if min(directions.dot(middle).tolist()) <= core:
        margins_deg = _margins_deg(fine, directions, variances[owners] + extra)
        inside = bench.sector.contains(directions, margins_deg).tolist()
    candidates: list[list[_Candidate]] = [[] for _ in range(len(joint))]
    every = map(_Candidate, misfits.tolist(), inside, directions.tolist(), fine_misfits.tolist())
    for owner, candidate in zip(owners.tolist(), every, strict=True):
        candidates[owner].append(candidate)
    lobes = []
    for index, own in enumerate(candidates):
        variance, impurity = (
            variances.item(index) + extra,
            0.0 if purities is None else 1 - purities.item(index),
        )
        noise = max_noise(freedom) * variance + _ROUNDING
        best, ambiguous = _likeliest(manifold, own, variance, noise)
        excess = max(best.misfit - noise, 0.0) + max(
            impurity - max_noise(entries) * variance - _ROUNDING, 0.0
        )
        lobes.append(
            Lobe(best.direction, best.misfit + impurity, best.fine_misfit, excess, ambiguous, not best.inside)
        )
    return lobes


class _Candidate(NamedTuple):
    misfit: float
    inside: bool
    direction: list[float]
    fine_misfit: float


def _margins_deg(manifold: Manifold, directions: RealArray, variances: RealArray) -> RealArray:
    """Three standard errors: so far may noise carry a target on the sector's edge out of it."""
    cosines = np.sqrt(6 * variances) / (2 * np.pi * manifold.widths[-1])
    foreshortening = np.sqrt(directions[:, 2] ** 2 + cosines) if manifold.bench.geometry.is_flat else 1
    return np.asarray(math.degrees(3) * cosines / foreshortening + 1e-3)


def _likeliest(
    manifold: Manifold, candidates: list[_Candidate], variance: float, noise: float
) -> tuple[_Candidate, bool]:
    """The best lobe in the sector, unless one outside is decisively better; and whether it is ambiguous."""
    if len(candidates) == 1:
        return candidates[0], False
    least = min(own.misfit for own in candidates)
    # Where even the best lobe misfits, the model is off, and may be as far off in another's favour.
    doubt = DECISIVE * variance + 2 * max(least - noise, 0.0) + _ROUNDING
    pool = [own for own in candidates if own.inside and own.misfit <= least + 2 * doubt] or candidates
    best = min(pool)
    close = [own.direction for own in pool if own.misfit <= best.misfit + doubt]
    if len(close) == 1:
        return best, False
    # Among equals, such as true grating lobes, the one nearest to the sector's middle is the best guess.
    best = min(pool, key=lambda own: own.misfit - _ROUNDING * float(_core(manifold.bench)[0] @ own.direction))
    return best, bool(manifold.beamwidths(np.array(close), np.array(best.direction)).max() > 0.25)


@lru_cache(maxsize=16)
def _core(bench: Bench) -> tuple[RealArray, float]:
    """The sector's middle. A direction whose product with it exceeds the second value is surely inside."""
    middle, around = bench.sector.grid(5.0).mean(axis=0), Sector.everywhere(bench.geometry).grid(1.0)
    if (around[:, 2] >= 0).all() and middle[2] < 0:
        around[:, 2] *= -1  # The sector lies behind a flat array.
    return middle, float((around[~bench.sector.contains(around, -1.5)] @ middle).max(initial=-1.0))


def separate_by_beams(
    bench: Bench, reshape: Reshape, subspace: Subspace, lobes: list[Lobe], variances: RealArray
) -> tuple[ComplexArray, list[bool]] | None:
    """An E that splits the subspace along the directions whose g kr x lie in it: MUSIC, with B left free.

    With it comes, for each target, whether another direction would have served as well.
    """
    count, beams = len(lobes), bench.shape[1]
    if reshape.name == "S" or beams == 1:
        return None
    manifold, basis = manifold_of(bench, "GX"), subspace.basis.reshape(len(reshape.origins) * beams, -1)

    def overlaps(at: RealArray) -> ComplexArray:
        """(..., inner, L). A singular value of 1 puts g kr x, with some receive vector, in the subspace."""
        transmit = far_field(manifold, at).reshape(-1, bench.shape[0], beams)[:, reshape.origins]
        seen = unit_rows(transmit.reshape(len(transmit), -1)).conj() @ basis
        return seen.reshape(*at.shape[:-1], -1, count)

    def cost(at: RealArray) -> RealArray:
        seen = overlaps(at)
        square = seen @ adjoint(seen) if seen.shape[-2] < count else adjoint(seen) @ seen
        return np.asarray(1 - np.linalg.eigvalsh(square)[..., -1])

    known = np.array([lobe.direction for lobe in lobes])
    found, depths = minima(fine_grid(manifold), cost, 4 * count + 8, everywhere=True, also=known)
    doubt = DECISIVE * float(variances.max()) + _ROUNDING
    depths = depths + 2 * doubt * ~manifold.in_sector(found)
    found, depths = found[np.argsort(depths)], np.sort(depths)
    vectors = np.linalg.svd(overlaps(found), full_matrices=False)[2][:, 0].conj()
    kept = independent(vectors, count, doubt)
    if len(kept) < count:
        return None
    # An alternative is a minimum of its own, and no second find of a chosen one.
    others = power(vectors @ adjoint(vectors[kept])).max(axis=1) < 1 - max(doubt, 1e-8)
    return vectors[kept].T, (depths[kept] + 2 * doubt > depths[others].min(initial=np.inf)).tolist()
