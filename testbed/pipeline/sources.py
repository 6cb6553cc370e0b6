"""`tbmimo.open`: one way to frames, from a board, the simulator or a recording."""

import logging
import re
from pathlib import Path

from tbmimo.benches import BenchLike, load_bench
from tbmimo.model.arguments import FilePath, checked
from tbmimo.model.bench import Bench
from tbmimo.model.errors import InputError
from tbmimo.model.protocols import Source

log = logging.getLogger("tbmimo")

#: The simulator would repeat its scene for ever; unless told otherwise it stops after so many CPIs.
SIMULATED_CPIS = 10


def is_uri(source: FilePath) -> bool:
    """Whether a name is a radio's and not a file's. A Windows drive has one letter, a scheme more."""
    return isinstance(source, str) and bool(re.match(r"[A-Za-z]{2,}:", source)) and not Path(source).exists()


@checked
def open(
    source: FilePath,
    config: BenchLike | None = None,
    *,
    calibration: FilePath | None = None,
    cpis: int | slice | None = None,
    gates: slice | None = None,
    raw: bool = False,
    follow: bool = False,
    paced: bool = False,
) -> Source:
    """Open a recording, a libiio URI or `sim:`. Use the result in a `with` block and iterate its frames.

    A radio transmits only while it is iterated, and is muted when the block ends. Open it in the main thread,
    so that signals mute it too. The source has a `bench`, and a radio's `transmit` changes W0.

    Args:
        source: A recording's path, a URI such as `ip:HOST`, or `sim:`.
        config: The bench, as `load_bench` takes it. A radio needs it. A recording holds its own; another
            revises its geometry, sector and range window.
        calibration: A file from `tbmimo calibrate`.
        cpis: How many CPIs, or which. By default all of a recording, 10 of `sim:`, and a board's without end.
        gates: Which of a recording's range gates.
        raw: Keep a radio's samples in `frame.raw`.
        follow: Wait for more CPIs while the recording is still being written.
        paced: Replay a recording as fast as it was captured.

    Raises:
        InputError: The source, config or calibration cannot be used.
        HardwareError: The board cannot be reached or set up.
    """
    from tbmimo.recordings.calibration_file import load_calibration

    if not (cpis is None or isinstance(cpis, slice) or cpis >= 1):
        raise InputError(f"`cpis` is {cpis}. Ask for at least one.")
    selection = cpis if cpis is None or isinstance(cpis, slice) else slice(int(cpis))
    bench = None if config is None else load_bench(config)
    corrections = None if calibration is None else load_calibration(calibration)
    if is_uri(source):
        from tbmimo.pipeline.live import SIMULATOR, LiveSource

        uri = str(source)
        if bench is None:
            raise InputError(
                f"{uri} needs a bench config. Make one with tbmimo init, and pass it as `config`."
            )
        if gates is not None or follow or paced:
            raise InputError(
                "`gates`, `follow` and `paced` are for recordings. A radio's gates are set by range.min_m "
                "and range.max_m."
            )
        default = slice(SIMULATED_CPIS if uri.lower() == SIMULATOR else None)
        live = LiveSource(uri, bench, corrections, selection or default, raw)
        if uri.lower() == SIMULATOR and corrections is None:
            _warn_of_unasked_faults(bench)
        return live

    from tbmimo.recordings.reader import Recording

    if not follow and not Path(source).exists():
        raise InputError(
            f"There is no recording {source}. Check the path; a board is written ip:HOST, the simulator sim:"
        )
    recording = Recording(source, selection, gates, follow, paced)
    if bench is None and corrections is None:
        return recording
    from tbmimo.pipeline.replay import Revised

    try:
        return Revised(recording, bench, corrections, gates)
    except BaseException:
        recording.close()
        raise


def _warn_of_unasked_faults(bench: Bench) -> None:
    board, scene = bench.config.radio.board, bench.config.scene
    if board != "sim" and scene.room is None and scene.impairments.channel_errors is None:
        log.warning(
            "sim: plays a %s with a real one's channel errors and leakage, so its angles are wrong until it "
            "is calibrated. For an ideal one, set scene.impairments: {channel_errors: false, leakage_db: "
            "false}.",
            board,
        )
