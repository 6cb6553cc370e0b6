"""`capture` and `estimate`."""

import json
import math
import sys
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from tbmimo.cli import options
from tbmimo.cli.output import say, warn
from tbmimo.model.errors import InputError, import_extra
from tbmimo.model.tables import result_text

if TYPE_CHECKING:
    from tbmimo.model.frame import Frame
    from tbmimo.model.protocols import Source
    from tbmimo.model.result import Result
    from tbmimo.pipeline.workers import Workers

Raw = Annotated[bool, typer.Option("--raw", help="Record the raw IQ too, so that it can be processed again.")]


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command()(capture)
    app.command()(estimate)


def capture(
    uri: options.Uri,
    config: options.Config,
    output: options.Output,
    cpis: Annotated[
        int, typer.Option(min=1, help="How many CPIs (coherent processing intervals) to record.")
    ] = 10,
    calibration: options.Calibration = None,
    raw: Raw = False,
    force: options.Force = False,
) -> None:
    """Transmit, and record tensors from a board or the simulator."""
    from tbmimo.cli.display import Progress
    from tbmimo.pipeline import sources
    from tbmimo.recordings.destination import check_destination

    if not sources.is_uri(uri):
        raise InputError(f"{uri} is not a radio. A board is written ip:HOST, and the simulator sim:")
    check_destination(output, force, config, calibration)
    progress = Progress()
    source = sources.open(uri, config, calibration=calibration, cpis=cpis, raw=raw)
    with source, _recorded(source, output, force) as frames:
        for frame in frames:
            progress.note(frame.flags, frame.time_s)
            if sys.stderr.isatty():
                print(f"{progress}\x1b[K", end="\r", file=sys.stderr, flush=True)
        warn(str(progress))


def estimate(
    context: typer.Context,
    names: Annotated[
        list[str],
        typer.Argument(metavar="SOURCE...", help="A libiio URI, sim: for the simulator, or recordings."),
    ],
    config: options.OptionalConfig = None,
    calibration: options.Calibration = None,
    method: options.Method = "auto",
    targets: options.Targets = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print one JSON object for each CPI.")] = False,
    cpis: Annotated[
        str | None,
        typer.Option(
            metavar="N|A:B",
            help=(
                "The first N CPIs, or those from A up to B, counted from 0. Default: all of a recording, 10 "
                "from the simulator, and a board until Ctrl-C."
            ),
        ),
    ] = None,
    gates: Annotated[
        str | None,
        typer.Option(metavar="A:B", help="A recording's range gates from A up to B, counted from 0."),
    ] = None,
    follow: Annotated[bool, typer.Option("--follow", help="Follow a recording while it is written.")] = False,
    paced: Annotated[bool, typer.Option("--paced", help="Replay at the recorded pace.")] = False,
    false_alarm: Annotated[
        float | None,
        typer.Option(help="The chance that noise alone gives a target in one CPI. Default: 0.002"),
    ] = None,
    reshape: Annotated[
        str | None,
        typer.Option(
            metavar="F|T", help="Make vandermonde use this one of the paper's two reshapes of the tensor."
        ),
    ] = None,
    output: Annotated[
        Path | None, typer.Option("--output", "-o", help="Save the results as .csv, .jsonl or .mat.")
    ] = None,
    record: Annotated[
        Path | None, typer.Option(help="Also record the tensors to this HDF5 file, as capture does.")
    ] = None,
    raw: Raw = False,
    force: options.Force = False,
    jobs: options.Jobs = 1,
    scheduler: options.Scheduler = None,
    track: Annotated[
        bool, typer.Option("--track", help="Follow targets from CPI to CPI, and number them.")
    ] = False,
) -> None:
    """Find the targets of a board, the simulator or recordings."""
    from tbmimo import estimation
    from tbmimo.pipeline import sources
    from tbmimo.recordings.destination import check_destination
    from tbmimo.recordings.results import ResultWriter

    if is_batch := len(names) > 1 or scheduler is not None:
        from tbmimo.pipeline.workers import Workers

        workers = context.with_resource(Workers(jobs, scheduler))
        workers.fork()
    if track:
        import_extra("stonesoup", "track", "--track")
    for destination in filter(None, (record, output)):
        check_destination(destination, force, *map(Path, names), config, calibration)
    settings: dict[str, Any] = {"reshape": reshape and reshape.upper()}
    if false_alarm is not None:
        settings["false_alarm"] = false_alarm
    solve = estimation.solver(method, targets, **settings)
    selection: dict[str, Any] = {
        "cpis": options.selection(cpis, "--cpis"),
        "gates": options.selection(gates, "--gates"),
    }
    if is_batch:
        if follow or paced or record or any(map(sources.is_uri, names)):
            raise InputError(
                "A radio, --follow, --paced and --record take one SOURCE. Run them one at a time."
            )
        # A worker has a working folder of its own.
        config, calibration = (path and path.absolute() for path in (config, calibration))
    opened: Callable[[str], Source] = partial(
        sources.open, config=config, calibration=calibration, raw=raw, follow=follow, paced=paced, **selection
    )
    with ExitStack() as stack:
        writer = None if output is None else stack.enter_context(ResultWriter(output, force))
        results = _batch(names, opened, solve, track, workers) if is_batch else None
        if results is None:
            source = stack.enter_context(opened(names[0]))
            solve = estimation.tracked(solve, source.bench) if track else solve
            frames = stack.enter_context(_recorded(source, record, force)) if record else iter(source)
            results = (("", solve(frame)) for frame in frames)
        live = sources.is_uri(names[0]) or follow
        for name, result in _shown(results, as_json, live, in_place=live or paced):
            if writer is not None:
                writer.append(result, name)


