"""Propagation: spectra delayed along straight paths between points. No steering vector is used here."""

import numpy as np

from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, ComplexArray, RealArray
from tbmimo.model.result import Target


def place_m(target: Target, centre_m: RealArray, range_m: float) -> RealArray:
    """The target's (x, y, z)."""
    theta = np.radians(target.theta_deg)
    if target.phi_deg is None:
        ray = [np.sin(theta), 0.0, np.cos(theta)]
    else:
        phi = np.radians(target.phi_deg)
        ray = [np.sin(phi) * np.cos(theta), np.sin(phi) * np.sin(theta), np.cos(phi)]
    return centre_m + range_m * np.array(ray, float)


def _travel(distance_m: RealArray, frequency_hz: RealArray) -> ComplexArray:
    return np.asarray(np.exp(-2j * np.pi * np.multiply.outer(distance_m / SPEED_OF_LIGHT_MPS, frequency_hz)))


def echo(
    sent: ComplexArray, tx_m: RealArray, rx_m: RealArray, point_m: RealArray, frequency_hz: RealArray
) -> ComplexArray:
    """Spectra (receivers, F) of what a point scatters from spectra (elements, F), at radio frequencies F.

    Fields fall with distance, relative to the mean distance of their antennas.
    """
    out, back = (np.linalg.norm(antennas - point_m, axis=1) for antennas in (tx_m, rx_m))
    at_point = (out.mean() / out) @ (sent * _travel(out, frequency_hz))
    return np.asarray((back.mean() / back)[:, None] * _travel(back, frequency_hz) * at_point)


def direct(
    sent: ComplexArray, tx_m: RealArray, rx_m: RealArray, gains: ComplexArray, baseband_hz: RealArray
) -> ComplexArray:
    """Spectra (receivers, F) that go straight from antenna to antenna, with gains (receivers, elements)."""
    return np.stack(
        [
            row @ (sent * _travel(np.linalg.norm(tx_m - receiver, axis=1), baseband_hz))
            for row, receiver in zip(gains, rx_m, strict=True)
        ]
    )
