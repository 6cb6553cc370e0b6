"""The timing engines of ADI's FPGA designs, which can hold a buffer back until a trigger comes."""

import re
from typing import Any

from tbmimo.hw.boards.attributes import Device, gpio_pins, require

_PLUTO_ENGINE, _MXFE_ENGINE = "iio-axi-tdd-0", "axi-core-tdd"


def free_pluto(context: Any) -> None:
    """Let both of a Pluto's DMAs run freely. Firmware before 0.38 has no engine.

    The FPGA takes a polarity over only while the engine is enabled, and keeps it whatever the attribute
    reads. Channel 1 lets reception start. Channel 2 lets transmission start, but on 0.38 holds it in reset.
    """
    if context.find_device(_PLUTO_ENGINE) is None:
        return
    engine = Device(context, _PLUTO_ENGINE)
    holds_in_reset = re.match(r"v?0\.38\b", context.attrs.get("fw_version", ""))
    settings = [engine.own("enable").at(0)]
    for index, polarity in enumerate((0, 1, 0 if holds_in_reset else 1)):
        values = {"enable": 0, "polarity": polarity}
        settings += [engine.output(f"channel{index}", name).at(value) for name, value in values.items()]
    settings += [pin.at(0) for label, pin in gpio_pins(context).items() if label == "phaser_enable"]
    require([*settings, engine.own("enable").at(1), engine.own("enable").at(0)])


def free_mxfe(context: Any) -> None:
    """Switch off the engine of ADI's TDD image for the AD9081."""
    if context.find_device(_MXFE_ENGINE) is not None:
        engine = Device(context, _MXFE_ENGINE)
        values: dict[str, float | str] = {"en": 0, "dma_gateing_mode": "none"}
        require(found.at(value) for name, value in values.items() for found in engine.each(name))
