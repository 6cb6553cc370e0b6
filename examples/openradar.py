"""From a raw FMCW cube of a TI 77 GHz radar to angles.

    python examples/openradar.py doppler_example_1.npy --bins 60 107

The cube is doppler_example_1.npy of the PreSense team's OpenRadar (github.com/PreSenseRadar/OpenRadar,
Apache-2.0): 128 chirps x 8 virtual channels x 128 samples, from two transmitters that take turns.
"""

import argparse
from pathlib import Path

import numpy as np

import tbmimo

TRANSMITTERS, RECEIVERS = 2, 4


def range_bins(cube: np.ndarray) -> np.ndarray:
    """An S x K x N x Q tensor for each range bin. Ordinary MIMO has one beam, so K is 1."""
    # The file holds signed 16-bit samples that were read as unsigned.
    real, imaginary = ((part.astype(float) + 2**15) % 2**16 - 2**15 for part in (cube.real, cube.imag))
    bins = np.fft.fft((real + 1j * imaginary) * np.hanning(cube.shape[-1]))
    return bins.T.reshape(-1, TRANSMITTERS, 1, RECEIVERS, len(cube))


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cube", type=Path, help="the .npy file")
    parser.add_argument("--bins", type=int, nargs="+", help="range bins; default: the five strongest peaks")
    arguments = parser.parse_args()
    try:
        cube = np.load(arguments.cube)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read the cube: {error}")
    if cube.ndim != 3 or cube.shape[1] != TRANSMITTERS * RECEIVERS:
        parser.error(f"the cube must be chirps x 8 channels x samples, not {cube.shape}")
    tensors = range_bins(cube)
    if not all(0 <= index < len(tensors) for index in arguments.bins or ()):
        parser.error(f"range bins run from 0 to {len(tensors) - 1}")

    energy = np.sum(np.abs(tensors) ** 2, axis=(1, 2, 3, 4))
    peaks = np.flatnonzero((energy > np.roll(energy, 1)) & (energy > np.roll(energy, -1)))
    bench = tbmimo.load_bench(Path(__file__).with_suffix(".yaml"))
    print("bin  theta_deg  std_deg  doppler  velocity_mps  snr_db  flags")
    for index in arguments.bins or sorted(peaks[np.argsort(-energy[peaks])[:5]]):
        for target in tbmimo.estimate(tbmimo.Frame.of_tensor(bench, tensors[index])).targets:
            # An echo that changes at random from chirp to chirp has no Doppler.
            doppler, velocity = (np.nan if v is None else v for v in (target.doppler, target.velocity_mps))
            print(
                f"{index:3d} {target.theta_deg:10.2f} {target.theta_std_deg:8.2f} {doppler:8.4f} "
                f"{velocity:13.2f} {target.snr_db:7.1f}  {' '.join(target.flags)}".rstrip()
            )


if __name__ == "__main__":
    main()
