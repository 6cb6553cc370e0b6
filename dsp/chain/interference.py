"""Other people's bursts and spurs, found in the quiet samples that end each slot, which no echo reaches."""

from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.chain.schedule import QUIET
from tbmimo.dsp.chain.spurs import Spurs, find_spurs
from tbmimo.model.adc_codes import Samples
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray
from tbmimo.model.plan import PulsePlan

#: The quiet samples that are used. The last few are left to the ringing ahead of the next slot.
LISTENED = QUIET - 4
#: A slot holds a burst if it is this much louder than the quietest tenth. Noise alone, in 12 samples of one
#: receiver, gets there less than once in a billion slots.
BURST_RATIO = 6.0
#: The tails of the bench's own pulses stay below this share of a capture's mean power.
TAIL_SHARE = 1e-6
#: That power is measured on one sample in so many, over a period.
_THINNING = 7
#: Receivers' own noises are independent. An interferer 4 dB above them makes their coherence exceed this.
MAX_COHERENCE = 0.5


@dataclass(frozen=True, eq=False)
class Interference:
    spurs: Spurs
    #: The first sample of each quiet stretch that a burst covers, and the distance between stretches.
    bursts: IntArray
    slot: int
    #: (rows,): each row's power in a sample, once its DC offset, the bursts and the spurs are gone.
    noise: RealArray
    #: Whether that is still mostly one signal, common to the receivers.
    coherent: bool

    def strikes(self, starts: IntArray, length: int) -> BoolArray:
        """Which stretches of samples a burst may touch. It may reach almost to the next quiet stretch."""
        before = self.bursts.searchsorted(starts - self.slot, side="right")
        return np.asarray(self.bursts.searchsorted(starts + (length + self.slot - LISTENED)) > before)


def quiet_starts(samples: int, plan: PulsePlan, start: int) -> IntArray:
    """Where each quiet stretch begins in a capture whose first whole period begins at `start`."""
    return np.arange((start - QUIET) % plan.slot, samples - LISTENED + 1, plan.slot)


def listen(
    samples: Samples, quiet: ComplexArray, starts: IntArray, plan: PulsePlan, receivers: int
) -> Interference:
    """`quiet` (rows, stretches, LISTENED) is cut from `samples` at `starts`. Receivers come first."""
    first = np.asarray(samples[:receivers, : plan.period : _THINNING])
    floor = TAIL_SHARE * float(np.vecdot(first, first).real.sum()) / first.size + 1e-30
    heard = quiet[:receivers]
    struck = _bursts(heard - heard.sum(axis=(1, 2), keepdims=True) / heard[0].size, plan.slots, floor)
    # A spur hides weak bursts, and a burst hides spurs, so each is sought again once the other is gone.
    for _ in range(2):
        spurs, rest = find_spurs(quiet, starts, ~struck, samples[:receivers], plan, floor)
        if not (len(spurs.cycles) or np.count_nonzero(struck)):
            break
        before, struck = struck, _bursts(rest[:receivers], plan.slots, floor)
        if np.array_equal(before, struck):
            break
    # Whatever repeats with the period is an echo from beyond the range window.
    clean = ~(struck[plan.slots :] | struck[: -plan.slots])
    changes = (rest[:, plan.slots :] - rest[:, : -plan.slots]).compress(clean, axis=1).reshape(len(rest), -1)
    covariance = changes @ changes.conj().T / max(2 * changes.shape[1], 1)
    noise = covariance.diagonal().real.astype(float)
    scales = 1 / (noise[:receivers] + floor)
    coherence = scales @ np.square(np.abs(covariance[:receivers, :receivers]), dtype=float) @ scales
    coherence -= np.square(noise[:receivers] * scales).sum()
    shared = coherence > MAX_COHERENCE * receivers * (receivers - 1) > 0
    return Interference(spurs, starts[struck], plan.slot, noise, bool(shared))


def _bursts(rest: ComplexArray, slots: int, floor: float) -> BoolArray:
    """Each slot of the period is compared with itself in the others, since it may hold a far echo."""
    rows, count, _ = rest.shape
    power = np.full(-(-count // slots) * slots, np.inf)
    power[:count] = np.vecdot(rest, rest).real.sum(axis=0) / (rows * LISTENED)
    power = power.reshape(-1, slots)
    quietest = np.partition(power, len(power) // 10, axis=0)[len(power) // 10]
    return np.asarray(power > BURST_RATIO * (quietest + floor)).ravel()[:count]
