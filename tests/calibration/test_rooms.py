"""Calibration, and what is done with it, where the bench drifts and the room interferes."""

from dataclasses import replace

import numpy as np
import pytest

import tbmimo
from support.chain import Lab, thetas
from tbmimo import Flag
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.model.geometry import unit_vectors
from tbmimo.recordings.calibration_file import save_calibration

TARGET = {"theta_deg": 10, "range_m": 5}
REFLECTOR = {"theta_deg": 0, "range_m": 4, "rcs_db": 15}
SECOND_PATH = {"theta_deg": 15, "range_m": 4.515, "rcs_db": 2}


def calibrated(board, seed=0, seen=(REFLECTOR,), cpis=8, lab=None, **scene):
    lab = lab or Lab(board, {"seed": seed} | scene)
    lab.place()
    lab.run(measure_background, cpis=cpis)
    lab.place(*seen)
    lab.outcome = lab.run(measure_reflector, unit_vectors(0), 4, cpis=cpis)
    return lab


def turn_ports(lab, rng, span_deg, tx_chip=1):
    for ports, chip in ((lab.radio.world.paths.tx, tx_chip), (lab.radio.world.paths.rx, 1)):
        turns = np.repeat(rng.uniform(-span_deg, span_deg, len(ports.gain)), chip)[: len(ports.gain)]
        ports.gain[:] *= np.exp(1j * np.radians(turns))


def left_db(frame):
    """The strongest still gate, relative to the background's."""
    power = [
        np.sum(np.abs(part) ** 2, axis=(1, 2, 3)).max() for part in (frame.gates.mean(-1), frame.background)
    ]
    return 10 * np.log10(power[0] / power[1])


@pytest.mark.parametrize("span_deg", [1, 4, 40])
@pytest.mark.parametrize("seed", range(3))
def test_each_ports_drift_is_undone_in_the_first_cpi_beside_a_target(seed, span_deg):
    lab = calibrated("fmcomms5", seed)
    for range_m in (5, 60):
        lab.place(TARGET | {"range_m": range_m})
        turn_ports(lab, np.random.default_rng(seed), span_deg)
        result = tbmimo.estimate(lab.frames()[0])
        assert (thetas(result), result.flags) == (pytest.approx([10], abs=1.5 if range_m == 5 else 0.3), ())


def test_drift_within_a_beam_leaves_no_background_and_too_much_of_it_is_flagged():
    array = {"subarray": {"count": 4, "spacing": 0.5}, "origins": [0, 2], "rx": {"count": 6, "spacing": 0.5}}
    faults = {"impairments": {"channel_errors": True, "leakage_db": 40}}
    lab = calibrated(
        "sim", lab=Lab("sim", faults, array=array, timing={"pri_s": None, "multiplexing": "coded"})
    )
    for span_deg, flags in ((3, ()), (40, (Flag.STALE_CALIBRATION,))):
        lab.place()
        turn_ports(lab, np.random.default_rng(0), span_deg)
        (frame,) = lab.frames()
        assert frame.flags == flags
        assert left_db(frame) < -55


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
def test_a_leakage_that_no_drift_and_no_echo_explains_is_flagged(board):
    lab, rng, flagged = calibrated(board), np.random.default_rng(0), []
    for _ in range(10):
        lab.place(TARGET | {"range_m": 50})
        lab.radio.world.paths.leakage[:] *= np.exp(
            2j * np.pi * rng.random(lab.radio.world.paths.leakage.shape)
        )
        flagged.append(Flag.STALE_CALIBRATION in lab.frames()[0].flags)
    assert sum(flagged) >= (10 if board == "fmcomms5" else 8)


