"""The least-squares fit of given targets, and what its residual says about noise."""

from collections.abc import Callable
from functools import cached_property, wraps
from typing import Protocol, TypeVar
from weakref import WeakKeyDictionary

import numpy as np

from tbmimo.dsp.doa.ml.manifold import DOPPLER
from tbmimo.dsp.doa.ml.problem import Problem
from tbmimo.model.arrays import ComplexArray, RealArray

#: Keeps the Gram matrix of unit signatures invertible when two targets coincide.
RIDGE = 1e-12

Answer = TypeVar("Answer")


def power(values: ComplexArray) -> RealArray:
    """The squared magnitude of each value."""
    sizes: RealArray = np.abs(values)
    sizes *= sizes
    return sizes


def once_per_fit(function: Callable[["Fit"], Answer]) -> Callable[["Fit"], Answer]:
    """Keep a function's answer for as long as its fit lives."""
    answers: WeakKeyDictionary[Fit, Answer] = WeakKeyDictionary()

    @wraps(function)
    def remembered(fit: "Fit") -> Answer:
        if fit not in answers:
            answers[fit] = function(fit)
        return answers[fit]

    return remembered


def beyond_noise(energy: RealArray | float, dof: RealArray | float, noise: RealArray | float) -> RealArray:
    """What an energy in `dof` complex values holds beyond noise; 0 unless noise would hardly give as much."""
    return np.where(energy > (dof + 3 * np.sqrt(np.abs(dof)) + 3) * noise, energy - dof * noise, 0.0)


class Fitted(Protocol):
    """What it takes to report targets, of one tensor or each of its own. `Fit` explains the members."""

    problem: Problem
    points: RealArray
    signatures: ComplexArray
    tones: ComplexArray
    amplitudes: ComplexArray
    energies: RealArray

    @property
    def slopes(self) -> ComplexArray: ...
    @property
    def cell_residuals(self) -> ComplexArray: ...
    @property
    def cell_load(self) -> RealArray: ...
    @property
    def cell_excess(self) -> RealArray: ...
    @property
    def signal_shares(self) -> RealArray: ...
    @property
    def noises(self) -> RealArray: ...
    @property
    def noise_dof(self) -> float: ...
    def neighbours(self, index: int, beamwidths: float) -> int: ...
    def __len__(self) -> int: ...


