"""The accuracy figures of docs/estimators.md, as Markdown tables: python -m benchmarks.accuracy"""

import argparse
import sys
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cache
from importlib.resources import files

import numpy as np
from doa_py.algorithm import music
from scipy.signal import find_peaks
from threadpoolctl import threadpool_limits

from benchmarks.measure import Table
from tbmimo.benches import load_bench
from tbmimo.dsp.array.bounds import crb_deg
from tbmimo.dsp.array.steering import model_tensor, spatial_factors, steer
from tbmimo.dsp.doa.methods import estimator
from tbmimo.model.bench import Bench
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.result import Request, Result, Target
from tbmimo.studies.scoring import angle_rows, answer_of, matched_errors_deg, resolved_share
from tbmimo.studies.trials import Trial, draw_trial

SNRS_DB = (-20, -15, -10, 0, 10, 20)
#: From where `ml` must be within 1.2 times the bound. Further down, Example 5's close pair merges.
EFFICIENT_DB = {1: -20, 2: -20, 4: -20, 5: -10}
#: A method is below its threshold once its RMSE is this many times what its RMSE at 20 dB predicts.
BREAKDOWN = 1.5
#: So it is with an RMSE of this much, where errors stop growing only because the sector ends.
USELESS_DEG = 10.0
#: The error of an angle that a method did not give.
NO_ANSWER_DEG = 90.0
PEERS = {"`auto`": "auto", "`vandermonde`": "vandermonde", "tensorly ALS": "als", "doa-py MUSIC": "doa-py"}

#: Cells, and whether they meet their target.
Row = tuple[list[object], bool]


class TransmitArray:
    """The S K transmit channels, as doa-py expects an array."""

    def __init__(self, bench: Bench) -> None:
        self.bench = bench

    def steering_vector(self, _: float, theta_deg: np.ndarray, unit: str) -> np.ndarray:
        subarray, beam, _ = spatial_factors(self.bench, unit_vectors(theta_deg))
        vectors = (subarray[:, None] * beam).reshape(-1, len(theta_deg))
        return vectors / np.linalg.norm(vectors, axis=0)


def doa_py_music(tensor: np.ndarray, bench: Bench, request: Request) -> Result:
    """MUSIC with receivers and pulses as snapshots, which parts the two targets that share a Doppler."""
    snapshots = tensor.reshape(tensor.shape[0] * tensor.shape[1], -1)

    def spectrum(theta_deg: np.ndarray) -> np.ndarray:
        return music(snapshots, request.targets, TransmitArray(bench), 1.0, theta_deg)

    coarse = np.arange(*bench.sector.theta_deg, 0.04)
    heights = spectrum(coarse)
    peaks = find_peaks(heights)[0]
    fine = coarse[peaks[np.argsort(-heights[peaks])[: request.targets]], None] + np.linspace(-0.04, 0.04, 401)
    best = spectrum(fine.ravel()).reshape(fine.shape).argmax(axis=1)
    return Result("music", tuple(Target(float(row[index])) for row, index in zip(fine, best, strict=True)))


@cache
def example(number: int, trials: int) -> tuple[Trial, ...]:
    bench = load_bench(files("tbmimo.studies") / f"bench{number}.yaml")
    return tuple(draw_trial(bench, index) for index in range(trials))


def run(method: str, trial: Trial, snr_db: float, counting: bool = False) -> Result:
    solve = doa_py_music if method == "doa-py" else estimator(method)
    return solve(trial.tensor(snr_db), trial.bench, Request(None if counting else len(trial.targets)))


@cache
def errors_deg(method: str, trials: tuple[Trial, ...], snr_db: float) -> np.ndarray:
    """Shape (trials, L, angles). A trial without an answer counts against the method."""
    missing = np.full_like(angle_rows(trials[0].targets), NO_ANSWER_DEG)
    answers = (answer_of(lambda trial=trial: run(method, trial, snr_db), trial.targets) for trial in trials)
    return np.array([answer.errors_deg or missing for answer in answers])


def rms(values: Iterable[np.ndarray]) -> np.ndarray:
    """Over trials and targets, for each angle."""
    return np.sqrt(np.mean(np.square(values), axis=(0, 1)))


def bound_deg(trials: tuple[Trial, ...], snr_db: float) -> np.ndarray:
    scenes = ((t.bench, t.directions, t.dopplers, t.amplitudes, t.signal.shape[-1]) for t in trials)
    return rms([crb_deg(*scene, t.noise_power(snr_db)) for scene, t in zip(scenes, trials, strict=True)])


def threshold_db(method: str, trials: tuple[Trial, ...]) -> int:
    """The lowest SNR, walking down from 20 dB in ever finer steps, before the method breaks down."""
    best, snr_db = rms(errors_deg(method, trials, 20)), 20

    def holds(at_db: int) -> bool:
        allowed = np.minimum(BREAKDOWN * best * 10 ** (1 - at_db / 20), USELESS_DEG)
        return bool(np.all(rms(errors_deg(method, trials, at_db)) < allowed))

    for step in (10, 5, 1):
        while holds(snr_db - step):
            snr_db -= step
    return snr_db


def with_scene(trial: Trial, thetas_deg: tuple[float, ...], doppler: float) -> Trial:
    """The trial's noise and phases, with these targets instead."""
    directions, dopplers = unit_vectors(thetas_deg), np.full(len(thetas_deg), doppler)
    amplitudes = trial.amplitudes[: len(thetas_deg)]
    signal = model_tensor(trial.bench, directions, dopplers, amplitudes, trial.signal.shape[-1])
    return Trial(
        trial.bench,
        trial.index,
        tuple(map(Target, thetas_deg)),
        directions,
        dopplers,
        amplitudes,
        signal,
        trial.noise,
    )


