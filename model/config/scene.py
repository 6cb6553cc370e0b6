"""The `scene` section: what the simulator and the emulator put around the radio."""

from typing import Annotated, Literal, Self, TypeAlias

from pydantic import Field, model_validator

from tbmimo.model.config.fields import (
    Dbm,
    Decibels,
    Degrees,
    Elapsed,
    Hertz,
    Index,
    Metres,
    MetresPerSecond,
    Number,
    OffsetHertz,
    Seconds,
    Section,
)

Length: TypeAlias = Annotated[Metres, Field(gt=0)]
Material: TypeAlias = Literal["concrete", "brick", "plasterboard", "wood", "glass", "ceiling-board", "metal"]


class Place(Section):
    theta_deg: Degrees
    phi_deg: Degrees | None = None
    range_m: Length


class Scatterer(Section):
    theta_deg: Degrees
    #: For planar and 3-D arrays. None: the middle of the sector.
    phi_deg: Degrees | None = None
    #: None: far away in tensor-level simulations, the middle of the range window in sample-level ones.
    range_m: Annotated[Metres, Field(gt=0)] | None = None
    #: Positive when approaching. It turns the echo's phase, and leaves range and angle as they are.
    velocity_mps: MetresPerSecond = 0.0
    #: In cycles per pulse, instead of a velocity.
    doppler: Number | None = None
    #: Echo power relative to the default target, whatever the range. In a room: relative to 1 square metre.
    rcs_db: Decibels = 0.0
    #: 0: constant amplitude. 1: a new Gaussian amplitude in each CPI.
    swerling: Literal[0, 1] = 0
    #: A walker is a torso and four swinging limbs, which share `rcs_db`.
    kind: Literal["point", "walker"] = "point"
    #: It really moves: in a straight line to this place and back, over and over.
    to: Place | None = None
    speed_mps: Annotated[MetresPerSecond, Field(gt=0)] = 1.0
    #: The width and height with which it shades a room. None: a person's for a walker, else 0.4 by 0.4.
    size_m: tuple[Metres, Metres] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.to is None and (self.kind == "walker" or self.speed_mps != 1):
            raise ValueError("it has nowhere to go; add to: {theta_deg: ..., range_m: ...}")
        if self.to is not None and (self.velocity_mps or self.doppler is not None or self.swerling):
            raise ValueError(
                "with to, its echo follows from its path; remove velocity_mps, doppler and swerling"
            )
        return self


class RoomConfig(Section):
    """A box around the array, which looks along its depth. Echoes then follow the radar equation."""

    #: Width, depth and height.
    size_m: tuple[Length, Length, Length] = (8.0, 12.0, 3.0)
    #: The middle of the transmit array: to the right of the room's middle, from the wall behind, and up.
    array_m: tuple[Number, Length, Length] = (0.0, 0.5, 1.2)
    walls: Material = "concrete"
    floor: Material = "concrete"
    ceiling: Material = "concrete"
    #: Furniture: points at random places, whose cross sections are normal in dB.
    scatterers: Annotated[int, Field(ge=0, le=1000)] = 60
    scatterer_rcs_db: Decibels = -5.0
    scatterer_spread_db: Annotated[Decibels, Field(ge=0, le=30)] = 6.0
    #: Targets are also seen by way of the floor, the ceiling and the side walls.
    bounce: bool = True
    #: Targets dim what stands behind them.
    shadow: bool = True
    antenna_gain_db: Annotated[Decibels, Field(ge=3, le=30)] = 6.0
    #: What a port sends at full scale with a `radio.tx_gain_db` of 0.
    tx_power_dbm: Dbm = 7.0
    #: The loss from a transmit antenna to a receive antenna 0.2 m from it.
    isolation_db: Annotated[Decibels, Field(ge=0)] = 35.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        (width, depth, height), (across, along, up) = self.size_m, self.array_m
        if abs(across) >= width / 2 or along >= depth or up >= height:
            raise ValueError("array_m lies outside size_m; move the array into the room")
        return self


