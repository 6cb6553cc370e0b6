"""What a calibration procedure found."""

import math
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure, FigureBase

from tbmimo.calibration.outcome import Outcome
from tbmimo.dsp.chain.schedule import gate_m
from tbmimo.model.arrays import SPEED_OF_LIGHT_MPS, ComplexArray, RealArray
from tbmimo.model.bench import Bench
from tbmimo.model.calibration import Calibration
from tbmimo.plots.style import house_figure, save_figure


def save_outcome(path: Path, outcome: Outcome, bench: Bench, force: bool) -> None:
    """The measured response, and the errors that the calibration now holds."""
    save_figure(path, _figure(outcome.calibration, outcome.response, gate_m(bench.config)), force)


def calibration_figure(calibration: Calibration) -> Figure:
    """The empty scene and the errors that a calibration file holds."""
    radio, background = calibration.conditions.radio, calibration.background
    if radio is None or background is None:
        return _figure(calibration, None, math.nan)
    return _figure(calibration, background.response, SPEED_OF_LIGHT_MPS / (2 * radio.sample_rate_hz))


def _figure(calibration: Calibration | None, response: ComplexArray | None, step_m: float) -> Figure:
    errors = {} if calibration is None else _errors(calibration)
    rows = max((response is not None) + bool(errors), 1)
    with house_figure(11, 3.4 * rows) as figure:
        parts = iter(figure.subfigures(rows, squeeze=False).ravel())
        if response is not None:
            draw_response(next(parts), response, step_m)
        if errors:
            _draw_errors(next(parts), errors)
    return figure


def _draw_errors(figure: FigureBase, errors: dict[str, dict[str, RealArray]]) -> None:
    """One legend, below the axes. A side has the same mark in each, even where the other side is missing."""
    names = list(dict.fromkeys(name for series in errors.values() for name in series))
    lines = {}
    for axes, (title, series) in zip(figure.subplots(1, len(errors)), errors.items(), strict=True):
        for name, values in series.items():
            index = names.index(name)
            (lines[name],) = axes.plot(values, "os^"[index], color=f"C{index}", markersize=4)
        axes.set(title=title, xlabel="index")
        axes.xaxis.get_major_locator().set_params(integer=True)
    figure.legend(lines.values(), lines.keys(), loc="outside lower center", ncols=len(lines))


def _errors(calibration: Calibration) -> dict[str, dict[str, RealArray]]:
    sides = {name: side for name, side in (("transmit", calibration.tx), ("receive", calibration.rx)) if side}
    gains = {name: side.gain for name, side in sides.items()}
    if calibration.channel_gain is not None:
        gains["channel, in S, K, N order"] = calibration.channel_gain.ravel()
    errors = {
        "Gain, dB": {name: 20 * np.log10(np.abs(gain)) for name, gain in gains.items()},
        "Phase, deg": {name: np.angle(gain, deg=True) for name, gain in gains.items()},
        "Delay, samples": {name: side.delay_samples for name, side in sides.items()},
        "x error, wavelengths": {
            name: side.offsets[:, 0] for name, side in sides.items() if side.offsets.any()
        },
    }
    return {title: series for title, series in errors.items() if series}


def draw_response(figure: FigureBase, response: ComplexArray, step_m: float) -> None:
    """A probe's response (M, N, P) against range, and its peak on each path."""
    profile, paths = figure.subplots(1, 2, width_ratios=[2, 1])
    power = np.abs(response) ** 2 + 1e-20
    lags = np.arange(response.shape[-1]) - response.shape[-1] // 8
    profile.plot(lags * step_m, 10 * np.log10(power.mean(axis=(0, 1))[lags]))
    profile.set(title="Response, mean of all paths", xlabel="range after the marker, m", ylabel="dB")
    image = paths.imshow(10 * np.log10(power.max(axis=-1)), aspect="auto")
    paths.set(title="Peak of each path, dB", xlabel="receiver", ylabel="element")
    paths.grid(False)
    paths.locator_params(integer=True)
    figure.colorbar(image)
