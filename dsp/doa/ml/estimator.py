"""The estimator: from the tensors of a frame's clusters to their targets, all clusters side by side."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import lru_cache

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.doa.ml.ambiguities import compare_lobes
from tbmimo.dsp.doa.ml.disturbance import Disturbance
from tbmimo.dsp.doa.ml.errors import error_levels
from tbmimo.dsp.doa.ml.fit import Fit, refine
from tbmimo.dsp.doa.ml.model import DYNAMIC_RANGE, Budget, Clusters, Echoes
from tbmimo.dsp.doa.ml.prepare import clusters_of
from tbmimo.dsp.doa.ml.receivers import receiver_weights, silent_receivers
from tbmimo.dsp.doa.ml.report import results_of
from tbmimo.dsp.doa.ml.search import first_echoes
from tbmimo.dsp.doa.ml.selection import fill, grow, prune, restart
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.result import Request, Result

#: The most targets that can be asked for. The joint fit takes cubic time.
MAX_TARGETS = 64
#: A range that is off by half blurs a beam by 3 dB where the wavefront bends by so many radians rms.
_DEFOCUS = 3.0
#: A free receive model can only be seen to fit with so many transmit channels.
_MIN_FREE_CHANNELS = 4
#: The other curvatures that are then tried, as multiples of the gate's, nearest first.
_REFOCUS = 2 ** np.array([-0.5, 0.5, -1, 1, 1.5])
_DOUBTS = {Flag.POOR_FIT, Flag.AMBIGUOUS}


def ml(tensor: ComplexArray, bench: Bench, request: Request, /) -> Result:
    """Maximum-likelihood angles and Dopplers of one gate's S x K x N x Q tensor, for any geometry."""
    return ml_side_by_side(tensor[None], bench, [request])[0]


def ml_side_by_side(tensors: ComplexArray, bench: Bench, requests: Sequence[Request]) -> list[Result]:
    """`ml` on tensors (B, S, K, N, Q) of one frame. Their requests differ only in range, floor and
    nuisance."""
    peaks = np.abs(tensors).reshape(len(tensors), -1).max(axis=1)
    if not 0 < peaks.max() < np.inf:
        return [Result("ml", (), flags=(Flag.BAD_DATA,))] * len(tensors)
    # One sample of each receiver nearly always shows that none is all zero.
    if np.count_nonzero(live := tensors[0, 0, 0, :, 0] != 0) < len(live):
        live = np.asarray(tensors.any(axis=(0, 1, 2, 4)))
    if np.count_nonzero(live) < len(live):
        return _without_dead(tensors, bench, requests, live)
    clusters, sizes = clusters_of(tensors, peaks, bench, requests, bench.rx_calibrated)
    wanted = requests[0].targets
    _check_identifiable(clusters, wanted)
    if wanted == 0:
        return [Result("ml", (), "full")] * len(tensors)
    results, disturbance = _solve(clusters, None, sizes, wanted)
    # A reflector in a room has set the origin of range, and there a poor fit is a bounce.
    if wanted is None and not bench.uncertainty.multipath_share:
        for row in (clusters.curvature * clusters.manifold.bend > _DEFOCUS).nonzero()[0].tolist():
            if _DOUBTS & set(results[row].flags):
                results[row] = _refocused(clusters, row, sizes) or results[row]
    if not bench.rx_calibrated or bench.shape[2] == 1:
        return results

    silent, expected = silent_receivers(disturbance)
    if np.count_nonzero(silent):
        # Echoes can cancel on a receiver. It is dead if the model misses them, or needs fewer without it.
        with suppress(InputError):
            others = _without_dead(tensors, bench, requests, ~silent)
            fewer = sum(len(r.targets) for r in others) < sum(len(r.targets) for r in results)
            if fewer or expected[silent].all():
                return others
    if clusters.whitener is None and (whitener := receiver_weights(disturbance)) is not None:
        return ml_side_by_side(tensors, bench, [replace(request, whitener=whitener) for request in requests])
    poor = [
        row for row, result in enumerate(results) if any(Flag.POOR_FIT in t.flags for t in result.targets)
    ]
    if 0 in poor and manifold_of(bench, "GX").rank >= max(_MIN_FREE_CHANNELS, (wanted or 0) + 1):
        # Wrong receivers would show in the strongest cluster. Starting from the full model's echoes keeps the
        # lobes that it chose.
        free, sizes = clusters_of(tensors[poor], peaks[poor], bench, [requests[row] for row in poor], False)
        free.budget.spent = clusters.budget.spent
        others, _ = _solve(free, disturbance.fit.echoes.take(np.asarray(poor)), sizes, wanted)
        for row, other in zip(poor, others, strict=True):
            if other.targets and not _DOUBTS & set(other.flags):
                results[row] = replace(other, flags=(Flag.POOR_FIT, *other.flags))
    return results


