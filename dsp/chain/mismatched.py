"""The filter for a user's waveforms.

Ours are orthogonal over the range window by construction. Others, such as codes or chirps of opposite slopes,
correlate at about 1 / sqrt(P). Under a matched filter that mixes the beams in a target's own gate, which
bends its angle, and its sidelobes pass for targets. So they get a mismatched filter: the least-squares
estimate of each waveform's echo at every delay in the window, smoothed to the range response that ours have.
All that follows it then holds for any waveforms. The price is more noise, which is not quite white.

With S_k the spectra and w the Hann band, y(f) = sum over k and l of a_kl S_k(f) exp(-j 2 pi f l) is solved
for the a_kl with the weights w, and gate g of waveform k is the sum over l of range_response(g - l) a_kl.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
from scipy import fft

from tbmimo.dsp.chain.waveforms import hann_band, range_response
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray

#: Whole delays are not independent within a band narrower than the sample rate, so the normal equations are
#: loaded. The least loading leaves errors of about -65 dB. More trades crosstalk for noise.
LOADINGS = (1e-5, 1e-4, 1e-3, 1e-2)
#: The filter may cost nine tenths of the SNR. Beyond that its cost rises steeply with the window.
MAX_LOSS_DB = 10.0
#: What the detector allows for between our own waveforms. Less crosstalk than this changes nothing.
CLEAN_DB = -55.0
#: A narrower band is tried only while it holds this share of the waveforms' power.
_OCCUPIED = 0.9


@dataclass(frozen=True, eq=False)
class MismatchedFilter:
    """For waveforms (J, P) of unit rms, and echoes at any delay that lies `margin` or more inside `lags`."""

    waveforms: ComplexArray
    lags: range
    margin: int
    bandwidth: float
    loading: float

    @cached_property
    def _spectra(self) -> ComplexArray:
        return np.asarray(fft.fft(self.waveforms) / self.waveforms.shape[1])

    @cached_property
    def _band(self) -> RealArray:
        return hann_band(self.waveforms.shape[1], self.bandwidth)

    def _gram(self, weights: ComplexArray | RealArray) -> ComplexArray:
        """The weighted correlation of every delayed waveform with every other, (J L, J L)."""
        spectra, apart = self._spectra, np.subtract.outer(self.lags, self.lags) % self.waveforms.shape[1]
        blocks = np.stack(
            [fft.ifft(weights * own.conj() * spectra, norm="forward")[:, apart] for own in spectra]
        )
        return blocks.swapaxes(1, 2).reshape(len(spectra) * len(apart), -1)

    def _wanted(self, late: float) -> RealArray:
        """The gates (J L, J L) of echoes that come so much later than each whole delay."""
        response = range_response(np.subtract.outer(self.lags, self.lags) - late, self.bandwidth)
        return np.kron(np.eye(len(self.waveforms)), response)

    @cached_property
    def _unmixing(self) -> ComplexArray:
        """From the weighted correlations to the gates, (J L, J L)."""
        gram = self._gram(self._band)
        gram[np.diag_indices_from(gram)] += (
            self.loading * gram.diagonal().real.mean() + np.finfo(float).tiny ** 0.5
        )
        return np.asarray(np.linalg.solve(gram.T, self._wanted(0.0).T).T)

    @cached_property
    def _noise(self) -> ComplexArray:
        """The covariance (L, J, J) of the waveforms' noise in each gate. A matched filter's is about 1."""
        shape = len(self.waveforms), len(self.lags), -1
        heard = (self._unmixing @ self._gram(self._band**2)).reshape(shape).swapaxes(0, 1)
        return np.asarray(heard @ self._unmixing.reshape(shape).transpose(1, 2, 0).conj())

    @cached_property
    def loss_db(self) -> float:
        """The noise in its noisiest gate, over that of a matched filter."""
        return float(10 * np.log10(max(self._noise.diagonal(axis1=1, axis2=2).real.max(), 1.0)))

    @cached_property
    def noise_spread(self) -> float:
        """The most noise in any mixture of a gate's waveforms, over that of the lower quartile of gates."""
        powers = np.linalg.eigvalsh(self._noise)
        return float(powers.max() / np.quantile(powers.mean(axis=1), 0.25))

    @cached_property
    def crosstalk_db(self) -> float:
        """The most that an echo shows in another waveform, or departs from the range response, over its peak.

        Echoes half way between whole delays fare worst.
        """
        half_late = np.exp(-1j * np.pi * fft.fftfreq(len(self._band)))
        errors = self._unmixing @ self._gram(self._band * half_late) - self._wanted(0.5)
        inside = errors.reshape(-1, len(self.lags))[:, self.margin - 1 : -self.margin]
        return float(20 * np.log10(np.abs(inside).max()))

    def matrix(self, lags: IntArray) -> ComplexArray:
        """From a body's spectrum to the gates at these lags, (G, J, P). An echo of amplitude a peaks at a."""
        count, body = self.waveforms.shape
        rows = self._unmixing.reshape(count, len(self.lags), count, -1)[:, lags - self.lags[0]].swapaxes(0, 1)
        delays = np.exp(2j * np.pi * np.outer(self.lags, fft.fftfreq(body))) * self._band / body
        matrix = np.empty((len(lags), count, body), np.complex64)
        for gate, row in zip(matrix, rows, strict=True):
            gate[:] = np.einsum("jkf,kf->jf", row @ delays, self._spectra.conj())
        return matrix


def mismatched_filter(
    waveforms: ComplexArray, lags: range, margin: int, bandwidth: float
) -> MismatchedFilter:
    """The filter with the least crosstalk within `MAX_LOSS_DB`. It is solved once for the same inputs."""
    return _shared(np.asarray(waveforms, complex).tobytes(), len(waveforms), lags, margin, bandwidth)


@lru_cache(maxsize=2)
def _shared(waveforms: bytes, count: int, lags: range, margin: int, bandwidth: float) -> MismatchedFilter:
    rows = np.frombuffer(waveforms, complex).reshape(count, -1)
    for loading in LOADINGS:
        if (found := MismatchedFilter(rows, lags, margin, bandwidth, loading)).loss_db <= MAX_LOSS_DB:
            break
    return found


def fitted_filter(waveforms: ComplexArray, lags: range, margin: int, widest: float) -> MismatchedFilter:
    """The filter for the widest band in which the waveforms can be parted cleanly, or else best."""
    power = np.mean(np.abs(fft.fft(waveforms)) ** 2, axis=0)
    apart = 2 * np.abs(fft.fftfreq(len(power)))
    best = mismatched_filter(waveforms, lags, margin, widest)
    for bandwidth in (np.arange(round(20 * widest) - 2, 1, -2) / 20).tolist():
        if _shortfall(best) <= 0 or power[apart <= bandwidth].sum() < _OCCUPIED * power.sum():
            break
        best = min(best, mismatched_filter(waveforms, lags, margin, bandwidth), key=_shortfall)
    return best


def _shortfall(found: MismatchedFilter) -> float:
    """By how many dB it misses being clean at a bearable cost."""
    return max(found.crosstalk_db - CLEAN_DB, 0) + max(found.loss_db - MAX_LOSS_DB, 0)
