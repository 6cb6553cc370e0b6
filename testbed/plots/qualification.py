"""The report of `tbmimo qualify` as a page."""

from collections.abc import Sequence
from pathlib import Path

import yaml

from tbmimo.calibration.probe import Response
from tbmimo.model.bench import Bench
from tbmimo.plots.calibration import draw_response
from tbmimo.plots.page import Page, Tone
from tbmimo.plots.style import house_figure
from tbmimo.qualification import Check

_TONES: dict[str, Tone] = {"pass": "good", "warn": "doubt", "skipped": "doubt", "FAIL": "bad"}


def save_qualification(
    path: Path,
    facts: Sequence[tuple[str, str]],
    checks: Sequence[Check],
    response: Response | None,
    bench: Bench,
    force: bool,
) -> None:
    page = Page("Bench qualification")
    page.table(facts)
    page.heading("Checks")
    page.table(
        [(check.name, check.verdict, check.figure, check.note) for check in checks],
        ("Check", "Verdict", "Figure", "Note"),
        [_TONES[check.verdict] for check in checks],
    )
    if response is not None and response.anchor is not None:
        with house_figure(11, 3.4) as figure:
            draw_response(figure, response.values[:, : bench.shape[2]], bench)
        page.figure(figure, "Each element sent alone.")
    page.heading("Config")
    page.listing(
        yaml.safe_dump(bench.config.model_dump(mode="json"), sort_keys=False, default_flow_style=None)
    )
    page.save(path, force)
