import dataclasses
import shutil

import h5py
import numpy as np
import pytest

from support.recordings import HEADER, assert_same, flip_bit, noise, numbered_frame, record, tensor_offset
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.recordings import reader
from tbmimo.recordings.reader import Recording
from tbmimo.recordings.writer import RecordingWriter


class Clock:
    """Stands in for the `time` module: sleeping takes no time, and lets a writer act."""

    def __init__(self):
        self.now, self.on_sleep = 0.0, lambda: None

    def monotonic(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds
        self.on_sleep()


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(reader, "time", Clock())
    return reader.time


@pytest.fixture
def path(tmp_path):
    return record(tmp_path / "run.h5", 6)


def cpis_of(path, **options):
    with Recording(path, **options) as recording:
        return [frame.cpi for frame in recording]


def test_selects_cpis_and_gates(tmp_path):
    background = noise((3, 2, 3, 4))
    with RecordingWriter(tmp_path / "run.h5", HEADER) as writer:
        for cpi in range(6):
            writer.append(dataclasses.replace(numbered_frame(cpi), background=background))
    with Recording(writer.path, cpis=slice(1, None, 2), gates=slice(1, 2)) as recording:
        assert [frame.cpi for frame in recording] == [1, 3, 5]
        assert len(recording) == 3
        last = recording[-1]
    assert_same(last.gates, numbered_frame(5).gates[1:2])
    assert_same(last.background, background[1:2])
    assert (last.range_m.tolist(), last.occupied.tolist()) == ([7.5], [True])
    with pytest.raises(InputError, match="closed"):
        recording[0]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cpis": slice(6, 9)}, "holds 6"),
        ({"gates": slice(3, 4)}, "gates 0 to 2"),
        ({"cpis": slice(0, 2, 0)}, "step"),
        ({"cpis": slice(0, -1), "follow": True}, "is not known yet"),
    ],
)
def test_an_impossible_selection_is_refused(path, options, message):
    with pytest.raises(InputError, match=message):
        Recording(path, **options)


def test_a_damaged_cpi_is_named_and_skipped(path, caplog):
    flip_bit(path, tensor_offset(path, 2) + 100)
    with Recording(path) as recording:
        found = [(frame.cpi, frame.flags) for frame in recording]
        with pytest.raises(InputError, match=r"CPI 2 .* damaged"):
            recording[2]
    assert found == [(0, ()), (1, ()), (3, (Flag.GAP,)), (4, ()), (5, ())]
    assert recording.damaged == [2]
    assert "CPI 2 of" in caplog.text
    with pytest.raises(InputError, match="Every selected CPI"):
        cpis_of(path, cpis=slice(2, 3))


def test_a_truncated_file_gives_its_whole_cpis(path, caplog):
    path.write_bytes(path.read_bytes()[: tensor_offset(path, 3) + 100])
    assert cpis_of(path) == [0, 1, 2]
    assert "cut short" in caplog.text


def test_no_damage_anywhere_gives_a_wrong_frame(tmp_path):
    original = record(tmp_path / "run.h5", 3, pulses=1).read_bytes()
    hurt, outcomes = tmp_path / "hurt.h5", set()
    places = np.random.default_rng(0).choice(np.flatnonzero(np.frombuffer(original, np.uint8)), 150)
    for index, place in enumerate(places):
        hurt.write_bytes(original if index % 5 else original[:place])
        if index % 5:
            flip_bit(hurt, place)
        try:
            with Recording(hurt) as recording:
                frames = list(recording)
        except InputError:
            outcomes.add("refused")
            continue
        assert len(frames) + len(recording.damaged) == 3
        for frame in frames:
            assert_same(dataclasses.replace(frame, flags=()), numbered_frame(frame.cpi, pulses=1))
        outcomes.add(len(frames))
    assert {"refused", 2} <= outcomes


def test_other_files_are_refused(tmp_path):
    (tmp_path / "empty.h5").touch()
    (tmp_path / "text.h5").write_text("carrier_hz: 2.4e9\n" * 100)
    with h5py.File(tmp_path / "other.h5", "w") as file:
        file.attrs["format"] = [1, 2]
    for name in ("empty.h5", "text.h5", "other.h5"):
        with pytest.raises(InputError, match="not a tbmimo recording"):
            Recording(tmp_path / name)
    for name in ("absent.h5", "."):
        with pytest.raises(InputError, match="Check the path"):
            Recording(tmp_path / name)


def test_links_to_other_files_are_not_followed(path):
    other = shutil.copy(path, path.with_name("other.h5"))
    with h5py.File(path, "r+") as file:
        del file["tensor"]
        file["tensor"] = h5py.ExternalLink(other, "tensor")
    with pytest.raises(InputError, match="never followed"):
        Recording(path)


def test_a_repacked_recording_reads_the_same(path):
    with h5py.File(path) as old, h5py.File(path.with_name("packed.h5"), "w") as new:
        new.attrs.update(old.attrs)
        old.copy("timing", new)
        for name, item in old.items():
            if name != "timing":
                new.create_dataset(name, data=item[()], compression="gzip" if item.shape else None)
    assert cpis_of(path.with_name("packed.h5")) == list(range(6))


@pytest.mark.parametrize(("cpis", "expected"), [(None, [0, 1, 2, 3, 4]), (slice(1, 4, 2), [1, 3])])
def test_follows_from_before_the_file_exists_until_it_is_closed(tmp_path, clock, cpis, expected):
    with RecordingWriter(tmp_path / "run.h5", HEADER) as writer:

        def write():
            writer.append(numbered_frame(writer.committed))
            if writer.committed == 5:
                writer.close()

        clock.on_sleep = write
        assert cpis_of(writer.path, follow=True, cpis=cpis) == expected
    assert clock.now < 1


def test_following_gives_up_on_a_silent_writer(tmp_path, clock, caplog, monkeypatch):
    monkeypatch.setattr(reader, "PATIENCE_S", 0.2)
    with RecordingWriter(tmp_path / "run.h5", HEADER) as writer:
        writer.append(numbered_frame(0))
        assert cpis_of(writer.path, follow=True) == [0]
    assert "no new CPI" in caplog.text


def test_pace_is_the_recorded_one_however_long_the_work_takes(path, clock):
    times = []
    with Recording(path, paced=True) as recording:
        for _ in recording:
            times.append(clock.now)
            clock.now += 0.1
    assert times == pytest.approx(np.arange(6) / 4)
