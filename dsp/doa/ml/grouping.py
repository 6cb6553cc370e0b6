"""Which fitted echoes are reported as targets of their own."""

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.dsp.doa.ml.ghosts import STRONGEST_GHOST, TWINS
from tbmimo.dsp.doa.ml.manifold import DOPPLER
from tbmimo.dsp.doa.ml.mismatch import poorly_fitted
from tbmimo.dsp.doa.ml.report import covariances
from tbmimo.model.arrays import BoolArray, RealArray

#: Tones in one direction that lie within this many Doppler bins may be parts of one target.
_NEIGHBOURING_BINS = 2.5


def distinct_targets(fit: Fit) -> list[int]:
    """The targets to report, strongest first.

    A run of neighbouring tones in one direction is one target with a Doppler spread, and a cell that the
    model does not explain holds one target for all that is known. The strongest member stands for each.
    """
    if not len(fit):
        return []
    strengths = power(fit.gram @ fit.amplitudes).sum(axis=1)
    order, poor = np.argsort(-strengths), poorly_fitted(fit)
    linked = _spread_tones(fit, strengths) | (poor & poor[:, None] & (fit.coherence > 0.25))
    if np.count_nonzero(linked) == np.count_nonzero(linked.diagonal()):
        return [int(index) for index in order]
    groups = _connected(linked)
    return [int(index) for place, index in enumerate(order) if not groups[index, order[:place]].any()]


def _spread_tones(fit: Fit, strengths: RealArray) -> BoolArray:
    """Which pairs of tones are parts of one target."""
    problem, dopplers, apart = fit.problem, fit.points[:, DOPPLER], fit.separations
    if not problem.has_tones or np.count_nonzero(apart < TWINS) == len(fit):
        return np.eye(len(fit), dtype=bool)
    bins = problem.pulses * np.abs((dopplers[:, None] - dopplers + 0.5) % 1 - 0.5)
    variance = np.trace(covariances(fit), axis1=1, axis2=2) * problem.manifold.widths[0] ** 2
    alike = apart < np.minimum(4 * np.sqrt(variance[:, None] + variance), TWINS)
    runs = _connected(alike & (bins < _NEIGHBOURING_BINS))
    # Just two comparable tones are two targets.
    stronger = np.maximum.outer(strengths, strengths)
    unequal = np.minimum.outer(fit.gains, fit.gains) < STRONGEST_GHOST * stronger
    return np.asarray(runs & ((runs.sum(axis=1) > 2) | unequal))


def _connected(links: BoolArray) -> BoolArray:
    """Which pairs are joined by a chain of links."""
    reach = links | np.eye(len(links), dtype=bool)
    while (further := reach @ reach).sum() > reach.sum():
        reach = further
    return reach
