"""Which range gates hold an echo of their own."""

import numpy as np
from scipy import fft, special

from tbmimo.dsp.leftovers import leftovers
from tbmimo.dsp.waveforms import range_envelope, range_response
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.config.schema import BenchConfig

#: Below this share of an echo's amplitude, anything at its Doppler may be crosstalk between waveforms.
STATIC_CROSSTALK = 10 ** (-55 / 20)
#: Subtraction is not trusted further below the background's peak than this.
SUBTRACTION_DEPTH = 10 ** (-75 / 10)


def range_doppler(gates: ComplexArray) -> RealArray:
    """Power (G, Q), summed over S, K and N. Doppler bins are in FFT order."""
    power = np.empty((len(gates), gates.shape[-1]))
    step = max(1, 2**15 // gates[0].size)
    for first in range(0, len(gates), step):
        block = gates[first : first + step]
        parts = fft.fft(block.reshape(len(block), -1, block.shape[-1]), norm="ortho")
        parts = parts.view(parts.real.dtype)
        squares = np.einsum("gcq,gcq->gq", parts, parts)
        power[first : first + step] = squares[:, ::2] + squares[:, 1::2]
    return power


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
    before, middle, after = np.log(np.maximum(power[gate - 1 : gate + 2], np.finfo(float).tiny))
    bend = np.minimum(before - 2 * middle + after, -1e-9)
    offset = (before - after) / (2 * bend)
    return np.asarray(np.where(np.abs(offset) <= 1, offset, 0.0))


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

    bandwidth, index = config.waveform.bandwidth, np.arange(len(gates))[:, None]
    dopplers = np.abs(fft.fftfreq(power.shape[1])) + 0.5 / power.shape[1]
    excess = np.sqrt(np.maximum(power - noise * channels, 0))
    margin = np.sqrt(threshold - noise * channels)
    occupied = np.zeros(len(gates), bool)
    while True:
        candidates = np.where((excess > margin + explained) & ~occupied[:, None], power, 0)
        if not candidates.any():
            return occupied
        gate, cell = np.unravel_index(np.argmax(candidates), power.shape)
        occupied[gate] = True
        offsets = peak_offsets(power, int(gate))
        peaks = excess[gate] / range_response(np.minimum(np.abs(offsets), 0.5), bandwidth)
        reach = 1.3 * range_envelope(np.abs(index - gate - offsets) - 0.2, bandwidth)
        moving = dopplers[cell] if cell else 0.0
        explained += peaks * np.maximum(reach, crosstalk(config, moving))


def _noise_level(power: RealArray, channels: int) -> float:
    """Noise power per entry, from the lower quartile of cells, each a sum over so many channels.

    It errs high by twice its own scatter, which keeps the false-alarm rate for a map of few cells.
    """
    level = np.partition(power, power.size // 4, axis=None)[power.size // 4] / special.gammaincinv(
        channels, 0.25
    )
    return float(level * (1 + 2 * np.sqrt(4 / (channels * power.size))))
