"""From a fit to results: targets with their error bars and flags, and what no target explains."""

import math
from itertools import compress

import numpy as np

from tbmimo.dsp.array.bounds import angle_std_deg
from tbmimo.dsp.array.manifold import DIRECTION, DOPPLER
from tbmimo.dsp.array.slow_time import slow_time_of
from tbmimo.dsp.array.steering import TINY, phasors, power
from tbmimo.dsp.detect.spill import MAX_DRIFT, gross_error
from tbmimo.dsp.doa.ml.disturbance import SAME_CELL, Disturbance
from tbmimo.dsp.doa.ml.errors import covariances
from tbmimo.dsp.doa.ml.model import bin_energies
from tbmimo.dsp.doa.ml.spread import dopplers_of
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import angles_deg
from tbmimo.model.result import Factors, Result, Target

#: Unexplained energy is strong from so many times what noise could have in its place: 6 dB.
_STRONG = 4.0
#: The targets asked for do not describe a scene whose other targets hold this share of their energy.
_TOO_MUCH_LEFT = 0.25
#: Each step of a factor analysis takes off a third or so of the error in the channels' noise.
_FACTOR_STEPS = 12


def results_of(
    disturbance: Disturbance,
    levels: RealArray,
    ambiguous: BoolArray,
    limited: BoolArray,
    sizes: RealArray,
    wanted: int | None,
    weak: BoolArray | None,
) -> list[Result]:
    """One for each cluster, whose data were divided by `sizes`. It holds the `wanted` strongest echoes."""
    fit, clusters, active = disturbance.fit, disturbance.fit.clusters, disturbance.fit.echoes.active
    targets, factors, left = list[Target](), None, unexplained(disturbance).tolist()
    if np.count_nonzero(active):
        full = fit.extended
        if fit.segments is not None:
            # With no dimension to spare, these would fit anything, and one more could not be told.
            full = (disturbance.of_echoes.overlaps > SAME_CELL).sum(axis=2) >= max(
                clusters.manifold.rank - 1, 2
            )
            full = fit.extended & (full | _more_components(disturbance)[:, None])
            limited = limited | full.any(axis=1)
        targets, factors = (
            targets_of(disturbance, levels, ambiguous, full, weak),
            _factors(disturbance, sizes),
        )
    results, end, energies = [], 0, disturbance.energies[active].tolist()
    each = zip(
        active.tolist(),
        fit.extended.tolist(),
        limited.tolist(),
        left,
        clusters.curvature.tolist(),
        strict=True,
    )
    for exists, extended, stopped, is_left, curvature in each:
        ranked = list(range(end, end := end + sum(exists)))
        ranked.sort(key=lambda index: (Flag.WEAK in targets[index].flags, -energies[index]))
        chosen, rest = (
            sorted(ranked[:wanted], key=lambda i: targets[i].theta_deg),
            ranked[wanted or len(ranked) :],
        )
        flags = [flag for index in chosen for flag in targets[index].flags]
        if (is_left and not stopped) or (
            rest and sum(energies[i] for i in rest) > _TOO_MUCH_LEFT * sum(energies[i] for i in chosen)
        ):
            flags.append(Flag.POOR_FIT)
        if stopped or rest:
            flags.append(Flag.TARGET_LIMIT)
        model = _model_name("B" not in clusters.manifold.parts, any(extended), bool(curvature))
        columns = Factors(*[rows.take(chosen, 0).T for rows in factors]) if factors and chosen else None
        own = tuple([targets[index] for index in chosen])
        results.append(Result("ml", own, model, tuple(dict.fromkeys(flags)), factors=columns))
    return results


def _model_name(free_receive: bool, extended: bool, curved: bool) -> str:
    names = [name for name, holds in (("free receive", free_receive), ("free slow time", extended)) if holds]
    return ", ".join(names or ["full"]) + (", spherical" if curved else "")


