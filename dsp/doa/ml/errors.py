"""Standard errors, from the joint fit's Fisher matrix and the disturbance along each echo's derivatives."""

from dataclasses import replace
from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.least_squares import inverse, loaded
from tbmimo.dsp.array.steering import TINY, energy, power
from tbmimo.dsp.detect.cfar import gamma_quantile
from tbmimo.dsp.detect.spill import error_energies
from tbmimo.dsp.doa.ml.disturbance import Disturbance
from tbmimo.dsp.doa.ml.search import tracks_of
from tbmimo.model.arrays import RealArray
from tbmimo.model.bench import Bench

#: Below so many degrees of freedom, as two or three channels leave, a residual says nothing of the errors.
_MIN_DOF = 1.25
#: At least this share of an echo's fitted energy counts as signal, so its error bar grows at most 20 times.
_MIN_SIGNAL = 0.05


def _student(dof: RealArray) -> RealArray:
    """What a variance measured on few complex values must grow by, for two standard errors to hold 95 %:
    the square of Student's quantile over the normal one, as Fisher's series in 1 / dof gives it."""
    dof = np.maximum(dof, 1)
    return np.asarray((1 + 0.65 / dof + 0.4 / dof**2) ** 2)


def _beyond(left: RealArray, dof: RealArray, noise: RealArray) -> RealArray:
    """The power in each of `dof` values beyond the noise, where it is two standard deviations."""
    level = left / np.maximum(dof, 0.5)
    return np.asarray((level * _student(dof) - noise) * (level > noise * gamma_quantile(dof, 2.0)))


def error_levels(disturbance: Disturbance) -> RealArray:
    """(B, L): the power of the disturbance along each echo's derivatives, which is what moves its angles."""
    fit, test, cells = disturbance.fit, disturbance.of_echoes, disturbance.of_echoes.cells
    manifold, derivatives, energies = cells.manifold, disturbance.derivatives, disturbance.energies
    echoes = cells.others + np.sqrt(energies)[..., None] * fit.steering
    held, dimensions = error_energies(
        manifold, echoes, np.concatenate([cells.residual[:, :, None], derivatives], axis=2)
    )
    # The fit has taken its parameters out of each kind's dimensions, beyond the one amplitude that is not in
    # them.
    dof = dimensions[:, None, None] - (manifold.size - 1 - cells.dof) / len(dimensions)
    # A kind with hardly any left borrows one from the mean of all.
    pooled = held[..., 0].sum(axis=0) / np.maximum(dof.sum(axis=0), 0.5)
    total = (dof := np.maximum(dof, 0)).sum(axis=0)
    borrowed = np.minimum(dof + 1, total)
    # The last row is the residual as a whole.
    beyond = _beyond(
        np.concatenate([held[..., 0] + pooled, cells.left[None]]),
        np.concatenate([borrowed, cells.dof[None]]),
        cells.noise,
    )
    levels = even = beyond[-1]
    if np.count_nonzero(beyond):
        kinds = np.maximum(beyond[:-1] * borrowed / (dof + 1) - even, 0)
        structured = even + (kinds[..., None] * held[..., 1:]).sum(axis=0).max(axis=2)
        if len(dimensions) == 1:
            structured *= (dof[0] >= 1) * (cells.excess > 0)
        # Only errors of phase move an angle. Those levels take them to be half of all; they are often more.
        errors = cells.residual * echoes.conj()
        levels = np.maximum(structured, even) * np.maximum(
            2 * energy(errors.imag) / (energy(errors) + TINY), 1
        )
    if np.count_nonzero(cells.excess):
        # What lies along a derivative in quadrature is a sample of what lies in phase, which moves the angle.
        glint = disturbance.glint
        levels = np.maximum(levels, glint * ((cells.excess > 0) & (glint > cells.left / 2)))
    if np.count_nonzero(disturbance.overfitted):
        # Echoes that may fit by chance have soaked up the residual that should widen the others' error bars.
        doubtful = disturbance.mates & disturbance.overfitted[:, None]
        soaked = (doubtful @ disturbance.statistics[..., None])[..., 0] * ~disturbance.overfitted
        levels = np.maximum(levels, soaked / (cells.dof + doubtful.sum(axis=2)))
    # Where the model fails, nothing says that the residual spreads evenly.
    levels = np.maximum(levels, disturbance.poor * cells.excess) + test.noise * _student(cells.noise_dof)
    if fit.segments is not None:
        # The parts of an extended echo have angles of their own. Their scatter gives a sandwich estimate.
        scatter = power(tracks_of(disturbance, derivatives.reshape(len(derivatives), -1, manifold.size)))
        weights = power(fit.signals) / (energies[..., None, None] + TINY)
        scatter = (scatter.reshape(*derivatives.shape[:3], *weights.shape[2:]) * weights[:, :, None]).sum(
            axis=(3, 4)
        )
        levels = np.where(
            fit.extended, np.maximum(levels, fit.clusters.slow.noise_gain * scatter.max(axis=2)), levels
        )
    # Free amplitudes soak up noise, which the Fisher matrix takes for signal.
    return np.asarray(
        levels * (energies / np.maximum(cells.energy, _MIN_SIGNAL * energies + TINY)) ** 2 + TINY
    )


def covariances(disturbance: Disturbance, levels: RealArray) -> tuple[RealArray, RealArray]:
    """The covariance (B, L, angles, angles) of each echo's angular coordinates, and its Doppler's
    variance."""
    fit, manifold = disturbance.fit, disturbance.fit.clusters.manifold
    (count, width, parameters), angles = fit.structure.precisions.shape, manifold.angles
    scale = np.sqrt(2 / levels).repeat(parameters, axis=1)
    # No parameter is less known than to ten times its whole range.
    fisher = fit.information[0] * scale[:, None] * scale[..., None]
    fisher = loaded(fisher, fit.structure.precisions.reshape(count, -1) + 1e-2)
    norms = np.abs(fisher.diagonal(0, 1, 2)) ** -0.5
    norms = norms[:, None] * norms[..., None]
    whole = (inverse(fisher * norms, 1e-13) * norms).reshape(count, width, parameters, width, parameters)
    blocks = whole.diagonal(0, 1, 3).transpose(0, 3, 1, 2)
    covariance = blocks[..., :angles, :angles] + _unseen(disturbance)
    return covariance, np.abs(blocks[..., -1, -1])


def _unseen(disturbance: Disturbance) -> RealArray:
    """What the array's errors add that look like a change of angle, and so leave no residual.

    A calibration's own figures always count. The assumed ones count where the residual has too few
    dimensions to speak for them.
    """
    fit, manifold = disturbance.fit, disturbance.fit.clusters.manifold
    known, use_rx = manifold.bench.uncertainty, "B" in manifold.parts
    directions = _direction_covariance(manifold.bench, use_rx, True)
    if not known.measured:
        blind = (disturbance.of_echoes.cells.dof < _MIN_DOF)[..., None, None]
        directions = np.where(blind, directions, _direction_covariance(manifold.bench, use_rx, False))
    if manifold.bench.geometry.is_flat:
        return np.asarray(directions[..., : manifold.angles, : manifold.angles])
    tangents = manifold.tangents(fit.echoes.points)
    return np.asarray(tangents @ directions @ tangents.swapaxes(2, 3))


@lru_cache(maxsize=64)
def _direction_covariance(bench: Bench, use_rx: bool, channels: bool) -> RealArray:
    known = bench.uncertainty if channels else replace(bench.uncertainty, tx_share=0.0, rx_share=0.0)
    return known.direction_covariance(bench.geometry, use_rx)
