"""Calibrations as files: what they are tied to, and how they meet recordings."""

import time
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np
import pytest

import tbmimo as api
from support.boards import starter_bench
from support.chain import Lab, thetas
from support.tools import make_bench, tbmimo
from tbmimo import Flag, InputError
from tbmimo.model.uncertainty import Uncertainty
from tbmimo.recordings.calibration_file import load_calibration, save_calibration
from tbmimo.recordings.writer import RecordingWriter

TARGET = {"targets": [{"theta_deg": -13, "range_m": 50}]}


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    lab, path = Lab("fmcomms5"), tmp_path_factory.mktemp("calibration") / "cal.h5"
    lab.background()
    lab.reflector(0, 30)
    save_calibration(path, lab.calibration)
    return path


def record(path, bench, **options):
    with api.open("sim:", bench, cpis=1, **options) as source, RecordingWriter(path, source.header) as writer:
        writer.append(frame := next(iter(source)))
    return api.estimate(frame)


def replay(path, **options):
    with api.open(path, **options) as source:
        return api.estimate(next(iter(source)))


@pytest.mark.parametrize(
    ("changes", "field"),
    [
        ({"carrier_hz": 2.5e9}, "carrier_hz was 2450000000 and is now 2500000000"),
        ({"radio": {"sample_rate_hz": 10e6}}, "radio.sample_rate_hz"),
        ({"radio": {"tx_gain_db": -20}}, "radio.tx_gain_db was -30 and is now -20"),
        ({"radio": {"rx_gain_db": 10}}, "radio.rx_gain_db"),
        ({"radio": {"tx_ports": [0, 1, 3, 2]}}, "radio.tx_ports"),
        ({"array": {"rx": [0, 0.5, 1.1]}}, "array.rx"),
        ({"scene": {"seed": 1}}, "identity"),
        ({"range": {"max_m": 300}}, "range.max_m"),
        ({"calibration": {"max_age_s": 1e-3}}, "its age"),
    ],
)
def test_a_mismatch_is_refused_by_name(saved, changes, field):
    with pytest.raises(InputError, match=field):
        api.open("sim:", starter_bench("fmcomms5", **changes), calibration=saved)


def test_it_holds_for_other_pulses_and_a_shorter_window(saved, tmp_path):
    changes = {"timing": {"multiplexing": "simultaneous", "pulses": 16}, "range": {"max_m": 90}}
    result = record(
        tmp_path / "run.h5", starter_bench("fmcomms5", scene=TARGET, **changes), calibration=saved
    )
    assert (thetas(result), result.flags) == (pytest.approx([-13], abs=0.3), ())


def test_one_that_expires_during_a_run_is_flagged(saved):
    with api.open("sim:", starter_bench("fmcomms5"), calibration=saved, cpis=1, raw=True) as source:
        late = replace(next(iter(source)).raw, time_s=time.time() + 90_000)
        assert Flag.STALE_CALIBRATION in source._processor.frame(late, 1).flags


def test_a_recording_embeds_its_calibration_and_replays_exactly(saved, tmp_path):
    live = record(tmp_path / "run.h5", starter_bench("fmcomms5", scene=TARGET), calibration=saved, raw=True)
    assert replay(tmp_path / "run.h5") == live
    assert replay(tmp_path / "run.h5", calibration=saved) == live
    with api.open(tmp_path / "run.h5") as source:
        assert np.array_equal(source.header.calibration.tx.gain, load_calibration(saved).tx.gain)
        assert source.bench.uncertainty == load_calibration(saved).uncertainty != Uncertainty()


def test_raw_iq_captured_with_no_calibration_can_be_given_one_later(saved, tmp_path):
    bench = starter_bench("fmcomms5", scene=TARGET)
    assert Flag.UNCALIBRATED in record(tmp_path / "raw.h5", bench, raw=True).flags
    result = replay(tmp_path / "raw.h5", calibration=saved)
    assert (thetas(result), result.flags) == (pytest.approx([-13], abs=0.3), ())
    record(tmp_path / "tensors.h5", bench)
    with pytest.raises(InputError, match="needs raw IQ"):
        replay(tmp_path / "tensors.h5", calibration=saved)


def test_beams_that_went_out_uncorrected_stay_flagged(tmp_path):
    changes = {"array": {"subarray": [0, 0.5], "origins": [0, 1]}, "beamspace": {"weights": "dft"}}
    lab = Lab("fmcomms5", **changes)
    lab.background()
    lab.reflector(0, 30)
    save_calibration(tmp_path / "cal.h5", lab.calibration)
    record(tmp_path / "raw.h5", starter_bench("fmcomms5", scene=TARGET, **changes), raw=True)
    assert Flag.UNCALIBRATED in replay(tmp_path / "raw.h5", calibration=tmp_path / "cal.h5").flags


def assert_nothing_lost(old_path, new_path):
    with h5py.File(old_path) as old, h5py.File(new_path) as new:
        assert new.attrs["format_version"] == 2
        names = []
        old.visit(names.append)
        for name in ("/", *names):
            kept = set(old[name].attrs) - {"format_version"}
            assert all(old[name].attrs[key] == new[name].attrs[key] for key in kept)
            assert isinstance(old[name], h5py.Group) or np.array_equal(old[name], new[name])


