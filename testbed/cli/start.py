"""`demo`, `init` and `check`."""

from pathlib import Path
from typing import Annotated

import typer

from tbmimo.cli import options
from tbmimo.cli.output import say, warn
from tbmimo.model.errors import InputError
from tbmimo.model.tables import table

DEMO_CPIS = 3


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    for command in (demo, init, check):
        app.command()(command)


def demo(
    folder: Annotated[
        Path, typer.Option("--output", "-o", help="The folder for the recording and the picture.")
    ] = Path(),
    force: Annotated[bool, typer.Option("--force", help="Replace the last demo's files.")] = False,
) -> None:
    """Run a simulated bench from samples to angles, and draw it. Needs no hardware."""
    import itertools

    from tbmimo import estimation
    from tbmimo.pipeline import sources
    from tbmimo.plots import save_overview
    from tbmimo.recordings.destination import check_destination
    from tbmimo.recordings.writer import RecordingWriter
    from tbmimo.starters import starter_path

    # An earlier demo's files stay, and this one's take the next free name.
    for number in itertools.count(1):
        stem = "tbmimo-demo" + (f"-{number}" if number > 1 else "")
        recording, picture = folder / f"{stem}.h5", folder / f"{stem}.png"
        if force or not (recording.exists() or picture.exists()):
            break
    check_destination(picture, force)
    with (
        sources.open("sim:", starter_path("sim"), cpis=DEMO_CPIS) as source,
        RecordingWriter(recording, source.header, force) as writer,
    ):
        for frame in source:
            writer.append(frame)
    result = estimation.estimate(frame)
    rows = [["theta_deg", "truth", "error", "std", "doppler", "truth", "range_m", "truth"]]
    for found in result.targets:
        true = min(frame.truth or (), key=lambda target: abs(target.theta_deg - found.theta_deg))
        angles = (found.theta_deg, true.theta_deg, found.theta_deg - true.theta_deg, found.theta_std_deg)
        rows.append([f"{value:z.3f}" for value in (*angles, found.doppler, true.doppler)])
        rows[-1] += [f"{value:.1f}" for value in (found.range_m, true.range_m)]
    save_overview(picture, frame, result)
    say(
        f"A simulated bench, S x K x N x Q = {' x '.join(map(str, frame.tensor.shape))}, by "
        f"{result.method}:\n"
    )
    say(table(rows))
    say(f"\nSaved {recording} and {picture}. Next: tbmimo estimate {recording}")


def init(
    board: Annotated[
        str,
        typer.Argument(
            metavar="BOARD",
            help="sim, pluto, fmcomms2, fmcomms5, adrv9009-zu11eg, ad9081, quad-mxfe or phaser.",
        ),
    ],
    room: Annotated[
        bool, typer.Option("--room", help="Set it up for indoors, with a simulated room as its scene.")
    ] = False,
) -> None:
    """Print a commented, working config for a board."""
    from tbmimo.starters import starter_text

    say(starter_text(board, room).rstrip())


def check(config: options.ConfigArgument) -> None:
    """Show what a config can do and every limit that it breaks. Opens no device."""
    from tbmimo import checking

    findings = checking.check(config)
    say(table(findings.figures.items()))
    for text in findings.warnings:
        warn(f"warning: {text}")
    if findings.violations:
        raise InputError("\n  ".join([f"{config} breaks these limits:", *findings.violations]))
    say("\nNo limit is broken.")
