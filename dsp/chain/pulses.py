"""The pulses of one capture, ready for the matched filter."""

from dataclasses import dataclass

from tbmimo.dsp.chain.align import Alignment
from tbmimo.dsp.chain.bodies import Bodies
from tbmimo.dsp.chain.interference import Interference
from tbmimo.model.arrays import BoolArray, ComplexArray
from tbmimo.model.flags import Flag

#: With more of its pulses blanked than this, too little of a capture is left to continue its echoes.
MAX_BLANKED = 0.75


@dataclass(frozen=True, eq=False)
class Pulses:
    bodies: Bodies
    #: (P,): the spectrum that takes out the rest of the delay, and the common phase.
    phase_ramp: ComplexArray
    alignment: Alignment
    interference: Interference
    #: (Q,): the pulses that a burst may have touched. None is marked if too many were.
    blanked: BoolArray
    #: Whether interference remains in the others.
    disturbed: bool
    #: The power of noise and interference in a sample of those, over all rows.
    loudness: float

    def mean_bodies(self) -> ComplexArray:
        """(rows, slots, P): what stands still in the pulses that are not blanked."""
        return self.bodies.mean(~self.blanked)

    @property
    def flags(self) -> tuple[Flag, ...]:
        raised = {
            Flag.UNALIGNED: not self.alignment.found,
            Flag.LOST_SAMPLES: self.alignment.slipped,
            # Out of step with the period, the bench's own pulses would pass for interference.
            Flag.INTERFERENCE: self.disturbed and self.alignment.found and not self.alignment.slipped,
        }
        return tuple(flag for flag in raised if raised[flag])
