"""Which range gates hold an echo of their own."""

from functools import cache
from typing import Any

import numpy as np
from scipy import fft, special

from tbmimo.dsp.array.steering import MOST_BY_MATRIX
from tbmimo.dsp.chain.waveforms import range_envelope, range_response
from tbmimo.dsp.leftovers import leftovers
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.config.schema import BenchConfig

#: Below this share of an echo's amplitude, anything at its Doppler may be crosstalk between waveforms.
STATIC_CROSSTALK = 10 ** (-55 / 20)
#: Subtraction is not trusted further below the background's peak than this.
SUBTRACTION_DEPTH = 10 ** (-75 / 10)
_TINY = np.finfo(float).tiny


def range_doppler(gates: ComplexArray) -> RealArray:
    """Power (G, Q), summed over S, K and N. Doppler bins are in FFT order."""
    pulses = gates.shape[-1]
    power = np.empty((len(gates), pulses))
    step = max(1, 2**15 // gates[0].size)
    for first in range(0, len(gates), step):
        block = gates[first : first + step].reshape(-1, gates[0].size // pulses, pulses)
        if pulses <= MOST_BY_MATRIX:
            rows = np.ascontiguousarray(block).view(block.real.dtype).reshape(-1, 2 * pulses)
            parts = (_real_dft(pulses, rows.dtype) @ rows.T).reshape(2 * pulses, len(block), -1)
            squares = np.vecdot(parts, parts).T
        else:
            parts = fft.fft(block, norm="ortho").view(block.real.dtype)
            squares = np.einsum("gcq,gcq->gq", parts, parts)
        power[first : first + step] = squares[:, ::2] + squares[:, 1::2]
    return power


@cache
def _real_dft(pulses: int, dtype: np.dtype[Any]) -> RealArray:
    """The unitary DFT as a matrix for interleaved real and imaginary parts."""
    dft = fft.fft(np.eye(pulses), norm="ortho")
    return np.asarray(np.kron(dft.real, np.eye(2)) + np.kron(dft.imag, [[0, -1], [1, 0]]), dtype)


def crosstalk(config: BenchConfig, doppler: RealArray | float) -> RealArray:
    """The share of an echo's amplitude that may show in any gate. Doppler within a pulse raises it."""
    samples_per_pri = (config.timing.pri_s or np.inf) * config.radio.sample_rate_hz
    cycles_in_pulse = np.abs(doppler) * (config.waveform.samples or 0) / samples_per_pri
    return np.asarray(np.maximum(STATIC_CROSSTALK, 1.5 * cycles_in_pulse))


def peak_offsets(power: RealArray, gate: int) -> RealArray:
    """How far, in gates, the peak near `gate` lies from it, for power profiles (G, ...). Zero off a peak."""
    if not 0 < gate < len(power) - 1:
        return np.zeros(power.shape[1:])
    # The main lobe is close to a Gaussian, so its logarithm is close to a parabola.
    before, middle, after = np.log(np.maximum(power[gate - 1 : gate + 2], _TINY))
    bend = np.minimum(before - 2 * middle + after, -1e-9)
    offset = (before - after) / (2 * bend)
    return np.asarray(offset * (np.abs(offset) <= 1))


def occupied_gates(
    gates: ComplexArray, range_m: RealArray, config: BenchConfig, background: ComplexArray | None
) -> BoolArray:
    """Ordered-statistic CFAR on the range-Doppler map, then one gate for each echo.

    The strongest cell above the threshold claims its gate and all that its range response explains in the
    others; then the strongest cell that is left does the same. So a target between gates is marked once.
    """
    if len(gates) == 1:
        return np.ones(1, bool)
    power = range_doppler(gates)
    if background is not None:
        left = leftovers(gates, range_m, background, config)
        power[:, 0] = np.maximum(power[:, 0] - left.power * gates.shape[-1], 0)
    channels = gates[0].size // gates.shape[-1]
    noise = _noise_level(power, channels)
    threshold = noise * special.gammainccinv(channels, config.range.false_alarm / power.size)
    explained = np.zeros_like(power)
    if background is not None:
        flat = background.reshape(len(background), -1)
        peak = np.vecdot(flat, flat).real.max() * gates.shape[-1]
        explained[:, 0] = np.sqrt(SUBTRACTION_DEPTH * peak)

    bandwidth = config.waveform.bandwidth
    dopplers = np.abs(fft.fftfreq(power.shape[1])) + 0.5 / power.shape[1]
    excess = np.sqrt(np.maximum(power - noise * channels, 0))
    margin = np.sqrt(threshold - noise * channels)
    occupied = np.zeros(len(gates), bool)
    # Only the cells above the threshold can ever claim a gate.
    rows, cells = np.nonzero(excess > margin + explained)
    heights, room = power[rows, cells], (excess - margin - explained)[rows, cells]
    while len(rows):
        best = heights.argmax()
        gate, cell = int(rows[best]), cells[best]
        occupied[gate] = True
        offsets = peak_offsets(power, gate)
        peaks = excess[gate] / range_response(np.minimum(np.abs(offsets), 0.5), bandwidth)
        reach = 1.3 * range_envelope(np.abs(rows - gate - offsets[cells]) - 0.2, bandwidth)
        room -= peaks[cells] * np.maximum(reach, crosstalk(config, dopplers[cell] if cell else 0.0))
        still = (room > 0) & (rows != gate)
        rows, cells, heights, room = rows[still], cells[still], heights[still], room[still]
    return occupied


def _noise_level(power: RealArray, channels: int) -> float:
    """Noise power per entry, from the lower quartile of cells, each a sum over so many channels.

    It errs high by twice its own scatter, which keeps the false-alarm rate for a map of few cells.
    """
    level = np.partition(power, power.size // 4, axis=None)[power.size // 4] / special.gammaincinv(
        channels, 0.25
    )
    return float(level * (1 + 2 * np.sqrt(4 / (channels * power.size))))
