"""Adding targets one at a time, and taking back those that turn out wrong."""

from typing import NamedTuple

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, power
from tbmimo.dsp.doa.ml.ghosts import TWINS, Verdict, judge
from tbmimo.dsp.doa.ml.problem import Problem
from tbmimo.dsp.doa.ml.refine import refine
from tbmimo.dsp.doa.ml.rivals import review
from tbmimo.dsp.doa.ml.search import Candidate, strongest
from tbmimo.dsp.doa.ml.spectrum import Spectrum
from tbmimo.dsp.doa.ml.threshold import threshold
from tbmimo.model.arrays import ComplexArray

#: Counting stops here.
MOST_COUNTED = 24
#: A candidate is refined if it has this share of the threshold on the grid...
PROMISING = 0.6
#: ...unless it is a ghost even at so many times its gain.
MOST_GROWTH = 3.0
#: A candidate that takes this share of the residual may only look weak because others are still in it.
MASKING_SHARE = 0.15
#: A candidate below this share of a crowded cell is not one of a countable number of targets.
_FUTILE_SHARE = 0.09
_MOST_REJECTIONS = 4
#: Lobes are checked while the targets are few, and otherwise only at the end.
_MOST_MENDED = 5


class Count(NamedTuple):
    fit: Fit
    #: Whether more was there than could be counted.
    limited: bool = False


class _Blind:
    """The cells and directions whose residue has been found to hold no target."""

    def __init__(self) -> None:
        self.cells: list[ComplexArray] = []
        self.directions: list[ComplexArray] = []
        self.rejections = 0

    def add(self, fit: Fit, trial: Fit, index: int, verdict: Verdict) -> None:
        """Look away from the targets in `fit` that caused a candidate of `trial`, or else from it."""
        self.rejections += 1
        if verdict is Verdict.SKIRT:
            alike = fit.problem.manifold.beamwidths(fit.points, trial.points[index]) < TWINS
            self.directions += list(fit.signatures[alike]) or [trial.signatures[index]]
            return
        histories, own = _histories(fit), _histories(trial)[index]
        self.cells += list(histories[power(histories.conj() @ own) > 0.05]) or [own]

    def applied(self, residual: ComplexArray) -> ComplexArray:
        if not self.rejections:
            return residual
        columns, size, pulses = residual.shape
        rows = residual.swapaxes(0, 1).reshape(size, -1)
        if self.cells:
            basis = _span(self.cells)
            rows = rows - rows @ basis.conj().T @ basis
        if self.directions:
            basis = _span(self.directions)
            rows = rows - basis.T @ (basis.conj() @ rows)
        return np.ascontiguousarray(rows.reshape(size, columns, pulses).swapaxes(0, 1))


def _histories(fit: Fit) -> ComplexArray:
    """Each target's unit-norm course over all that is not its signature, shape (L, F Q)."""
    unit = fit.amplitudes / np.sqrt(fit.energies + 1e-200)[:, None]
    return np.asarray((unit[:, :, None] * fit.tones[:, None]).reshape(len(fit), fit.residual[:, 0].size))


def _span(vectors: list[ComplexArray]) -> ComplexArray:
    _, values, basis = np.linalg.svd(np.array(vectors), full_matrices=False)
    return np.asarray(basis[values > 1e-4])


def nothing(problem: Problem) -> Fit:
    """The fit without targets."""
    return Fit(problem, np.empty((0, 5)))


def _with(fit: Fit, candidate: Candidate) -> Fit:
    return Fit(fit.problem, np.concatenate([fit.points, candidate.point[None]]))


def _next(fit: Fit, blind: _Blind) -> tuple[Fit, Candidate, float]:
    """The next candidate, and a generous guess at what noise alone would cost.

    A rough fit is finished first if its roughness could be all that the candidate is.
    """
    residual = blind.applied(fit.residual)
    spectrum = Spectrum(residual) if fit.problem.has_tones else None
    candidate = strongest(fit, residual, spectrum)
    if fit.pending > max(candidate.gain / 20, fit.cost / fit.dof):
        fit = refine(fit)
        fit.pending = 0.0
        return _next(fit, blind)
    pulses = fit.problem.pulses
    return fit, candidate, 1.3 * spectrum.floor * pulses if spectrum and pulses >= 8 else np.inf


def extend(fit: Fit, targets: int) -> Fit:
    """Add the strongest candidates until there are this many targets, real or not."""
    while len(fit) < targets:
        fit, candidate, noise_cost = _next(fit, _Blind())
        fit = refine(_with(fit, candidate), noise_cost if len(fit) + 1 < targets else np.inf)
    return fit


def pad(fit: Fit, targets: int) -> Fit:
    """Add candidates until there are this many, without letting them pull the others about."""
    while len(fit) < targets:
        fit = _with(fit, strongest(fit, fit.residual))
    return fit


def exchange(fit: Fit) -> Fit:
    """Trade the weakest target for a candidate, or for half of a close pair, while that lowers the cost."""
    for _ in range(len(fit) + 2):
        more = extend(fit, len(fit) + 1)
        trials = [more.without(int(more.gains.argmin()))]
        if len(fit) <= _MOST_MENDED:
            trials += _splits(fit.without(int(fit.gains.argmin())))
        trial = min(map(refine, trials), key=lambda option: option.cost)
        if trial.cost > fit.cost - fit.noise:
            break
        fit = trial
    return fit


