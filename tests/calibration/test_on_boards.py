"""Calibration through the real drivers and the emulator, each step a process as a user would run it."""

import pytest

import tbmimo as api
from support.boards import NAMES, starter, starter_file
from support.chain import json_lines
from support.tools import tbmimo
from tbmimo import Flag


def calibrate(board, folder, name, **scene):
    """Background and reflector; then the starter's own scene is put back."""
    common = board.uri, "--config", folder / "bench.yaml", "-o", folder / "cal.h5"
    starter_file(folder, name, scene=scene | {"targets": []})
    assert "Verdict     pass" in tbmimo("calibrate", "background", *common).stdout
    starter_file(folder, name, scene=scene | {"targets": [{"theta_deg": -4, "range_m": 6}]})
    assert "Residual" in tbmimo("calibrate", "reflector", *common, "--theta", -4, "--range", 6).stdout
    starter_file(folder, name, scene=scene)
    return common


def flags(board, folder):
    with api.open(board.uri, folder / "bench.yaml", calibration=folder / "cal.h5", cpis=3) as source:
        return {flag for frame in source for flag in frame.flags}


@pytest.mark.parametrize("name", NAMES)
def test_a_calibrated_board_finds_its_scene_and_nothing_else(name, tmp_path):
    config, truth = starter_file(tmp_path, name), starter(name)["scene"]["targets"]
    with api.emulate(config) as board:
        calibrate(board, tmp_path, name)
        starter_file(tmp_path, name, scene={"impairments": {"drift_deg_per_cpi": 0.5}})
        tbmimo(
            "capture",
            board.uri,
            "-c",
            config,
            "--calibration",
            tmp_path / "cal.h5",
            "--cpis",
            4,
            "-o",
            tmp_path / "run.h5",
        )
        assert board.muted
    for result in json_lines(tbmimo("estimate", tmp_path / "run.h5", "--json")):
        assert [target["theta_deg"] for target in result["targets"]] == pytest.approx(
            [target["theta_deg"] for target in truth], abs=0.1 if name == "quad-mxfe" else 0.5
        )
        assert result["flags"] == []


@pytest.mark.parametrize(("name", "impairments"), [("fmcomms5", {"leakage_db": False}), ("pluto", {})])
def test_a_reboot_during_a_run_or_before_it_is_flagged(name, impairments, tmp_path):
    with api.emulate(starter_file(tmp_path, name)) as board:
        common = calibrate(board, tmp_path, name, impairments=impairments)
        assert not flags(board, tmp_path)
        board.inject("reboot", after_reads=1)
        assert {Flag.GAP, Flag.STALE_CALIBRATION} <= flags(board, tmp_path)
        assert Flag.STALE_CALIBRATION in flags(board, tmp_path)
        assert (
            "rebooted"
            in tbmimo("calibrate", "reflector", *common, "--theta", 12, "--range", 60, code=2).stderr
        )


def test_a_failure_leaves_the_old_file_and_still_shows_what_it_saw(tmp_path):
    with api.emulate(starter_file(tmp_path, "pluto")) as board:
        common = calibrate(board, tmp_path, "pluto")
        before = (tmp_path / "cal.h5").read_bytes()
        starter_file(tmp_path, "pluto", scene={"targets": []})
        look = "--theta", 0, "--range", 6, "--plot", tmp_path / "seen.png"
        done = tbmimo("calibrate", "reflector", *common, *look, code=2)
        assert board.muted
    assert "FAIL" in done.stdout
    assert "too weak" in done.stderr
    assert (tmp_path / "cal.h5").read_bytes() == before
    assert (tmp_path / "seen.png").read_bytes().startswith(b"\x89PNG")
