"""A body is one target, however many parts of it a long CPI resolves."""

from dataclasses import replace

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.slow_time import SlowTime
from tbmimo.dsp.array.steering import power
from tbmimo.dsp.detect.detector import Detections
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.result import Factors, Target

#: A point at a steady speed has at least this share of its energy in one tone.
MIN_TONE_SHARE = 0.8
#: So many tones in one place are parts of one thing.
MIN_PARTS = 3
#: A part with this share of the strongest one's energy is a torso too.
TORSO_SHARE = 0.4
#: A body that is spread in Doppler is taken to cover no more ground than this.
WALKING_MPS = 1.2


def resolves_limbs(frame: Frame) -> bool:
    """Whether a CPI spans captures, or is in a room and tells a limb's speed from the torso's."""
    bench, scale = frame.bench, frame.bench.doppler_per_mps or 0.0
    in_room = bench.uncertainty.multipath_share > 0
    return frame.slow_time_s is not None or (in_room and WALKING_MPS * scale * frame.gates.shape[-1] > 2)


def bodies(
    frame: Frame,
    detections: Detections,
    targets: list[Target],
    factors: Factors,
    directions: RealArray,
    places: RealArray,
    tensors: ComplexArray,
) -> tuple[IntArray, list[Target], ComplexArray]:
    """Which targets stand for the frame's bodies; those, with the whole body's Doppler, SNR and error bars;
    and their slow-time factors.

    Each target has a place and the tensor (T, S, K, N, Q) of that place. The one whose beam holds the most
    takes in all within `tracks.size_m` and what it may have travelled, unless they are a pair of plain tones.
    """
    bench, axis, slow, count = frame.bench, detections.axis, detections.slow, len(targets)
    spatial = np.einsum("st,kt,nt->tskn", *factors[:3]).reshape(count, -1)
    norms = np.linalg.norm(spatial, axis=1) + 1e-300
    tracks = ((spatial.conj() / norms[:, None])[:, None] @ tensors.reshape(count, spatial.shape[1], -1))[:, 0]
    energies, own = power(tracks).sum(axis=1), power(factors.slow_time).sum(axis=0) * norms**2
    signals = factors.slow_time.T * (norms / np.sqrt(own + 1e-300))[:, None]
    spread = power(slow.spectrum(slow.to_bins(signals))).max(axis=1) < MIN_TONE_SHARE
    # Two tones that are each stronger than their beam cancel, and so stand for one echo that is no tone.
    spread |= own > 2 * energies

    size_m, lasts_s = bench.config.tracks.size_m, (frame.slow_step_s or 0.0) * slow.pulses
    range_m = axis.metres(places)
    across_m = np.linalg.norm(directions[:, None] - directions, axis=-1) * range_m[:, None]
    # Arms and legs reach further than the torso, but none of them is about as strong.
    torso_m = max(size_m, WALKING_MPS * lasts_s)
    within_m = np.where(energies > TORSO_SHARE * energies[:, None], torso_m, size_m + torso_m / 2)
    near = (across_m < within_m) | (manifold_of(bench).beamwidths(directions[:, None], directions) < 0.5)
    near &= np.abs(places[:, None] - places) < np.maximum(within_m / axis.step_m, 1.0)

    left, kept, whole, slow_time = np.ones(count, bool), [], [], []
    for index in np.argsort(-energies, kind="stable").tolist():
        if not left[index]:
            continue
        parts = near[index] & left
        kept.append(index)
        if not (spread[parts].any() or parts.sum() >= MIN_PARTS):
            left[index] = False
            whole.append(targets[index])
            slow_time.append(factors.slow_time[:, index])
            continue
        left &= ~parts
        members = [targets[part] for part in np.flatnonzero(parts)]
        weights = np.minimum(own, energies)[parts]
        gain_db = 10 * np.log10(energies[index] / (own[index] + 1e-300))
        whole.append(
            _as_one(targets[index], members, weights / weights.sum(), gain_db, tracks[index], slow, frame)
        )
        slow_time.append(tracks[index] / norms[index])
    return np.array(kept), whole, np.transpose(slow_time)


def _as_one(
    main: Target,
    parts: list[Target],
    shares: RealArray,
    gain_db: float,
    track: ComplexArray,
    slow: SlowTime,
    frame: Frame,
) -> Target:
    """The main part's direction, with the scatter of all parts about it; and the torso's Doppler."""

    def widened(name: str) -> float | None:
        centre, std = getattr(main, f"{name}_deg"), getattr(main, f"{name}_std_deg")
        if centre is None or std is None:
            return None
        offsets = (np.array([getattr(part, f"{name}_deg") for part in parts]) - centre + 180) % 360 - 180
        return float(np.sqrt(std**2 + shares @ offsets**2))

    # Limbs sweep through all Dopplers, and the torso stays in a few bins.
    powers = power(slow.to_bins(track))
    smoothed = powers + (np.roll(powers, 1) + np.roll(powers, -1)) / 2
    torso = (np.arange(slow.pulses) - smoothed.argmax() + 1) % slow.pulses <= 2
    doppler, variance, _ = slow.centre_of(powers * torso)
    scale = frame.bench.doppler_per_mps
    return replace(
        main,
        theta_std_deg=widened("theta"),
        phi_std_deg=widened("phi"),
        doppler=float(doppler),
        velocity_std_mps=float(np.sqrt(variance) / scale) if scale else None,
        snr_db=None if main.snr_db is None else main.snr_db + gain_db,
        flags=tuple(flag for flag in main.flags if flag != Flag.POOR_FIT or len(parts) == 1),
    )