def _refocused(clusters: Clusters, row: int, sizes: RealArray) -> Result | None:
    """A cluster's result at another range, from twice its own to a third, if one of those raises no flag."""
    copies = clusters.take(np.full(len(_REFOCUS), row))
    curvature = np.minimum(copies.curvature * _REFOCUS, clusters.manifold.max_curvature)
    copies = replace(copies, curvature=curvature, budget=Budget(clusters.budget.steps))
    trials, _ = _solve(copies, None, sizes[[row] * len(copies)], None)
    return next((trial for trial in trials if trial.targets and not trial.flags), None)


def _check_identifiable(clusters: Clusters, wanted: int | None, extended: bool = False) -> None:
    most = min(clusters.manifold.rank - 1 if extended else clusters.max_echoes, MAX_TARGETS)
    if clusters.manifold.rank < 2:
        remedy = "Use" if "B" in clusters.manifold.parts else "Calibrate the receivers, or use"
        raise InputError(
            "One usable channel cannot measure an angle, so the limit is 0 targets. "
            f"{remedy} more subarrays, beams or working receivers."
        )
    if wanted is not None and wanted > most:
        scene = "fluctuating echoes" if extended else f"Q = {clusters.slow.pulses}"
        raise InputError(
            f"ml can identify at most {most} targets with this array and {scene}, not {wanted}. "
            "Ask for fewer, or leave the number out to have them counted."
        )


def _solve(
    clusters: Clusters, start: Echoes | None, sizes: RealArray, wanted: int | None
) -> tuple[list[Result], Disturbance]:
    """Count and fit; compare each echo's lobes; and if any moves, count again."""
    first, noise = first_echoes(clusters) if start is None else (start, np.zeros(len(clusters)))
    disturbance, limited = grow(refine(clusters, first, np.maximum(noise, DYNAMIC_RANGE), noise), wanted)
    weak = None
    levels: RealArray
    for attempts_left in (1, 0) if len(clusters) > 1 else (2, 1, 0):
        disturbance = prune(disturbance)
        if attempts_left == 2 and disturbance.fit.echoes.active.sum() > 1:
            disturbance = restart(disturbance)
        active = disturbance.fit.echoes.active
        if wanted is not None and (missing := wanted - int(active.sum())) > 0:
            _check_identifiable(clusters, wanted, bool(disturbance.fit.extended.any()))
            disturbance = fill(disturbance, wanted)
            margins = disturbance.statistics / disturbance.variance_inflation / disturbance.thresholds
            weak = (margins < 1) & (margins <= np.sort(margins)[:, missing - 1, None])
        elif not np.count_nonzero(active):
            levels, ambiguous, weak = np.zeros(active.shape), active, None
            break
        else:
            weak = None
        levels = error_levels(disturbance)
        moved, ambiguous = compare_lobes(disturbance, levels)
        if moved is None:
            break
        if clusters.hurried or not attempts_left:
            ambiguous |= (moved.points != disturbance.fit.echoes.points).any(axis=2)
            break
        variance, noise = disturbance.fit.variance.copy(), disturbance.mean_noise
        rows = np.flatnonzero((moved.points != disturbance.fit.echoes.points).any(axis=(1, 2)))
        disturbance, limited[rows] = grow(
            refine(clusters.take(rows), moved.take(rows), variance[rows], noise[rows]), wanted
        )
        if len(rows) < len(clusters):
            fit, variance[rows] = prune(disturbance).fit, disturbance.fit.variance
            disturbance = Disturbance(Fit(clusters, moved.put(rows, fit.echoes).take(slice(None)), variance))
    return results_of(disturbance, levels, ambiguous, limited, sizes, wanted, weak), disturbance


def _without_dead(
    tensors: ComplexArray, bench: Bench, requests: Sequence[Request], live: BoolArray
) -> list[Result]:
    own = [
        replace(r, whitener=None, nuisance=None if r.nuisance is None else r.nuisance[..., live])
        for r in requests
    ]
    results = []
    for result in ml_side_by_side(tensors[:, :, :, live], _with_receivers(bench, tuple(live.tolist())), own):
        factors = result.factors
        if factors is not None:
            factors = factors._replace(receive=np.eye(len(live))[:, live] @ factors.receive)
        results.append(
            replace(result, flags=tuple(dict.fromkeys((Flag.DEAD_CHANNEL, *result.flags))), factors=factors)
        )
    return results


@lru_cache(maxsize=8)
def _with_receivers(bench: Bench, live: tuple[bool, ...]) -> Bench:
    return replace(bench, geometry=replace(bench.geometry, rx=bench.geometry.rx[list(live)]))
