"""Finding where the transmit period starts in a capture, from the marker."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from scipy import fft, special

from tbmimo.dsp.array.peaks import peak_offset
from tbmimo.dsp.chain.matched_filter import dc_offsets
from tbmimo.dsp.chain.schedule import QUIET
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.plan import PulsePlan

#: Without a reference, the search for the marker uses at most this many periods.
SEARCH_PERIODS = 16
#: An earlier peak counts as the first arrival if it has this share of the strongest one's power.
#: The weighted marker's own sidelobes stay below it.
FIRST_ARRIVAL_SHARE = 10 ** (-25 / 10)
#: The chance that a capture of noise alone passes for aligned.
FALSE_ALARM = 1e-7
#: The share of the band that noise fills at least, behind a receiver's filters.
_NOISE_BAND = 0.8


@dataclass(frozen=True, eq=False)
class Alignment:
    #: Where the first whole period begins, in samples; it lies within one period of the capture's start.
    start: float
    #: The marker's mean complex amplitude on each row.
    gains: ComplexArray
    found: bool
    #: The marker is not where it should be in the last period, so samples were lost on the way.
    slipped: bool


class _Template:
    """The marker under a Hamming window, for low sidelobes, scaled to give its amplitude."""

    def __init__(self, plan: PulsePlan) -> None:
        weighted = plan.marker * np.hamming(len(plan.marker))
        samples = weighted / np.vdot(weighted, plan.marker)
        self.energy = float(np.vdot(samples, samples).real)
        #: A window around a marker has so many more samples on each side, and these offsets from its start.
        self.pad = len(samples) // 4
        self.offsets = np.arange(-self.pad, len(samples) + self.pad)
        #: The matched filters for a period and for a window.
        self.over_period = fft.fft(samples, plan.period).conj().astype(np.complex64)
        self.over_window = fft.fft(np.pad(samples, self.pad)).conj().astype(np.complex64)
        #: The phase that a lag of one sample gives each bin of a window, to the powers 0, 1 and 2.
        self.slopes = (2j * np.pi * fft.fftfreq(len(self.offsets))) ** np.arange(3)[:, None]


_template_of = lru_cache(maxsize=8)(_Template)


def align(rows: ComplexArray, plan: PulsePlan, steady: bool) -> Alignment:
    """Find the marker's first arrival in `rows` (R, samples). `steady` says that they come by cable."""
    periods = rows[:, : rows.shape[1] // plan.period * plan.period].reshape(len(rows), -1, plan.period)
    # A cable has no Doppler, so its periods add coherently. Echoes only add in power.
    looks = periods.sum(axis=1) if steady else periods[:, :SEARCH_PERIODS].reshape(-1, plan.period)
    looks = looks - looks.sum(axis=1, keepdims=True) / plan.period
    template = _template_of(plan)
    matched = fft.ifft(fft.fft(looks) * template.over_period, overwrite_x=True)
    power = np.square(np.abs(matched)).sum(axis=0, dtype=float)
    best, found = _best_match(power, looks, plan, steady)
    coarse = _first_arrival(power, best, plan, len(looks))

    pad, offsets = template.pad, template.offsets
    # Every marker that the capture holds whole, so that a loss late in it shows too.
    first = (coarse - pad) % plan.period + pad
    starts = np.arange(first, rows.shape[1] - offsets[-1], plan.period)
    dc = dc_offsets(rows, plan, coarse, periods.shape[1] - 1)
    windows = rows.take(starts[:, None] + offsets, axis=1) - dc[:, None, None]
    cross = fft.fft(windows) * template.over_window
    rough = float(peak_offset(power[coarse - 1], power[coarse], power[(coarse + 1) % plan.period]))
    fraction = _peak_fraction(cross[:, :SEARCH_PERIODS].reshape(-1, len(offsets)), template.slopes, rough)
    amplitudes = cross @ (np.exp(template.slopes[1] * fraction) / len(offsets))
    slipped = found and _slipped(amplitudes, windows[..., pad:-pad], template.energy, steady)
    return Alignment(coarse + fraction, amplitudes.sum(axis=1) / len(starts), found, slipped)


def _best_match(power: RealArray, looks: ComplexArray, plan: PulsePlan, steady: bool) -> tuple[int, bool]:
    """Where the signal is most like the marker, and whether that place stands clear of all others.

    Dividing by the local energy keeps the pulses, which may be far stronger, from winning. A stretch of a
    pulse can resemble the marker, but on a cable only the marker follows silence, so that counts as much.
    """
    energy, length = np.square(np.abs(looks)).sum(axis=0, dtype=float), len(plan.marker)
    running = np.concatenate([energy[-QUIET - 1 :], energy, energy[: length - 1]]).cumsum()
    local = running[QUIET + length :] - running[QUIET:-length]
    before = (running[QUIET:-length] - running[: plan.period]) * length / QUIET
    # The floor keeps rounding errors in silent stretches from looking like anything.
    local += 1e-5 * local.max() + 1e-300
    score = power / (local + before * steady)
    best = int(score.argmax())
    reach = plan.max_delay + len(plan.marker) // 4
    others = np.concatenate([score[best:], score[:best]])[reach : plan.period - reach]
    others.partition(len(others) // 2)
    typical = others[len(others) // 2]
    share = power[best] / (local[best] * _template_of(plan).energy)
    above_noise = share > _threshold(len(looks), length, plan.period)
    return best, bool(above_noise and score[best] - typical > 2 * (others.max() - typical))


@lru_cache(maxsize=64)
def _threshold(looks: int, length: int, lags: int) -> float:
    """The share of its energy that noise does not have along the template, at any lag.

    Over L looks of M independent samples, that share has the distribution Beta(L, L (M - 1)).
    """
    return float(special.betainccinv(looks, looks * (_NOISE_BAND * length - 1), FALSE_ALARM / lags))


def _first_arrival(power: RealArray, best: int, plan: PulsePlan, looks: int) -> int:
    before = power.take(np.arange(best - plan.max_delay - 1, best + 4), mode="wrap")
    # In a single look, the lowest tenth of noise lies at a tenth of its mean.
    noise = np.partition(power, len(power) // 10)[len(power) // 10] * (10 if looks == 1 else 1)
    floor = max(FIRST_ARRIVAL_SHARE * before.max(), noise * (2 + 25 / looks**0.5))
    middle = before[1:-1]
    peaks = ((middle >= before[:-2]) & (middle > np.maximum(before[2:], floor))).nonzero()[0]
    return int(best - plan.max_delay + peaks[0]) % plan.period if len(peaks) else best


def _peak_fraction(cross: ComplexArray, slopes: ComplexArray, lag: float) -> float:
    """Newton steps from a lag to the one where the summed power of these cross spectra peaks."""
    columns = cross.T.astype(complex)
    for _ in range(4):
        derivatives = (slopes * np.exp(slopes[1] * lag)) @ columns
        (_, slope, bend), (_, steepness, _) = np.vecdot(derivatives[:2, None], derivatives).real.tolist()
        curvature = steepness + bend
        if curvature >= 0:
            break
        step = slope / curvature
        lag = min(max(lag - step, -1.0), 1.0)
        if abs(step) < 1e-3:  # The next would be about its square.
            break
    return lag


def _slipped(amplitudes: ComplexArray, windows: ComplexArray, template_energy: float, steady: bool) -> bool:
    """Whether the marker is clear at one end of the capture, and gone or moved at the other.

    Echoes may fade, so only a cable shows the loss of a single sample.
    """
    first, last = windows[:, 0].astype(complex), windows[:, -1].astype(complex)
    energies = [np.vdot(end, end).real + 1e-100 for end in (first, last)]
    least, most = sorted(
        np.vdot(own, own).real / (energy * template_energy)
        for own, energy in zip((amplitudes[:, 0], amplitudes[:, -1]), energies, strict=True)
    )
    moved = steady and abs(np.vdot(first, last)) ** 2 < 0.3 * energies[0] * energies[1]
    return bool(most > 0.5 and (moved or least < 0.2 * most))
