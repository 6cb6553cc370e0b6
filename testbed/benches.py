"""From a config file to a bench, with its W0 read or designed."""

import os
from pathlib import Path
from typing import get_args

import numpy as np

from tbmimo.dsp.beamspace import design_weights
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.array import WeightDesign
from tbmimo.model.config.reader import read_config
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError

_DESIGN_NAMES = get_args(WeightDesign.model_fields["design"].annotation)


def load_bench(path: str | os.PathLike[str]) -> Bench:
    """Read a bench's YAML file."""
    return build_bench(read_config(Path(path)), Path(path).parent)


def build_bench(config: BenchConfig, folder: Path = Path()) -> Bench:
    """Work out a config's W0; a weights file is looked for in `folder`."""
    weights = config.beamspace.weights
    if isinstance(weights, str) and weights.lower() in _DESIGN_NAMES:
        weights = WeightDesign.model_validate({"design": weights.lower()})
    if isinstance(weights, WeightDesign):
        return Bench.from_config(config, design_weights(config, weights))
    return Bench.from_config(config, _read_weights(folder / weights))


def _read_weights(path: Path) -> ComplexArray:
    try:
        weights = np.load(path, allow_pickle=False).astype(complex)
    except (OSError, ValueError, AttributeError) as error:
        raise InputError(
            f"Cannot read beamspace.weights from {path}: {error}. Give a numeric .npy file, "
            f"relative to the config, or one of {', '.join(_DESIGN_NAMES)}."
        ) from error
    return np.asarray(weights[:, None] if weights.ndim == 1 else weights)
