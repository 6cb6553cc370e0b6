"""What a real array's errors leave in the residual, and when they are too large for the model.

An error in one receiver, slot or beam scales a strong echo there alone. Its residue keeps the echo's Doppler
and lies in few dimensions, where it looks far more like a target than noise of the same energy does.
"""

import math

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, Fitted, beyond_noise, once_per_fit, power
from tbmimo.dsp.doa.ml.grid import grid_of
from tbmimo.dsp.doa.ml.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.doa.ml.problem import Problem
from tbmimo.dsp.doa.ml.threshold import ratio_quantile
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray

#: The power of the array's errors, relative to the echo, at which the model no longer holds.
GROSS_ERROR = 0.1
#: Channel powers that differ by less than this share, rms, show no interference between echoes.
_EVEN = 0.35
#: The radius of a target's surroundings in beamwidths, by the number of angles: a dozen beams.
_AROUND = {1: 6.0, 2: 2.2}


def residue_levels(
    fit: Fitted, cells: IntArray, parents: IntArray, vectors: ComplexArray
) -> tuple[RealArray, RealArray]:
    """The power beyond noise that each of n parents leaves in a cell, along unit vectors (n, V, P).

    Returns it for each kind of error, (kinds, n, V), and the degrees of freedom that each was measured on,
    (kinds, n). The last kind is an error of its own in every entry.
    """
    manifold = fit.problem.manifold
    signatures = fit.signatures[parents, None].conj()
    rows = np.concatenate([fit.cell_residuals[cells, None], vectors], axis=1) * signatures
    rows = rows.reshape(*rows.shape[:2], *manifold.shape)
    weights = power(signatures).reshape(len(cells), 1, *manifold.shape)
    kinds = _error_kinds(manifold.shape)
    parts = np.empty((len(kinds), *rows.shape[:2]))
    for part, (sums, _) in zip(parts, kinds, strict=True):
        shares = power(np.einsum(sums, rows)) / (np.einsum(sums, weights) + 1e-30)
        part[:] = shares.reshape(*part.shape, -1).sum(axis=2)
    # The fit has taken the parent's amplitude and angles out of each kind's dimensions.
    dofs = np.empty((len(parts) + 1, len(cells)))
    dofs[:-1] = np.array([groups for _, groups in kinds])[:, None] - 1 - manifold.angles / 2
    dofs[-1] = manifold.size - fit.cell_load[cells]
    dofs = np.maximum(dofs, 1)
    levels = np.empty((*dofs.shape, vectors.shape[1]))
    levels[:-1] = parts[..., 1:] * beyond_noise(parts[..., :1], dofs[:-1, :, None], fit.noises[cells, None])
    levels[-1] = fit.cell_excess[cells, None]
    return levels / dofs[..., None], dofs


def _error_kinds(shape: tuple[int, int, int]) -> list[tuple[str, int]]:
    """For receivers, transmit channels and slots: the sum over each one's entries, and their number."""
    slots, beams, receivers = shape
    kinds = {"...skn->...n": receivers, "...skn->...sk": slots * beams, "...skn->...s": slots * (beams > 1)}
    return [(sums, groups) for sums, groups in kinds.items() if 1 < groups < slots * beams * receivers]


def residue_nearby(fit: Fitted, index: int) -> tuple[float, float]:
    """The residue's power beyond noise in beams around a target, where errors that vary slowly across the
    array put it, and the degrees of freedom that it was measured on."""
    manifold, point = fit.problem.manifold, fit.points[index]
    grid = grid_of(manifold, float(point[CURVATURE]))
    around = manifold.beamwidths(grid.points, point) < _AROUND[manifold.angles]
    load = fit.neighbours(index, _AROUND[manifold.angles])
    cells = min(np.count_nonzero(around) / grid.per_cell, manifold.rank)
    dof = cells - load * (1 + manifold.angles / 2)
    if dof < 3:
        return 0.0, 1.0
    snapshot = fit.cell_residuals[index] * manifold.slot_phases(-point[DOPPLER])
    energy = cells * float(grid.powers(snapshot[None])[0, around].mean())
    return float(beyond_noise(energy, dof, fit.noises[index])) / dof, dof


