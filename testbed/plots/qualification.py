"""The report of `tbmimo qualify` as a page."""

from collections.abc import Sequence
from pathlib import Path

import yaml
from matplotlib.figure import Figure

from tbmimo.dsp.chain.schedule import gate_m
from tbmimo.model.bench import Bench
from tbmimo.plots.calibration import draw_response
from tbmimo.plots.page import Page, Tone
from tbmimo.plots.style import house_figure
from tbmimo.qualification import Check, Qualification
from tbmimo.qualification.listening import Heard
from tbmimo.qualification.procedure import LAST_CHECK

_TONES: dict[str, Tone] = {"pass": "good", "warn": "doubt", "skipped": "doubt", "FAIL": "bad"}


def save_qualification(
    path: Path,
    facts: Sequence[tuple[str, str]],
    checks: Sequence[Check],
    measured: Qualification,
    bench: Bench,
    force: bool,
) -> None:
    page = Page("Bench qualification")
    page.verdict(*_verdict(checks))
    for check in checks:
        if check.verdict == "FAIL":
            page.paragraph(f"{check.name}: {check.note}")
    page.table(facts)
    page.heading("Checks")
    page.table(
        [(check.name, check.verdict, check.figure, *check.limits, check.note) for check in checks],
        ("Check", "Verdict", "Figure", "Warns beyond", "Fails beyond", "Note"),
        [_TONES[check.verdict] for check in checks],
    )
    if (response := measured.response) is not None and response.anchor is not None:
        with house_figure(11, 3.4) as figure:
            draw_response(figure, response.values[:, : bench.shape[2]], gate_m(bench.config))
        page.figure(figure, "Each element sent alone.")
    if measured.heard is not None:
        with house_figure(11, 3.4) as figure:
            _draw_heard(figure, measured.heard)
        page.figure(figure, "What the receivers hear with the transmitter off.")
    page.heading("Config")
    page.listing(
        yaml.safe_dump(bench.config.model_dump(mode="json"), sort_keys=False, default_flow_style=None)
    )
    page.save(path, force)


def _verdict(checks: Sequence[Check]) -> tuple[str, Tone]:
    failed, warned, skipped = (
        ", ".join(check.name for check in checks if check.verdict == verdict)
        for verdict in ("FAIL", "warn", "skipped")
    )
    if failed:
        return f"The bench fails: {failed}.", "bad"
    if not checks or checks[-1].name != LAST_CHECK:
        return "No verdict: the qualification was cut short.", "bad"
    text = f"The bench passes, with warnings: {warned}." if warned else "The bench passes."
    return f"{text} Not checked: {skipped}." if skipped else text, "doubt" if warned else "good"


def _draw_heard(figure: Figure, heard: Heard) -> None:
    spectrum, power = figure.subplots(1, 2)
    spectrum.plot(heard.frequency_hz / 1e6, heard.peak_dbfs, label="peak: bursts")
    spectrum.plot(heard.frequency_hz / 1e6, heard.steady_dbfs, label="median: spurs")
    spectrum.set(xlabel="Offset from the carrier (MHz)", ylabel="Level in a bin (dBFS)")
    spectrum.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=2)
    power.plot(heard.block_dbfs)
    power.set(xlabel="Block of 256 samples, capture after capture", ylabel="Power (dBFS)")
