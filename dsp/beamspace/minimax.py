"""The minimax design: even power over the sector, under a limit on the power outside it.

With x(d) = W0^H a0(d), it minimises the largest distance in the sector between x(d) and the steering vector
of a virtual array of K elements, subject to |x(d)|^2 <= limit outside it.
"""

import signal
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.linalg import norm

from tbmimo.dsp.array.steering import steer
from tbmimo.dsp.beamspace.energy import MAX_ENTRIES, fine_grid, fine_step_deg, spheroidal
from tbmimo.dsp.beamspace.rotational import compact_cells
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.config.array import WeightDesign
from tbmimo.model.errors import InputError, import_extra
from tbmimo.model.geometry import SAME_PLACE, Sector

#: W0 may spend this many times the drive power that spheroidal beams need for the same sector power.
MAX_DRIVE = 2.0
#: The solver aims this far below the limit, in amplitude, to cover the directions that it is not shown.
MARGIN = 0.94
#: Stop once the worst error in the sector is within this of the best possible.
TOLERANCE = 0.03
MAX_ROUNDS = 30
#: The most entries of W0; the solver's time grows with their square.
MAX_UNKNOWNS = 1024
#: SCS's status after Ctrl-C, which cvxpy reports as any other failure.
_INTERRUPTED = -5


@dataclass(frozen=True, eq=False)
class _Problem:
    inside: ComplexArray  # (D, M0): rows a0^H in the sector, so that inside @ W0 is conj(x)
    wanted: ComplexArray  # (D, K)
    outside: ComplexArray  # (E, M0), scaled so that the limit is 1
    drive: float  # The limit on the norm of W0.


def minimax(positions: RealArray, sector: Sector, design: WeightDesign) -> ComplexArray:
    """Solve on a few directions, add those where the answer is worst, and repeat until none is left."""
    plain, within = spheroidal(positions, sector, design), fine_grid(positions, sector)
    beams, width = plain.shape[1], _beamwidth(positions)
    too_large = InputError("This W0 is too large for the minimax design. Lower beams, or use spheroidal.")
    if plain.size > MAX_UNKNOWNS:
        raise too_large
    beyond = _sidelobe_directions(positions, sector, design)
    if len(positions) * (len(within) + len(beyond)) > MAX_ENTRIES:
        raise too_large
    virtual = _virtual_array(positions, within, beams)
    inside, wanted, outside = (
        steer(*pair).conj().T for pair in ((positions, within), (virtual, within), (positions, beyond))
    )
    drive = float(np.sqrt(MAX_DRIVE * beams * len(within)) / norm(inside @ plain))
    problem = _Problem(inside, wanted / np.sqrt(beams), outside / 10 ** (design.sidelobe_db / 20), drive)
    fitted = _peaks(within, norm(within - within.mean(axis=0), axis=1), 0, width / 2)
    limited = _peaks(beyond, norm(outside @ plain, axis=1), 0, width / 2)
    for _ in range(MAX_ROUNDS):
        if (solution := _solve(problem, fitted, limited)) is None:
            break
        weights, least = solution
        misfits = _peaks(
            within, norm(inside @ weights - problem.wanted, axis=1), least + TOLERANCE, width / 4
        )
        # Half of the margin is left for the directions between those of the fine grid.
        lobes = _peaks(beyond, norm(problem.outside @ weights, axis=1), (1 + MARGIN) / 2, width / 4)
        if not misfits and not lobes:
            return np.asarray(weights * np.sqrt(beams) / norm(weights))
        fitted, limited = fitted + misfits, limited + lobes
    raise InputError(
        f"Found no W0 that keeps the power outside the sector {-design.sidelobe_db:g} dB down. Raise "
        "sidelobe_db or transition_deg. Elements over half a wavelength apart have grating lobes."
    )


def _virtual_array(positions: RealArray, within: RealArray, beams: int) -> RealArray:
    """K places on a grid at the subarray's middle, as wide as can be with no grating lobe in the sector."""
    axes = _axes(positions)
    cells = compact_cells(beams, len(axes))
    sides = cells.max(axis=0) + 1
    # The outermost beams need elements on both sides of them to keep their sidelobes down.
    room = np.ptp(positions @ axes.T, axis=0) / (sides + 1)
    spacing = room / np.maximum(1, room * np.ptp(within @ axes.T, axis=0) / 0.8)
    return np.asarray(positions.mean(axis=0) + ((cells - (sides - 1) / 2) * spacing) @ axes)


