"""Files from and for other programs: `import_data`, `export`, `info` and `save_results`."""

import os
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from tbmimo.benches import BenchLike, load_bench
from tbmimo.model.arguments import FilePath, checked, require_type
from tbmimo.model.errors import InputError
from tbmimo.model.result import Result
from tbmimo.recordings import export as formats
from tbmimo.recordings.calibration_file import calibration_version, load_calibration
from tbmimo.recordings.destination import check_destination
from tbmimo.recordings.reader import Recording
from tbmimo.recordings.results import ResultWriter
from tbmimo.recordings.summary import summarise, summarise_calibration


@checked
def import_data(
    data: FilePath | Sequence[FilePath],
    config: BenchLike,
    output: FilePath,
    *,
    axes: str | None = None,
    variable: str | None = None,
    dtype: str | None = None,
    calibration: FilePath | None = None,
    force: bool = False,
) -> int:
    """Make a recording from another program's tensors, FMCW cubes or raw IQ. Returns its number of CPIs.

    docs/import.md lists the formats. For an array that is in memory already, use `Frame.of_tensor`.

    Args:
        data: One file, or one for each channel.
        config: The bench that the data came from.
        output: The recording to write, whole or not at all.
        axes: The array's axes in order, such as "Q,SN,T". By default "S,K,N,Q".
        variable: Which array or SigMF recording to take, where several would fit.
        dtype: The type of bare samples, such as "cf32" or "ci16". By default the suffix tells.
        calibration: A calibration file to apply.
        force: Replace the output if it exists.
    """
    from tbmimo.pipeline import importing

    names = [data] if isinstance(data, str | os.PathLike) else list(data)
    if not names or not all(isinstance(name, str | os.PathLike) for name in names):
        raise InputError(
            "`data` names no files. Give a path or a list of paths; for an array, use Frame.of_tensor."
        )
    check_destination(Path(output), force, config, calibration)
    corrections = None if calibration is None else Path(calibration)
    paths = list(map(Path, names))
    return importing.import_data(
        paths, load_bench(config), Path(output), axes, variable, force, corrections, dtype
    )


@checked
def export(
    path: FilePath,
    output: FilePath,
    *,
    cpis: int | slice | None = None,
    gates: slice | None = None,
    force: bool = False,
) -> int:
    """Write a recording in the format that the output's suffix names. Returns the number of CPIs.

    .npy and .mat hold the tensors as (CPI, G, S, K, N, Q), and .sigmf-meta the raw IQ. .h5 is a finished
    recording of every sound CPI, which is how a crashed or damaged one is recovered. `cpis` and `gates`
    select as in `open`.
    """
    selection = cpis if cpis is None or isinstance(cpis, slice) else slice(cpis)
    with Recording(path, selection, gates) as recording:
        return formats.export(recording, Path(output), force)


@checked
def info(path: FilePath) -> dict[str, Any]:
    """Describe a recording or a calibration, with the keys of `tbmimo info --json`.

    Every CPI of a recording is read and checked against its checksum.
    """
    if (version := calibration_version(Path(path))) is not None:
        return summarise_calibration(load_calibration(path), version)
    with Recording(path) as recording:
        return summarise(recording)


@checked
def save_results(results: Iterable[Result], output: FilePath, *, force: bool = False) -> None:
    """Write results as .csv, .jsonl or .mat, with the columns that docs/files.md lists.

    Text is flushed after each result, so those of a live run are kept if it is cut short.
    """
    with ResultWriter(output, force) as writer:
        for result in results:
            require_type("results[...]", result, Result)
            writer.append(result)
