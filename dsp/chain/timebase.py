"""One capture's origin of time and phase, and its pulses cut out at that origin, free of spurs."""

import cmath

import numpy as np

from tbmimo.dsp.chain.align import Alignment, align
from tbmimo.dsp.chain.bodies import Bodies, without_image
from tbmimo.dsp.chain.chirps import cut_chirps
from tbmimo.dsp.chain.interference import LISTENED, Interference, listen, quiet_starts
from tbmimo.dsp.chain.matched_filter import advance, cut_bodies
from tbmimo.dsp.chain.pulses import MAX_BLANKED, Pulses
from tbmimo.model.adc_codes import AdcCodes, Samples
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.plan import PulsePlan

#: A sample this close to full scale counts as clipped. A 12-bit converter stops one step short of 1.
CLIPPING_DBFS = -0.01
#: Interference with this share of the marker's power moves it by a ten-thousandth of a sample or so.
HARMLESS_TO_MARKER = 1e-5


def cut_pulses(
    samples: Samples,
    plan: PulsePlan,
    has_reference: bool,
    phase_reference: ComplexArray | None = None,
    zero_lag: float = 0.0,
    image: ComplexArray | None = None,
) -> Pulses:
    """Align on the reference, which is the last row, or else on the first arrival at the receivers.

    The phase is held to the reference's, or to `phase_reference`: the marker as the receivers once saw it.
    `image` is each row's IQ imbalance, which is undone in only those samples that are used.
    """
    if plan.ramps is not None:
        return cut_chirps(np.asarray(samples), plan, phase_reference, zero_lag)
    marked = slice(-1, None) if has_reference else slice(None)
    rows = np.asarray(samples[marked])
    if image is not None:
        rows = without_image(rows, image[marked])
    if not has_reference:
        samples, image = rows, None
    alignment = align(rows, plan, steady=has_reference)
    if not alignment.found:
        alignment = align(_without_bursts(rows, plan, _loud_periods(rows, plan)), plan, has_reference)
    starts = quiet_starts(samples.shape[1], plan, round(alignment.start))
    quiet = without_image(np.asarray(samples[:, starts[:, None] + np.arange(LISTENED)]), image)
    heard = listen(samples, quiet, starts, plan, len(samples) - has_reference)
    if (cleaned := _cleaned(rows, quiet[marked], marked, heard, alignment, plan)) is not None:
        alignment = align(cleaned, plan, has_reference)

    if has_reference:
        phase_reference = np.ones(1, complex)
    phase = 0.0 if phase_reference is None else cmath.phase(np.vdot(phase_reference, alignment.gains))
    pulses, start = samples.shape[1] // plan.period - 1, alignment.start + zero_lag
    firsts = (round(start) + plan.body_start) % plan.period + plan.slot * np.arange(pulses * plan.slots)
    firsts = firsts.reshape(pulses, plan.slots)
    blanked = heard.strikes(firsts, plan.body).any(axis=1)
    overrun = bool(np.count_nonzero(blanked) > MAX_BLANKED * pulses)
    return Pulses(
        Bodies(cut_bodies(samples, plan, round(start), pulses), heard.spurs, firsts, image),
        advance(plan.body, start - round(start)) * cmath.exp(-1j * phase),
        alignment,
        heard,
        np.asarray(blanked & (not overrun)),
        overrun or heard.coherent,
        float(quiet.var(axis=(1, 2)).mean() if overrun else heard.noise.sum() / len(samples)),
    )


def _cleaned(
    rows: ComplexArray,
    quiet: ComplexArray,
    marked: slice,
    heard: Interference,
    alignment: Alignment,
    plan: PulsePlan,
) -> ComplexArray | None:
    """The rows with the marker, without their interference; None where that cannot have moved the marker."""
    foreign = np.vdot(spurs := heard.spurs.amplitudes[marked], spurs).real
    if len(heard.bursts):
        foreign += np.sum(quiet.var(axis=(1, 2)) - heard.noise[marked])
    if foreign <= HARMLESS_TO_MARKER * np.vdot(alignment.gains, alignment.gains).real:
        return None
    periods = plan.period * np.arange(rows.shape[1] // plan.period)
    whole = rows[:, : len(periods) * plan.period].reshape(len(rows), -1, plan.period).copy()
    heard.spurs.subtract(whole, periods, marked)
    return _without_bursts(whole.reshape(len(rows), -1), plan, heard.strikes(periods, plan.period))


def _loud_periods(rows: ComplexArray, plan: PulsePlan) -> BoolArray:
    """Wherever a period is taken to begin, the bench's own signal has the same energy in each."""
    periods = rows[:, : rows.shape[1] // plan.period * plan.period].reshape(len(rows), -1, plan.period)
    energy = np.vecdot(periods, periods).real.sum(axis=0)
    return np.asarray(energy > 2 * energy.min())


def _without_bursts(rows: ComplexArray, plan: PulsePlan, struck: BoolArray) -> ComplexArray:
    """The rows with the mean of the other periods in place of these."""
    if struck.all() or not struck.any():
        return rows
    periods = rows[:, : len(struck) * plan.period].reshape(len(rows), -1, plan.period).copy()
    periods[:, struck] = periods[:, ~struck].mean(axis=1, keepdims=True)
    return periods.reshape(len(rows), -1)


def levels_dbfs(samples: Samples) -> RealArray:
    """The largest I or Q of each row."""
    if isinstance(samples, AdcCodes):
        peaks = samples.peaks()
    else:
        parts = np.ascontiguousarray(samples).view(samples.real.dtype)
        peaks = np.maximum(parts.max(axis=1), -parts.min(axis=1))
    return np.asarray(20 * np.log10(np.maximum(peaks, 1e-10)))
