"""Time and peak memory at ten times each size of the job. Neither may grow faster than the job does."""

import itertools
import tracemalloc
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import tbmimo
from benchmarks.measure import Table, bench_of, side_by_side, starter
from tbmimo.pipeline.planning import plan_header
from tbmimo.pipeline.processing import Processor
from tbmimo.studies.trials import draw_trial

#: A row's name, the job at both sizes, and how many times larger the second is.
Row = tuple[str, Callable[[], None], Callable[[], None], float]
#: Now and then a noise peak is worth fitting, which takes time and memory. Both sizes should meet that.
TRIALS = 10
#: The angles and Dopplers of Example 1.
SCENE = ((-15, -0.1), (5, 0.2), (15, 0.2))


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


def radio_samples(settings: dict[str, Any]) -> int:
    """All that the DACs repeat and the ADCs take for one CPI."""
    processor = Processor(plan_header(bench_of(settings)))
    return processor.drive.size + processor.capture_samples * (processor.header.bench.shape[2] + 1)


def through_the_simulator() -> Iterator[Row]:
    small, long = config(), config(subarrays=40)
    yield "Q, 16 to 160", job(small), job(config(pulses=160)), 10
    yield "N, 6 to 60", job(small), job(config(receivers=60)), 10
    # Ten times the subarrays are ten times the DACs, and each of those has ten times the slots.
    yield "S, 4 to 40", job(small), job(long), radio_samples(long) / radio_samples(small)
    yield "S, 4 to 40, from samples to angles only", processing(small), processing(long), 10
    yield "Gates, 34 to 340", job(small), job(config(max_m=2490)), 10
    yield "CPIs, 4 to 40", job(small, 4), job(small, 40), 10
    yield "Example 1 (80 transmit elements), Q, 50 to 500", job(example_1(50)), job(example_1(500)), 10
    yield "The same with 99 elements", job(example_1(50, 15, 12)), job(example_1(500, 15, 12)), 10


def line(subarrays: int = 8, receivers: int = 12, pulses: int = 50, timing: str = "tdm") -> dict[str, Any]:
    """Example 1 at another size."""
    settings = example_1(pulses)
    places = np.random.default_rng(1).choice(max(80, 2 * receivers), receivers, replace=False)
    settings["array"] |= {"origins": {"count": subarrays, "spacing": 5}, "rx": (np.sort(places) / 2).tolist()}
    settings["timing"]["multiplexing"] = timing
    return settings | {"scene": {"targets": [{"theta_deg": theta, "doppler": f} for theta, f in SCENE]}}


def panel(columns: int, rows: int, timing: str) -> dict[str, Any]:
    """Subarrays of two by two elements, side by side, and three by four receivers."""

    def lattice(across: int, up: int, step: float) -> list[list[float]]:
        return [[step * x, step * y] for x in range(across) for y in range(up)]

    array = {"subarray": lattice(2, 2, 0.5), "origins": lattice(columns, rows, 1), "rx": lattice(3, 4, 0.5)}
    targets = [{"theta_deg": t, "phi_deg": 50 + t, "doppler": f} for t, f in SCENE]
    return {"array": array, "timing": {"pulses": 50, "multiplexing": timing}, "scene": {"targets": targets}}


def estimation(method: str, settings: dict[str, Any]) -> Callable[[], None]:
    """Counting and finding the targets in tensors at 10 dB."""
    bench = bench_of(settings)
    frames = [draw_trial(bench, index).frame(10.0) for index in range(TRIALS)]

    def run() -> None:
        for frame in frames:
            found = [round(target.theta_deg) for target in tbmimo.estimate(frame, method).targets]
            assert found == [-15, 5, 15], found

    return run


def on_tensors() -> Iterator[Row]:
    sizes = {
        "S, 8 to 80": (line(), line(subarrays=80)),
        "N, 12 to 120": (line(), line(receivers=120)),
        "Q, 50 to 500": (line(), line(pulses=500)),
        "S, 8 to 80, coded": (line(timing="coded"), line(subarrays=80, timing="coded")),
        "S, 8 to 80, planar": (panel(2, 4, "tdm"), panel(8, 10, "tdm")),
    }
    for method in ("ml", "vandermonde"):
        for name, (small, large) in sizes.items():
            yield f"`{method}` alone, {name}", estimation(method, small), estimation(method, large), 10


def main() -> None:
    table = Table("Size", "Job's growth", "Time, ms", "Growth", "Peak memory, MB", "Growth")
    for name, *runs, most in itertools.chain(through_the_simulator(), on_tensors()):
        times, peaks = side_by_side(*runs, rounds=5), [peak_bytes(run) for run in runs]
        growth = times[1] / times[0], peaks[1] / peaks[0]
        table.row(
            name,
            f"{most:.0f}",
            " to ".join(f"{1e3 * value:.0f}" for value in times),
            f"{growth[0]:.1f}",
            " to ".join(f"{value / 1e6:.0f}" for value in peaks),
            f"{growth[1]:.1f}",
            met=max(growth) <= most,
        )
    table.finish()


if __name__ == "__main__":
    main()
