"""Filling the slow-time samples that were blanked."""

import numpy as np

from tbmimo.model.arrays import BoolArray, ComplexArray, RealArray

#: A gap is filled from at most this many of the clean samples nearest it.
NEIGHBOURS = 64
#: The Doppler grid is this much finer than the samples resolve, and the spectrum is refined this often.
PADDING, ITERATIONS = 4, 8


def fill_gaps(gates: ComplexArray, blanked: BoolArray, times: RealArray) -> None:
    """Continue the echoes of gates (..., Q) through the blanked samples, in place.

    Zeros would give every echo Doppler sidelobes that pass for targets. `times` are in nominal intervals.
    """
    clean, lost = np.flatnonzero(~blanked), np.flatnonzero(blanked)
    for gap in np.split(lost, np.flatnonzero(np.diff(lost // NEIGHBOURS)) + 1):
        distance = np.abs(times[clean, None] - times[gap]).min(axis=1)
        near = clean[np.argsort(distance, kind="stable")[:NEIGHBOURS]]
        known = gates[..., near].reshape(-1, len(near)).astype(complex)
        mean = known.mean(axis=1, keepdims=True)
        known -= mean
        filled = mean + known @ _predictor(known, times[near], times[gap], len(lost) / len(blanked))
        gates[..., gap] = filled.reshape(*gates.shape[:-1], len(gap))


def _predictor(known: ComplexArray, near: RealArray, gap: RealArray, share: float) -> ComplexArray:
    """What takes rows of known samples to those of the gap, of which this share of all samples consists.

    The Doppler spectrum comes from the iterative adaptive approach for missing data (MIAA: Stoica, Li and
    Ling, 2009), and gives the Wiener filter.
    """
    span = max(near.max(), gap.max()) - min(near.min(), gap.min()) + 1
    dopplers = np.fft.fftfreq(PADDING * round(span))
    steering, ahead = (np.exp(2j * np.pi * np.outer(times, dopplers)) for times in (near, gap))
    sample = known.T @ known.conj()
    loading = (1e-9 * sample.trace().real + 1e-100) * np.eye(len(near))
    filters = steering
    for _ in range(ITERATIONS):
        power = (
            np.vecdot(filters.T, (sample @ filters).T).real / np.abs(np.vecdot(filters.T, steering.T)) ** 2
        )
        model = (steering * power) @ steering.conj().T + loading
        filters = np.linalg.solve(model, steering)
    wiener = ((ahead * power) @ filters.conj().T).T
    # Noise at an echo's Doppler is continued with it, and so rises by 1 / (1 - share). The gap gets other
    # noise until all Dopplers have risen alike; a detector would else take that one for another echo.
    values, vectors = np.linalg.eigh(sample)
    level = values[len(values) // 2]
    noise = vectors.conj() * np.sqrt(level / np.maximum(values, level + 1e-100))
    mixing = np.random.default_rng(0).standard_normal((len(near), len(gap), 2)) @ [1, 1j]
    added = noise @ mixing * np.sqrt((2 - share) / (1 - share) / (2 * len(near)))
    strong = power > 10 * np.median(power)
    if strong.any():
        basis, sizes, _ = np.linalg.svd(ahead[:, strong], full_matrices=False)
        basis = basis[:, sizes > 0.3 * sizes[0]]
        added -= added @ basis.conj() @ basis.T
    return np.asarray(wiener + added - added.mean(axis=1, keepdims=True))
