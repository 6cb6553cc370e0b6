"""What an estimator is asked, and what it answers."""

import math
from dataclasses import dataclass, field
from typing import Literal, NamedTuple

from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.flags import Flag
from tbmimo.model.tables import result_text

_MAX_SHOWN = 6


@dataclass(frozen=True, repr=False)
class Target:
    """One target, estimated or true. What is not known is None.

    A linear array has only theta, from broadside toward +x. For any other, theta is the azimuth from +x and
    phi the angle from +z. Names with `std` are standard errors, which hold while `flags` is empty.
    """

    theta_deg: float
    phi_deg: float | None = None
    theta_std_deg: float | None = None
    phi_std_deg: float | None = None
    #: Cycles per pulse, positive when approaching.
    doppler: float | None = None
    velocity_mps: float | None = None
    range_m: float | None = None
    #: The echo's energy in the whole tensor, over the noise power in one entry of it.
    snr_db: float | None = None
    flags: tuple[Flag, ...] = ()
    #: The position in `frame.gates` of the gate nearest to it.
    gate: int | None = None
    range_std_m: float | None = None
    velocity_std_mps: float | None = None
    #: The number of the track that it belongs to, where targets are tracked.
    track: int | None = None

    def __repr__(self) -> str:
        known = {
            name: getattr(self, name) for name in ("theta_deg", "phi_deg", "range_m", "velocity_mps", "track")
        }
        parts = [f"{name}={value:.5g}" for name, value in known.items() if value is not None]
        return f"<Target {', '.join([*parts, *self.flags])}>"


class Factors(NamedTuple):
    """The factor matrices of Z = [[G, X, B, C]], with a column for each target."""

    subarray: ComplexArray  # G, (S, L)
    beam: ComplexArray  # X, (K, L)
    receive: ComplexArray  # B, (N, L)
    slow_time: ComplexArray  # C, (Q, L), which carries the amplitude


@dataclass(frozen=True, repr=False)
class Result:
    """The targets of one CPI, which `estimate` lists by rising theta. Printing it gives them as a table.

    Your own estimator may return one: `Result("mine", (Target(12.5, theta_std_deg=0.1),))`.
    """

    #: The method that ran; never "auto".
    method: str
    targets: tuple[Target, ...]
    #: The signal model or algorithm that the method chose.
    model: str = ""
    #: The frame's flags, the estimate's own, and those of each of its targets.
    flags: tuple[Flag, ...] = ()
    cpi: int = 0
    #: Columns in the order of `targets`; None where the method does not decompose the tensor.
    factors: Factors | None = field(default=None, compare=False, repr=False)
    #: When the CPI was captured, in seconds since 1970, UTC. Results that differ only in this are equal.
    time_s: float | None = field(default=None, compare=False)

    def __repr__(self) -> str:
        thetas = " ".join(f"{target.theta_deg:.4g}" for target in self.targets[:_MAX_SHOWN])
        more = " ..." if len(self.targets) > _MAX_SHOWN else ""
        parts = [f"Result of {self.method}", f"CPI {self.cpi}", f"theta_deg [{thetas}{more}]", *self.flags]
        return f"<{', '.join(parts)}>"

    def __str__(self) -> str:
        return result_text(self)


@dataclass(frozen=True, eq=False, repr=False)
class Request:
    """What an estimator is told beside the tensor and the bench.

    Attributes:
        targets: How many there are in this tensor, or None if the estimator is to count them.
        false_alarm: The chance that counting may find a target in pure noise.
        range_m: The tensor's range, or None.
        slow_time: (Q,): when the slow-time samples were taken, in mean intervals. None: evenly, at 0, 1, ...
        moving_only: Whether the mean over slow time has been removed.

    Its other fields serve the built-in methods, and are not public.
    """

    #: L. None: count them.
    targets: int | None = None
    #: The chance that counting finds a target in pure noise.
    false_alarm: float = 2e-3
    #: The gate's range, where known.
    range_m: float | None = None
    #: For `vandermonde`: force one of the paper's two reshapes.
    reshape: Literal["F", "T"] | None = None
    #: A static (S, K, N) pattern that may be present at any complex scale and is no target.
    nuisance: ComplexArray | None = None
    #: (Q,): the times of the slow-time samples, in the steps that a Doppler counts cycles of. None: 0, 1, ...
    slow_time: RealArray | None = None
    #: Whether the mean over slow time has been removed.
    moving_only: bool = False
    #: (Q,): the least disturbance in one entry of each Doppler bin, as the rest of the frame shows it: noise,
    #: interference, and the range sidelobes of other gates' echoes.
    floor: RealArray | None = None
    #: (N, N): multiplied onto the receive axis, it makes the noise white. None: measure that in the tensor.
    whitener: ComplexArray | None = None
    #: The run of Doppler bins that holds the cluster, by rising Doppler, if the rest of them may be left out.
    doppler_bins: IntArray | None = None
    #: After so many steps of its fits, `ml` finishes with as little work as it can.
    steps: float = math.inf

    def __repr__(self) -> str:
        return f"<Request targets={self.targets}, false_alarm={self.false_alarm:.3g}, range_m={self.range_m}>"
