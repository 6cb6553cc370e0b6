"""`view`, `plot` and `report`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from tbmimo.cli import options
from tbmimo.cli.output import say
from tbmimo.model.errors import InputError

Cpi = Annotated[
    int | None, typer.Option(help="The CPI whose maps are drawn, from 0 or back from -1. Default: the first.")
]


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    for command in (view, plot, report):
        app.command()(command)


def view(
    source: options.SourceName,
    config: options.OptionalConfig = None,
    calibration: options.Calibration = None,
    method: options.Method = "auto",
    targets: options.Targets = None,
    record: Annotated[Path | None, typer.Option(help="Record to this file from the first CPI on.")] = None,
    force: options.Force = False,
    host: Annotated[
        str, typer.Option(help="The address to listen on. Whoever has the URL can command the transmitter.")
    ] = "127.0.0.1",
    port: Annotated[
        int | None, typer.Option(help="0 takes a free port. Default: 8750, if it is free.")
    ] = None,
    no_browser: Annotated[bool, typer.Option("--no-browser", help="Only print the page's URL.")] = False,
) -> None:
    """Watch a board, the simulator or a recording in a browser. Closing the page mutes the transmitter."""
    from tbmimo.serving import serve

    serve(
        source,
        config,
        calibration=calibration,
        method=method,
        targets=targets,
        record=record,
        force=force,
        host=host,
        port=port,
        browser=not no_browser,
    )


def plot(
    source: Annotated[
        Path, typer.Argument(metavar="FILE", help="A bench's YAML file, a recording or a calibration.")
    ],
    output: Annotated[
        Path | None,
        typer.Option("--output", "-o", help="A .png, .svg or .pdf. Default: NAME-plot.png beside FILE."),
    ] = None,
    only: Annotated[
        list[str] | None,
        typer.Option(
            metavar="PICTURE",
            help="layout, beampattern, correlation, range-angle, theta-phi, range-doppler, levels or "
            "history. May be repeated. Default: all that apply.",
        ),
    ] = None,
    cpi: Cpi = None,
    config: options.OptionalConfig = None,
    calibration: options.Calibration = None,
    method: options.Method = "auto",
    targets: options.Targets = None,
    force: options.Force = False,
) -> None:
    """Draw a config, a recording or a calibration. It shows layout, beams, waveforms, maps or errors."""
    from tbmimo import drawing

    output = _destination(output, "-plot.png", source)
    drawing.plot(
        source,
        output,
        only=only or (),
        cpi=cpi,
        config=config,
        calibration=calibration,
        method=method,
        targets=targets,
        force=force,
    )
    say(f"Saved {output}")


def report(
    recording: Annotated[Path, typer.Argument(metavar="REC.h5", help="A recording.")],
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="The page. Default: REC.html beside the recording.")
    ] = None,
    cpi: Cpi = None,
    config: options.OptionalConfig = None,
    calibration: options.Calibration = None,
    method: options.Method = "auto",
    targets: options.Targets = None,
    force: options.Force = False,
) -> None:
    """Write one HTML page on a recording. It needs no other file."""
    from tbmimo import drawing

    output = _destination(output, ".html", recording)
    drawing.report(
        recording,
        output,
        cpi=cpi,
        config=config,
        calibration=calibration,
        method=method,
        targets=targets,
        force=force,
    )
    say(f"Saved {output}")


def _destination(output: Path | None, ending: str, source: Path) -> Path:
    """The file to write, by default beside the source."""
    if not os.path.isfile(source):  # noqa: PTH113 - Path.is_file raises on a name that is too long.
        raise InputError(
            f"There is no file {source}. Check the path; to draw a radio, capture from it first."
        )
    return output or source.with_name(source.stem + ending)
