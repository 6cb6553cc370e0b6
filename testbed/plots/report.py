"""`tbmimo report`: one recording as one HTML page."""

import math
from collections import Counter
from datetime import UTC, datetime
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import yaml
from rich.console import Console
from rich.progress import track

from tbmimo.benches import BenchLike
from tbmimo.estimation import tracked
from tbmimo.marks import Solver
from tbmimo.model.arguments import FilePath
from tbmimo.model.flags import EXPLANATIONS, Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.result import Result
from tbmimo.model.tables import target_rows
from tbmimo.pipeline import sources
from tbmimo.plots.page import Page
from tbmimo.plots.sheet import bench_panels, frame_panels, from_cpi, history_panels, sheet
from tbmimo.plots.style import house_figure
from tbmimo.plots.survey import Errors, Survey
from tbmimo.plots.tracks import MIN_POINTS, draw_tracks
from tbmimo.recordings.reader import Recording


def report_page(
    path: Path, config: BenchLike | None, calibration: FilePath | None, solve: Solver, cpi: int | None
) -> Page:
    """Estimate every CPI, one at a time, and draw the maps of one."""
    with Recording(path) as recording:
        count, finished = len(recording), recording.finished
    with sources.open(path, config, calibration=calibration, cpis=from_cpi(cpi, count)) as source:
        shown = next(iter(source))
    survey, terminal = Survey(), Console(stderr=True)
    with sources.open(path, config, calibration=calibration, cpis=count) as source:
        header, in_turn = source.header, solve
        if count >= MIN_POINTS and np.isfinite(shown.range_m).all() and find_spec("stonesoup"):
            in_turn = tracked(solve, header.bench)
        for frame in track(source, "Estimating", count, console=terminal, disable=not terminal.is_terminal):
            survey.add(frame, in_turn(frame))

    page = Page(f"tbmimo report: {path.name}")
    if not finished:
        page.paragraph("The recording was not closed: its writer was killed, or is still at work.", "doubt")
    if survey.cpis < count:
        page.paragraph(f"{count - survey.cpis} of {count} CPIs are damaged and are left out.", "bad")
    _summary(page, header, survey, shown)
    _flags(page, survey)
    _calibration(page, header, survey)
    _errors(page, survey, shown)
    page.heading("Angle history")
    thinned = f" One CPI in {survey.stride} is drawn; the tables count them all." if survey.stride > 1 else ""
    page.figure(
        sheet(history_panels(header.bench, survey.history)),
        f"Estimates, with bars of one standard deviation.{thinned}",
    )
    _tracks(page, header, survey)
    _one_cpi(page, shown, solve(shown))
    page.heading("Bench")
    page.figure(sheet(bench_panels(header)), "The array as configured, and what it sends.")
    settings = header.bench.config.model_dump(mode="json", exclude_defaults=True)
    page.listing(yaml.safe_dump(settings, sort_keys=False, default_flow_style=None, allow_unicode=True))
    page.paragraph(f"Settings at their defaults are left out. Written by tbmimo {version('tbmimo')}.")
    return page


def _summary(page: Page, header: Header, survey: Survey, frame: Frame) -> None:
    gates, *shape = frame.gates.shape
    rows = [
        ("Origin", header.origin),
        ("CPIs", str(survey.cpis)),
        (
            "Tensor",
            f"S x K x N x Q = {' x '.join(map(str, shape))}, in {gates} range gate{'s' * (gates > 1)}",
        ),
        ("Method", "; ".join(f"{name} in {_share(n, survey.cpis)}" for name, n in survey.methods.items())),
        ("Targets found", _tally(survey.target_counts, survey.cpis)),
    ]
    if survey.times_s is not None:
        first_s, last_s = survey.times_s
        rows.insert(1, ("Time", f"{_utc(first_s)}, for {last_s - first_s:.1f} s"))
    if (radio := header.radio) is not None:
        tuning = f"{radio.carrier_hz / 1e9:g} GHz, {radio.sample_rate_hz / 1e6:g} MS/s"
        gains = f"transmit gain {radio.tx_gain_db:g} dB, receive gain {radio.rx_gain_db:g} dB"
        rows.insert(1, ("Radio", ", ".join(filter(None, (radio.board, radio.identity, tuning, gains)))))
    page.table(rows)


def _flags(page: Page, survey: Survey) -> None:
    page.heading("Flags")
    if not survey.flagged:
        page.paragraph("No CPI has a flag.", "good")
        return
    page.paragraph(f"Flags stand on {_share(survey.flagged, survey.cpis)}.", "doubt")
    page.table(
        [(flag, _share(n, survey.cpis), EXPLANATIONS[flag]) for flag, n in survey.flags.most_common()],
        ("flag", "raised in", "what it means"),
    )


