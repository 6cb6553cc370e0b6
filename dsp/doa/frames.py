"""The targets of a whole frame: detect clusters, give each to an estimator, and report each target once."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tbmimo.dsp.array.steering import spatial_factors, with_doppler
from tbmimo.dsp.detect.association import locate
from tbmimo.dsp.detect.background import FEW_CHANNELS, PATH_CHANGE
from tbmimo.dsp.detect.detector import MAX_CLUSTERS, Detections, detect
from tbmimo.dsp.detect.multipath import elevation_std_deg
from tbmimo.dsp.detect.screening import screened
from tbmimo.dsp.detect.walkers import bodies, resolves_limbs
from tbmimo.dsp.doa.auto import auto
from tbmimo.dsp.doa.ml import ml, ml_side_by_side
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.protocols import Estimator
from tbmimo.model.result import Factors, Request, Result, Target

#: A frame with more clusters than this gives each only a little work. If it has more pulses than this too,
#: they are cut out of its Doppler spectrum.
_MAX_WHOLE_CLUSTERS, _MAX_WHOLE_PULSES = 8, 64
#: A cut has a sixteenth of the bins but at least 8. Its outer three on each side are only margin.
_CUTS, _MIN_CUT, _CUT_MARGIN = 16, 8, 3
#: A room's bounces fit no direction, so a search there need not end by itself. It gets so many steps of its
#: fits, about twice the time that the rest of a capture's processing takes. A long CPI resolves more parts,
#: and gets so many for each second that it lasts, which still take less time than it does.
_STEPS_IN_A_ROOM, _STEPS_PER_S = 24, 2000
#: A peak this many gates from the leakage is more than half something else.
_BESIDE = 0.4
#: The leakage's main lobe ends at so many gates. Within it, an echo is sought from this share of its energy:
#: 10 dB below what ageing may give, since such a target is then flagged `weak` and not lost.
_MAIN_LOBE, _MIN_BESIDE = 2, PATH_CHANGE / 10


def estimate_frame(frame: Frame, estimator: Estimator, request: Request) -> Result:
    """The targets of a frame. `request.targets` counts those of all gates together."""
    detections, wanted = detect(frame), request.targets
    if wanted is None:
        detections = screened(frame, detections)
    axis, slow, width = detections.axis, detections.slow, None
    crowded = len(detections.clusters) > _MAX_WHOLE_CLUSTERS
    plain = slow.is_even and not slow.moving_only and detections.residue is None
    if estimator in (ml, auto) and plain and crowded and slow.pulses > _MAX_WHOLE_PULSES:
        width = max(slow.pulses // _CUTS, _MIN_CUT)
    peaks = detections.clusters_within(width // 2 - _CUT_MARGIN) if width else detections.clusters
    flags, peaks = (Flag.TARGET_LIMIT,) if len(peaks) > MAX_CLUSTERS else (), peaks[:MAX_CLUSTERS]
    places = detections.places[peaks]
    tensors = axis.at(places, frame.gates)
    shared: dict[str, Any] = vars(request) | {
        "targets": wanted if len(peaks) == 1 else None,
        "false_alarm": request.false_alarm / axis.gates,
        "steps": _steps(frame, crowded),
        "whitener": detections.whitener,
    }
    requests = [Request(**shared | own) for own in _per_cluster(detections, peaks, width)]
    if estimator in (ml, auto) and len(requests) > 1:
        results = ml_side_by_side(tensors, frame.bench, requests)
    else:
        results = [estimator(tensor, frame.bench, own) for tensor, own in zip(tensors, requests, strict=True)]
    if wanted is None and not results[0].targets and _is_beside_leakage(detections, places[0], tensors[0]):
        results[0] = estimator(tensors[0], frame.bench, replace(requests[0], targets=1))
    if axis.gates == 1:
        range_m = requests[0].range_m
        return replace(results[0], targets=tuple(replace(t, range_m=range_m) for t in results[0].targets))
    found = _joined(frame, detections, places, tensors, requests, results)
    if wanted is not None and len(peaks) > 1 and (missing := wanted - len(found.targets)) > 0:
        more = replace(requests[0], targets=len(results[0].targets) + missing)
        results[0] = estimator(tensors[0], frame.bench, more)
        found = _joined(frame, detections, places, tensors, requests, results)
    if wanted is not None and len(found.targets) > wanted:
        factors = found.factors and Factors(*(factor[:, :wanted] for factor in found.factors))
        found = replace(found, targets=found.targets[:wanted], factors=factors)
    return replace(found, flags=found.flags + flags) if flags else found


def _steps(frame: Frame, crowded: bool) -> float:
    """How much careful work a frame is worth, beyond the little that each cluster always gets."""
    if crowded or Flag.UNCALIBRATED in frame.flags:
        return 0
    if not frame.bench.uncertainty.multipath_share:
        return math.inf
    return max(_STEPS_IN_A_ROOM, _STEPS_PER_S * (frame.slow_step_s or 0.0) * frame.gates.shape[-1])


def _is_beside_leakage(detections: Detections, place: float, tensor: ComplexArray) -> bool:
    """Whether a cluster must hold an echo, though few channels cannot tell it from drift by its direction.

    What drift leaves of the leakage peaks at the leakage's own range.
    """
    if (residue := detections.residue) is None or not detections.passed or tensor[..., 0].size > FEW_CHANNELS:
        return False
    apart, energy = abs(place - residue.energy.argmax()), float(np.vdot(tensor, tensor).real)
    return bool(_BESIDE < apart < _MAIN_LOBE and energy > _MIN_BESIDE * residue.energy.max())


def _per_cluster(detections: Detections, peaks: list[int], width: int | None) -> Iterator[dict[str, Any]]:
    """What the estimator is told of each cluster alone."""
    places, residue = detections.places[peaks], detections.residue
    runs = None
    if width:
        runs = (detections.bins[peaks, None] + np.arange(width) - width // 2) % detections.slow.pulses
    for index, (place, range_m) in enumerate(
        zip(places.tolist(), detections.axis.metres(places).tolist(), strict=True)
    ):
        gate = round(place)
        yield {
            "doppler_bins": None if runs is None else runs[index],
            "range_m": range_m if range_m > 0 else None,
            "nuisance": residue.nuisance[gate] if residue is not None and residue.scales[gate] else None,
            "floor": detections.floor[gate],
        }


def _joined(
    frame: Frame,
    detections: Detections,
    places: RealArray,
    tensors: ComplexArray,
    requests: list[Request],
    results: list[Result],
) -> Result:
    """The clusters' results as one, strongest target first."""
    axis, first, targets = detections.axis, results[0], [t for result in results for t in result.targets]
    # A target that is dropped takes its own flags along.
    flags = tuple(flag for r in results for flag in r.flags if all(flag not in t.flags for t in r.targets))
    if not targets:
        return replace(first, flags=flags)
    parts = [
        result.factors or _model_factors(frame.bench, tensor, result.targets)
        for result, tensor in zip(results, tensors, strict=True)
        if result.targets
    ]
    factors = Factors(*(np.concatenate(columns, axis=1) for columns in zip(*parts, strict=True)))
    owners = np.array([owner for owner, result in enumerate(results) for _ in result.targets])
    directions, keep_all = _directions(targets), requests[0].targets is not None
    if resolves_limbs(frame) and axis.is_known and not keep_all:
        mains, targets, signals = bodies(
            frame, detections, targets, factors, directions, places[owners], tensors[owners]
        )
        factors = Factors(*(factor[:, mains] for factor in factors))._replace(slow_time=signals)
        directions, owners = directions[mains], owners[mains]
    offsets = _toward_edges(targets, [requests[owner] for owner in owners.tolist()], detections.slow.pulses)
    located = locate(frame, detections, factors, directions, places[owners], owners, offsets)

    ranges, real = axis.metres(located.places).tolist(), located.real.tolist()
    stds = (axis.step_m * located.stds(np.array([10 ** ((t.snr_db or 0) / 10) for t in targets]))).tolist()
    order = (-located.energies).argsort(kind="stable").tolist()
    kept, found = [i for i in order if real[i] or keep_all or Flag.WEAK in targets[i].flags], []
    for index in kept:
        target, range_m = targets[index], ranges[index]
        tilt_deg = elevation_std_deg(frame.bench, target.theta_deg, range_m, axis.step_m)
        own: dict[str, Any] = {
            "theta_std_deg": target.theta_std_deg and math.hypot(target.theta_std_deg, tilt_deg),
            "gate": round(float(located.places[index])),
            "range_m": None if math.isnan(range_m) else range_m,
            "range_std_m": None if math.isnan(range_m) or target.snr_db is None else stds[index],
        }
        if located.weak[index] and Flag.WEAK not in target.flags:
            own["flags"] = (*target.flags, Flag.WEAK)
        found.append(Target(**vars(target) | own))
    decomposed = found and all(result.factors for result in results if result.targets)
    columns = Factors(*(factor.take(kept, axis=1) for factor in factors)) if decomposed else None
    return Result(first.method, tuple(found), first.model, flags, factors=columns)


