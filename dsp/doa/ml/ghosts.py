"""Whether a fitted target is real, or only noise, or the residue of a stronger one."""

from enum import Enum, auto

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.dsp.doa.ml.manifold import DOPPLER
from tbmimo.dsp.doa.ml.mismatch import fluctuations, residue_levels, residue_nearby
from tbmimo.dsp.doa.ml.threshold import ratio_quantile, threshold
from tbmimo.model.arrays import ComplexArray, RealArray

#: No array that is worth using leaves a ghost as strong as this share of the echoes beside it.
STRONGEST_GHOST = 0.05
#: Targets within this many beamwidths have much the same signature.
TWINS = 0.33
#: What calibration usually leaves, at most.
_USUAL_ERROR = 0.01
#: A smooth error, such as a taper, looks just like a second target this close, in beamwidths...
NEAR = 2.0
#: ...so there none weaker than this share is counted, unless the data are all but exact.
_WEAKEST_NEIGHBOUR = 3e-4
#: The chance that one look at random residue passes as a target.
_GHOST_CHANCE = 2e-4


class Verdict(Enum):
    REAL = auto()
    NOISE = auto()
    #: The residue of a stronger target at the same Doppler.
    GHOST = auto()
    #: The fluctuation of a stronger target in the same direction.
    SKIRT = auto()
    #: Strong, but the array has no room for one more at this Doppler.
    NO_ROOM = auto()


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
    if settled and _is_full(fit, index):
        return Verdict.GHOST if weak else Verdict.NO_ROOM
    cycles = abs(fit.points[index, DOPPLER] - fit.points[parents.argmax(), DOPPLER])
    other_alias = problem.has_aliases and cycles > 0.75
    if weak and (other_alias or _is_residue(fit, index, gain, parents, settled)):
        return Verdict.GHOST
    if problem.has_tones and _is_skirt(fit, index, gain, energies):
        return Verdict.SKIRT
    if problem.model.free_slow_time and manifold.staggered and _is_slot_skew(fit, index, gain, energies):
        return Verdict.GHOST
    return Verdict.REAL


def _is_full(fit: Fit, index: int) -> bool:
    """Whether a target has so many others beside it that together they would fit almost anything."""
    rank = fit.problem.manifold.rank
    if fit.cell_load[index] > rank - 0.25 or fit.coherence[index].sum() > rank / 2 + 0.25:
        return True
    # Free receive signatures let a few more share a Doppler.
    return fit.problem.has_tones and bool(power(fit.tone_products[index]).sum() > max(rank / 2, 5) + 0.25)


def is_taper(gain: float, neighbours: float, noise: float, excess: float = 0.0) -> bool:
    """Whether a gain is too little to count beside echoes of this energy that lie `NEAR`."""
    return bool(gain < min(_WEAKEST_NEIGHBOUR * neighbours, 1e7 * noise + 1e5 * excess))


def _is_residue(fit: Fit, index: int, gain: float, parents: RealArray, settled: bool) -> bool:
    """Whether the errors of the array could leave this much of the stronger echoes in the cell."""
    near = fit.separations[index] < NEAR
    neighbours = min(float(parents[near].sum()), fit.problem.energy)
    if gain < STRONGEST_GHOST * neighbours:
        if is_taper(gain, neighbours, fit.noise, fit.cell_excess[index] if settled else 0):
            return True
        if not settled:
            return False
        # A true neighbour explains nearly all that is left.
        if gain < 4 * fit.cell_excess[index]:
            return True
        if gain < _USUAL_ERROR * neighbours and _merges(fit, index, int(np.argmax(parents * near))):
            return True
    # Residue that only just shows above the noise leaves too little beside the ghost to give it away.
    barely = 2.5 * (threshold(fit) - (fit.problem.columns - 1) * fit.noise)
    if gain < min(barely, _USUAL_ERROR * parents.sum() * _ghost_share(fit)):
        return True
    mates = np.flatnonzero(fit.coherence[index] > 0.25)
    own = np.tile(_own_part(fit, index), (len(mates), 1, 1))
    levels, dofs = residue_levels(fit, np.full(len(mates), index), mates, own)
    kinds = [*zip(levels.max(axis=(1, 2)), dofs[:, 0], strict=True), residue_nearby(fit, index)]
    return any(gain < level * ratio_quantile(1, dof, _GHOST_CHANCE) for level, dof in kinds)


def _ghost_share(fit: Fit) -> float:
    """About the most of an array's residue that one ghost can take."""
    slots, beams, receivers = fit.problem.manifold.shape
    return min(6 / min(size for size in (slots * beams, receivers) if size > 1), 1.0)


def _own_part(fit: Fit, index: int) -> ComplexArray:
    """The unit vector along the part of a target's signature that the other targets do not explain."""
    own = (fit.inverse[:, index] * fit.tone_products[index]) @ fit.signatures
    return np.asarray(own / np.linalg.norm(own))


def _merges(fit: Fit, index: int, parent: int) -> bool:
    """Whether two targets fit no better than one with a linear taper, which is their limit as they meet."""
    points, (own, other) = fit.points.copy(), fit.amplitudes[[index, parent]]
    apart = float(fit.separations[index, parent])
    if not 0.004 < apart < 0.5:
        return apart < 0.5
    step = points[index] - points[parent]
    weight = np.vdot(own + other, own).real / (np.vdot(own + other, own + other).real + 1e-200)
    middle = points[parent] + weight * step
    points[index], points[parent] = middle + 0.002 / apart * step, middle - 0.002 / apart * step
    return bool(Fit(fit.problem, points).cost - fit.cost < 15 * (fit.noise + fit.cell_excess[index]))


def _is_slot_skew(fit: Fit, index: int, gain: float, energies: RealArray) -> bool:
    """Whether a free echo is only what stronger ones change by between the slots of a pulse."""
    problem = fit.problem
    histories = problem.histories(fit.amplitudes)
    steady = np.abs(np.sum(histories[..., 1:] * histories[..., :-1].conj(), axis=(1, 2)))
    changes = 2 * np.maximum(energies - steady, 0) * (gain < STRONGEST_GHOST * energies)
    slopes = fit.signatures * problem.manifold.slot_rate / (2 * np.pi)
    return bool(gain < 3 * changes @ power(slopes @ _own_part(fit, index).conj()))


def _is_skirt(fit: Fit, index: int, gain: float, energies: RealArray) -> bool:
    """Whether the tone is no more than a peak in the spectrum of a fluctuating echo."""
    twins = energies * (fit.separations[index] < TWINS)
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
