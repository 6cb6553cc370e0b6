"""From a config, in a file or a dict, to a bench with its W0 read or designed."""

import math
import os
import re
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias, get_args

import numpy as np
from numpy.typing import ArrayLike

from tbmimo.designing import designed
from tbmimo.matrices import WAVEFORMS, WEIGHTS, Matrix
from tbmimo.model.arguments import checked
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.array import GIVEN, WeightDesign
from tbmimo.model.config.reader import check_config, named_file, parse_config, read_config
from tbmimo.model.config.scalars import closest
from tbmimo.model.config.schema import MAX_CPI_BYTES, BenchConfig
from tbmimo.model.config.signal import WaveformConfig
from tbmimo.model.errors import InputError
from tbmimo.starters import starter_text

BenchLike: TypeAlias = str | os.PathLike[str] | Mapping[str, Any] | Bench

_DESIGN_NAMES = get_args(WeightDesign.model_fields["design"].annotation)
_KIND_NAMES = get_args(WaveformConfig.model_fields["kind"].annotation)


def load_bench(path: BenchLike) -> Bench:
    """Make a bench from a config, and design its W0. docs/config.md lists the keys.

    Args:
        path: A YAML file, or a dict with the same keys. A dict may hold numpy arrays and scalars: positions
            as (M,), (M, 2) or (M, 3) in `array.unit`, `beamspace.weights` as a complex (M0, K), and
            `waveform.sequences` as a complex (J, P). Files that it names are looked for from the working
            folder. A bench is returned as it is.

    Raises:
        InputError: It lists every key that cannot be used, with the remedy.
    """
    if isinstance(path, Bench):
        return path
    if isinstance(path, Mapping):
        data = _merged({}, path)
        weights, waveforms = _take_array(data, WEIGHTS), _take_array(data, WAVEFORMS)
        return build_bench(check_config(data), weights=weights, waveforms=waveforms)
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"A config is a path, a dict or a Bench, not {type(path).__name__}. Give one of those."
        )
    config = read_config(Path(path))
    try:
        return build_bench(config, Path(path).parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


@checked
def starter(board: str, room: bool = False) -> Bench:
    """The bench that `tbmimo init` prints for a board. Change it with `Bench.replace`.

    Args:
        board: "sim", "pluto", "fmcomms2", "fmcomms5", "adrv9009-zu11eg", "ad9081", "quad-mxfe" or "phaser".
        room: A bench and a scene for a room.
    """
    return build_bench(parse_config(starter_text(board, room), board))


def build_bench(
    config: BenchConfig,
    folder: Path = Path(),
    weights: ComplexArray | None = None,
    waveforms: ComplexArray | None = None,
) -> Bench:
    """Work out a config's W0 and waveforms, unless they are given. Files are looked for in `folder`."""
    if waveforms is None and (name := config.waveform.sequences) is not None:
        waveforms = _read(WAVEFORMS, name, folder, ": there is no file {}. Give it relative to the config.")
    if weights is None:
        design = _design_of(config)
        weights = designed(config, design) if design else _read_weights(config, folder)
    bench = Bench.from_config(config, weights, waveforms)
    if 16 * math.prod(bench.shape) * config.timing.slow_samples > MAX_CPI_BYTES:
        raise InputError(
            f"With {bench.shape[1]} beams, one CPI is larger than the limit of {MAX_CPI_BYTES // 2**30} GiB. "
            "Use fewer beams, or lower timing.pulses."
        )
    return bench


def replaced(bench: Bench, changes: Mapping[str, Any]) -> Bench:
    """`Bench.replace`."""
    old, changes = bench.config, _merged({}, changes)
    data, design = old.model_dump(exclude_unset=True), _design_of(old)
    # A section that restates the name of the bench's file, or `GIVEN`, means the matrix that it already has.
    for matrix in (WEIGHTS, WAVEFORMS):
        if isinstance(name := _at(changes, matrix.key), str) and name == _at(data, matrix.key):
            section, key = matrix.key.split(".")
            del changes[section][key]
    if design and isinstance(_at(changes, WEIGHTS.key), Mapping):
        data = _merged(data, {"beamspace": {"weights": design.model_dump(exclude_unset=True)}})
    if "weights" in changes:
        data.get("beamspace", {}).pop("weights", None)
        changes = _moved(changes, "weights", WEIGHTS.key)
    if "waveforms" in changes:
        named = isinstance(changes["waveforms"], str) and changes["waveforms"].lower() in _KIND_NAMES
        changes = _moved(changes, "waveforms", "waveform.kind" if named else WAVEFORMS.key)
    other_kind = str(_at(changes, "waveform.kind") or "custom").lower() != "custom"
    other_waveforms = _at(changes, WAVEFORMS.key) is not None or (bench.waveforms is not None and other_kind)
    if other_waveforms:
        for key in ("kind", "sequences", "samples"):
            data.get("waveform", {}).pop(key, None)
    data = _merged(data, changes)
    weights, waveforms = _take_array(data, WEIGHTS), _take_array(data, WAVEFORMS)
    config = check_config(data, "replace")
    if _at(changes, WEIGHTS.key) is None and (
        design is None or _design_inputs(config) == _design_inputs(old)
    ):
        weights = bench.weights
    new = build_bench(config, weights=weights, waveforms=waveforms if other_waveforms else bench.waveforms)
    # What a radio's plan or a calibration has settled stays, unless what it rests on has changed.
    if (config.timing, config.array) == (old.timing, old.array):
        new = replace(new, timing=bench.timing)
    if all(
        getattr(config, key) == getattr(old, key) for key in ("array", "calibration", "radio", "waveform")
    ):
        new = replace(new, rx_calibrated=bench.rx_calibrated, uncertainty=bench.uncertainty)
    return new


def design_beamspace(
    subarray: ArrayLike | Mapping[str, Any] | Bench,
    sector_deg: ArrayLike | Mapping[str, Any],
    beams: int | None,
    design: str = "spheroidal",
    *,
    sidelobe_db: float = -15.0,
    transition_deg: float | None = None,
) -> ComplexArray:
    """Design the beamspace matrix W0 that lights a sector. docs/beamspace.md compares the designs.

    Beam k sends the amplitude X_k(d) = w_k^H a0(d) in the unit direction d, where a0(d) = exp(+j 2 pi p.d)
    for elements at p. That holds for identical, uncoupled elements, in the far field and a narrow band.
    Elements over half a wavelength apart have grating lobes, which no W0 removes.

    Args:
        subarray: The M0 elements' positions in wavelengths: (M0,) along x, (M0, 2), (M0, 3), or a shorthand
            such as {"count": 8, "spacing": 0.5}. Or a bench, whose disabled elements then stay silent.
        sector_deg: (low, high) from broadside for a linear array. For any other,
            {"theta": (a, b), "phi": (c, d)}, with theta the azimuth and phi the angle from +z.
        beams: K, at most M0. None: as many as the sector needs.
        design: "spheroidal", "dft", "minimax", "rotational" or "identity".
        sidelobe_db: For "minimax": the most power outside the sector, relative to the mean inside.
        transition_deg: For "minimax": the band beside the sector where no limit holds. None: one beamwidth.

    Returns:
        W0, complex, (M0, K). Its columns have a mean squared norm of 1.
    """
    keys = {"design": design, "beams": beams, "sidelobe_db": sidelobe_db, "transition_deg": transition_deg}
    data: dict[str, Any] = {"array": {"subarray": subarray}}
    if isinstance(subarray, Bench):
        data = subarray.config.model_dump(include={"array", "carrier_hz"})
    elif isinstance(sector_deg, Mapping) and "phi" in sector_deg:
        data["array"]["origins"] = np.eye(3, 2)  # Even a line of elements may be part of a planar array.
    try:
        config = check_config(
            data | {"beamspace": {"weights": keys, "sector_deg": sector_deg}}, "design_beamspace"
        )
        return build_bench(config).weights
    except InputError as error:
        key = rf"\b(?:array|beamspace(?:\.weights)?)\.(subarray|sector_deg|{'|'.join(keys)})"
        raise InputError(re.sub(key, r"`\1`", str(error)).replace("beamspace.weights", "It")) from None


def _design_of(config: BenchConfig) -> WeightDesign | None:
    """None where W0 comes from a file or an array."""
    weights = config.beamspace.weights
    if isinstance(weights, WeightDesign):
        return weights
    return (
        WeightDesign.model_validate({"design": weights.lower()}) if weights.lower() in _DESIGN_NAMES else None
    )


def _design_inputs(config: BenchConfig) -> tuple[object, ...]:
    return config.array, config.beamspace, config.wavelengths_per_unit


def _read_weights(config: BenchConfig, folder: Path) -> ComplexArray:
    name = str(config.beamspace.weights)
    guess = f"Did you mean {near}? " if (near := closest(name, _DESIGN_NAMES)) else ""
    remedy = f"{guess}Give a file relative to the config, or one of {', '.join(_DESIGN_NAMES)}."
    return _read(WEIGHTS, name, folder, " is no design, and there is no file {}. " + remedy)


def _read(matrix: Matrix, name: str, folder: Path, if_missing: str) -> ComplexArray:
    if path := named_file(name, folder):
        return matrix.of_file(path)
    if name == GIVEN:
        raise InputError(
            f"{matrix.key} was an array, which a config does not hold. Give it again, or a file."
        )
    raise InputError(matrix.key + if_missing.format(folder / name))


def _moved(changes: dict[str, Any], argument: str, key: str) -> dict[str, Any]:
    """The changes, with one of `replace`'s own arguments at the key of the config that it stands for."""
    (section, name), given = key.split("."), changes.pop(argument)
    if given is None:
        raise InputError(f"`{argument}` is None. Give an array, a file or a name, or leave it out.")
    if _at(changes, key) is not None:
        raise InputError(f"{key} is given twice, as `{argument}` and in `{section}`. Keep one.")
    return _merged(changes, {section: {name: given}})


def _at(data: Mapping[str, Any], key: str) -> Any:
    """The value at `section.name`, or None."""
    section, name = key.split(".")
    return data[section].get(name) if isinstance(data.get(section), Mapping) else None


def _take_array(data: dict[str, Any], matrix: Matrix) -> ComplexArray | None:
    """The array that stands at the matrix's key, if one does. `GIVEN` takes its place."""
    given = _at(data, matrix.key)
    if given is None or isinstance(given, str | os.PathLike | Mapping | WeightDesign):
        return None
    section, name = matrix.key.split(".")
    data[section][name] = GIVEN
    return matrix.of_array(given)


def _merged(old: Mapping[str, Any], new: Mapping[str, Any], depth: int = 3) -> dict[str, Any]:
    """A copy of the old sections with the new keys in them, in lower case, down to a config's depth."""
    merged = dict(old)
    for key, value in new.items():
        key = str(key).lower()
        if isinstance(value, Mapping) and depth:
            # A grid and a circle are different shorthands, so the keys of one do not carry over to the other.
            fresh = not isinstance(old.get(key), Mapping) or {"spacing", "radius"} <= {*old[key], *value}
            value = _merged({} if fresh else old[key], value, depth - 1)
        merged[key] = value
    return merged
