"""What a bench knows of its own errors, live and on replay."""

import dataclasses

import h5py
import numpy as np
import pytest

import tbmimo as api
from support.boards import starter_bench
from support.chain import Lab, sim_bench
from support.tools import make_bench
from tbmimo.model.header import Header
from tbmimo.model.uncertainty import EXACT, Uncertainty, error_share
from tbmimo.recordings.calibration_file import load_calibration, save_calibration
from tbmimo.recordings.writer import RecordingWriter
from tbmimo.studies.trials import draw_trial

STATED = Uncertainty(error_share(1, 0), error_share(1, 0), measured=True)


@pytest.mark.parametrize(
    ("bench", "expected"),
    [
        (sim_bench(), EXACT),
        (sim_bench(scene={"impairments": {"leakage_db": 40, "phase_deg": 0}}), EXACT),
        (sim_bench(scene={"impairments": {"coupling_db": -20}}), Uncertainty()),
        (starter_bench("pluto"), Uncertainty()),
        (starter_bench("pluto", scene={"impairments": {"channel_errors": False}}), EXACT),
        (starter_bench("pluto", calibration={"phase_std_deg": 1, "gain_std_db": 0}), STATED),
    ],
)
def test_only_a_flawless_simulation_is_exact_live_and_on_replay(tmp_path, bench, expected):
    with api.open("sim:", bench, cpis=1) as live, RecordingWriter(tmp_path / "a.h5", live.header) as writer:
        writer.append(frame := next(iter(live)))
    with api.open(tmp_path / "a.h5") as plain, api.open(tmp_path / "a.h5", bench) as revised:
        assert frame.bench.uncertainty == plain.bench.uncertainty == revised.bench.uncertainty == expected


def test_trials_are_exact_and_the_same_tensor_imported_is_not(tmp_path):
    bench = make_bench(array={"rx": [0, 0.5]})
    trial = draw_trial(bench, 0)
    assert trial.bench is draw_trial(bench, 1).bench
    for origin, expected in (("simulation", trial.bench.uncertainty), ("import", bench.uncertainty)):
        with RecordingWriter(tmp_path / f"{origin}.h5", Header(bench, origin)) as writer:
            writer.append(trial.frame(0))
        with api.open(tmp_path / f"{origin}.h5") as source:
            assert source.bench.uncertainty == expected
    assert (trial.bench.uncertainty, bench.uncertainty) == (EXACT, Uncertainty())


def test_a_reflector_states_the_errors_that_it_leaves_and_the_bounces_that_its_noise_may_hide(tmp_path):
    stated = []
    for rcs_db in (0, 15):
        lab = Lab("fmcomms5")
        lab.background()
        lab.reflector(0, 30, rcs_db=rcs_db)
        save_calibration(tmp_path / "cal.h5", lab.calibration)
        stated.append(load_calibration(tmp_path / "cal.h5").uncertainty)
        assert stated[-1] == lab.calibration.uncertainty
        assert stated[-1].measured
        assert stated[-1].rx_share > error_share(*lab.residuals()[:2])
    weak, strong = stated
    assert 10 * np.log10(weak.rx_share / strong.rx_share) == pytest.approx(15, abs=2)
    assert 0.2 <= strong.pointing_std_deg < 0.25 < weak.pointing_std_deg
    with h5py.File(tmp_path / "cal.h5", "r+") as file:
        file["uncertainty"].attrs["rx_share"] = np.nan
    with pytest.raises(api.InputError, match="damaged"):
        load_calibration(tmp_path / "cal.h5")


@pytest.mark.parametrize("use_rx", [True, False])
def test_direction_covariance_is_that_of_a_plane_fitted_to_wrong_phases(use_rx):
    rng = np.random.default_rng(0)
    tx, rx = rng.uniform(0, 3, (5, 2)), rng.uniform(0, 1, (4, 2))
    geometry = make_bench(array={"origins": tx.tolist(), "rx": rx.tolist()}).geometry
    places = (tx[:, None] + rx * use_rx).reshape(-1, 2)
    phases = 0.03 * rng.standard_normal((5, 1, 20000)) + 0.08 * rng.standard_normal((4, 20000))
    slopes = np.linalg.lstsq(np.c_[2 * np.pi * places, np.ones(20)], phases.reshape(20, -1))[0][:2]
    known = Uncertainty(2 * 0.03**2, 2 * 0.08**2)
    found = known.direction_covariance(geometry, use_rx)
    assert np.allclose(found[:2, :2], np.cov(slopes), atol=0.03 * found.max(), rtol=0)
    surveyed = dataclasses.replace(known, pointing_std_deg=1).direction_covariance(geometry, use_rx)
    assert np.allclose(surveyed - found, np.diag([1, 1, 0]) * np.radians(1) ** 2)