class Fit:
    """Targets at given points, with the amplitudes that fit the data best. Signatures have unit norm."""

    def __init__(self, problem: Problem, points: RealArray) -> None:
        self.problem, self.points = problem, points
        #: How far the cost would still fall if refining went on.
        self.pending = 0.0
        self._slopes = problem.manifold.signatures(points, slopes=True, curved=problem.curved)
        self._tones = problem.tones(points[:, DOPPLER])
        self.signatures, self.tones = self._slopes[0], self._tones[0]
        #: The inner products of the tones, and of the whole echoes.
        self.tone_products = self.tones.conj() @ self.tones.T
        self.gram = (self.signatures.conj() @ self.signatures.T) * self.tone_products
        self.gram.flat[:: len(points) + 1] += RIDGE
        self.inverse = np.linalg.inv(self.gram)
        matched = np.einsum("lfp,lp->lf", self.at_tones(problem.data, self.tones), self.signatures.conj())
        #: (L, F)
        self.amplitudes: ComplexArray = self.inverse @ matched
        leftover = self._fit_nuisance(matched)
        echoes = self.amplitudes.T[:, None] * self.signatures.T
        columns, size, pulses = problem.data.shape
        self.residual = (echoes.reshape(columns * size, -1) @ self.tones).reshape(columns, size, pulses)
        np.subtract(problem.data, self.residual, out=self.residual)
        if leftover is not None:
            self.residual -= leftover
        self.cost = float(np.vdot(self.residual, self.residual).real)
        self.energies = power(self.amplitudes).sum(axis=1)

    def __len__(self) -> int:
        return len(self.points)

    @staticmethod
    def at_tones(data: ComplexArray, tones: ComplexArray) -> ComplexArray:
        """Data (F, P, Q) matched to each tone, shape (L, F, P)."""
        return (tones.conj() @ data.reshape(-1, data.shape[-1]).T).reshape(len(tones), *data.shape[:2])

    def without(self, indices: int | list[int]) -> "Fit":
        """The other targets, where they are."""
        return Fit(self.problem, np.delete(self.points, indices, axis=0))

    def _fit_nuisance(self, matched: ComplexArray) -> ComplexArray | None:
        """Correct the amplitudes for the one scale of the nuisance, and return the nuisance at that scale."""
        nuisance = self.problem.nuisance
        if nuisance is None:
            return None
        root = np.sqrt(self.tones.shape[1])
        self._nuisance_products = (self.signatures.conj() @ nuisance.T) * (
            self.tones.conj().sum(axis=1, keepdims=True) / root
        )
        self._imitation = self.inverse @ self._nuisance_products
        # The share of the nuisance that no target can imitate.
        self._distinct = max(1 - np.vdot(self._nuisance_products, self._imitation).real, RIDGE)
        scale = -np.vdot(self._imitation, matched) / self._distinct
        self.amplitudes = self.amplitudes - scale * self._imitation
        return np.asarray(scale / root * nuisance[..., None])

    @cached_property
    def separations(self) -> RealArray:
        """How many beamwidths lie between each two targets."""
        return self.problem.manifold.beamwidths(self.points[:, None], self.points)

    @cached_property
    def inflation(self) -> RealArray:
        """The variance of each amplitude over that of a lone target's."""
        return np.asarray(np.maximum(self.inverse.diagonal().real, 1.0))

    @cached_property
    def gains(self) -> RealArray:
        """How much the cost rises without each target, if the others stay where they are."""
        energies = self.energies
        if self.problem.nuisance is not None:
            shared = power(np.sum(self._imitation.conj() * self.amplitudes, axis=1))
            energies = energies - shared / (
                self._distinct * self.inflation + power(self._imitation).sum(axis=1)
            )
        return np.asarray(energies / self.inflation)

    @cached_property
    def _matched_residual(self) -> ComplexArray:
        """The residual matched to each target's amplitudes and its tone, or the tone's slope: (2, L, P)."""
        columns, size, pulses = self.residual.shape
        matched = self.at_tones(self.residual, self._tones.reshape(-1, pulses))
        return np.asarray((self.amplitudes.conj()[:, None] @ matched.reshape(2, -1, columns, size))[:, :, 0])

    @cached_property
    def slopes(self) -> ComplexArray:
        """The signatures' derivatives by each parameter, shape (parameters, L, P)."""
        if not self.problem.has_doppler:
            return self._slopes[1:]
        return np.concatenate([self._slopes[1:], self._slopes[:1] * self.problem.manifold.slot_rate])

    @cached_property
    def gradient(self) -> RealArray:
        """Half the cost's rate of descent along each parameter of each target, flat."""
        matched = self._matched_residual
        gradient = np.einsum("ilp,lp->il", self.slopes.conj(), matched[0]).real
        if self.problem.has_tones:
            gradient[-1] += np.einsum("lp,lp->l", self.signatures.conj(), matched[1]).real
        return np.asarray(gradient.ravel())

    @cached_property
    def information(self) -> RealArray:
        """Half the Gauss-Newton Hessian with the amplitudes eliminated: the Fisher matrix times noise / 2."""
        count, parameters = len(self), len(self.slopes)
        # Every derivative is a signature times a tone, but that by Doppler is two such terms, folded below.
        spatial = np.concatenate([self._slopes[:1], self.slopes, self._slopes[:1]])
        spatial = spatial.reshape(-1, spatial.shape[-1])
        owner = np.arange(len(spatial)) % count
        tone = owner.copy()
        tone[-count:] += count
        tones = self._tones.reshape(2 * count, -1)
        gram = (spatial.conj() @ spatial.T) * (tones.conj() @ tones.T)[tone][:, tone]
        end = (1 + parameters) * count
        gram[end - count : end] += gram[end:]
        gram[:, end - count : end] += gram[:, end:]
        mixed, amplitudes = gram[count:end, :count], self.amplitudes[owner[count:end]]
        unique = gram[count:end, count:end] - mixed @ self.inverse @ mixed.conj().T
        information = (unique * (amplitudes.conj() @ amplitudes.T)).real
        if self.problem.nuisance is not None:
            static = tones.conj().sum(axis=1)[tone, None] / np.sqrt(tones.shape[1])
            products = (spatial.conj() @ self.problem.nuisance.T) * static
            products[end - count : end] += products[end:]
            shared = np.sum(amplitudes.conj() * (products[count:end] - mixed @ self._imitation), axis=1)
            information = information - np.outer(shared, shared.conj()).real / self._distinct
        return np.asarray(information)

    @cached_property
    def _history_products(self) -> ComplexArray:
        unit = self.amplitudes / np.sqrt(self.energies + 1e-200)[:, None]
        return np.asarray((unit.conj() @ unit.T) * self.tone_products)

    @cached_property
    def coherence(self) -> RealArray:
        """How alike two targets are in all but their signatures, from 0 to 1. Alike ones share a *cell*."""
        coherence = power(self._history_products)
        np.fill_diagonal(coherence, 1.0)
        return coherence

    def neighbours(self, index: int, beamwidths: float) -> int:
        """How many targets, itself included, share a target's cell and lie this near it."""
        return int(np.count_nonzero((self.coherence[index] > 0.25) & (self.separations[index] < beamwidths)))

    @cached_property
    def cell_residuals(self) -> ComplexArray:
        """The residual in each target's cell, shape (L, P). An array's errors leave their residue there."""
        return np.asarray(self._matched_residual[0] / np.sqrt(self.energies + 1e-200)[:, None])

    @cached_property
    def cell_load(self) -> RealArray:
        """How many of the P complex values in each target's cell the fit has used up."""
        load = (
            power(self.tone_products).sum(axis=1)
            + self.coherence.sum(axis=1) * self.problem.manifold.angles / 2
        )
        if self.problem.nuisance is not None and self.problem.columns == 1:
            load += power(self.tones.sum(axis=1)) / self.tones.shape[1]
        return np.asarray(load)

    @cached_property
    def cell_excess(self) -> RealArray:
        """The energy in each cell that neither targets nor noise explain."""
        energy = power(self.cell_residuals).sum(axis=1)
        return beyond_noise(energy, np.maximum(self.problem.manifold.size - self.cell_load, 0), self.noise)

    @cached_property
    def cell_energies(self) -> RealArray:
        """The energy of the targets in each cell. A close pair's amplitudes may cancel, so it is capped."""
        return np.asarray(np.minimum(self.coherence @ self.energies, self.problem.energy))

    @property
    def dof(self) -> float:
        """The complex degrees of freedom of the whole residual."""
        problem = self.problem
        each = problem.columns + (problem.manifold.angles + problem.has_doppler) / 2
        return max(problem.size - len(self) * each, 0.5)

    @cached_property
    def _noise(self) -> tuple[float, float]:
        """Noise is measured outside the targets' cells where there is room, so that mismatch is not in it."""
        problem = self.problem
        if len(self):
            values, vectors = np.linalg.eigh(self._history_products)
            kept = values > 1e-6
            cells = int(kept.sum())
            used = len(self) * ((1 if problem.has_tones else cells) + problem.manifold.angles / 2)
            outside = self.dof - max(cells * problem.manifold.size - used, 0)
            if outside >= max(self.dof / 4, 2):
                inside = power(vectors[:, kept].conj().T @ self.cell_residuals).sum(axis=1) @ (
                    1 / values[kept]
                )
                return max(float(self.cost - inside) / outside, problem.noise_floor), outside
        return max(self.cost / self.dof, problem.noise_floor), self.dof

    @property
    def noise(self) -> float:
        """The noise power in one entry of the tensor."""
        return self._noise[0]

    @cached_property
    def noises(self) -> RealArray:
        """The same for each target."""
        return np.full(len(self), self.noise)

    @property
    def noise_dof(self) -> float:
        """The number of complex values that the noise was measured on."""
        return self._noise[1]

    @cached_property
    def signal_shares(self) -> RealArray:
        """The share of each target's fitted energy that is echo. Many free amplitudes soak up much noise."""
        soaked = (self.problem.columns - 1) * self.noise * self.inflation
        return np.asarray(np.maximum(1 - soaked / (self.energies + 1e-200), 0.02))
