"""The commands against emulated boards, from the starter config to the angles."""

import itertools
import json
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

import tbmimo
from support.boards import CLEAN, NAMES, starter, starter_file, wait_until
from support.tools import tbmimo as run


@contextmanager
def started(*arguments):
    command = [sys.executable, "-m", "tbmimo", *map(str, arguments)]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    # A test run in the background inherits an ignored SIGINT.
    with subprocess.Popen(command, preexec_fn=lambda: signal.signal(2, signal.SIG_DFL), **pipes) as process:
        try:
            yield process
        finally:
            process.kill()


def recorded(path):
    with tbmimo.open(path) as source:
        return list(source)


@pytest.mark.parametrize("name", NAMES)
def test_scene_is_found_in_a_recording_and_live(tmp_path, name):
    config, output = starter_file(tmp_path, name, scene=CLEAN), tmp_path / "run.h5"
    with tbmimo.emulate(config) as board:
        run("capture", board.uri, "--config", config, "--cpis", 2, "-o", output)
        assert board.muted
        live = run("estimate", board.uri, "--config", config, "--cpis", 2, "--json").stdout
        assert board.muted
    found = [[target["theta_deg"] for target in json.loads(line)["targets"]] for line in live.splitlines()]
    found += [[target.theta_deg for target in tbmimo.estimate(frame).targets] for frame in recorded(output)]
    truth = [target["theta_deg"] for target in starter(name)["scene"]["targets"]]
    assert found == [pytest.approx(truth, abs=0.5)] * 4


@pytest.mark.parametrize("name", NAMES)
def test_default_leakage_does_not_clip(tmp_path, name):
    config = starter_file(tmp_path, name)
    with tbmimo.emulate(config) as board, tbmimo.open(board.uri, config=config) as source:
        for frame in itertools.islice(source, 3):
            assert not {"clipped", "unaligned", "lost_samples"} & set(frame.flags)


@pytest.mark.parametrize(
    ("fault", "lasts_s", "code", "flag"),
    [
        ("drop_link", 0, 0, "gap"),
        ("hang", 0, 0, "gap"),
        ("short_read", 0, 0, "gap"),
        ("reboot", 0, 0, "gap"),
        ("overflow", 0, 0, "lost_samples"),
        ("drop_link", 1000, 3, None),
        ("hang", 1000, 3, None),
        ("stuck_transmitter", 0, 3, None),
    ],
)
def test_capture_under_a_fault(tmp_path, fault, lasts_s, code, flag):
    radio = {"timeout_s": 2, "retries": int(code == 0)}
    config, output = starter_file(tmp_path, "pluto", scene=CLEAN, radio=radio), tmp_path / "run.h5"
    with tbmimo.emulate(config) as board:
        board.inject(fault, after_reads=2, lasts_s=lasts_s)
        done = run("capture", board.uri, "--config", config, "--cpis", 4, "-o", output, code=code)
        assert board.muted == (code == 0) != ("MAY STILL BE ON" in done.stderr)
    frames = recorded(output)
    assert len(frames) == (2 if lasts_s else 4)
    assert [frame.cpi for frame in frames if flag in frame.flags] == [2] * bool(flag)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGKILL])
def test_capture_under_a_signal(tmp_path, number):
    config, output = starter_file(tmp_path, "fmcomms5", scene=CLEAN), tmp_path / "run.h5"
    with tbmimo.emulate(config) as board:
        with started("capture", board.uri, "--config", config, "--cpis", 100_000, "-o", output) as process:
            wait_until(lambda: board.reads > 60)
            process.send_signal(number)
            assert "Traceback" not in process.communicate()[1]
        if number == signal.SIGKILL:
            assert not board.muted
            assert "is muted" in run("mute", board.uri).stdout
        else:
            assert process.returncode == 128 + number
        assert board.muted
    assert recorded(output)


def test_emulate_prints_its_uri_and_stops_cleanly(tmp_path):
    config = starter_file(tmp_path, "quad-mxfe")
    with started("emulate", config, "--port", 0) as process:
        uri = process.stdout.readline().strip()
        assert uri.startswith("ip:127.0.0.1:")
        assert "quad-mxfe, with 16 transmit and 16 receive" in run("doctor", uri, "--config", config).stdout
        process.terminate()
        assert process.wait() == 0
