"""Cramér-Rao bounds on the angles of far targets with constant, unknown amplitudes and Dopplers."""

import numpy as np

from tbmimo.dsp.array.steering import slow_time, spatial_factors, steer, with_doppler
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import angles_deg

#: A parameter that keeps less than this share of its information cannot be identified.
_SINGULAR = 1e-13


def crb_deg(
    bench: Bench,
    directions: RealArray,
    dopplers: RealArray,
    amplitudes: ComplexArray,
    pulses: int,
    noise_power: float,
    receive_known: bool = True,
) -> RealArray:
    """The least standard deviation of theta, and of phi where there is one, shape (L, 1 or 2).

    `directions` are unit vectors (L, 3), `dopplers` are in cycles per pulse, and `noise_power` is the
    variance of one tensor entry. Without `receive_known` each target's receive signature is N more unknowns.
    With one pulse the Dopplers count as known. An angle that cannot be identified gets infinity.
    """
    directions, dopplers = np.asarray(directions, float), np.asarray(dopplers, float)
    tangents = _tangents(directions, bench.geometry.is_linear)
    signature, slopes = _signatures(bench, directions, dopplers, tangents, pulses, receive_known)
    free = np.asarray(amplitudes, complex)[None]
    if not receive_known:
        free = free * spatial_factors(bench, directions)[2]
    free = np.tile(free, slopes.shape[1] // len(directions))
    coupling = free.conj().T @ free
    # What the free coefficients can imitate carries no information.
    unique = slopes - signature @ np.linalg.lstsq(signature, slopes, rcond=None)[0]
    scale = np.linalg.norm(slopes, axis=0) * np.linalg.norm(free, axis=0)
    variance = _inverse_diagonal(2 * (unique.conj().T @ unique * coupling).real, scale)
    variance = variance.reshape(-1, len(directions))[: len(tangents)].T
    return np.degrees(np.sqrt(variance * np.where(np.isinf(variance), 1.0, noise_power)))


def _tangents(directions: RealArray, linear: bool) -> list[RealArray]:
    """The change of each direction per radian of theta, and of phi."""
    x, y, z = directions.T
    if linear:
        return [np.stack([z, 0 * y, -x], axis=1)]
    theta = np.radians(angles_deg(directions, linear)[0])
    along_phi = np.stack([z * np.cos(theta), z * np.sin(theta), -np.hypot(x, y)], axis=1)
    return [np.stack([-y, x, 0 * z], axis=1), along_phi]


def _signatures(
    bench: Bench,
    directions: RealArray,
    dopplers: RealArray,
    tangents: list[RealArray],
    pulses: int,
    receive_known: bool,
) -> tuple[ComplexArray, ComplexArray]:
    """The modelled part of each echo, a column each, and its derivatives: L columns for each parameter."""
    geometry, timing, sign = bench.geometry, bench.timing, bench.geometry.steering_sign
    static, beam, receive = spatial_factors(bench, directions)
    subarray = with_doppler(bench, static, dopplers)
    rx = geometry.rx if receive_known else np.zeros((1, 3))
    receive = receive if receive_known else np.ones((1, len(directions)), complex)
    # Only inner products matter, so slow time shrinks to the span of the tones and their slopes.
    tones = slow_time(dopplers, pulses)
    both = np.hstack([tones, 2j * np.pi * np.arange(pulses)[:, None] * tones])
    tone, tone_slope = np.hsplit(np.linalg.qr(both, mode="r"), 2)

    def join(*factors: ComplexArray) -> ComplexArray:
        return np.asarray(np.einsum("sl,kl,nl,ql->sknql", *factors).reshape(-1, len(directions)))

    slopes = []
    for tangent in tangents:
        rate = 2j * np.pi * sign * tangent.T
        elements = steer(geometry.subarray, directions, sign) * (geometry.subarray @ rate)
        slopes.append(
            join(with_doppler(bench, static * (geometry.origins @ rate), dopplers), beam, receive, tone)
            + join(subarray, bench.weights.conj().T @ elements, receive, tone)
            + join(subarray, beam, receive * (rx @ rate), tone)
        )
    if pulses > 1:
        late = timing.by_subarray(2j * np.pi * timing.offsets[:, None] * timing.by_slot(subarray))
        slopes.append(join(late, beam, receive, tone) + join(subarray, beam, receive, tone_slope))
    return join(subarray, beam, receive, tone), np.hstack(slopes)


def _inverse_diagonal(information: RealArray, scale: RealArray) -> RealArray:
    """The diagonal of the inverse; infinite for parameters that reach into the null space."""
    scale = np.where(scale > _SINGULAR * scale.max(), scale, max(scale.max(), 1.0))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    known = values > _SINGULAR
    variance = np.sum(vectors[:, known] ** 2 / values[known], axis=1) / scale**2
    return np.where(np.sum(vectors[:, ~known] ** 2, axis=1) > 1e-6, np.inf, variance)
