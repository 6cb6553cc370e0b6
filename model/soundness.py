"""Faults that show in a tensor itself, whatever its source."""

import numpy as np

from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.flags import Flag

#: A channel with this share of the typical one's power, or less, is dead. Healthy ones differ by a few dB,
#: and two equal targets that cancel on one element seldom get this deep.
DEAD_SHARE = 1e-3
#: Samples whose spread across their common line in the complex plane has under this share of the power
#: are real: they cannot tell theta from -theta.
REAL_SHARE = 1e-10


def tensor_flags(gates: ComplexArray, bench: Bench) -> tuple[Flag, ...]:
    """The flags that tensors (G, S, K, N, Q) earn: `bad_data` alone, or `real_only` and `dead_channel`."""
    parts = np.ascontiguousarray(gates, np.result_type(gates, np.complex64))
    values = parts.view(parts.real.dtype)
    with np.errstate(all="ignore"):
        power = np.vecdot(values, values).sum(axis=0, dtype=float)
    if not np.isfinite(power).all() or not power.any():
        return (Flag.BAD_DATA,)
    flags = []
    if _is_real(parts, power.sum()):
        flags.append(Flag.REAL_ONLY)
    if _has_dead(power.sum(axis=(0, 1))) or _has_dead(power.sum(axis=(1, 2))) or _has_silent(power, bench):
        flags.append(Flag.DEAD_CHANNEL)
    return tuple(flags)


def _is_real(gates: ComplexArray, power: float) -> bool:
    """Whether I or Q is missing, or one is a copy of the other."""
    flat = gates.reshape(-1)
    head = flat[:64]
    if np.any(head.real.astype(bool) & head.imag.astype(bool) & (head.real != head.imag)):
        return False
    lesser = min(float(np.dot(part, part)) for part in (flat.real, flat.imag, flat.real - flat.imag))
    return lesser <= REAL_SHARE * power


def _has_dead(power: RealArray) -> bool:
    # The upper quartile still stands for a healthy channel when half of them are dead.
    return bool(power.min() <= DEAD_SHARE * np.sort(power)[3 * len(power) // 4])


def _has_silent(power: RealArray, bench: Bench) -> bool:
    """Beams differ in gain by design, so one counts as dead only where it holds nothing at all."""
    return not power[:, bench.weights.any(axis=0)].all()
