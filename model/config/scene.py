"""The `scene` section: what the simulator and the emulator put around the radio."""

from typing import Annotated, Literal

from pydantic import Field

from tbmimo.model.config.fields import Decibels, Degrees, Index, Metres, MetresPerSecond, Number, Section


class Scatterer(Section):
    theta_deg: Degrees
    #: For planar and 3-D arrays. None: the middle of the sector.
    phi_deg: Degrees | None = None
    #: None: far away in tensor-level simulations, the middle of the range window in sample-level ones.
    range_m: Annotated[Metres, Field(gt=0)] | None = None
    #: Positive when approaching.
    velocity_mps: MetresPerSecond = 0.0
    #: In cycles per pulse, instead of a velocity.
    doppler: Number | None = None
    #: Echo power relative to the default target, whatever the range.
    rcs_db: Decibels = 0.0
    #: 0: constant amplitude. 1: a new Gaussian amplitude in each CPI.
    swerling: Literal[0, 1] = 0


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
    #: Cables instead of antennas: from every element to every receiver, or from the nth to the nth.
    loopback: Literal[False, "splitter", "pairs"] = False
    impairments: Impairments = Impairments()
