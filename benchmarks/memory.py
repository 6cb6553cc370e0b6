"""Peak memory of each command that streams, at 30 CPIs and at ten times as many."""

import random
import subprocess
import sys
import tempfile
from pathlib import Path

CPIS = (30, 300)
MAX_GROWTH = 1.2
#: Tensors and raw IQ come to about 2 MB for each CPI, so a command that kept them would stand out.
CONFIG = """
carrier_hz: 2.4 GHz
array: {subarray: [0, 0.5], origins: [0, 1, 2, 3], rx: {count: 4, spacing: 0.5}}
timing: {multiplexing: tdm, pulses: 32}
scene: {targets: [{theta_deg: 12, range_m: 60}]}
"""
COMMANDS = {
    "capture": "capture sim: --config bench.yaml --cpis {cpis} --raw -o run.h5",
    "replay": "estimate run.h5 --method vandermonde --targets 1 --json",
    "recover": "recover run.h5 -o out.h5",
    "export .npy": "export run.h5 -o run.npy",
    "import .npy": "import run.npy --config bench.yaml --axes C,G,S,K,N,Q -o out.h5 --force",
    "import HDF5": "import run.h5 --config bench.yaml --axes C,G,S,K,N,Q -o out.h5 --force",
    "export SigMF": "export run.h5 -o run.sigmf-meta",
    "import SigMF": "import run.sigmf-meta --config bench.yaml -o out.h5 --force",
    "import bare": "import run.sigmf-data --dtype cf32 --config bench.yaml -o out.h5 --force",
    "import DCA1000": "import adc.bin adc.cfg --config radar.yaml -o out.h5 --force",
}
#: A TI radar whose frames of 128 loops x 2 x 4 x 256 samples take 1 MiB each.
RADAR = "array: {origins: [0, 2], rx: {count: 4, spacing: 0.5}}"
RADAR_CFG = """
channelCfg 15 3 0
adcCfg 2 1
adcbufCfg -1 0 1 1 1
profileCfg 0 77 30 7 62 0 0 60 1 256 5000 0 0 30
chirpCfg 0 0 0 0 0 0 0 1
chirpCfg 1 1 0 0 0 0 0 2
frameCfg 0 1 128 0 50 1 0
"""
#: A child's peak counts that of its parent, so each command starts from this bare interpreter.
PROBE = """
import resource, subprocess, sys
subprocess.run([sys.executable, "-m", "tbmimo", *sys.argv[1:]], check=True, capture_output=True)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""


def peaks_mb(cpis: int) -> list[float]:
    """The largest resident size of each command."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "bench.yaml").write_text(CONFIG)
        Path(folder, "radar.yaml").write_text(RADAR)
        Path(folder, "adc.cfg").write_text(RADAR_CFG)
        Path(folder, "adc.bin").write_bytes(random.Random(0).randbytes(2**20) * cpis)
        probes = (
            [sys.executable, "-c", PROBE, *line.format(cpis=cpis).split()] for line in COMMANDS.values()
        )
        return [int(subprocess.check_output(probe, cwd=folder)) / 1e6 for probe in probes]


def main() -> None:
    rows = list(zip(COMMANDS, *map(peaks_mb, CPIS), strict=True))
    print(f"{'peak MB':14}{CPIS[0]:>5} CPIs{CPIS[1]:>5} CPIs   ratio")
    for name, few, many in rows:
        print(f"{name:14}{few:10.0f}{many:10.0f}{many / few:8.2f}")
    if any(many >= MAX_GROWTH * few for _, few, many in rows):
        sys.exit(1)


if __name__ == "__main__":
    main()
