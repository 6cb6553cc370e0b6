"""From the samples of each slot to range gates, for every waveform."""

import numpy as np
from scipy import fft

from tbmimo.dsp.schedule import QUIET
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.plan import PulsePlan

#: Samples transformed at a time: few enough to stay in the processor's cache.
BLOCK_SAMPLES = 2**15


def _in_slots(samples: ComplexArray, plan: PulsePlan, first: int, length: int, pulses: int) -> ComplexArray:
    """A view (rows, pulses, slots, length) of the same stretch of each slot."""
    stretches = np.lib.stride_tricks.sliding_window_view(samples, length, axis=1)
    each = stretches[:, first :: plan.slot][:, : pulses * plan.slots]
    return each.reshape(len(samples), pulses, plan.slots, length)


def cut_bodies(samples: ComplexArray, plan: PulsePlan, start: int, pulses: int) -> ComplexArray:
    """A view (rows, Q, slots, P) of the matched part of each pulse, for a period that begins at `start`."""
    return _in_slots(samples, plan, (start + plan.body_start) % plan.period, plan.body, pulses)


def dc_offsets(samples: ComplexArray, plan: PulsePlan, start: int, pulses: int) -> ComplexArray:
    """Each row's mean where nothing is sent and no echo arrives."""
    quiet = _in_slots(samples, plan, (start - QUIET) % plan.slot, QUIET - 4, pulses)
    return np.asarray(quiet.mean(axis=(1, 2, 3)))


def advance(body: int, samples: RealArray | float) -> ComplexArray:
    """The spectra (..., P) that move a body earlier by so many samples, whole or not."""
    return np.asarray(np.exp(2j * np.pi * np.multiply.outer(samples, fft.fftfreq(body))))


class MatchedFilter:
    """Circular correlation with each waveform at chosen lags. An echo of amplitude a peaks at a."""

    def __init__(self, waveforms: ComplexArray, lags: IntArray) -> None:
        count, body = waveforms.shape
        shifts = np.arange(count) * (body // count)
        spectra = fft.fft(waveforms).conj() / body
        self._shape = len(lags), count
        if all(
            np.allclose(np.roll(waveforms[0], by), row) for by, row in zip(shifts, waveforms, strict=True)
        ):
            # One correlation holds every waveform's gates, each set a shift further along.
            self._spectrum, self._picks = spectra[0], (lags[:, None] + shifts).ravel() % body
            self._matrix = None
        else:
            self._spectrum = np.ones(body, complex)
            to_lags = advance(body, lags.astype(float))[:, None] * spectra / body
            self._matrix = to_lags.reshape(-1, body).astype(np.complex64)

    def __call__(
        self, bodies: ComplexArray, corrections: ComplexArray | None = None, dc: ComplexArray | None = None
    ) -> ComplexArray:
        """Gates (G, slots, J, rows, Q) of bodies (rows, Q, slots, P), in complex64.

        Each row first loses its `dc` and is multiplied by its spectrum in `corrections` (rows, P).
        """
        rows, pulses, slots, body = bodies.shape
        weights = np.broadcast_to(self._spectrum * (1 if corrections is None else corrections), (rows, body))
        weights = weights.astype(np.complex64)
        gates = np.empty((np.prod(self._shape), slots, rows, pulses), np.complex64)
        step = max(1, BLOCK_SAMPLES // (slots * body))
        for row in range(rows):
            for first in range(0, pulses, step):
                spectra = fft.fft(bodies[row, first : first + step].transpose(1, 0, 2))
                if dc is not None:
                    spectra[..., 0] -= body * dc[row]
                spectra *= weights[row]
                gates[:, :, row, first : first + step] = self._pick(spectra)
        by_waveform = gates.reshape(*self._shape, slots, rows, pulses)
        return np.ascontiguousarray(by_waveform.swapaxes(1, 2))

    def _pick(self, spectra: ComplexArray) -> ComplexArray:
        """(G x J, slots, pulses) from spectra (slots, pulses, P)."""
        if self._matrix is not None:
            return np.asarray(np.moveaxis(spectra @ self._matrix.T, -1, 0))
        return np.asarray(np.moveaxis(fft.ifft(spectra, overwrite_x=True), -1, 0)[self._picks])
