"""The one test of a target against the disturbance: the generalised likelihood-ratio test (GLRT).

The statistic is the energy that a target explains. It must exceed what noise, other gates and the array's
errors together could give.
"""

from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.array.steering import TINY, energy, power
from tbmimo.dsp.detect.cfar import f_quantile, gamma_quantile
from tbmimo.dsp.detect.spill import MAX_DRIFT, Cells, max_error
from tbmimo.dsp.doa.ml.model import DYNAMIC_RANGE
from tbmimo.dsp.doa.ml.residual import Residual
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray

#: Receivers' noise is never quite independent, so a band must have this share of its power more in one beam,
#: however long it is observed: the "SNR wall" of Tandra and Sahai (2008).
_SNR_WALL = 0.1


@dataclass(frozen=True, eq=False)
class Glrt:
    """M targets in question in each cluster. Each field is (B, M)."""

    cells: Cells
    #: (B, M, L): the share of its slow-time signal that lies in each fitted echo's tone or band.
    overlaps: RealArray
    #: (B, M, L): the share of it that follows each fitted echo's own signal.
    coherence: RealArray
    #: How many amplitudes it has, and the noise power in each.
    amplitudes: RealArray
    noise: RealArray
    #: What its statistic must exceed, for the noise. The array's errors come on top.
    threshold: RealArray
    #: The energy of the background in its cell.
    background: RealArray


def glrt(
    left: Residual,
    steering: ComplexArray,
    signals: ComplexArray,
    support: RealArray,
    extended: BoolArray,
    removed: RealArray | None = None,
) -> Glrt:
    """For targets with steering vectors (B, M, P), signals (B, M, F, Q) and their `support` (B, M, Q).

    They are the fit's own echoes, or else candidates that would take `removed` (B, M) from the residual.
    """
    fit, clusters = left.fit, left.fit.clusters
    manifold, (count, size, columns, pulses) = clusters.manifold, clusters.data.shape
    powers = power(signals[:, :, 0]) if columns == 1 else power(signals).sum(axis=2)
    whole = powers.sum(axis=2) + TINY
    shares = powers / whole[..., None]
    units = signals.reshape(count, -1, columns * pulses).conj() * whole[..., None] ** -0.5
    residual = units @ fit.residual.reshape(count, size, -1).swapaxes(1, 2)
    held = units @ fit.signals.reshape(count, -1, columns * pulses).swapaxes(1, 2)
    overlaps = coherence = power(held) / (left.energies[:, None] + TINY)
    if fit.segments is not None:
        overlaps = np.where(fit.extended[:, None], shares @ left.support.swapaxes(1, 2), coherence)
    dof = size - (overlaps + coherence * (manifold.angles / 2)).sum(axis=2)
    if removed is None:
        held.reshape(count, -1)[:, :: held.shape[1] + 1] = 0
    else:
        residual -= np.vecdot(steering, residual)[..., None] * steering
        dof -= 1 + manifold.angles / 2
    others, background = held @ fit.steering, np.zeros(whole.shape)
    max_errors = max_error(manifold) * energy(held)
    if clusters.background is not None and fit.scale is not None:
        static = units.reshape(signals.shape) @ clusters.slow.static
        in_cell = (static * (1 + fit.scale[:, None, None])) @ clusters.background.swapaxes(1, 2)
        background = energy(in_cell)
        others += in_cell * (MAX_DRIFT / max_error(manifold)) ** 0.5
        max_errors += MAX_DRIFT * background
        dof -= energy(static) * (background > 0)

    noise, noise_dof = (np.vecdot(shares, part[:, None]) + TINY for part in (left.noise, left.noise_dof))
    if columns == 1 and not np.count_nonzero(extended):
        amplitudes, level, net = np.ones(whole.shape), noise, whole
        needed = noise * f_quantile(1, noise_dof, clusters.chance)
    else:
        amplitudes = columns * np.where(
            extended, np.maximum(support.sum(axis=2) / clusters.slow.noise_gain, 1), 1
        )
        own, own_dof, evenness = _other_beams(left, support, extended, amplitudes, removed)
        own = np.maximum(own, np.vecdot(shares, clusters.floor[:, None]) + DYNAMIC_RANGE)
        # What a target's own errors may leave in those beams is no noise.
        is_loud = own > noise * gamma_quantile(own_dof, 2.0)
        counts = extended | ((columns > 1) & is_loud & (own * own_dof > max_error(manifold) * whole))
        level, level_dof = np.where(counts, own, noise), np.where(counts, own_dof, noise_dof)
        quantile = f_quantile(amplitudes * evenness, level_dof, clusters.chance) / evenness
        needed = level * np.maximum(quantile, extended * amplitudes * (1 + _SNR_WALL))
        noise, net = np.where(extended, own, noise), np.maximum(whole - (amplitudes - 1) * level, 0)
    cells = Cells(
        manifold, steering, others, residual, net, max_errors, np.maximum(dof, 0.5), noise, noise_dof
    )
    return Glrt(cells, overlaps, coherence, amplitudes, level, needed, background)


def _other_beams(
    left: Residual, support: RealArray, extended: BoolArray, amplitudes: RealArray, removed: RealArray | None
) -> tuple[RealArray, RealArray, RealArray]:
    """Many amplitudes are tested against the other beams of their own bins, whatever those hold. This is the
    power (B, M) there, its degrees of freedom, and the share of all values that they count as."""
    held, dof = np.vecdot(support, left.energy[:, None]), np.vecdot(support, left.dof[:, None])
    if removed is not None:
        held, dof = np.maximum(held - removed, 0), dof - amplitudes
    # In coloured noise the loudest bins count the most, so they act as fewer (Satterthwaite, 1946).
    first, second = np.vecdot(support, left.noise[:, None]), np.vecdot(support, left.noise[:, None] ** 2)
    evenness = np.where(extended, first**2 / (second * support.sum(axis=2) + TINY), 1)
    evenness = np.minimum(np.maximum(evenness, 1 / amplitudes), 1)
    return held / np.maximum(dof, 0.5), dof * evenness, evenness
