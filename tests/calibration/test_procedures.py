"""The procedures on the simulated radio, with a real board's faults."""

import numpy as np
import pytest

import tbmimo
from support.chain import Lab, thetas
from tbmimo import Flag, HardwareError, InputError
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.corrections import unlikeness
from tbmimo.calibration.loopback import measure_loopback
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.dsp.array.steering import model_tensor
from tbmimo.model.geometry import unit_vectors

#: Twelve elements, beams, and a reference, yet quick to simulate.
BEAMSPACE = {
    "array": {
        "subarray": {"count": 4, "spacing": 0.5},
        "origins": [0, 2, 4],
        "rx": {"count": 6, "spacing": 0.5},
    },
    "timing": {"pri_s": None, "pulses": 16},
}
FAULTS = {"channel_errors": True, "leakage_db": 40, "dc_offset_db": -50, "iq_image_db": -45}


def beamspace_lab(impairments=(), **changes):
    return Lab("sim", {"impairments": FAULTS | dict(impairments)}, **BEAMSPACE | changes)


def calibrated(lab, range_m=30):
    lab.background()
    assert not lab.reflector(3, range_m).doubts
    return lab


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
@pytest.mark.parametrize("seed", range(3))
def test_a_reflector_and_targets_that_share_the_leakages_gate(board, seed):
    lab = calibrated(Lab(board, {"seed": seed}), range_m=3)
    assert np.all(np.array(lab.residuals()) < (1, 0.1, 0.02))
    for theta_deg, range_m in ((-17, 4), (12, 60)):
        result = lab.look({"theta_deg": theta_deg, "range_m": range_m})
        assert thetas(result) == pytest.approx([theta_deg], abs=0.5)
        assert result.targets[0].range_m == pytest.approx(range_m, abs=0.5)
        assert not result.flags
    assert lab.look().targets == ()


@pytest.mark.parametrize(
    "changes",
    [
        {"timing": {"pri_s": None, "multiplexing": "coded"}},
        {"timing": {"pri_s": None, "multiplexing": "simultaneous"}, "waveform": {"kind": "lfm"}},
        {"array": BEAMSPACE["array"] | {"origins": [1, 0, 2], "disabled": [0]}},
        {"radio": {"reference": {"tx_port": 12, "rx_port": 6}}},
        {"radio": {"reference": False}},
    ],
)
def test_every_kind_of_bench_comes_right(changes):
    lab, targets = beamspace_lab(**changes), [{"theta_deg": angle, "range_m": 50} for angle in (-14, 9)]
    before = lab.look(*targets)
    assert Flag.UNCALIBRATED in before.flags
    assert thetas(before) != pytest.approx([-14, 9], abs=1)
    after = calibrated(lab).look(*targets)
    assert (thetas(after), after.flags) == (pytest.approx([-14, 9], abs=0.1), ())


@pytest.mark.parametrize("seed", range(3))
def test_an_echo_that_pulls_the_marker_of_a_bench_with_no_reference_keeps_its_angle(seed):
    lab = calibrated(Lab("pluto", {"seed": seed}))
    for range_m in (9, 12, 16, 19, 24, 29):
        result = lab.look({"theta_deg": -9, "range_m": range_m, "rcs_db": 15})
        assert (thetas(result), result.flags) == (pytest.approx([-9], abs=0.3), ())


def test_a_reflector_deep_in_the_near_field():
    lab = calibrated(beamspace_lab(), range_m=0.5)
    assert np.all(np.array(lab.residuals()) < (1, 0.1, 0.02))


def test_clutter_is_subtracted_and_a_target_in_front_of_it_is_kept():
    wall = {"theta_deg": 10, "range_m": 70, "rcs_db": 10}
    lab = calibrated(Lab("fmcomms5", {"clutter": [wall]}))
    assert lab.look().targets == ()
    assert thetas(lab.look({"theta_deg": 10, "range_m": 70})) == pytest.approx([10], abs=0.3)


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
def test_drift_of_phase_and_delay_is_tracked_in_every_cpi(board):
    lab = calibrated(Lab(board))
    lab.place(
        {"theta_deg": -12, "range_m": 8}, impairments={"drift_deg_per_cpi": 3, "drift_samples_per_cpi": 0.07}
    )
    for frame in lab.frames(10):
        result = tbmimo.estimate(frame)
        assert (thetas(result), result.flags) == (pytest.approx([-12], abs=0.5), ())


def test_with_no_leakage_and_no_reference_the_angle_still_comes_right():
    result = calibrated(Lab("pluto", {"impairments": {"leakage_db": False}})).look({"theta_deg": -15})
    assert (thetas(result), result.flags) == (pytest.approx([-15], abs=0.5), (Flag.RANGE_RELATIVE,))


def test_iq_imbalance_is_measured():
    lab = Lab("fmcomms5", {"impairments": {"iq_image_db": -30}})
    lab.background()
    assert np.abs(lab.calibration.image - lab.radio.world.paths.iq_image).max() < 10 ** (-65 / 20)