class Interferer(Section):
    """Somebody else's signal: a tone, or with a bandwidth, noise."""

    #: At a receive antenna's connector.
    power_dbm: Dbm
    #: Its centre, or that centre's distance from the carrier.
    frequency_hz: Hertz | None = None
    offset_hz: OffsetHertz = 0.0
    bandwidth_hz: Hertz | None = None
    #: It is on for this share of the time, in bursts of this length.
    duty: Annotated[Number, Field(gt=0, le=1)] = 1.0
    burst_s: Annotated[Seconds, Field(ge=1e-6)] = 0.3e-3
    #: Its angle from broadside toward +x. None: drawn from the seed.
    theta_deg: Annotated[Degrees, Field(ge=-90, le=90)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.frequency_hz is not None and self.offset_hz:
            raise ValueError("it has both frequency_hz and offset_hz; keep one")
        return self


class Impairments(Section):
    """Faults of the analogue paths. None: off on `sim`, and a real board's typical size on any other."""

    #: The default of the three errors below and of the per-chip phases.
    channel_errors: bool | None = None
    #: Each port's fixed error is uniform within plus or minus these.
    gain_db: Annotated[Decibels, Field(ge=0)] | None = None
    phase_deg: Annotated[Degrees, Field(ge=0)] | None = None
    delay_samples: Annotated[Number, Field(ge=0, le=4)] | None = None
    #: Direct transmit-to-receive coupling, relative to the default target's echo; false for none.
    leakage_db: Literal[False] | Decibels | None = None
    #: Drift that all paths share, the reference included.
    drift_deg_per_cpi: Degrees | None = None
    drift_samples_per_cpi: Number | None = None
    #: Receiver DC offset relative to full scale, and image level from IQ imbalance; false for none.
    dc_offset_db: Literal[False] | Decibels | None = None
    iq_image_db: Literal[False] | Decibels | None = None
    #: Coupling between antennas half a wavelength apart. Off unless given.
    coupling_db: Decibels | None = None
    #: The rms error of each antenna's position along each axis of the array, in wavelengths.
    position_error: Annotated[Number, Field(ge=0)] = 0.0
    dead_tx_ports: tuple[Index, ...] = ()
    dead_rx_ports: tuple[Index, ...] = ()
    #: Pairs of ports whose cables are crossed.
    swapped_tx_ports: tuple[tuple[Index, Index], ...] = ()
    swapped_rx_ports: tuple[tuple[Index, Index], ...] = ()
    #: Extra gain on single receive ports, such as a missing attenuator.
    extra_rx_gain_db: dict[Index, Decibels] = Field(default_factory=dict)

    # From here on, None is off in free space, and a lab's typical size in a room.
    #: How far each clutter and leakage path moves, relative to itself, and how far each chip's transmit and
    #: receive phase turns, rms, over times longer than `drift_time_s`.
    ageing_db: Literal[False] | Decibels | None = None
    chip_drift_deg: Annotated[Degrees, Field(ge=0)] | None = None
    drift_time_s: Seconds = 600.0
    #: The echo within each port's cable.
    ripple_db: Literal[False] | Decibels | None = None
    #: How far each port's filter is from flat at half the sample rate, rms; it errs as much in phase.
    filter_db: Annotated[Decibels, Field(ge=0, le=6)] | None = None
    #: The gain that each transmitter and each receiver loses at full scale.
    compression_db: Annotated[Decibels, Field(ge=0, le=20)] | None = None
    #: The transmitters' image relative to the signal, and their carrier relative to full scale.
    tx_image_db: Literal[False] | Decibels | None = None
    lo_leakage_db: Literal[False] | Decibels | None = None
    #: Each receiver's noise is within plus or minus this of `noise_dbfs`.
    noise_spread_db: Annotated[Decibels, Field(ge=0)] | None = None
    #: Of each synthesiser, rms, and the offset at which its spectrum has fallen to half.
    phase_noise_deg: Annotated[Degrees, Field(ge=0)] | None = None
    phase_noise_hz: Hertz = 100e3
    #: By how much the transmit synthesisers run above the receive ones.
    frequency_offset_hz: OffsetHertz | None = None
    #: How far each antenna's pattern differs from the others', rms over angle.
    pattern_db: Annotated[Decibels, Field(ge=0, le=20)] | None = None
    pattern_deg: Annotated[Degrees, Field(ge=0)] | None = None


class SceneConfig(Section):
    targets: tuple[Scatterer, ...] = ()
    #: Echoes that belong to the empty scene; they are not part of the truth.
    clutter: tuple[Scatterer, ...] = ()
    seed: Index = 0
    #: The default target's echo of one full-scale element, at the ADC, at the config's gains.
    echo_dbfs: Decibels = -60.0
    #: Receiver noise in each sample; false for none.
    noise_dbfs: Literal[False] | Decibels = -70.0
    quantise: bool = True
    random_start: bool = True
    #: Cables instead of antennas: from every element to every receiver, or from the nth to the nth;
    #: or the Quad-MxFE's calibration board, which the radio switches.
    loopback: Literal[False, "splitter", "pairs", "calibration_board"] = False
    impairments: Impairments = Impairments()
    #: None: free space.
    room: RoomConfig | None = None
    interference: Annotated[tuple[Interferer, ...], Field(max_length=16)] = ()
    #: The power at a receive connector that fills its ADC, at the config's gain.
    full_scale_dbm: Dbm = -20.0
    #: How long the bench had already been drifting and ageing at its first capture.
    age_s: Elapsed = 0.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if any(item.to is not None for item in self.clutter):
            raise ValueError("clutter stands still; list what moves under targets")
        leakage_db = self.impairments.leakage_db
        if self.room is not None and leakage_db is not None and leakage_db is not False:
            raise ValueError("in a room, room.isolation_db sets the leakage; remove impairments.leakage_db")
        return self
