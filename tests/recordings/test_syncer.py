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


@pytest.mark.skipif(not hasattr(os, "posix_fadvise"), reason="the system takes no advice on its cache")
def test_what_is_on_the_disk_leaves_the_cache_once_and_stays_readable(writer_and_frame, monkeypatch):
    (writer, frame), advised, advise = writer_and_frame, [], os.posix_fadvise
    monkeypatch.setattr(syncer, "_CACHED_BYTES", 0)
    monkeypatch.setattr(os, "posix_fadvise", lambda *given: advised.append(given[1:3]) or advise(*given))
    wait_until(lambda: writer.append(frame) or len(advised) > 1)
    assert (advised[0][0], advised[1][0]) == (0, advised[0][1])
    with tbmimo.open(writer.path) as source:
        assert [read.gates.tobytes() for read in source] == [frame.gates.tobytes()] * writer.committed
