"""Frames from arrays: tensors, range gates, or dechirped FMCW samples."""

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from tbmimo.dsp.chain.fmcw import Sweep, range_gates
from tbmimo.model.arrays import ComplexArray
from tbmimo.model.bench import Bench
from tbmimo.model.config.reader import check_config
from tbmimo.model.errors import InputError
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.recordings.mmwave_cfg import MmwaveConfig
from tbmimo.recordings.tensors import Cpi, Cube

log = logging.getLogger("tbmimo")

#: Settings typed to three figures, or a band's start given for its middle, lie within this of the true ones.
_ROUNDING = 0.01
#: Echoes weaken as the fourth power of range, so few scenes have this share of their power in the far tenth.
_FAR_SHARE = 0.5


def cube_frames(cube: Cube, bench: Bench) -> tuple[Header, Iterator[Frame]]:
    """The cube's CPIs, with fast time turned into gates."""
    cpis = _inspected(cube)
    if cube.is_dechirped:
        sweep = _sweep_of(bench)
        bench, gates = _with_gates(bench, sweep, cube)
        cpis = _transformed(cpis, sweep, gates, cube)

    def frames() -> Iterator[Frame]:
        for number, (values, flags, time_s) in enumerate(cpis):
            range_m = bench.config.range.imported_ranges_m(len(values))
            yield Frame(bench, values, range_m, np.ones(len(values), bool), number, time_s, flags)

    return Header(bench, "import"), frames()


def _inspected(cube: Cube) -> Iterator[Cpi]:
    """The CPIs, once the first shows that they are samples."""
    for number, cpi in enumerate(cube.cpis):
        if number == 0 and _is_covariance(cpi.values):
            raise InputError(
                f"{cube.name} is Hermitian: a covariance matrix, not samples. The estimators need the "
                "snapshots themselves, to count targets and to find their Doppler. Save those."
            )
        if number == 0 and _is_wrapped(cpi.values):
            log.warning(
                "%s holds whole numbers near 0 and near 65535 and none between: signed 16-bit samples that "
                "were read as unsigned. Subtract 65536 from each I and Q above 32767, or the angles are "
                "wrong.",
                cube.name,
            )
        yield cpi


@np.errstate(all="ignore")
def _is_covariance(values: ComplexArray) -> bool:
    """A still echo at broadside with no noise is Hermitian too: all its entries are the same."""
    size = math.isqrt(values.size)
    if size * size != values.size or size != values.shape[-1] or (values == values.flat[0]).all():
        return False
    matrix = values.reshape(size, size)
    rounding = 100 * np.finfo(np.float32).eps * np.abs(matrix).max()
    return bool(np.abs(matrix - matrix.conj().T).max() < rounding < np.inf)


def _is_wrapped(values: ComplexArray) -> bool:
    parts = np.stack([values.real, values.imag])
    if not (parts.min() >= 0 and 2**15 < parts.max() < 2**16 and parts.min() < 2**15):
        return False
    return bool((parts == np.round(parts)).all() and (np.abs(parts - 2**15) > 2**13).all())


def _sweep_of(bench: Bench) -> Sweep:
    waveform, radio = bench.config.waveform, bench.config.radio
    if waveform.slope_hz_per_s is None or "sample_rate_hz" not in radio.model_fields_set:
        raise InputError(
            "Fast time, T, becomes range by the chirp's slope and the sample rate. Give both in the config, "
            "such as waveform: {kind: fmcw, slope_hz_per_s: 60 MHz/us} and radio: {sample_rate_hz: 2.5 MHz}."
        )
    if waveform.beat_sign is None and waveform.slope_hz_per_s > 0:
        log.warning(
            "waveform.beat_sign is not given, so phases are kept as a plain FFT gives them: angles are "
            "mirrored and approach reads negative. Give 1 if echoes lie at positive frequencies, as TI's do, "
            "or else -1."
        )
    return Sweep(waveform.slope_hz_per_s, radio.sample_rate_hz, waveform.beat_sign)