def _toward_edges(targets: list[Target], requests: list[Request], pulses: int) -> RealArray:
    """How far each target lies toward the edge of its cluster's Doppler cut, as a share of the way."""
    if requests[0].doppler_bins is None:
        return np.zeros(len(targets))
    runs = np.array([request.doppler_bins for request in requests])
    bins = np.array([target.doppler or 0.0 for target in targets]) * pulses - runs[:, runs.shape[1] // 2]
    return np.asarray(
        np.abs((bins + pulses / 2) % pulses - pulses / 2) / (runs.shape[1] / 2 - _CUT_MARGIN + 1.5)
    )


def _directions(targets: Sequence[Target]) -> RealArray:
    phis = None if targets[0].phi_deg is None else [target.phi_deg or 0.0 for target in targets]
    return unit_vectors([target.theta_deg for target in targets], phis)


def _model_factors(bench: Bench, tensor: ComplexArray, targets: tuple[Target, ...]) -> Factors:
    """Far-field factors, for a method that gives angles alone; the slow-time ones come from the tensor."""
    subarray, beam, receive = spatial_factors(bench, _directions(targets))
    subarray = with_doppler(bench, subarray, np.array([target.doppler or 0.0 for target in targets]))
    spatial = (subarray[:, None, None] * beam[:, None] * receive).reshape(-1, len(targets))
    return Factors(subarray, beam, receive, np.linalg.lstsq(spatial, tensor.reshape(len(spatial), -1))[0].T)
