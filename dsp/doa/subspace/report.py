"""From directions and factors to a `Result`."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import compress

import numpy as np

from tbmimo.dsp.array.steering import with_doppler
from tbmimo.dsp.doa.subspace.lobes import Bearing
from tbmimo.dsp.doa.subspace.manifold import Parts, sees_every_angle
from tbmimo.dsp.doa.subspace.prepare import is_staggered
from tbmimo.dsp.doa.subspace.tones import dopplers
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import angles_deg
from tbmimo.model.result import Factors, Result, Target

#: The share of a target's signature that may differ from the model, beyond noise: phase errors of 18 deg rms.
MISMATCH = 0.1
#: A first-order error larger than this says nothing.
LARGEST_STD_DEG = 20.0
_TARGET_FLAGS = (Flag.POOR_FIT, Flag.WEAK, Flag.AMBIGUOUS, Flag.OUTSIDE_SECTOR)


@dataclass(frozen=True, eq=False)
class Findings:
    """What an estimator found, with one row for each target."""

    directions: RealArray
    flags: Sequence[tuple[Flag, ...]]
    #: G, X, B and C. Only C is not of unit length.
    factors: Sequence[ComplexArray]
    #: The power of one entry's noise, where the data leave room to measure it.
    noise: float | None
    #: Standard errors in radians along `tangents`.
    errors: RealArray | None = None
    #: Whether the data hold echoes beyond these.
    incomplete: bool = False

    @property
    def poor(self) -> int:
        """How many targets fit poorly."""
        return sum(Flag.POOR_FIT in flags for flags in self.flags)


def flags_of(bearing: Bearing, poor: bool = False, weak: bool = False) -> tuple[Flag, ...]:
    """One target's flags."""
    poor = poor or weak or bearing.excess > MISMATCH or bearing.misfit > 0.5
    return tuple(compress(_TARGET_FLAGS, (poor, weak, bearing.ambiguous, bearing.outside)))


def require_sight(method: str, bench: Bench, parts: Parts) -> None:
    """Refuse a bench on which the factors that a method reads do not fix a direction."""
    if not sees_every_angle(bench, parts):
        source = {"G": "origins", "X": "beams of one subarray", "GX": "origins and beams"}.get(
            parts, "elements"
        )
        wanted = "theta" if bench.geometry.is_linear else "both theta and phi"
        raise InputError(
            f"{method} reads angles from the {source}, and on this bench those do not tell {wanted}. "
            "Add subarrays or beams, or use --method ml with calibrated receivers."
        )


def report(method: str, model: str, bench: Bench, found: Findings) -> Result:
    """The findings as a result, by rising theta."""
    slow_time = found.factors[-1]
    pulses, staggered = slow_time.shape[1], is_staggered(bench)
    theta, phi = angles_deg(found.directions, bench.geometry.is_linear)
    doppler = dopplers(slow_time)
    energies = np.vecdot(slow_time, slow_time).real.tolist()
    # One wrong component spoils the others by more than their noise.
    trusted = not (found.poor or found.incomplete or (pulses == 1 and staggered))
    errors = found.errors.tolist() if trusted and found.errors is not None else None
    order, targets = theta.argsort(), []
    for index in order.tolist():
        phi_deg = None if phi is None else phi.item(index)
        cycles = None if doppler is None else doppler[index]
        snr = None if found.noise is None else energies[index] / found.noise - pulses
        flags = found.flags[index]
        if staggered and Flag.AMBIGUOUS not in flags and _may_have_wrapped(cycles, snr, pulses):
            flags = (*flags, Flag.AMBIGUOUS)
        stds = _stds_deg(errors[index], phi_deg) if errors and Flag.AMBIGUOUS not in flags else (None, None)
        snr_db = 10 * math.log10(snr) if snr is not None and snr > 0 else None
        targets.append(Target(theta.item(index), phi_deg, *stds, cycles, snr_db=snr_db, flags=flags))
    raised = [Flag.POOR_FIT] * found.incomplete + [flag for target in targets for flag in target.flags]
    if pulses == 1 and staggered:
        model += ", targets taken as static"
    factors = _factors(bench, found.factors, doppler, order)
    return Result(method, tuple(targets), model, tuple(dict.fromkeys(raised)), factors=factors)


def _may_have_wrapped(doppler: float | None, snr: float | None, pulses: int) -> bool:
    """Whether a Doppler could as well be +0.5 as -0.5, which staggered slots turn into different angles."""
    if doppler is None:
        return False
    std = 0.0 if snr is None else math.sqrt(6 / (max(snr, 1.0) * (pulses**2 - 1))) / (2 * math.pi)
    return 0.5 - abs(doppler) < 4 * std + 1e-7


def _stds_deg(errors: list[float], phi_deg: float | None) -> tuple[float | None, float | None]:
    theta, phi = math.degrees(errors[0]), math.inf
    if phi_deg is not None:
        theta, phi = theta / (abs(math.sin(math.radians(phi_deg))) + 1e-12), math.degrees(errors[1])
    return theta if theta < LARGEST_STD_DEG else None, phi if phi < LARGEST_STD_DEG else None


def _factors(
    bench: Bench, rows: Sequence[ComplexArray], doppler: list[float] | None, order: IntArray
) -> Factors:
    """The factors as columns that rebuild the tensor as it was given, slot timing included."""
    subarray, beam, receive, slow_time = (part.take(order, 0).T for part in rows)
    if doppler is not None and is_staggered(bench):
        subarray = with_doppler(bench, subarray, np.take(doppler, order))
    return Factors(subarray, beam, receive, slow_time)
