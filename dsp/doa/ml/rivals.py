"""Other places that explain a target as well: grating lobes, mirror images and Doppler aliases."""

from weakref import WeakKeyDictionary

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit
from tbmimo.dsp.doa.ml.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.doa.ml.mismatch import residue_levels
from tbmimo.dsp.doa.ml.refine import refine
from tbmimo.dsp.doa.ml.search import UNLIKELY, Cell, climb, peaks, penalties, shadow_of
from tbmimo.model.arrays import RealArray

#: A rival is ruled out by log-odds of this much: a hundred to one.
_DECISIVE = 4.6
#: Peaks whose heights differ by less than this share are a tie, however little noise there is.
_TIE = 1e-6

Rival = tuple[float, RealArray, float]
_found: WeakKeyDictionary[Fit, list[Rival | None]] = WeakKeyDictionary()


def review(fit: Fit) -> Fit:
    """Move targets to likelier rivals. Returns the same object if none moves."""
    for _ in range(2 * len(fit)):
        for index, rival in enumerate(_rivals(fit)):
            if rival is None or rival[0] < 0.1:
                continue
            points = fit.points.copy()
            points[index] = rival[1]
            trial = refine(Fit(fit.problem, points))
            odds = penalties(fit.problem, fit.points).sum() - penalties(fit.problem, trial.points).sum()
            if (fit.cost - trial.cost) / rival[2] + odds > 0.1:
                fit = trial
                break
        else:
            break
    return fit


def ambiguous(fit: Fit) -> list[bool]:
    """Which targets have a rival that is not ruled out."""
    return [rival is not None and rival[0] > -_DECISIVE for rival in _rivals(fit)]


def _rivals(fit: Fit) -> list[Rival | None]:
    if fit not in _found:
        _found[fit] = [_best_rival(fit, index) for index in range(len(fit))]
    return _found[fit]


def _best_rival(fit: Fit, index: int) -> Rival | None:
    """The log-odds of a target's best rival, its point, and the energy that makes one unit of log-odds."""
    problem, manifold, own = fit.problem, fit.problem.manifold, fit.points[index]
    shadow, signature = shadow_of(fit, fit.tones[index], skip=index), fit.signatures[index]
    echo = np.sqrt(fit.energies[index]) * (signature - (shadow.conj() @ signature) @ shadow)
    cell = Cell(problem, float(own[DOPPLER]), (fit.cell_residuals[index] + echo)[None], shadow)
    level = fit.noise / fit.signal_shares[index] + _TIE * fit.gains[index]
    if fit.cell_excess[index]:
        level += residue_levels(fit, index, signature[None])[0].max()
    aliases = manifold.staggered and problem.pulses > 1
    if aliases:
        cell = cell._replace(doppler=(cell.doppler + 0.5) % 1 - 0.5)
    points, _ = peaks(cell, float(own[CURVATURE]), aliases, slack=(UNLIKELY + _DECISIVE) * level)
    points = points[_apart(fit, points, own)]
    if not len(points):
        return None
    points, gains = climb(cell, np.concatenate([own[None], points]), level)
    odds = gains / level - penalties(problem, points)
    odds = np.where(_apart(fit, points, points[0]), odds - odds[0], -np.inf)
    best = int(odds.argmax())
    return float(odds[best]), points[best], float(level)


def _apart(fit: Fit, points: RealArray, own: RealArray) -> RealArray:
    elsewhere = fit.problem.manifold.beamwidths(points, own) > 0.4
    return np.asarray(elsewhere | (np.abs(points[:, DOPPLER] - own[DOPPLER]) > 0.5))