def _shown(
    results: "Iterator[tuple[str, Result]]", as_json: bool, live: bool, in_place: bool
) -> "Iterator[tuple[str, Result]]":
    from tbmimo.cli.display import Progress, screen
    from tbmimo.recordings.results import result_json

    progress = Progress()
    with screen(in_place and not as_json) as show:
        for name, result in results:
            progress.note(result.flags, result.time_s or math.nan)
            yield name, result
            if as_json:
                say(json.dumps(result_json(result) | ({"source": name} if name else {})))
            else:
                show((f"{name} " if name else "") + result_text(result) + (f"\n  {progress}" if live else ""))
    if live and as_json:
        warn(str(progress))


def _batch(
    names: list[str],
    opened: "Callable[[str], Source]",
    solve: "Callable[[Frame], Result]",
    track: bool,
    workers: "Workers",
) -> "Iterator[tuple[str, Result]]":
    """Every recording that can be read is done, even if one before it cannot."""
    from tbmimo.estimation import estimate_all

    paths = [str(Path(name).absolute()) for name in names]
    failed = 0
    for name, (results, failure) in zip(
        names, workers.map(partial(estimate_all, opened, solve, track), paths), strict=True
    ):
        yield from ((name, result) for result in results)
        if failure:
            warn(f"error: {name}: {failure}")
            failed += 1
    if failed:
        raise InputError(f"{failed} of {len(names)} recordings could not be done; see above.")


@contextmanager
def _recorded(source: "Source", path: Path, force: bool) -> "Iterator[Iterator[Frame]]":
    """The source's frames, each recorded as it passes. However it ends, the radio is muted first."""
    from tbmimo.pipeline.recorder import Recorder

    recorder = Recorder(path, source.header, force)

    def frames() -> "Iterator[Frame]":
        for frame in source:
            recorder.append(frame)
            yield frame

    with ExitStack() as stack:
        stack.callback(
            lambda: warn(
                f"Recorded {recorder.committed} CPIs" + (f" in {path}" if recorder.committed else "")
            )
        )
        stack.enter_context(recorder)
        stack.enter_context(source)
        yield frames()
