"""From the samples of each slot to range gates, for every waveform."""

import itertools
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from scipy import fft

from tbmimo.dsp.chain.bodies import Bodies
from tbmimo.dsp.chain.mismatched import MismatchedFilter
from tbmimo.dsp.chain.schedule import QUIET, mismatched_filter_of
from tbmimo.model.adc_codes import AdcCodes, Samples
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.plan import PulsePlan

#: Samples transformed at a time: few enough to stay in the processor's cache.
BLOCK_SAMPLES = 3 * 2**14


def _in_slots(samples: Samples, plan: PulsePlan, first: int, length: int, pulses: int) -> Samples:
    """A view (rows, pulses, slots, length) of the same stretch of each slot."""
    whole = samples[:, first : first + pulses * plan.period]
    return whole.reshape(len(samples), pulses, plan.slots, plan.slot)[..., :length]


def cut_bodies(samples: Samples, plan: PulsePlan, start: int, pulses: int) -> Samples:
    """The matched part (rows, Q, slots, P) of each pulse, for a period that begins at `start`."""
    bodies = _in_slots(samples, plan, (start + plan.body_start) % plan.period, plan.body, pulses)
    return bodies.deinterleaved() if isinstance(bodies, AdcCodes) else bodies


def dc_offsets(samples: ComplexArray, plan: PulsePlan, start: int, pulses: int) -> ComplexArray:
    """Each row's mean where nothing is sent and no echo arrives."""
    quiet = np.asarray(_in_slots(samples, plan, (start - QUIET) % plan.slot, QUIET - 4, pulses))
    return np.asarray(quiet.sum(axis=(1, 2, 3)) / quiet[0].size)


def advance(body: int, samples: RealArray | float) -> ComplexArray:
    """The spectra (..., P) that move a body earlier by so many samples, whole or not."""
    return np.asarray(np.exp(np.multiply.outer(samples, _phase_slopes(body))))


@lru_cache(maxsize=16)
def _phase_slopes(body: int) -> ComplexArray:
    return np.asarray(2j * np.pi * fft.fftfreq(body))


class MatchedFilter:
    """Circular correlation with each waveform at chosen lags. An echo of amplitude a peaks at a."""

    @classmethod
    def of_plan(cls, plan: PulsePlan, lags: IntArray) -> "MatchedFilter":
        """The filter for what a bench sends. For a user's waveforms that is their mismatched filter."""
        return cls(plan.waveforms, lags, mismatched_filter_of(plan))

    def __init__(
        self, waveforms: ComplexArray, lags: IntArray, mismatched: MismatchedFilter | None = None
    ) -> None:
        count, body = waveforms.shape
        shifts = np.arange(count) * (body // count)
        self._shape, self._spectrum = (len(lags), count), np.ones(body, complex)
        self._matrix: ComplexArray | None = None
        in_a_run = (np.diff(lags) == 1).all() and shifts[-1] + len(lags) <= body
        if mismatched is not None:
            self._matrix = mismatched.matrix(lags).reshape(-1, body)
        elif in_a_run and all(
            np.allclose(np.roll(waveforms[0], by), row) for by, row in zip(shifts, waveforms, strict=True)
        ):
            # One correlation holds every waveform's gates, each set a shift further along.
            self._spectrum = fft.fft(waveforms[0]).conj() / body**2 * advance(body, float(lags[0]))
            self._runs = [slice(shift, shift + len(lags)) for shift in shifts.tolist()]
        else:
            to_lags = advance(body, lags.astype(float))[:, None] * fft.fft(waveforms).conj() / body**2
            self._matrix = to_lags.reshape(-1, body).astype(np.complex64)

    def __call__(
        self, bodies: Bodies | ComplexArray, corrections: ComplexArray | None = None
    ) -> ComplexArray:
        """Gates (G, slots, J, rows, Q) of bodies (rows, Q, slots, P), in complex64.

        Each row is first multiplied by its spectrum in `corrections` (rows, P).
        """
        bodies, scale = bodies.unscaled() if isinstance(bodies, Bodies) else (Bodies(bodies), 1)
        rows, pulses, slots, body = bodies.samples.shape
        weights = np.empty((rows, 1, 1, body), np.complex64)
        weights[:, 0, 0] = self._spectrum / scale * (1 if corrections is None else corrections)
        gates = np.empty((self._shape[0], slots, self._shape[1], rows, pulses), np.complex64)
        length = max(1, BLOCK_SAMPLES // (slots * body))
        height = max(1, length // max(pulses, 1))
        for row, pulse in itertools.product(range(0, rows, height), range(0, pulses, length)):
            down, along = slice(row, min(row + height, rows)), slice(pulse, pulse + length)
            spectra = bodies.spectra(down, along)
            spectra *= weights[down]
            for waveform, own in enumerate(self._lags(spectra.transpose(3, 1, 0, 2))):
                gates[:, :, waveform, down, along] = own
        return gates

    def _lags(self, spectra: ComplexArray) -> Iterable[ComplexArray]:
        """Each waveform's gates (G, ...) from spectra (P, ...). The transform moves the lags to the front."""
        if self._matrix is None:
            lagged = fft.ifft(spectra, axis=0, norm="forward")
            return [lagged[run] for run in self._runs]
        return np.tensordot(self._matrix, spectra, 1).reshape(*self._shape, *spectra.shape[1:]).swapaxes(0, 1)
