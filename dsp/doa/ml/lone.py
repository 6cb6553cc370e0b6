"""A short cut for tensors that plainly hold one target and nothing else.

It answers only where the full search would find nothing to do. Every doubt is left to that search.
"""

from typing import NamedTuple

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit
from tbmimo.dsp.doa.ml.ghosts import NEAR, Verdict, is_taper, judge
from tbmimo.dsp.doa.ml.grid import GRID_LOSS
from tbmimo.dsp.doa.ml.lone_fit import LoneFits, Stack, settle
from tbmimo.dsp.doa.ml.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.doa.ml.mismatch import GROSS_ERROR, beyond_tones
from tbmimo.dsp.doa.ml.opening import BEYOND_DOUBT, PROMINENT
from tbmimo.dsp.doa.ml.problem import Problem
from tbmimo.dsp.doa.ml.pursuit import MASKING_SHARE, MOST_GROWTH, PROMISING
from tbmimo.dsp.doa.ml.receivers import are_quiet
from tbmimo.dsp.doa.ml.report import describe, error_levels, factors_of, inverse_roots
from tbmimo.dsp.doa.ml.rivals import DECISIVE, OWN_LOBE
from tbmimo.dsp.doa.ml.search import UNLIKELY, Cell, climb, likeliest_doppler, penalties, places, scan
from tbmimo.dsp.doa.ml.selection import UNSTEADY, holds_emitter
from tbmimo.dsp.doa.ml.spectrum import Spectrum
from tbmimo.dsp.doa.ml.starts import ASTRAY
from tbmimo.dsp.doa.ml.threshold import search_threshold
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.result import Factors, Result

#: In an array of fewer independent channels, no direction is far from another.
_LARGE = 8


class _Peak(NamedTuple):
    point: RealArray
    #: Its gain on the grid, and that of the highest other lobe or alias.
    gain: float
    rival: float


def lone_results(problems: list[Problem]) -> list[Result | RealArray | None]:
    """For each problem the result; or else the point of its strongest target; or not even that."""
    answers: list[Result | RealArray | None] = [None] * len(problems)
    groups: dict[object, dict[int, _Peak]] = {}
    for index, problem in enumerate(problems):
        if _applies(problem) and (peak := _only_peak(problem)):
            groups.setdefault((problem.manifold, problem.pulses, problem.curved), {})[index] = peak
    for peaks in groups.values():
        starts, gains, rivals = map(np.array, zip(*peaks.values(), strict=True))
        fits, settled = settle(Stack([problems[index] for index in peaks]), starts)
        plain = settled & _are_plain(fits, gains, rivals)
        plain[plain] = [_is_alone(fits, row) for row in np.flatnonzero(plain).tolist()]
        results = _results(fits) if plain.any() else []
        for row, index in enumerate(peaks):
            answers[index] = results[row] if plain[row] else fits.points[row] if settled[row] else None
    return answers


def _applies(problem: Problem) -> bool:
    if problem.model.free_receive or problem.nuisance is not None or problem.request.targets is not None:
        return False
    # In a tiny tensor one echo can mask the next, even when both are below the threshold.
    roomy = search_threshold(problem, problem.size) < MASKING_SHARE * (problem.size - 3)
    return problem.has_tones and problem.manifold.rank > 2 and roomy


def _only_peak(problem: Problem) -> _Peak | None:
    """The highest peak, if it holds most of the one Doppler that stands out, and no other lobe comes near."""
    dopplers = problem.spectrum.prominent(PROMINENT)
    if len(dopplers) != 1:
        return None
    snapshots = problem.data @ problem.tones(dopplers)[0, 0].conj()
    cell = Cell(problem, float(dopplers[0]), snapshots, snapshots[:0])
    grid, gains = scan(cell, problem.curvature)
    best = int(gains[0].argmax())
    gain, point = float(gains[0, best]), grid.top(gains[0], best)
    point[DOPPLER], point[CURVATURE] = cell.doppler, problem.curvature
    gains[0, problem.manifold.beamwidths(grid.points, point) < OWN_LOBE] = 0
    rival, energy = float(gains.max()), np.vdot(snapshots, snapshots).real - problem.spectrum.floor
    return _Peak(point, gain, rival) if GRID_LOSS * energy < gain and rival < GRID_LOSS * gain else None


def _are_plain(fits: LoneFits, gains: RealArray, rivals: RealArray) -> BoolArray:
    """Which targets are strong, without a rival, where they should be, and fitted well on every receiver."""
    problem, manifold, energies, noises = fits.problem, fits.problem.manifold, fits.energies, fits.noises
    thresholds = [search_threshold(each, fits.noise_dof) for each in fits.stack.problems] * noises
    return np.asarray(
        (energies > BEYOND_DOUBT * thresholds)
        # This close to rounding, the noise is no longer the difference of two energies.
        & (noises > 100 * fits.stack.noise_floor)
        & (gains > GRID_LOSS * energies)
        & (rivals < GRID_LOSS * (energies - (UNLIKELY + DECISIVE) * noises))
        & (penalties(problem, fits.points) == 0)
        & (np.abs(fits.points[:, CURVATURE] - fits.stack.curvature) * manifold.bend < ASTRAY)
        & (fits.cell_excess < GROSS_ERROR * (1 - fits.cell_load / manifold.size) * energies)
        & ~are_quiet(fits.heard, manifold.shape[0] * manifold.shape[1], noises[:, None]).any(axis=1)
    )


