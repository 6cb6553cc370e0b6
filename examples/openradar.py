"""From OpenRadar's raw FMCW cube to angles. Either make it fit to import, and estimate the whole cube:

    python examples/openradar.py doppler_example_1.npy cube.npy
    tbmimo import cube.npy --config examples/openradar.yaml --axes Q,SN,T -o cube.h5
    tbmimo estimate cube.h5

or print the targets of single range bins, which this script cuts out itself:

    python examples/openradar.py doppler_example_1.npy --bins 60 107

doppler_example_1.npy is by the PreSense team (github.com/PreSenseRadar/OpenRadar, Apache-2.0): 128 chirps x
8 virtual channels x 128 samples. Its signed 16-bit samples were read as unsigned, which this undoes.
"""

import argparse
from pathlib import Path

import numpy as np

import tbmimo

#: The radar as a plain range transform leaves its data: two transmitters that take turns, and four receivers.
BENCH = {
    "carrier_hz": 77.42e9,
    "array": {"origins": [0, 2], "rx": {"count": 4, "spacing": 0.5}},
    "timing": {"multiplexing": "tdm", "pri_s": 184e-6},
}


def print_bins(cube: np.ndarray, bins: list[int] | None) -> None:
    tensors = np.fft.fft(cube * np.hanning(cube.shape[-1])).T.reshape(-1, 2, 1, 4, len(cube))
    energy = np.sum(np.abs(tensors) ** 2, axis=(1, 2, 3, 4))
    peaks = np.flatnonzero((energy > np.roll(energy, 1)) & (energy > np.roll(energy, -1)))
    bench = tbmimo.load_bench(BENCH)
    print("bin  theta_deg  std_deg  doppler  velocity_mps  snr_db  flags")
    for index in bins or sorted(peaks[np.argsort(-energy[peaks])[:5]]):
        for target in tbmimo.estimate(tbmimo.Frame.of_tensor(bench, tensors[index])).targets:
            # An echo that changes at random from chirp to chirp has no Doppler.
            doppler, velocity = (np.nan if v is None else v for v in (target.doppler, target.velocity_mps))
            print(
                f"{index:3d} {target.theta_deg:10.2f} {target.theta_std_deg:8.2f} {doppler:8.4f} "
                f"{velocity:13.2f} {target.snr_db:7.1f}  {' '.join(target.flags)}".rstrip()
            )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("cube", type=Path, help="the .npy file")
    parser.add_argument("output", type=Path, nargs="?", help="where to save the cube, fit to import")
    parser.add_argument("--bins", type=int, nargs="+", help="range bins; default: the five strongest peaks")
    arguments = parser.parse_args()
    try:
        raw = np.load(arguments.cube)
    except (OSError, ValueError) as error:
        parser.error(f"cannot read the cube: {error}")
    if raw.ndim != 3 or raw.shape[1] != 8:
        parser.error(f"the cube must be chirps x 8 channels x samples, not {raw.shape}")
    if not all(0 <= index < raw.shape[2] for index in arguments.bins or ()):
        parser.error(f"range bins run from 0 to {raw.shape[2] - 1}")
    real, imaginary = ((part.astype(float) + 2**15) % 2**16 - 2**15 for part in (raw.real, raw.imag))
    if arguments.output:
        np.save(arguments.output, real + 1j * imaginary)
    if arguments.bins or not arguments.output:
        print_bins(real + 1j * imaginary, arguments.bins)


if __name__ == "__main__":
    main()