def targets_of(
    disturbance: Disturbance, levels: RealArray, ambiguous: BoolArray, full: BoolArray, weak: BoolArray | None
) -> list[Target]:
    """Every echo, in the order of the fit. Those that are `full` lie in a cell with no room for another."""
    fit, test = disturbance.fit, disturbance.of_echoes
    clusters, manifold, active = fit.clusters, fit.clusters.manifold, fit.echoes.active
    bench, points, rows = manifold.bench, fit.echoes.points[active], active.nonzero()[0]
    covariance, doppler_variance = (part[active] for part in covariances(disturbance, levels))
    theta, phi = angles_deg(points[:, DIRECTION], manifold.angles == 1)
    low, high = bench.sector.theta_deg
    if low < -180 or high > 180:
        theta = (theta - (low + high) / 2 + 180) % 360 - 180 + (low + high) / 2
    stds_deg = angle_std_deg(manifold, points[:, DIRECTION], covariance)
    spread = np.sqrt(np.abs(covariance.trace(0, 1, 2)))
    noise = np.sort(disturbance.noise)[:, clusters.slow.pulses // 2] / clusters.slow.noise_gain
    snr_db = 10 * np.log10(np.maximum(test.cells.energy[active] / noise[rows], 1e-3))

    dopplers, has_doppler = points[:, DOPPLER], np.full(len(points), clusters.slow.pulses > 1)
    if fit.segments is not None:
        extended = fit.extended[active]
        centres, variance, is_peaked = dopplers_of(clusters.slow, fit.signals[active])
        dopplers = np.where(extended, centres + np.rint(dopplers - centres), dopplers)
        doppler_variance, has_doppler = np.where(extended, variance, doppler_variance), ~extended | is_peaked
    period = clusters.aliases
    dopplers = (dopplers + clusters.shifts[rows] + period / 2) % period - period / 2
    # A still target behind phase errors is far likelier than one that moves whole cycles in each pulse.
    stroboscopic = (np.abs(dopplers) > 0.5) & (
        np.abs(dopplers - np.rint(dopplers)) * clusters.slow.length < 0.5
    )
    margins_deg = 3 * (stds_deg[:, 0] if phi is None else np.degrees(spread)) + 1e-4
    raised = {
        Flag.POOR_FIT: disturbance.poor[active],
        Flag.AMBIGUOUS: (ambiguous | disturbance.overfitted)[active]
        | stroboscopic
        | (spread > min(1 / manifold.widths[0], 0.5)),
        Flag.OUTSIDE_SECTOR: ~bench.sector.contains(points[:, DIRECTION], margins_deg),
        Flag.WEAK: np.zeros(len(points), bool) if weak is None else weak[active],
        Flag.TARGET_LIMIT: full[active],
    }
    speeds = np.sqrt(doppler_variance) / (bench.doppler_per_mps or np.nan)
    numbers = np.array([theta, *stds_deg.T, dopplers, snr_db, speeds, has_doppler]).T.tolist()
    holds, targets = np.array(list(raised.values())).T.tolist(), []
    for index, (theta_deg, theta_std, *phi_std, doppler, snr, speed_std, is_known) in enumerate(numbers):
        target = Target(
            theta_deg,
            None if phi is None else float(phi[index]),
            theta_std,
            phi_std[0] if phi_std else None,
            doppler if is_known else None,
            snr_db=snr,
            flags=tuple(compress(raised, holds[index])),
            velocity_std_mps=speed_std if is_known and not math.isnan(speed_std) else None,
        )
        targets.append(target)
    return targets


def _factors(disturbance: Disturbance, sizes: RealArray) -> list[ComplexArray]:
    """Every echo as a rank-one term of its cluster's tensor: a row of each of G, X, B and C."""
    fit, clusters, active = disturbance.fit, disturbance.fit.clusters, disturbance.fit.echoes.active
    manifold = clusters.manifold
    slow, signals = clusters.slow, (fit.signals * sizes[:, None, None, None])[active]
    steering, rows = fit.steering[active], active.nonzero()[0]
    if slow.is_cut:
        bins = np.rint((clusters.shifts[rows, None] + slow.dopplers) * slow.length).astype(int) % slow.length
        signals, cut = np.zeros((*signals.shape[:2], slow.length), complex), signals
        signals[np.arange(len(rows))[:, None], :, bins] = cut.swapaxes(1, 2)
        ramps = phasors(clusters.shifts[rows, None] * manifold.slot_radians)
        slow, steering = (
            slow_time_of(slow.length),
            steering * ramps.repeat(manifold.size // ramps.shape[1], 1),
        )
    signals = slow.to_samples(signals)
    transmit, receive = _rank_one(steering.reshape(len(signals), -1, manifold.shape[2]))
    subarray, beam = _rank_one(
        manifold.bench.timing.by_subarray(transmit.reshape(-1, *manifold.shape[:2]), axis=1)
    )
    if "B" not in manifold.parts:
        receive, slow_time = _rank_one(signals * receive[..., None])
    else:
        slow_time = signals[:, 0]
    if clusters.whitener is not None:
        receive = np.linalg.solve(clusters.whitener, receive.T).T
    return [subarray, beam, receive, slow_time]


def _rank_one(matrices: ComplexArray) -> tuple[ComplexArray, ComplexArray]:
    """For matrices (T, I, J) that are close to it, two vectors whose outer product they are."""
    energies = np.vecdot(matrices, matrices).real
    each, strongest = np.arange(len(matrices)), energies.argmax(axis=1)
    right = matrices[each, strongest] * (energies[each, strongest, None] + 1e-300) ** -0.5
    return np.vecdot(right[:, None], matrices), right


def _more_components(disturbance: Disturbance) -> BoolArray:
    """(B,): whether the covariance over the bands shows more sources than were fitted there.

    As many sources as channels leave no noise floor, and look like a few weak ones in noise that is not
    white. Beside a strong source that says nothing: its own errors look the same.
    """
    fit, (count, size, columns, _) = disturbance.fit, disturbance.fit.clusters.data.shape
    more, bins = np.zeros(count, bool), np.asarray(fit.echoes.bands.any(axis=1))
    # With under eight snapshots for each channel, noise's own eigenvalues spread by more than 6 dB.
    for row in np.flatnonzero((bins.sum(axis=1) > 8 * size) & (columns == 1)):
        snapshots = fit.clusters.data[row, :, 0][:, bins[row]] / np.sqrt(disturbance.noise[row, bins[row]])
        sources = min(int(fit.echoes.active[row].sum()), size - 1)
        more[row] = _exceeds_rank(snapshots @ snapshots.conj().T, sources, snapshots.shape[1])
    return more


def _exceeds_rank(covariance: ComplexArray, sources: int, snapshots: int) -> bool:
    """Whether so many weak sources cannot explain a covariance, whatever each channel's own noise is.

    That noise is found by the iterated principal factors of factor analysis. With few dimensions to spare,
    any covariance would fit that way, so the noise is then taken as an equal share of each channel's power.
    """
    size, noise = len(covariance), covariance.diagonal().real + TINY
    rest = size - sources
    # Noise's eigenvalues spread by this much (Marchenko and Pastur).
    edge = (rest / snapshots) ** 0.5
    spread = ((1 + edge) / (1 - edge)) ** 2
    for step in range(_FACTOR_STEPS if rest**2 > size else 1):
        values, vectors = np.linalg.eigh(covariance / np.sqrt(np.outer(noise, noise)))
        ceiling = spread * values[0]
        if values[rest - 1] <= ceiling or (not step and values[-1] >= _STRONG**2 * ceiling):
            return False
        values[rest:] = values[:rest].mean()
        noise = noise * (power(vectors) @ np.abs(values)) + TINY
    return True


def unexplained(disturbance: Disturbance) -> BoolArray:
    """(B,): whether the residual holds a strong component that is no error of the array or the background."""
    fit, clusters = disturbance.fit, disturbance.fit.clusters
    allowed = gross_error(clusters.manifold) * bin_energies(fit.signals)
    if fit.segments is not None:
        # An extended echo's glint does not fade where the echo does.
        per_bin = disturbance.energies / np.maximum(fit.structure.widths, 1)
        allowed += gross_error(clusters.manifold) * (per_bin[:, None] @ fit.echoes.bands)[:, 0]
    if clusters.background is not None:
        energy = power(clusters.background).sum(axis=(1, 2))[:, None] * power(clusters.slow.static)
        allowed += _STRONG * MAX_DRIFT * energy
    # In each bin, what the errors may leave is taken off first.
    weights = np.maximum(1 - allowed / (disturbance.energy + TINY), 0) / disturbance.noise
    if clusters.slow.is_cut:
        weights *= np.abs(clusters.slow.dopplers) * clusters.slow.length <= clusters.slow.pulses / 2 - 3
    if np.count_nonzero(strong := _has_strong_component(disturbance, weights)):
        return strong & _has_strong_component(disturbance, weights * ~disturbance.sidelobes)
    return strong


def _has_strong_component(disturbance: Disturbance, weights: RealArray) -> BoolArray:
    """Two steps of the power method find the largest of the residual, whose bins have these weights (B, Q).

    Noise alone has up to (sqrt(m) + sqrt(n))^2 noise powers in one component of an m x n matrix.
    """
    count, pulses = weights.shape
    rows = disturbance.fit.residual.reshape(count, -1, pulses)
    size, vector = rows.shape[1], rows[np.arange(count), :, (disturbance.energy * weights).argmax(axis=1)]
    if min(size, pulses) < 2 or size * pulses < 16:
        return np.zeros(count, bool)
    vector = (rows @ ((vector.conj()[:, None] @ rows).conj() * weights[:, None]).swapaxes(1, 2))[..., 0]
    powers = power(vector.conj()[:, None] @ rows)[:, 0] / (np.vecdot(vector, vector).real[:, None] + 1e-200)
    # The component itself raised the measured noise. The other components give the true one.
    rest = ((disturbance.energy - powers) / disturbance.noise).sum(axis=1) / ((size - 1) * (pulses - 1))
    # The edge itself scatters: by ten noise powers at 8 x 8, and by far less than `_STRONG` allows beyond.
    edge = (size**0.5 + pulses**0.5) ** 2 * np.minimum(rest, 1) + 10
    return np.asarray(np.vecdot(powers, weights) > _STRONG * edge)
