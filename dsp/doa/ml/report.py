"""From a fit to targets with error bars."""

import numpy as np

from tbmimo.dsp.doa.ml.fit import Fit, Fitted, once_per_fit
from tbmimo.dsp.doa.ml.manifold import DIRECTION, DOPPLER
from tbmimo.dsp.doa.ml.mismatch import poorly_fitted, residue_levels, residue_nearby
from tbmimo.dsp.doa.ml.refine import ANY_DOPPLER, hessian, mean_doppler, prior_of
from tbmimo.dsp.doa.ml.rivals import ambiguous
from tbmimo.dsp.doa.ml.search import aliases_of
from tbmimo.dsp.doa.ml.spectrum import Spectrum
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import angles_deg
from tbmimo.model.result import Factors, Target

#: The standard deviation of an angle that may be anywhere in half a turn.
_ANY_ANGLE = np.pi / 12**0.5


@once_per_fit
def covariances(fit: Fit) -> RealArray:
    """The covariance of each target's angular coordinates, shape (L, angles, angles)."""
    problem, count, angles = fit.problem, len(fit), fit.problem.manifold.angles
    scale = np.tile(np.sqrt(2 / error_levels(fit, poorly_fitted(fit))), problem.parameters)
    roots = inverse_roots(
        hessian(fit) * np.outer(scale, scale), prior_of(fit).precision.ravel(), angles * count
    )
    roots = roots.reshape(angles, count, -1).swapaxes(0, 1)
    return np.asarray(roots @ roots.swapaxes(1, 2))


def error_levels(fit: Fitted, poor: BoolArray) -> RealArray:
    """The noise for each target's Fisher matrix, with the residue that lies along its slopes added."""
    problem, angles = fit.problem, fit.problem.manifold.angles
    slopes, signatures, each = (
        fit.slopes[:angles].swapaxes(0, 1),
        fit.signatures[:, None],
        np.arange(len(fit)),
    )
    slopes = slopes - np.vecdot(signatures, slopes)[..., None] * signatures
    slopes *= (np.vecdot(slopes, slopes).real[..., None] + 1e-200) ** -0.5
    residue, dofs = residue_levels(fit, each, each, slopes)
    levels = np.zeros(len(fit))
    if residue.any():
        residue *= _student(np.maximum(dofs, 3)[..., None])
        levels = np.maximum(residue[:-1].sum(axis=0), residue[-1]).max(axis=1)
    for index in np.flatnonzero((levels > 0) | (problem.pulses == 1)):
        levels[index] = max(levels[index], residue_nearby(fit, int(index))[0])
    # Where the model fails, nothing says that the residue spreads evenly.
    levels = np.maximum(levels + fit.noises, poor * fit.cell_excess)
    return np.asarray(levels * _student(fit.noise_dof) / fit.signal_shares)


def inverse_roots(fisher: RealArray, precision: RealArray, angles: int) -> RealArray:
    """The rows R for the first `angles` parameters, of which `R R^T` is the inverse of Fisher matrices
    (..., n, n) with the precisions (..., n) of their priors."""
    precision = precision + 1e-12
    precision[..., :angles] = 1e-2
    fisher = fisher + precision[..., None] * np.eye(precision.shape[-1])
    size = np.sqrt(np.abs(fisher.diagonal(axis1=-2, axis2=-1)))[..., None]
    values, vectors = np.linalg.eigh(fisher / (size * size.swapaxes(-2, -1)))
    return np.asarray(vectors / (np.sqrt(np.maximum(values, 1e-15))[..., None, :] * size))[..., :angles, :]


def _student(dof: RealArray | float) -> RealArray | float:
    """What a variance measured on few complex values must grow by, for two standard errors to hold 95 %."""
    return (1 + 0.65 / dof + 0.4 / dof**2) ** 2


def targets_of(fit: Fit) -> list[Target]:
    """Every target of the fit, with the flags that the fit alone decides."""
    return describe(fit, covariances(fit), poorly_fitted(fit), np.array(ambiguous(fit)))


