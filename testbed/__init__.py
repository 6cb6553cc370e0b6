"""A hardware-in-the-loop testbed for transmit-beamspace MIMO radar.

The names in `__all__` are the public API, which docs/api.md describes. Every module below this package is
internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tbmimo.benches import (
        design_beamspace as design_beamspace,
        load_bench as load_bench,
        starter as starter,
    )
    from tbmimo.boards import doctor as doctor, mute as mute, qualify as qualify
    from tbmimo.calibrating import (
        calibrate_background as calibrate_background,
        calibrate_loopback as calibrate_loopback,
        calibrate_reflector as calibrate_reflector,
    )
    from tbmimo.checking import check as check
    from tbmimo.drawing import plot as plot, report as report
    from tbmimo.dsp.doa.vandermonde.cpd import vandermonde_cpd as vandermonde_cpd
    from tbmimo.emulation import Emulator as Emulator, emulate as emulate
    from tbmimo.estimation import estimate as estimate, tracker as tracker
    from tbmimo.files import (
        export as export,
        import_data as import_data,
        info as info,
        save_results as save_results,
    )
    from tbmimo.findings import Findings as Findings
    from tbmimo.model.bench import Bench as Bench
    from tbmimo.model.errors import (
        HardwareError as HardwareError,
        InputError as InputError,
        TbmimoError as TbmimoError,
    )
    from tbmimo.model.flags import Flag as Flag
    from tbmimo.model.frame import Frame as Frame
    from tbmimo.model.protocols import Source as Source
    from tbmimo.model.result import Request as Request, Result as Result, Target as Target
    from tbmimo.modelling import crb as crb, simulate as simulate, steering as steering
    from tbmimo.pipeline.recorder import record as record
    from tbmimo.pipeline.sources import open as open
    from tbmimo.serving import serve as serve
    from tbmimo.studying import study as study

    __version__: str

#: Each name loads on first use, so that the command line starts without numpy.
_NAMES = {
    "benches": "design_beamspace load_bench starter",
    "boards": "doctor mute qualify",
    "calibrating": "calibrate_background calibrate_loopback calibrate_reflector",
    "checking": "check",
    "drawing": "plot report",
    "dsp.doa.vandermonde.cpd": "vandermonde_cpd",
    "emulation": "Emulator emulate",
    "estimation": "estimate tracker",
    "files": "export import_data info save_results",
    "findings": "Findings",
    "model.bench": "Bench",
    "model.errors": "HardwareError InputError TbmimoError",
    "model.flags": "Flag",
    "model.frame": "Frame",
    "model.protocols": "Source",
    "model.result": "Request Result Target",
    "modelling": "crb simulate steering",
    "pipeline.recorder": "record",
    "pipeline.sources": "open",
    "serving": "serve",
    "studying": "study",
}
_HOMES = {name: module for module, names in _NAMES.items() for name in names.split()}
__all__ = sorted(_HOMES)


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return importlib.import_module("importlib.metadata").version(__name__)
    if name not in _HOMES:
        raise AttributeError(f"module 'tbmimo' has no attribute {name!r}")
    globals()[name] = value = getattr(importlib.import_module(f"tbmimo.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
