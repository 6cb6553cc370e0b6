"""How the baselines end: their answer is held against the data, and gets its Dopplers, SNRs and flags."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tbmimo.dsp.doa.subspace.counting import THRESHOLD, significant
from tbmimo.dsp.doa.subspace.decompose import FEWEST_NOISE_SAMPLES
from tbmimo.dsp.doa.subspace.lobes import Bearing, locator
from tbmimo.dsp.doa.subspace.manifold import Parts, signatures, singly
from tbmimo.dsp.doa.subspace.matrices import NEGLIGIBLE, TINY, adjoint, powers, rank_one, unit_rows
from tbmimo.dsp.doa.subspace.report import MISMATCH, Findings, flags_of, report
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.result import Result

#: How far beyond the sector's edge a baseline's answer still counts as inside.
EDGE_DEG = 0.1


class Fit:
    """Rows of G, X, B and C, all unit but the last, and what they leave of a tensor.

    The last `free` of them were fitted entry by entry; the others follow from the directions.
    """

    def __init__(self, tensor: ComplexArray, factors: Sequence[ComplexArray], free: int) -> None:
        self.factors = factors
        subarray, beam, receive, slow_time = factors
        count, sizes = len(subarray), tensor.shape
        spatial = subarray[:, :, None, None] * beam[:, None, :, None] * receive[:, None, None]
        rest = tensor.reshape(-1, sizes[3]) - spatial.reshape(count, -1).T @ slow_time
        self.energies = np.vecdot(slow_time, slow_time).real + TINY
        self.samples = tensor.size - count * (sum(sizes[-free:]) - free + 2)
        self.left = float(np.vdot(rest, rest).real)
        self.noise = max(self.left / max(self.samples, 1), 1e-18 * float(self.energies.max()))
        # Of the two unfoldings, the squarer shows a further echo best.
        self.rest = max(rest, rest.reshape(sizes[0] * sizes[1], -1), key=lambda matrix: min(matrix.shape))
        most_of_noise = THRESHOLD * self.noise * (2 + sum(map(math.sqrt, sizes[-free:]))) ** 2
        self.weak = self.energies * _own_shares([*factors[:3], unit_rows(slow_time)], free) < most_of_noise
        # Components far stronger than the data exist only to cancel each other.
        self.weak |= self.energies > 4 * np.vdot(tensor, tensor).real

    def _incomplete(self) -> bool:
        if min(self.rest.shape) == 1:
            return self.left > MISMATCH * float(self.energies.sum())
        power = powers(self.rest)
        shape = (len(self.rest), self.rest.shape[1])
        return bool(
            power[0] > NEGLIGIBLE * self.energies.min() and significant(power, shape, 1e-3, THRESHOLD)
        )

    def findings(self, directions: RealArray, bearings: Sequence[Bearing]) -> Findings:
        flags = [flags_of(own, weak=weak) for own, weak in zip(bearings, self.weak.tolist(), strict=True)]
        noise = self.noise if self.samples >= FEWEST_NOISE_SAMPLES else None
        return Findings(directions, flags, self.factors, noise, incomplete=self._incomplete())


def _own_shares(factors: Sequence[ComplexArray], free: int) -> RealArray:
    """The least share of each component that the others cannot take over when one free factor is refitted."""
    grams = np.array([rows @ adjoint(rows) for rows in factors])
    fixed = np.array([np.delete(grams, mode, 0).prod(axis=0) for mode in range(4 - free, 4)])
    inverses = np.linalg.inv(fixed + 1e-12 * np.eye(len(factors[0])))
    return np.asarray(1 / np.abs(inverses.diagonal(0, 1, 2)).max(axis=0))


def from_directions(
    method: str, model: str, tensor: ComplexArray, bench: Bench, parts: Parts, directions: RealArray
) -> Result:
    """The result of a method that gives directions alone, from the factors in `parts`."""
    count = len(directions)
    model_parts: Parts = "GXB" if parts == "GXB" else "GX"
    ideal: dict[str, ComplexArray] = {part: signatures(bench, part, directions) for part in singly("GXB")}
    spatial = signatures(bench, model_parts, directions).T
    # Two answers that are nearly one direction must not cancel each other with huge amplitudes.
    rest = np.linalg.pinv(spatial, rtol=1e-6) @ tensor.reshape(len(spatial), -1)
    receive, slow_time = (
        (ideal["B"], rest) if parts == "GXB" else rank_one(rest.reshape(count, bench.shape[2], -1))
    )
    fit = Fit(tensor, [ideal["G"], ideal["X"], receive, slow_time], 1 if parts == "GXB" else 2)
    rivals = locator(bench, model_parts).locate(ideal, fit.noise / fit.energies)[1]
    inside = bench.sector.contains(directions, EDGE_DEG).tolist()
    bearings = [own._replace(outside=not within) for own, within in zip(rivals, inside, strict=True)]
    return replace(report(method, model, bench, fit.findings(directions, bearings)), factors=None)
