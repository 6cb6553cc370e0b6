"""`tbmimo view` in a real window on a virtual screen."""

import os
import signal
import subprocess
import sys
from dataclasses import replace

import pytest

import tbmimo
from support.pictures import (
    BOARD,
    LINEAR,
    PATIENCE_S,
    simulated,
    virtual_screen,
    wait_until,
    write_config,
    write_recording,
)
from support.tools import ROOT, make_bench
from tbmimo.model.header import Header
from tbmimo.recordings.reader import Recording

pytest.importorskip("pyqtgraph")


@pytest.fixture(scope="module")
def display():
    with virtual_screen() as (_, environment):
        yield environment | {"PYTHONPATH": str(ROOT / "tests")}


def run(environment, folder, *arguments, code=0):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=environment, cwd=folder, capture_output=True, text=True, timeout=200)
    assert "Traceback" not in done.stderr, done.stderr
    assert done.returncode == code, done.stderr
    return done.stderr


def user(display, folder, name, *arguments, code=0):
    return run(display, folder, "-m", "support.window_user", name, *arguments, code=code)


def whole_cpis(path):
    with Recording(path) as recording:
        assert recording.finished
        numbers = [frame.cpi for frame in recording]
    assert numbers == list(range(numbers[0], numbers[0] + len(numbers)))
    return numbers


def test_a_recording_from_the_window_keeps_every_cpi_through_a_pause(display, tmp_path):
    said = user(display, tmp_path, "records", "sim:", "-c", write_config(tmp_path / "b.yaml", LINEAR))
    (path,) = tmp_path.glob("*.h5")
    count = len(whole_cpis(path))
    assert count >= 10
    assert f"Recorded {count} CPIs in {path.name}" in said


@pytest.mark.parametrize("revised", [False, True])
def test_seeking_in_a_recording(display, tmp_path, revised):
    header, frames = simulated(make_bench(**LINEAR), 6)
    frames[2] = replace(frames[2], flags=(tbmimo.Flag.CLIPPED,))
    path = write_recording(tmp_path / "r.h5", header, frames)
    user(display, tmp_path, "seeks", path, *["-c", write_config(tmp_path / "b.yaml", LINEAR)] * revised)


def test_estimates_with_no_range_are_lines(display, tmp_path):
    header, (frame,) = simulated(make_bench(**LINEAR), 1)
    gate = abs(frame.range_m - 45).argmin()
    lone = tbmimo.Frame.of_tensor(frame.bench, frame.gates[gate])
    path = write_recording(tmp_path / "r.h5", Header(header.bench, "import"), [lone])
    user(display, tmp_path, "looks_at_one_gate", path, "--targets", 1)


def test_a_board_that_hangs_is_named_and_the_window_answers(display, tmp_path):
    config = write_config(tmp_path / "b.yaml", BOARD | {"radio": BOARD["radio"] | {"timeout_s": 2}})
    user(display, tmp_path, "sees_a_stall", "-c", config)


def test_closing_while_the_board_hangs_mutes_it_once_it_answers(display, tmp_path):
    user(display, tmp_path, "leaves_during_a_stall", "-c", write_config(tmp_path / "b.yaml", BOARD))


def test_a_board_that_is_lost_ends_the_recording_and_the_command_fails(display, tmp_path):
    config = write_config(tmp_path / "b.yaml", BOARD | {"radio": BOARD["radio"] | {"retries": 0}})
    said = user(display, tmp_path, "sees_a_failure", "-c", config, "--record", "r.h5", code=3)
    assert "Lost the board" in said
    assert whole_cpis(tmp_path / "r.h5")[0] == 0


@pytest.mark.parametrize(
    ("ending", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGHUP, 129), ("display", 3)]
)
def test_however_it_ends_the_board_is_muted_and_the_recording_whole(tmp_path, ending, code):
    config, path = write_config(tmp_path / "b.yaml", BOARD), tmp_path / "r.h5"
    with virtual_screen() as (server, environment), tbmimo.emulate(config) as board:
        command = [sys.executable, "-m", "tbmimo", "view", board.uri, "-c", config, "--record", path]
        with subprocess.Popen(
            command,
            env=environment,
            stderr=subprocess.PIPE,
            text=True,
            # A test run in the background would hand these down as ignored.
            preexec_fn=lambda: [signal.signal(n, signal.SIG_DFL) for n in (signal.SIGINT, signal.SIGHUP)],
        ) as view:
            try:
                wait_until(path.exists)
                assert board.transmitting
                if ending == "display":
                    server.terminate()
                else:
                    view.send_signal(ending)
                said = view.communicate(timeout=PATIENCE_S)[1]
            finally:
                view.kill()
        assert board.muted
    assert "Traceback" not in said, said
    assert view.returncode == code, said
    assert whole_cpis(path)[0] == 0


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux can be without a display")
def test_no_display_is_an_error_and_no_radio_is_touched(tmp_path):
    config = write_config(tmp_path / "b.yaml", BOARD)
    bare = {name: value for name, value in os.environ.items() if name != "DISPLAY"} | {
        "QT_QPA_PLATFORM": "xcb"
    }
    with tbmimo.emulate(config) as board:
        said = run(bare, tmp_path, "-m", "tbmimo", "view", board.uri, "-c", config, code=2)
        assert board.reads == 0
    assert "Cannot open a window" in said


def test_a_missing_extra_is_named(tmp_path):
    script = "import sys; sys.modules['PySide6'] = None; from tbmimo.cli import main; main()"
    assert '".[view]"' in run(None, tmp_path, "-c", script, "view", "sim:", code=2)


def test_record_replaces_no_file(tmp_path):
    (tmp_path / "r.h5").write_text("mine")
    assert "--force" in run(None, tmp_path, "-m", "tbmimo", "view", "sim:", "--record", "r.h5", code=2)
    assert (tmp_path / "r.h5").read_text() == "mine"
