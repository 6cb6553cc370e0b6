"""What may remain of the subtracted background: the clutter residue."""

from dataclasses import dataclass

import numpy as np

from tbmimo.dsp.array.steering import TINY, energy
from tbmimo.dsp.chain.schedule import gate_m
from tbmimo.model.arrays import BoolArray, ComplexArray, IntArray, RealArray
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.wiring import has_reference

#: A background this much stronger than all else in its gate could, if its scale is 1 % off, bend the rest.
DOMINANT = 10 ** (20 / 10)
#: Drift changes that scale by less than this: 6 degrees, or 1 dB. More is a target, or its shadow.
_MAX_SCALE = 0.1
#: Without a reference, an echo within so many gates of the leakage pulls the origin of time and phase.
PULLING_GATES = 3.5
#: The rms share by which each path of a room is taken to change after the background was measured: -40 dB.
PATH_CHANGE = 1e-4
#: An echo and the background's scale leave at most one and a half of so many channels to judge a fit by.
FEW_CHANNELS = 4


@dataclass(frozen=True, eq=False)
class Residue:
    #: (G, S, K, N): what may be left in each gate at an unknown scale, to be fitted with the targets.
    nuisance: ComplexArray
    #: (G,): the scale at which each gate holds it. Zero where the background is too weak for it to matter.
    scales: ComplexArray
    #: The gates in which that is not zero.
    gates: IntArray
    #: (G,): the background's energy in each gate's whole tensor.
    energy: RealArray


def residue_of(
    gates: ComplexArray, range_m: RealArray, background: ComplexArray, config: BenchConfig
) -> Residue:
    """For gates (G, S, K, N, Q) from which `background` (G, S, K, N) has been subtracted."""
    pulses, patterns = gates.shape[-1], background.reshape(len(gates), -1)
    # A matrix product is several times quicker than `mean`.
    static = (gates.reshape(-1, pulses) @ np.full(pulses, 1 / pulses, gates.dtype)).reshape(patterns.shape)
    own = strength = energy(patterns).astype(float)
    pulled = np.zeros(len(gates), bool)
    if not has_reference(config):
        pulled = np.abs(range_m) < PULLING_GATES * gate_m(config)
        pulled &= strength[pulled].any()
        # A pull leaves the leakage's own pattern, even in a gate that lies in a null of its range response.
        patterns = np.where(pulled[:, None], patterns[np.argmax(strength * pulled)], patterns)
        own = energy(patterns).astype(float)
    scales = np.vecdot(patterns, static) / (own + TINY)
    sizes = np.abs(scales)
    fitted = pulled | ((strength > DOMINANT * (energy(static) - sizes**2 * own)) & (sizes < _MAX_SCALE))
    scales *= fitted
    return Residue(patterns.reshape(background.shape), scales, scales.nonzero()[0], strength * pulses)


def path_change(
    in_beam: RealArray, whole: RealArray, channels: int, margin: float, diffuse: BoolArray | bool = True
) -> RealArray:
    """The energy that a change of the background's paths may put in a beam that holds `in_beam` of its
    `whole` energy.

    Where the background is `diffuse`, so is its change, which shows in the residual. Only a path that stands
    out from the rest of its gate by the detector's `margin` counts there. Elsewhere, paths that cancel in
    the beam need not cancel once they have changed.
    """
    counted = np.where(diffuse, in_beam - whole * (margin / channels), np.maximum(in_beam, whole / margin))
    return np.asarray(margin * PATH_CHANGE * np.maximum(counted, 0))
