import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import sigmf
from scipy.io import loadmat

from support.recordings import assert_same, flip_bit, numbered_frame, record, tensor_offset
from support.tools import make_bench, real_data, tbmimo
from tbmimo.benches import load_bench
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.model.result import Result, Target
from tbmimo.pipeline.importing import import_data
from tbmimo.recordings.export import export
from tbmimo.recordings.reader import Recording
from tbmimo.recordings.results import ResultWriter, result_json

TINY = Path(__file__).with_name("version1.yaml")
PLACED = Target(3.0, gate=np.int64(7), range_std_m=0.25, velocity_std_mps=0.5)
TARGETS = (Target(-15.25, doppler=np.float32(0.5), snr_db=np.nan, flags=(Flag.WEAK,)), PLACED)
RESULTS = (
    Result("ml", TARGETS, "full", (Flag.GAP, Flag.WEAK), np.int64(4), time_s=1797733800.123456),
    Result("ml", (), cpi=5),
)


def frames_of(path):
    with Recording(path) as recording:
        return list(recording)


def test_tensors_to_npy_and_mat(tmp_path):
    path = record(tmp_path / "run.h5", 14)
    flip_bit(path, tensor_offset(path, 2))
    kept = [cpi for cpi in range(1, 14) if cpi != 2]
    expected = np.array([numbered_frame(cpi).gates[1:] for cpi in kept])
    tbmimo("export", path, "--cpis", "1:", "--gates", "1:", "-o", tmp_path / "z.npy")
    assert_same(np.load(tmp_path / "z.npy"), expected)
    with Recording(path, slice(1, None), slice(1, None)) as recording:
        export(recording, tmp_path / "z.mat")
        for name, message in (("z.txt", "End its name"), ("z.sigmf-meta", "no raw IQ"), ("z.mat", "`force`")):
            with pytest.raises(InputError, match=message):
                export(recording, tmp_path / name)
    found = loadmat(tmp_path / "z.mat", squeeze_me=True)
    assert_same(found["tensor"], expected)
    assert (found["cpi"].tolist(), found["flags"][1]) == (kept, "gap")
    assert len(list(tmp_path.iterdir())) == 3


@pytest.fixture(scope="module")
def captured(tmp_path_factory):
    """A simulated capture, with its raw IQ exported beside it."""
    path = tmp_path_factory.mktemp("capture") / "run.h5"
    tbmimo("capture", "sim:", "--config", TINY, "--raw", "--cpis", 3, "-o", path)
    with Recording(path) as recording:
        export(recording, path.with_suffix(".sigmf-meta"))
    return path


def test_exported_sigmf_is_valid(captured):
    file = sigmf.fromfile(captured.with_suffix(".sigmf-meta"))
    file.validate()
    for index, frame in enumerate(frames_of(captured)):
        assert_same(file.read_samples_in_capture(index).T, frame.raw.samples)


def test_raw_iq_through_sigmf_gives_the_same_tensors(captured, tmp_path):
    import_data(captured.with_suffix(".sigmf-data"), load_bench(TINY), tmp_path / "again.h5")
    for found, expected in zip(frames_of(tmp_path / "again.h5"), frames_of(captured), strict=True):
        assert_same(found.gates, expected.gates)
        assert_same(found.raw.samples, expected.raw.samples)
        assert found.time_s == pytest.approx(expected.time_s, abs=1e-5)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("rx: [0, 0.5]", "rx: [0, 0.5, 1]", "3 channels, but"),
        ("pulses: 4", "pulses: 40", "Lower timing.pulses"),
        ("scene:", "radio: {sample_rate_hz: 30 MHz}\nscene:", "sampled at 2e"),
    ],
)
def test_sigmf_that_another_config_made_is_refused(captured, tmp_path, old, new, message):
    (tmp_path / "other.yaml").write_text(TINY.read_text().replace(old, new))
    with pytest.raises(InputError, match=message):
        import_data(
            captured.with_suffix(".sigmf-meta"), load_bench(tmp_path / "other.yaml"), tmp_path / "a.h5"
        )


@pytest.mark.parametrize(
    ("suffix", "hurt"),
    [
        (".sigmf-data", Path.unlink),
        (".sigmf-data", lambda path: flip_bit(path, 9)),
        (".sigmf-data", lambda path: path.write_bytes(path.read_bytes()[:1001])),
        (".sigmf-meta", lambda path: path.write_text(path.read_text()[:100])),
        (".sigmf-meta", lambda path: path.write_text("[]")),
        (".sigmf-meta", lambda path: path.write_text(path.read_text().replace("cf32", "rf32"))),
    ],
)
def test_damaged_sigmf_is_refused(captured, tmp_path, suffix, hurt):
    shutil.copytree(captured.parent, tmp_path, dirs_exist_ok=True)
    hurt(tmp_path / f"run{suffix}")
    with pytest.raises(InputError, match="SigMF"):
        import_data(tmp_path / "run.sigmf-meta", load_bench(TINY), tmp_path / "a.h5")


