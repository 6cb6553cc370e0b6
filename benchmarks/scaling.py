"""Time and peak memory from the simulated radio to angles, at ten times each size of the job."""

import tracemalloc
from collections.abc import Callable
from typing import Any

import tbmimo
from benchmarks.measure import Table, bench_of, side_by_side, starter
from tbmimo.processing import Processor

#: Ten times the job may cost this many times as much: FFTs add a logarithm, and caches overflow.
MOST_GROWTH = 12.5
#: Ten times the subarrays are ten times the DACs, each with ten times the slots: a hundred times the samples.
DRIVE_ROW = "S, 4 to 40, which is 100 times the DAC samples"


def config(pulses: int = 16, receivers: int = 6, subarrays: int = 4, max_m: float = 195.0) -> dict[str, Any]:
    targets = [{"theta_deg": theta, "range_m": 90, "doppler": 0.1} for theta in (-15, 5, 15)]
    array = {"origins": {"count": subarrays, "spacing": 3}, "rx": {"count": receivers, "spacing": 0.5}}
    timing = {"pulses": pulses, "pri_s": None}
    return starter("sim", array=array, timing=timing, range={"max_m": max_m}, scene={"targets": targets}) | {
        # At this carrier even the longest array is narrow-band.
        "carrier_hz": 60e9
    }


def example_1(pulses: int, size: int = 10, step: int = 10) -> dict[str, Any]:
    """The paper's eight subarrays of `size` elements, `step` elements apart, and its twelve receivers."""
    array = {
        "subarray": {"count": size, "spacing": 0.5},
        "origins": {"count": 8, "spacing": step / 2},
        "rx": [1, 5, 9.5, 12, 16, 16.5, 17.5, 26.5, 30.5, 34, 36, 39],
    }
    beamspace = {"weights": {"design": "spheroidal", "beams": 4}, "sector_deg": [-20, 20]}
    return config(pulses) | {"array": array, "beamspace": beamspace}


def job(settings: dict[str, Any], cpis: int = 2) -> Callable[[], None]:
    """Everything from the config on: W0, the drive, the simulation, the tensor and the estimate."""

    def run() -> None:
        with tbmimo.open("sim:", bench_of(settings), cpis=cpis) as source:
            for frame in source:
                found = [round(target.theta_deg) for target in tbmimo.estimate(frame).targets]
                assert found == [-15, 5, 15], found

    return run


def processing(settings: dict[str, Any]) -> Callable[[], None]:
    """Only what is done for each CPI: from its samples to its angles."""
    with tbmimo.open("sim:", bench_of(settings), cpis=1, raw=True) as source:
        processor, capture = Processor(source.header), next(iter(source)).raw

    def run() -> None:
        assert len(tbmimo.estimate(processor.frame(capture, 0)).targets) == 3

    return run


def peak_bytes(run: Callable[[], None]) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def main() -> None:
    pairs = {
        "Q, 16 to 160": (job(config()), job(config(pulses=160))),
        "N, 6 to 60": (job(config()), job(config(receivers=60))),
        DRIVE_ROW: (job(config()), job(config(subarrays=40))),
        "S, 4 to 40, from samples to angles only": (processing(config()), processing(config(subarrays=40))),
        "Gates, 34 to 340": (job(config()), job(config(max_m=2490))),
        "CPIs, 4 to 40": (job(config(), 4), job(config(), 40)),
        "Example 1 (80 transmit elements), Q, 50 to 500": (job(example_1(50)), job(example_1(500))),
        "The same with 99 elements": (job(example_1(50, 15, 12)), job(example_1(500, 15, 12))),
    }
    table = Table("Size", "Time, ms", "Growth", "Peak memory, MB", "Growth")
    for name, runs in pairs.items():
        times, peaks = side_by_side(*runs, rounds=3), [peak_bytes(run) for run in runs]
        growth = times[1] / times[0], peaks[1] / peaks[0]
        table.row(
            name,
            " to ".join(f"{1e3 * value:.0f}" for value in times),
            f"{growth[0]:.1f}",
            " to ".join(f"{value / 1e6:.0f}" for value in peaks),
            f"{growth[1]:.1f}",
            met=max(growth) <= MOST_GROWTH * (10 if name == DRIVE_ROW else 1),
        )
    table.finish()


if __name__ == "__main__":
    main()
