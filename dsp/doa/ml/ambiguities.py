"""Other places that explain an echo as well: grating lobes, mirror images and Doppler aliases."""

from dataclasses import replace

import numpy as np

from tbmimo.dsp.array.grid import GRID_LOSS
from tbmimo.dsp.array.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.array.slow_time import slow_time_of
from tbmimo.dsp.array.steering import TINY, power
from tbmimo.dsp.detect.spill import max_error
from tbmimo.dsp.doa.ml.disturbance import Disturbance
from tbmimo.dsp.doa.ml.fit import refine
from tbmimo.dsp.doa.ml.model import Echoes
from tbmimo.dsp.doa.ml.search import UNLIKELY, lobes, prior_odds
from tbmimo.model.arrays import BoolArray, RealArray

#: Another lobe is ruled out by log-odds of this much: 100 to 1.
DECISIVE = float(np.log(100))
#: So many other lobes of each echo are refined and compared.
_LOBES = 3
#: Lobes whose energies differ by less than this share are a tie, however little noise there is.
_TIE = 1e-6
#: Places within so many beamwidths share more than half their power, and are one lobe: sinc(0.4)^2 = 0.57.
_SAME_LOBE = 0.4
#: An echo moves for log-odds of this much, 1.4 to 1, so that it does not go back and forth between equals.
_WORTH_A_MOVE = UNLIKELY / 20


def compare_lobes(disturbance: Disturbance, levels: RealArray) -> tuple[Echoes | None, BoolArray]:
    """The echoes with some moved to a likelier lobe, or None if none is; and which are ambiguous.

    `levels` (B, L) is the disturbance that each echo's angle has to bear. Each is judged alone in its cell,
    with the other echoes subtracted.
    """
    fit, cells = disturbance.fit, disturbance.of_echoes.cells
    clusters, echoes, manifold = fit.clusters, fit.echoes, fit.clusters.manifold
    ambiguous, energies = np.zeros(echoes.active.shape, bool), disturbance.energies
    snapshots = cells.residual + np.sqrt(energies)[..., None] * fit.steering
    dopplers = (echoes.points[..., DOPPLER] + 0.5) % 1 - 0.5
    powers = clusters.steered(snapshots, dopplers, aliases=True).real[echoes.active]
    rows, index = echoes.active.nonzero()
    own, energy, snapshots = echoes.points[rows, index], energies[rows, index], snapshots[rows, index]
    level = (levels * disturbance.variance_inflation)[rows, index] + _TIE * energy
    # A level that was measured on few values may be far too low, but no usable array's errors exceed this.
    side = min(side for side in (manifold.shape[2], manifold.size // manifold.shape[2]) if side > 1)
    errors = (cells.max_errors + max_error(manifold) * energies) * (cells.excess > 0)
    surely = level + errors[rows, index] / side

    alias = np.rint(own[:, DOPPLER] - dopplers[rows, index]).astype(int) % clusters.aliases
    powers[np.arange(len(rows)), alias] *= ~clusters.grid.near(own[:, :3])
    gaps = energy - powers.reshape(len(rows), -1).max(axis=1) / GRID_LOSS
    if not np.count_nonzero(gaps < surely * (DECISIVE + 2 * UNLIKELY)):
        return None, ambiguous
    contested = gaps < surely * (DECISIVE - prior_odds(clusters, own))
    if clusters.hurried:
        contested &= ~disturbance.poor[rows, index]
    if not len(near := contested.nonzero()[0]):
        return None, ambiguous
    rows, index, own, level, surely = rows[near], index[near], own[near], level[near], surely[near]
    others, _ = lobes(clusters, powers[near], level, dopplers[rows, index], _LOBES)
    others[..., CURVATURE] = own[:, None, CURVATURE]
    starts = np.concatenate([own[:, None], others], axis=1).reshape(-1, 1, 5)

    sizes = power(snapshots[near]).sum(axis=1) + TINY
    copies = np.arange(len(near)).repeat(1 + _LOBES)
    alone = replace(
        clusters,
        slow=slow_time_of(1),
        data=(snapshots[near] / np.sqrt(sizes)[:, None])[copies, :, None, None],
        curvature=clusters.curvature[rows][copies],
        shifts=np.zeros(len(copies)),
        floor=np.zeros((len(copies), 1)),
        background=None,
    )
    variance = (fit.variance[rows] / sizes).clip(max=1e-3)[copies]
    steps = manifold.angles * (1 if clusters.hurried else 3)
    trials = refine(alone, Echoes.tones(starts, np.ones((len(starts), 1), bool), 1), variance, 0.0, steps)
    points = trials.echoes.points.reshape(len(near), -1, 5)
    costs = trials.cost.reshape(len(near), -1) * sizes[:, None]
    gains = costs[:, :1] - costs
    # Student's t in place of the normal distribution, where the level comes from the cell's own residual.
    dof = np.where(cells.excess > 0, cells.dof, 1e9)[rows, index, None]
    evidence = np.maximum(
        dof * np.log1p(np.abs(gains) / (dof * level[:, None])), np.abs(gains) / surely[:, None]
    )
    priors = prior_odds(clusters, points)
    apart = (manifold.beamwidths(points, points[:, :1]) > _SAME_LOBE) | (
        np.abs(points - points[:, :1])[..., DOPPLER] > 0.5
    )
    odds = np.where(apart, np.sign(gains) * evidence + priors - priors[:, :1], -np.inf)
    best, each = odds.argmax(axis=1), np.arange(len(near))
    ambiguous[rows, index] = np.abs(odds[each, best]) < DECISIVE
    if not (moves := odds[each, best] > _WORTH_A_MOVE).any():
        return None, ambiguous
    moved = echoes.points.copy()
    moved[rows[moves], index[moves]] = points[each, best][moves]
    return replace(echoes, points=moved), ambiguous