def _is_alone(fits: LoneFits, row: int) -> bool:
    """Whether the residual holds no other target and no fluctuating echo."""
    problem, tone, noise = fits.stack.problems[row], fits.tones[row], float(fits.noises[row])
    signature, residue = fits.signatures[row], fits.cell_residuals[row]
    # All that lies at the target's own Doppler is in its cell.
    elsewhere = problem.data - (fits.amplitudes[row] * signature + residue)[:, None] * tone
    track = signature.conj() @ elsewhere[0]
    if (energy := np.vdot(track, track).real) > UNSTEADY * fits.energies[row]:
        spread = beyond_tones(problem, np.array([energy]), fits.costs[row], fits.dof, noise)
        if spread > UNSTEADY * fits.energies[row]:
            return False
    if holds_emitter(problem, elsewhere.swapaxes(1, 2), problem.pulses - 1):
        return False

    cell = _likeliest_cell(fits, row, elsewhere + residue[:, None] * tone)
    candidates = _candidates(fits, row, cell)
    if candidates and all(_is_ghost(fits, row, cell, point, gain) for point, gain in candidates):
        candidates = _candidates(fits, row, _likeliest_cell(fits, row, elsewhere))
    return not candidates


def _likeliest_cell(fits: LoneFits, row: int, residual: ComplexArray) -> Cell:
    problem = fits.stack.problems[row]
    doppler = likeliest_doppler(problem, Spectrum(residual), fits.costs[row] / fits.dof)
    matched = problem.tones(np.array([doppler]))[0, 0].conj()
    shadow = fits.signatures[row, None] * (fits.tones[row] @ matched)
    return Cell(problem, doppler, residual @ matched, shadow)


def _candidates(fits: LoneFits, row: int, cell: Cell) -> list[tuple[RealArray, float]]:
    """The best place in a cell and the best that is no alias, with their gains; but only those that
    refining might lift above the threshold."""
    problem, gains = cell.problem, scan(cell, cell.problem.curvature)[1]
    threshold = fits.noises[row] * search_threshold(problem, fits.noise_dof)
    if gains.max() < PROMISING * threshold:
        return []
    # Far from the target a candidate can win back only what the grid has lost, and the noise can fall only
    # by what it takes.
    kept = GRID_LOSS ** (problem.manifold.angles / 2) * (1 - threshold / (fits.noises[row] * fits.noise_dof))
    found = []
    for best in {int(gains.argmax()), int(gains[0].argmax())}:
        point, gain = places(cell, problem.curvature, *divmod(best, gains.shape[1])), float(gains.flat[best])
        if gain >= threshold * (kept if _is_far(problem, point, fits.points[row]) else PROMISING):
            found.append((point, gain))
    return found


def _is_far(problem: Problem, point: RealArray, own: RealArray) -> bool:
    """Whether the target at `own` would stay where it is if one were added at `point`."""
    manifold, bins = problem.manifold, problem.pulses * abs((point[DOPPLER] - own[DOPPLER] + 0.5) % 1 - 0.5)
    return bool(bins > NEAR or (manifold.rank >= _LARGE and manifold.beamwidths(point, own) > NEAR))


def _is_ghost(fits: LoneFits, row: int, cell: Cell, point: RealArray, gain: float) -> bool:
    """Whether a candidate is the target's residue by a wide margin. Several true ones look much like that."""
    gain *= MOST_GROWTH
    problem, own, coherence = cell.problem, fits.points[row], np.vdot(cell.shadow, cell.shadow).real
    if coherence < 0.5:
        return False
    near = problem.manifold.beamwidths(point, own) < NEAR
    if near and is_taper(gain, coherence * fits.energies[row], fits.noises[row]):
        return True
    # Off its top, a true target would leave enough of itself behind to pass for residue.
    (point,), _ = climb(cell, point[None], float(fits.noises[row]))
    return judge(Fit(problem, np.array([own, point])), 1, gain, settled=False) is Verdict.GHOST


def _results(fits: LoneFits) -> list[Result]:
    angles, no = fits.problem.manifold.angles, np.zeros(len(fits), bool)
    fisher = fits.information * (2 / error_levels(fits, no))[:, None, None]
    roots = inverse_roots(fisher, fits.stack.precision, angles)
    targets = describe(fits, roots @ roots.swapaxes(1, 2), no, no)
    factors = factors_of(fits, list(range(len(fits))))
    return [
        Result(
            "ml",
            (target,),
            fits.problem.name,
            target.flags,
            factors=Factors(*(factor[:, row, None] for factor in factors)),
        )
        for row, target in enumerate(targets)
    ]