def _calibration(page: Page, header: Header, survey: Survey) -> None:
    page.heading("Calibration")
    if survey.flags[Flag.UNCALIBRATED]:
        page.paragraph("Channel errors are not corrected, so angles may be far off.", "bad")
    if stale := survey.flags[Flag.STALE_CALIBRATION]:
        page.paragraph(f"The calibration is stale in {_share(stale, survey.cpis)}.", "bad")
    rows = [("Receive phases", "trusted" if header.bench.rx_calibrated else "not trusted")]
    if (calibration := header.calibration) is None:
        page.table([("Calibration", "none"), *rows])
        return
    parts = {
        "empty scene": calibration.background,
        "IQ imbalance": calibration.image,
        "transmit elements": calibration.tx,
        "receivers": calibration.rx,
        "gains of the tensor's channels": calibration.channel_gain,
    }
    measured = _utc(calibration.time_s)
    if survey.times_s is not None and (age_s := survey.times_s[0] - calibration.time_s) >= 0:
        measured += f", {age_s:.0f} s before the first CPI"
    corrects = ", ".join(name for name, part in parts.items() if part is not None)
    page.table([("Measured", measured), ("Corrects", corrects), *rows])


def _errors(page: Page, survey: Survey, frame: Frame) -> None:
    page.heading("Errors against the truth")
    if frame.truth is None:
        page.paragraph("The truth is not known: only simulations record it.")
        return
    missed = sum(score.present - score.found for score in survey.scores)
    page.paragraph(
        f"Over all CPIs, true targets missed: {missed}; estimates too many: {survey.spurious}.",
        "doubt" if missed or survey.spurious else "",
    )
    rows = []
    for number, score in enumerate(survey.scores):
        target = [str(number), _share(score.found, score.present)]
        lines = [
            [name, f"{getattr(score.truth, name):z.5g}", *_error_cells(errors)]
            for name, errors in score.errors.items()
        ] or [["theta_deg", f"{score.truth.theta_deg:z.5g}", *["-"] * 5]]
        rows += [(["", ""] if index else target) + line for index, line in enumerate(lines)]
    if rows:
        columns = "target, paired in, quantity, first truth, bias, RMSE, worst, stated std, within 2 std"
        page.table(rows, columns.split(", "))
        page.paragraph(
            "Estimates are paired with true targets one to one, however far apart, and flagged CPIs count. "
            "Where error bars are honest, about 95 % of errors lie within two standard deviations."
        )


def _error_cells(errors: Errors) -> list[str]:
    sizes = errors.total / errors.count, math.sqrt(errors.squares / errors.count), errors.worst
    cells = [f"{size:z.3g}" for size in sizes]
    if not errors.stated:
        return [*cells, "-", "-"]
    stated = math.sqrt(errors.variances / errors.stated)
    return [*cells, f"{stated:.3g}", f"{100 * errors.within_two / errors.stated:.0f} %"]


def _tracks(page: Page, header: Header, survey: Survey) -> None:
    estimates = [
        target for moment in survey.history for target in moment.targets if target.range_m is not None
    ]
    if not estimates or survey.cpis < MIN_POINTS:
        return
    page.heading("Tracks")
    if estimates[0].track is None:
        page.paragraph("To see tracks here, install tbmimo's extra named track.")
        return
    truth = [target for moment in survey.history for target in moment.truth if target.range_m is not None]
    with house_figure(9, 6) as figure:
        draw_tracks(figure.subplots(), header.bench, estimates, truth)
    page.figure(figure, "Each CPI's estimates, joined by their track. A ring marks where a track ends.")


def _one_cpi(page: Page, frame: Frame, result: Result) -> None:
    page.heading(f"CPI {frame.cpi}")
    if result.flags:
        page.paragraph(f"Flags: {' '.join(result.flags)}", "doubt")
    if result.targets:
        columns, *rows = target_rows(result.targets)
        page.table(rows, columns)
    else:
        page.paragraph("No targets.")
    page.figure(
        sheet(frame_panels(frame, result)), "Power in dB below each map's own peak, and channel levels."
    )


def _share(count: int, total: int) -> str:
    return f"{count} of {total} CPIs"


def _tally(counts: Counter[int], total: int) -> str:
    return "; ".join(f"{targets} in {_share(cpis, total)}" for targets, cpis in sorted(counts.items()))


def _utc(time_s: float) -> str:
    try:
        return f"{datetime.fromtimestamp(time_s, UTC):%Y-%m-%d %H:%M:%S} UTC"
    except (ValueError, OverflowError, OSError):
        return "at an unknown time"
