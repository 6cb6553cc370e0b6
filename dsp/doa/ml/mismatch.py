"""What a real array's errors leave in the residual, and whether a target could be nothing but that.

An error in one receiver, slot or beam scales a strong echo there alone. Its residue keeps the echo's Doppler
and lies in few dimensions, where it looks far more like a target than noise of the same energy does.
"""

import math
from enum import Enum, auto

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, beyond_noise, power
from tbmimo.dsp.doa.ml.manifold import DOPPLER
from tbmimo.dsp.doa.ml.threshold import ratio_quantile, threshold
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray

#: No array that is worth using leaves a ghost as strong as this share of the echoes beside it.
STRONGEST_GHOST = 0.05
#: A smooth error, such as a taper, looks just like a second target this close, in beamwidths...
_NEAR = 2.0
#: ...so there none weaker than this share is counted, unless the data are all but exact.
_WEAKEST_NEIGHBOUR = 3e-4
#: The chance that one look at random residue passes as a target.
_GHOST_CHANCE = 2e-4
#: The power of the array's errors, relative to the echo, at which the model no longer holds.
_GROSS_ERROR = 0.1
#: The axes (slot, beam, receiver) along which each kind of error is constant.
_ERROR_KINDS = ((-3, -2), (-1,), (-2, -1))


class Verdict(Enum):
    REAL = auto()
    NOISE = auto()
    #: The residue of a stronger target at the same Doppler.
    GHOST = auto()
    #: The fluctuation of a stronger target in the same direction.
    SKIRT = auto()
    #: Strong, but the array has no room for one more at this Doppler.
    NO_ROOM = auto()


def residue_levels(fit: Fit, index: int, vectors: ComplexArray) -> tuple[RealArray, RealArray]:
    """The residue's power along unit vectors (V, P) in a target's cell, beyond noise.

    Returns it for each kind of error, (kinds, V), and the degrees of freedom that each was measured on. The
    last kind is an error of its own in every entry.
    """
    manifold, mates = fit.problem.manifold, fit.coherence[index] > 0.25
    parents = fit.signatures[mates].reshape(-1, *manifold.shape)
    rows = np.concatenate([fit.cell_residuals[index : index + 1], vectors]).reshape(-1, 1, *manifold.shape)
    products, weights = rows * parents.conj(), power(parents)
    levels, dofs = [], []
    for axes in _ERROR_KINDS:
        groups = manifold.size // math.prod(manifold.shape[axis] for axis in axes)
        if groups < 3 or groups == manifold.size:
            continue
        parts = power(products.sum(axis=axes)) / (weights.sum(axis=axes) + 1e-30)
        parts = parts.reshape(len(rows), len(parents), -1).sum(axis=2)
        # The fit has taken the parent's amplitude and angles out of these dimensions.
        dof = groups - 1 - manifold.angles / 2
        levels.append((parts[1:] * beyond_noise(parts[0], dof, fit.noise) / dof).max(axis=1))
        dofs.append(dof)
    dof = max(manifold.size - fit.cell_load[index], 0.5)
    return np.array([*levels, np.full(len(vectors), fit.cell_excess[index] / dof)]), np.array([*dofs, dof])


def fluctuations(fit: Fit) -> RealArray:
    """The energy beyond noise that comes from each target's direction but is not in any tone."""
    problem = fit.problem
    size = problem.manifold.size
    tracks = power(fit.signatures.conj() @ fit.residual).sum(axis=(0, 2))
    dof = problem.columns * max(problem.pulses - 1.5, 0.5)
    # The noise must be measured off the track, since a fluctuation raises `fit.noise` as well.
    others = np.maximum(fit.cost - tracks, 0) / max(fit.dof - dof, 0.5)
    noise = np.clip(others, problem.noise_floor, fit.noise)
    limit = ratio_quantile(math.ceil(dof), max(dof * (size - 1), 0.5), 1e-4)
    return np.where(tracks > limit * noise, tracks - dof * noise, 0.0)


