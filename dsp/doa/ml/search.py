"""Where one more target would explain the most, and which other places would do as well."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from tbmimo.dsp.doa.ml.fit import RIDGE, Fit, power
from tbmimo.dsp.doa.ml.grid import GRID_LOSS, Grid, grid_of
from tbmimo.dsp.doa.ml.manifold import CURVATURE, DOPPLER
from tbmimo.dsp.doa.ml.problem import Problem
from tbmimo.dsp.doa.ml.products import products
from tbmimo.dsp.doa.ml.refine import mean_doppler
from tbmimo.dsp.doa.ml.spectrum import Spectrum
from tbmimo.dsp.doa.ml.threshold import threshold
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.timing import Timing

#: The log-odds against a target outside the sector, and against a Doppler beyond half a cycle per pulse.
UNLIKELY = 7.0
_MOST_PEAKS = 24
#: A direction that keeps less than this share beside the fitted targets is taken to keep this much.
_LEAST_SHARE = 3e-3


class Cell(NamedTuple):
    """The data at one Doppler, in which to look for a target."""

    problem: Problem
    doppler: float
    #: (F, P)
    snapshots: ComplexArray
    #: (any, P): a unit signature `a` keeps `1 - |shadow.conj() @ a|^2` beside what is already fitted.
    shadow: ComplexArray


class Candidate(NamedTuple):
    point: RealArray
    #: About how much the cost would fall.
    gain: float
    #: The gain's share of the residual at its Doppler.
    share: float


def strongest(fit: Fit, residual: ComplexArray, spectrum: Spectrum | None = None) -> Candidate:
    """The best place for one more target in the fit's residual, or in a part of it."""
    problem = fit.problem
    doppler = 0.0
    if problem.has_tones:
        doppler = likeliest_doppler(problem, spectrum or Spectrum(residual), fit.cost / fit.dof)
    elif problem.has_doppler and problem.pulses > 1:
        leading = np.linalg.svd(residual[..., 0], full_matrices=False)[0][:, 0]
        doppler = float(mean_doppler(problem.histories(leading[None]))[0][0])
    tone = problem.tones(np.array([doppler]))[0]
    cell = Cell(problem, doppler, Fit.at_tones(residual, tone)[0], shadow_of(fit, tone[0]))
    energy = float(np.vdot(cell.snapshots, cell.snapshots).real) + 1e-200
    points, gains = peaks(cell, problem.search_curvature)
    best = 0
    if len(points) > 1:
        entries = problem.manifold.size * problem.columns
        # Lobes of one strong echo are told apart only at their tops.
        if gains.max() > max(0.2 * (energy - entries * fit.noise), threshold(fit)):
            points, gains = climb(
                cell, points, max(energy - gains.max() / GRID_LOSS, 1e-4 * energy) / entries
            )
        level = max(energy - gains.max(), 1e-6 * energy) / entries
        best = int(np.argmax(gains - level * penalties(problem, points)))
    return Candidate(points[best], float(gains[best]), float(gains[best]) / energy)


def aliases_of(problem: Problem, points: RealArray) -> RealArray:
    """The whole cycles per pulse in each point's Doppler; 0 where the slots' timing does not show them."""
    if not problem.has_aliases:
        return np.zeros(len(points))
    # A Doppler of half a cycle may be measured as a little more.
    return np.asarray(np.round(points[:, DOPPLER] * (1 - 0.2 / problem.pulses)))


def penalties(problem: Problem, points: RealArray) -> RealArray:
    """The log-odds against each point before the data are seen."""
    outside = ~problem.manifold.in_sector(points)
    return np.asarray(UNLIKELY * outside + UNLIKELY * (aliases_of(problem, points) != 0))


def shadow_of(fit: Fit, tone: ComplexArray, skip: int | None = None) -> ComplexArray:
    """`Cell.shadow` of the fitted targets but one, and of the nuisance, at a unit tone."""
    signatures, tones, nuisance = fit.signatures, fit.tones, fit.problem.nuisance
    if nuisance is not None and len(nuisance) == 1:
        signatures = np.concatenate([signatures, nuisance])
        tones = np.concatenate([tones, np.full((1, len(tone)), len(tone) ** -0.5)])
    overlap = tones @ tone.conj()
    near = np.abs(overlap) > 0.1
    if skip is not None:
        near[skip] = False
    signatures, tones = signatures[near], tones[near]
    if len(signatures) < 2:
        return np.asarray(signatures * overlap[near, None])
    values, vectors = np.linalg.eigh((signatures.conj() @ signatures.T) * (tones.conj() @ tones.T))
    return np.asarray((vectors / np.sqrt(np.abs(values) + RIDGE)).T @ (signatures * overlap[near, None]))


def scan(cell: Cell, curvature: float) -> tuple[Grid, RealArray]:
    """The grid, and the gain of one more target at each alias and point of it, shape (aliases, D)."""
    manifold = cell.problem.manifold
    grid, columns = grid_of(manifold, curvature), len(cell.snapshots)
    rows = np.concatenate([cell.snapshots, cell.shadow])
    if manifold.staggered:
        rows *= manifold.slot_phases(-cell.doppler)
    powers = grid.powers(rows, cell.problem.has_aliases)
    gains = _summed(powers[..., :columns])
    if len(cell.shadow):
        gains /= np.maximum(1 - _summed(powers[..., columns:]), _LEAST_SHARE)
    return grid, gains