def _with_gates(bench: Bench, sweep: Sweep, cube: Cube) -> tuple[Bench, slice]:
    """The gates that cover the range window, and the bench with their ranges written in."""
    window, samples = bench.config.range, cube.shape[0]
    # The last gate is also gate -1, and holds the leakage at zero range.
    step_m, count = sweep.gate_m(samples), samples // 2 if cube.is_one_sided else samples - 1
    if samples < 4:
        raise InputError(
            f"{cube.name} has {samples} samples in a chirp, too few for ranges. Check which axis is T."
        )
    if window.gate_m is not None and not math.isclose(window.gate_m, step_m, rel_tol=_ROUNDING):
        raise InputError(
            f"range.gate_m is {window.gate_m:g}, but {samples} samples of this chirp give {step_m:.4g}. "
            "Remove it."
        )
    first = math.floor(window.min_m / step_m + 1e-9)
    if first >= count:
        raise InputError(
            f"range.min_m is {window.min_m:g}, and the chirp reaches {count * step_m:.4g} m. Lower it."
        )
    stop = count if window.max_m is None else min(math.ceil(window.max_m / step_m) + 1, count)
    window = window.model_copy(update={"min_m": first * step_m, "gate_m": step_m})
    return replace(bench, config=bench.config.model_copy(update={"range": window})), slice(first, stop)


def _transformed(cpis: Iterator[Cpi], sweep: Sweep, gates: slice, cube: Cube) -> Iterator[Cpi]:
    for number, cpi in enumerate(cpis):
        with np.errstate(all="ignore"):
            if number == 0 and not cube.is_one_sided:
                power = (np.abs(range_gates(cpi.values, sweep)) ** 2).sum(axis=(1, 2, 3, 4))
                if power[len(power) - len(power) // 10 :].sum() > _FAR_SHARE * power.sum():
                    log.warning(
                        "Most of the echo lies in the furthest gates. If the scene is near, the beat has the "
                        "other sign, or I and Q are swapped: set waveform.beat_sign to %d.",
                        -(sweep.beat_sign or 1),
                    )
            values = range_gates(cpi.values, sweep, gates)
        yield cpi._replace(values=values)


def with_mmwave(bench: Bench, radar: MmwaveConfig, name: str) -> Bench:
    """The bench's array, with the chirps and timing of a TI .cfg."""
    if bench.shape != (radar.transmitters, 1, radar.receivers):
        raise InputError(
            f"{name} has {radar.transmitters} transmitters in turn and {radar.receivers} receivers, but the "
            f"config gives S, K, N = {bench.shape}. List the transmitters as array.origins, in the order in "
            "which they fire, and the receivers as array.rx."
        )
    settings = {
        "carrier_hz": radar.carrier_hz,
        "radio.sample_rate_hz": radar.sample_rate_hz,
        "waveform.slope_hz_per_s": radar.slope_hz_per_s,
        "timing.pri_s": radar.pri_s,
        "timing.pulses": radar.loops,
    }
    config: dict[str, Any] = bench.config.model_dump(exclude_unset=True)
    for key, value in settings.items():
        section, _, field = key.rpartition(".")
        owner = config.setdefault(section, {}) if section else config
        if not math.isclose(given := owner.get(field) or value, value, rel_tol=_ROUNDING):
            log.warning("%s is %g in the config and %g in %s, which is used.", key, given, value, name)
        owner[field] = value
    config["timing"]["multiplexing"] = "tdm"
    # TI's mixer puts echoes at positive frequencies when the chirp rises.
    sign = bench.config.waveform.beat_sign or (1 if radar.slope_hz_per_s > 0 else -1)
    config["waveform"] |= {"kind": "fmcw", "beat_sign": sign}
    return Bench.from_config(check_config(config, name), bench.weights)
