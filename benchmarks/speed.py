"""Each part of the signal path beside its peer. Both sides must give the same answer."""

import itertools
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy.signal import fftconvolve
from tensorly.decomposition import parafac

import tbmimo
import tbmimo.studies
from benchmarks.live_path import live_path_pair, uncalibrated_pair
from benchmarks.measure import Table, side_by_side
from tbmimo.dsp.chain.matched_filter import MatchedFilter
from tbmimo.dsp.chain.waveforms import zadoff_chu
from tbmimo.studies.trials import draw_trial

#: The work, its peer, our time and the peer's in seconds, and the least ratio of the peer's to ours.
Pair = tuple[str, str, float, float, float]
TRIALS = 20
#: The matched filter's job: K waveforms of BODY samples in slots of SLOT, on so many channels and pulses.
WAVEFORMS, BODY, SLOT, CHANNELS, PULSES = 4, 256, 1024, 4, 256


def estimators() -> Iterator[Pair]:
    bench = tbmimo.load_bench(Path(tbmimo.studies.__file__).with_name("bench1.yaml"))
    frames = [draw_trial(bench, index).frame(10.0) for index in range(TRIALS)]
    for method, target in (("vandermonde", 15), ("ml", 2)):
        # Now and then parafac stalls on the equal Dopplers. Timing those trials would flatter us.
        agreed = [frame for frame in frames if _agree(frame, method)]
        assert len(agreed) >= 0.8 * TRIALS, "parafac found other targets"
        tensors = [frame.tensor for frame in agreed]
        ours, peer = side_by_side(
            lambda method=method, agreed=agreed: [_thetas(frame, method) for frame in agreed],
            lambda tensors=tensors: [parafac(tensor, 3, init="svd") for tensor in tensors],
        )
        yield f"`estimate`, `{method}`", "tensorly `parafac`", ours / len(agreed), peer / len(agreed), target


def _agree(frame: tbmimo.Frame, method: str) -> bool:
    """Whether each of our targets is one of the peer's components, by its phases across the subarrays."""
    sines = np.sin(np.radians(_thetas(frame, method)))
    ours = np.exp(2j * np.pi * np.outer(sines, frame.bench.geometry.origins[:, 0]))
    theirs = parafac(frame.tensor, 3, init="svd").factors[0]
    likeness = np.abs(ours.conj() @ theirs) / np.linalg.norm(theirs, axis=0) / np.sqrt(len(theirs))
    return bool(likeness.max(axis=1).min() > 0.999)


def _thetas(frame: tbmimo.Frame, method: str) -> list[float]:
    return [target.theta_deg for target in tbmimo.estimate(frame, method, 3).targets]


def matched_filters() -> Iterator[Pair]:
    """The peer filters the stream. We take each slot's body, which a cyclic prefix makes enough."""
    waveforms, reach = zadoff_chu(WAVEFORMS, BODY, 0.8), BODY // WAVEFORMS
    rng = np.random.default_rng(0)
    slots = (rng.standard_normal((CHANNELS, PULSES, 1, SLOT, 2)) @ [1, 1j]).astype(np.complex64)
    slots[..., BODY : BODY + reach] = slots[..., :reach]
    kernels = (waveforms[:, ::-1].conj() / BODY).astype(np.complex64)
    for gates, target in ((16, 20), (32, 20), (reach, 3)):
        matched = MatchedFilter(waveforms, np.arange(gates))

        def ours(matched: MatchedFilter = matched) -> np.ndarray:
            return matched(slots[..., :BODY])

        def peer(samples: int, gates: int = gates) -> np.ndarray:
            cut = slots[:, :, 0, :samples]
            return np.stack([fftconvolve(cut, k[None, None], "valid", axes=-1)[..., :gates] for k in kernels])

        name = f"Matched filter, {gates} gates" + " (all)" * (gates == reach)
        trimmed = BODY + gates - 1
        for samples in (SLOT, trimmed):
            assert np.allclose(ours()[:, 0], np.moveaxis(peer(samples), -1, 0), atol=1e-5)
        own, whole, short = side_by_side(ours, lambda: peer(SLOT), lambda trimmed=trimmed: peer(trimmed))
        yield name, "`fftconvolve`", own, whole, target
        yield "The same", "`fftconvolve` on only the samples that those gates need", own, short, 0


def live_paths() -> Iterator[Pair]:
    for board in ("fmcomms5", "quad-mxfe"):
        size_bytes, ours, peer = live_path_pair(board)
        yield (
            f"int16 to recording and angles, {board}, {size_bytes / 2**20:.3g} MiB",
            "pyadi-iio `rx()`",
            ours,
            peer,
            1,
        )
    _, ours, peer = live_path_pair("quad-mxfe", one_gate=True)
    yield "The same, with its three targets in one gate", "pyadi-iio `rx()`", ours, peer, 0
    yield (
        "Samples to angles, quad-mxfe, uncalibrated",
        "The same, calibrated",
        *uncalibrated_pair("quad-mxfe"),
        0.2,
    )


def start_up() -> Iterator[Pair]:
    commands = (
        [Path(sys.executable).with_name("tbmimo"), "--help"],
        [sys.executable, "-c", "import numpy, h5py"],
    )
    ours, peer = side_by_side(
        *(
            lambda command=command: subprocess.run(command, check=True, capture_output=True)
            for command in commands
        )
    )
    yield "`tbmimo --help`", '`python -c "import numpy, h5py"`', ours, peer, 0.5


def main() -> None:
    table = Table("Work", "Beside", "Ours, ms", "Peer, ms", "Times faster", "Target")
    for work, beside, ours, peer, target in itertools.chain(
        estimators(), matched_filters(), live_paths(), start_up()
    ):
        figures = (f"{value:.3g}" for value in (1e3 * ours, 1e3 * peer, peer / ours))
        table.row(work, beside, *figures, f"{target:g}" if target else "none", met=peer / ours >= target)
    table.finish()


if __name__ == "__main__":
    main()