@pytest.mark.parametrize("archive", [False, True])
def test_receive_only_channels_are_not_mixed_up(tmp_path, caplog, archive):
    counts = np.arange(10 * 2 * 2, dtype=">i2").reshape(10, 2, 2)
    counts.tofile(tmp_path / "rx.sigmf-data")
    facts = {"core:datatype": "ci16_be", "core:num_channels": 2}
    file = sigmf.SigMFFile(data_file=tmp_path / "rx.sigmf-data", global_info=facts)
    file.tofile(path := tmp_path / ("packed.sigmf" if archive else "rx.sigmf-meta"))
    import_data(path, make_bench(array={"rx": [0, 0.5]}, timing={"pulses": 4}), tmp_path / "a.h5")
    found = np.hstack([frame.gates[0, 0, 0] for frame in frames_of(tmp_path / "a.h5")])
    assert np.array_equal(found, (counts[:8] @ [1, 1j]).T / 32768)
    assert "2 samples" in caplog.text


def test_another_tools_sigmf(tmp_path):
    meta = real_data("sigmf-maia/V16-beacon-NB-IoT-uplink.sigmf-meta")
    import_data(meta, make_bench(array={}), tmp_path / "a.h5")
    frames = frames_of(tmp_path / "a.h5")
    counts = np.fromfile(meta.with_suffix(".sigmf-data"), "<i2").reshape(-1, 2)
    assert np.array_equal(np.concatenate([frame.gates.ravel() for frame in frames]), counts @ [1, 1j] / 32768)
    assert frames[1].time_s == pytest.approx(1763228072.232 + 4096 / 640e3, abs=1e-5)


def written(path):
    with ResultWriter(path) as writer:
        for result in RESULTS:
            writer.append(result, "=cmd,\u00e9.h5")
    return path


def test_json_is_strict():
    record = json.loads(json.dumps(result_json(RESULTS[0]), allow_nan=False))
    assert (record["cpi"], record["method"], record["flags"]) == (4, "ml", ["gap", "weak"])
    known = {name: value for name, value in record["targets"][0].items() if value is not None}
    assert known == {"theta_deg": -15.25, "doppler": 0.5, "flags": ["weak"]}


def test_results_to_json_lines(tmp_path):
    lines = written(tmp_path / "a.jsonl").read_text().splitlines()
    assert list(map(json.loads, lines)) == [result_json(r) | {"source": "=cmd,\u00e9.h5"} for r in RESULTS]


def test_results_to_csv_keep_text_as_text(tmp_path):
    rows = list(csv.DictReader(written(tmp_path / "a.csv").read_text(encoding="utf-8").splitlines()))
    assert [(row["cpi"], row["theta_deg"]) for row in rows] == [("4", "-15.25"), ("4", "3.0"), ("5", "")]
    assert (rows[0]["source"], rows[0]["flags"], rows[0]["snr_db"]) == ("'=cmd,\u00e9.h5", "gap weak", "")


def test_released_columns_keep_their_places_and_new_ones_follow(tmp_path):
    names, _, placed, empty = csv.reader(written(tmp_path / "a.csv").read_text(encoding="utf-8").splitlines())
    assert " ".join(names) == (
        "source cpi method model flags target theta_deg phi_deg theta_std_deg phi_std_deg doppler "
        "velocity_mps range_m snr_db target_flags time_s gate range_std_m velocity_std_mps track"
    )
    assert (placed[-5:], empty[-5:]) == (["1797733800.123456", "7", "0.25", "0.5", ""], [""] * 5)
    found = loadmat(written(tmp_path / "a.mat"), squeeze_me=True)
    assert [found[name][1] for name in names[-5:-1]] == [1797733800.123456, 7, 0.25, 0.5]
    assert np.isnan([found[name][2] for name in names[-5:]]).all()


def test_results_to_mat(tmp_path):
    found = loadmat(written(tmp_path / "a.mat"), squeeze_me=True)
    assert np.array_equal(found["theta_deg"], [-15.25, 3, np.nan], equal_nan=True)
    assert (found["cpi"].tolist(), found["target_flags"][0]) == ([4, 4, 5], "weak")


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "a.mat"])
def test_results_replace_nothing_unasked_or_in_vain(tmp_path, name):
    before = written(tmp_path / name).read_bytes()
    with pytest.raises(InputError, match="`force`"):
        ResultWriter(tmp_path / name)
    ResultWriter(tmp_path / name, force=True).close()
    assert (tmp_path / name).read_bytes() == before
