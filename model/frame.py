"""One CPI after the matched filter."""

from dataclasses import dataclass

import numpy as np

from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.capture import Capture
from tbmimo.model.flags import Flag
from tbmimo.model.result import Target


@dataclass(frozen=True, eq=False)
class Frame:
    """An S x K x N x Q tensor for each of G range gates. Imported and tensor-level data have one gate."""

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

    @classmethod
    def of_tensor(
        cls, bench: Bench, tensor: ComplexArray, cpi: int = 0, truth: tuple[Target, ...] | None = None
    ) -> "Frame":
        """A frame of one S x K x N x Q tensor at an unknown range."""
        return cls(bench, tensor[None], np.full(1, np.nan), np.ones(1, bool), cpi, truth=truth)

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
