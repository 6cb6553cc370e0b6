"""Echoes that a target causes but that are not the target: its bounces off a room, and its shadow."""

from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.slow_time import SlowTime
from tbmimo.dsp.detect.background import FEW_CHANNELS, path_change
from tbmimo.dsp.detect.bodies import resolves_limbs
from tbmimo.dsp.detect.ranges import RangeAxis
from tbmimo.model.arrays import BoolArray, RealArray
from tbmimo.model.frame import Frame

#: A bounce on one leg makes that leg R' long instead of R. Spreading and a patch's pattern then leave
#: (R / R')^3 of the power, times the surface's reflectance. That is taken as so many times the share of the
#: reflector's echo that came late, and at most as that of concrete at a glancing angle.
REFLECTANCE_PER_SHARE, MAX_REFLECTANCE = 20.0, 0.6
#: A side wall is at least this far from the line of sight, and a body's shadow reaches this far beside it.
MIN_WALL_M, SHADOW_M = 1.5, 0.8
#: A body nearer to the array than this returns far more than the leakage ever changes by.
CLEARANCE_M = 1.5
#: Directions within so many beamwidths are the same.
SAME_BEAM = 1.5
#: A limb, whose Doppler may be any, has this share of a walker's echo.
LIMB_SHARE = 0.15
#: A shadow moves with its body, and so changes the clutter within so many Doppler bins of zero.
SHADOW_BINS = 2.5


@dataclass(frozen=True, eq=False)
class Sightings:
    """T echoes of one frame."""

    #: Where each peaks, in gates, and its unit direction (T, 3).
    places: RealArray
    directions: RealArray
    energies: RealArray
    #: (T, Q): the share of its energy in each Doppler bin.
    spectra: RealArray
    #: The subtracted background's energy in its beam, and in its whole gate.
    in_beam: RealArray
    in_gate: RealArray


def genuine(frame: Frame, slow: SlowTime, seen: Sightings, real: BoolArray, margin: float) -> BoolArray:
    """Those of the `real` echoes that neither the background's ageing nor a nearer echo explains."""
    axis, still = RangeAxis(frame), seen.spectra[:, 0] * (not slow.moving_only)
    range_m = axis.metres(seen.places)
    # The leakage's paths change each on its own. Those of the clutter each look like a target.
    leakage = ~(range_m > 2 * axis.step_m)
    # Where its range cell is that short, nothing is lost by bounding all of its changes, at any Doppler.
    # The same holds for what moves at the array itself: a walker's pull on the marker mirrors it there.
    vacant = (leakage & (2 * axis.step_m < CLEARANCE_M)) | ((range_m < CLEARANCE_M / 2) & (still < 0.5))
    vacant &= frame.bench.uncertainty.multipath_share > 0
    aged = path_change(seen.in_beam, seen.in_gate, manifold_of(frame.bench).size, margin, leakage & ~vacant)
    real = real & (seen.energies > aged * np.where(vacant, 1.0, still))
    behind = seen.places[:, None] > seen.places + 0.5
    reflectance = min(REFLECTANCE_PER_SHARE * frame.bench.uncertainty.multipath_share, MAX_REFLECTANCE)
    caused = behind & (
        _is_shadow(frame, slow, seen, range_m) | _is_bounce(frame, slow, seen, range_m, reflectance)
    )
    for index in np.argsort(seen.places, kind="stable"):
        real[index] &= not (caused[index] & real).any()
    return real


def doubtful(frame: Frame, slow: SlowTime, seen: Sightings, real: BoolArray, margin: float) -> BoolArray:
    """The echoes that a room could have made, though the calibration gives no reason to expect it.

    Those are what ageing makes of the leakage where too few channels cannot tell, and the bounces of `real`
    echoes off a surface that is a better mirror from there than it was from the reflector's place.
    """
    channels, in_room = manifold_of(frame.bench).size, frame.bench.uncertainty.multipath_share > 0
    if not in_room:
        return np.zeros(len(real), bool)
    aged = path_change(seen.in_beam, seen.in_gate, channels, margin, diffuse=False) * seen.spectra[:, 0]
    doubted = (seen.energies < aged) & (channels <= FEW_CHANNELS and not slow.moving_only)
    if np.count_nonzero(real) > 1:
        mirrored = _is_bounce(frame, slow, seen, RangeAxis(frame).metres(seen.places), MAX_REFLECTANCE)
        doubted |= (mirrored & (seen.places[:, None] > seen.places + 0.5) & real).any(axis=1)
    return np.asarray(doubted)


