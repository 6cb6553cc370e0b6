"""Propagation: spectra delayed along straight paths between points. No steering vector is used here."""

import math
from collections.abc import Iterator

import numpy as np

from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, ComplexArray, RealArray
from tbmimo.model.result import Target

#: The values in one block of spectra.
_BLOCK = 1 << 16


def place_m(target: Target, centre_m: RealArray, range_m: float) -> RealArray:
    """The target's (x, y, z)."""
    theta = np.radians(target.theta_deg)
    if target.phi_deg is None:
        ray = [np.sin(theta), 0.0, np.cos(theta)]
    else:
        phi = np.radians(target.phi_deg)
        ray = [np.sin(phi) * np.cos(theta), np.sin(phi) * np.sin(theta), np.cos(phi)]
    return np.asarray(centre_m + range_m * np.array(ray, float))


def delayed(gains: ComplexArray, delay_samples: RealArray, period: int) -> ComplexArray:
    """The spectra (paths, period) of paths with these gains and delays, in FFT order."""
    # A product of two short tables is many times quicker than an exponential for every bin.
    slope = -2j * np.pi * delay_samples[:, None] / period
    side, half = math.isqrt(period) + 1, (period + 1) // 2
    coarse = (gains[:, None] * np.exp(slope * side * np.arange(side))).astype(np.complex64)
    spectra = coarse[:, :, None] * np.exp(slope * np.arange(side)).astype(np.complex64)[:, None]
    spectra = spectra.reshape(len(gains), -1)[:, :period]
    spectra[:, half:] *= np.exp(-slope * period).astype(np.complex64)
    return np.asarray(spectra)


def in_blocks(
    gains: ComplexArray, delay_samples: RealArray, period: int
) -> Iterator[tuple[slice, ComplexArray]]:
    """`delayed` for a few paths at a time, each block with the rows that it stands for."""
    step = max(_BLOCK // period, 1)
    for rows in (slice(first, first + step) for first in range(0, len(gains), step)):
        yield rows, delayed(gains[rows], delay_samples[rows], period)


def echo(
    sent: ComplexArray,
    tx_m: RealArray,
    rx_m: RealArray,
    point_m: RealArray,
    carrier_hz: float,
    rate_hz: float,
) -> ComplexArray:
    """Spectra (receivers, period) of what a point scatters from spectra (elements, period).

    Fields fall with distance, relative to the mean distance of their antennas.
    """

    def leg(antennas_m: RealArray) -> tuple[ComplexArray, RealArray, int]:
        delay_s = np.linalg.norm(antennas_m - point_m, axis=1) / SPEED_OF_LIGHT_MPS
        gains = delay_s.mean() / delay_s * np.exp(-2j * np.pi * carrier_hz * delay_s)
        return gains, delay_s * rate_hz, sent.shape[1]

    return np.asarray(delayed(*leg(rx_m)) * _summed(sent, *leg(tx_m)))


def direct(
    sent: ComplexArray, tx_m: RealArray, rx_m: RealArray, gains: ComplexArray, rate_hz: float
) -> ComplexArray:
    """Spectra (receivers, period) that go straight between antennas, with gains (receivers, elements)."""
    lags = np.linalg.norm(rx_m[:, None] - tx_m, axis=-1) / SPEED_OF_LIGHT_MPS * rate_hz
    return np.stack([_summed(sent, row, lag, sent.shape[1]) for row, lag in zip(gains, lags, strict=True)])


def _summed(sent: ComplexArray, gains: ComplexArray, delay_samples: RealArray, period: int) -> ComplexArray:
    blocks = in_blocks(gains, delay_samples, period)
    return np.asarray(sum(np.einsum("mf,mf->f", sent[rows], paths) for rows, paths in blocks))
