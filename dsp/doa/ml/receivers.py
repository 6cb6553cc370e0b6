"""What a fit shows of single receivers: that one is dead, or far noisier than the others."""

import numpy as np

from tbmimo.dsp.array.steering import TINY, power
from tbmimo.dsp.detect.cfar import gamma_quantile
from tbmimo.dsp.detect.noise import UNEQUAL, order_statistic
from tbmimo.dsp.doa.ml.disturbance import Disturbance
from tbmimo.dsp.doa.ml.fit import Fit
from tbmimo.dsp.doa.ml.model import DYNAMIC_RANGE
from tbmimo.model.arrays import BoolArray, ComplexArray

#: A receiver with less than this share of the echoes' power on a typical one is silent: 25 dB down.
_DEAD = 3e-3


def _by_receiver(fit: Fit, values: ComplexArray) -> ComplexArray:
    """(B, P, 1, Q) as (N, B, S K, Q)."""
    return values.reshape(len(values), -1, fit.clusters.manifold.shape[2], values.shape[3]).transpose(
        2, 0, 1, 3
    )


def silent_receivers(disturbance: Disturbance) -> tuple[BoolArray, BoolArray]:
    """(N,): those that hold none of the echoes, beyond what noise would; and those of which the model expects
    more."""
    fit, receivers = disturbance.fit, disturbance.fit.clusters.manifold.shape[2]
    size, silent = fit.clusters.manifold.size, np.zeros(receivers, bool)
    # A silent receiver leaves a residual, unless a crowd of echoes makes up for it.
    if not np.count_nonzero(fit.echoes.active) or not (
        np.count_nonzero(disturbance.of_echoes.cells.excess) or disturbance.crowds.max() > 2
    ):
        return silent, silent
    signals = fit.signals[:, :, 0] * (disturbance.energies[..., None] + TINY) ** -0.5
    heard = (
        power(fit.clusters.data[:, :, 0] @ signals.conj().swapaxes(1, 2))
        .reshape(-1, receivers, signals.shape[1])
        .sum(axis=(0, 2))
    )
    values = fit.echoes.active.sum() * size / receivers
    noise = disturbance.noise.mean() * values * gamma_quantile(values)
    typical = np.sort(heard)[3 * receivers // 4]
    # Silence shows only where the echoes are 10 dB above the noise.
    silent = (heard < noise + _DEAD * typical) & (noise < 0.1 * typical)
    if not np.count_nonzero(silent):
        return silent, silent
    totals = power(_by_receiver(fit, fit.clusters.data)).sum(axis=(1, 2, 3))
    # One that holds half as much again as the noise hears something, if not these echoes.
    silent &= (
        totals
        < 1.5 * disturbance.noise.min(axis=1).sum() * fit.clusters.data[0].size / receivers + _DEAD * typical
    )
    model = power(_by_receiver(fit, fit.clusters.data - fit.residual)).sum(axis=(1, 2, 3))
    return silent, model > 2 * (noise + _DEAD * typical)


def receiver_weights(disturbance: Disturbance) -> ComplexArray | None:
    """Weights for the receivers, if the residual shows that their noise is far from equal."""
    fit = disturbance.fit
    if not fit.clusters.slow.shows_sidelobes or len(fit.clusters) > 1 or fit.mean_cost[0] <= DYNAMIC_RANGE:
        return None
    residual = disturbance.without_errors[0]
    energies = power(_by_receiver(fit, residual)).sum(axis=(1, 2, 3))
    if energies.max() < UNEQUAL * np.sort(energies)[(len(energies) - 1) // 2] or disturbance.sidelobes.all():
        return None
    powers = (power(_by_receiver(fit, residual)[:, 0]) / disturbance.noise)[..., ~disturbance.sidelobes[0]]
    noise = order_statistic(powers.mean(axis=1), powers.shape[1])
    typical = np.sort(noise)[(len(noise) - 1) // 2]
    if noise.max() <= typical * UNEQUAL * gamma_quantile(powers[0].size / 2, 2.0):
        return None
    # None is trusted more than a typical one, since a quiet receiver may be a deaf one.
    return np.diag(np.sqrt(typical / np.maximum(noise, typical))).astype(complex)
