"""Messages that a new user meets, and that must not send them the wrong way."""

import json
import os
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import tbmimo as api
from support.boards import starter_file
from support.imports import imported, tone
from support.recordings import record
from support.tools import ROOT, tbmimo
from tbmimo.cli import calibrate
from tbmimo.recordings import calibration_file
from tbmimo.recordings.destination import check_destination
from tbmimo.recordings.reader import Recording

RELEASED_CALIBRATION = ROOT / "tests" / "calibration" / "version1.h5"


def run(*arguments, **options):
    command = [sys.executable, "-m", "tbmimo", *map(str, arguments)]
    return subprocess.run(command, stderr=subprocess.PIPE, text=True, timeout=200, check=False, **options)


def test_a_name_that_the_terminal_cannot_encode_is_spelled_out(tmp_path):
    np.save(tmp_path / "x.npy", tone())
    imported(tmp_path / "x.npy")
    path = (tmp_path / "out.h5").rename(tmp_path / "\u6e2c\u5b9a.h5")
    done = run("estimate", path, path, stdout=subprocess.PIPE, env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert (done.returncode, done.stdout.count("\\u6e2c\\u5b9a.h5")) == (0, 2)


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="there is no /dev/full")
@pytest.mark.parametrize("arguments", [("init", "sim"), ("--help",)])
def test_a_full_disk_under_stdout(arguments):
    with Path("/dev/full").open("w") as full:
        done = run(*arguments, stdout=full)
    assert done.returncode == 3
    assert done.stderr.startswith("error: Cannot write the output: No space left")
    assert done.stderr.count("\n") == 1


def test_a_closed_pipe_exits_with_141_and_closes_the_recording(tmp_path):
    reader, writer = os.pipe()
    os.close(reader)
    config = starter_file(tmp_path, "sim", timing={"pulses": 8})
    helped = run("--help", stdout=writer)
    done = run("estimate", "sim:", "-c", config, "--record", tmp_path / "a.h5", stdout=writer)
    os.close(writer)
    assert (helped.returncode, helped.stderr, done.returncode) == (141, "", 141)
    with Recording(tmp_path / "a.h5") as recording:
        assert recording.finished


def test_plot_invents_no_reference(tmp_path):
    figure = api.plot(starter_file(tmp_path, "pluto"), only="levels")
    assert [label.get_text() for label in figure.axes[0].get_xticklabels()] == ["0", "1"]


def test_a_simulated_boards_faults_are_named_with_a_remedy_that_works(tmp_path, caplog):
    api.open("sim:", starter_file(tmp_path, "pluto")).close()
    assert "scene.impairments: {channel_errors: false, leakage_db: false}" in caplog.text
    caplog.clear()
    scene = {"impairments": {"channel_errors": False, "leakage_db": False}}
    with api.open("sim:", starter_file(tmp_path, "pluto", scene=scene)) as source:
        frame = next(iter(source))
    (target,) = api.estimate(frame).targets
    assert (target.theta_deg, caplog.text) == (pytest.approx(frame.truth[0].theta_deg, abs=1), "")


def test_a_config_as_the_source_is_sent_to_the_simulator(tmp_path):
    with pytest.raises(api.InputError, match=r"is a config, not a recording\. To run its scene, name sim:"):
        api.open(starter_file(tmp_path, "sim"))


def test_a_missing_folder_is_not_called_unwritable(tmp_path):
    with pytest.raises(api.InputError, match=r"there is no folder .*runs\. Make it"):
        check_destination(tmp_path / "runs" / "a.h5", force=False)


def test_a_repacked_recording_is_not_called_damaged(tmp_path):
    with h5py.File(record(tmp_path / "a.h5", 1), "r+") as file:
        shape, dtype = file["tensor"].shape, file.pop("tensor").dtype
        file.create_dataset("tensor", shape, dtype, compression=32015, allow_unknown_filter=True)
    with pytest.raises(api.InputError, match="filter 32015"):
        api.open(tmp_path / "a.h5")


def test_a_failed_save_is_no_failed_calibration(tmp_path, monkeypatch, capsys):
    def full_disk(path, _):
        raise api.HardwareError(f"Cannot write {path}: No space left on device.")

    np.save(tmp_path / "x.npy", tone(0))
    imported(tmp_path / "x.npy")
    monkeypatch.setattr(calibration_file, "save_calibration", full_disk)
    with pytest.raises(api.HardwareError, match="No space"):
        calibrate.reflector(str(tmp_path / "out.h5"), tmp_path / "cal.h5", theta=0)
    printed = capsys.readouterr().out
    assert "FAIL" in printed
    assert "Saved" not in printed


def test_info_and_plot_take_a_calibration(tmp_path):
    calibration = calibration_file.load_calibration(RELEASED_CALIBRATION)
    summary = json.loads(tbmimo("info", RELEASED_CALIBRATION, "--json").stdout)
    assert (summary["format_version"], summary["background"]) == (1, True)
    assert summary["phase_deg"]["rx"] == pytest.approx(np.angle(calibration.rx.gain, deg=True))
    assert "rx phase, deg" in tbmimo("info", RELEASED_CALIBRATION).stdout
    figure = api.plot(RELEASED_CALIBRATION)
    (phases,) = (axes for axes in figure.axes if "Phase, deg" in map(axes.get_title, ("left", "center")))
    assert phases.lines[1].get_ydata() == pytest.approx(summary["phase_deg"]["rx"])
