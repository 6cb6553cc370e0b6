"""Calibration from a recording of one known source, for data that came as tensors."""

import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from tbmimo.calibration.conditions import tensor_conditions_of
from tbmimo.calibration.manifold import wavefront
from tbmimo.calibration.outcome import PHASE_LIMITS_DEG, Outcome, in_db
from tbmimo.calibration.source import strongest_source
from tbmimo.dsp.array.steering import with_doppler
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.calibration import Calibration
from tbmimo.model.data_quality import SILENT_SHARE, tensor_flags
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.uncertainty import SURVEY_STD_DEG, Uncertainty

#: In wavelengths: where a reflector of no stated range is taken to stand.
FAR = 1e9
#: A reflector is sought within so many gates of its stated range, which allows for cables and filters.
RANGE_SLACK_GATES = 3
#: A channel with this share of a typical one's power is named: antennas and amplifiers differ by less.
WEAK_SHARE = 0.1
#: A gain is measured where its square is this many times its variance. Noise gets there once in e^10.
MIN_GAIN_SNR = 10.0
#: From so many complex samples, a channel's own noise is known to a third. From fewer, channels are pooled.
MIN_OWN_SAMPLES = 9
_SPOILT = {Flag.BAD_DATA, Flag.CLIPPED, Flag.UNALIGNED, Flag.LOST_SAMPLES, Flag.REAL_ONLY}
_MAX_LISTED = 16


@dataclass(frozen=True, eq=False)
class Placement:
    """Where the source was."""

    #: A unit vector. None: it was cabled to every receiver through a splitter.
    direction: RealArray | None
    range_m: float | None = None
    gate: int | None = None
    direction_std_deg: float = SURVEY_STD_DEG


@dataclass(frozen=True, eq=False)
class _Look:
    """What one CPI shows of each channel. Axes along which a gain is shared have size 1."""

    gate: int
    gain: ComplexArray
    variance: RealArray
    #: The power that the model gives the channel.
    weight: RealArray
    #: The share of the source's power that neither the gains nor the noise explain.
    misfit: float
    samples: int


def from_recording(frames: Iterable[Frame], header: Header, placement: Placement, outcome: Outcome) -> None:
    """Each channel's gain is the source's response in it, over the model's."""
    bench = header.bench
    if header.calibration is not None:
        raise InputError("This recording is already calibrated. Use one that was made without a calibration.")
    looks = [
        _look(frame, placement, outcome)
        for frame in frames
        if np.array_equal(frame.bench.weights, bench.weights)
        if not _SPOILT & {*frame.flags, *tensor_flags(frame.gates, bench)}
    ]
    if not looks:
        raise InputError(
            "Every CPI of this recording is empty, clipped or unaligned. Record the reflector again."
        )
    in_use = looks[0].weight > 1e-12 * looks[0].weight.max()
    gain, variance = _average(looks, in_use)
    outcome.figures["CPIs"] = str(len(looks))
    outcome.figures["Gate"] = str(Counter(look.gate for look in looks).most_common(1)[0][0])
    shares = variance / np.maximum(np.abs(gain) ** 2, 1e-300)
    live = _live_channels(outcome, np.abs(gain) ** 2, shares, in_use)
    misfit = max(float(np.mean([look.misfit for look in looks])), 0.0)
    _judge(outcome, shares[live], misfit)

    gain = np.where(live, gain / np.exp(np.log(np.abs(gain[live])).mean()), 1)
    outcome.figures["Channels"] = f"gains span {np.ptp(20 * np.log10(np.abs(gain))):.1f} dB"
    if gain.size <= _MAX_LISTED:
        phases_deg = np.where(live, np.angle(gain / gain[live][0], deg=True), 0).ravel()
        outcome.figures["Phases"] = ", ".join(f"{phase:z.1f}" for phase in phases_deg) + " deg"
    outcome.calibration = Calibration(
        tensor_conditions_of(header),
        time.time(),
        channel_gain=np.broadcast_to(gain, bench.shape).copy(),
        uncertainty=_uncertainty(bench, placement, float(np.nan_to_num(shares[live]).mean()) + misfit),
    )


