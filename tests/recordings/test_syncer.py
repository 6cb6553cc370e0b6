import errno
import os
import threading

import pytest

import tbmimo
from support.boards import wait_until
from support.chain import first_frame, sim_bench
from tbmimo.model.header import Header
from tbmimo.recordings import syncer
from tbmimo.recordings.writer import RecordingWriter


@pytest.fixture
def writer_and_frame(tmp_path, monkeypatch):
    monkeypatch.setattr(syncer, "SYNC_INTERVAL_S", 0.01)
    frame = first_frame(sim_bench(timing={"pulses": 2}))
    with RecordingWriter(tmp_path / "run.h5", Header(frame.bench, "capture")) as writer:
        writer.append(frame)
        yield writer, frame


def test_the_file_is_synced_again_and_again_and_a_slow_sync_holds_up_no_cpi(writer_and_frame, monkeypatch):
    (writer, frame), synced, disk_is_back = writer_and_frame, [], threading.Event()

    def slow(descriptor):
        synced.append(os.path.samestat(os.fstat(descriptor), writer.path.stat()))
        disk_is_back.wait()

    monkeypatch.setattr(os, "fsync", slow)
    wait_until(lambda: synced)
    writer.append(frame)
    disk_is_back.set()
    wait_until(lambda: len(synced) > 2)
    assert all(synced)


def test_a_sync_that_fails_ends_the_recording(writer_and_frame, monkeypatch):
    writer, frame = writer_and_frame

    def failing(_):
        if threading.current_thread() is not threading.main_thread():
            raise OSError(errno.EIO, "")

    monkeypatch.setattr(os, "fsync", failing)
    with pytest.raises(tbmimo.HardwareError, match="Input/output error"):
        wait_until(lambda: writer.append(frame))
    with tbmimo.open(writer.path) as source:
        assert len(list(source)) == writer.committed
