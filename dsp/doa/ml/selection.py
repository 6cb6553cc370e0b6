"""Choosing the signal model: the full one while it holds, and a freer one where it fails."""

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.dsp.doa.ml.ghosts import TWINS
from tbmimo.dsp.doa.ml.grid import grid_of
from tbmimo.dsp.doa.ml.mismatch import fluctuations, poorly_fitted
from tbmimo.dsp.doa.ml.problem import Problem
from tbmimo.dsp.doa.ml.pursuit import Count, count, nothing
from tbmimo.dsp.doa.ml.threshold import charge, free_threshold
from tbmimo.model.arrays import BoolArray, ComplexArray

#: An echo is no tone once this share of it is left over.
UNSTEADY = 0.03


def with_best_slow_time(tones: Count) -> Count:
    """Keep a count of tones, or count again with free slow time if echoes are not pure tones."""
    fit, problem = tones.fit, tones.fit.problem
    if not problem.has_tones:
        return tones
    twins = _twins(fit)
    echoes = np.minimum(twins @ fit.energies, fit.energies.max(initial=0))
    unsteady = np.any(fluctuations(fit) > UNSTEADY * echoes)
    # Enough tones imitate any fluctuation.
    crowded = np.any(twins.sum(axis=1) >= (3 if problem.pulses > 4 else 2))
    if not (unsteady or crowded or holds_emitter(problem, *_beside_tones(fit))):
        return tones
    free = count(nothing(problem.under(free_slow_time=True)))
    if crowded and not unsteady and np.any(_twins(free.fit).sum(axis=1) > 1):
        return tones
    return free if len(free.fit) and _explains_better(free.fit, fit) else tones


def with_best_receive(poor: Count) -> Count:
    """Count again without trusting the receivers, and keep that if it mends a poor fit."""
    fit, model = poor.fit, poor.fit.problem.model
    if model.free_receive or len(model.receivers) < 2:
        return poor
    freed = fit.problem.under(free_receive=True)
    if not freed.most_targets:
        return poor
    free = count(nothing(freed))
    halved = (fit.cost + 1.1 * fit.noise * fit.dof) / 2
    return free if len(free.fit) and free.fit.cost < halved and not poorly_fitted(free.fit).any() else poor


def _twins(fit: Fit) -> BoolArray:
    """Which pairs of targets the array sees in the same direction."""
    return fit.separations < TWINS / 2


def _beside_tones(fit: Fit) -> tuple[ComplexArray, int]:
    """The residual (F, Q, P) without all that lies at the targets' tones, and how many pulses that leaves."""
    rows = fit.residual.swapaxes(1, 2)
    if not len(fit):
        return rows, fit.problem.pulses
    _, values, basis = np.linalg.svd(fit.tones, full_matrices=False)
    basis = basis[values > 1e-3]
    return rows - basis.T @ (basis.conj() @ rows), fit.problem.pulses - len(basis)


def holds_emitter(problem: Problem, rows: ComplexArray, pulses: int) -> bool:
    """Whether such a residual has more power from some direction than noise would."""
    rows = rows.reshape(-1, problem.manifold.size)
    energy, columns = float(np.vdot(rows, rows).real), problem.columns * pulses
    if energy < problem.size * problem.noise_floor or pulses < 1:
        return False
    if len(rows) > 2 * rows.shape[1]:
        values, vectors = np.linalg.eigh(rows.T @ rows.conj())
        rows = (vectors * np.sqrt(np.abs(values))).T
    best = float(
        (grid_of(problem.manifold, problem.curvature).powers(rows) @ np.ones(len(rows), np.float32)).max()
    )
    dof = columns * (problem.manifold.size - 1)
    # Where emitters fill the array no direction stands out, but the weakest one falls short of the mean.
    if len(rows) == problem.manifold.size and columns > 4 * len(rows):
        weakest = float(power(rows).sum(axis=1).min())
        if weakest * len(rows) < 0.5 * (1 - (len(rows) / columns) ** 0.5) ** 2 * energy:
            return True
    return bool(best > (energy - best) / dof * free_threshold(problem, columns, dof))


def _explains_better(free: Fit, tones: Fit) -> bool:
    """Compare the costs, with each target charged what noise could gain in its place."""
    surcharge = (charge(free) - charge(tones)) * min(free.noise, tones.noise)
    if not free.cell_excess.any():
        return free.cost + surcharge < tones.cost
    # An imperfect array decides the costs, so ask instead what the tones leave outside their cells.
    leftover = (tones.noise - free.noise) * tones.noise_dof
    missed = free.energies.min() if len(tones) < len(free) else tones.problem.energy - tones.cost
    if leftover > max(UNSTEADY * missed, -surcharge, 0):
        return True
    # Tones keep close targets apart by their Dopplers, which a free fit on such an array cannot.
    apart = bool(free.inflation.max() < 1.5)
    return apart and len(free) < len(tones) and free.cost + surcharge < 1.5 * tones.cost
