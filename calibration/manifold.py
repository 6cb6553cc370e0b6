"""Antenna positions and mutual coupling, from a reflector at several known places."""

import numpy as np
from scipy.optimize import least_squares

from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.calibration import Side

#: Looks needed before positions are solved for, and before coupling is.
POSITION_LOOKS, COUPLING_LOOKS = 3, 4
#: Antennas couple up to this many wavelengths apart, with one value for each of the nearest distances.
COUPLING_REACH, COUPLING_DISTANCES = 1.6, 4
#: Plausible sizes, in wavelengths and in amplitude, against a measurement good to this many radians.
#: They settle only what the looks leave open.
POSITION_SLACK, COUPLING_SLACK, MEASURED_TO = 0.1, 0.3, 0.003


def wavefront(positions: RealArray, places: RealArray) -> ComplexArray:
    """The field (A, count) at antennas from points (A, 3), all in wavelengths: a sphere, so near is fine."""
    distance = np.linalg.norm(places[:, None] - positions, axis=-1)
    return np.asarray(distance.mean(axis=1, keepdims=True) / distance * np.exp(-2j * np.pi * distance))


def solve_side(
    positions: RealArray,
    places: RealArray,
    gains: ComplexArray,
    delay_samples: RealArray,
    scatter_rad: float,
    gains_only: bool = False,
) -> tuple[Side, float]:
    """One side's errors from its gains (A, count) in each look, and the rms phase, in degrees, left over.

    `scatter_rad` is how far the surroundings turn each look's phases. It must not pass for positions.
    `gains_only` is for elements that send one at a time, and so cannot make up for each other.
    """
    looks = 1 if gains_only else len(places)
    axes = np.flatnonzero(np.ptp(positions, axis=0) > 0) if looks >= POSITION_LOOKS else np.arange(0)
    patterns = _coupling_patterns(positions)[: COUPLING_DISTANCES * (looks >= COUPLING_LOOKS)]
    moves = len(positions) * len(axes)
    slack = np.concatenate([np.full(moves, POSITION_SLACK), np.full(2 * len(patterns), COUPLING_SLACK)])
    fields = gains * wavefront(positions, places)

    def parts(values: RealArray) -> tuple[RealArray, ComplexArray, ComplexArray]:
        offsets = np.zeros_like(positions)
        offsets[:, axes] = values[:moves].reshape(len(positions), len(axes))
        strengths = values[moves:].reshape(-1, 2) @ [1, 1j]
        coupling = np.eye(len(positions)) + np.tensordot(strengths, patterns, 1)
        return offsets, coupling, fields / (wavefront(positions + offsets, places) @ coupling)

    def cost(values: RealArray) -> RealArray:
        scatter = _common_gain(parts(values)[2])[1]
        return np.concatenate(
            [scatter.real.ravel(), scatter.imag.ravel(), max(MEASURED_TO, scatter_rad) * values / slack]
        )

    values = least_squares(cost, np.zeros(len(slack))).x if len(slack) else slack
    offsets, coupling, own = parts(values)
    gain, scatter = _common_gain(own)
    return Side(gain, delay_samples, coupling, offsets), float(np.degrees(np.sqrt(np.mean(scatter.imag**2))))


def _common_gain(gains: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """The gains that all looks share, each look having a factor of its own; and the log of what differs."""
    relative = gains / gains[0]
    logs = np.log(relative / relative.mean(axis=1, keepdims=True))
    logs -= logs.mean(axis=1, keepdims=True)
    gain = gains[0] * np.exp(logs.mean(axis=0))
    return gain / np.exp(np.log(np.abs(gain)).mean()), logs - logs.mean(axis=0)


def _coupling_patterns(positions: RealArray) -> RealArray:
    """For each short distance, nearest first, which pairs of antennas lie that far apart."""
    distance = np.round(np.linalg.norm(positions[:, None] - positions, axis=-1) * 20) / 20
    lengths = np.unique(distance[(distance > 0) & (distance <= COUPLING_REACH)])
    return np.asarray(distance == lengths[:, None, None], float)