def _splits(fit: Fit) -> list[Fit]:
    """Each target as two, along each angle. One target midway hides a close pair from a search."""
    manifold = fit.problem.manifold
    steps = np.eye(manifold.angles)[:, :, None] * np.array([-0.3, 0.3]) / manifold.widths[0]
    return [
        Fit(
            fit.problem,
            np.concatenate([np.delete(fit.points, index, 0), manifold.turned(fit.points[[index] * 2], step)]),
        )
        for index in range(len(fit))
        for step in steps
    ]


def count(fit: Fit) -> Count:
    """All the real targets, starting from those of a fit."""
    for _ in range(3):
        fit, limited = _grow(fit)
        fit = prune(refine(fit))
        reviewed = review(fit)
        if reviewed is fit:
            break
        fit = prune(reviewed)
    return Count(fit, limited)


def _grow(fit: Fit) -> Count:
    """Add targets while they are real. `fit` may run ahead of `kept`, since echoes can mask each other."""
    problem, blind, kept, limited = fit.problem, _Blind(), fit, False
    most = min(problem.most_targets, MOST_COUNTED)
    for _ in range(2 * most + _MOST_REJECTIONS):
        ahead = len(fit) - len(kept)
        fit, candidate, noise_cost = _next(fit, blind)
        kept = kept if ahead else fit
        soaked = (problem.columns - 1) * fit.noise
        promising = candidate.gain - soaked > PROMISING * (threshold(fit) - soaked)
        masked = candidate.gain > MASKING_SHARE * fit.cost and fit.cost > fit.dof * problem.noise_floor
        if not promising and not masked:
            break
        trial, index = _with(fit, candidate), len(fit)
        verdict = _first_look(trial, candidate) if promising else Verdict.REAL
        if len(fit) >= most:
            return Count(kept, verdict is Verdict.REAL and bool(candidate.gain > threshold(fit)))
        if promising and not ahead and _may_mend(trial, candidate) and (reviewed := review(fit)) is not fit:
            fit = kept = reviewed
            continue
        if verdict is Verdict.REAL:
            trial = refine(trial, noise_cost)
            index = _weaker_twin(trial, index)
            # Each look ahead is one more chance for noise, so it must clear a higher bar.
            verdict = judge(
                trial, index, (fit.cost - trial.cost) / (2 if ahead and problem.columns == 1 else 1)
            )
            if verdict is Verdict.REAL:
                fit = kept = _without_spent(trial, noise_cost)
                continue
            if _may_mask(verdict, candidate, masked, ahead):
                fit = trial
                continue
        limited |= verdict is Verdict.NO_ROOM and not ahead
        if verdict is Verdict.NOISE or blind.rejections == _MOST_REJECTIONS:
            break
        blind.add(kept, trial, index, verdict)
        fit = kept
    return Count(kept, limited)


def _first_look(trial: Fit, candidate: Candidate) -> Verdict:
    """Spare the refining of a candidate that is a ghost even if its gain should grow."""
    crowd = trial.coherence[-1].sum() - 1
    # What is left of a cell looks like noise to a search, however strong: no crowd will explain it.
    if (
        candidate.share < _FUTILE_SHARE * min(crowd / 3, 1)
        and trial.cell_excess[-1] > trial.cell_energies[-1] / 2
    ):
        return Verdict.GHOST
    return judge(trial, len(trial) - 1, MOST_GROWTH * candidate.gain, settled=False)


def _may_mend(trial: Fit, candidate: Candidate) -> bool:
    """Whether the candidate may only be making up for a target that sits on the wrong lobe."""
    return bool(
        1 < len(trial) <= _MOST_MENDED and trial.inflation[-1] > 2 and candidate.share > 2 * MASKING_SHARE
    )


def _may_mask(verdict: Verdict, candidate: Candidate, masked: bool, ahead: int) -> bool:
    """Whether a rejected candidate is worth keeping for a few more steps."""
    if verdict is Verdict.NOISE:
        return masked and ahead < 6
    return verdict is not Verdict.NO_ROOM and candidate.share > 2 * MASKING_SHARE and ahead < 2


def _weaker_twin(fit: Fit, index: int) -> int:
    """A new target may have taken over the part of an old one beside it; then the old one is in question."""
    twins = np.flatnonzero(power(fit.gram[index]) > 0.3)
    return int(twins[fit.energies[twins].argmin()]) if len(twins) else index


def _without_spent(fit: Fit, noise_cost: float) -> Fit:
    """Drop a target that the newest has made needless, such as one on the wrong grating lobe."""
    weakest = int(fit.gains.argmin())
    if weakest == len(fit) - 1 or fit.gains[weakest] > min(threshold(fit), 0.01 * fit.gains[-1]):
        return fit
    return refine(fit.without(weakest), noise_cost)


def verdict_on(fit: Fit, index: int) -> Verdict:
    """Whether a target of a settled fit is real, given that close neighbours would move to fill its place."""
    gain = float(fit.gains[index])
    if fit.inflation[index] > 1.5:
        gain = min(gain, refine(fit.without(index)).cost - fit.cost)
    return judge(fit, index, gain)


def prune(fit: Fit) -> Fit:
    """Drop the targets that are not real, the weakest first."""
    for index in np.argsort(fit.gains):
        if verdict_on(fit, int(index)) not in (Verdict.REAL, Verdict.NO_ROOM):
            return prune(refine(fit.without(int(index))))
    return fit
