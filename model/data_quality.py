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
#: The axes of (S, K, N) whose sum leaves the subarrays, and those whose sum leaves the receivers.
_CHANNELS = ((1, 2), (0, 1))


def tensor_flags(gates: ComplexArray, bench: Bench) -> tuple[Flag, ...]:
    """The flags that tensors (G, S, K, N, Q) earn: `bad_data` alone, or `real_only` and `dead_channel`."""
    tensor, power, total = _strongest(gates)
    if not 1e-30 < total < np.inf:
        # Not finite, all zero, or in units so large or small that squares leave the range of the type.
        peak = max(np.abs(gates.real).max(), np.abs(gates.imag).max())
        if not np.isfinite(gates).all() or not peak:
            return (Flag.BAD_DATA,)
        tensor, power, _ = _strongest(gates.real / peak + 1j * (gates.imag / peak))
    dead = _has_dead_beam(power, bench) or any(_has_dead_channel(tensor, power, over) for over in _CHANNELS)
    return ((Flag.REAL_ONLY,) if _is_real(tensor) else ()) + ((Flag.DEAD_CHANNEL,) if dead else ())


@np.errstate(all="ignore")
def _strongest(gates: ComplexArray) -> tuple[ComplexArray, RealArray, float]:
    """The strongest gate, the power of each of its rows (S, K, N), and that of all gates together."""
    totals = []
    if len(gates) > 1:
        flat = gates.reshape(len(gates), -1)
        totals = np.vecdot(flat, flat).real.tolist()
    tensor = gates[totals.index(max(totals)) if totals else 0]
    power = np.vecdot(tensor, tensor).real.astype(float)
    return tensor, power, sum(totals) if totals else float(power.sum())


def _is_real(tensor: ComplexArray) -> bool:
    """Whether I or Q is missing, or one is a copy of the other. Then theta looks like -theta."""
    first = tensor.item(0)
    if first.real and first.imag and first.real != first.imag:  # One entry nearly always settles it.
        return False
    return not tensor.imag.any() or not tensor.real.any() or np.array_equal(tensor.real, tensor.imag)


def _has_dead_beam(power: RealArray, bench: Bench) -> bool:
    """Beams differ in gain by design, so one counts as dead only where it holds nothing at all."""
    if np.count_nonzero(power) == power.size:
        return False
    return not power.sum(axis=(0, 2))[bench.weights.any(axis=0)].all()


def _has_dead_channel(tensor: ComplexArray, power: RealArray, over: tuple[int, int]) -> bool:
    totals, pulses = power.sum(axis=over), tensor.shape[-1]
    rising = sorted(totals.tolist())
    # The upper quartile still stands for a healthy channel when half of them are dead.
    least, typical = rising[0], rising[3 * len(totals) // 4]
    if least <= SILENT_SHARE * typical:
        return True
    # Where a channel is a single row, two echoes of one Doppler often cancel below the noise.
    if least > WEAK_SHARE * typical or pulses < 2 * NOISE_MARGIN or power.size == len(totals):
        return False
    best = np.unravel_index(np.argmax(power), power.shape)
    echo = np.abs(tensor @ (tensor[best].conj() / np.sqrt(power[best]))) ** 2
    echo[best] = 0  # The row that stands for the echoes matches itself even if it is noise.
    weak = totals <= WEAK_SHARE * typical
    only_noise = echo.sum(axis=over) * pulses <= NOISE_MARGIN * totals
    return bool(np.any(weak & only_noise) and np.any(~weak & ~only_noise))
