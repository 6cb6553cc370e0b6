"""`simulate` and `study`: tensor-level recordings and Monte Carlo sweeps."""

import atexit
import gc
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from tbmimo.cli.options import ConfigArgument, Force, Jobs, Output, Scheduler
from tbmimo.cli.output import say, warn
from tbmimo.model.errors import InputError
from tbmimo.model.tables import table

if TYPE_CHECKING:
    from tbmimo.pipeline.workers import Workers
    from tbmimo.studies.runner import Run
    from tbmimo.studies.summary import Row


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command()(simulate)
    app.command()(study)


def simulate(
    config: ConfigArgument,
    output: Output,
    snr_db: Annotated[
        float, typer.Option(help="Signal over noise energy in the whole tensor; inf for no noise.")
    ] = 10.0,
    cpis: Annotated[int, typer.Option(min=1, help="How many CPIs to draw.")] = 1,
    force: Force = False,
) -> None:
    """Record the scene as ideal tensors, with their truth."""
    from tbmimo.benches import load_bench
    from tbmimo.model.header import Header
    from tbmimo.recordings.destination import check_destination
    from tbmimo.recordings.writer import RecordingWriter
    from tbmimo.studies.trials import draw_trial

    bench = load_bench(config)
    check_destination(output, force, config)
    if not bench.config.scene.targets:
        warn(f"warning: {config} lists no scene.targets, so the recording holds noise alone.")
    with RecordingWriter(output, Header(bench, "simulation"), force) as writer:
        for cpi in range(cpis):
            writer.append(draw_trial(bench, cpi).frame(snr_db))
    say(f"Wrote {cpis} {'CPI' if cpis == 1 else 'CPIs'} at {snr_db:g} dB to {output}.")


def study(
    source: Annotated[
        str,
        typer.Argument(
            metavar="STUDY", help="A bench config, a study file, example1 to example5, or paper for them all."
        ),
    ],
    output: Annotated[Path, typer.Option("--output", "-o", help="The folder for CSV and plots.")] = Path(),
    method: Annotated[
        list[str] | None, typer.Option("--method", "-m", metavar="A,B", help="The methods to compare.")
    ] = None,
    trials: Annotated[int | None, typer.Option(min=1, help="Trials at each point.")] = None,
    snr_db: Annotated[
        list[str] | None, typer.Option(metavar="X,Y", help="The SNRs, such as -10,0,10.")
    ] = None,
    sweep: Annotated[
        str | None,
        typer.Option(metavar="KEY=X,Y", help="Sweep a number of the config, such as timing.pulses=8,32."),
    ] = None,
    jobs: Jobs = 1,
    scheduler: Scheduler = None,
    force: Force = False,
) -> None:
    """Measure RMSE and resolution by Monte Carlo, beside the bounds.

    Options replace what a study file says. Run an interrupted command again to go on with it.
    """
    from tbmimo.pipeline.workers import Workers
    from tbmimo.studies.catalogue import load_studies
    from tbmimo.studies.report import shortfalls, table_cells
    from tbmimo.studies.runner import Run

    # Python's last collection of garbage takes long after plotting, and a study leaves nothing to close.
    atexit.register(gc.freeze)
    options = {"methods": _items(method), "trials": trials, "snr_db": _items(snr_db), "sweep": _sweep(sweep)}
    with Workers(jobs, scheduler) as workers:
        workers.fork()
        studies = load_studies(source, {key: value for key, value in options.items() if value is not None})
        run = Run(Path(source).stem, studies, output, force)
        tables = _complete(run, workers)
    for each, rows in zip(studies, tables, strict=True):
        say(f"{each.config.title or each.name}\n{table(table_cells(each, rows))}")
        say(f"Wrote {', '.join(map(str, run.paths(each)))}.\n")
        for sentence in shortfalls(each, rows):
            warn(f"warning: {sentence}")


def _complete(run: "Run", workers: "Workers") -> "list[list[Row]]":
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    if run.trials_done:
        warn(f"Resuming: {run.trials_done} of {run.trials} trials are done.")
    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    try:
        with Progress(*columns, console=Console(stderr=True), refresh_per_second=2) as progress:
            bar = progress.add_task("Trials", total=run.trials, completed=run.trials_done)
            return run.complete(workers, lambda trials: progress.advance(bar, trials))
    except KeyboardInterrupt:
        warn(f"Stopped after {run.trials_done} of {run.trials} trials. The same command goes on from there.")
        raise


def _items(lists: list[str] | None) -> list[str] | None:
    """The items of an option that may be repeated, and that takes several between commas."""
    return [item.strip() for text in lists for item in text.split(",")] if lists else None


def _sweep(text: str | None) -> dict[str, object] | None:
    if text is None:
        return None
    key, equals, values = text.partition("=")
    if not equals:
        raise InputError(f"--sweep {text} has no values. Write it as KEY=X,Y, such as timing.pulses=8,32.")
    return {"key": key.strip(), "values": _items([values])}
