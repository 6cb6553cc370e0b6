"""One capture's origin of time and phase, and its pulses cut out at that origin."""

from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.chain.align import Alignment, align
from tbmimo.dsp.chain.matched_filter import advance, cut_bodies, dc_offsets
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
    image: ComplexArray | None = None,
) -> Pulses:
    """Align on the reference, which is the last row, or else on the first arrival at the receivers.

    The phase is held to the reference's, or to the `anchor`: the marker as the receivers once saw it.
    `image` is each row's IQ imbalance, which is undone in only those samples that are used.
    """
    marked = slice(-1, None) if has_reference else slice(None)
    rows = _without_image(samples[marked], None if image is None else image[marked])
    alignment = align(rows, plan, steady=has_reference)
    if not has_reference:
        samples, image = rows, None
    if has_reference:
        anchor = np.ones(1, complex)
    phase = 0.0 if anchor is None else np.angle(np.vdot(anchor, alignment.gains))
    pulses, start = samples.shape[1] // plan.period - 1, alignment.start + zero_lag
    return Pulses(
        _without_image(cut_bodies(samples, plan, round(start), pulses), image),
        advance(plan.body, start - round(start)) * np.exp(-1j * phase),
        _without_image(dc_offsets(samples, plan, round(alignment.start), pulses), image),
        alignment,
    )


def _without_image(samples: ComplexArray, image: ComplexArray | None) -> ComplexArray:
    """Samples (rows, ...) with each row's IQ imbalance undone, up to a gain."""
    if image is None:
        return samples
    mirrored = samples.conj()
    mirrored *= -image.astype(samples.dtype).reshape(-1, *[1] * (samples.ndim - 1))
    mirrored += samples
    return mirrored


def levels_dbfs(samples: ComplexArray) -> RealArray:
    """The largest I or Q of each row."""
    parts = np.ascontiguousarray(samples).view(samples.real.dtype)
    return np.asarray(20 * np.log10(np.maximum(np.maximum(parts.max(axis=1), -parts.min(axis=1)), 1e-10)))
