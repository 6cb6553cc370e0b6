import json
import subprocess
import sys
from pathlib import Path

import h5py
import pytest

from support.recordings import assert_same, numbered_frame
from support.tools import tbmimo
from tbmimo.recordings.reader import Recording

#: Writes as fast as it can, so that a kill nearly always lands inside a commit.
WRITER = """
import itertools, sys
from support.recordings import HEADER, numbered_frame
from tbmimo.recordings.writer import RecordingWriter

with RecordingWriter(sys.argv[1], HEADER) as writer:
    for cpi in itertools.count():
        writer.append(numbered_frame(cpi))
        print(writer.committed, flush=True)
"""


def start_writer(path):
    command = [sys.executable, "-c", WRITER, path]
    return subprocess.Popen(command, stdout=subprocess.PIPE, cwd=Path(__file__).parents[1])


def killed(path, after):
    """The number of CPIs that the writer had reported as committed when it died."""
    with start_writer(path) as writer:
        reports = [writer.stdout.readline() for _ in range(after)]
        writer.kill()
        return int([*reports, *writer.stdout][-1])


@pytest.mark.parametrize("after", [1, 4, 21, 130])
def test_every_committed_cpi_survives(tmp_path, after):
    committed = killed(tmp_path / "run.h5", after)
    with Recording(tmp_path / "run.h5") as recording:
        frames = list(recording)
    assert not recording.finished
    assert len(frames) - committed in (0, 1)
    for cpi, frame in enumerate(frames):
        assert_same(frame, numbered_frame(cpi))


def test_commands_on_a_killed_recording(tmp_path):
    path, saved = tmp_path / "run.h5", tmp_path / "saved.h5"
    committed = killed(path, 3)
    before = path.read_bytes()
    summary = json.loads(tbmimo("info", path, "--json").stdout)
    assert (summary["finished"], summary["cpis"] >= committed) == (False, True)
    assert len(tbmimo("estimate", path, "--cpis", 3, "--json").stdout.splitlines()) == 3
    tbmimo("recover", path, "-o", saved)
    with h5py.File(saved) as file:
        assert len(file["tensor"]) == summary["cpis"]
        assert_same(file["tensor"][committed - 1], numbered_frame(committed - 1).gates)
    assert path.read_bytes() == before


def test_following_another_process_misses_nothing(tmp_path):
    with start_writer(tmp_path / "run.h5") as writer:
        try:
            with Recording(tmp_path / "run.h5", slice(400), follow=True) as recording:
                frames = list(recording)
        finally:
            writer.kill()
    assert len(frames) == 400
    for cpi, frame in enumerate(frames):
        assert_same(frame, numbered_frame(cpi))
