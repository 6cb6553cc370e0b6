"""Joint Levenberg-Marquardt steps on all targets' angles, Dopplers and curvatures."""

from typing import NamedTuple

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.dsp.doa.ml.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.doa.ml.problem import Problem
from tbmimo.model.arrays import ComplexArray, RealArray

_MOST_STEPS = 60
#: Steps end when the cost would fall by less than this many noise powers: a tenth of a standard error.
_SETTLED = 0.005
#: The same for plain targets, whose steps are few and sure: a thirtieth.
FINELY_SETTLED = 0.0005
#: The standard deviation of a Doppler that may be anywhere within half a cycle per pulse.
ANY_DOPPLER = 12**-0.5
#: No array matches its model better than this, so a faint hint in the data never overrules a prior.
BEST_MATCH = 1e-5


class Prior(NamedTuple):
    """Gaussian beliefs about the parameters, each (parameters, L). A precision of 0 is no belief."""

    mean: RealArray
    precision: RealArray


def mean_doppler(histories: ComplexArray) -> tuple[RealArray, RealArray]:
    """The mean Doppler of histories (L, any, pulses) from pulse to pulse, and its standard deviation."""
    pairs = histories.shape[2] - 1
    if pairs == 0:
        return np.zeros(len(histories)), np.full(len(histories), ANY_DOPPLER)
    lagged = np.sum(histories[..., 1:] * histories[..., :-1].conj(), axis=(1, 2))
    energy = power(histories).sum(axis=(1, 2)) * pairs / (pairs + 1)
    steadiness = np.clip(power(lagged) / (energy**2 + 1e-200), 1e-9, 1 - 1e-4)
    # Twice the error of independent pairs, since a narrow spectrum makes neighbouring ones alike.
    std = np.sqrt((1 - steadiness) / (2 * pairs * steadiness)) / np.pi
    steady = steadiness > min(6 / pairs, 0.8)
    return np.where(steady, np.angle(lagged) / (2 * np.pi), 0.0), np.where(steady, std, ANY_DOPPLER)


def prior_of(fit: Fit) -> Prior:
    """What is believed of curvature, and of a Doppler that only the slots' timing shows."""
    problem = fit.problem
    mean, precision = np.zeros((2, problem.parameters, len(fit)))
    if problem.curved:
        mean[problem.manifold.angles] = problem.curvature
        precision[problem.manifold.angles] = problem.curvature_std**-2
    if problem.has_doppler and not problem.has_tones:
        doppler, std = mean_doppler(problem.histories(fit.amplitudes))
        aliases = np.where(std < ANY_DOPPLER, np.round(fit.points[:, DOPPLER] - doppler), 0)
        mean[-1], precision[-1] = doppler + aliases, std**-2.0
    return Prior(mean, precision)


def hessian(fit: Fit) -> RealArray:
    """`Fit.information` without the part that noise in free amplitudes adds to it."""
    if fit.problem.columns == 1:
        return fit.information
    scale = np.tile(np.sqrt(fit.signal_shares), fit.problem.parameters)
    return np.asarray(fit.information * np.outer(scale, scale))


def refine(fit: Fit, noise_cost: float = np.inf, tolerance: float = _SETTLED) -> Fit:
    """The nearest minimum of the cost.

    While the cost is far above `noise_cost` targets are still missing, so a rough minimum will do.
    """
    if not len(fit):
        return fit
    problem, prior = fit.problem, prior_of(fit)
    weight = prior.precision
    if weight.any():
        level = fit.noise + BEST_MATCH * np.minimum(fit.energies, problem.energy)
        weight = weight * level / 2

    def objective(candidate: Fit) -> tuple[float, RealArray]:
        offset = _believed(candidate) - prior.mean
        pull = (weight * offset).ravel()
        return candidate.cost + float(pull @ offset.ravel()), pull

    (value, pull), damping = objective(fit), 1e-9
    for _ in range(_MOST_STEPS):
        matrix, gradient = hessian(fit), fit.gradient - pull
        diagonal = np.abs(matrix.diagonal()) + 1e-9 * problem.noise_floor
        step = np.linalg.solve(matrix + np.diag(weight.ravel() + damping * diagonal), gradient)
        fit.pending = abs(float(step @ gradient))
        settled = tolerance * max(fit.cost / fit.dof, problem.noise_floor)
        if fit.pending < max(settled, 0.02 * (fit.cost - noise_cost)):
            break
        trial = Fit(problem, moved(problem, fit.points, step.reshape(-1, len(fit))))
        trial_value, trial_pull = objective(trial)
        if trial_value >= value:
            damping = max(10 * damping, 1e-4)
            continue
        fell, promised = value - trial_value, fit.pending
        fit, value, pull = trial, trial_value, trial_pull
        damping = damping / 10 if fell > 0.25 * promised else max(4 * damping, 1e-4)
        if fell < settled:
            break
    return fit


def _believed(fit: Fit) -> RealArray:
    """The parameters that a prior may bear on, laid out as the prior is."""
    values = np.zeros((fit.problem.parameters, len(fit)))
    if fit.problem.curved:
        values[fit.problem.manifold.angles] = fit.points[:, CURVATURE]
    if fit.problem.has_doppler:
        values[-1] = fit.points[:, DOPPLER]
    return values


def moved(problem: Problem, points: RealArray, step: RealArray, jointly: bool = True) -> RealArray:
    """The points after a step (parameters, L), shortened so that no target leaps off its own peak."""
    manifold, axis = problem.manifold, None if jointly else 0
    leap = np.abs(step[: manifold.angles]).max(axis=axis) * manifold.aperture.max()
    if problem.has_tones:
        leap = np.maximum(leap, np.abs(step[-1:]).max(axis=axis) * problem.pulses)
    step = step / np.maximum(2 * leap, 1)
    points = manifold.turned(points, step[: manifold.angles])
    if problem.curved:
        tightest = 0.8 / manifold.radius
        curvatures = points[:, CURVATURE] + step[manifold.angles]
        points[:, CURVATURE] = np.minimum(np.maximum(curvatures, -tightest), tightest)
    if problem.has_doppler:
        points[:, DOPPLER] += step[-1]
    return points