def _look(frame: Frame, placement: Placement, outcome: Outcome) -> _Look:
    bench, gate = frame.bench, _gate(frame, placement, outcome)
    tensor = frame.gates[gate]
    shared: tuple[int, ...] = ()
    if placement.direction is None:
        samples = np.moveaxis(tensor, 2, 0).reshape(bench.shape[2], -1)
        source = strongest_source(samples)
        model: ComplexArray = np.ones((1, 1, len(samples)), complex)
    else:
        samples = tensor.reshape(-1, tensor.shape[-1])
        source, range_m = strongest_source(samples), placement.range_m
        if range_m is None and bench.config.range.gate_m is not None:
            range_m = float(frame.range_m[gate])
        model = _model(bench, placement.direction, range_m, source.doppler or 0.0)
        # A beam's own gain can be told only where it is a single element; other beams share their subarray's.
        shared = (1,) if np.count_nonzero(bench.weights, axis=0).max() > 1 else ()
    response, noise = source.response.reshape(model.shape), source.variance.reshape(model.shape)
    weight = np.sum(np.abs(model) ** 2, axis=shared, keepdims=True)
    combiner = model.conj() / np.maximum(weight, 1e-30)
    gain = np.sum(response * combiner, axis=shared, keepdims=True)
    left = np.sum(np.abs(response - gain * model) ** 2) - np.nansum(noise) * (1 - gain.size / model.size)
    variance = np.sum(noise * np.abs(combiner) ** 2, axis=shared, keepdims=True)
    misfit = left / max(np.vdot(response, response).real, 1e-300)
    return _Look(gate, gain, variance, weight, float(misfit), samples.shape[1])


def _gate(frame: Frame, placement: Placement, outcome: Outcome) -> int:
    """The stated gate; else the strongest peak near the stated range; else the strongest gate."""
    count, range_m = len(frame.gates), placement.range_m
    if placement.gate is not None:
        if not 0 <= placement.gate < count:
            raise InputError(f"The recording has gates 0 to {count - 1}, not {placement.gate}. Name one.")
        return placement.gate
    flat = frame.gates.reshape(count, -1)
    power = np.vecdot(flat, flat).real
    if range_m is None or count == 1:
        return int(power.argmax())
    if np.isnan(frame.range_m).any() or Flag.RANGE_RELATIVE in frame.flags:
        doubt = (
            "The gates' ranges are not known, so the strongest gate was taken for the reflector's. If that "
            "is the leakage, name the right one with `gate`, or give range.gate_m."
        )
        if doubt not in outcome.doubts:
            outcome.doubts.append(doubt)
        return int(power.argmax())
    away = np.abs(frame.range_m - range_m) / abs(frame.range_m[1] - frame.range_m[0])
    if away.min() > RANGE_SLACK_GATES:
        raise InputError(
            f"The recording's gates run from {frame.range_m.min():.3g} to {frame.range_m.max():.3g} m, so "
            f"it holds no reflector at {range_m:g} m. Correct the range."
        )
    # A peak, so that the slope of a stronger echo further off is not taken for the reflector.
    padded = np.pad(power, 1)
    near = (power >= padded[:-2]) & (power >= padded[2:]) & (away <= RANGE_SLACK_GATES + 0.5)
    return int(np.argmax(power * near) if near.any() else away.argmin())


def _model(bench: Bench, direction: RealArray, range_m: float | None, doppler: float) -> ComplexArray:
    geometry, wavelength_m = bench.geometry, bench.wavelength_m
    place = geometry.centre + direction * (range_m / wavelength_m if range_m and wavelength_m else FAR)
    tx, rx = (wavefront(group.reshape(-1, 3), place[None])[0] for group in (geometry.tx, geometry.rx))
    if geometry.steering_sign < 0:
        tx, rx = tx.conj(), rx.conj()
    beams = tx.reshape(geometry.tx.shape[:2]) @ bench.weights.conj()
    return np.asarray(with_doppler(bench, beams, np.full(beams.shape[1], doppler))[..., None] * rx)


