"""The Phaser's eight patches, four of which a beamformer sums into each receiver."""

import numpy as np

from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.bench import geometry_of
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError

PATCHES, PER_RECEIVER = 8, 4


def patches_of(config: BenchConfig) -> IntArray:
    """(2, 4): the patches of each receiver, where `radio.steer_deg` is set."""
    halves = [port // PER_RECEIVER for port in config.radio.rx_ports or ()]
    if sorted(halves) != [0, 1] or len(geometry_of(config).rx) != 2:
        raise InputError(
            "With radio.steer_deg, each half of the Phaser's patches is one receiver. Give array.rx the "
            "middles of the two halves, and radio.rx_ports one patch of each, such as [0, 4]."
        )
    return np.arange(PATCHES).reshape(-1, PER_RECEIVER)[halves]


def patch_places(config: BenchConfig) -> RealArray:
    """(8, 3), in wavelengths: evenly along the line through the two receivers."""
    low, high = geometry_of(config).rx[np.argsort(patches_of(config)[:, 0])]
    return np.asarray((low + high) / 2 + np.outer(np.arange(PATCHES) - 3.5, high - low) / PER_RECEIVER)


def steering_weights(config: BenchConfig) -> ComplexArray:
    """(8,): what points each half at `radio.steer_deg`, and leaves its phase that of its middle."""
    along = patch_places(config)[:, 0].reshape(-1, PER_RECEIVER)
    ahead = (along - along.mean(axis=1, keepdims=True)) * np.sin(np.radians(config.radio.steer_deg or 0.0))
    return np.asarray(np.exp(-2j * np.pi * ahead.ravel()))
