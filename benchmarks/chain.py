"""How closely the sample-level chain, with noise and quantisation off, gives the paper's model."""

import numpy as np

import tbmimo
from benchmarks.measure import Table, bench_of, starter
from tbmimo.calibration.corrections import unlikeness
from tbmimo.dsp.array.steering import model_tensor
from tbmimo.model.geometry import unit_vectors

MAX_MISMATCH_DB, MAX_ERROR_DEG = -50.0, 0.01
GATE_M = 299_792_458 / 40e6


def frame_of(multiplexing: str, pri_s: float | None, **target: float) -> tbmimo.Frame:
    config = starter(
        "sim",
        array={"subarray": {"count": 4, "spacing": 0.5}, "origins": [0, 2, 4], "rx": [0, 0.5, 1.5, 3]},
        timing={"multiplexing": multiplexing, "pri_s": pri_s},
        scene={"targets": [target], "noise_dbfs": False, "quantise": False},
    )
    with tbmimo.open("sim:", bench_of(config), cpis=1) as source:
        return next(iter(source))


def main() -> None:
    table = Table(
        "Multiplexing",
        "Mismatch on a gate",
        "Between gates",
        "At 0.4 cycles per pulse: `ml`",
        "`vandermonde`",
    )
    for multiplexing in ("tdm", "coded", "simultaneous"):
        still = [frame_of(multiplexing, None, theta_deg=17, range_m=gates * GATE_M) for gates in (400, 400.5)]
        model = model_tensor(still[0].bench, unit_vectors([17]), np.zeros(1), np.ones(1, complex), 32)
        mismatches_db = [10 * np.log10(unlikeness(model, frame.tensor)) for frame in still]
        moving = frame_of(multiplexing, 200e-6, theta_deg=17, range_m=100, doppler=0.4)
        errors = [abs(tbmimo.estimate(moving, m, 1).targets[0].theta_deg - 17) for m in ("ml", "vandermonde")]
        table.row(
            multiplexing,
            *(f"{value:.0f} dB" for value in mismatches_db),
            *(f"{value:.4f}°" for value in errors),
            met=max(mismatches_db) <= MAX_MISMATCH_DB
            and (multiplexing != "tdm" or max(errors) <= MAX_ERROR_DEG),
        )
    table.finish()


if __name__ == "__main__":
    main()