def test_several_angles_solve_positions_and_coupling():
    lab = beamspace_lab({"position_error": 0.03, "coupling_db": -18})

    def misfit():
        """How much of a far target's tensor the calibrated bench's own model leaves."""
        lab.place({"theta_deg": -17, "range_m": 142.4, "rcs_db": 20})
        (frame,) = lab.frames()
        return unlikeness(frame.tensor, model_tensor(frame.bench, unit_vectors([-17]), [0], [1], 16))

    calibrated(lab)
    assert misfit() > 10 ** (-25 / 10)
    for theta_deg in (-45, 40, -22, 20, 3):
        outcome = lab.reflector(theta_deg, 30, rcs_db=10)
    assert not outcome.doubts
    assert len(lab.calibration.looks.places) == 5
    paths, geometry = lab.radio.world.paths, lab.header.bench.geometry
    for side, actual, configured, coupling in (
        (lab.calibration.tx, paths.elements, geometry.elements, paths.tx_coupling),
        (lab.calibration.rx, paths.receivers, geometry.rx, paths.rx_coupling),
    ):
        assert np.std((configured + side.offsets - actual)[:, 0]) < 0.01
        assert abs(side.coupling[0, 1] - np.diag(coupling, 1).mean()) < 0.03
    assert misfit() < 10 ** (-35 / 10)
    assert thetas(lab.look({"theta_deg": 17})) == pytest.approx([17], abs=0.05)


def test_a_planar_array():
    square = {"count": [2, 2], "spacing": 0.5}
    array = {"subarray": square, "origins": {"count": [2, 2], "spacing": 1}, "rx": square}
    lab = beamspace_lab(array=array, beamspace={"weights": "identity", "sector_deg": None})
    lab.background()
    lab.reflector(40, 20, phi_deg=15)
    (found,) = lab.look({"theta_deg": -100, "phi_deg": 30, "range_m": 60}).targets
    assert (found.theta_deg, found.phi_deg) == pytest.approx((-100, 30), abs=0.2)


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
@pytest.mark.parametrize("rcs_db", [-200, -50, -36])
def test_too_weak_a_reflector_is_an_error(board, rcs_db):
    lab = Lab(board)
    lab.background()
    with pytest.raises(InputError, match="too weak"):
        lab.reflector(0, 40, rcs_db=rcs_db)


@pytest.mark.parametrize(
    ("targets", "impairments", "error", "message"),
    [
        ([(0, 30), (12, 31)], {}, InputError, "not that of one point"),
        ([(0, 120)], {}, InputError, "strongest new echo is at 1"),
        ([(0, 30)], {"dead_tx_ports": [5]}, HardwareError, "TX port 5 is dead"),
        ([(0, 30)], {"extra_rx_gain_db": {2: 30}}, HardwareError, "RX port 2 clips"),
    ],
)
def test_a_spoilt_look_is_refused(targets, impairments, error, message):
    lab = beamspace_lab(impairments)
    with pytest.raises(error, match=message):  # noqa: PT012
        lab.background()
        lab.place(*({"theta_deg": theta_deg, "range_m": range_m} for theta_deg, range_m in targets))
        lab.run(measure_reflector, unit_vectors(0), 30)


def test_a_wrong_angle_among_the_looks_is_refused():
    lab = calibrated(beamspace_lab())
    lab.place({"theta_deg": 20, "range_m": 30})
    with pytest.raises(InputError, match="looks disagree"):
        lab.run(measure_reflector, unit_vectors(-20), 30)


def test_a_reflector_needs_the_background():
    with pytest.raises(InputError, match="calibrate background"):
        Lab("pluto").reflector(0, 30)


def test_a_scene_that_will_not_keep_still_is_doubted():
    lab = Lab("fmcomms5")
    lab.place({"theta_deg": 0, "range_m": 30, "swerling": 1, "rcs_db": 10})
    assert "Keep the scene still" in lab.run(measure_background).doubts[0]


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
def test_splitters_calibrate_as_a_reflector_does_and_the_background_may_follow(board):
    lab = Lab(board)
    lab.place(loopback="splitter")
    lab.run(measure_loopback)
    assert np.all(np.array(lab.residuals()) < (0.1, 0.01, 0.002))
    lab.background()
    result = lab.look({"theta_deg": 14, "range_m": 50})
    assert (thetas(result), result.flags) == (pytest.approx([14], abs=0.3), ())


@pytest.mark.parametrize(
    ("cables", "impairments", "message"),
    [
        ("splitter", {"dead_tx_ports": [3], "dead_rx_ports": [0]}, "TX port 3 is dead\n  RX port 0 is dead"),
        ("splitter", {"extra_rx_gain_db": {1: 30}}, "RX port 1 clips"),
        ("pairs", {"swapped_rx_ports": [[1, 2]]}, "TX port 1 arrives on RX port 2, not 1"),
        ("pairs", {"dead_rx_ports": [2]}, "TX port 2 does not reach RX port 2"),
    ],
)
def test_loopback_names_faulty_ports(cables, impairments, message):
    lab = Lab("fmcomms5", {"loopback": cables, "impairments": impairments})
    with pytest.raises(HardwareError, match=message):
        lab.run(measure_loopback)
