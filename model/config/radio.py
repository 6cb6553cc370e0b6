"""The `radio` section."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from tbmimo.model.config.emulator import EmulatorConfig
from tbmimo.model.config.fields import Decibels, Degrees, Hertz, Index, Seconds, Section

BoardName: TypeAlias = Literal[
    "sim", "pluto", "fmcomms2", "fmcomms5", "adrv9009-zu11eg", "ad9081", "quad-mxfe", "phaser"
]


class ReferenceConfig(Section):
    """A cable to a spare receive port, from a spare transmit port or from a coupler on an element's port."""

    tx_port: Index
    rx_port: Index


class RadioConfig(Section):
    board: BoardName = "sim"
    sample_rate_hz: Hertz = 20e6
    #: Relative to the board's full power.
    tx_gain_db: Decibels = -30.0
    #: The ceiling: a higher `tx_gain_db` is refused.
    max_tx_gain_db: Decibels = -10.0
    rx_gain_db: Decibels = 20.0
    #: The port of each distinct transmit element. None: 0, 1, 2, ...
    tx_ports: tuple[Index, ...] | None = None
    #: The port of each receiver. None: 0, 1, 2, ...
    rx_ports: tuple[Index, ...] | None = None
    #: None: no reference on a board; on `sim`, one from the first element to an extra receive port.
    reference: ReferenceConfig | Literal[False] | None = None
    timeout_s: Seconds = 5.0
    #: How often a dropped link is reopened before the capture fails.
    retries: Index = 3
    #: The transmitter is muted when no CPI has been asked for in so long, and resumes with the next.
    idle_mute_s: Annotated[Seconds, Field(le=60)] = 5.0
    #: For `quad-mxfe`: `calibrate loopback` and `qualify` switch ADI's calibration board themselves.
    calibration_board: bool = False
    #: For `phaser`: the libiio URI of its Raspberry Pi.
    control_uri: str | None = None
    #: For `phaser` with `fmcw`: each receiver sums the four patches of its half, steered to this angle.
    steer_deg: Annotated[Degrees, Field(ge=-60, le=60)] | None = None
    #: For `phaser` with `fmcw`: what moves the transmit switch. `qualify` tells which of these is right.
    tx_switch: Literal["hardware", "hardware-reversed", "software"] = "hardware"
    emulator: EmulatorConfig = EmulatorConfig()
