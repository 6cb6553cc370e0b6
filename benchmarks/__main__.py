"""Run the named benchmarks, or all. Exits with 1 if any misses its target."""

import subprocess
import sys

NAMES = (
    "speed",
    "scaling",
    "workers",
    "memory",
    "kills",
    "chain",
    "calibration",
    "room",
    "fmcw",
    "accuracy",
    "robustness",
    "openradar",
    "view",
)


def main() -> None:
    names = sys.argv[1:] or NAMES
    if unknown := set(names) - set(NAMES):
        sys.exit(f"There is no benchmark {', '.join(unknown)}. Choose from {', '.join(NAMES)}.")
    missed = []
    for name in names:
        print(f"\n== {name}", flush=True)
        if subprocess.run([sys.executable, "-m", f"benchmarks.{name}"], check=False).returncode:
            missed.append(name)
    if missed:
        sys.exit(f"\nMissed a target: {', '.join(missed)}")


main()
