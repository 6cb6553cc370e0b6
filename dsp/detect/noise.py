"""The power of noise and interference, measured in cells of which a few hold echoes."""

import numpy as np

from tbmimo.dsp.detect.cfar import gamma_quantile
from tbmimo.model.arrays import ComplexArray, RealArray

#: The median of many values is as certain as the mean of this share of them: 2 / pi.
_MEDIAN_EFFICIENCY = 0.64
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


def order_statistic(powers: RealArray, dof: float, axis: int = -1, quartile: bool = False) -> RealArray:
    """The noise power behind `powers`, each a mean of `dof` values, from their median or lower quartile."""
    rank = (powers.shape[axis] - 1) // (4 if quartile else 2)
    ranked = np.partition(powers, rank, axis).take(rank, axis)
    return np.asarray(ranked / gamma_quantile(dof, -0.674 if quartile else 0.0))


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
    total = np.maximum((dof * quiet).sum(axis=1, keepdims=True), 0.5)
    level = (energy * quiet).sum(axis=1, keepdims=True) / total
    width = max(_MIN_BLOCK_BINS, int(_MIN_BLOCK_VALUES / max(typical, 1)), bins // _MAX_BLOCKS)
    if (blocks := bins // width) > 2:
        starts = np.arange(blocks) * (bins - width) // (blocks - 1)
        local = order_statistic(powers[:, starts[:, None] + np.arange(width)], typical)
        local = local[:, (np.arange(blocks) + np.arange(-1, 2)[:, None]) % blocks].max(axis=1)
        certainty = _MEDIAN_EFFICIENCY * width * typical
        local, scatter = np.where(np.isfinite(local), local, level), gamma_quantile(certainty, 3.0)
        differs = (local > scatter * level) | (scatter * local < level)
        # A block that is only likely to be higher counts with the least that it is likely to be.
        level = np.where(differs, local, np.maximum(level, local / gamma_quantile(certainty, 2.0)))
        block = np.arange(bins) * blocks // bins
        return level[:, block], np.where(differs, certainty, total)[:, block]
    return level.repeat(bins, axis=1), total.repeat(bins, axis=1)


def receive_whitener(cells: ComplexArray, energy: RealArray, receivers: int) -> ComplexArray | None:
    """The matrix (N, N) that whitens the receivers' noise and interference, or None where they are near
    white.

    It comes from the quieter half of a frame's cells (G, Q, P), whose energies (G, Q) are given. No receiver
    is trusted more than a typical one, since a quiet receiver may be a deaf one.
    """
    quiet = np.flatnonzero(
        energy.ravel() <= np.partition(energy, energy.size // 2, axis=None)[energy.size // 2]
    )
    wanted = _SNAPSHOTS_PER_RECEIVER * receivers * receivers / cells.shape[2]
    if len(cells) < 8 or len(quiet) < wanted / 2:
        return None
    snapshots = cells.reshape(energy.size, -1)[quiet[:: max(int(len(quiet) / wanted), 1)]].reshape(
        -1, receivers
    )
    covariance = (snapshots.T @ snapshots.conj()).astype(complex)
    if energy.ravel()[quiet].mean() < _SIDELOBES * energy.max():
        covariance = np.diag(covariance.diagonal())
    # No eigenvalue exceeds the largest sum of a row (Gershgorin).
    if np.abs(covariance).sum(axis=1).max() <= UNEQUAL * covariance.diagonal().real.min():
        return None
    values, vectors = np.linalg.eigh(covariance)
    # A sample covariance's eigenvalues spread by this much about the true one (Marchenko and Pastur).
    typical = values[(receivers - 1) // 2] * (1 + (receivers / len(snapshots)) ** 0.5) ** 2
    if not values[-1] > UNEQUAL * typical > _SIDELOBES * values[-1]:
        return None
    return np.asarray(vectors * np.sqrt(typical / np.maximum(values, typical)) @ vectors.conj().T)
