"""`qualify`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tbmimo.cli import options
from tbmimo.cli.output import say, table
from tbmimo.model.errors import HardwareError

if TYPE_CHECKING:
    from tbmimo.model.header import Header
    from tbmimo.qualification import Check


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
    from tbmimo.benches import load_bench
    from tbmimo.pipeline.live import open_radio
    from tbmimo.qualification import Qualification
    from tbmimo.recordings.destination import check_destination

    if output is not None:
        check_destination(output, force, config)
    radio, header = open_radio(uri, load_bench(config))
    qualification, checks = Qualification(radio, header, cpis), list["Check"]()
    try:
        with radio:
            checks.extend(qualification.run())
    finally:
        facts = _facts(uri, header)
        say(table(facts) + "\n")
        say(table((check.name, check.verdict, check.figure) for check in checks))
        say("".join(f"\n{check.name}: {check.note}" for check in checks if check.note))
        if output is not None:
            from tbmimo.plots.qualification import save_qualification

            save_qualification(output, facts, checks, qualification, header.bench, force)
            say(f"Saved {output}")
    if failed := [check.name for check in checks if check.verdict == "FAIL"]:
        raise HardwareError(f"The bench fails: {', '.join(failed)}. The notes above say what to do.")
    say("The bench passes.")


def _facts(uri: str, header: "Header") -> list[tuple[str, str]]:
    """What whoever reads a bug report asks first."""
    import platform
    from datetime import UTC, datetime
    from importlib.metadata import version

    radio = header.radio
    assert radio is not None
    packages = ", ".join(f"{name} {version(name)}" for name in ("tbmimo", "pyadi-iio", "pylibiio", "numpy"))
    return [
        ("Board", f"{radio.board} at {uri}, identity {radio.identity or 'unknown'}"),
        ("Tuning", f"{radio.carrier_hz / 1e9:.6g} GHz, {radio.sample_rate_hz / 1e6:.6g} MS/s"),
        ("Gains", f"transmit {radio.tx_gain_db:g} dB, receive {radio.rx_gain_db:g} dB"),
        ("Software", f"{packages}, Python {platform.python_version()} on {platform.system()}"),
        ("Time", datetime.now(UTC).isoformat(" ", "seconds")),
    ]
