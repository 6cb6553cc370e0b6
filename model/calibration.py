"""What calibration has measured of a bench. Field names are the names in the file, so they never change."""

from dataclasses import dataclass, field

from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.capture import RadioInfo
from tbmimo.model.uncertainty import Uncertainty


@dataclass(frozen=True, eq=False)
class Conditions:
    """The bench as it was measured. Corrections hold for no other."""

    #: (M, 3) and (N, 3), in wavelengths, as configured.
    elements: RealArray
    receivers: RealArray
    #: Only where known.
    carrier_hz: float | None = None
    #: The rest is for radios alone.
    radio: RadioInfo | None = None
    tx_ports: IntArray | None = None
    rx_ports: IntArray | None = None
    marker_row: int | None = None
    bandwidth: float | None = None
    #: The transmit elements that were measured, which are those that W0 used.
    in_use: IntArray | None = None
    #: W0, for corrections from a recording alone.
    weights: ComplexArray | None = None
    #: For FMCW: the ramps and the steering, in words.
    sweep: str | None = None


@dataclass(frozen=True, eq=False)
class Distortion:
    """What images, carrier leakage and compression add to the background, which holds for one drive only."""

    #: (M, slots, P): the matched part of that drive.
    sent: ComplexArray
    #: (N, slots, P): what the receivers get beyond the linear response.
    bodies: ComplexArray


@dataclass(frozen=True, eq=False)
class Background:
    """The empty scene, element by element, so that it holds for any W0 and any transmit correction."""

    #: (M, N, P): the matched filter's output at each circular lag, for one element sent at unit amplitude.
    response: ComplexArray
    #: The longest delay, in samples, that it covers.
    max_delay: int
    #: (N,): the marker on the receivers. Without a reference it is the origin of time and phase.
    #: For FMCW it is a response (M, N, P), and the origin of phase alone.
    anchor: ComplexArray | None = None
    #: (N,): each receiver's noise power in a sample.
    noise: RealArray | None = None
    distortion: Distortion | None = None


@dataclass(frozen=True, eq=False)
class Side:
    """The measured errors of the transmit elements, or of the receivers."""

    gain: ComplexArray
    delay_samples: RealArray
    #: Symmetric, with ones on the diagonal.
    coupling: ComplexArray
    #: (count, 3): true minus configured position, in wavelengths.
    offsets: RealArray


@dataclass(frozen=True, eq=False)
class Looks:
    """The A reflector measurements so far, kept so that one more can refine positions and coupling."""

    places: RealArray  # (A, 3), in wavelengths
    tx_gain: ComplexArray  # (A, M)
    rx_gain: ComplexArray  # (A, N)


@dataclass(frozen=True, eq=False)
class Patches:
    """A Phaser's patches, four of which are summed into each receiver."""

    #: (M, N, 4, P): the empty scene as each hears it alone, until a reflector has lined them up.
    background: ComplexArray | None = None
    #: (8,): from then on, what the beamformers are given.
    weights: ComplexArray | None = None


@dataclass(frozen=True, eq=False)
class Calibration:
    conditions: Conditions
    #: When the oldest part was measured, in seconds since 1970, UTC.
    time_s: float
    #: Each capture row's IQ imbalance: it delivers x + image conj(x).
    image: ComplexArray | None = None
    background: Background | None = None
    tx: Side | None = None
    rx: Side | None = None
    #: The delay, in samples after the marker, of an echo from range zero.
    zero_lag: float = 0.0
    looks: Looks | None = None
    patches: Patches | None = None
    #: (S, K, N): the gains of a tensor's channels, from a recording of a reflector.
    channel_gain: ComplexArray | None = None
    #: What the corrections leave open. A file of format version 1 gets the default.
    uncertainty: Uncertainty = field(default_factory=Uncertainty)

    @property
    def corrects_channels(self) -> bool:
        return self.rx is not None or self.channel_gain is not None