def judge(fit: Fit, index: int, gain: float, settled: bool = True) -> Verdict:
    """What a target is that lowers the cost by `gain`. Before the fit has settled, in doubt it is real."""
    problem, manifold = fit.problem, fit.problem.manifold
    if settled and gain <= threshold(fit):
        return Verdict.NOISE
    gain -= (problem.columns - 1) * fit.noise
    energies = np.minimum(fit.energies, problem.energy)
    energies[index] = 0
    parents = fit.coherence[index] * energies
    weak = gain < STRONGEST_GHOST * min(parents.sum(), problem.energy)
    crowd = fit.coherence[index].sum()
    if settled and (fit.cell_load[index] > manifold.rank - 0.25 or crowd > manifold.rank / 2 + 0.25):
        return Verdict.GHOST if weak else Verdict.NO_ROOM
    if weak and _is_residue(fit, index, gain, parents, settled):
        return Verdict.GHOST
    if problem.has_tones and _is_skirt(fit, index, gain, energies):
        return Verdict.SKIRT
    return Verdict.REAL


def _is_residue(fit: Fit, index: int, gain: float, parents: RealArray, settled: bool) -> bool:
    near = fit.problem.manifold.beamwidths(fit.points, fit.points[index]) < _NEAR
    neighbours = min(float(parents[near].sum()), fit.problem.energy)
    if gain < STRONGEST_GHOST * neighbours:
        inexact = 1e7 * fit.noise + (1e5 * fit.cell_excess[index] if settled else 0)
        if gain < min(_WEAKEST_NEIGHBOUR * neighbours, inexact):
            return True
        if not settled:
            return False
        # A true neighbour explains nearly all that is left, and does not merge with its parent.
        if gain < 4 * fit.cell_excess[index] or _merges(fit, index, int(np.argmax(parents * near)), gain):
            return True
    # The part of the signature that the other targets do not explain.
    own = (fit.inverse[:, index] * fit.tone_products[index]) @ fit.signatures
    levels, dofs = residue_levels(fit, index, own[None] / np.linalg.norm(own))
    needed = [
        level * ratio_quantile(1, dof, _GHOST_CHANCE) for level, dof in zip(levels[:, 0], dofs, strict=True)
    ]
    return bool(gain < max(needed))


def _merges(fit: Fit, index: int, parent: int, gain: float) -> bool:
    """Whether two targets are only a signature and its slope, as which a linear taper is fitted exactly."""
    manifold = fit.problem.manifold
    apart = float(manifold.beamwidths(fit.points[index], fit.points[parent]))
    # A pair differs from a slope by a second-order term of about this energy.
    return bool(apart < 0.5 and 0.2 * apart**2 * gain < 10 * (fit.noise + fit.cell_excess[index]))


def _is_skirt(fit: Fit, index: int, gain: float, energies: RealArray) -> bool:
    """Whether the tone is no more than a peak in the spectrum of a fluctuating echo."""
    twins = energies * (power(fit.signatures.conj() @ fit.signatures[index]) > 0.7)
    if not twins.any():
        return False
    problem, spread = fit.problem, float(fluctuations(fit)[index])
    dof = max(problem.pulses - 1.5 * np.count_nonzero(twins) - 1.5, 1)
    needed = spread / dof * ratio_quantile(1, dof, _GHOST_CHANCE)
    if gain < 0.01 * twins.max():
        # Drift and phase noise fall off with the distance from their carrier.
        bins = problem.pulses * (
            (fit.points[index, DOPPLER] - fit.points[twins.argmax(), DOPPLER] + 0.5) % 1 - 0.5
        )
        needed = max(needed, 4 * spread / (1 + (bins / 3) ** 2))
    return bool(gain < needed)


def poorly_fitted(fit: Fit) -> BoolArray:
    """Which targets sit in a cell that the model does not explain."""
    manifold = fit.problem.manifold
    if not fit.cell_excess.any():
        return np.zeros(len(fit), bool)
    spare = np.maximum(manifold.size - fit.cell_load, 0.5)
    share = fit.cell_excess / (fit.cell_energies + fit.cell_excess + 1e-200)
    error = share * manifold.size / spare
    # Enough targets fit anything: a crowd must leave less than it would of a random vector.
    crowd = fit.coherence.sum(axis=1)
    places = 2 * np.prod(1 + 2 * np.linalg.eigvalsh(manifold.aperture)[::-1][: manifold.angles])
    log_chance = crowd * np.log(np.e * places / crowd) + spare * np.log(share + 1e-200)
    return np.asarray((error > _GROSS_ERROR) | ((crowd > 1.5) & (error > 0.01) & (log_chance > -3)))
