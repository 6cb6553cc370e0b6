"""Calibrating through the air, on a reflector at a known place."""

import time
from dataclasses import replace

import numpy as np

from tbmimo.calibration import ports
from tbmimo.calibration.bounce import angle_std_deg, paths_to, uncertainty_of
from tbmimo.calibration.conditions import require_match
from tbmimo.calibration.corrections import interpolation
from tbmimo.calibration.distortion import with_distortion
from tbmimo.calibration.manifold import COUPLING_LOOKS, POSITION_LOOKS, solve_side
from tbmimo.calibration.outcome import in_db
from tbmimo.calibration.patches import with_patches_aligned
from tbmimo.calibration.point_fit import PointFit, echo_lag, fit_point
from tbmimo.calibration.run import Run
from tbmimo.dsp.chain.schedule import gate_m
from tbmimo.model.arrays import ComplexArray, RealArray
from tbmimo.model.calibration import Background, Calibration, Looks, Side
from tbmimo.model.errors import InputError
from tbmimo.model.uncertainty import SURVEY_STD_DEG

#: How far a reflector may seem from its stated range: so much for cables, plus the ports' own delays.
CABLES_M, PORT_DELAY_SAMPLES = 15.0, 3.0
#: A sweep sees no converter's delay, so its cables alone make the echo late, and nothing makes it early.
SWEPT_OFFSET_M = (-0.5, 3.0)
#: The share of the echo that may stay unexplained in its own gate: to pass, and to be used. Patterns
#: and a room's bounce multiply each side's gains, and leave far less.
SPILL_LIMITS = (10 ** (-20 / 10), 10 ** (-10 / 10))
NOT_ONE_POINT = "Check the cables, clear the reflector's surroundings, and measure the background again."
#: The error, beyond the survey's, that the room may leave in later angles: to pass, and to be used.
BOUNCE_LIMITS_DEG = (1.0, 20.0)
#: How far looks may disagree, rms, beyond three times what their bounce explains: to pass, and to be used.
#: With few looks, unsolved positions and coupling are part of it.
AGREEMENT_DEG, FEW_LOOKS_DEG, MANY_LOOKS_DEG = 1.0, 15.0, 3.0
#: A look within this angle, in radians, of an earlier one replaces it.
SAME_LOOK = 0.01


def measure_reflector(
    run: Run, direction: RealArray, range_m: float, direction_std_deg: float = SURVEY_STD_DEG
) -> None:
    """Add one look to the calibration, and solve all its looks together."""
    calibration, background = _with_background(run)
    geometry, config, used = run.bench.geometry, run.bench.config, run.probe.in_use
    if range_m > (config.range.max_m or 0):
        raise InputError(f"`range_m` {range_m:g} lies beyond range.max_m. Bring the reflector nearer.")
    wavelength_m = run.bench.wavelength_m or 1.0
    place, elements = geometry.centre + direction * range_m / wavelength_m, geometry.elements[used]
    if calibration.patches is not None:
        near, far = (round((range_m + offset_m) / gate_m(config)) for offset_m in SWEPT_OFFSET_M)
        calibration = with_patches_aligned(run, calibration, place, np.arange(near, far + 1))
        background = calibration.background or background
    response = run.probe.measure(run.radio, run.cpis, background.anchor, calibration.image)
    if response.anchor is None and not run.has_reference and background.anchor is None:
        raise _too_weak()
    run.accept(response)
    known = background.response.astype(complex)
    run.outcome.response = echo = response.values[:, : run.receivers] - known
    noise = float(np.median(np.abs(echo[used]) ** 2) / np.log(2))
    values = response.values[used, : run.receivers]
    _require_echo(run, echo, echo_lag(values, known[used]), noise, response.levels_dbfs)

    path, strays = paths_to(place, (elements, geometry.rx), wavelength_m, gate_m(config))
    fit = fit_point(values, path, noise, config.waveform.bandwidth, known[used], strays)
    run.judge_fit(fit, fit.spill, SPILL_LIMITS, NOT_ONE_POINT)
    # With neither a reference nor leakage, the reflector is itself the first arrival and tells no range.
    zero_lag = fit.extra_lag * (run.has_reference or run.is_swept or background.anchor is not None)
    _judge_range(run, zero_lag, range_m)
    looks = _with_look(run, calibration.looks, place, fit)
    tx, rx, left_deg = _solve(run, looks, fit)
    count = len(looks.places)
    uncertainty = uncertainty_of(
        calibration.uncertainty, fit, geometry, elements, count, left_deg, direction_std_deg
    )
    _judge_bounce(run, fit, angle_std_deg(uncertainty, geometry), direction_std_deg)
    calibration = replace(calibration, tx=tx, rx=rx, looks=looks, zero_lag=zero_lag, uncertainty=uncertainty)
    run.outcome.calibration = with_distortion(run, calibration, response)


def _with_background(run: Run) -> tuple[Calibration, Background]:
    previous = run.previous
    if previous is None or previous.background is None or previous.conditions.radio is None:
        raise InputError(
            "The reflector cannot be told from leakage without the empty scene. Take it away, and run "
            "tbmimo calibrate background with the same `output` first."
        )
    require_match(previous, run.header, time.time())
    again = "Run tbmimo calibrate background again."
    if previous.conditions.radio.tuning != run.radio.info.tuning:
        raise InputError(f"The board was retuned or rebooted after the background was measured. {again}")
    if previous.background.response.shape[-1] != run.probe.plan.body:
        raise InputError(f"The pulse length has changed since the background was measured. {again}")
    return previous, previous.background


