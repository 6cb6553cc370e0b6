"""The `radio.emulator` section: how `tbmimo emulate` plays the board. Drivers never read it."""

from typing import Annotated, Literal, TypeAlias

from pydantic import Field

from tbmimo.model.config.fields import Index, Number, Section

FaultKind: TypeAlias = Literal["drop_link", "hang", "reboot", "short_read", "overflow", "stuck_transmitter"]


class Fault(Section):
    """Something that goes wrong once, during a read of the receive buffer."""

    kind: FaultKind
    #: How many reads go well first.
    after_reads: Index = 0
    #: For drop_link, hang and reboot: how long the board then stays away.
    lasts_s: Annotated[Number, Field(ge=0)] = 0.0


class EmulatorConfig(Section):
    """How the board starts; and habits of real boards, each of which can be switched off."""

    #: One of ADI's stock images. None: the board has whichever suits the config, or a profile for its rate.
    image: str | None = None
    #: Start as other programs leave a board, not as it boots.
    used: bool = False
    #: Gain control and tracking loops run from boot until a driver stops them.
    agc: bool = True
    tracking: bool = True
    #: A retune or a reboot gives the oscillators new phases.
    random_phase: bool = True
    #: Chips are out of step until they are synchronised.
    needs_sync: bool = True
    #: The kernel fills its queue of blocks ahead of the reads.
    stale_queue: bool = True
    #: A 12-bit DAC ignores the low four bits of each sample.
    bit_alignment: bool = True
    buffer_limits: bool = True
    overflow_register: bool = True
    #: The overflow bit is also set whenever no block is being filled, as ADI's DMA sets it.
    overflow_when_idle: bool = True
    #: Without a transmit buffer, the DAC plays its tone generator.
    dds_fallback: bool = True
    #: A Phaser's ribbon cable to its Pluto, which carries the triggers.
    ribbon: bool = True
    #: Its switch's counter, of which no source tells: the port after a reset, and each port's ramps.
    switch_first_port: Literal[0, 1] = 1
    switch_ramps: Annotated[Index, Field(le=64)] = 1
    faults: tuple[Fault, ...] = ()
