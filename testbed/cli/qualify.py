"""`qualify`."""

from pathlib import Path
from typing import Annotated

import typer

from tbmimo.cli import options
from tbmimo.cli.output import say
from tbmimo.findings import Findings
from tbmimo.model.errors import HardwareError, TbmimoError
from tbmimo.model.tables import table


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command()(qualify)


def qualify(
    uri: options.Uri,
    config: options.Config,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Also write the report as one HTML page.")
    ] = None,
    cpis: Annotated[int, typer.Option(min=4, help="Captures for each of the longer checks.")] = 16,
    force: options.Force = False,
) -> None:
    """Test a board and its cabling: run this first. It transmits. Exits with 3 if any check fails."""
    from tbmimo import boards

    try:
        findings = boards.qualify(uri, config, output, cpis=cpis, force=force)
    except TbmimoError as error:
        if error.findings is not None:
            _show(error.findings)
        raise
    _show(findings)
    if output is not None:
        say(f"Saved {output}")
    if failed := [name for name, verdict in findings.verdicts.items() if verdict == "FAIL"]:
        raise HardwareError(f"The bench fails: {', '.join(failed)}. The notes above say what to do.")
    say("The bench passes.")


def _show(findings: Findings) -> None:
    figures, verdicts = findings.figures, findings.verdicts
    say(table(fact for fact in figures.items() if fact[0] not in verdicts) + "\n")
    say(table((name, verdict, figures[name]) for name, verdict in verdicts.items()))
    say("".join(f"\n{note}" for note in (*findings.violations, *findings.warnings)))