def describe(fit: Fitted, covariance: RealArray, poor: BoolArray, rivalled: BoolArray) -> list[Target]:
    """The same, given the covariances and which targets fit poorly or have a rival."""
    problem, manifold = fit.problem, fit.problem.manifold
    directions = fit.points[:, DIRECTION] / np.linalg.norm(fit.points[:, DIRECTION], axis=1, keepdims=True)
    theta, phi = angles_deg(directions, manifold.angles == 1)
    low, high = problem.bench.sector.theta_deg
    if low < -180 or high > 180:
        theta = (theta - (low + high) / 2 + 180) % 360 - 180 + (low + high) / 2
    stds_deg = np.degrees(_angle_stds(fit, directions, covariance))
    spread = np.sqrt(np.trace(covariance, axis1=1, axis2=2))
    snr_db = 10 * np.log10(np.maximum(fit.energies * fit.signal_shares / fit.noises, 1e-3))
    dopplers, inside = _dopplers(fit), problem.bench.sector.contains(directions)
    # A static target behind phase errors is far likelier than one that moves whole cycles in each pulse.
    aliases = aliases_of(problem, fit.points)
    stroboscopic = (aliases != 0) & (np.abs(fit.points[:, DOPPLER] - aliases) * problem.pulses < 0.25)
    targets = []
    for index in range(len(fit)):
        sure_deg = 3 * (stds_deg[index, 0] if phi is None else np.degrees(spread[index])) + 1e-4
        raised = {
            Flag.POOR_FIT: poor[index],
            Flag.AMBIGUOUS: rivalled[index]
            or spread[index] > min(1 / manifold.aperture.max(), 0.5)
            or fit.cell_load[index] > manifold.rank - 0.25
            or stroboscopic[index],
            Flag.OUTSIDE_SECTOR: not (
                inside[index] or problem.bench.sector.contains(directions[index], sure_deg)
            ),
        }
        targets.append(
            Target(
                theta_deg=float(theta[index]),
                phi_deg=None if phi is None else float(phi[index]),
                theta_std_deg=float(stds_deg[index, 0]),
                phi_std_deg=None if phi is None else float(stds_deg[index, 1]),
                doppler=dopplers[index],
                snr_db=float(snr_db[index]),
                flags=tuple(flag for flag, holds in raised.items() if holds),
            )
        )
    return targets


def factors_of(fit: Fitted, chosen: list[int]) -> Factors:
    """The chosen echoes as rank-one terms of the problem's tensor."""
    problem, timing = fit.problem, fit.problem.bench.timing
    (transmit,), (receive,) = problem.manifold.factors(fit.points[chosen])
    if problem.model.free_slow_time:
        rest = problem.histories(fit.amplitudes[chosen])
    else:
        rest = fit.amplitudes[chosen, :, None] * fit.tones[chosen, None]
    subarray, live_beams = _rank_one(timing.by_subarray(transmit, axis=1))
    receive, slow_time = _rank_one(rest) if problem.model.free_receive else (receive, rest[:, 0])
    beams, receivers = (np.zeros((size, len(chosen)), complex) for size in problem.bench.shape[1:])
    beams[problem.manifold.beams], receivers[list(problem.model.receivers)] = live_beams.T, receive.T
    return Factors(subarray.T, beams, receivers, slow_time.T)


def _rank_one(matrices: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """For each matrix, the two vectors whose outer product is nearest to it."""
    left, values, right = np.linalg.svd(matrices, full_matrices=False)
    return left[:, :, 0], values[:, :1] * right[:, 0]


def _angle_stds(fit: Fitted, directions: RealArray, covariance: RealArray) -> RealArray:
    """The standard errors of theta and phi in radians, shape (L, angles)."""
    manifold = fit.problem.manifold
    if manifold.angles == 1:
        return _arcsine_std(np.abs(directions[:, 0]), np.sqrt(covariance[:, 0, 0]))[:, None]
    x, y, z = directions.T
    sine, theta = np.hypot(x, y), np.arctan2(y, x)
    outward = np.stack([np.cos(theta), np.sin(theta), 0 * z], axis=1)
    around = np.stack([-np.sin(theta), np.cos(theta), 0 * z], axis=1)
    flat = manifold.bench.geometry.is_flat
    if not flat:
        outward = outward * z[:, None] - np.outer(sine, [0, 0, 1])
    rates = np.einsum("blx,alx->lba", np.stack([around, outward]), manifold.tangents(fit.points))
    across, along = np.sqrt(np.einsum("lba,lac,lbc->bl", rates, covariance, rates))
    theta_std = np.minimum(across / np.maximum(sine, 1e-30), 2 * _ANY_ANGLE)
    return np.stack([theta_std, _arcsine_std(sine, along) if flat else np.minimum(along, _ANY_ANGLE)], axis=1)


def _arcsine_std(sine: RealArray, std: RealArray) -> RealArray:
    """Half the longer side of the two-sigma interval: `std / cos` in the main, but finite at endfire."""
    sine = np.minimum(sine, 1)
    ends = np.arcsin(np.clip([sine - 2 * std, sine + 2 * std], -1, 1))
    return np.asarray(np.abs(ends - np.arcsin(sine)).max(axis=0) / 2)


def _dopplers(fit: Fitted) -> list[float | None]:
    """A tone's Doppler, or the peak of a free history's spectrum if it has one."""
    problem, dopplers = fit.problem, fit.points[:, DOPPLER]
    if problem.pulses == 1:
        return [None] * len(fit)
    if problem.has_tones:
        return [float(f if problem.manifold.staggered else (f + 0.5) % 1 - 0.5) for f in dopplers]
    histories = problem.histories(fit.amplitudes)
    found: list[float | None] = []
    for history, fitted, std in zip(histories, dopplers, mean_doppler(histories)[1], strict=True):
        spectrum = Spectrum(history)
        peak = spectrum.peak_of(spectrum.energies)
        peak += round(fitted - peak) if problem.manifold.staggered else 0
        found.append(peak if std < ANY_DOPPLER or spectrum.stands_out else None)
    return found
