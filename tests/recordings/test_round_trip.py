import dataclasses
import json
import zlib
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray
from hypothesis import given, strategies as st
from hypothesis.extra.numpy import arrays

from support.recordings import BENCH, HEADER, assert_same, noise, numbered_frame, record
from support.tools import make_bench, tbmimo
from tbmimo.model.calibration import Calibration, Conditions
from tbmimo.model.capture import Capture, RadioInfo
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.header import Header
from tbmimo.model.result import Target
from tbmimo.pipeline.planning import plan_header
from tbmimo.recordings.reader import Recording
from tbmimo.recordings.writer import RecordingWriter

FLAGS = st.lists(st.sampled_from(Flag), unique=True).map(tuple)
KNOWN = st.floats(allow_nan=False)
TARGETS = st.builds(Target, KNOWN, *[st.none() | KNOWN] * 7)


@st.composite
def runs(draw):
    """Frames that share their shapes, with each optional part present or not."""
    gates, pulses, targets = draw(st.integers(1, 3)), draw(st.integers(1, 4)), draw(st.integers(-1, 2))
    dtype = draw(st.sampled_from([np.complex64, np.complex128]))
    has_raw, has_levels = draw(st.booleans()), draw(st.booleans())
    background = noise((gates, *BENCH.shape), 1, dtype) if draw(st.booleans()) else None
    frames = []
    for _ in range(draw(st.integers(1, 3))):
        truth = None if targets < 0 else tuple(draw(TARGETS) for _ in range(targets))
        raw = Capture(draw(arrays(np.complex64, (5, 2))).T, draw(st.floats()), draw(FLAGS), truth)
        frames.append(
            Frame(
                BENCH,
                draw(arrays(dtype, (pulses, *BENCH.shape[::-1], gates))).T,
                draw(arrays(float, gates)),
                draw(arrays(bool, gates)),
                draw(st.integers(0, 2**62)),
                draw(st.floats()),
                draw(FLAGS),
                truth,
                draw(arrays(np.float32, 5)) if has_levels else None,
                background,
                raw if has_raw else None,
            )
        )
    return frames


@given(frames=runs())
def test_frames_come_back_bit_for_bit(tmp_path_factory, frames):
    path = tmp_path_factory.mktemp("run") / "run.h5"
    with RecordingWriter(path, HEADER) as writer:
        for frame in frames:
            writer.append(frame)
    with Recording(path) as recording:
        for found, expected in zip(recording, frames, strict=True):
            assert_same(found, expected)


def test_all_flags_fit_at_once(tmp_path):
    with RecordingWriter(tmp_path / "run.h5", HEADER) as writer:
        writer.append(dataclasses.replace(numbered_frame(0), flags=tuple(Flag)))
    with Recording(tmp_path / "run.h5") as recording:
        assert recording[0].flags == tuple(Flag)


def test_header_comes_back_with_nothing_beside_the_file(tmp_path):
    np.save(tmp_path / "w0.npy", noise((3, 2)))
    bench = make_bench(
        carrier_hz=2.4e9,
        array={"subarray": {"count": 3, "spacing": 0.5}, "origins": [0, 2], "rx": [[0, 0], 1]},
        beamspace={"weights": str(tmp_path / "w0.npy"), "sector_deg": [-20, 20]},
        timing={"multiplexing": "coded"},
        scene={"noise_dbfs": 0, "impairments": {"leakage_db": False, "extra_rx_gain_db": {1: 3}}},
    )
    (tmp_path / "w0.npy").unlink()
    planned = plan_header(bench)
    bench = dataclasses.replace(planned.bench, rx_calibrated=False)
    radio = RadioInfo("pluto", "s\u00e9rie 7", 2.4e9, 2e7, -30.0, 20.0)
    conditions = Conditions(bench.geometry.elements, bench.geometry.rx, radio=radio)
    header = Header(bench, "capture", radio, planned.plan, Calibration(conditions, 5.0, noise((3,))))
    with RecordingWriter(tmp_path / "run.h5", header) as writer:
        writer.append(Frame.of_tensor(bench, noise((*bench.shape, 4))))
    with Recording(tmp_path / "run.h5") as recording:
        assert_same(recording.header, header)
        assert recording.bench.config.scene.noise_dbfs is not False


def test_stored_config_has_its_defaults_filled_in(tmp_path):
    with h5py.File(record(tmp_path / "run.h5", 1)) as file:
        stored = json.loads(file.attrs["config"])
    assert set(stored) == set(BenchConfig.model_fields)
    assert stored["timing"]["pulses"] == 32


def test_xarray_names_the_axes(tmp_path):
    with xarray.open_dataset(record(tmp_path / "run.h5", 2), engine="h5netcdf") as data:
        assert data.tensor.dims == ("cpi", "gate", "S", "K", "N", "Q")
        assert_same(data.tensor.sel(cpi=1).values, numbered_frame(1).gates)


def test_checksum_is_as_documented(tmp_path):
    with h5py.File(record(tmp_path / "run.h5", 2)) as file:
        names = ("cpi", "time_s", "flags", "range_m", "occupied", "tensor")
        assert file["crc32"][1] == zlib.crc32(b"".join(file[name][1:2].tobytes() for name in names))


def test_version_1_stays_readable():
    """Made by `tbmimo capture sim: --raw --cpis 1` from version1.yaml. Never write it again."""
    path = Path(__file__).with_name("version1.h5")
    with Recording(path) as recording:
        (frame,) = recording
    assert frame.truth[0].theta_deg == 12
    assert frame.raw.samples.shape == (3, 5 * recording.header.plan.period)
    result = json.loads(tbmimo("estimate", path, "--targets", 1, "--json").stdout)
    assert result["targets"][0]["theta_deg"] == pytest.approx(12, abs=0.2)


def test_version_2_stays_readable():
    """Made by `tbmimo capture sim: --cpis 1` from version2.yaml, calibrated. Never write it again."""
    path = Path(__file__).with_name("version2.h5")
    with Recording(path) as recording:
        (frame,) = recording
    assert np.diff(frame.slow_time_s) == pytest.approx([0.02] * 3, abs=1e-3)
    assert frame.background.shape == frame.gates.shape[:-1]
    assert recording.header.calibration.background.distortion.bodies.any()
    (target,) = json.loads(tbmimo("estimate", path, "--json").stdout)["targets"]
    assert (target["theta_deg"], target["velocity_mps"]) == pytest.approx((12, 0.5), abs=0.1)


def test_newer_version_is_refused_by_name(tmp_path):
    path = record(tmp_path / "run.h5", 1)
    with h5py.File(path, "r+") as file:
        file.attrs["format_version"] = 3
        del file["tensor"]
    with pytest.raises(InputError, match=r"format version 3.*Upgrade"):
        Recording(path)
