"""`calibrate background`, `reflector` and `loopback`."""

from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from tbmimo.cli import options
from tbmimo.cli.output import say, warn
from tbmimo.findings import Findings
from tbmimo.model.errors import TbmimoError
from tbmimo.model.tables import table

File = Annotated[Path, typer.Option("--output", "-o", help="The calibration file to make or add to.")]
Cpis = Annotated[int | None, typer.Option(min=2, help="Captures to average. Default: what the bench needs.")]
Plot = Annotated[Path | None, typer.Option(help="Draw what was found in this .png, .svg or .pdf file.")]
Afresh = Annotated[
    bool, typer.Option("--force", help="Discard what the calibration file holds, and replace the picture.")
]


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    group = typer.Typer(
        help="Measure a bench's leakage and channel errors.", no_args_is_help=True, rich_markup_mode=None
    )
    for command in (background, reflector, loopback):
        group.command()(command)
    app.add_typer(group, name="calibrate")


def background(
    uri: options.Uri,
    config: options.Config,
    output: File,
    cpis: Cpis = None,
    plot: Plot = None,
    force: Afresh = False,
) -> None:
    """Measure the empty scene: its leakage and clutter. Do this first."""
    from tbmimo.calibrating import calibrate_background

    _shown(lambda: calibrate_background(uri, config, output, cpis=cpis, plot=plot, force=force), output)


def reflector(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A libiio URI, sim: or a recording of the reflector.")
    ],
    output: File,
    theta: Annotated[
        float | None,
        typer.Option(
            metavar="DEG",
            help="The reflector's angle from broadside; on a planar or 3-D array, its azimuth.",
        ),
    ] = None,
    config: options.OptionalConfig = None,
    phi: Annotated[
        float | None, typer.Option(metavar="DEG", help="Its angle from +z. Not for a linear array.")
    ] = None,
    range_m: Annotated[
        float | None,
        typer.Option(
            "--range", metavar="M", help="Its distance from the middle of the transmit array, in metres."
        ),
    ] = None,
    gate: Annotated[
        int | None,
        typer.Option(metavar="N", help="Its range gate in a recording, from 0. Default: the strongest."),
    ] = None,
    theta_std: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="The rms error of the angle that you give. Default: 0.2"),
    ] = None,
    splitter: Annotated[
        bool,
        typer.Option("--splitter", help="The recording is of one source, cabled to all receivers alike."),
    ] = False,
    cpis: Cpis = None,
    plot: Plot = None,
    force: Annotated[
        bool,
        typer.Option(
            "--force", help="Replace the picture; and, when calibrating from a recording, the output."
        ),
    ] = False,
) -> None:
    """Solve each channel's gain, phase and delay from a reflector. More angles add positions and coupling."""
    from tbmimo.calibrating import calibrate_reflector

    _shown(
        lambda: calibrate_reflector(
            source,
            config,
            output,
            theta_deg=theta,
            phi_deg=phi,
            range_m=range_m,
            theta_std_deg=theta_std,
            gate=gate,
            splitter=splitter,
            cpis=cpis,
            plot=plot,
            force=force,
        ),
        output,
    )


def loopback(
    uri: options.Uri,
    config: options.Config,
    output: File,
    cpis: Cpis = None,
    plot: Plot = None,
    force: Afresh = False,
) -> None:
    """Through cables: name dead, swapped and clipping ports; solve gain, phase, delay and IQ errors."""
    from tbmimo.calibrating import calibrate_loopback

    _shown(lambda: calibrate_loopback(uri, config, output, cpis=cpis, plot=plot, force=force), output)


def _shown(step: Callable[[], Findings], output: Path) -> None:
    """Run a step, and print what it found however it ends."""
    try:
        _show(step())
    except TbmimoError as error:
        if error.findings is not None:
            _show(error.findings)
        raise
    say(f"Saved {output}")


def _show(findings: Findings) -> None:
    say(table([*findings.figures.items(), ("Verdict", findings.verdict)]))
    for doubt in findings.warnings:
        warn(f"warning: {doubt}")
