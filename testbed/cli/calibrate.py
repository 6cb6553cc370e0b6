"""`calibrate background`, `reflector` and `loopback`."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tbmimo.cli import options
from tbmimo.cli.output import say, table, warn
from tbmimo.model.errors import InputError, TbmimoError

if TYPE_CHECKING:
    from tbmimo.calibration.outcome import Outcome
    from tbmimo.calibration.run import Run
    from tbmimo.model.arrays import RealArray
    from tbmimo.model.bench import Bench

File = Annotated[Path, typer.Option("--output", "-o", help="The calibration file to make or add to.")]
Cpis = Annotated[int | None, typer.Option(min=2, help="Captures to average. Default: what the bench needs.")]
Plot = Annotated[Path | None, typer.Option(help="Draw what was found in this .png, .svg or .pdf file.")]
Afresh = Annotated[bool, typer.Option("--force", help="Start the file afresh, and replace the picture.")]


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    group = typer.Typer(help="Measure a bench's errors.", no_args_is_help=True, rich_markup_mode=None)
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
    from tbmimo.calibration.background import measure_background

    _on_radio(measure_background, uri, _bench_for(config, output), cpis, output, plot, force, afresh=force)


def reflector(
    source: Annotated[
        str, typer.Argument(metavar="SOURCE", help="A libiio URI, sim: or a recording of the reflector.")
    ],
    output: File,
    theta: Annotated[float | None, typer.Option(metavar="DEG", help="The reflector's theta.")] = None,
    config: options.OptionalConfig = None,
    phi: Annotated[
        float | None, typer.Option(metavar="DEG", help="Its phi, unless the array is linear.")
    ] = None,
    range_m: Annotated[
        float | None,
        typer.Option(
            "--range",
            metavar="M",
            help="Its range from the transmit array.",
        ),
    ] = None,
    gate: Annotated[int | None, typer.Option(metavar="N", help="Its gate in a recording, from 0.")] = None,
    theta_std: Annotated[
        float | None,
        typer.Option(metavar="DEG", help="How well its direction is known, rms. Default: 0.2"),
    ] = None,
    splitter: Annotated[
        bool,
        typer.Option("--splitter", help="The recording is of one source, cabled to all receivers alike."),
    ] = False,
    cpis: Cpis = None,
    plot: Plot = None,
    force: Annotated[
        bool, typer.Option("--force", help="Replace the picture, or a recording's calibration.")
    ] = False,
) -> None:
    """Solve each channel's gain, phase and delay from a reflector. More angles add positions and coupling."""
    from functools import partial

    from tbmimo.calibration.recorded import Placement, from_recording
    from tbmimo.calibration.reflector import measure_reflector
    from tbmimo.model.uncertainty import SURVEY_STD_DEG
    from tbmimo.pipeline import sources
    from tbmimo.recordings.destination import check_destination

    if range_m is not None and not 0 < range_m < float("inf"):
        raise InputError(f"--range is {range_m:g}. Give the reflector's distance in metres.")
    if theta_std is not None and not 0 <= theta_std <= 45:
        raise InputError(f"--theta-std is {theta_std:g}. Give it in degrees, from 0 to 45.")
    if splitter == (theta is not None) or (splitter and (phi, theta_std) != (None, None)):
        raise InputError("Give the reflector's --theta, or else --splitter, which has no direction.")
    std_deg = SURVEY_STD_DEG if theta_std is None else theta_std
    if not sources.is_uri(source):
        check_destination(output, force, Path(source), config)
        with sources.open(source, config, cpis=cpis) as recording:
            direction = None if theta is None else _direction(recording.bench, theta, phi)
            placement = Placement(direction, range_m, gate, std_deg)
            with _reported(recording.bench, output, plot, force) as outcome:
                from_recording(recording, recording.header, placement, outcome)
        return
    if theta is None or gate is not None:
        raise InputError(
            "--gate and --splitter are for recordings. On a radio, give --range, or use calibrate loopback."
        )
    if config is None or range_m is None:
        raise InputError("On a radio, calibrate reflector needs --config and --range. Add them.")
    bench = _bench_for(config, output)
    direction = _direction(bench, theta, phi)
    look = partial(measure_reflector, direction=direction, range_m=range_m, direction_std_deg=std_deg)
    _on_radio(look, source, bench, cpis, output, plot, force, afresh=False)


def loopback(
    uri: options.Uri,
    config: options.Config,
    output: File,
    cpis: Cpis = None,
    plot: Plot = None,
    force: Afresh = False,
) -> None:
    """Through cables: name dead, swapped and clipping ports; solve gain, phase, delay and IQ errors."""
    from tbmimo.calibration.loopback import measure_loopback

    _on_radio(measure_loopback, uri, _bench_for(config, output), cpis, output, plot, force, afresh=force)


def _bench_for(config: Path, output: Path) -> "Bench":
    from tbmimo.benches import load_bench
    from tbmimo.recordings.destination import check_destination

    check_destination(output, True, config)
    return load_bench(config)


def _direction(bench: "Bench", theta: float, phi: float | None) -> "RealArray":
    from tbmimo.model.geometry import unit_vectors

    if bench.geometry.is_linear and (phi is not None or not abs(theta) < 90):
        raise InputError("The array is linear. Give a --theta between -90 and 90, and no --phi.")
    if not bench.geometry.is_linear and (phi is None or not (0 <= phi <= 180 and abs(theta) <= 360)):
        raise InputError("The array is not linear. Give --theta, and a --phi between 0 and 180.")
    return unit_vectors(theta, phi)


def _on_radio(
    procedure: "Callable[[Run], None]",
    uri: str,
    bench: "Bench",
    cpis: int | None,
    output: Path,
    plot: Path | None,
    force: bool,
    afresh: bool,
) -> None:
    from tbmimo.calibration.run import Run
    from tbmimo.pipeline.live import open_radio
    from tbmimo.recordings.calibration_file import load_calibration

    previous = load_calibration(output) if output.exists() and not afresh else None
    with _reported(bench, output, plot, force) as outcome:
        radio, header = open_radio(uri, bench)
        with radio:
            procedure(Run(radio, header, previous, cpis, outcome))


@contextmanager
def _reported(bench: "Bench", output: Path, plot: Path | None, force: bool) -> "Iterator[Outcome]":
    """An outcome to fill. It is printed and drawn however the block ends, and stored only if it ends well."""
    from tbmimo.calibration.outcome import Outcome
    from tbmimo.recordings.calibration_file import save_calibration
    from tbmimo.recordings.destination import check_destination

    if plot is not None:
        from tbmimo.plots.style import picture_format

        picture_format(plot)
        check_destination(plot, force)
    outcome, verdict = Outcome(), "FAIL"
    try:
        yield outcome
        judged = "usable, with doubts" if outcome.doubts else "pass"
        verdict = f"{judged}, but not saved"
        if outcome.calibration is not None:
            save_calibration(output, outcome.calibration)
        verdict = judged
    except TbmimoError as error:
        if output.exists():
            raise type(error)(f"{error}\n{output} is unchanged.") from error
        raise
    finally:
        say(table([*outcome.figures.items(), ("Verdict", verdict)]))
        for doubt in outcome.doubts:
            warn(f"warning: {doubt}")
        if plot is not None and (outcome.calibration or outcome.response is not None):
            from tbmimo.plots.calibration import save_outcome

            save_outcome(plot, outcome, bench, force)
    if outcome.calibration is not None:
        say(f"Saved {output}")
