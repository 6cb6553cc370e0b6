"""Steady tones, fitted to short stretches of a capture so that they can be subtracted from all of it.

A notch would also take a bite out of every echo's spectrum, and so raise its range sidelobes.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from tbmimo.dsp.array.peaks import peak_offset
from tbmimo.model.adc_codes import Samples
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray
from tbmimo.model.plan import PulsePlan

MAX_SPURS = 4
#: With fewer stretches, a tone's main lobe fills half of the spectrum, and sets its median.
MIN_STRETCHES = 6
#: No waveform reaches nearer to half the sample rate, where a pulse that is delayed between samples rings.
MAX_CYCLES = 0.45
#: A peak is tried if it stands this many standard deviations above the spectrum's median.
PEAK_STDS = 6.0
#: A tone explains at least this share of what its peak holds beyond the noise. A far echo is broadband.
MIN_PURITY = 0.7
#: Frequencies whose log-likelihood is within this of the best are told apart by the rest of the capture.
PLAUSIBLE = 12.0
#: How much finer than their resolution the frequencies are searched.
PADDING = 16


@dataclass(frozen=True, eq=False)
class Spurs:
    #: (spurs,), in cycles per sample, and (rows, spurs), at the capture's first sample.
    cycles: RealArray
    amplitudes: ComplexArray
    #: (rows,): the offset, which is fitted with them.
    dc: ComplexArray

    def subtract(
        self,
        stretches: ComplexArray,
        starts: IntArray,
        rows: slice = slice(None),
        weights: ComplexArray | None = None,
    ) -> None:
        """Take the spurs out of stretches (rows, ..., length) that begin at `starts` (...).

        With `weights`, the stretches are sums over the last axis of `starts`, weighted so.
        """
        for cycles, amplitudes in zip(self.cycles, self.amplitudes[rows][: len(stretches)].T, strict=True):
            firsts, within = _wave(cycles, starts), _wave(cycles, np.arange(stretches.shape[-1]))
            firsts = firsts if weights is None else firsts @ weights
            stretches -= np.multiply.outer(amplitudes, np.multiply.outer(firsts, within))


def _wave(cycles: float, times: IntArray) -> ComplexArray:
    return np.asarray(np.exp(2j * np.pi * cycles * times), np.complex64)


def find_spurs(
    quiet: ComplexArray,
    starts: IntArray,
    clean: BoolArray,
    samples: Samples,
    plan: PulsePlan,
    floor: float,
) -> tuple[Spurs, ComplexArray]:
    """The spurs above a power `floor` in the `clean` stretches, and what they and DC leave of `quiet`.

    They are sought on the first rows, whose whole `samples` are given, and fitted on all.
    """
    rows, _, length = quiet.shape
    flat, used = quiet.reshape(rows, -1), clean.repeat(length).astype(np.complex64)
    waves, cycles = np.ones((1, len(used)), np.complex64), list[float]()
    fitted = (flat @ used)[:, None] / max(int(np.count_nonzero(used)), 1)
    rest = quiet - fitted[..., None]
    while len(cycles) < MAX_SPURS:
        if (found := _strongest(rest[: len(samples)], starts, clean, samples, plan, floor)) is None:
            break
        cycles.append(found)
        waves = np.concatenate(
            [waves, np.outer(_wave(found, starts), _wave(found, np.arange(length))).reshape(1, -1)]
        )
        adjoint = waves.conj() * used
        fitted = np.linalg.lstsq(adjoint.astype(complex) @ waves.T, adjoint @ flat.T, rcond=1e-6)[0]
        fitted = fitted.T.astype(np.complex64)
        rest = quiet - (fitted @ waves).reshape(quiet.shape)
    return Spurs(np.array(cycles), fitted[:, 1:], fitted[:, 0]), rest


def _strongest(
    rest: ComplexArray,
    starts: IntArray,
    clean: BoolArray,
    samples: Samples,
    plan: PulsePlan,
    floor: float,
) -> float | None:
    """The frequency of the strongest tone, if there is one.

    Its phase step from one stretch to the next is precise, but leaves the whole cycles within a slot open.
    That within the stretches settles those, and where that is too coarse, the rest of the capture does.
    """
    (rows, count, length), used = rest.shape, int(np.count_nonzero(clean))
    if count < MIN_STRETCHES:
        return None
    rest = rest * clean[:, None] if used < count else rest
    spectra = fft.fft(rest.swapaxes(0, 1).reshape(count, -1), 2 * fft.next_fast_len(count), axis=0)
    power = np.vecdot(spectra, spectra).real
    typical = float(np.partition(power, len(power) // 2)[len(power) // 2])
    threshold = typical * (1 + PEAK_STDS / (rows * length) ** 0.5) + floor * rows * length * used**2
    around = np.concatenate([power[-1:], power, power[:1]])
    peaks = ((power >= around[:-2]) & (power > np.maximum(around[2:], threshold))).nonzero()[0]
    if not len(peaks):
        return None
    peaks = peaks[(-power[peaks]).argsort()[:MAX_SPURS]]
    within = fft.fft(spectra[peaks].reshape(-1, rows, length), PADDING * length)
    tones = np.square(np.abs(within)).sum(axis=1)
    for peak, own, tone, top in zip(power[peaks], within, tones, tones.argmax(axis=1).tolist(), strict=True):
        rough = (top / len(tone) + 0.5) % 1 - 0.5
        if (tone[top] - typical) / length < MIN_PURITY * (peak - typical) or abs(rough) > MAX_CYCLES:
            continue
        beam = own[:, top].conj() / np.linalg.norm(own[:, top])
        beamed = np.tensordot(beam, rest, 1)
        step = _cycles_between(beamed, clean, rough)
        aliases = (step + np.arange(plan.slot)) / plan.slot
        # The offset has been removed, and with it the part of each tone that is like it.
        across = np.exp(-2j * np.pi * step * np.arange(count)) * clean
        sums = np.array([across @ beamed, np.full(length, across.sum() / (used * length))])
        match, like_offset = (
            np.abs(fft.fft(sums * np.exp(-2j * np.pi * aliases[0] * np.arange(length)), plan.slot)) ** 2
        )
        scores = match / np.maximum(1 - like_offset, 0.01) * rows / typical
        plausible = np.flatnonzero(scores > scores.max() - PLAUSIBLE)
        if len(plausible) > 1:
            scores[plausible] += _whole_capture(aliases[plausible], beam, samples, starts[~clean], plan)
        return float((aliases[np.argmax(scores)] + 0.5) % 1 - 0.5)
    return None


def _cycles_between(beamed: ComplexArray, clean: BoolArray, rough_cycles: float) -> float:
    """The cycles from one stretch (stretches, length) to the next, of the best tone beside a free offset."""
    size, within = (
        PADDING * fft.next_fast_len(len(beamed)),
        np.exp(-2j * np.pi * rough_cycles * np.arange(beamed.shape[1])),
    )
    like_offset = np.abs(fft.fft(clean / clean.sum(), size) * within.mean()) ** 2
    power = np.abs(fft.fft(beamed @ within, size)) ** 2 / np.maximum(1 - like_offset, 0.01)
    peak = int(np.argmax(power))
    return float(peak + peak_offset(*power.take([peak - 1, peak, peak + 1], mode="wrap"))) / int(size)


def _whole_capture(
    cycles: RealArray, beam: ComplexArray, samples: Samples, bursts: IntArray, plan: PulsePlan
) -> RealArray:
    """The log-likelihood of frequencies with one phase step in a period, in what does not repeat with it."""
    count = samples.shape[1] // plan.period
    clean = np.all(np.abs(np.arange(count)[:, None] + 0.5 - bursts / plan.period) > 1.5, axis=1)
    if clean.sum() < 2:
        return np.zeros(len(cycles))
    weights = np.exp(-2j * np.pi * cycles[0] * plan.period * np.arange(count))
    weights = ((weights - weights[clean].mean()) * clean).astype(np.complex64)
    period = weights @ (beam @ np.asarray(samples[:, : count * plan.period])).reshape(count, -1)
    spectrum = fft.fft(period * np.exp(-2j * np.pi * cycles[0] * np.arange(plan.period)))
    power = np.abs(spectrum) ** 2
    return np.asarray(
        power[np.rint((cycles - cycles[0]) * plan.period).astype(int)] / (power.mean() + 1e-300)
    )
