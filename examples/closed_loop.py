"""Close the loop: search with wide beams, focus them on what is tracked, and widen when it is lost.

    python examples/closed_loop.py [RECORDING.h5]

It runs on an emulated Quad-MxFE, whose target leaves halfway and comes back elsewhere. For a real board,
open your own URI, bench and calibration in `main`, and keep `closed_loop` as it is.
"""

import sys
import tempfile
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import tbmimo

#: A track is focused on from its third detection, and given up after three CPIs without one.
CONFIRM_CPIS = LOSE_CPIS = 3
#: Each focused beam covers so much to either side of its track. It moves in steps of this size, too.
FOCUS_DEG = 3.0
#: Focused beams are blind elsewhere, so one CPI in so many is wide whatever is tracked.
SEARCH_EVERY = 25


def closed_loop(source: tbmimo.Source) -> Iterator[tuple[tbmimo.Frame, tbmimo.Result]]:
    """The source's frames with their tracked results. Each result sets the W0 of later CPIs."""
    bench, track = source.bench, tbmimo.tracker(source.bench)
    detections: Counter[int | None] = Counter()
    last_seen: dict[int | None, tuple[int, tbmimo.Target]] = {}
    for frame in source:
        result = track(tbmimo.estimate(frame))
        for target in result.targets:
            if not target.flags:
                detections[target.track] += 1
                last_seen[target.track] = frame.cpi, target
        last_seen = {key: seen for key, seen in last_seen.items() if frame.cpi - seen[0] < LOSE_CPIS}
        held = [target for _, target in last_seen.values() if detections[target.track] >= CONFIRM_CPIS]
        searching = not held or len(held) > bench.shape[1] or frame.cpi % SEARCH_EVERY == 0
        source.transmit(weights=bench.weights if searching else focused(bench, held))
        yield frame, result


def focused(bench: tbmimo.Bench, targets: list[tbmimo.Target]) -> np.ndarray:
    """W0 with one narrow beam for each target."""
    centres = {FOCUS_DEG * round(target.theta_deg / FOCUS_DEG) for target in targets}
    sectors = [np.clip([centre - FOCUS_DEG, centre + FOCUS_DEG], -90, 90) for centre in sorted(centres)]
    return np.hstack([tbmimo.design_beamspace(bench, sector, beams=1) for sector in sectors])


def wide_bench() -> tbmimo.Bench:
    """A Quad-MxFE that watches 100 degrees."""
    return tbmimo.starter("quad-mxfe").replace(beamspace={"sector_deg": [-50, 50]}, scene={"targets": []})


def calibrate(board: tbmimo.Emulator, bench: tbmimo.Bench, path: Path) -> None:
    """The empty scene, then a reflector. This one calibration serves every W0."""
    tbmimo.calibrate_background(board.uri, bench, path)
    board.scene = {"targets": [{"theta_deg": 0, "range_m": 6}]}
    tbmimo.calibrate_reflector(board.uri, bench, path, theta_deg=0, range_m=6)


def main(recording: str = "closed-loop.h5") -> None:
    bench = wide_bench()
    story = {0: [{"theta_deg": 24, "range_m": 18}], 10: [], 18: [{"theta_deg": -33, "range_m": 12}]}
    with tbmimo.emulate(bench) as board, tempfile.TemporaryDirectory() as folder:
        calibrate(board, bench, calibration := Path(folder) / "calibration.h5")
        board.scene = {"targets": story[0]}

        def told(source: tbmimo.Source) -> Iterator[tbmimo.Frame]:
            for frame, result in closed_loop(source):
                beams = "wide" if np.array_equal(frame.bench.weights, bench.weights) else "focused"
                found = (
                    f"track {t.track} at {t.theta_deg:.1f} deg, {t.snr_db:.1f} dB" for t in result.targets
                )
                print(f"CPI {frame.cpi:2}  {beams:7}  {'; '.join(found) or 'nothing'}")
                if frame.cpi in story:
                    board.scene = {"targets": story[frame.cpi]}
                yield frame

        with tbmimo.open(board.uri, bench, calibration=calibration, cpis=30) as source:
            tbmimo.record(told(source), recording)
    print(f"Saved {recording}. Replay it with: tbmimo estimate {recording} --track")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:2])
    except tbmimo.TbmimoError as error:
        sys.exit(f"error: {error}")
