"""Faults that show in a tensor itself, whatever its source."""

import numpy as np

from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.flags import Flag

#: A receiver or subarray with this share of a typical one's power is dead, whatever it holds.
SILENT_SHARE = 1e-5
#: One with this share is dead if it holds only noise. If it still holds the echoes, they merely cancel there.
WEAK_SHARE = 0.2
#: Noise puts 1/Q of its power on any one slow-time signal. Up to this many times as much is still noise.
NOISE_MARGIN = 3.0


def tensor_flags(gates: ComplexArray, bench: Bench) -> tuple[Flag, ...]:
    """The flags that tensors (G, S, K, N, Q) earn: `bad_data` alone, or `real_only` and `dead_channel`."""
    power = _row_power(gates)
    if not 1e-30 < power.sum() < np.inf:
        # Not finite, all zero, or in units so large or small that squares leave the range of the type.
        peak = max(np.abs(gates.real).max(), np.abs(gates.imag).max())
        if not np.isfinite(gates).all() or not peak:
            return (Flag.BAD_DATA,)
        gates = gates.real / peak + 1j * (gates.imag / peak)
        power = _row_power(gates)
    strongest = np.argmax(power.sum(axis=(1, 2, 3)))
    tensor, power = gates[strongest], power[strongest]
    # Beams differ in gain by design, so one counts as dead only where it holds nothing at all.
    dead_beam = not power.sum(axis=(0, 2))[bench.weights.any(axis=0)].all()
    dead = dead_beam or _has_dead_channel(tensor, power, axis=0) or _has_dead_channel(tensor, power, axis=2)
    return (Flag.REAL_ONLY,) * _is_real(tensor) + (Flag.DEAD_CHANNEL,) * dead


def _row_power(gates: ComplexArray) -> RealArray:
    with np.errstate(all="ignore"):
        return np.asarray(np.vecdot(gates, gates).real, float)


def _is_real(tensor: ComplexArray) -> bool:
    """Whether I or Q is missing, or one is a copy of the other. Then theta looks like -theta."""
    return not tensor.imag.any() or not tensor.real.any() or np.array_equal(tensor.real, tensor.imag)


def _has_dead_channel(tensor: ComplexArray, power: RealArray, axis: int) -> bool:
    totals = power.sum(axis=tuple({0, 1, 2} - {axis}))
    # The upper quartile still stands for a healthy channel when half of them are dead.
    typical = np.sort(totals)[3 * len(totals) // 4]
    if totals.min() <= SILENT_SHARE * typical:
        return True
    weak, pulses = totals <= WEAK_SHARE * typical, tensor.shape[-1]
    # Where a channel is a single row, two echoes of one Doppler often cancel below the noise.
    if not weak.any() or pulses < 2 * NOISE_MARGIN or power.size == len(totals):
        return False
    best = np.unravel_index(np.argmax(power), power.shape)
    echo = np.abs(tensor @ (tensor[best].conj() / np.sqrt(power[best]))) ** 2
    echo[best] = 0  # The row that stands for the echoes matches itself even if it is noise.
    echoes = echo.sum(axis=tuple({0, 1, 2} - {axis}))
    only_noise = echoes * pulses <= NOISE_MARGIN * totals
    return bool(np.any(weak & only_noise) and np.any(~weak & ~only_noise))
