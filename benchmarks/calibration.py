"""Calibration through the real drivers and the emulator, each step a process as a user would run it."""

import json
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import yaml
from scipy import stats

from benchmarks.measure import Table, starter, tbmimo
from tbmimo import emulate, load_bench
from tbmimo.hw.boards.catalog import BOARDS
from tbmimo.model.result import Request
from tbmimo.model.wiring import wiring_of
from tbmimo.recordings.calibration_file import load_calibration

SEEDS, CPIS, DRIFT_CPIS, DRIFT_DEG = 3, 10, 100, 30.0
REFLECTOR = {"theta_deg": -4, "range_m": 5}
MAX_PHASE_DEG, MAX_GAIN_DB = 1.0, 0.1


def worst_error(results: str, truth: list[float]) -> tuple[float, int]:
    """The largest distance from a true target to its nearest estimate, and the CPIs with a wrong count."""
    found = [[target["theta_deg"] for target in json.loads(line)["targets"]] for line in results.splitlines()]
    errors = [min((abs(theta - true) for theta in cpi), default=np.inf) for cpi in found for true in truth]
    return max(errors), sum(len(cpi) != len(truth) for cpi in found)


def residuals(folder: Path, board: Any) -> np.ndarray:
    """Each port's calibrated gain over its true one, which only the emulator knows."""
    calibration = load_calibration(folder / "cal.h5")
    wiring = wiring_of(load_bench(folder / "bench.yaml").config)
    ratios = []
    for side, truth, ports in zip(
        (calibration.tx, calibration.rx), true_gains(board), (wiring.tx_ports, wiring.rx_ports), strict=True
    ):
        ratio = side.gain / truth[list(ports[: len(side.gain)])]
        ratios.append(ratio / ratio.mean())
    return np.concatenate(ratios)


def true_gains(emulator: Any) -> Iterator[np.ndarray]:
    """For each side, each port's own error, turned by the phase of the chip that it is on."""
    air, family = emulator._board._air, emulator._board.family
    for chains, ports in (
        (family.transmitters(), air.world.paths.tx),
        (family.receivers(), air.world.paths.rx),
    ):
        # The Phaser's ports share one chip, and only those that are switched on have a chain.
        turns = np.full(len(ports.gain), air._phase(chains[0].oscillator))
        for chain in chains:
            turns[chain.port] = air._phase(chain.oscillator) + np.radians(chain.phase_deg)
        yield ports.gain * np.exp(1j * turns)


def trial(name: str, seed: int, folder: Path) -> tuple[np.ndarray, list[tuple[float, int]]]:
    """The residuals; and the errors without calibration, with it, and with it under drift."""
    targets = starter(name)["scene"]["targets"]

    def place(targets: list[dict[str, Any]], **impairments: float) -> None:
        scene = {"seed": seed, "targets": targets, "impairments": impairments}
        (folder / "bench.yaml").write_text(yaml.safe_dump(starter(name, scene=scene)))

    def measure(cpis: int, *calibration: str) -> tuple[float, int]:
        tbmimo("capture", *common, *calibration, "--cpis", cpis, "-o", "run.h5", "--force", folder=folder)
        return worst_error(
            tbmimo("estimate", "run.h5", "--json", folder=folder), [t["theta_deg"] for t in targets]
        )

    place([])
    with emulate(folder / "bench.yaml") as board:
        common = board.uri, "--config", "bench.yaml"
        tbmimo("calibrate", "background", *common, "-o", "cal.h5", "--force", folder=folder)
        place([REFLECTOR])
        look = "--theta", REFLECTOR["theta_deg"], "--range", REFLECTOR["range_m"]
        tbmimo("calibrate", "reflector", *common, *look, "-o", "cal.h5", folder=folder)
        place(targets)
        errors = [measure(1), measure(CPIS, "--calibration", "cal.h5")]
        place(targets, drift_deg_per_cpi=DRIFT_DEG / DRIFT_CPIS)
        errors.append(measure(DRIFT_CPIS, "--calibration", "cal.h5"))
        return residuals(folder, board), errors


def main() -> None:
    table = Table(
        "Board", "Residual, rms", "Uncalibrated", "Calibrated", "With drift", "CPIs with a ghost or a miss"
    )
    for name in BOARDS:
        with tempfile.TemporaryDirectory() as folder:
            trials = [trial(name, seed, Path(folder)) for seed in range(SEEDS)]
        logs = np.log(np.concatenate([ratios for ratios, _ in trials]))
        phase_deg, gain_db = np.degrees(logs.imag.std()), 20 / np.log(10) * logs.real.std()
        errors_deg, miscounts = np.moveaxis(np.array([errors for _, errors in trials]), -1, 0)
        worst, wrong = errors_deg.max(axis=0), int(miscounts[:, 1:].sum())
        table.row(
            name,
            f"{phase_deg:.2f}°, {gain_db:.3f} dB",
            *(f"{value:.2g}°" for value in worst),
            f"{wrong} of {SEEDS * (CPIS + DRIFT_CPIS)}",
            met=phase_deg < MAX_PHASE_DEG
            and gain_db < MAX_GAIN_DB
            and worst[1:].max() < (0.1 if name == "quad-mxfe" else 0.5)
            # A miss shows in the error. A ghost may come at the false-alarm rate.
            and wrong <= stats.binom.ppf(0.999, SEEDS * (CPIS + DRIFT_CPIS), Request.false_alarm),
        )
    table.finish()


if __name__ == "__main__":
    main()
