"""The designs that rank beams by the energy they put in the sector."""

import math

import numpy as np

from tbmimo.dsp.array.steering import phasors, steer
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.config.array import WeightDesign
from tbmimo.model.errors import InputError
from tbmimo.model.geometry import Sector

#: Unless told K, take the beams that hold this share of the sector's steering energy.
ENERGY_SHARE = 0.99
#: A DFT beam is passed over if the ones already taken hold all of it but this much of its norm.
NEW_SHARE = 0.1
#: The most directions on a grid, and the most entries in a matrix of steering vectors.
MAX_DIRECTIONS = 300_000
MAX_ENTRIES = 20_000_000
_CHUNK, _LATTICE_CHUNK = 4096, 512


def fine_step_deg(positions: RealArray, sector: Sector) -> float:
    """A sixteenth of the subarray's beamwidth or less, unless that puts too many directions in the sector."""
    step_deg = np.degrees(1 / max(float(np.linalg.norm(np.ptp(positions, axis=0))), 1.0)) / 16
    if sector.phi_deg is None:
        return float(max(min(step_deg, 0.1), np.ptp(sector.theta_deg) / MAX_DIRECTIONS))
    area = np.ptp(sector.theta_deg) * np.ptp(sector.phi_deg)
    return float(max(min(step_deg, 2.0), np.sqrt(area / MAX_DIRECTIONS)))


def fine_grid(positions: RealArray, sector: Sector) -> RealArray:
    """Directions (D, 3) over the sector, at that step."""
    return sector.grid(fine_step_deg(positions, sector))


def correlation(positions: RealArray, directions: RealArray) -> ComplexArray:
    """The mean of a a^H over the directions, (M0, M0). Beam w sends them the mean power w^H R w."""
    lags, places = zip(*map(_lags, positions.T), strict=True)
    if math.prod(map(len, lags)) < len(positions) ** 2 / 16:
        # On a lattice the entries depend on few lags, and a lag's phase is a product over the axes.
        table = np.zeros((len(lags[0]), len(lags[1]) * len(lags[2])), complex)
        for block in np.array_split(directions, len(directions) // _LATTICE_CHUNK + 1):
            x, y, z = (phasors(2 * np.pi * np.outer(*pair)) for pair in zip(lags, block.T, strict=True))
            table += x @ (y[:, None] * z).reshape(-1, len(block)).T
        return np.asarray(table[places[0], places[1] * len(lags[2]) + places[2]] / len(directions))
    total = np.zeros((len(positions), len(positions)), complex)
    for first in range(0, len(directions), _CHUNK):
        steering = steer(positions, directions[first : first + _CHUNK])
        total += steering @ steering.conj().T
    return np.asarray(total / len(directions), complex)


def _lags(coordinates: RealArray) -> tuple[RealArray, IntArray]:
    """The distinct differences of coordinates (M0,), and which of them each pair (M0, M0) has."""
    distinct, own = np.unique(coordinates, return_inverse=True)
    lags, places = np.unique(np.subtract.outer(distinct, distinct).round(12).ravel(), return_inverse=True)
    return lags, places.reshape(len(distinct), -1)[np.ix_(own, own)]


def spheroidal(positions: RealArray, sector: Sector, design: WeightDesign) -> ComplexArray:
    """The leading eigenvectors of the steering correlation: the K beams with most energy in the sector."""
    from scipy.linalg import eigh

    # An eigenvector's phase is arbitrary, and so is the basis where a symmetric sector repeats an
    # eigenvalue. A slight, irregular diagonal and a pinned phase give every machine the same W0.
    tie_breaker = np.diag(1e-8 * np.sin(np.arange(len(positions)) ** 2))
    focus = correlation(positions, fine_grid(positions, sector)) + tie_breaker
    count = design.beams or _beams_needed(focus, sector)
    beams = eigh(focus, subset_by_index=(len(focus) - count, len(focus) - 1))[1][:, ::-1]
    size = np.abs(beams)
    pivot = beams[np.argmax(size > 0.5 * size.max(axis=0), axis=0), np.arange(beams.shape[1])]
    return np.asarray(beams * np.abs(pivot) / pivot)


def _beams_needed(focus: ComplexArray, sector: Sector) -> int:
    energy = np.linalg.eigvalsh(focus)[::-1]
    # Each angle takes a beam beyond the first, or X could not tell grating lobes apart.
    fewest = min(2 if sector.phi_deg is None else 3, len(focus))
    return max(int(np.argmax(np.cumsum(energy) >= ENERGY_SHARE * energy.sum())) + 1, fewest)


def dft(positions: RealArray, sector: Sector, design: WeightDesign) -> ComplexArray:
    """The K DFT beams with most energy in the sector, on a grid of beams centred on it.

    They are orthogonal for a uniform line, rectangle or box; any other subarray gets beams a beamwidth apart.
    """
    counts = np.array([len(np.unique(axis.round(6))) for axis in positions.T])
    if counts.prod() * len(positions) > MAX_ENTRIES:
        raise InputError("This subarray is too far from a grid for DFT beams. Use the spheroidal design.")
    extent = np.ptp(positions, axis=0)
    spacing = np.divide(counts - 1, extent * counts, out=np.zeros(3), where=counts > 1)
    inside = fine_grid(positions, sector)
    middle = (inside.min(axis=0) + inside.max(axis=0)) / 2
    focus = correlation(positions, inside)
    wanted = design.beams or _beams_needed(focus, sector)

    def best_beams(shift: float) -> tuple[float, ComplexArray]:
        steps = np.indices(tuple(counts)).reshape(3, -1).T - counts // 2 + shift
        beams = steer(positions, middle + steps * spacing) / np.sqrt(len(positions))
        # Rounding lets equal beams tie on every machine.
        energy = np.sum(beams.conj() * (focus @ beams), axis=0).real.round(9)
        chosen = sorted(_independent(beams, np.argsort(-energy, kind="stable").tolist(), wanted))
        return round(float(energy[chosen].sum()), 6), beams[:, chosen]

    best = max(map(best_beams, (0.0, 0.5)), key=lambda found: (found[1].shape[1], found[0]))[1]
    if best.shape[1] < wanted:
        raise InputError(
            f"This subarray has only {best.shape[1]} distinct DFT beams, not {wanted}. "
            "Lower beams, or use the spheroidal design."
        )
    return best


def _independent(beams: ComplexArray, order: list[int], wanted: int) -> list[int]:
    """The first beams in that order that each add something. Off a full grid, DFT beams can repeat."""
    chosen: list[int] = []
    basis = np.empty((wanted, len(beams)), complex)
    for index in order:
        rest = beams[:, index] - (basis[: len(chosen)] @ beams[:, index].conj()).conj() @ basis[: len(chosen)]
        if (size := np.linalg.norm(rest)) > NEW_SHARE:
            basis[len(chosen)] = rest / size
            chosen.append(index)
        if len(chosen) == wanted:
            break
    return chosen
