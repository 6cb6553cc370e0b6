"""A hardware-in-the-loop testbed for transmit-beamspace MIMO radar.

The names in `__all__` are the public API. Every module below this package is internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tbmimo.benches import design_beamspace, load_bench
    from tbmimo.emulation import Emulator, emulate
    from tbmimo.estimation import estimate
    from tbmimo.model.bench import Bench
    from tbmimo.model.errors import HardwareError, InputError, TbmimoError
    from tbmimo.model.flags import Flag
    from tbmimo.model.frame import Frame
    from tbmimo.model.result import Result, Target
    from tbmimo.pipeline.sources import open

__all__ = [
    "Bench",
    "Emulator",
    "Flag",
    "Frame",
    "HardwareError",
    "InputError",
    "Result",
    "Target",
    "TbmimoError",
    "design_beamspace",
    "emulate",
    "estimate",
    "load_bench",
    "open",
]

#: Each name loads on first use, so that the command line starts without numpy.
_HOMES = {
    "Bench": "model.bench",
    "Emulator": "emulation",
    "Flag": "model.flags",
    "Frame": "model.frame",
    "HardwareError": "model.errors",
    "InputError": "model.errors",
    "Result": "model.result",
    "Target": "model.result",
    "TbmimoError": "model.errors",
    "design_beamspace": "benches",
    "emulate": "emulation",
    "estimate": "estimation",
    "load_bench": "benches",
    "open": "pipeline.sources",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'tbmimo' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"tbmimo.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