def _summed(powers: RealArray) -> RealArray:
    return powers[..., 0] if powers.shape[-1] == 1 else np.asarray(powers.sum(axis=-1))


def places(cell: Cell, curvature: float, alias: IntArray | int, index: IntArray | int) -> RealArray:
    """The points of these entries of a scan."""
    problem, slots = cell.problem, cell.problem.manifold.shape[0]
    points = grid_of(problem.manifold, curvature).points[index].copy()
    aliased = (cell.doppler + alias + slots / 2) % slots - slots / 2
    points[..., DOPPLER], points[..., CURVATURE] = aliased if problem.has_aliases else cell.doppler, curvature
    return points


def peaks(cell: Cell, curvature: float, slack: float = 0.0) -> tuple[RealArray, RealArray]:
    """The separate peaks whose tops may come within `slack` of the best, and their gains on the grid."""
    manifold, (grid, gains) = cell.problem.manifold, scan(cell, curvature)
    top = gains.max()
    chosen = gains >= max(GRID_LOSS * top - slack, 0.3 * top)
    # The likeliest place may be lower than that and still win by its odds.
    chosen[0, np.argmax(np.where(grid.outside, -1, gains[0]))] |= gains[0, ~grid.outside].max() > 0.4 * top
    # On a large grid, `np.nonzero` takes three times as long.
    alias, index = np.divmod(np.flatnonzero(chosen), chosen.shape[1])
    gains = gains[alias, index].astype(float)
    rank = gains * np.where(grid.outside[index] | (alias > 0), GRID_LOSS, 1.0)
    points = places(cell, curvature, alias, index)
    kept: list[int] = []
    while len(kept) < _MOST_PEAKS and rank[best := int(rank.argmax())] >= 0:
        kept.append(best)
        rank[(manifold.beamwidths(points, points[best]) < 0.75) & (alias == alias[best])] = -1
    return points[kept], gains[kept]


def climb(cell: Cell, points: RealArray, level: float) -> tuple[RealArray, RealArray]:
    """Move each point to the top of its own peak, to well within `level`, and give its gain there."""
    manifold = cell.problem.manifold
    best_points, best_gains = points.copy(), np.zeros(len(points))
    rows = np.concatenate([cell.snapshots, cell.shadow])
    for _ in range(6):
        gram, seen = products(manifold, points, rows)
        matched, hidden = seen[..., : len(cell.snapshots)], seen[..., len(cell.snapshots) :]
        gram -= hidden @ hidden.conj().swapaxes(1, 2)
        share = np.maximum(gram[:, :1, :1].real, _LEAST_SHARE)
        amplitudes, mixed = matched[:, :1] / share, gram[:, 1:, :1]
        energy = power(amplitudes).sum(axis=2, keepdims=True)
        gradient = ((matched[:, 1:] - mixed * amplitudes) * amplitudes.conj()).sum(axis=2, keepdims=True).real
        curvature = energy * (gram[:, 1:, 1:] - mixed * mixed.conj().swapaxes(1, 2) / share).real
        steps = np.linalg.solve(curvature + (1e-6 * energy + 1e-200) * np.eye(manifold.angles), gradient)[
            ..., 0
        ]
        steps /= np.maximum(4 * manifold.aperture.max() * np.abs(steps).max(axis=1, keepdims=True), 1)
        gains, rise = (energy * share).ravel(), np.abs(np.sum(steps * gradient[..., 0], axis=1))
        points = manifold.turned(points, steps.T)
        higher = gains > best_gains
        best_points[higher], best_gains[higher] = points[higher], gains[higher]
        # Only peaks that may still end near the top have to be climbed to the end.
        matters = higher & (gains + 3 * rise + 2 * UNLIKELY * level > best_gains.max())
        if matters.sum() < 2 or rise[matters].max() < 0.3 * level:
            return best_points, best_gains + higher * rise
    return best_points, best_gains


def likeliest_doppler(problem: Problem, spectrum: Spectrum, level: float) -> float:
    """The Doppler of the strongest echo in a residual with this mean power in an entry.

    Only a weak one needs beams formed in every bin. That turns the spectrum's values in place.
    """
    if spectrum.stands_out:
        return spectrum.peak_of(spectrum.energies)
    if problem.manifold.staggered:
        slots = _slot_phases(problem.bench.timing, spectrum.length)
        by_slot = spectrum.values.reshape(len(spectrum.values), len(slots), -1, spectrum.length)
        by_slot *= slots
    inside, outside = grid_of(problem.manifold, problem.search_curvature).best_powers(spectrum.values)
    return spectrum.peak_of(np.maximum(inside, outside - UNLIKELY * level / spectrum.gain))


@lru_cache(maxsize=4)
def _slot_phases(timing: Timing, bins: int) -> ComplexArray:
    """What undoes each slot's lateness in each Doppler bin, shape (S, 1, bins)."""
    return np.exp(-2j * np.pi * np.outer(timing.offsets, np.fft.fftfreq(bins))).astype(np.complex64)[:, None]
