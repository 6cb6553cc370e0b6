"""The power of noise and interference, measured in cells of which a few hold echoes."""

from functools import lru_cache

import numpy as np
from scipy import special

from tbmimo.dsp.array.peaks import AROUND
from tbmimo.dsp.detect.cfar import gamma_quantile
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray

#: The median of many values is as certain as the mean of this share of them: 2 / pi.
_MEDIAN_EFFICIENCY = 0.64
#: A normal variable's lower quartile, in standard deviations.
_QUARTILE = float(special.ndtri(0.25))
#: A block of Doppler bins has at least so many bins, so that a tone's main lobe cannot move its median, and
#: so many values, so that the median is good to 1 dB.
_MIN_BLOCK_BINS, _MIN_BLOCK_VALUES = 5, 24
#: A long spectrum is cut into at most so many blocks.
_MAX_BLOCKS = 64
#: Noise that differs by less than this factor between receivers is taken as equal, which loses under 1 dB.
UNEQUAL = 2.5
#: A covariance from so many snapshots for each receiver loses 0.1 dB (Reed, Mallett and Brennan, 1974).
_SNAPSHOTS_PER_RECEIVER = 40
#: Cells this far below the strongest may hold its sidelobes. Only the receivers' own powers count then, since
#: whitening their covariance would null that echo.
_SIDELOBES = 1e-5
#: From so many gates, the quieter half of the cells is free of one echo's main lobe, which is four wide.
_MIN_WHITENED_GATES = 8
#: From so many gates, their lower quartile is free of the main lobes of a few targets.
MIN_CFAR_GATES = 16
#: Single precision leaves this share of the strongest cell in the others.
_ROUNDING = 1e-13


def order_statistic(powers: RealArray, dof: float, quartile: bool = False) -> RealArray:
    """The noise power behind rows of `powers`, each a mean of `dof` values: by median or lower quartile."""
    rank = (powers.shape[-1] - 1) // (4 if quartile else 2)
    (ranked := powers.copy()).partition(rank)
    return np.asarray(ranked[..., rank] / gamma_quantile(dof, _QUARTILE if quartile else 0.0))


def frame_levels(powers: RealArray, size: int, moving_only: bool) -> tuple[RealArray, RealArray]:
    """From cells' mean powers (G, Q) over so many channels: the noise at each gate (G, 1), and (Q,) what
    fills all gates at a Doppler where that is significantly more, such as a spur or dense clutter."""
    gates, pulses = powers.shape
    moving = powers[:, 1:] if moving_only and pulses > 1 else powers
    level = max(float(order_statistic(moving.ravel(), size, quartile=True)), _ROUNDING * powers.max(), 1e-300)
    if gates < MIN_CFAR_GATES:
        return np.full((gates, 1), level), np.zeros(pulses)
    local: RealArray = np.zeros((gates, 1))
    if pulses >= MIN_CFAR_GATES:
        local = order_statistic(order_statistic(powers, size)[_neighbours(gates)], np.inf)[:, None]
    noise = np.where(local > level * gamma_quantile(size * pulses), local, level)
    along_range = order_statistic(powers.T, size, quartile=True)
    return noise, along_range * (along_range > noise.max() * gamma_quantile(size * gates / 2))


@lru_cache(maxsize=8)
def _neighbours(gates: int) -> IntArray:
    reach = MIN_CFAR_GATES // 2
    return np.asarray((np.arange(gates)[:, None] + np.arange(-reach, reach + 1)).clip(0, gates - 1))


def beam_interference(profiles: RealArray, noise: float) -> RealArray:
    """What fills all gates of range profiles (n, G) beyond their noise, and its quartile's scatter."""
    return order_statistic(profiles, 1, quartile=True) - 2 * noise


