"""Echoes that a target causes but that are not the target: its bounces off a room, and its shadow."""

import math
from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.array.manifold import manifold_of
from tbmimo.dsp.array.slow_time import SlowTime
from tbmimo.dsp.detect.background import FEW_CHANNELS, path_change
from tbmimo.dsp.detect.detector import Detections
from tbmimo.dsp.detect.walkers import resolves_limbs
from tbmimo.model.arrays import BoolArray, RealArray
from tbmimo.model.bench import Bench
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
#: A bounce sees the target's motion at a slant of up to 66 degrees, and so this share of its Doppler or more.
MIN_DOPPLER_SHARE = 0.4
#: A shadow moves with its body, and so changes the clutter within so many Doppler bins of zero.
SHADOW_BINS = 2.5


@dataclass(frozen=True, eq=False)
class Returns:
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


def genuine(frame: Frame, detections: Detections, returns: Returns, real: BoolArray) -> BoolArray:
    """Those of the `real` returns that neither the background's ageing nor a nearer one explains."""
    axis, slow, share = detections.axis, detections.slow, frame.bench.uncertainty.multipath_share
    range_m, still = axis.metres(returns.places), returns.spectra[:, 0] * (not slow.moving_only)
    # The leakage's paths change each on its own. Those of the clutter each look like a target.
    leakage = ~(range_m > 2 * axis.step_m)
    if share:
        # Where its range cell is that short, nothing is lost by bounding all of its changes, at any Doppler.
        # The same holds for what moves at the array itself: a walker's pull on the marker mirrors it there.
        vacant = (leakage & (2 * axis.step_m < CLEARANCE_M)) | ((range_m < CLEARANCE_M / 2) & (still < 0.5))
        leakage, still = leakage & ~vacant, np.maximum(still, vacant)
    channels = manifold_of(frame.bench).size
    aged = path_change(returns.in_beam, returns.in_gate, channels, detections.margin, leakage)
    real = real & (returns.energies > aged * still)
    if np.count_nonzero(real) < 2:
        return real
    caused = _is_shadow(frame, slow, returns, range_m)
    if share:
        caused |= _is_bounce(
            frame, slow, returns, range_m, min(REFLECTANCE_PER_SHARE * share, MAX_REFLECTANCE)
        )
    if np.count_nonzero(caused):
        for index in returns.places.argsort(kind="stable"):
            real[index] &= not (caused[index] & real).any()
    return real


def doubtful(frame: Frame, detections: Detections, returns: Returns, real: BoolArray) -> BoolArray:
    """The returns that a room could have made, though the calibration gives no reason to expect it.

    Those are what ageing makes of the leakage where too few channels cannot tell, and the bounces of `real`
    ones off a surface that is a better mirror from there than it was from the reflector's place.
    """
    channels, slow, doubted = manifold_of(frame.bench).size, detections.slow, np.zeros(len(real), bool)
    if not frame.bench.uncertainty.multipath_share:
        return doubted
    if channels <= FEW_CHANNELS and not slow.moving_only:
        aged = path_change(returns.in_beam, returns.in_gate, channels, detections.margin, diffuse=False)
        doubted = returns.energies < aged * returns.spectra[:, 0]
    if np.count_nonzero(real) > 1:
        range_m = detections.axis.metres(returns.places)
        doubted |= (_is_bounce(frame, slow, returns, range_m, MAX_REFLECTANCE) & real).any(axis=1)
    return doubted


def _is_shadow(frame: Frame, slow: SlowTime, returns: Returns, range_m: RealArray) -> BoolArray:
    """(T, T): whether each could be the negative of some of the background, which another dims."""
    reach = SHADOW_BINS if frame.slow_time_s is not None else 0.5
    slow_share = returns.spectra @ (np.abs(slow.dopplers) * slow.length <= reach)
    dims = (returns.energies < 2 * returns.in_beam * slow_share)[:, None]
    if not np.count_nonzero(dims := dims & (returns.places[:, None] > returns.places + 1)):
        return np.asarray(dims)
    directions = returns.directions
    across_m = np.linalg.norm(directions[:, None] - directions, axis=-1) * range_m
    shaded = manifold_of(frame.bench).beamwidths(directions[:, None], directions) < SAME_BEAM
    return np.asarray(dims & (shaded | ((across_m < SHADOW_M) & (range_m > SHADOW_M))))


def _is_bounce(
    frame: Frame, slow: SlowTime, returns: Returns, range_m: RealArray, reflectance: float
) -> BoolArray:
    """(T, T): whether each lies behind another, where a surface could mirror it, and is as faint as that."""
    bench, (x, _, z) = frame.bench, returns.directions.T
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
    beside |= ~manifold.in_sector(returns.directions)[:, None]
    beside |= walled & (manifold.size <= FEW_CHANNELS)
    peaks = slow.dopplers[returns.spectra.argmax(axis=1)]
    # A target within a tenth of a cycle of the Doppler limit may have wrapped round from the other side.
    own = np.array([peaks, peaks - np.sign(peaks) * (np.abs(peaks) > 0.4)])[:, None]
    middle, slack = own * (1 + MIN_DOPPLER_SHARE) / 2, np.abs(own) * (1 - MIN_DOPPLER_SHARE) / 2
    follows = (np.abs((peaks[:, None] - middle + 0.5) % 1 - 0.5) < slack + 1.5 / slow.length).any(axis=0)
    alike = np.where(follows, 1.0, LIMB_SHARE * resolves_limbs(frame))
    faint = returns.energies[:, None] < reflectances * shrink**3 * alike * returns.energies
    return np.asarray((upright | beside) & faint & (returns.places[:, None] > returns.places + 0.5))


def elevation_std_deg(bench: Bench, theta_deg: float, range_m: float, gate_m: float) -> float:
    """What the floor's and the ceiling's images add to the error of a line's angle.

    One that is a gate further away blends with the target, and is nearer to broadside by that share.
    """
    if not bench.geometry.is_linear or math.isnan(range_m):
        return 0.0
    share = min(gate_m / max(range_m, 1e-9), 0.2)
    return abs(theta_deg) * share * math.sqrt(bench.uncertainty.multipath_share)