def _too_weak() -> InputError:
    return InputError(
        "The reflector is too weak: nothing stands out of the noise. Check that it is in place and still, "
        "or use a larger or nearer one, more transmit power or more CPIs."
    )


def _require_echo(run: Run, echo: ComplexArray, lag: int, noise: float, levels_dbfs: RealArray) -> None:
    near = echo.take(lag + np.arange(-2, 3), axis=-1, mode="wrap")
    snr = np.max(np.abs(near[run.probe.in_use]) ** 2, axis=-1) / max(noise, 1e-30)
    run.outcome.figures["Echo"] = f"{in_db(np.median(snr))} above the noise on a typical path"
    # A port can be called dead only where a live one stands well clear of the noise.
    if snr.max() > 100 * ports.OVER_NOISE:
        ports.refuse(ports.dead_ports(near, noise, levels_dbfs, run.probe.in_use, run.wiring))
    elif np.median(snr) < 10:
        raise _too_weak()


def _judge_range(run: Run, zero_lag: float, range_m: float) -> None:
    step_m = gate_m(run.bench.config)
    run.outcome.figures["Range offset"] = f"{zero_lag * step_m:.2f} m, of cables and filters"
    reach_m = CABLES_M + PORT_DELAY_SAMPLES * step_m
    least_m, most_m = SWEPT_OFFSET_M if run.is_swept else (-reach_m, reach_m)
    if not least_m <= zero_lag * step_m <= most_m:
        raise InputError(
            f"The strongest new echo is at {range_m + zero_lag * step_m:.1f} m, not {range_m:g} m. "
            "Correct `range_m`, or remove what stands there."
        )


def _judge_bounce(run: Run, fit: PointFit, std_deg: float, survey_std_deg: float) -> None:
    run.outcome.figures["Angles"] = f"uncertain by {std_deg:.2g} deg at best; every error bar includes that"
    run.outcome.judge(
        float(np.sqrt(max(std_deg**2 - survey_std_deg**2, 0))) * bool(fit.misfit),
        BOUNCE_LIMITS_DEG,
        "The reflector is also seen by other paths, such as off a wall or the floor, which leave angles "
        f"uncertain by {std_deg:.2g} deg. Stand it nearer, keep it and the array away from side walls, or "
        "repeat this step with it at other angles.",
    )


def _with_look(run: Run, looks: Looks | None, place: RealArray, fit: PointFit) -> Looks:
    tx_gain = np.ones(len(run.probe.in_use), complex)
    tx_gain[run.probe.in_use] = fit.tx_gain
    new = place[None], tx_gain[None], fit.rx_gain[None]
    if looks is None:
        return Looks(*new)
    rays = np.concatenate([looks.places, place[None]]) - run.bench.geometry.centre
    rays /= np.linalg.norm(rays, axis=1, keepdims=True)
    kept = np.linalg.norm(rays[:-1] - rays[-1], axis=1) > SAME_LOOK
    old = looks.places, looks.tx_gain, looks.rx_gain
    return Looks(*(np.concatenate([before[kept], now]) for before, now in zip(old, new, strict=True)))


def _solve(run: Run, looks: Looks, fit: PointFit) -> tuple[Side, Side, RealArray]:
    """Each side's errors, and the rms phase in degrees that the looks leave open on each."""
    geometry, used, count, outcome = run.bench.geometry, run.probe.in_use, len(looks.places), run.outcome
    # How far stray paths turn a port's phase, which they do otherwise in each look.
    scatter = float(np.sqrt(fit.stray_covariance.diagonal().mean() + fit.misfit / 2))
    tx, tx_left_deg = solve_side(
        geometry.elements[used], looks.places, looks.tx_gain[:, used], fit.tx_delay, scatter, run.is_swept
    )
    rx, rx_left_deg = solve_side(geometry.rx, looks.places, looks.rx_gain, fit.rx_delay, scatter)
    left_deg, excused_deg = max(tx_left_deg, rx_left_deg), 3 * float(np.degrees(scatter))
    limit_deg = MANY_LOOKS_DEG if count >= COUPLING_LOOKS + 2 else FEW_LOOKS_DEG
    outcome.figures["Looks"] = f"{count}" + (
        f", which agree within {left_deg:.2g} deg rms" if count > 1 else ""
    )
    outcome.judge(
        left_deg,
        (AGREEMENT_DEG + excused_deg, limit_deg + excused_deg),
        f"The looks disagree by {left_deg:.1f} deg rms: the reflector gave other channel phases at each of "
        "its places. Check each `theta_deg` and the order of the cables. If those are right, measure at "
        "more angles, from which antenna positions and coupling are solved too. To start again, calibrate "
        "the background with `force`.",
    )
    remains_deg = 0.0
    if count >= POSITION_LOOKS:
        moved = max(np.linalg.norm(side.offsets, axis=1).max() for side in (tx, rx))
        coupled = max(np.abs(side.coupling - np.eye(len(side.gain))).max() for side in (tx, rx))
        remains_deg = np.degrees(interpolation(geometry.elements[used], tx.offsets, run.bench.sector)[1])
        outcome.figures["Positions"] = f"at most {moved:.3f} wavelengths from the config's"
        outcome.figures["Coupling"] = f"at most {in_db(coupled**2)}" if coupled else "not solved"
        outcome.judge(
            remains_deg,
            (1.0, 10.0),
            "The transmit antennas are not where the config says, and leave a phase error of "
            f"{remains_deg:.1f} deg rms over the sector that cannot be corrected. Move them, or correct "
            "their positions in the config.",
        )
    return run.for_all_elements(tx), rx, np.array([np.hypot(tx_left_deg, remains_deg), rx_left_deg])
