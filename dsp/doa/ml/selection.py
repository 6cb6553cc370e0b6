"""Choosing the signal model: the full one while it holds, and a freer one where it fails."""

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.dsp.doa.ml.grid import grid_of
from tbmimo.dsp.doa.ml.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.doa.ml.mismatch import STRONGEST_GHOST, TWINS, fluctuations, mixes_aliases, poorly_fitted
from tbmimo.dsp.doa.ml.pursuit import Count, count, nothing
from tbmimo.dsp.doa.ml.report import covariances
from tbmimo.dsp.doa.ml.search import aliases_of, penalties
from tbmimo.dsp.doa.ml.threshold import charge, free_threshold
from tbmimo.model.arrays import BoolArray, RealArray

#: An echo is no tone once this share of it is left over.
_UNSTEADY = 0.03
#: Tones in one direction that lie within this many Doppler bins may be parts of one target.
_NEIGHBOURING_BINS = 2.5


def with_best_start(first: Count) -> Count:
    """Count again where the first search may have gone astray, and keep the likeliest outcome."""
    best, problem = first, first.fit.problem
    for offset in _curvature_offsets(first.fit):
        best = likelier(best, count(nothing(problem.under(curvature_offset=offset))))
    if aliases_of(problem, best.fit.points).any():
        plain = count(nothing(best.fit.problem.under(aliases=False)))
        plain = Count(Fit(best.fit.problem, plain.fit.points), plain.limited)
        best = plain if mixes_aliases(best.fit).any() else likelier(best, plain)
    return best


def _curvature_offsets(fit: Fit) -> list[float]:
    """Other curvatures to search at, if the gate's is doubtful enough to blur a peak and is not borne out."""
    problem, manifold = fit.problem, fit.problem.manifold
    blur = problem.curvature_std * manifold.bend
    astray = np.abs(fit.points[:, CURVATURE] - problem.curvature).max(initial=0) * manifold.bend
    if blur < 1 or (len(fit) and astray < 1.5 and not poorly_fitted(fit).any()):
        return []
    low, high = (-2, 2) if problem.curvature else (0, 4)
    offsets = np.linspace(low, high, min(2 * int(np.ceil(blur)), 12) + 1)
    return [
        float(x)
        for x in offsets
        if x and (problem.curvature + x * problem.curvature_std) * manifold.radius < 0.8
    ]


def likelier(first: Count, second: Count) -> Count:
    """The one with the lower cost, after each target is charged what noise or residue could gain."""
    fits = first.fit, second.fit
    level = min(fit.noise + fit.cell_excess.max(initial=0) / fit.problem.manifold.size for fit in fits)
    scores = [fit.cost / level + charge(fit) + penalties(fit.problem, fit.points).sum() for fit in fits]
    return second if scores[1] < scores[0] - 1 else first


def with_best_slow_time(tones: Count) -> Count:
    """Keep a count of tones, or count again with free slow time if echoes are not pure tones."""
    fit, problem = tones.fit, tones.fit.problem
    if not problem.has_tones:
        return tones
    unsteady = bool(
        np.any(
            fluctuations(fit)
            > _UNSTEADY * np.minimum(fit.energies.max(initial=0), _twins(fit) @ fit.energies)
        )
    )
    crowded = bool(np.any(_twins(fit).sum(axis=1) >= (3 if problem.pulses > 4 else 2)))
    if not (unsteady or crowded or _holds_emitter(fit)):
        return tones
    freed = problem.under(free_slow_time=True)
    if not freed.most_targets:
        return tones
    free = count(nothing(freed))
    if crowded and not unsteady and np.any(_twins(free.fit).sum(axis=1) > 1):
        return tones
    return free if _explains_better(free.fit, fit) else tones


def _twins(fit: Fit) -> RealArray:
    """1 for each pair of targets that the array sees in about the same direction."""
    return np.asarray(1.0 * (fit.separations < TWINS / 2))


