"""Far-field steering vectors of the paper's model, Z = [[G, X, B, C]]."""

import numpy as np

from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench

#: Keeps 0 / 0 out of a ratio of powers. Its square and its inverse square are still in range.
TINY = 1e-100


def phasors(radians: RealArray) -> ComplexArray:
    """exp(j radians). Form the phases from real numbers: straight after a complex matrix product, whose
    BLAS kernel leaves the vector registers dirty, the exponential takes 15 times as long on Intel processors.
    """
    unit: ComplexArray = np.exp(1j * radians)
    return unit


def power(values: ComplexArray | RealArray) -> RealArray:
    """|values|^2."""
    squares: RealArray = np.abs(values)
    return np.square(squares, out=squares) if squares.ndim else squares * squares


def energy(rows: ComplexArray | RealArray) -> RealArray:
    """The sum of |rows|^2 along their last axis."""
    squares: RealArray = np.vecdot(rows, rows).real
    return squares


def steer(positions: RealArray, directions: RealArray, sign: int = 1) -> ComplexArray:
    """exp(+j 2 pi p.d) for positions (P, 3) in wavelengths and unit directions (L, 3), shape (P, L)."""
    return phasors(2 * np.pi * sign * (positions @ directions.T))


def spatial_factors(bench: Bench, directions: RealArray) -> tuple[ComplexArray, ComplexArray, ComplexArray]:
    """G (S, L), X = W0^H A0 (K, L) and B (N, L) of static targets."""
    geometry, sign = bench.geometry, bench.geometry.steering_sign
    beam = bench.weights.conj().T @ steer(geometry.subarray, directions, sign)
    return steer(geometry.origins, directions, sign), beam, steer(geometry.rx, directions, sign)


def with_doppler(bench: Bench, subarray: ComplexArray, dopplers: RealArray) -> ComplexArray:
    """G (S, L) as the tensor holds it for moving targets, whose phase runs on from slot to slot."""
    timing = bench.timing
    ramps = phasors(2 * np.pi * np.outer(timing.offsets, dopplers))
    return timing.by_subarray(ramps * timing.by_slot(subarray))


def slow_time(dopplers: RealArray, pulses: int) -> ComplexArray:
    """C (Q, L) of unit targets with Dopplers in cycles per pulse."""
    return np.asarray(np.exp(2j * np.pi * np.outer(np.arange(pulses), dopplers)))


def model_tensor(
    bench: Bench, directions: RealArray, dopplers: RealArray, amplitudes: ComplexArray, pulses: int
) -> ComplexArray:
    """The noise-free S x K x N x Q tensor of far targets."""
    subarray, beam, receive = spatial_factors(bench, directions)
    spatial = with_doppler(bench, subarray, dopplers)[:, None, None] * beam[:, None] * receive
    return np.asarray(spatial @ (slow_time(dopplers, pulses) * amplitudes).T)
