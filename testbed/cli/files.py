"""`import`, `info`, `recover` and `export`."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from tbmimo.cli import options
from tbmimo.cli.output import say, table, warn

RecordingArgument = Annotated[Path, typer.Argument(metavar="REC", help="A recording.")]


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("import")(import_)
    for command in (info, recover, export):
        app.command()(command)


def import_(
    data: Annotated[Path, typer.Argument(metavar="DATA", help="A .npy, .npz, .mat, HDF5 or SigMF file.")],
    config: options.Config,
    output: options.Output,
    axes: Annotated[
        str | None,
        typer.Option(
            metavar="S,K,N,Q",
            help="The array's axes in order: S subarray, K beam, N receiver, Q pulse, G range gate, C CPI. "
            "Those of size 1 may be left out. Default: S,K,N,Q",
        ),
    ] = None,
    variable: Annotated[
        str | None, typer.Option(metavar="NAME", help="Which array to take, where several would fit.")
    ] = None,
    calibration: options.Calibration = None,
    force: options.Force = False,
) -> None:
    """Make a recording from another program's tensors or raw IQ."""
    from tbmimo.benches import load_bench
    from tbmimo.importing import import_data
    from tbmimo.recordings.destination import check_destination

    check_destination(output, force, data, config, calibration)
    _report(import_data(data, load_bench(config), output, axes, variable, force, calibration), output)


def info(path: RecordingArgument, as_json: options.Json = False) -> None:
    """Describe a recording, and check each of its CPIs."""
    from tbmimo.recordings.reader import Recording
    from tbmimo.recordings.summary import summarise

    with Recording(path) as recording:
        summary = summarise(recording)
    say(json.dumps(summary) if as_json else table(row for row in _described(summary) if row[1]))


def recover(path: RecordingArgument, output: options.Output, force: options.Force = False) -> None:
    """Save every sound CPI of a crashed or damaged recording."""
    from tbmimo.recordings.export import save_frames
    from tbmimo.recordings.reader import Recording

    with Recording(path) as recording:
        _report(save_frames(output, recording.header, recording, force, path), output)


def export(
    path: RecordingArgument,
    output: Annotated[
        Path,
        typer.Option("--output", "-o", help="Tensors: .npy or .mat. Raw IQ: .sigmf-meta. A recording: .h5"),
    ],
    cpis: Annotated[str | None, typer.Option(metavar="N|A:B", help="The first N CPIs, or a slice.")] = None,
    gates: Annotated[str | None, typer.Option(metavar="N|A:B", help="One gate, or a slice.")] = None,
    force: options.Force = False,
) -> None:
    """Write a recording's tensors or raw IQ for other programs."""
    from tbmimo.recordings import export as formats
    from tbmimo.recordings.reader import Recording

    with Recording(path, options.selection(cpis, "--cpis"), options.selection(gates, "--gates")) as recording:
        _report(formats.export(recording, output, force), output)


def _report(count: int, output: Path) -> None:
    warn(f"Wrote {count} CPI{'s' * (count != 1)} to {output}")


def _described(summary: dict[str, Any]) -> list[tuple[str, str]]:
    """The summary's lines; one with nothing to say is empty."""
    config, radio, times = summary["config"], summary["radio"], summary["time_s"]
    carrier_hz, calibrated_s = config["carrier_hz"], summary["calibration_time_s"]
    shape = " x ".join(map(str, summary["shape"].values()))
    unfinished = "not closed: still being written, or killed. For other programs, use tbmimo recover."
    return [
        ("origin", f"{summary['origin']}, format version {summary['format_version']}"),
        ("state", "finished" if summary["finished"] else unfinished),
        ("CPIs", str(summary["cpis"])),
        ("damaged CPIs", ", ".join(map(str, summary["damaged"]))),
        (
            "each CPI",
            f"G x S x K x N x Q = {shape}, {summary['dtype']}",
        ),
        ("range", _filled("{:.1f} to {:.1f} m", summary["range_m"])),
        ("raw IQ", _filled("{} channels of {} samples", summary["raw_shape"])),
        ("started", f"{_date(times[0])}, over {times[1] - times[0]:.3g} s" if times else ""),
        ("carrier", f"{carrier_hz / 1e9:g} GHz" if carrier_hz else ""),
        ("multiplexing", config["timing"]["multiplexing"]),
        ("radio", f"{radio['board']} at {radio['sample_rate_hz'] / 1e6:g} MS/s" if radio else ""),
        ("calibration", "none" if calibrated_s is None else f"from {_date(calibrated_s)}"),
        ("flags", ", ".join(f"{flag} in {count}" for flag, count in summary["flags"].items()) or "none"),
        ("true theta, deg", ", ".join(f"{target['theta_deg']:g}" for target in summary["truth"] or ())),
    ]


def _filled(template: str, values: list[float] | None) -> str:
    return "" if values is None else template.format(*values)


def _date(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