def test_a_new_background_drops_corrections_that_no_longer_hold():
    lab = calibrated("fmcomms5")
    lab.place()
    lab.radio.world.paths.tx.gain[2:] *= np.exp(0.5j)
    assert "leakage has changed" in lab.run(measure_background).doubts[0]
    assert lab.calibration.tx is None


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
@pytest.mark.parametrize("seed", range(4))
def test_a_near_target_is_no_reason_to_doubt_the_calibration(board, seed):
    lab = calibrated(board, seed, [REFLECTOR | {"rcs_db": 20}])
    for rcs_db in (22, 30):
        result = lab.look({"theta_deg": 10, "range_m": 2, "rcs_db": rcs_db})
        assert (thetas(result), result.flags) == (pytest.approx([10], abs=1), ())


@pytest.mark.parametrize("rcs_db", [36, 45])
@pytest.mark.parametrize("seed", range(4))
def test_a_reflector_may_rival_the_leakage_that_serves_as_reference(seed, rcs_db):
    lab = calibrated("pluto", seed, [REFLECTOR | {"rcs_db": rcs_db}])
    assert np.all(np.array(lab.residuals()) < (1, 0.1, 0.02))
    (found,) = lab.look(TARGET | {"range_m": 60}).targets
    assert (found.theta_deg, found.range_m) == pytest.approx((10, 60), abs=0.5)


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
@pytest.mark.parametrize("seed", range(4))
def test_a_reflectors_second_path_is_accepted_and_its_error_is_carried(board, seed):
    lab = calibrated(board, seed, [REFLECTOR, SECOND_PATH | {"range_m": 4.5 + 0.015 * seed}])
    assert any("other paths" in doubt for doubt in lab.outcome.doubts)
    (found,) = lab.look(TARGET).targets
    assert abs(found.theta_deg - 10) < 3 * found.theta_std_deg < 45


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
def test_the_background_holds_at_high_drive_through_every_fault_of_a_room(board):
    lab = Lab.in_room(board, {"impairments": {"ageing_db": False}}, radio={"tx_gain_db": -10})
    lab = calibrated(board, seen=[REFLECTOR | {"rcs_db": 10}], cpis=None, lab=lab)
    assert "a spur of -5" in lab.outcome.figures["Interference"]
    assert "at +1.3 MHz" in lab.outcome.figures["Interference"]
    lab.place(age_s=5000)
    frames = lab.frames(8)
    assert not [frame.flags for frame in frames if frame.flags]
    assert np.median([left_db(frame) for frame in frames]) < -55
    spectra = [np.sum(np.abs(np.fft.fft(frame.gates)[..., 1:]) ** 2, axis=(1, 2, 3)) for frame in frames]
    assert np.median([spectrum.max() / np.median(spectrum) for spectrum in spectra]) < 8
    lab.calibration = replace(
        lab.calibration, background=replace(lab.calibration.background, distortion=None)
    )
    assert np.median([left_db(frame) for frame in lab.frames(3)]) > np.median(list(map(left_db, frames))) + 2


def test_noise_that_has_risen_since_calibration_is_interference():
    lab = calibrated("fmcomms5")
    lab.place(noise_dbfs=-66)
    assert not lab.frames()[0].flags
    lab.place(noise_dbfs=-60)
    assert lab.frames()[0].flags == (Flag.INTERFERENCE,)


def test_a_recording_in_a_room_is_processed_again_to_the_very_same_frames(tmp_path):
    lab = calibrated("pluto", lab=Lab.in_room("pluto", {"targets": [], "age_s": 0}))
    assert lab.calibration.background.distortion is not None
    save_calibration(tmp_path / "cal.h5", lab.calibration)
    with tbmimo.open("sim:", lab.header.bench, calibration=tmp_path / "cal.h5", cpis=6, raw=True) as source:
        live = list(source)
    tbmimo.record(live, tmp_path / "run.h5")
    with tbmimo.open(tmp_path / "run.h5", calibration=tmp_path / "cal.h5", cpis=slice(3, 6)) as source:
        for again, frame in zip(source, live[3:], strict=True):
            assert np.array_equal(again.gates, frame.gates)
            assert again.flags == frame.flags
