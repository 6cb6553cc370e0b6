import dataclasses
import errno
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import h5py
import pytest

from support.recordings import HEADER, assert_same, numbered_frame, record
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.recordings import appender
from tbmimo.recordings.reader import Recording
from tbmimo.recordings.writer import RecordingWriter

posix_only = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's file size limit")

#: In a process of its own, since what must not happen is a crash, perhaps as late as the exit.
FAILING_DISK = """
import os, resource, sys
from support.recordings import HEADER, numbered_frame
from tbmimo.model.errors import HardwareError
from tbmimo.recordings.appender import Appender
from tbmimo.recordings.writer import RecordingWriter

folder, fault = sys.argv[1:]
if fault != "full":
    Appender.claim = lambda *_: None
for limit in range(1000, 300_000, 23_456):
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit if fault != "broken" else -1, -1))
    try:
        with RecordingWriter(f"{folder}/{limit}.h5", HEADER) as writer:
            for cpi in range(100):
                writer.append(numbered_frame(cpi))
                if fault == "broken" and cpi == limit % 7:
                    os.dup2(os.open(writer.path, os.O_RDONLY), writer._appender._descriptor)
    except HardwareError:
        print(limit, writer.committed)
"""


@posix_only
@pytest.mark.parametrize("fault", ["full", "full without warning", "broken"])
def test_failing_disk_keeps_what_was_committed(tmp_path, fault):
    command = [sys.executable, "-c", FAILING_DISK, tmp_path, fault]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(__file__).parents[1], check=False)
    assert (done.returncode, done.stderr) == (0, "")
    counts = {f"{line.split()[0]}.h5": int(line.split()[1]) for line in done.stdout.splitlines()}
    assert len(counts) == 13
    assert max(counts.values()) > 5
    assert {path.name for path in tmp_path.iterdir()} == {name for name in counts if counts[name]}
    for path in tmp_path.iterdir():
        with Recording(path) as recording:
            assert len(recording) == counts[path.name]
            for cpi, frame in enumerate(recording):
                assert_same(frame, numbered_frame(cpi))
        if fault == "full":
            with h5py.File(path) as file:
                assert len(file["tensor"]) == counts[path.name]


def test_free_space_is_checked_where_it_cannot_be_claimed(tmp_path, monkeypatch):
    monkeypatch.delattr(os, "posix_fallocate", raising=False)
    writer = RecordingWriter(tmp_path / "run.h5", HEADER)
    for cpi in range(2):
        writer.append(numbered_frame(cpi))
    monkeypatch.setattr(appender.shutil, "disk_usage", lambda _: SimpleNamespace(free=100))
    with pytest.raises(HardwareError, match=rf"{os.strerror(errno.ENOSPC)}.*\(2\) are safe"):
        writer.append(numbered_frame(2))
    with pytest.raises(HardwareError, match="closed"):
        writer.append(numbered_frame(2))


def test_an_interrupt_leaves_no_half_row(tmp_path, monkeypatch):
    def interrupted(dataset, index, value):
        if dataset.name == "/tensor":
            raise KeyboardInterrupt
        write(dataset, index, value)

    write = appender.GrowingDataset.write
    with RecordingWriter(tmp_path / "run.h5", HEADER) as writer:
        writer.append(numbered_frame(0))
        monkeypatch.setattr(appender.GrowingDataset, "write", interrupted)
        with pytest.raises(KeyboardInterrupt):
            writer.append(numbered_frame(1))
    with h5py.File(tmp_path / "run.h5") as file:
        assert len(file["cpi"]) == len(file["tensor"]) == file["committed"][()] == 1


def test_bad_paths_are_refused_before_any_frame(tmp_path):
    with pytest.raises(InputError, match="`force`"):
        RecordingWriter(record(tmp_path / "run.h5", 1), HEADER)
    with pytest.raises(InputError, match="Cannot write"):
        RecordingWriter(tmp_path / "absent" / "run.h5", HEADER)
    with pytest.raises(InputError, match="not an ordinary file"):
        RecordingWriter(tmp_path, HEADER, force=True)


def test_force_keeps_the_old_file_until_the_first_commit(tmp_path):
    path = tmp_path / "run.h5"
    path.write_text("old")
    RecordingWriter(path, HEADER, force=True).close()
    with RecordingWriter(path, HEADER, force=True) as writer:
        assert path.read_text() == "old"
        writer.append(numbered_frame(7))
        with Recording(path) as recording:
            assert [frame.cpi for frame in recording] == [7]
    assert list(tmp_path.iterdir()) == [path]


def test_a_name_taken_meanwhile_is_not_overwritten(tmp_path):
    writer = RecordingWriter(tmp_path / "run.h5", HEADER)
    writer.path.write_text("theirs")
    with pytest.raises(InputError, match="exists"):
        writer.append(numbered_frame(0))
    assert writer.path.read_text() == "theirs"


@pytest.mark.parametrize("change", [{"gates": numbered_frame(1, pulses=8).gates}, {"truth": ()}])
def test_a_frame_of_another_shape_is_refused(tmp_path, change):
    with RecordingWriter(tmp_path / "run.h5", HEADER) as writer:
        writer.append(numbered_frame(0))
        with pytest.raises(InputError, match="another shape"):
            writer.append(dataclasses.replace(numbered_frame(1), **change))
    assert writer.committed == 1


def test_claimed_room_is_given_back(tmp_path):
    sizes = [record(tmp_path / f"{count}.h5", count).stat().st_size for count in (1, 2)]
    assert sizes[1] - sizes[0] < 2 * numbered_frame(0).gates.nbytes
