"""What is sent, sample by sample, in one pulse interval."""

from dataclasses import dataclass

from tbmimo.model.arrays import ComplexArray
from tbmimo.model.ramps import Ramps


@dataclass(frozen=True, eq=False)
class PulsePlan:
    """One period of `slots` equal slots: [marker room | ramp | prefix | body | suffix | ramp | idle].

    The marker is sent in the first slot only. Prefix and suffix continue the body cyclically, so an
    echo delayed by up to `max_delay` samples is a pure rotation of the body.
    """

    sample_rate_hz: float
    period: int
    slots: int
    #: Where the body starts within each slot.
    body_start: int
    max_delay: int
    #: The bodies, (J, P), of unit rms: K of them, or S x K with the K of each subarray together.
    waveforms: ComplexArray
    marker: ComplexArray
    #: The highest range sidelobe or crosstalk between waveforms under a matched filter, relative to its peak.
    sidelobe_db: float
    #: For FMCW. A slot is then one frame, and the body is the pulse that its ramp stands for.
    ramps: Ramps | None = None
    #: For a user's waveforms, the band of their mismatched filter. None: they take the matched filter.
    filter_bandwidth: float | None = None
    #: What that filter leaves of a static echo in other waveforms and gates, relative to its peak.
    crosstalk_db: float | None = None
    #: The most noise that it gives any beam in any gate, over that of a quiet gate.
    noise_spread: float = 1.0

    @property
    def slot(self) -> int:
        return self.period // self.slots

    @property
    def body(self) -> int:
        return int(self.waveforms.shape[1])

    @property
    def pri_s(self) -> float:
        return self.period / self.sample_rate_hz

    def capture_samples(self, pulses: int) -> int:
        """A capture starts anywhere in the period, so it takes one period more than its pulses.

        A burst of ramps starts with its capture.
        """
        return (pulses + (self.ramps is None)) * self.period
