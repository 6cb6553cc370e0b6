"""Calibration from a recording of a reflector, for data that came as tensors."""

import time
from collections.abc import Iterable

import numpy as np
from scipy.optimize import minimize_scalar

from tbmimo.calibration.conditions import tensor_conditions_of
from tbmimo.calibration.manifold import wavefront
from tbmimo.calibration.outcome import Outcome
from tbmimo.dsp.steering import slow_time, with_doppler
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.calibration import Calibration
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.soundness import tensor_flags

#: In wavelengths: where a reflector of no stated range is taken to stand.
FAR = 1e9
_SPOILT = {Flag.BAD_DATA, Flag.CLIPPED, Flag.UNALIGNED, Flag.LOST_SAMPLES, Flag.REAL_ONLY}


def from_recording(
    frames: Iterable[Frame], header: Header, direction: RealArray, range_m: float | None, outcome: Outcome
) -> None:
    """Each channel's gain is the reflector's signature in it, over the model's."""
    bench = header.bench
    if header.calibration is not None:
        raise InputError("This recording is already calibrated. Use one that was made without a calibration.")
    # A beam's own gain can be told only where it is a single element; other beams share their subarray's.
    shared = (1,) if np.count_nonzero(bench.weights, axis=0).max() > 1 else ()
    total = weight = scatter = np.zeros(())
    count, noises, misfit = 0, [], []
    for frame in frames:
        if _SPOILT & {*frame.flags, *tensor_flags(frame.gates, bench)}:
            continue
        signature, doppler, noise = _strongest_tone(_reflector_gate(frame, range_m))
        model = _model(bench, direction, range_m, doppler)
        strength = np.sum(np.abs(model) ** 2, axis=shared, keepdims=True)
        gain = np.sum(signature * model.conj(), axis=shared, keepdims=True) / np.maximum(strength, 1e-30)
        misfit.append(np.sum(np.abs(signature - gain * model) ** 2) / np.sum(np.abs(signature) ** 2))
        if count:
            gain = gain * np.exp(-1j * np.angle(np.vdot(total, gain)))
            scale = np.vdot(total, gain) / np.vdot(total, total)
            scatter = scatter + np.abs(gain - scale * total) ** 2 * strength * count / (count + 1)
        total, weight, count = total + gain, strength, count + 1
        noises.append(noise)
    if not count:
        raise InputError(
            "Every CPI of this recording is empty, clipped or unaligned. Record the reflector again."
        )
    in_use = np.broadcast_to(weight > 1e-12 * weight.max(), total.shape)
    gain = np.where(in_use, total, np.median(np.abs(total[in_use]))) / count
    outcome.figures["CPIs"] = str(count)
    outcome.figures["Channels"] = f"gains span {np.ptp(20 * np.log10(np.abs(gain) + 1e-30)):.1f} dB"
    noise = np.mean(scatter[in_use]) / (count - 1) if count > 1 else noises[0]
    _judge(outcome, (np.abs(gain) ** 2 * weight)[in_use], noise, count, float(np.mean(misfit)))
    gain = np.broadcast_to(gain / np.exp(np.log(np.abs(gain)).mean()), bench.shape).copy()
    outcome.calibration = Calibration(tensor_conditions_of(header), time.time(), channel_gain=gain)


def _judge(outcome: Outcome, power: RealArray, noise: float, count: int, misfit: float) -> None:
    if np.isnan(noise):
        outcome.doubts.append(
            "One snapshot does not show its own noise, so the reflector's strength is unchecked."
        )
    else:
        outcome.figures["Residual"] = f"{10 * np.log10(max(noise / power.mean(), 1e-20)):.0f} dB in each CPI"
        outcome.judge_precision(float(np.degrees(np.sqrt(noise / (2 * count * max(power.min(), 1e-300))))))
    if power.min() < 10 ** (-20 / 10) * np.median(power):
        raise InputError(
            "A channel is 20 dB weaker than the others: dead, or the reflector is not alone. Mend that."
        )
    if misfit > 0.01 + (0 if np.isnan(noise) else 2 * noise / power.mean()):
        outcome.doubts.append(
            f"The beams differ from W0 by {10 * np.log10(misfit):.0f} dB, which no gain can undo. "
            "Calibrate the elements on the radio."
        )


def _reflector_gate(frame: Frame, range_m: float | None) -> ComplexArray:
    """The strongest gate; where ranges are known, the strongest within three of the reflector's."""
    if range_m is None or np.isnan(frame.range_m).any() or Flag.RANGE_RELATIVE in frame.flags:
        return frame.tensor
    nearby = frame.gates[np.argsort(np.abs(frame.range_m - range_m))[:7]]
    return np.asarray(max(nearby, key=np.linalg.norm))


def _strongest_tone(tensor: ComplexArray) -> tuple[ComplexArray, float, float]:
    """The (S, K, N) signature at the strongest Doppler, that Doppler, and the signature's noise or NaN."""
    tensor, pulses = tensor.astype(complex), tensor.shape[-1]

    def at(doppler: float) -> ComplexArray:
        return np.asarray(tensor @ slow_time(np.array([doppler]), pulses)[:, 0].conj() / pulses)

    if pulses == 1:
        return at(0.0), 0.0, np.nan
    power = np.sum(np.abs(np.fft.fft(tensor, 2 * pulses)) ** 2, axis=(0, 1, 2))
    coarse, step = np.fft.fftfreq(2 * pulses)[np.argmax(power)], 0.5 / pulses
    doppler = minimize_scalar(lambda f: -np.linalg.norm(at(f)), bounds=(coarse - step, coarse + step)).x
    rest = tensor - at(doppler)[..., None] * slow_time(np.array([doppler]), pulses)[:, 0]
    # The median over Doppler bins passes over other movers, which do not disturb the signature.
    noise = np.median(np.mean(np.abs(np.fft.fft(rest) / pulses) ** 2, axis=(0, 1, 2)))
    return at(doppler), float(doppler), float(noise)


def _model(bench: Bench, direction: RealArray, range_m: float | None, doppler: float) -> ComplexArray:
    geometry, wavelength_m = bench.geometry, bench.wavelength_m
    place = geometry.centre + direction * (range_m / wavelength_m if range_m and wavelength_m else FAR)
    tx, rx = (wavefront(group.reshape(-1, 3), place[None])[0] for group in (geometry.tx, geometry.rx))
    if geometry.steering_sign < 0:
        tx, rx = tx.conj(), rx.conj()
    beams = tx.reshape(geometry.tx.shape[:2]) @ bench.weights.conj()
    return np.asarray(with_doppler(bench, beams, np.full(beams.shape[1], doppler))[..., None] * rx)