def _axes(positions: RealArray) -> RealArray:
    """Orthonormal rows that span the subarray: those of x, y and z, unless it lies aslant."""
    _, extents, principal = np.linalg.svd(positions - positions[0], full_matrices=False)
    slanted, upright = principal[extents > SAME_PLACE], np.eye(3)[np.ptp(positions, axis=0) > SAME_PLACE]
    return np.asarray(upright if len(upright) == len(slanted) else slanted)


def _solve(problem: _Problem, fitted: list[int], limited: list[int]) -> tuple[ComplexArray, float] | None:
    """W0 and its worst error, heeding the listed directions only. None if there is no such W0."""
    cp = import_extra("cvxpy", "minimax", "The minimax design")
    size, beams = problem.inside.shape[1], problem.wanted.shape[1]
    parts, error = cp.Variable((2 * size, beams)), cp.Variable()  # W0's real part above its imaginary part.

    def lengths(rows: ComplexArray, minus: ComplexArray | complex = 0j) -> Any:
        real = np.hstack([rows.real, -rows.imag]) @ parts - minus.real
        imaginary = np.hstack([rows.imag, rows.real]) @ parts - minus.imag
        return cp.norm(cp.hstack([real, imaginary]), 2, axis=1)

    along = problem.inside.conj().T @ problem.wanted / len(problem.wanted)
    constraints = [
        lengths(problem.inside[fitted], problem.wanted[fitted]) <= error,
        # By Cauchy-Schwarz the sector's mean power is then at least 1, so the limit is relative to it.
        cp.sum(cp.multiply(np.vstack([along.real, along.imag]), parts)) == 1,
        cp.norm(parts, "fro") <= problem.drive,
    ]
    if limited:
        constraints.append(lengths(problem.outside[limited]) <= MARGIN)
    # Of W0s that fit alike, the one that needs least drive: without this the answer is not unique.
    cost = error + 0.01 * cp.sum_squares(parts) / problem.drive**2
    program, options = cp.Problem(cp.Minimize(cost), constraints), {"eps": 1e-3, "max_iters": 20_000}
    try:
        with warnings.catch_warnings(action="ignore"):  # The caller checks an inaccurate answer itself.
            data, chain, inverse = program.get_problem_data(cp.SCS)
            answer = chain.solve_via_data(program, data, solver_opts=options)
            if answer["info"]["status_val"] == _INTERRUPTED:
                # The solver took the signal from its handler, which may also choose to go on.
                signal.raise_signal(signal.SIGINT)
                return _solve(problem, fitted, limited)
            program.unpack_results(answer, chain, inverse)
    except cp.SolverError:
        return None
    return None if parts.value is None else (parts.value[:size] + 1j * parts.value[size:], float(error.value))


def _peaks(directions: RealArray, heights: RealArray, floor: float, apart: float) -> list[int]:
    """The highest directions above the floor, no two of them nearer each other than `apart`."""
    left = np.flatnonzero(heights > floor)
    peaks = []
    while len(left):
        peaks.append(int(left[np.argmax(heights[left])]))
        left = left[norm(directions[left] - directions[peaks[-1]], axis=1) > apart]
    return peaks


def _beamwidth(positions: RealArray) -> float:
    """In direction cosines, along the subarray's longest side."""
    return float(1 / (np.ptp(positions, axis=0).max() + 0.5))


def _sidelobe_directions(positions: RealArray, sector: Sector, design: WeightDesign) -> RealArray:
    """Directions (E, 3) beyond the transition band, but for the sector's mirror image in a flat subarray."""
    from scipy.spatial import KDTree

    whole = Sector((-90, 90)) if sector.phi_deg is None else Sector((-180, 180), (0, 180))
    # The pattern is steepest at the band's edge, so the grid must start before that and not after.
    everywhere, step_deg = fine_grid(positions, whole), fine_step_deg(positions, whole)
    axes = _axes(positions)
    seen = axes.T @ axes
    if design.transition_deg is None:
        allowed, gap = fine_grid(positions, sector), _beamwidth(positions) - np.radians(step_deg)
    else:
        allowed, gap = (
            everywhere[sector.contains(everywhere, max(design.transition_deg - step_deg, 0))],
            SAME_PLACE,
        )
    distance = KDTree(allowed @ seen).query(everywhere @ seen, distance_upper_bound=2 * gap)[0]
    return np.asarray(everywhere[distance > gap])