def _is_shadow(frame: Frame, slow: SlowTime, seen: Sightings, range_m: RealArray) -> BoolArray:
    """(T, T): whether each could be the negative of some of the background, which another dims."""
    directions = seen.directions
    across_m = np.linalg.norm(directions[:, None] - directions, axis=-1) * range_m
    shaded = manifold_of(frame.bench).beamwidths(directions[:, None], directions) < SAME_BEAM
    shaded |= (across_m < SHADOW_M) & (range_m > SHADOW_M)
    reach = SHADOW_BINS if frame.slow_time_s is not None else 0.5
    slow_share = seen.spectra @ (np.abs(slow.dopplers) * slow.length <= reach)
    dims = seen.energies < 2 * seen.in_beam * slow_share
    return np.asarray(shaded & dims[:, None] & (seen.places[:, None] > seen.places + 1))


def _is_bounce(
    frame: Frame, slow: SlowTime, seen: Sightings, range_m: RealArray, reflectance: float
) -> BoolArray:
    """(T, T): whether each lies where a surface could mirror another, and is no stronger than that."""
    bench, (x, _, z) = frame.bench, seen.directions.T
    manifold, far_m = manifold_of(bench), range_m[:, None]
    # The calibration looks only at a few gates about its reflector, and so may have missed the side walls.
    walled = far_m > range_m + MIN_WALL_M
    reflectances = np.where(walled & (reflectance > 0), MAX_REFLECTANCE, reflectance)
    shrink = range_m / np.maximum(2 * far_m - range_m, np.maximum(range_m, 1e-9))
    # Floor and ceiling keep a target's x, so a line along x sees their images nearer to broadside.
    slack = SAME_BEAM / max(manifold.aperture[0, 0], 1.0)
    upright = np.abs(x[:, None] - x * (1 + shrink) / 2) < np.abs(x) * (1 - shrink) / 2 + slack
    # Side walls keep its z. An echo that meets one on one leg only fits no direction well, and on a
    # few channels any.
    beside = np.abs(far_m * x[:, None] - range_m * x) > 2 * MIN_WALL_M
    beside &= far_m * z[:, None] < range_m * z + MIN_WALL_M
    beside |= ~manifold.in_sector(seen.directions)[:, None]
    beside |= walled & (manifold.size <= FEW_CHANNELS)
    # A bounce sees the target's motion at a slant, and so has a lower Doppler.
    peaks = slow.dopplers[seen.spectra.argmax(axis=1)]
    # One that is near the limit may have wrapped round from the other side.
    own = np.array([peaks, peaks - np.sign(peaks) * (np.abs(peaks) > 0.4)])[:, None]
    lag = np.abs((peaks[:, None] - 0.7 * own + 0.5) % 1 - 0.5)
    follows = (lag < 0.3 * np.abs(own) + 1.5 / slow.length).any(axis=0)
    alike = np.where(follows, 1.0, LIMB_SHARE * resolves_limbs(frame))
    return np.asarray(
        (upright | beside) & (seen.energies[:, None] < reflectances * shrink**3 * alike * seen.energies)
    )


def elevation_std_deg(frame: Frame, theta_deg: RealArray, range_m: RealArray) -> RealArray:
    """What the floor's and the ceiling's images add to the error of a line's angle.

    One that is a gate further away blends with the target, and is nearer to broadside by that share.
    """
    share = np.minimum(RangeAxis(frame).step_m / np.maximum(range_m, 1e-9), 0.2)
    size = frame.bench.uncertainty.multipath_share**0.5 * frame.bench.geometry.is_linear
    return np.asarray(np.abs(theta_deg) * np.nan_to_num(share) * size)