def _average(looks: list[_Look], in_use: BoolArray) -> tuple[ComplexArray, RealArray]:
    """The mean gain of CPIs that each have a scale of their own, and its variance."""
    count, weight = len(looks), np.maximum(looks[0].weight, 1e-30)
    gains = np.array([look.gain.ravel() for look in looks])
    turns = np.angle(gains @ gains[np.argmax(np.linalg.norm(gains, axis=1))].conj())
    mean = np.exp(-1j * turns) @ gains / count
    variance, samples = looks[0].variance, looks[0].samples - 1
    if count > 1:
        # The scatter between CPIs holds their noise, and also whatever drifts.
        rest = gains - np.outer(gains @ mean.conj() / max(np.vdot(mean, mean).real, 1e-300), mean)
        freedom = (count - 1) * max(1 - 1 / in_use.sum(), 0.5)
        variance, samples = (np.sum(np.abs(rest) ** 2, axis=0) / freedom).reshape(weight.shape), count - 1
    if samples < MIN_OWN_SAMPLES:
        variance = np.mean((variance * weight)[in_use]) / weight
    return mean.reshape(weight.shape), variance / count


def _live_channels(outcome: Outcome, power: RealArray, shares: RealArray, in_use: BoolArray) -> BoolArray:
    """Which channels have a gain that can be divided out. Weak and dead ones are named."""
    typical_share = float(np.quantile(shares[in_use], 0.5, method="lower"))
    if not np.isnan(typical_share):
        outcome.judge(
            _phase_std_deg(typical_share),
            PHASE_LIMITS_DEG,
            f"The reflector is too weak: phases are uncertain by {_phase_std_deg(typical_share):.2g} deg. "
            "Use a larger one or more CPIs, or name its gate with `gate`.",
        )
    relative = power / np.quantile(power[in_use], 0.5, method="higher")
    dead = in_use & ((relative < SILENT_SHARE) | (shares > 1 / MIN_GAIN_SNR))
    weak = in_use & ~dead & (relative < WEAK_SHARE)
    if dead.any():
        outcome.doubts.append(
            f"No signal on {_named(dead)}, which is left uncorrected. Check the cable, or leave it out."
        )
    if weak.any():
        outcome.doubts.append(
            f"The signal on {_named(weak)} is weak, down to {in_db(relative[weak].min())} of a typical "
            "channel's. It is corrected, which raises its noise as much. Check the cable."
        )
    return in_use & ~dead


def _named(marked: BoolArray) -> str:
    """The marked channels (S, K, N), as whole receivers or subarrays where they are."""
    names, left = [], marked.copy()
    for kind, axis in (("receiver", 2), ("subarray", 0)):
        rows = np.moveaxis(marked, axis, 0)
        for index in np.flatnonzero(rows.all(axis=(1, 2))):
            names.append(f"{kind} {index}")
            np.moveaxis(left, axis, 0)[index] = False
    names += [f"the channel S, K, N = {s}, {k}, {n}" for s, k, n in np.argwhere(left)]
    more = f" and {len(names) - _MAX_LISTED} more" if len(names) > _MAX_LISTED else ""
    return " and ".join(names[:_MAX_LISTED]) + more


def _phase_std_deg(share: float) -> float:
    return float(np.degrees(np.sqrt(share / 2)))


def _judge(outcome: Outcome, shares: RealArray, misfit: float) -> None:
    if np.isnan(shares).any():
        outcome.doubts.append(
            "One snapshot does not show its own noise, so the reflector's strength is unchecked."
        )
    else:
        outcome.figures["Residual"] = f"{in_db(float(np.median(shares)))} of a typical gain"
        outcome.figures["Precision"] = f"{_phase_std_deg(shares.max()):.2g} deg on the least certain channel"
    if misfit > 0.01:
        outcome.doubts.append(
            f"The beams differ from W0 by {in_db(misfit)}, as when the elements within a subarray have "
            "errors of their own. A recording cannot correct those. Calibrate on the radio instead."
        )


def _uncertainty(bench: Bench, placement: Placement, share: float) -> Uncertainty:
    """One look does not show how the antennas differ in other directions, so the assumed errors remain."""
    pointing_std_deg = 0.0 if placement.direction is None else placement.direction_std_deg
    assumed = Uncertainty(pointing_std_deg=pointing_std_deg)
    if bench.shape[2] == 1:
        return replace(assumed, tx_share=assumed.tx_share + share)
    return replace(assumed, rx_share=assumed.rx_share + share)