def test_format_version_1_still_opens_whole(tmp_path):
    """Made by background and three reflector looks on the bench in version1.yaml."""
    here = Path(__file__).parent
    calibration = load_calibration(here / "version1.h5")
    assert calibration.looks.places.shape == (3, 3)
    assert calibration.uncertainty == Uncertainty()
    save_calibration(tmp_path / "again.h5", calibration)
    assert_nothing_lost(here / "version1.h5", tmp_path / "again.h5")
    with api.open("sim:", here / "version1.yaml", calibration=here / "version1.h5", cpis=1) as source:
        result = api.estimate(next(iter(source)))
    assert (thetas(result), result.flags) == (pytest.approx([12], abs=0.5), ())


def test_format_version_2_still_opens_whole(tmp_path):
    """Made by background and one reflector look on the bench in ../recordings/version2.yaml."""
    path = Path(__file__).with_name("version2.h5")
    save_calibration(tmp_path / "again.h5", load_calibration(path))
    assert_nothing_lost(path, tmp_path / "again.h5")
    with api.open(
        "sim:", path.parents[1] / "recordings" / "version2.yaml", calibration=path, cpis=1
    ) as source:
        result = api.estimate(next(iter(source)))
    assert (thetas(result), result.flags) == (pytest.approx([12], abs=0.5), ())


def test_a_newer_damaged_or_foreign_file_is_refused(saved, tmp_path):
    path = tmp_path / "cal.h5"
    path.write_bytes(saved.read_bytes())
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
    with pytest.raises(InputError, match="format version 3"):
        load_calibration(path)
    path.write_bytes(saved.read_bytes()[:3000])
    with pytest.raises(InputError, match="damaged"):
        load_calibration(path)
    h5py.File(path, "w").close()
    with pytest.raises(InputError, match="not a calibration"):
        load_calibration(path)


@pytest.mark.parametrize(("pulses", "sign"), [(64, 1), (1, -1)])
def test_imported_data_is_calibrated_from_another_recording(tmp_path, pulses, sign):
    rng, origins, rx = np.random.default_rng(0), np.array([0, 2.0]), np.arange(4) / 2
    errors = 10 ** rng.uniform(-0.1, 0.1, (2, 4, 1)) * np.exp(2j * np.pi * rng.random((2, 4, 1)))
    config = tmp_path / "bench.yaml"
    config.write_text(
        f"array: {{origins: [0, 2], rx: [0, 0.5, 1, 1.5], steering_sign: {sign}}}\ntiming: "
        f"{{multiplexing: tdm}}"
    )
    for name, theta_deg, doppler, level in (
        ("known", 10, 0.2, 1),
        ("scene", -25, -0.3, 1),
        ("faint", 10, 0, 0.005),
    ):
        times = (np.arange(pulses) + np.arange(2)[:, None, None] / 2) * (pulses > 1)
        places = sign * (origins[:, None] + rx)[..., None] * np.sin(np.radians(theta_deg))
        noise = 0.01 * rng.standard_normal((2, 4, pulses, 2)) @ [1, 1j]
        np.save(
            tmp_path / f"{name}.npy", level * errors * np.exp(2j * np.pi * (places + doppler * times)) + noise
        )
    known, cal = tmp_path / "known.h5", tmp_path / "cal.h5"
    tbmimo("import", tmp_path / "known.npy", "-c", config, "--axes", "S,N,Q", "-o", known)
    done = tbmimo("calibrate", "reflector", known, "--theta", 10, "-o", cal)
    assert ("One snapshot" in done.stderr) == (pulses == 1)
    scene = "import", tmp_path / "scene.npy", "-c", config, "--axes", "S,N,Q"
    tbmimo(*scene, "-o", tmp_path / "plain.h5")
    tbmimo(*scene, "-o", tmp_path / "fixed.h5", "--calibration", cal)
    assert thetas(replay(tmp_path / "plain.h5")) != pytest.approx([-25], abs=1)
    assert thetas(replay(tmp_path / "plain.h5", calibration=cal)) == pytest.approx([-25], abs=0.2)
    assert thetas(replay(tmp_path / "fixed.h5")) == pytest.approx([-25], abs=0.2)
    assert thetas(replay(tmp_path / "fixed.h5", calibration=cal)) == pytest.approx([-25], abs=0.2)
    with pytest.raises(InputError, match=r"array\.rx"):
        replay(
            tmp_path / "plain.h5",
            calibration=cal,
            config=make_bench(array={"origins": [0, 2], "rx": [0, 1, 2, 3]}),
        )
    if pulses > 1:
        tbmimo("import", tmp_path / "faint.npy", "-c", config, "--axes", "S,N,Q", "-o", known, "--force")
        faint = "calibrate", "reflector", known, "--theta", 10, "-o", cal, "--force"
        assert "too weak" in tbmimo(*faint, code=2).stderr
