"""Designs of the transmit beamspace matrix W0. A new one is a function and a line in the table here."""

from collections.abc import Callable

import numpy as np

from tbmimo.dsp.beamspace.energy import dft, spheroidal
from tbmimo.dsp.beamspace.minimax import minimax
from tbmimo.dsp.beamspace.rotational import rotational
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import geometry_of, sector_of
from tbmimo.model.config.array import WeightDesign
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError
from tbmimo.model.geometry import Sector

#: Each takes the working elements' positions and gives K beams of unit mean power.
DESIGNS: dict[str, Callable[[RealArray, Sector, WeightDesign], ComplexArray]] = {
    "spheroidal": spheroidal,
    "dft": dft,
    "minimax": minimax,
    "rotational": rotational,
}


def design_weights(config: BenchConfig, design: WeightDesign) -> ComplexArray:
    """W0 (M0, K) for the config's subarray and sector, designed around its disabled elements."""
    geometry = geometry_of(config)
    size = len(geometry.subarray)
    if design.design == "identity":
        if design.beams not in (None, size):
            raise InputError(f"The identity has {size} beams. Remove beams, or choose another design.")
        return np.eye(size, dtype=complex)
    live = np.delete(np.arange(size), config.array.disabled)
    if design.beams is not None and design.beams > len(live):
        raise InputError(
            f"beamspace.weights asks for {design.beams} beams, but {len(live)} working elements "
            f"give at most {len(live)}. Lower beams."
        )
    beams = DESIGNS[design.design](geometry.subarray[live], sector_of(config, geometry), design)
    weights = np.zeros((size, beams.shape[1]), complex)
    # The other sign conjugates every steering vector, so the conjugate W0 has the same patterns.
    weights[live] = beams if geometry.steering_sign == 1 else beams.conj()
    return weights
