"""One CPI after the matched filter."""

from dataclasses import dataclass

import numpy as np

from tbmimo.model.arguments import as_numbers, require_type
from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.capture import Capture
from tbmimo.model.flags import Flag
from tbmimo.model.header import Header
from tbmimo.model.result import Target


@dataclass(frozen=True, eq=False, repr=False)
class Frame:
    """One CPI: an S x K x N x Q tensor for each of G range gates. Tensor-level data have one gate.

    Attributes:
        tensor: Complex, (S, K, N, Q): subarray, beam, receiver and pulse, of the strongest gate.
        gates: Complex, (G, S, K, N, Q). `range_m` (G,) is each one's range, NaN where it is not known, and
            `occupied` (G,) says where the detector found echoes.
        bench: Its `weights` are the W0 that was sent for this frame.
        cpi, time_s: Its number, and when it was captured, in seconds since 1970, UTC.
        flags: Reasons to doubt it.
        truth: The scene's targets if it was simulated, and otherwise None.
        levels_dbfs: From a radio, each channel's peak.
        slow_time_s: (Q,), where it spans several captures: the time of each, in seconds from `time_s`.
    """

    bench: Bench
    gates: ComplexArray  # (G, S, K, N, Q)
    range_m: RealArray  # (G,), NaN where not known
    occupied: BoolArray  # (G,), what the detector found; true where none ran
    cpi: int = 0
    #: Seconds since 1970, UTC; NaN where not known.
    time_s: float = float("nan")
    flags: tuple[Flag, ...] = ()
    truth: tuple[Target, ...] | None = None
    #: The largest I or Q of each capture row, in dB below full scale.
    levels_dbfs: RealArray | None = None
    #: (G, S, K, N): the empty scene that was subtracted. A little of it may remain, at an unknown scale.
    background: ComplexArray | None = None
    raw: Capture | None = None
    #: (Q,): when each slow-time sample was taken, in seconds from any origin. None: evenly spaced pulses.
    slow_time_s: RealArray | None = None
    #: Whether the mean over slow time has been removed, and with it all that stands still.
    moving_only: bool = False
    #: That of the source which gave it, which is what a recording of it needs. Its W0 is the source's first.
    header: Header | None = None

    @classmethod
    def of_tensor(
        cls, bench: Bench, tensor: ComplexArray, cpi: int = 0, truth: tuple[Target, ...] | None = None
    ) -> "Frame":
        """A frame of one complex S x K x N x Q tensor at an unknown range. Q may be any number."""
        require_type("bench", bench, Bench)
        if not isinstance(tensor, np.ndarray) or tensor.dtype.kind not in "iufc":
            tensor = as_numbers("tensor", tensor, complex)
        return cls(bench, tensor[None], np.full(1, np.nan), np.ones(1, bool), cpi, truth=truth)

    def __repr__(self) -> str:
        shape = " x ".join(map(str, self.gates.shape))
        return f"<Frame of CPI {self.cpi}, {', '.join([f'G x S x K x N x Q = {shape}', *self.flags])}>"

    @property
    def slow_step_s(self) -> float | None:
        """The mean interval of the slow-time samples, where known. A Doppler counts cycles in one."""
        times = self.slow_time_s
        if times is None or len(times) < 2:
            return self.bench.timing.pri_s
        return float(times[-1] - times[0]) / (len(times) - 1)

    @property
    def slow_time_steps(self) -> RealArray | None:
        """`slow_time_s` from its first, in those intervals."""
        times = self.slow_time_s
        return None if times is None else (times - times[0]) / (self.slow_step_s or 1.0)

    @property
    def tensor(self) -> ComplexArray:
        """The S x K x N x Q tensor of the strongest gate."""
        power = [np.vdot(gate, gate).real for gate in self.gates]
        return np.asarray(self.gates[np.argmax(power)])