def _holds_emitter(fit: Fit) -> bool:
    """Whether the residual, away from the tones, has more power from some direction than noise would."""
    problem = fit.problem
    rows = fit.residual.swapaxes(1, 2)
    pulses = problem.pulses
    if len(fit):
        _, values, basis = np.linalg.svd(fit.tones, full_matrices=False)
        basis = basis[values > 1e-3]
        rows = rows - basis.T @ (basis.conj() @ rows)
        pulses -= len(basis)
    rows = rows.reshape(-1, problem.manifold.size)
    energy, columns = float(np.vdot(rows, rows).real), problem.columns * pulses
    if energy < problem.size * problem.noise_floor or pulses < 1:
        return False
    if len(rows) > 2 * rows.shape[1]:
        values, vectors = np.linalg.eigh(rows.T @ rows.conj())
        rows = (vectors * np.sqrt(np.abs(values))).T
    best = float(power(grid_of(problem.manifold, problem.curvature).outputs(rows)).sum(axis=2).max())
    dof = columns * (problem.manifold.size - 1)
    # Where emitters fill the array no direction stands out, but the weakest one falls short of the mean.
    if len(rows) == problem.manifold.size and columns > 4 * len(rows):
        weakest = float(power(rows).sum(axis=1).min())
        if weakest * len(rows) < 0.5 * (1 - (len(rows) / columns) ** 0.5) ** 2 * energy:
            return True
    return best > (energy - best) / dof * free_threshold(problem, columns, dof)


def _explains_better(free: Fit, tones: Fit) -> bool:
    """Compare the costs, with each target charged what noise could gain in its place."""
    if not len(free):
        return False
    noise = min(free.noise, tones.noise)
    charges = [charge(fit) * noise for fit in (free, tones)]
    if not free.cell_excess.any():
        return free.cost + charges[0] < tones.cost + charges[1]
    # An imperfect array decides the costs, so ask instead what each leaves outside the targets' cells.
    leftover = (tones.noise - free.noise) * tones.noise_dof
    if leftover > max(
        _UNSTEADY * float(np.minimum(free.energies, free.problem.energy).min()), charges[0] - charges[1]
    ):
        if leftover > _UNSTEADY * (tones.problem.energy - tones.cost) or len(tones) < len(free):
            return True
    # Tones keep close targets apart by their Dopplers, which a free fit on such an array cannot.
    apart = bool(free.inflation.max() < 1.5)
    return apart and len(free) < len(tones) and free.cost + charges[0] < 1.5 * tones.cost + charges[1]


def with_best_receive(trusting: Count) -> Count:
    """After a poor fit, count again without trusting the receivers. If that fails too, thin out the crowd."""
    fit, problem = trusting.fit, trusting.fit.problem
    if not problem.model.free_receive and len(problem.model.receivers) > 1:
        freed = problem.under(free_receive=True)
        if freed.most_targets:
            free = count(nothing(freed))
            if (
                len(free.fit)
                and free.fit.cost < 0.5 * fit.cost + 0.5 * fit.noise * fit.dof * 1.1
                and not poorly_fitted(free.fit).any()
            ):
                return free
    return trusting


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
    unequal = np.minimum.outer(fit.gains, fit.gains) < STRONGEST_GHOST * np.maximum.outer(
        strengths, strengths
    )
    return np.asarray(runs & ((runs.sum(axis=1) > 2) | unequal))


def _connected(links: BoolArray) -> BoolArray:
    """Which pairs are joined by a chain of links."""
    reach = links | np.eye(len(links), dtype=bool)
    while (further := reach @ reach).sum() > reach.sum():
        reach = further
    return reach


def dead_receivers(fit: Fit) -> tuple[int, ...]:
    """Receivers that hear nothing of echoes that the typical one hears well. Interference can do that too."""
    problem = fit.problem
    receivers = problem.model.receivers
    if len(receivers) < 2 or not len(fit):
        return ()
    data = problem.data
    columns = problem.pulses
    if problem.has_tones:
        data, columns = Fit.at_tones(data, fit.tones[[fit.gains.argmax()]])[0], 1
    if problem.model.free_receive:
        if problem.model.free_slow_time:
            data = problem.histories(data[..., 0].T).swapaxes(0, 1)
        energies = power(data).reshape(len(receivers), -1).sum(axis=1)
    else:
        energies = power(data).reshape(-1, len(receivers)).sum(axis=0)
    dof = columns * problem.manifold.shape[0] * problem.manifold.shape[1]
    typical = np.sort(energies)[len(energies) // 2] - dof * fit.noise
    quiet = energies < 0.01 * typical + dof * fit.noise + 3 * (dof**0.5 + 1) * fit.noise
    if typical < 10 * (dof**0.5 + 1) * fit.noise:
        return ()
    return tuple(receiver for receiver, dead in zip(receivers, quiet, strict=True) if dead)
