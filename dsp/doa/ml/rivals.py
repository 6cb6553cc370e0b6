"""Other places that explain a target as well: grating lobes, mirror images and Doppler aliases."""

from typing import NamedTuple

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, once_per_fit
from tbmimo.dsp.doa.ml.grid import GRID_LOSS, grid_of
from tbmimo.dsp.doa.ml.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.doa.ml.mismatch import poorly_fitted, residue_levels
from tbmimo.dsp.doa.ml.refine import refine
from tbmimo.dsp.doa.ml.search import UNLIKELY, Cell, climb, peaks, penalties, shadow_of
from tbmimo.model.arrays import BoolArray, RealArray

#: A rival is ruled out by log-odds of this much: a hundred to one.
DECISIVE = 4.6
#: Beams within so many beamwidths of a target are its own lobe.
OWN_LOBE = 0.6
#: Peaks whose heights differ by less than this share are a tie, however little noise there is.
_TIE = 1e-6
#: Each move costs a search for every target, and data that fit no model offer moves without end.
_MOST_MOVES = 5
_MOST_REVIEWED = 8


class Rival(NamedTuple):
    #: In its favour.
    log_odds: float
    point: RealArray
    #: The energy that makes one unit of log-odds.
    level: float


def review(fit: Fit) -> Fit:
    """Move targets to likelier rivals. Returns the same object if none moves."""
    for _ in range(min(2 * len(fit), _MOST_MOVES) if len(fit) <= _MOST_REVIEWED else 1):
        for index, rival in enumerate(_rivals(fit)):
            if rival is None or rival.log_odds < 0.1:
                continue
            points = fit.points.copy()
            points[index] = rival.point
            trial = refine(Fit(fit.problem, points))
            odds = penalties(fit.problem, fit.points).sum() - penalties(fit.problem, trial.points).sum()
            if (fit.cost - trial.cost) / rival.level + odds > 0.1:
                fit = trial
                break
        else:
            break
    return fit


def ambiguous(fit: Fit) -> list[bool]:
    """Which targets have a rival that is not ruled out."""
    return [rival is not None and rival.log_odds > -DECISIVE for rival in _rivals(fit)]


@once_per_fit
def _rivals(fit: Fit) -> list[Rival | None]:
    return [None if alone else _best_rival(fit, index) for index, alone in enumerate(_unrivalled(fit))]


def _unrivalled(fit: Fit) -> BoolArray:
    """A quick look at all targets at once: for which does no other lobe come anywhere near?"""
    problem, manifold = fit.problem, fit.problem.manifold
    if not len(fit) or problem.nuisance is not None or fit.inflation.max() > 1.2 or poorly_fitted(fit).any():
        return np.zeros(len(fit), bool)
    grid = grid_of(manifold, float(fit.points[0, CURVATURE]))
    echoes = fit.signatures + fit.cell_residuals / np.sqrt(fit.energies + 1e-200)[:, None]
    if manifold.staggered:
        echoes *= manifold.slot_phases(-fit.points[:, DOPPLER])
    shares = grid.powers(echoes, problem.has_aliases)
    own = manifold.beamwidths(grid.points[:, None], fit.points) < OWN_LOBE
    # A target that its own lobe does not find has another curvature than the grid.
    focused = (shares[0] * own).max(axis=0) > GRID_LOSS
    shares[0][own] = 0
    room = 1 - (UNLIKELY + DECISIVE) * fit.noise / (fit.gains * fit.signal_shares + 1e-200)
    return np.asarray(focused & (shares.max(axis=(0, 1)) * fit.inflation.max() < GRID_LOSS * room))


def _best_rival(fit: Fit, index: int) -> Rival | None:
    """The likeliest other lobe for one target, with the others held where they are."""
    problem, own = fit.problem, fit.points[index]
    shadow, signature = shadow_of(fit, fit.tones[index], skip=index), fit.signatures[index]
    echo = np.sqrt(fit.energies[index]) * (signature - (shadow.conj() @ signature) @ shadow)
    cell = Cell(problem, float(own[DOPPLER]), (fit.cell_residuals[index] + echo)[None], shadow)
    level = fit.noise / fit.signal_shares[index] + _TIE * fit.gains[index]
    excess, residue = float(fit.cell_excess[index]), 0.0
    if excess:
        residue = residue_levels(fit, np.array([index]), np.array([index]), signature[None, None])[0].max()
    if problem.has_aliases:
        cell = cell._replace(doppler=(cell.doppler + 0.5) % 1 - 0.5)
    points, _ = peaks(cell, float(own[CURVATURE]), slack=(UNLIKELY + DECISIVE) * (level + residue))
    points = points[_apart(fit, points, own)]
    if not len(points):
        return None
    points, gains = climb(cell, np.concatenate([own[None], points]), level)
    if excess:
        # What a rival would explain is not the array's error.
        level += residue * max(1 - (gains.max() - gains[0]) / excess, 0)
    odds = gains / level - penalties(problem, points)
    odds = np.where(_apart(fit, points, points[0]), odds - odds[0], -np.inf)
    best = int(odds.argmax())
    return Rival(float(odds[best]), points[best], float(level))


def _apart(fit: Fit, points: RealArray, own: RealArray) -> BoolArray:
    elsewhere = fit.problem.manifold.beamwidths(points, own) > 0.4
    return np.asarray(elsewhere | (np.abs(points[:, DOPPLER] - own[DOPPLER]) > 0.5))
