"""Other starts for a search that may have gone astray."""

import math
from dataclasses import replace

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.dsp.doa.ml.manifold import CURVATURE, points_at
from tbmimo.dsp.doa.ml.mismatch import mixes_aliases, poorly_fitted
from tbmimo.dsp.doa.ml.pursuit import Count, count, extend, nothing, prune
from tbmimo.dsp.doa.ml.refine import refine
from tbmimo.dsp.doa.ml.rivals import ambiguous, review
from tbmimo.dsp.doa.ml.search import aliases_of, penalties, strongest
from tbmimo.dsp.doa.ml.threshold import charge
from tbmimo.dsp.doa.vandermonde import vandermonde
from tbmimo.model.errors import InputError
from tbmimo.model.geometry import unit_vectors

_MOST_CURVATURES = 3
#: A wavefront that differs from the gate's by so many radians, rms, casts doubt on the gate's range.
ASTRAY = 1.5
#: No curvature brings an echo into focus if its best peak holds less than this share of it.
_FOCUSED = 0.15


def with_best_start(first: Count) -> Count:
    """Count again from each start that the first outcome calls for, and keep the likeliest."""
    best, problem = first, first.fit.problem
    for other_start in _better_focused(first.fit):
        best = _likelier(best, count(other_start))
    if aliases_of(problem, best.fit.points).any():
        plain = count(nothing(best.fit.problem.under(aliases=False)))
        plain = Count(Fit(best.fit.problem, plain.fit.points), plain.limited)
        best = plain if mixes_aliases(best.fit).any() else _likelier(best, plain)
    if not poorly_fitted(best.fit).any():
        return _simplest(best)
    other = or_algebraic(best.fit)
    return best if other is best.fit else count(prune(other))


def or_algebraic(fit: Fit) -> Fit:
    """The fit that starts from the paper's solution, where that exists and ends lower."""
    problem = fit.problem
    try:
        targets = vandermonde(
            problem.tensor, problem.bench, replace(problem.request, targets=len(fit))
        ).targets
    except InputError:
        return fit
    if len(targets) != len(fit):
        return fit
    directions = np.array([unit_vectors(target.theta_deg, target.phi_deg) for target in targets])
    dopplers = np.array([target.doppler or 0.0 for target in targets])
    other = refine(Fit(problem, points_at(directions, dopplers, problem.curvature)))
    return review(other) if other.cost < fit.cost - fit.noise else fit


def _better_focused(fit: Fit) -> list[Fit]:
    """Starts at other curvatures, if the gate's is doubtful enough to blur a peak and is not borne out."""
    problem, manifold = fit.problem, fit.problem.manifold
    blur = problem.curvature_std * manifold.bend
    astray = np.abs(fit.points[:, CURVATURE] - problem.curvature).max(initial=0) * manifold.bend
    if blur < 1 or (len(fit) and astray < ASTRAY and not poorly_fitted(fit).any()):
        return []
    offsets = np.linspace(-2 if problem.curvature else 0, 4, 6 * min(math.ceil(blur / 2), 3) + 1)
    problems = [problem.under(curvature_offset=float(offset)) for offset in offsets]
    starts = [nothing(each) for each in problems if each.search_curvature * manifold.radius < 0.8]
    candidates = [strongest(start, start.residual) for start in starts]
    best = np.argsort([-candidate.gain for candidate in candidates])[:_MOST_CURVATURES]
    return [
        starts[i] for i in best if starts[i].problem.model.curvature_offset and candidates[i].share > _FOCUSED
    ]


def _simplest(found: Count) -> Count:
    """Among near-equal lobes, several wrong targets can stand in for a right one. Then try fewer."""
    fit = found.fit
    if not 2 < len(fit) <= 8 or fit.coherence.sum(axis=1).max() < 2.5:
        return found
    if any(ambiguous(fit)) or np.any((power(fit.gram) > 0.1) & (fit.separations > 2)):
        for targets in range(2, len(fit)):
            start = or_algebraic(review(extend(nothing(fit.problem), targets)))
            if (other := _likelier(found, count(start))) is not found:
                return other
    return found


def _likelier(first: Count, second: Count) -> Count:
    """The one with the lower cost, after each target is charged what noise or residue could gain."""
    fits = first.fit, second.fit
    level = min(fit.noise + fit.cell_excess.max(initial=0) / fit.problem.manifold.size for fit in fits)
    scores = [fit.cost / level + charge(fit) + penalties(fit.problem, fit.points).sum() for fit in fits]
    return second if scores[1] < scores[0] - 1 else first
