"""One capture's origin of time and phase, and its pulses cut out at that origin."""

from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.align import Alignment, align
from tbmimo.dsp.matched_filter import advance, cut_bodies, dc_offsets
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.plan import PulsePlan

#: A sample this close to full scale counts as clipped. A 12-bit converter stops one step short of 1.
CLIPPING_DBFS = -0.01


@dataclass(frozen=True, eq=False)
class Pulses:
    bodies: ComplexArray  # (rows, Q, slots, P)
    #: (P,): the spectrum that takes out the rest of the delay, and the common phase.
    turn: ComplexArray
    dc: ComplexArray  # (rows,)
    alignment: Alignment

    @property
    def flags(self) -> tuple[Flag, ...]:
        return (Flag.UNALIGNED,) * (not self.alignment.found) + (Flag.LOST_SAMPLES,) * self.alignment.slipped


def cut_pulses(
    samples: ComplexArray,
    plan: PulsePlan,
    has_reference: bool,
    anchor: ComplexArray | None = None,
    zero_lag: float = 0.0,
) -> Pulses:
    """Align on the reference, which is the last row, or else on the first arrival at the receivers.

    The phase is held to the reference's, or to the `anchor`: the marker as the receivers once saw it.
    """
    alignment = align(samples[-1:] if has_reference else samples, plan, steady=has_reference)
    if has_reference:
        anchor = np.ones(1, complex)
    phase = 0.0 if anchor is None else np.angle(np.vdot(anchor, alignment.gains))
    pulses, start = samples.shape[1] // plan.period - 1, alignment.start + zero_lag
    return Pulses(
        cut_bodies(samples, plan, round(start), pulses),
        advance(plan.body, start - round(start)) * np.exp(-1j * phase),
        dc_offsets(samples, plan, round(alignment.start), pulses),
        alignment,
    )


def levels_dbfs(samples: ComplexArray) -> RealArray:
    """The largest I or Q of each row."""
    parts = np.ascontiguousarray(samples).view(samples.real.dtype)
    return np.asarray(20 * np.log10(np.maximum(np.maximum(parts.max(axis=1), -parts.min(axis=1)), 1e-10)))
