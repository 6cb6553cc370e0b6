"""`tbmimo.plot` and `tbmimo.report`: pictures of a bench, of frames, of a recording or of a calibration."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from tbmimo.benches import BenchLike
from tbmimo.estimation import solver
from tbmimo.methods import Method
from tbmimo.model.arguments import FilePath, checked
from tbmimo.model.frame import Frame
from tbmimo.model.threads import one_blas_thread
from tbmimo.recordings.destination import check_destination

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@checked
@one_blas_thread()
def plot(
    subject: BenchLike | Frame | Sequence[Frame],
    output: FilePath | None = None,
    *,
    only: str | Sequence[str] = (),
    cpi: int | None = None,
    config: BenchLike | None = None,
    calibration: FilePath | None = None,
    method: Method = "auto",
    targets: int | None = None,
    force: bool = False,
) -> "Figure":
    """Draw the pictures that apply, as one matplotlib figure. It needs no display, and shows in a notebook.

    Args:
        subject: A bench or its config, a frame or a list of them, a recording, or a calibration. A bench's
            maps are those of its simulated scene.
        output: Also save it as this .png, .svg or .pdf file.
        only: Some of "layout", "beampattern", "correlation", "range-angle", "theta-phi", "range-doppler",
            "levels" and "history".
        cpi: The CPI whose maps are drawn, from 0 or back from -1. By default the first.
        config: Revises a recording, as in `open`.
        calibration: For a recording or a bench, as in `open`.
        method: The estimator whose targets are marked, as in `estimate`.
        targets: How many there are. By default they are counted.
        force: Replace the output if it exists.
    """
    from tbmimo.plots.style import picture_format, save_figure
    from tbmimo.plots.subjects import figure_of

    solve, only = solver(method, targets), [only] if isinstance(only, str) else list(only)
    if output is not None:
        check_destination(Path(output), force, subject, config, calibration)
        picture_format(Path(output))
    figure = figure_of(subject, config, calibration, solve, cpi, only)
    if output is not None:
        save_figure(output, figure, force)
    return figure


@checked
@one_blas_thread()
def report(
    recording: FilePath,
    output: FilePath,
    *,
    cpi: int | None = None,
    config: BenchLike | None = None,
    calibration: FilePath | None = None,
    method: Method = "auto",
    targets: int | None = None,
    force: bool = False,
) -> None:
    """Write one HTML page on a recording: its flags, errors, tracks and maps. It needs no other file.

    Every CPI is estimated. The keywords are those of `plot`.
    """
    from tbmimo.plots.report import report_page

    solve = solver(method, targets)
    check_destination(Path(output), force, recording, config, calibration)
    report_page(Path(recording), config, calibration, solve, cpi).save(Path(output), force)
