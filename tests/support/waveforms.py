"""Waveforms that a user might bring, made from their textbook definitions."""

import numpy as np
from scipy.signal import max_len_seq


def random_phase(count, samples, seed=0):
    return np.exp(2j * np.pi * np.random.default_rng(seed).random((count, samples)))


def gold(count, degree):
    """For an odd degree, an m-sequence and its decimation by 3 are a preferred pair."""
    first = max_len_seq(degree)[0]
    second = first[3 * np.arange(len(first)) % len(first)]
    return np.array([1.0 - 2 * (first ^ np.roll(second, shift)) for shift in range(count)])


def up_and_down(samples, sweep=0.8):
    """Two chirps over this share of the sample rate."""
    time = np.arange(samples) - samples / 2
    return np.exp(1j * np.pi * sweep * np.outer([1, -1], time**2) / samples)
