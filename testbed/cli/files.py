"""`import`, `info`, `recover` and `export`."""

import json
from datetime import UTC, datetime
from pathlib import Path
from typing import Annotated, Any

import typer

from tbmimo.cli import options
from tbmimo.cli.output import say, warn
from tbmimo.model.tables import table

RecordingArgument = Annotated[Path, typer.Argument(metavar="REC", help="A recording.")]


def register(app: typer.Typer) -> None:
    """Add this module's commands."""
    app.command("import")(import_)
    for command in (info, recover, export):
        app.command()(command)


def import_(
    data: Annotated[
        list[Path],
        typer.Argument(
            metavar="DATA...",
            help="A .npy, .npz, .mat, HDF5 or SigMF file; bare samples; a file for each channel; "
            "or a DCA1000 .bin and its .cfg.",
        ),
    ],
    config: options.Config,
    output: options.Output,
    axes: Annotated[
        str | None,
        typer.Option(
            metavar="S,K,N,Q",
            help="The array's axes in order: S subarray, K beam, N receiver, Q pulse, G range gate, "
            "T fast time of an FMCW chirp, C CPI, I for I and Q. Letters run together, as in Q,SN,T, are one "
            "axis. Those of size 1 may be left out. Default: S,K,N,Q",
        ),
    ] = None,
    variable: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Which array or SigMF recording to take, where several would fit."),
    ] = None,
    dtype: Annotated[
        str | None,
        typer.Option(
            metavar="TYPE", help="The type of bare samples, such as cf32, ci16 or cu8. Default: the suffix."
        ),
    ] = None,
    calibration: options.Calibration = None,
    force: options.Force = False,
) -> None:
    """Make a recording from another program's data. That may be tensors, FMCW cubes or raw IQ."""
    from tbmimo.files import import_data

    count = import_data(
        data, config, output, axes=axes, variable=variable, dtype=dtype, calibration=calibration, force=force
    )
    _report(count, output)


def info(
    path: Annotated[Path, typer.Argument(metavar="FILE", help="A recording or a calibration.")],
    as_json: options.Json = False,
) -> None:
    """Describe a recording or a calibration. Each CPI of a recording is checked for damage."""
    from tbmimo import files

    summary = files.info(path)
    rows = _described(summary) if "cpis" in summary else _described_calibration(summary)
    say(json.dumps(summary) if as_json else table(row for row in rows if row[1]))


def recover(path: RecordingArgument, output: options.Output, force: options.Force = False) -> None:
    """Save every intact CPI of a crashed or damaged recording."""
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
    cpis: Annotated[
        str | None,
        typer.Option(metavar="N|A:B", help="The first N CPIs, or those from A up to B, counted from 0."),
    ] = None,
    gates: Annotated[
        str | None,
        typer.Option(metavar="N|A:B", help="One range gate, or those from A up to B, counted from 0."),
    ] = None,
    force: options.Force = False,
) -> None:
    """Write a recording's tensors or raw IQ for other programs."""
    from tbmimo import files

    which, where = options.selection(cpis, "--cpis"), options.selection(gates, "--gates")
    _report(files.export(path, output, cpis=which, gates=where, force=force), output)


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
        (
            "started",
            f"{_date(times[0]) if times[0] else 'not known'}, over {times[1] - times[0]:.3g} s"
            if times
            else "",
        ),
        ("carrier", f"{carrier_hz / 1e9:g} GHz" if carrier_hz else ""),
        ("multiplexing", config["timing"]["multiplexing"]),
        ("radio", f"{radio['board']} at {radio['sample_rate_hz'] / 1e6:g} MS/s" if radio else ""),
        ("calibration", "none" if calibrated_s is None else f"from {_date(calibrated_s)}"),
        ("flags", ", ".join(f"{flag} in {count}" for flag, count in summary["flags"].items()) or "none"),
        ("true theta, deg", ", ".join(f"{target['theta_deg']:g}" for target in summary["truth"] or ())),
    ]


def _described_calibration(summary: dict[str, Any]) -> list[tuple[str, str]]:
    radio, carrier_hz = summary["radio"], summary["carrier_hz"]
    return [
        (
            "calibration",
            f"from {_date(summary['calibration_time_s'])}, format version {summary['format_version']}",
        ),
        (
            "made on",
            f"{radio['board']} at {radio['sample_rate_hz'] / 1e6:g} MS/s" if radio else "a recording",
        ),
        ("carrier", f"{carrier_hz / 1e9:g} GHz" if carrier_hz else ""),
        ("array", f"{summary['elements']} transmit elements, {summary['receivers']} receivers"),
        ("background", "measured" if summary["background"] else "none"),
        ("reflector places", str(summary["looks"] or "")),
        ("channel errors", "" if summary["gain_db"] else "not measured; run tbmimo calibrate reflector"),
        *(
            (f"{name} {label}", " ".join(f"{value:z.1f}" for value in summary[key][name]))
            for name in summary["gain_db"]
            for key, label in (("gain_db", "gain, dB"), ("phase_deg", "phase, deg"))
        ),
    ]


def _filled(template: str, values: list[float] | None) -> str:
    return "" if values is None else template.format(*values)


def _date(time_s: float) -> str:
    return datetime.fromtimestamp(time_s, UTC).strftime("%Y-%m-%d %H:%M:%S UTC")
