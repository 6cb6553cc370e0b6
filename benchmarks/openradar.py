"""OpenRadar's whole cube, with no count or sector given, beside a plain beamformer pipeline.

The cube is doppler_example_1.npy of the PreSense team's OpenRadar (github.com/PreSenseRadar/OpenRadar,
Apache-2.0). It is not part of the project: name it, or the benchmark is skipped.
"""

import argparse
from pathlib import Path

import numpy as np
from scipy.ndimage import maximum_filter
from threadpoolctl import threadpool_limits

import tbmimo
from benchmarks.measure import Table, side_by_side
from tbmimo.model.bench import Bench

ROOT = Path(__file__).parents[1]
MIN_FOUND, MAX_TARGETS, MAX_SLOWDOWN = 11, 80, 10
BENCH = {"array": {"origins": [0, 2], "rx": {"count": 4, "spacing": 0.5}}, "timing": {"multiplexing": "tdm"}}
SINES = np.linspace(-1, 1, 721)
BEAMS = np.exp(-1j * np.pi * np.outer(np.arange(8), SINES))


def range_bins(cube: np.ndarray) -> np.ndarray:
    """Gates (G, S, K, N, Q) of chirps x channels x samples, whose signed 16 bits were read as unsigned."""
    real, imaginary = (part.astype(np.uint16).view(np.int16) for part in (cube.real, cube.imag))
    return np.fft.fft((real + 1j * imaginary) * np.hanning(cube.shape[-1])).T.reshape(-1, 2, 1, 4, len(cube))


def plain_peaks(cube: np.ndarray) -> np.ndarray:
    """Rows of gate, Doppler and theta: Hann transforms, local peaks 15 dB over the median, and a
    beamformer."""
    bins = range_bins(cube).reshape(-1, 8, len(cube))
    spectra = np.fft.fft(bins * np.hanning(len(cube)))
    power = np.sum(np.abs(spectra) ** 2, axis=1)
    gates, cells = np.nonzero(
        (power == maximum_filter(power, 3, mode="wrap")) & (power > 10**1.5 * np.median(power))
    )
    dopplers, snapshots = np.fft.fftfreq(len(cube))[cells], spectra[gates, :, cells]
    snapshots[:, 4:] *= np.exp(-1j * np.pi * dopplers)[:, None]
    return np.stack(
        [gates, dopplers, np.degrees(np.arcsin(SINES[np.abs(snapshots @ BEAMS).argmax(axis=1)]))], axis=1
    )


def frame_of(cube: np.ndarray, bench: Bench) -> tbmimo.Frame:
    gates = range_bins(cube)
    return tbmimo.Frame(bench, gates, np.full(len(gates), np.nan), np.ones(len(gates), bool))


def movers_found(result: tbmimo.Result, peaks: np.ndarray) -> np.ndarray:
    """Which of the moving peaks have a target within 3 gates, 0.025 cycles and 4 degrees."""
    rows = np.array([(t.gate, t.doppler or 0.0, t.theta_deg) for t in result.targets])
    movers = peaks[np.abs(peaks[:, 1]) > 0.02]
    return (np.abs(movers[:, None] - rows) <= [3, 0.025, 4]).all(axis=2).any(axis=1)


def strongest_share(result: tbmimo.Result, frame: tbmimo.Frame) -> float:
    """The most energy that any target has, over that of its gate's data."""
    energies = np.prod([np.sum(np.abs(factor) ** 2, axis=0) for factor in result.factors], axis=0)
    return float(
        np.max(
            energies / np.sum(np.abs(frame.gates[[t.gate for t in result.targets]]) ** 2, axis=(1, 2, 3, 4))
        )
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "cube", nargs="?", type=Path, default=ROOT.parent / "shared/data/openradar/doppler_example_1.npy"
    )
    path = parser.parse_args().cube
    if not path.exists():
        print("Skipped: give the path of OpenRadar's doppler_example_1.npy.")
        return
    cube, bench = np.load(path), tbmimo.load_bench(BENCH)
    result = tbmimo.estimate(frame := frame_of(cube, bench))
    found, share = movers_found(result, plain_peaks(cube)), strongest_share(result, frame)
    with threadpool_limits(1):
        ours, plain = side_by_side(lambda: tbmimo.estimate(frame_of(cube, bench)), lambda: plain_peaks(cube))
    table = Table("Figure", "Measured", "Target")
    table.row(
        "Moving peaks with a target",
        f"{found.sum()} of {len(found)}",
        f"{MIN_FOUND}",
        met=found.sum() >= MIN_FOUND,
    )
    table.row(
        "Targets", f"{len(result.targets)}", f"at most {MAX_TARGETS}", met=len(result.targets) <= MAX_TARGETS
    )
    table.row("Of those, flagged", f"{sum(bool(target.flags) for target in result.targets)}", "none")
    table.row("Strongest target over its gate's data", f"{share:.2f}", "at most 1", met=share <= 1)
    times = f"{1e3 * ours:.1f} ms over {1e3 * plain:.1f} ms: {ours / plain:.1f}"
    table.row(
        "Time over the plain pipeline's", times, f"at most {MAX_SLOWDOWN}", met=ours <= MAX_SLOWDOWN * plain
    )
    table.finish()


if __name__ == "__main__":
    main()
