"""How often an unflagged target is wrong, and a good one lost, over random benches and scenes."""

import argparse
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from threadpoolctl import threadpool_limits

import tbmimo
from benchmarks.measure import Table
from benchmarks.scenes import KINDS, Scene, draw_scene
from tbmimo.studies.scoring import angle_rows

MAX_WRONG, MIN_FOUND = 0.01, 0.85


class Tally(NamedTuple):
    #: Targets reported with no flag; and those of them that are false, or off by 1 degree and 5 standard
    #: errors.
    unflagged: int
    wrong: int
    #: True targets that are detectable and resolvable; and those of them reported rightly with no flag.
    findable: int
    found: int


def judge(scene: Scene, result: tbmimo.Result) -> tuple[np.ndarray, np.ndarray]:
    """Which reported targets are unflagged and wrong, and which true ones were found with no flag. Each true
    target answers for one report only, so a second report of it is false."""
    targets, pulses = result.targets, scene.tensor.shape[-1]
    unflagged, found = np.array([not t.flags for t in targets], bool), np.zeros(len(scene.dopplers), bool)
    if not targets:
        return unflagged, found
    x, y, z = scene.directions.T
    linear = scene.bench.geometry.is_linear
    truth = np.degrees([np.arcsin(x)] if linear else [np.arctan2(y, x), np.arccos(z)]).T
    errors = np.abs((angle_rows(targets)[:, None] - truth + 180) % 360 - 180)
    stds = np.array([(t.theta_std_deg, t.phi_std_deg)[: truth.shape[1]] for t in targets])
    misses = (errors / np.maximum(5 * stds, 1)[:, None]).max(axis=2)
    dopplers = np.array([np.nan if t.doppler is None else t.doppler for t in targets])
    elsewhere = np.abs(dopplers[:, None] - scene.dopplers) * pulses > 3 + 3 * scene.spreads
    right = (misses <= 1) & ~elsewhere
    rows, columns = linear_sum_assignment(right * (10.0 + 5 * unflagged[:, None] - misses), maximize=True)
    good = right[rows, columns] & unflagged[rows]
    found[columns[good]], unflagged[rows[good]] = True, False
    return unflagged, found


def tally(seeds: range) -> Tally:
    counts = np.zeros(4, int)
    for seed in seeds:
        scene = draw_scene(seed)
        result = tbmimo.estimate(tbmimo.Frame.of_tensor(scene.bench, scene.tensor))
        wrong, found = judge(scene, result)
        unflagged = sum(not target.flags for target in result.targets)
        counts += unflagged, wrong.sum(), scene.findable.sum(), (found & scene.findable).sum()
    return Tally(*counts.tolist())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scenes", type=int, default=1000)
    scenes = parser.parse_args().scenes
    table = Table("Array", "Unflagged targets", "Wrong", "Detectable and resolvable", "Found with no flag")

    def cells(counts: Tally) -> tuple[str, ...]:
        wrong, found = counts.wrong / counts.unflagged, counts.found / counts.findable
        return str(counts.unflagged), f"{wrong:.2%}", str(counts.findable), f"{found:.1%}"

    with threadpool_limits(1):
        kinds = [tally(range(first, scenes, len(KINDS))) for first in range(len(KINDS))]
    for kind, counts in zip(KINDS, kinds, strict=True):
        table.row(kind.capitalize(), *cells(counts))
    total = Tally(*np.sum(kinds, axis=0).tolist())
    met = total.wrong < MAX_WRONG * total.unflagged and total.found >= MIN_FOUND * total.findable
    table.row(f"All {scenes:,} scenes", *cells(total), met=met)
    table.finish()


if __name__ == "__main__":
    main()
