"""A room's bounces, shadows and walkers, from samples to targets."""

import time
from dataclasses import replace

import numpy as np
import pytest

import tbmimo
from support.chain import Lab
from support.echoes import echo, gaussian
from support.ml import BENCHES, solve, thetas
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.dsp.detect.detector import detect
from tbmimo.dsp.detect.multipath import Returns, doubtful, genuine
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.uncertainty import Uncertainty
from tbmimo.pipeline.processing import Processor, with_calibration

WALKER = {"kind": "walker", "theta_deg": -8, "range_m": 7, "to": {"theta_deg": 10, "range_m": 3}}


def calibrated(board, **changes):
    lab = Lab.in_room(board, {"seed": 3}, **changes)
    lab.place()
    lab.run(measure_background, cpis=8)
    lab.place({"theta_deg": 0, "range_m": 4, "rcs_db": 10})
    lab.run(measure_reflector, unit_vectors(0), 4, cpis=8)
    lab.scene["age_s"] = 3600
    return lab


@pytest.fixture(scope="module")
def lab():
    return calibrated("sim", radio={"tx_gain_db": -10}, timing={"pulses": 8})


def places(result):
    return [pytest.approx((target.theta_deg, target.range_m), abs=1) for target in result.targets]


@pytest.mark.parametrize(("theta_deg", "range_m"), [(-15, 3.5), (2, 5), (12, 7), (-6, 9)])
def test_a_still_target_has_no_images_in_the_walls_and_no_shadow(lab, theta_deg, range_m):
    assert lab.calibration.uncertainty.multipath_share > 0.01
    assert places(lab.look({"theta_deg": theta_deg, "range_m": range_m})) == [(theta_deg, range_m)]


@pytest.mark.parametrize("second", [(12, 9), (-1, 7), (8, 4.2)])
def test_a_second_target_behind_or_beside_the_first_is_kept(lab, second):
    result = lab.look({"theta_deg": -10, "range_m": 4}, {"theta_deg": second[0], "range_m": second[1]})
    assert len(result.targets) == 2
    assert second in places(result)


@pytest.mark.parametrize(
    ("level_db", "kept", "flagged"), [(-30, False, True), (-10, True, True), (-4, True, False)]
)
def test_an_echo_that_needs_a_better_mirror_than_the_calibration_saw_is_flagged(lab, level_db, kept, flagged):
    """A ceiling 1.7 m up mirrors a target at 3.2 m to 4 m. At -4 dB, that echo is an equal target."""
    frame = lab.frames()[0]
    dull = replace(frame.bench, uncertainty=replace(frame.bench.uncertainty, multipath_share=1e-3))
    frame, both = replace(frame, bench=dull), np.ones(2, bool)
    places = np.interp([3.2, 4.0], frame.range_m, np.arange(len(frame.range_m)))
    energies, still = 10 ** np.array([0, level_db / 10]), np.eye(8)[[0, 0]]
    returns = Returns(places, unit_vectors([12, 11]), energies, still, np.zeros(2), np.zeros(2))
    assert genuine(frame, detect(frame), returns, both).tolist() == [True, kept]
    assert doubtful(frame, detect(frame), returns, both).tolist() == [False, flagged]


@pytest.mark.parametrize(("stray", "poor"), [(0.2, False), (3.0, True)])
def test_a_residual_is_a_poor_fit_only_beyond_the_bounces_that_the_calibration_saw(stray, poor):
    """An echo that goes out straight and returns by a wall, or the other way round, fits no direction."""
    rng, bench = np.random.default_rng(0), BENCHES["beamspace"]
    bench = replace(bench, uncertainty=Uncertainty(0.12, 0.12, measured=True, multipath_share=0.06))
    direct, bounce = echo(bench, 10, 0), gaussian(rng, *bench.shape, 1)
    bounce *= np.sqrt(stray * np.mean(np.abs(direct) ** 2))
    result = solve(direct + bounce + 0.01 * gaussian(rng, *direct.shape), bench)
    assert thetas(result) == pytest.approx([10], abs=1)
    assert (Flag.POOR_FIT in result.flags, bool(result.flags)) == (poor, poor)


def walked(lab, *walkers):
    """One CPI of 24 captures, a second into the walk."""
    config = lab.header.bench.config
    changes = {"timing": {"captures": 24, "capture_interval_s": 0.02}, "detection": {"moving_only": True}}
    moving = Lab(
        config.radio.board, lab.scene, **lab.changes | {k: lab.changes[k] | v for k, v in changes.items()}
    )
    moving.place(*walkers)
    processor = Processor(with_calibration(moving.header, lab.calibration, time.time()))
    moving.radio.transmit(processor.drive)
    start_s = moving.radio.capture(processor.capture_samples).time_s + 1
    captures = [moving.radio.capture(processor.capture_samples, start_s + 0.02 * n) for n in range(24)]
    return processor.frame(captures, 0)


@pytest.mark.parametrize("method", ["ml", "vandermonde"])
def test_a_walker_is_one_target_with_the_torsos_speed(lab, method):
    frame = walked(lab, WALKER)
    (found,), (true,) = tbmimo.estimate(frame, method).targets, frame.truth
    assert found.theta_deg == pytest.approx(true.theta_deg, abs=3)
    assert (found.range_m, found.velocity_mps) == pytest.approx((true.range_m, true.velocity_mps), abs=0.3)


def test_two_points_in_one_place_at_their_own_speeds_are_not_one_body(lab):
    points = [
        {"theta_deg": theta_deg, "range_m": 5, "velocity_mps": v} for theta_deg, v in ((0, 0.4), (4, -0.7))
    ]
    speeds = [target.velocity_mps for target in tbmimo.estimate(walked(lab, *points)).targets]
    assert speeds == pytest.approx([0.4, -0.7], abs=0.05)


def test_a_small_board_finds_a_walker_in_the_leakages_range_cell():
    frame = walked(calibrated("fmcomms5"), WALKER)
    (found,), (true,) = tbmimo.estimate(frame).targets, frame.truth
    assert found.theta_deg == pytest.approx(true.theta_deg, abs=5)
    assert not frame.flags


@pytest.mark.parametrize("seed", range(4))
def test_a_plutos_drift_within_the_leakages_cell_stays_within_the_error_bar(seed):
    lab = Lab("pluto", {"seed": seed})
    lab.background()
    lab.reflector(0, 4, rcs_db=15)
    result = lab.look({"theta_deg": 10, "range_m": 5}, impairments={"phase_deg": 179.5})
    (found,) = result.targets
    assert abs(found.theta_deg - 10) < 3 * found.theta_std_deg < 30
    assert not result.flags
