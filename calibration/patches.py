"""Lining up the four patches that a Phaser sums into each receiver.

Their errors must be undone in the beamformers, before the sum, and that changes the empty scene. So the
background is first measured patch by patch. The reflector then gives the weights, and the background that
goes with them is put together from its parts.
"""

from dataclasses import replace

import numpy as np

from tbmimo.calibration import ports
from tbmimo.calibration.manifold import wavefront
from tbmimo.calibration.outcome import in_db
from tbmimo.calibration.probe import Response
from tbmimo.calibration.run import Run
from tbmimo.model.arrays import ComplexArray, IntArray, RealArray
from tbmimo.model.calibration import Calibration, Patches
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.patches import PATCHES, PER_RECEIVER, patch_places, patches_of, steering_weights

#: A patch's echo must be this far above the noise, which then moves its phase by 4 degrees.
MIN_SNR = 100.0
#: No patch is turned down by more than 3 dB below a typical one to match a weak one.
MIN_LEVEL = 0.5**0.5
#: How far a beamformer may miss a weight: about one of its steps in phase.
WEIGHT_SLACK = 0.05
#: The share of a receiver's signal by which it may differ from the weighted sum of its patches.
MAX_MISFIT = 10 ** (-10 / 10)


def by_patch(run: Run) -> tuple[ComplexArray, float]:
    """The response (M, N, 4, P) of each patch alone, and the noise in it.

    Every capture has a phase of its own, so one receiver stays on its first patch while the other moves on.
    """
    halves, found = patches_of(run.bench.config), {}
    try:
        for pair in [
            (0, 0),
            *((n, 0) for n in range(1, PER_RECEIVER)),
            *((0, n) for n in range(1, PER_RECEIVER)),
        ]:
            run.radio.steer(np.isin(range(PATCHES), halves[(0, 1), pair]).astype(complex))
            found[pair] = _measure(run)
    finally:
        run.radio.steer(None)
    first = found[0, 0].values
    values = np.repeat(first[:, :, None], PER_RECEIVER, axis=2)
    for pair, response in list(found.items())[1:]:
        moved = int(pair[1] > 0)
        turn = _turn(run, response.values[:, 1 - moved], first[:, 1 - moved])
        values[:, moved, pair[moved]] = response.values[:, moved] * turn[:, None]
    return values, found[0, 0].noise


def with_patches_aligned(run: Run, calibration: Calibration, place: RealArray, lags: IntArray) -> Calibration:
    """Steer by a reflector at this place, in wavelengths, whose echo lies at one of these lags."""
    patches, background = calibration.patches, calibration.background
    if patches is None or background is None:
        return calibration
    if patches.background is None:
        run.radio.steer(patches.weights)
        return calibration
    (now, noise), before = by_patch(run), patches.background.astype(complex)
    before *= _turn(run, before, now)[:, None, None, None]
    weights = _weights(run, (now - before)[..., lags], place, noise)
    written, summed = _steered(run, weights, now)
    if background.response.any():
        taken = _weights_taken(weights[patches_of(run.bench.config)], now, summed)
        empty = np.einsum("ni,mnip->mnp", taken, before).astype(np.complex64)
        background = replace(background, response=empty, anchor=empty)
    background = replace(background, noise=summed.sample_noise)
    return replace(calibration, background=background, patches=Patches(weights=written), looks=None)


def _measure(run: Run, anchor: ComplexArray | None = None) -> Response:
    response = run.probe.measure(run.radio, max((run.cpis or run.probe.cpis) // PER_RECEIVER, 2), anchor)
    run.accept(response)
    return response


def _turn(run: Run, values: ComplexArray, onto: ComplexArray) -> ComplexArray:
    """(M,): what brings a response (M, ...) to the phase of another."""
    matches = np.vecdot(values.reshape(len(values), -1), onto.reshape(len(onto), -1))
    if run.bench.config.radio.tx_switch != "software":
        matches[:] = matches.sum()
    return np.asarray(np.exp(1j * np.angle(matches)))


def _weights(run: Run, echo: ComplexArray, place: RealArray, noise: float) -> ComplexArray:
    """(8,), from the reflector's echo (M, N, 4, lags)."""
    config = run.bench.config
    halves, peak = patches_of(config), np.argmax(np.sum(np.abs(echo) ** 2, axis=(0, 1, 2)))
    _, sizes, right = np.linalg.svd(echo[..., peak].reshape(len(echo), -1))
    gains = (sizes[0] * right[0]).reshape(halves.shape) / wavefront(patch_places(config), place[None])[
        0, halves
    ]
    levels = np.abs(gains)
    if (typical := float(np.median(levels))) ** 2 < MIN_SNR * 2 * noise:
        raise InputError(
            "The reflector is too weak for single patches, or is not at `range_m`. Check that it is in "
            "place and still, or use a larger or nearer one, more transmit power or more CPIs."
        )
    ports.refuse([f"RX port {patch} is dead" for patch in halves[levels**2 < ports.LIVE_SHARE * typical**2]])
    weights, level = np.empty(PATCHES, complex), max(levels.min(), MIN_LEVEL * typical)
    weights[halves] = np.minimum(level / levels, 1) * np.exp(-1j * np.angle(gains / gains[:, :1]))
    as_they_were = np.sum(np.abs(gains.sum(axis=1)) ** 2) / np.sum(levels.sum(axis=1) ** 2)
    span = in_db((levels.max() / levels.min()) ** 2)
    run.outcome.figures["Patches"] = f"gains span {span}; lining them up gains {in_db(1 / as_they_were)}"
    return weights * steering_weights(config)


def _steered(run: Run, weights: ComplexArray, parts: ComplexArray) -> tuple[ComplexArray, Response]:
    """What must be written for these weights, and the response with them.

    Only a board can tell whether its beamformers take a phase for a lead or for a lag, so both are tried.
    """
    expected = np.einsum("ni,mnip->mnp", weights[patches_of(run.bench.config)], parts)
    for written in (weights, weights.conj()):
        run.radio.steer(written)
        summed = _measure(run, expected)
        if np.sum(np.abs(summed.values - expected) ** 2) < MAX_MISFIT * np.sum(np.abs(expected) ** 2):
            return written, summed
    raise HardwareError(
        "With all patches on, the echo is not the sum of what each patch heard alone. Keep the scene "
        "still; if that does not help, power-cycle the Phaser."
    )


def _weights_taken(weights: ComplexArray, parts: ComplexArray, summed: Response) -> ComplexArray:
    """(N, 4): the weights that the beamformers really gave, as far as the response shows them."""
    columns = np.moveaxis(parts, 0, -2).reshape(*weights.shape, -1)
    rest = np.moveaxis(summed.values, 0, -2).reshape(len(weights), -1) - np.einsum(
        "ni,nix->nx", weights, columns
    )
    ridge = 2 * summed.noise / WEIGHT_SLACK**2 + 1e-9 * np.mean(np.vecdot(columns, columns).real)
    normal = columns.conj() @ columns.mT + ridge * np.eye(PER_RECEIVER)
    return np.asarray(weights + np.linalg.solve(normal, columns.conj() @ rest[..., None])[..., 0])
