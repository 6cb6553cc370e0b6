"""Designs of the transmit beamspace matrix W0."""

from collections.abc import Callable

import numpy as np

from tbmimo.dsp.steering import steer
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.bench import geometry_of, sector_of
from tbmimo.model.config.array import WeightDesign
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError
from tbmimo.model.geometry import Sector

#: Unless told K, take the beams that hold this share of the sector's steering energy.
ENERGY_SHARE = 0.99


def sector_steering(positions: RealArray, sector: Sector) -> ComplexArray:
    """Steering vectors (M0, D) on a grid over the sector, fine against the subarray's beamwidth."""
    width_deg = np.degrees(1 / max(float(np.linalg.norm(np.ptp(positions, axis=0))), 1.0))
    step_deg = min(0.1, width_deg / 16) if sector.phi_deg is None else width_deg / 16
    return steer(positions, sector.grid(step_deg))


def spheroidal(positions: RealArray, sector: Sector, design: WeightDesign) -> ComplexArray:
    """The leading eigenvectors of the steering correlation: the K beams with most energy in the sector."""
    steering = sector_steering(positions, sector)
    energy, vectors = np.linalg.eigh(steering @ steering.conj().T)
    share = np.cumsum(energy[::-1]) / energy.sum()
    # One beam alone cannot tell grating lobes apart.
    needed = min(max(int(np.searchsorted(share, ENERGY_SHARE)) + 1, 2), len(positions))
    beams = vectors[:, ::-1][:, : design.beams or needed]
    # An eigenvector's phase is arbitrary. Pinning it gives every machine the same W0.
    size = np.abs(beams)
    anchor = beams[np.argmax(size > 0.5 * size.max(axis=0), axis=0), np.arange(beams.shape[1])]
    return np.asarray(beams * np.abs(anchor) / anchor)


def dft(positions: RealArray, sector: Sector, design: WeightDesign) -> ComplexArray:
    """The K DFT beams with most energy in the sector, on a grid of beams centred on it.

    They are orthogonal for a uniform line, rectangle or box; any other subarray gets beams a beamwidth apart.
    """
    counts = np.array([len(np.unique(axis.round(6))) for axis in positions.T])
    extent = np.ptp(positions, axis=0)
    spacing = np.divide(counts - 1, extent * counts, out=np.zeros(3), where=counts > 1)
    inside = sector.grid(1.0)
    middle = (inside.min(axis=0) + inside.max(axis=0)) / 2
    steering = sector_steering(positions, sector)
    wanted = design.beams or spheroidal(positions, sector, design).shape[1]

    def best_beams(shift: float) -> tuple[float, ComplexArray]:
        steps = np.indices(tuple(counts)).reshape(3, -1).T - counts // 2 + shift
        beams = steer(positions, middle + steps * spacing) / np.sqrt(len(positions))
        energy = np.sum(np.abs(beams.conj().T @ steering) ** 2, axis=1)
        chosen = np.sort(np.argsort(-energy.round(6), kind="stable")[:wanted])
        return float(energy[chosen].sum()), beams[:, chosen]

    return max(map(best_beams, (0.0, 0.5)), key=lambda candidate: candidate[0])[1]


DESIGNS: dict[str, Callable[[RealArray, Sector, WeightDesign], ComplexArray]] = {
    "spheroidal": spheroidal,
    "dft": dft,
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
    positions = geometry.subarray[live] * geometry.steering_sign
    beams = DESIGNS[design.design](positions, sector_of(config, geometry), design)
    weights = np.zeros((size, beams.shape[1]), complex)
    weights[live] = beams
    return weights