@once_per_fit
def fluctuations(fit: Fit) -> RealArray:
    """The energy beyond noise that comes from each target's direction but is not in any tone."""
    tracks = power(fit.signatures.conj() @ fit.residual).sum(axis=(0, 2))
    return beyond_tones(fit.problem, tracks, fit.cost, fit.dof, fit.noise)


def beyond_tones(
    problem: Problem, tracks: RealArray, cost: float, cost_dof: float, noise: float
) -> RealArray:
    """What is not noise in the residual's energies along signatures, given the fit's own figures."""
    dof = problem.columns * max(problem.pulses - 1.5, 0.5)
    # The noise must be measured off the track, since a fluctuation raises the fit's as well.
    others = np.maximum(cost - tracks, 0) / max(cost_dof - dof, 0.5)
    others = np.minimum(np.maximum(others, problem.noise_floor), noise)
    limit = ratio_quantile(math.ceil(dof), max(dof * (problem.manifold.size - 1), 0.5), 1e-4)
    return np.where(tracks > limit * others, tracks - dof * others, 0.0)


@once_per_fit
def poorly_fitted(fit: Fit) -> BoolArray:
    """Which targets sit in a cell that the model does not explain, or only as it could explain anything."""
    size = fit.problem.manifold.size
    poor = np.zeros(len(fit), bool)
    for index in np.flatnonzero(fit.cell_excess).tolist():
        share = fit.cell_excess[index] / (fit.cell_energies[index] + fit.cell_excess[index])
        error = share * size / max(size - fit.cell_load[index], 0.5)
        poor[index] = error > GROSS_ERROR or (error > 0.01 and _fits_by_chance(fit, index, share))
    mates = fit.coherence > 0.8
    for first in set(mates[mates.sum(axis=1) > 1].argmax(axis=1).tolist()) if len(fit) else ():
        poor[mates[first]] |= _is_scrambled(fit, first, mates[first])
    return np.asarray(poor | mixes_aliases(fit))


def mixes_aliases(fit: Fit) -> BoolArray:
    """Which targets have another one a whole number of cycles per pulse away, as true ones never do."""
    dopplers = fit.points[:, DOPPLER] * fit.problem.has_aliases
    return np.asarray(np.any((np.abs(dopplers[:, None] - dopplers) > 0.75) & (fit.coherence > 0.98), axis=1))


def _fits_by_chance(fit: Fit, index: int, share: float) -> bool:
    """Whether a cell's targets are so many that they might leave as small a share of a random vector."""
    manifold, crowd = fit.problem.manifold, fit.coherence[index].sum()
    places = 2 * np.prod(1 + 2 * manifold.widths) * (manifold.shape[0] if fit.problem.has_aliases else 1)
    spare = max(manifold.size - fit.cell_load[index], 0.5)
    return bool(crowd > 1.5 and crowd * np.log(np.e * places / crowd) + spare * np.log(share + 1e-200) > -3)


def _is_scrambled(fit: Fit, index: int, mates: BoolArray) -> bool:
    """Whether a cell's targets add up to one echo behind unknown channel phases.

    Such an echo is a transmit signature times a receive signature, and equally strong on every receiver
    and from every subarray.
    Several true targets are neither.
    """
    problem = fit.problem
    if fit.separations[mates][:, mates].max() < 1:
        return False
    parts = (fit.amplitudes[mates] @ fit.amplitudes[index].conj()) * fit.tone_products[index, mates]
    echo = parts @ fit.signatures[mates]
    energy = np.vdot(echo, echo).real
    if power(fit.signatures[mates].conj() @ echo).max() > 0.8 * energy:
        return False
    slots, _, receivers = problem.manifold.shape
    channels = power(problem.bench.timing.by_subarray(echo.reshape(slots, -1))).reshape(slots, -1, receivers)
    for levels in (channels.sum(axis=(0, 1)), channels.sum(axis=(1, 2))):
        if np.mean((levels / levels.mean() - 1) ** 2) > _EVEN**2:
            return False
    matrix = echo.reshape(-1, receivers)
    if min(matrix.shape) > 1:
        return bool(np.linalg.eigvalsh(matrix.conj().T @ matrix)[-1] > 0.98 * energy)
    left = max(power(fit.cell_residuals[index]).sum(), fit.noise)
    return _fits_by_chance(fit, index, left / fit.cell_energies[index])
