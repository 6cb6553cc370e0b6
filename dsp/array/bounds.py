"""Errors in angle: the Cramér-Rao bound, and the standard errors that a direction's covariance gives."""

import numpy as np

from tbmimo.dsp.array.manifold import Manifold, manifold_of, points_at
from tbmimo.dsp.array.slow_time import slow_time_of
from tbmimo.dsp.array.steering import spatial_factors, with_doppler
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench

#: A parameter that keeps less than this share of its information cannot be identified: the rest is rounding.
_SINGULAR = 1e-13
#: The standard deviation of an angle that may be anywhere in half a turn.
_ANY_ANGLE_DEG = 180 / 12**0.5
_TWO_EACH_WAY = np.array([[-2.0], [0.0], [2.0]])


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

    It is the deterministic bound (Stoica and Nehorai 1989) for far targets with constant, unknown amplitudes.
    `directions` are unit vectors (L, 3), `dopplers` are in cycles per pulse, and `noise_power` is the
    variance of one tensor entry. Without `receive_known` each target's receive vector is N more unknowns.
    With one pulse the Dopplers count as known. An angle that cannot be identified gets infinity.
    """
    directions, dopplers = np.asarray(directions, float), np.asarray(dopplers, float)
    manifold, count = manifold_of(bench, "GXB" if receive_known else "GX"), len(directions)
    rows = manifold.jacobian(points_at(directions, dopplers))
    steering, angles = rows[:, 0], manifold.angles

    # The amplitudes are those of the paper's model. The manifold has its own scale and phase reference.
    subarray, beam, receive = spatial_factors(bench, directions)
    echoes = bench.timing.by_slot(with_doppler(bench, subarray, dopplers))[:, None, None] * beam[:, None]
    echoes = (echoes * receive * amplitudes * pulses**0.5).reshape(manifold.size, -1, count)
    free = np.einsum("lc,cnl->nl", steering.conj(), echoes)

    # Only inner products matter, so slow time shrinks to the span of the tones and their derivatives.
    tones = np.transpose(
        np.linalg.qr(slow_time_of(pulses).tones(dopplers).reshape(2 * count, -1).T, mode="r")
    )
    tone, tone_slope = tones[::2], tones[1::2]
    slopes = (_per_radian(manifold, directions) @ rows[:, 1 : 1 + angles])[..., None] * tone[:, None, None]
    if pulses > 1:
        by_doppler = steering[..., None] * tone_slope[:, None]
        if manifold.staggered:
            by_doppler += rows[:, -1, :, None] * tone[:, None]
        slopes = np.concatenate([slopes, by_doppler[:, None]], axis=1)
    model = (steering[..., None] * tone[:, None]).reshape(count, -1).T
    free = free.repeat(slopes.shape[1], axis=1)
    jacobian = slopes.reshape(free.shape[1], -1).T
    # What the free coefficients can imitate carries no information.
    unique = jacobian - model @ np.linalg.lstsq(model, jacobian)[0]
    fisher = 2 * (unique.conj().T @ unique * (free.conj().T @ free)).real
    variance = _inverse_diagonal(fisher, np.linalg.norm(jacobian, axis=0) * np.linalg.norm(free, axis=0))
    variance = variance.reshape(count, -1)[:, :angles]
    return np.degrees(np.sqrt(variance * np.where(np.isinf(variance), 1.0, noise_power)))


def angle_std_deg(manifold: Manifold, directions: RealArray, covariances: RealArray) -> RealArray:
    """The standard errors (L, angles) of theta and phi, from covariances along the manifold's tangents."""
    if manifold.angles == 1:
        return _arcsine_std_deg(directions[:, 0], np.sqrt(np.abs(covariances[:, 0, 0])))[:, None]
    axes, lengths = _angle_axes(manifold, directions)
    across, along = np.sqrt(np.abs(np.vecdot(axes @ covariances, axes))).T
    theta_std = np.minimum(np.degrees(across / (lengths[:, 0] + 1e-100)), 2 * _ANY_ANGLE_DEG)
    if manifold.bench.geometry.is_flat:
        return np.stack([theta_std, _arcsine_std_deg(lengths[:, 0], along)], axis=1)
    return np.stack([theta_std, np.minimum(np.degrees(along), _ANY_ANGLE_DEG)], axis=1)


def _arcsine_std_deg(sines: RealArray, stds: RealArray) -> RealArray:
    """Half of what two standard errors of a sine move its angle by, toward the side where that is more.

    Unlike the derivative, this stays finite and true at endfire.
    """
    low, middle, high = np.arcsin(np.minimum(np.maximum(sines + stds * _TWO_EACH_WAY, -1.0), 1.0))
    return np.asarray(np.maximum(middle - low, high - middle) * (90 / np.pi))


def _per_radian(manifold: Manifold, directions: RealArray) -> RealArray:
    """The step (L, angles, angles) along the manifold's tangents for a radian of theta, and of phi."""
    axes, scales = _angle_axes(manifold, directions)
    return axes * scales[..., None]


def _angle_axes(manifold: Manifold, directions: RealArray) -> tuple[RealArray, RealArray]:
    """The same as unit vectors (L, angles, angles) and their lengths (L, angles)."""
    if manifold.angles == 1:
        return np.ones((len(directions), 1, 1)), directions[:, 2:]
    x, y, z = directions.T
    theta, sine = np.arctan2(y, x), np.hypot(x, y)
    around = np.stack([-np.sin(theta), np.cos(theta), 0 * z], axis=1)
    if manifold.bench.geometry.is_flat:
        return np.stack([around[:, :2], around[:, 1::-1] * [1, -1]], axis=1), np.stack([sine, z], axis=1)
    axes = np.stack([around, np.cross(around, directions)], axis=1)
    return axes @ manifold.tangents(directions).swapaxes(1, 2), np.stack([sine, np.ones_like(z)], axis=1)


def _inverse_diagonal(information: RealArray, scale: RealArray) -> RealArray:
    """The diagonal of the inverse; infinite for parameters that reach into the null space."""
    scale = np.where(scale > _SINGULAR * scale.max(), scale, max(scale.max(), 1.0))
    values, vectors = np.linalg.eigh(information / np.outer(scale, scale))
    known = values > _SINGULAR
    variance = np.sum(vectors[:, known] ** 2 / values[known], axis=1) / scale**2
    return np.where(np.sum(vectors[:, ~known] ** 2, axis=1) > 1e-6, np.inf, variance)
