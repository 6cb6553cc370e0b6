"""Where subtracting the background may have left some of it behind."""

from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.chain.schedule import gate_m
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.wiring import has_reference

#: A background this much stronger than what subtraction leaves could, if 1 % off, bend the rest.
DOMINANT = 10 ** (20 / 10)
#: Without a reference, an echo within so many gates of the leakage pulls the origin of time and phase.
PULLING_GATES = 3.5


@dataclass(frozen=True, eq=False)
class Leftovers:
    #: (G,): the gates where the background's scale must be fitted anew, together with the targets.
    refit: BoolArray
    #: (G,): those of them where that is because the leakage serves as the reference.
    pulled: BoolArray
    #: (G, S K N): what may be left in each gate, as a unit vector, and (G,) how much of it is in one pulse.
    signatures: ComplexArray
    amounts: ComplexArray

    @property
    def power(self) -> RealArray:
        """In one pulse of each gate that is fitted anew."""
        return np.asarray(np.abs(self.amounts) ** 2 * self.refit)


def leftovers(
    gates: ComplexArray, range_m: RealArray, background: ComplexArray, config: BenchConfig
) -> Leftovers:
    """For gates (G, S, K, N, Q) from which `background` (G, S, K, N) has been subtracted."""
    pulses, signatures = gates.shape[-1], background.reshape(len(gates), -1)
    # A matrix product is several times quicker than `mean`.
    static = (gates.reshape(-1, pulses) @ np.full(pulses, 1 / pulses, gates.dtype)).reshape(signatures.shape)
    strength = np.vecdot(signatures, signatures).real.astype(float)
    signatures = signatures * (np.maximum(strength, 1e-60) ** -0.5).astype(np.float32)[:, None]
    pulled = np.zeros(len(gates), bool)
    if not has_reference(config):
        pulled = np.abs(range_m) < PULLING_GATES * gate_m(config)
        pulled &= strength[pulled].any()
        # A pull leaves the leakage's own pattern, even in a gate that lies in a null of its range response.
        signatures[pulled] = signatures[np.argmax(strength * pulled)]
    amounts = np.vecdot(signatures, static)
    rest = np.vecdot(static, static).real - np.abs(amounts) ** 2
    dominant = (strength > DOMINANT * rest) & (strength > 1e-4 * strength.max())
    return Leftovers(dominant | pulled, pulled, signatures, amounts)
