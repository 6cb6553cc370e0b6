"""Seeded random benches and scenes, worked out element by element and sharing no code with the estimators."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.measure import bench_of
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import unit_vectors

KINDS = ("line", "sparse line", "circle", "panel", "solid", "mimo", "beamspace", "planar beamspace")
MAX_PHASE_DEG, MAX_GAIN_DB, MAX_SPAN_DB = 5.0, 1.0, 50.0
#: A target is detectable from this SNR, over the noise at its Doppler plus what stronger ones' errors spill.
DETECTABLE_DB = 17.0


@dataclass(frozen=True, eq=False)
class Scene:
    kind: str
    bench: Bench
    tensor: np.ndarray
    directions: np.ndarray
    dopplers: np.ndarray
    #: For each target: its SNR, its Doppler spread in bins, and whether it is detectable and resolvable.
    snr_db: np.ndarray
    spreads: np.ndarray
    findable: np.ndarray


def gaussian(rng: np.random.Generator, *shape: int) -> np.ndarray:
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / np.sqrt(2)


def random_config(rng: np.random.Generator, kind: str) -> dict[str, Any]:
    def line(low: int, high: int, spacing: float = 0.5) -> dict[str, Any]:
        return {"count": int(rng.integers(low, high + 1)), "spacing": spacing}

    def lattice(low: int, high: int, spacing: float = 0.5) -> dict[str, Any]:
        return {"count": rng.integers(low, high + 1, 2).tolist(), "spacing": spacing}

    timing = {"multiplexing": str(rng.choice(["simultaneous", "tdm", "coded"]))}
    count = int(rng.integers(5, 13))
    if kind == "line":
        return {"array": {"rx": line(2, 16, float(rng.choice([0.5, 0.5, 0.4])))}}
    if kind == "sparse line":
        return {"array": {"rx": (np.sort(rng.choice(3 * count, count, replace=False)) / 2).tolist()}}
    if kind == "circle":
        turns = 2 * np.pi * np.arange(count) / count
        radius = rng.uniform(0.35, 0.5) / (2 * np.sin(np.pi / count))
        return {"array": {"rx": (radius * np.stack([np.cos(turns), np.sin(turns)], axis=1)).tolist()}}
    if kind == "panel":
        return {"array": {"rx": lattice(2, 4)}}
    if kind == "solid":
        return {"array": {"rx": rng.uniform(0, 1.5, (count, 3)).tolist()}}
    if kind == "mimo":
        rx = line(2, 6)
        return {"array": {"origins": line(2, 4, rx["count"] / 2), "rx": rx}, "timing": timing}
    if kind == "beamspace":
        subarray, half = line(3, 6), float(rng.uniform(20, 50))
        origins = line(2, 6, float(rng.choice([0.5, subarray["count"] / 2])))
        array, sector = {"subarray": subarray, "origins": origins, "rx": line(2, 12)}, [-half, half]
    else:
        array = {"subarray": lattice(2, 3), "origins": lattice(2, 2, 1), "rx": lattice(2, 3)}
        sector = {"theta": [-90, 60], "phi": [10, 55]}
    beamspace = {"weights": {"design": "spheroidal", "beams": int(rng.integers(2, 4))}, "sector_deg": sector}
    return {"array": array, "beamspace": beamspace, "timing": timing}


def echoes(
    bench: Bench, directions: np.ndarray, dopplers: np.ndarray, tx: np.ndarray | float, rx: np.ndarray | float
) -> np.ndarray:
    """The first pulse (L, S, K, N) of far targets, through elements with these gains."""
    geometry, timing = bench.geometry, bench.timing
    sent = (np.exp(2j * np.pi * directions @ geometry.elements.T) * tx)[:, geometry.element_of]
    late = np.exp(2j * np.pi * np.outer(dopplers, timing.offsets))[..., None]
    beams = timing.code.conj().T @ (late * (timing.code @ (sent @ bench.weights.conj())))
    return beams[..., None] * (np.exp(2j * np.pi * directions @ geometry.rx.T) * rx)[:, None, None]


def unit_rows(values: np.ndarray) -> np.ndarray:
    flat = values.reshape(len(values), -1)
    return flat / np.linalg.norm(flat, axis=1, keepdims=True)


def draw_scene(seed: int) -> Scene:
    rng, kind = np.random.default_rng([seed, 14]), KINDS[seed % len(KINDS)]
    bench = bench_of(random_config(rng, kind))
    geometry, sector, size = bench.geometry, bench.sector, int(np.prod(bench.shape))
    pulses = int(rng.choice([1, 8, 16, 32, 64, 128, 256] if size >= 8 else [16, 32, 64, 128, 256]))
    count = int(rng.integers(1, (4 if pulses > 1 else 2) + 1))
    phis = None if sector.phi_deg is None else rng.uniform(*sector.phi_deg, count)
    directions = unit_vectors(rng.uniform(*sector.theta_deg, count), phis)
    dopplers = rng.uniform(-0.45, 0.45, count) * (rng.random(count) < 0.7) * (pulses > 1)
    snr_db = rng.uniform(20, 70) - np.append(0, rng.uniform(0, MAX_SPAN_DB, count - 1))

    # A fifth of the movers are extended: their spectrum is Gaussian, and up to 2 % of the band wide.
    spreads = rng.uniform(0.005, 0.02, count) * pulses * (rng.random(count) < 0.2) * (dopplers != 0)
    frequencies = np.fft.fftfreq(4 * pulses) * pulses
    shapes = gaussian(rng, count, 4 * pulses) * np.exp(-((frequencies / (2 * spreads[:, None] + 1e-9)) ** 2))
    signals = unit_rows(
        np.fft.ifft(shapes)[:, :pulses] * np.exp(2j * np.pi * np.outer(dopplers, range(pulses)))
    )

    phase, gain = np.radians(rng.uniform(0, MAX_PHASE_DEG)), rng.uniform(0, MAX_GAIN_DB) * np.log(10) / 20
    tx, rx = (
        np.exp(rng.normal(0, gain, len(p)) + 1j * rng.normal(0, phase, len(p)))
        for p in (geometry.elements, geometry.rx)
    )
    spatial = unit_rows(echoes(bench, directions, dopplers, tx, rx))
    tensor = (spatial.T * 10 ** (snr_db / 20)) @ signals

    # Half the scenes have noise that is up to 19 dB stronger at one Doppler than at another.
    pole = rng.uniform(0, 0.8) * (rng.random() < 0.5) * (pulses > 1) * np.exp(2j * np.pi * rng.random())

    def colour(frequency: np.ndarray) -> np.ndarray:
        return np.sqrt(1 - abs(pole) ** 2) / np.abs(1 - pole * np.exp(-2j * np.pi * frequency))

    noise = np.fft.ifft(np.fft.fft(gaussian(rng, size, 4 * pulses)) * colour(frequencies / pulses))[
        :, :pulses
    ]
    levels = 10 ** (rng.uniform(-3, 3, (bench.shape[2], 1)) / 20)
    tensor = tensor.reshape(*bench.shape, pulses) + noise.reshape(*bench.shape, pulses) * levels

    local = colour(dopplers) ** 2 * np.mean(levels**2) * (1 + 2 * spreads)
    spill = (phase**2 + gain**2) * ((len(tx) > 1) / len(tx) + 1 / len(rx))
    findable = findable_targets(
        bench, directions, dopplers, signals, 10 ** (snr_db / 10), local, spill, spreads
    )
    return Scene(kind, bench, tensor, directions, dopplers, snr_db, spreads, findable)


def findable_targets(
    bench: Bench,
    directions: np.ndarray,
    dopplers: np.ndarray,
    signals: np.ndarray,
    energies: np.ndarray,
    noise: np.ndarray,
    spill: float,
    spreads: np.ndarray,
) -> np.ndarray:
    """Those that are detectable, that lie half a beamwidth or four Doppler bins from every other, in a cell
    with at most half as many targets as channels, and that have no other lobe within 1 dB in the sector."""
    ideal, others = (
        unit_rows(echoes(bench, directions, dopplers, 1.0, 1.0)),
        ~np.eye(len(directions), dtype=bool),
    )
    in_doppler = np.abs(signals.conj() @ signals.T) ** 2 * others
    detectable = energies > 10 ** (DETECTABLE_DB / 10) * (noise + spill * in_doppler @ energies)
    bins = np.abs((dopplers[:, None] - dopplers + 0.5) % 1 - 0.5) * signals.shape[1]
    together = (bins < 4 + 4 * (spreads[:, None] + spreads)) & others
    resolved = ~(together & (np.abs(ideal.conj() @ ideal.T) ** 2 > 0.4)).any(axis=1)
    resolved &= 1 + (together & (bins < 1)).sum(axis=1) <= ideal.shape[1] / 2
    grid = bench.sector.grid(0.25 if bench.geometry.is_linear else 3.0)
    beams, static = (unit_rows(echoes(bench, d, np.zeros(len(d)), 1.0, 1.0)) for d in (grid, directions))
    for index, direction in enumerate(directions):
        lobes = grid[np.abs(beams @ static[index].conj()) ** 2 > 0.8]
        # A point of its own lobe has the way back to the target within the lobe too.
        halfway = (lobes + direction) / 2
        halfway = (
            unit_rows(echoes(bench, halfway, np.zeros(len(halfway)), 1.0, 1.0))
            if len(lobes)
            else static[[index]]
        )
        resolved[index] &= bool((np.abs(halfway @ static[index].conj()) ** 2 > 0.7).all())
    return detectable & resolved