def with_element_errors(trial: Trial, phase_deg: float, gain_db: float) -> Trial:
    """The trial on an array whose every transmit and receive element has a fresh error of this rms size."""
    geometry, random = trial.bench.geometry, np.random.default_rng([trial.index, 1])
    tx, rx = (
        steer(places, trial.directions)
        * 10 ** (random.normal(0, gain_db, (len(places), 1)) / 20)
        * np.exp(1j * np.radians(random.normal(0, phase_deg, (len(places), 1))))
        for places in (geometry.elements, geometry.rx)
    )
    slow = trial.amplitudes * np.exp(2j * np.pi * np.outer(np.arange(trial.signal.shape[-1]), trial.dopplers))
    transmit = np.einsum("sml,mk->skl", tx[geometry.element_of], trial.bench.weights.conj())
    return replace(trial, signal=np.einsum("skl,nl,ql->sknq", transmit, rx, slow))


def table(title: str, header: Iterable[str], rows: Iterable[Row]) -> bool:
    """Print the rows as they come, and say whether all met their targets."""
    print(f"\n{title}\n")
    printed, verdicts = Table(*header), []
    for cells, met in rows:
        printed.row(*map(str, cells), met=met)
        verdicts.append(met)
    return all(verdicts)


def efficiency(count: int) -> bool:
    def row(number: int) -> Row:
        trials = example(number, count)
        ratios = [np.max(rms(errors_deg("ml", trials, snr)) / bound_deg(trials, snr)) for snr in SNRS_DB]
        ours, papers = threshold_db("ml", trials), threshold_db("vandermonde", trials)
        met = all(
            ratio <= 1.2 for ratio, snr in zip(ratios, SNRS_DB, strict=True) if snr >= EFFICIENT_DB[number]
        )
        return [number, *(f"{x:.2f}" for x in ratios), ours, papers, papers - ours], met

    header = ["Example", *(f"{snr} dB" for snr in SNRS_DB), "Threshold, dB", "`vandermonde`'s", "Gain, dB"]
    return table(
        "RMSE of `ml` over the full-model bound, for the worse angle", header, map(row, (1, 2, 4, 5))
    )


def peers(count: int) -> bool:
    trials = example(1, count)
    pairs = tuple(with_scene(trial, (-6.0, -5.0), 0.2) for trial in trials)

    def row(name: str, method: str) -> Row:
        resolved = resolved_share(errors_deg(method, pairs, -20), angle_rows(pairs[0].targets), count)
        rmse = [f"{rms(errors_deg(method, trials, snr))[0]:.3g}" for snr in SNRS_DB]
        return [name, *rmse, f"{resolved:.1%}"], method != "auto" or resolved >= 0.95

    rows = [row(*peer) for peer in PEERS.items()]
    rows.append((["Bound", *(f"{bound_deg(trials, snr)[0]:.3g}" for snr in SNRS_DB), ""], True))
    header = ["Method", *(f"{snr} dB" for snr in SNRS_DB), "-5° and -6° resolved at -20 dB"]
    return table("RMSE in degrees on Example 1, with the number of targets given", header, rows)


def honesty(count: int) -> bool:
    trials = example(1, count)
    faulty = [with_element_errors(trial, 3.0, 0.3) for trial in trials]

    def counted(some: Iterable[Trial], snr_db: float) -> list[bool]:
        return [len(run("auto", trial, snr_db, counting=True).targets) == 3 for trial in some]

    def covered(some: Iterable[Trial], snr_db: float) -> list[bool]:
        within = []
        for trial in some:
            found = run("auto", trial, snr_db).targets
            errors = matched_errors_deg(angle_rows(found), angle_rows(trial.targets))[:, 0]
            within += list(np.abs(errors) < [2 * target.theta_std_deg for target in found])
        return within

    def row(name: str, outcomes: list[bool], low: float = 0.0, high: float = 1.0) -> Row:
        return [name, f"{np.mean(outcomes):.2%}"], low <= np.mean(outcomes) <= high

    bench, solve = trials[0].bench, estimator("auto")
    alarms = [bool(solve(draw_trial(bench, i).noise, bench, Request()).targets) for i in range(10 * count)]
    rows = [row(f"Count right at {snr} dB", counted(trials, snr), 0.95) for snr in (-15, 0, 20, 40)]
    rows += [
        row("Count right at 20 dB, with 3° and 0.3 dB rms on every element", counted(faulty, 20), 0.9),
        row(f"Any target in pure noise ({len(alarms)} CPIs)", alarms, high=0.01),
        row("Truth within two standard errors at 0 dB", covered(trials, 0), 0.92, 0.98),
        row("The same at 20 dB, with those element errors", covered(faulty, 20)),
    ]
    return table("Counting and error bars of `auto` on Example 1", ["Figure", "Share"], rows)


PARTS: dict[str, Callable[[int], bool]] = {"efficiency": efficiency, "peers": peers, "honesty": honesty}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=PARTS, help="measure one table")
    parser.add_argument("--trials", type=int, default=200)
    arguments = parser.parse_args()
    with threadpool_limits(1):
        verdicts = [PARTS[name](arguments.trials) for name in PARTS if arguments.only in (None, name)]
    sys.exit(int(not all(verdicts)))


if __name__ == "__main__":
    main()
