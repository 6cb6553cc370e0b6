"""The timing engines of ADI's FPGA designs, which can hold a buffer back until a trigger comes."""

import re
import time
from typing import Any

from tbmimo.hw.boards.attributes import Device, Setting, gpio_pins, require

_PLUTO_ENGINE, _MXFE_ENGINE = "iio-axi-tdd-0", "axi-core-tdd"
#: The engine counts the interface's clock, which with two channels runs at twice the sample rate.
_TICKS = 2
#: The length of each channel's pulse, as in ADI's examples; and the `state` in which a trigger is awaited.
_PULSE_TICKS, _ARMED = 10, 1


def freeing_pluto(context: Any) -> list[Setting]:
    """What lets both of a Pluto's DMAs run freely. Firmware before 0.38 has no engine.

    The FPGA takes a polarity over only while the engine is enabled, and keeps it whatever the attribute
    reads. Channel 1 lets reception start. Channel 2 lets transmission start, but on 0.38 holds it in reset.
    """
    if context.find_device(_PLUTO_ENGINE) is None:
        return []
    engine = Device(context, _PLUTO_ENGINE)
    holds_in_reset = not times_bursts(context)
    settings = [engine.own("enable").at(0)]
    for index, polarity in enumerate((0, 1, 0 if holds_in_reset else 1)):
        values = {"enable": 0, "polarity": polarity}
        settings += [engine.output(f"channel{index}", name).at(value) for name, value in values.items()]
    settings += [pin.at(0) for label, pin in gpio_pins(context).items() if label == "phaser_enable"]
    return [*settings, engine.own("enable").at(1), engine.own("enable").at(0)]


def times_bursts(context: Any) -> bool:
    """Whether a Pluto has an engine that can start both DMAs."""
    too_old = re.match(r"v?0\.38\b", context.attrs.get("fw_version", ""))
    return context.find_device(_PLUTO_ENGINE) is not None and not too_old


def arm_pluto(context: Any, frame: int, frames: int, timeout_s: float) -> None:
    """Have each external trigger start so many frames of so many samples. Each frame begins with a pulse to
    a Phaser's synthesiser and to both DMAs."""
    engine = Device(context, _PLUTO_ENGINE)
    # The registers are locked while the engine is enabled. A frame lasts one tick more than it is set to.
    own = {"enable": 0, "sync_external": 1, "startup_delay_raw": 0, "frame_length_raw": _TICKS * frame - 1}
    each = {"enable": 1, "polarity": 0, "on_raw": 0, "off_raw": _PULSE_TICKS}
    settings = [engine.own(name).at(value) for name, value in (own | {"burst_count": frames}).items()]
    settings += [engine.output(f"channel{n}", name).at(each[name]) for n in range(3) for name in each]
    settings += [pin.at(1) for label, pin in gpio_pins(context).items() if label == "phaser_enable"]
    require([*settings, engine.own("enable").at(1)])
    # A burst that was cut short runs to its end, and would start the next capture at any of its frames.
    deadline = time.monotonic() + timeout_s
    while engine.own("state").number() > _ARMED and time.monotonic() < deadline:
        time.sleep(0.01)


def free_mxfe(context: Any) -> None:
    """Switch off the engine of ADI's TDD image for the AD9081."""
    if context.find_device(_MXFE_ENGINE) is not None:
        engine = Device(context, _MXFE_ENGINE)
        values: dict[str, float | str] = {"en": 0, "dma_gateing_mode": "none"}
        require(found.at(value) for name, value in values.items() for found in engine.each(name))
