"""The targets of a whole frame: detect clusters, give each to an estimator, and report each target once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from tbmimo.dsp.array.slow_time import SlowTime, slow_time_of
from tbmimo.dsp.array.steering import spatial_factors, with_doppler
from tbmimo.dsp.detect.association import locate
from tbmimo.dsp.detect.background import FEW_CHANNELS, PATH_CHANGE
from tbmimo.dsp.detect.bodies import bodies, resolves_limbs
from tbmimo.dsp.detect.detector import MAX_CLUSTERS, Detections, detect
from tbmimo.dsp.detect.multipath import elevation_std_deg
from tbmimo.dsp.detect.ranges import RangeAxis
from tbmimo.dsp.detect.screening import screened
from tbmimo.dsp.doa.methods import is_ml, side_by_side
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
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
#: A peak this many gates from the leakage is more than half something else.
_BESIDE = 0.4


def estimate_frame(frame: Frame, estimator: Estimator, request: Request) -> Result:
    """The targets of a frame. `request.targets` counts those of all gates together."""
    slow = slow_time_of(frame.gates.shape[-1], request.slow_time, request.moving_only)
    detections, axis, wanted, width = detect(frame), RangeAxis(frame), request.targets, None
    if wanted is None:
        detections = screened(frame, slow, detections)
    peaks = detections.clusters()
    plain = slow.is_even and not slow.moving_only and detections.residue is None
    if is_ml(estimator) and plain and len(peaks) > _MAX_WHOLE_CLUSTERS and slow.pulses > _MAX_WHOLE_PULSES:
        width = max(slow.pulses // _CUTS, _MIN_CUT)
        peaks = detections.clusters(width // 2 - _CUT_MARGIN)
    flags, peaks = (Flag.TARGET_LIMIT,) if len(peaks) > MAX_CLUSTERS else (), peaks[:MAX_CLUSTERS]
    places = detections.places[peaks]
    tensors = axis.at(places, frame.gates)
    each = replace(
        request, targets=wanted if len(peaks) == 1 else None, false_alarm=request.false_alarm / axis.gates
    )
    each = replace(each, hurried=len(peaks) > _MAX_WHOLE_CLUSTERS or Flag.UNCALIBRATED in frame.flags)
    requests = _requests(frame, detections, each, peaks, width)
    results = side_by_side(estimator, tensors, frame.bench, requests)
    if (
        wanted is None
        and not results[0].targets
        and _is_beside_leakage(frame, detections, places[0], tensors[0])
    ):
        results[0] = estimator(tensors[0], frame.bench, replace(requests[0], targets=1))
    if axis.gates == 1:
        range_m = requests[0].range_m
        return replace(results[0], targets=tuple(replace(t, range_m=range_m) for t in results[0].targets))
    found = _joined(frame, slow, places, tensors, requests, results)
    if wanted is not None and len(peaks) > 1 and (missing := wanted - len(found.targets)) > 0:
        more = replace(requests[0], targets=len(results[0].targets) + missing)
        results[0] = estimator(tensors[0], frame.bench, more)
        found = _joined(frame, slow, places, tensors, requests, results)
    found = replace(found, flags=found.flags + flags)
    if wanted is None or len(found.targets) <= wanted:
        return found
    factors = found.factors and Factors(*(factor[:, :wanted] for factor in found.factors))
    return replace(found, targets=found.targets[:wanted], factors=factors)


def _is_beside_leakage(frame: Frame, detections: Detections, place: float, tensor: ComplexArray) -> bool:
    """Whether a cluster must hold an echo, though few channels cannot tell it from drift by its direction.

    What drift leaves of the leakage peaks at the leakage's own range.
    """
    if (residue := detections.residue) is None or not detections.passed or tensor[..., 0].size > FEW_CHANNELS:
        return False
    apart, energy = abs(place - residue.energy.argmax()), float(np.vdot(tensor, tensor).real)
    return bool(_BESIDE < apart < 2 and energy > PATH_CHANGE / 10 * residue.energy.max())


def _requests(
    frame: Frame, detections: Detections, request: Request, peaks: IntArray, width: int | None
) -> list[Request]:
    """What the estimator is told of each cluster."""
    axis, places, residue = RangeAxis(frame), detections.places[peaks], detections.residue
    gates, nuisances = np.rint(places).astype(int).tolist(), None
    if residue is not None and residue.scales[gates].any():
        nuisances = residue.nuisance[gates]
    runs = (
        (detections.bins[peaks, None] + np.arange(width) - width // 2) % frame.gates.shape[-1]
        if width
        else None
    )
    return [
        replace(
            request,
            doppler_bins=None if runs is None else runs[index],
            range_m=range_m if range_m > 0 else None,
            nuisance=nuisances[index] if nuisances is not None and nuisances[index].any() else None,
            floor=detections.floor[gate],
            whitener=detections.whitener,
        )
        for index, (gate, range_m) in enumerate(zip(gates, axis.metres(places).tolist(), strict=True))
    ]


def _joined(
    frame: Frame,
    slow: SlowTime,
    places: RealArray,
    tensors: ComplexArray,
    requests: list[Request],
    results: list[Result],
) -> Result:
    """The clusters' results as one, strongest target first."""
    axis, targets = RangeAxis(frame), [target for result in results for target in result.targets]
    # A target that is dropped takes its own flags along.
    flags = [
        flag for r in results for flag in r.flags if all(flag not in target.flags for target in r.targets)
    ]
    if not targets:
        return replace(results[0], flags=tuple(flags))
    parts = [
        result.factors or _model_factors(frame.bench, tensor, result.targets)
        for result, tensor in zip(results, tensors, strict=True)
        if result.targets
    ]
    factors = Factors(*(np.concatenate(columns, axis=1) for columns in zip(*parts, strict=True)))
    owners = np.arange(len(results)).repeat([len(result.targets) for result in results])
    keep_all = requests[0].targets is not None
    if resolves_limbs(frame) and axis.is_known and not keep_all:
        mains, targets, signals = bodies(
            frame, slow, targets, factors, _directions(targets), places[owners], tensors[owners]
        )
        factors, owners = (
            Factors(*(factor[:, mains] for factor in factors))._replace(slow_time=signals),
            owners[mains],
        )
    offsets = np.zeros(len(targets))
    if (run := requests[0].doppler_bins) is not None:
        # How far each lies toward the edge of its cut, as a share of the way.
        centres = np.array([r.doppler_bins[len(run) // 2] for r in requests if r.doppler_bins is not None])[
            owners
        ]
        bins = np.array([target.doppler or 0.0 for target in targets]) * slow.pulses - centres
        offsets = np.abs((bins + slow.pulses / 2) % slow.pulses - slow.pulses / 2) / (
            len(run) / 2 - _CUT_MARGIN + 1.5
        )
    located = locate(frame, slow, factors, _directions(targets), places[owners], owners, offsets)
    order = np.argsort(-located.energies, kind="stable")
    kept = [i for i in order.tolist() if located.real[i] or keep_all or Flag.WEAK in targets[i].flags]
    ranges = axis.metres(located.places).tolist()
    stds = (axis.step_m * located.stds(np.array([10 ** ((t.snr_db or 0) / 10) for t in targets]))).tolist()
    tilts_deg = elevation_std_deg(frame, np.array([target.theta_deg for target in targets]), np.array(ranges))
    has_range = not np.isnan(ranges[0])
    found = tuple(
        replace(
            targets[index],
            theta_std_deg=(std := targets[index].theta_std_deg) and float(np.hypot(std, tilts_deg[index])),
            flags=tuple(
                dict.fromkeys([*targets[index].flags, *([Flag.WEAK] if located.weak[index] else [])])
            ),
            gate=round(float(located.places[index])),
            range_m=ranges[index] if has_range else None,
            range_std_m=stds[index] if has_range and targets[index].snr_db is not None else None,
        )
        for index in kept
    )
    decomposed = found and all(result.factors for result in results if result.targets)
    own = Factors(*(factor[:, kept] for factor in factors)) if decomposed else None
    return replace(results[0], targets=found, flags=tuple(flags), factors=own)


def _directions(targets: Sequence[Target]) -> RealArray:
    phis = None if targets[0].phi_deg is None else [target.phi_deg or 0.0 for target in targets]
    return unit_vectors([target.theta_deg for target in targets], phis)


def _model_factors(bench: Bench, tensor: ComplexArray, targets: tuple[Target, ...]) -> Factors:
    """Far-field factors, for a method that gives angles alone; the slow-time ones come from the tensor."""
    subarray, beam, receive = spatial_factors(bench, _directions(targets))
    subarray = with_doppler(bench, subarray, np.array([target.doppler or 0.0 for target in targets]))
    spatial = (subarray[:, None, None] * beam[:, None] * receive).reshape(-1, len(targets))
    return Factors(subarray, beam, receive, np.linalg.lstsq(spatial, tensor.reshape(len(spatial), -1))[0].T)
