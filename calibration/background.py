"""Measuring the empty scene."""

from dataclasses import replace

import numpy as np

from tbmimo.calibration.corrections import STALE_CHANGE, unlikeness
from tbmimo.calibration.distortion import with_distortion
from tbmimo.calibration.outcome import in_db
from tbmimo.calibration.patches import by_patch
from tbmimo.calibration.ports import OVER_NOISE
from tbmimo.calibration.run import Run
from tbmimo.calibration.switch import UNCLEAR, observe_switch
from tbmimo.model.calibration import Background, Patches
from tbmimo.model.errors import HardwareError

#: The background is measured with one drive and predicted for another, which is trusted no further than this.
MIN_BACKGROUND_SHARE = 10 ** (-75 / 10)
#: The share of the background that may change while it is measured: to pass, and to be used.
DRIFT_LIMITS = (10 ** (-60 / 10), 10 ** (-20 / 10))


def measure_background(run: Run) -> None:
    """Element corrections already in the file stay, unless the leakage shows that they no longer hold."""
    calibration, outcome = run.carried_over(), run.outcome
    _require_switching(run)
    patches = _patches(run, calibration.patches)
    response = run.probe.measure(run.radio, run.cpis)
    run.accept(response, silence_is_fine=not run.has_reference)
    halves = response.halves[:, :, : run.receivers]
    values = halves.mean(axis=0)
    power = np.abs(values) ** 2
    share = MIN_BACKGROUND_SHARE
    if response.anchor is None or power.max() < OVER_NOISE * response.noise:
        values = np.zeros_like(values)
        outcome.figures["Background"] = "nothing above the noise"
        outcome.figures["Residual"] = "no more than the noise"
    else:
        # The two halves differ by twice the error of their mean.
        lags = run.probe.echo_lags
        left, noise = unlikeness(*halves[..., lags]) / 4, response.noise / power[..., lags].mean()
        outcome.figures["Background"] = f"{in_db(power.max())} on the strongest path"
        outcome.figures["Residual"] = f"{in_db(left)} of the background; noise alone leaves {in_db(noise)}"
        outcome.judge(
            left - 2 * noise,
            DRIFT_LIMITS,
            f"The background changed while it was measured: the change is {in_db(left)} of its power. Keep "
            "the scene still, and let the board warm up.",
        )
        share = max(left - 2 * noise, share)
        old = calibration.background
        comparable = old is not None and old.response.shape == values.shape and old.response.any()
        if old is not None and comparable and unlikeness(old.response, values) > STALE_CHANGE + 8 * noise:
            calibration = run.afresh("the leakage has changed" if calibration.tx is not None else "")
    anchor = None if run.has_reference or (run.is_swept and not values.any()) else response.anchor
    noise_power = response.sample_noise[: run.receivers] if response.anchor is not None else None
    measured = Background(values.astype(np.complex64), run.probe.plan.max_delay, anchor, noise_power)
    uncertainty = replace(calibration.uncertainty, background_share=share)
    calibration = run.with_image(calibration, response)
    calibration = replace(calibration, background=measured, patches=patches, uncertainty=uncertainty)
    outcome.calibration = with_distortion(run, calibration, response)


def _require_switching(run: Run) -> None:
    """A reflector would calibrate swapped elements just as well, and every other angle would be wrong."""
    tx_switch = run.bench.config.radio.tx_switch
    if (
        run.is_swept
        and run.radio.info.board == "phaser"
        and run.bench.shape[0] > 1
        and tx_switch != "software"
    ):
        seen = observe_switch(run.radio, run.header)
        if not seen.elements:
            run.outcome.doubts.append(UNCLEAR)
        elif not seen.is_right:
            raise HardwareError(seen.remedy(tx_switch))


def _patches(run: Run, known: Patches | None) -> Patches | None:
    """Patches that a reflector has lined up stay so. Until then, each has a background of its own."""
    if run.bench.config.radio.steer_deg is None or (known is not None and known.weights is not None):
        return known
    return Patches(background=by_patch(run)[0].astype(np.complex64))