def noise_along_doppler(energy: RealArray, dof: RealArray) -> tuple[RealArray, RealArray]:
    """The noise power in each Doppler bin (B, Q), and the degrees of freedom that it was measured on.

    Each bin has this `energy` in so many values. The level is the mean of all bins but the outliers, except
    where a stretch of bins differs significantly. There it is the greatest of three neighbouring blocks'
    medians, which also holds at the edge of a band (greatest-of CFAR).
    """
    bins, typical = energy.shape[1], float(dof.max())
    powers = np.where(dof > 0, energy / np.maximum(dof, 1e-9), np.inf)
    quiet = powers <= order_statistic(powers, typical)[:, None] * gamma_quantile(dof)
    total = np.maximum(np.vecdot(dof, quiet), 0.5)[:, None]
    level = np.vecdot(energy, quiet)[:, None] / total
    width = max(_MIN_BLOCK_BINS, int(_MIN_BLOCK_VALUES / max(typical, 1)), bins // _MAX_BLOCKS)
    if bins // width <= 2:
        return level.repeat(bins, axis=1), total.repeat(bins, axis=1)
    members, neighbours, block = _blocks(bins, width)
    local = order_statistic(powers.take(members, axis=1), typical).take(neighbours, axis=1).max(axis=1)
    certainty = _MEDIAN_EFFICIENCY * width * typical
    local, scatter = np.where(local < np.inf, local, level), gamma_quantile(certainty, 3.0)
    differs = (local > scatter * level) | (scatter * local < level)
    # A block that is only likely to be higher counts with the least that it is likely to be.
    level = np.where(differs, local, np.maximum(level, local / gamma_quantile(certainty, 2.0)))
    return level.take(block, axis=1), np.where(differs, certainty, total).take(block, axis=1)


@lru_cache(maxsize=16)
def _blocks(bins: int, width: int) -> tuple[IntArray, IntArray, IntArray]:
    """Each block's bins (blocks, width), it and its two neighbours (3, blocks), and each bin's block."""
    each = np.arange(blocks := bins // width)
    members = (each * (bins - width) // (blocks - 1))[:, None] + np.arange(width)
    return members, (each + AROUND) % blocks, np.arange(bins) * blocks // bins


def receive_whitener(cells: ComplexArray, energy: RealArray, receivers: int) -> ComplexArray | None:
    """The matrix (N, N) that whitens the receivers' noise and interference, or None where they are near
    white.

    It comes from the quieter half of a frame's cells (G, Q, P), whose energies (G, Q) are given. No receiver
    is trusted more than a typical one, since a quiet receiver may be a deaf one.
    """
    wanted, energies = _SNAPSHOTS_PER_RECEIVER * receivers * receivers / cells.shape[2], energy.ravel()
    quiet = (energies <= np.partition(energies, len(energies) // 2)[len(energies) // 2]).nonzero()[0]
    if len(cells) < _MIN_WHITENED_GATES or len(quiet) < wanted / 2:
        return None
    snapshots = cells.reshape(len(energies), -1).take(quiet[:: max(int(len(quiet) / wanted), 1)], axis=0)
    snapshots = snapshots.reshape(-1, receivers)
    covariance = (snapshots.T @ snapshots.conj()).astype(complex)
    if energies[quiet].sum() < _SIDELOBES * energies.max() * len(quiet):
        covariance = np.diag(covariance.diagonal())
    # A sample covariance's eigenvalues spread by this much about the true one (Marchenko and Pastur).
    scatter = (1 + (receivers / len(snapshots)) ** 0.5) ** 2
    # Their mean and spread bound the largest and the median (Wolkowicz and Styan, 1980).
    mean = covariance.trace().real / receivers
    spread = max(np.vdot(covariance, covariance).real / receivers - mean**2, 0) ** 0.5
    if mean + spread * (receivers - 1) ** 0.5 <= UNEQUAL * scatter * (mean - spread):
        return None
    values, vectors = np.linalg.eigh(covariance)
    typical = values[(receivers - 1) // 2] * scatter
    if not values[-1] > UNEQUAL * typical > _SIDELOBES * values[-1]:
        return None
    return np.asarray(vectors * np.sqrt(typical / np.maximum(values, typical)) @ vectors.conj().T)
