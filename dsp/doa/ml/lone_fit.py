"""One target in each of several tensors, fitted side by side.

Most gates of a radar hold a single target, and on a small tensor numpy's calls cost more than its
arithmetic. So these fits share their calls. `Fit` and `refine` give the same for one tensor at a time.
"""

from functools import cached_property

import numpy as np

from tbmimo.dsp.doa.ml.fit import beyond_noise, power
from tbmimo.dsp.doa.ml.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.doa.ml.problem import Problem
from tbmimo.dsp.doa.ml.refine import BEST_MATCH, FINELY_SETTLED, moved
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray

#: From the top of a clear peak it takes two or three.
_MOST_STEPS = 6


class Stack:
    """Problems of the full model with no nuisance, which share their manifold, pulses and parameters."""

    def __init__(self, problems: list[Problem]) -> None:
        self.problems = problems
        #: (L, P, Q)
        self.data = np.concatenate([problem.data for problem in problems])
        self.energy, self.noise_floor, self.curvature, std = np.array(
            [(p.energy, p.noise_floor, p.curvature, p.curvature_std) for p in problems]
        ).T
        #: (L, parameters): the precision of the prior, which knows only of curvature.
        self.precision = np.zeros((len(problems), problems[0].parameters))
        if problems[0].curved:
            self.precision[:, -2] = std**-2


class LoneFits:
    """Target l at its point in tensor l, with the amplitude that fits best. Members are as in `Fit`."""

    def __init__(self, stack: Stack, points: RealArray) -> None:
        self.stack, self.points = stack, points
        self.problem = problem = stack.problems[0]
        manifold = problem.manifold
        spatial = manifold.signatures(points, slopes=True, curved=problem.curved)
        tones = problem.tones(points[:, DOPPLER])
        self.signatures, self.slopes, self.tones = spatial[0], spatial[1:], tones[0]
        # The signature, its derivative by each parameter, and the data matched to the tone and its slope.
        rows = np.empty((len(points), problem.parameters + 3, manifold.size), complex)
        rows[:, :-3] = spatial.swapaxes(0, 1)
        np.multiply(self.signatures, manifold.slot_rate, out=rows[:, -3])
        np.matmul(tones.conj().swapaxes(0, 1), stack.data.swapaxes(1, 2), out=rows[:, -2:])
        self._cells = rows[:, -2]
        products = rows[:, :-1].conj() @ rows.swapaxes(1, 2)
        #: (L, 1)
        self.amplitudes: ComplexArray = products[:, 0, -2:-1]
        self.energies = power(self.amplitudes[:, 0])
        self.costs: RealArray = stack.energy - self.energies
        self.dof = problem.size - 1 - (manifold.angles + 1) / 2
        self.noise_dof = problem.size - manifold.size - 0.5
        outside = stack.energy - products[:, -1, -2].real
        self.noises: RealArray = np.maximum(outside / self.noise_dof, stack.noise_floor)

        # What is left of each derivative beside the signature, times the derivatives and the cell.
        unique = products[:, 1:-1, 1:-1] - products[:, 1:-1, :1] * products[:, :1, 1:-1]
        # A tone is orthogonal to its slope, so that adds to the Doppler's own terms alone.
        unique[:, -1, -1] += products[:, 0, -1]
        unique[:, -1, -2] += np.vdot(tones[1, 0], tones[1, 0])
        #: (L, parameters) and (L, parameters, parameters)
        self.gradient: RealArray = (unique[..., -1] * self.amplitudes.conj()).real
        self.information: RealArray = unique[..., :-1].real * self.energies[:, None, None]

    def __len__(self) -> int:
        return len(self.points)

    @cached_property
    def cell_residuals(self) -> ComplexArray:
        return np.asarray(self._cells - self.amplitudes * self.signatures)

    @cached_property
    def cell_load(self) -> RealArray:
        return np.full(len(self), 1 + self.problem.manifold.angles / 2)

    @cached_property
    def cell_excess(self) -> RealArray:
        energy = np.vecdot(self.cell_residuals, self.cell_residuals).real
        return beyond_noise(energy, self.problem.manifold.size - self.cell_load, self.noises)

    @cached_property
    def heard(self) -> RealArray:
        """The energy in each target's cell at each receiver, shape (L, N)."""
        return np.asarray(
            power(self._cells).reshape(len(self), -1, self.problem.manifold.shape[2]).sum(axis=1)
        )

    @cached_property
    def signal_shares(self) -> RealArray:
        return np.ones(len(self))

    def neighbours(self, index: int, beamwidths: float) -> int:
        return 1


def settle(stack: Stack, starts: RealArray) -> tuple[LoneFits, BoolArray]:
    """Gauss-Newton steps from the tops of clear peaks, which need no damping; and which fits have settled."""
    fits, each = LoneFits(stack, starts), np.eye(stack.precision.shape[1])
    for _ in range(_MOST_STEPS):
        weight = stack.precision * ((fits.noises + BEST_MATCH * fits.energies) / 2)[:, None]
        gradient = fits.gradient - weight * (fits.points[:, CURVATURE] - stack.curvature)[:, None]
        matrix = fits.information + each * (1e-9 * fits.information + (weight + 1e-100)[..., None])
        steps = np.linalg.solve(matrix, gradient[..., None])[..., 0]
        settled = np.vecdot(steps, gradient) < FINELY_SETTLED * np.maximum(
            fits.costs / fits.dof, stack.noise_floor
        )
        if settled.all():
            break
        steps[settled] = 0
        fits = LoneFits(stack, moved(fits.problem, fits.points, steps.T, jointly=False))
    return fits, settled
