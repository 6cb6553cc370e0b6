"""Arguments and options that several commands share."""

from pathlib import Path
from typing import Annotated, TypeAlias

import typer

from tbmimo.model.errors import InputError

Uri: TypeAlias = Annotated[
    str, typer.Argument(metavar="URI", help="A libiio URI such as ip:HOST, or sim: for the simulator.")
]
SourceName: TypeAlias = Annotated[
    str, typer.Argument(metavar="SOURCE", help="A recording, a libiio URI, or sim: for the simulator.")
]
ConfigArgument: TypeAlias = Annotated[Path, typer.Argument(metavar="CONFIG", help="The bench's YAML file.")]
Config: TypeAlias = Annotated[Path, typer.Option("--config", "-c", help="The bench's YAML file.")]
OptionalConfig: TypeAlias = Annotated[
    Path | None, typer.Option("--config", "-c", help="The bench's YAML file. A recording holds its own.")
]
Calibration: TypeAlias = Annotated[
    Path | None, typer.Option("--calibration", help="A calibration file, as written by `tbmimo calibrate`.")
]
Output: TypeAlias = Annotated[Path, typer.Option("--output", "-o", help="The file to write.")]
Force: TypeAlias = Annotated[bool, typer.Option("--force", help="Replace the output if it exists.")]
Json: TypeAlias = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
Method: TypeAlias = Annotated[
    str,
    typer.Option(
        "--method",
        "-m",
        help="auto, ml, vandermonde, a baseline such as music, or yours as package.module:function.",
    ),
]
Targets: TypeAlias = Annotated[
    int | None,
    typer.Option("--targets", min=1, help="How many targets there are. Default: estimate the number."),
]
Jobs: TypeAlias = Annotated[
    int, typer.Option("--jobs", "-j", min=1, help="Worker processes on this machine.")
]
Scheduler: TypeAlias = Annotated[
    str | None,
    typer.Option(
        "--scheduler", metavar="ADDRESS", help="Use the Dask cluster at this address in place of --jobs."
    ),
]


def selection(text: str | None, option: str) -> slice | None:
    """`N` or `A:B[:STEP]` as Python reads a slice. A lone gate number is that gate."""
    if text is None:
        return None
    try:
        numbers = [int(part) if part.strip() else None for part in text.split(":")]
        if len(numbers) > 1:
            return slice(*numbers)
        if numbers[0] is not None and numbers[0] >= (option == "--cpis"):
            return slice(numbers[0]) if option == "--cpis" else slice(numbers[0], numbers[0] + 1)
    except (ValueError, TypeError):
        pass
    raise InputError(f"{option} is {text!r}. Give a number, or a slice such as 5:20 or 5: counted from 0.")
