"""From a config file to a bench, with its W0 read or designed."""

import math
import os
from pathlib import Path
from typing import get_args

from tbmimo.dsp.beamspace import design_weights
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.config import tables
from tbmimo.model.config.array import MAX_POSITIONS, WeightDesign
from tbmimo.model.config.reader import named_file, read_config
from tbmimo.model.config.scalars import closest
from tbmimo.model.config.schema import MAX_CPI_BYTES, BenchConfig
from tbmimo.model.errors import InputError

_DESIGN_NAMES = get_args(WeightDesign.model_fields["design"].annotation)
_MOST_BEAMS = MAX_POSITIONS["subarray"]


def load_bench(path: str | os.PathLike[str]) -> Bench:
    """Read a bench's YAML file."""
    config = read_config(Path(path))
    try:
        return build_bench(config, Path(path).parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def build_bench(config: BenchConfig, folder: Path = Path()) -> Bench:
    """Work out a config's W0; a weights file is looked for in `folder`."""
    weights = config.beamspace.weights
    if isinstance(weights, str) and weights.lower() in _DESIGN_NAMES:
        weights = WeightDesign.model_validate({"design": weights.lower()})
    if isinstance(weights, WeightDesign):
        bench = Bench.from_config(config, design_weights(config, weights))
    else:
        bench = Bench.from_config(config, _read_weights(_find_weights(weights, folder)))
    if 16 * math.prod(bench.shape) * config.timing.slow_samples > MAX_CPI_BYTES:
        raise InputError(
            f"With {bench.shape[1]} beams, one CPI is larger than the limit of {MAX_CPI_BYTES // 2**30} GiB. "
            "Use fewer beams, or lower timing.pulses."
        )
    return bench


def _find_weights(name: str, folder: Path) -> Path:
    if path := named_file(name, folder):
        return path
    near = closest(name, _DESIGN_NAMES)
    raise InputError(
        f"beamspace.weights is no design, and there is no file {folder / name}. "
        + f"Did you mean {near}? " * bool(near)
        + f"Give a file relative to the config, or one of {', '.join(_DESIGN_NAMES)}."
    )


def _read_weights(path: Path) -> ComplexArray:
    from tbmimo.recordings.variables import open_variables

    if path.suffix.lower() in tables.SUFFIXES:
        matrix = tables.read_weights(path)
        if max(matrix.shape) > _MOST_BEAMS:
            raise InputError(f"{path} has over {_MOST_BEAMS} rows or columns. Save W0 as an M0 x K matrix.")
        return matrix
    with open_variables(path) as variables:
        variables = [variable for variable in variables if not variable.nested] or variables
        named = [variable for variable in variables if variable.name.lower().rpartition(".")[2] == "w0"]
        weights, *others = named or variables
        if others:
            raise InputError(f"{path} holds several arrays. For beamspace.weights, call one of them W0.")
        if len(weights.shape) > 2 or not 0 < min(weights.shape) <= max(weights.shape) <= _MOST_BEAMS:
            raise InputError(
                f"beamspace.weights is {weights}. Save W0 as an M0 x K matrix of sizes 1 to {_MOST_BEAMS}."
            )
        return weights.complex_part(0, 0, weights.shape[0]).reshape(weights.shape[0], -1)
