"""A short cut: strong targets that lie well apart are all read off one search."""

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.dsp.doa.ml.ghosts import STRONGEST_GHOST
from tbmimo.dsp.doa.ml.grid import Grid, grid_of
from tbmimo.dsp.doa.ml.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.doa.ml.problem import Problem
from tbmimo.dsp.doa.ml.refine import FINELY_SETTLED, refine
from tbmimo.dsp.doa.ml.threshold import threshold
from tbmimo.model.arrays import RealArray

#: A peak below this share of the highest may be the sum of sidelobes, and is left to the full search.
PROMINENT = 0.25
#: So many times the threshold.
BEYOND_DOUBT = 4
_MOST_TARGETS = 6


def opening(problem: Problem, known: RealArray | None = None) -> Fit:
    """The fit of the plain targets, which is empty unless every one of them is beyond doubt.

    `known` is the point of the only plain one, where that has been found already.
    """
    points = [known] if known is not None else _plain_peaks(problem)[: problem.request.targets]
    if 0 < len(points) <= min(_MOST_TARGETS, problem.most_targets):
        fit = refine(Fit(problem, np.array(points)), tolerance=FINELY_SETTLED)
        floor = max(BEYOND_DOUBT * threshold(fit), 2 * STRONGEST_GHOST * fit.gains.max())
        roomy = fit.coherence.sum(axis=1).max() < problem.manifold.rank / 3 + 0.5
        if roomy and fit.gains.min() > floor and fit.inflation.max() < 1.3:
            return fit
    return Fit(problem, np.empty((0, 5)))


def _plain_peaks(problem: Problem) -> list[RealArray]:
    """The points of the prominent peaks in Doppler and angle, the highest first."""
    if not problem.has_tones:
        return []
    spectrum = problem.spectrum
    dopplers = spectrum.prominent(PROMINENT)
    if not 0 < len(dopplers) <= _MOST_TARGETS:
        return []
    cells = Fit.at_tones(problem.data, problem.tones(dopplers)[0])
    energies = power(cells).sum(axis=(1, 2)) - (spectrum.floor if problem.pulses >= 8 else 0)
    if problem.manifold.staggered:
        cells *= problem.manifold.slot_phases(-dopplers[:, None])
    grid = grid_of(problem.manifold, problem.search_curvature)
    gains = grid.powers(cells.reshape(-1, cells.shape[2]))[0].reshape(-1, *cells.shape[:2]).sum(axis=2)
    gains[grid.outside] = 0
    found: list[tuple[float, RealArray]] = []
    for doppler, profile, energy in zip(dopplers, gains.T, energies, strict=True):
        peaks = _separate(grid, profile)
        # Peaks that hold more energy than their cell are lobes of one another; less, and something is amiss.
        if not 0.7 * energy < profile[peaks].sum() < 1.25 * energy:
            return []
        points = np.array([grid.top(profile, peak) for peak in peaks])
        points[:, DOPPLER], points[:, CURVATURE] = doppler, problem.search_curvature
        found += zip(profile[peaks], points, strict=True)
    return [point for _, point in sorted(found, key=lambda pair: -pair[0])]


def _separate(grid: Grid, profile: RealArray) -> list[int]:
    """The prominent peaks that lie outside each other's main lobes."""
    high = np.flatnonzero(profile >= PROMINENT * profile.max())
    points, heights = grid.points[high], profile[high]
    peaks: list[int] = []
    while len(peaks) <= _MOST_TARGETS and heights[best := heights.argmax()] > 0:
        peaks.append(int(high[best]))
        heights[grid.manifold.beamwidths(points, points[best]) < 1] = 0
    return peaks
