"""Bare samples, and SigMF in all its packings."""

import json
import shutil
import tracemalloc

import numpy as np
import pytest
import sigmf
from hypothesis import given, strategies as st

from support.imports import LINE, RECEIVERS, imported, snapshots, thetas, tone
from support.tools import make_bench, tbmimo
from tbmimo.model.errors import InputError
from tbmimo.pipeline.importing import import_data

X = tone()
SHORT = make_bench(array=LINE, timing={"pulses": 64})


def interleaved(samples):
    return np.stack([samples.T.real, samples.T.imag], -1)


def write(path, samples=X, captures=({},), datatype="cf32_le", **facts):
    """A recording of complex samples (channels, time), or of counts that are interleaved already."""
    path.parent.mkdir(exist_ok=True)
    data = interleaved(samples) if np.iscomplexobj(samples) else samples
    data.tofile(path.with_suffix(".sigmf-data"))
    facts = {"datatype": datatype, "num_channels": data.shape[1], "sample_rate": 1e6, **facts}
    document = {
        "global": {f"core:{key}": value for key, value in facts.items()},
        "captures": [{f"core:{k}": v for k, v in ({"sample_start": 0} | c).items()} for c in captures],
        "annotations": [],
    }
    path.with_suffix(".sigmf-meta").write_text(json.dumps(document))
    return path.with_suffix(".sigmf-meta")


@given(
    kind=st.sampled_from(["f32", "f64", "i8", "i16", "i32", "u16"]), big=st.booleans(), split=st.booleans()
)
def test_bare_samples_of_any_type(tmp_path_factory, kind, big, split):
    dtype = np.dtype(f"{'>' if big else '<'}{kind[0]}{int(kind[1:]) // 8}")
    scale = 1 if kind[0] == "f" else 2 ** (int(kind[1:]) - 1)
    counts = (interleaved(X) + (kind[0] == "u")) * scale
    folder, paths = tmp_path_factory.mktemp("bare"), []
    for index, part in enumerate(np.split(counts, 4 if split else 1, axis=1)):
        paths.append(folder / f"ch{index}.dat")
        part.astype(dtype).tofile(paths[-1])
    frames = imported(paths, SHORT, dtype=f"c{kind}{'_be' * big}")
    assert np.abs(snapshots(frames) - X).max() < (1e-6 if scale == 1 else max(2 / scale, 1e-6))
    assert {frame.flags for frame in frames} == {()}


def test_a_file_for_each_channel_from_the_command_line(tmp_path):
    (tmp_path / "bench.yaml").write_text(json.dumps({"array": LINE}))
    names = [f"ch{index}.cfile" for index in range(4)]
    for name, row in zip(names, X, strict=True):
        row.tofile(tmp_path / name)
    tbmimo("import", *names, "-c", "bench.yaml", "-o", "r.h5", cwd=tmp_path)
    (target,) = json.loads(tbmimo("estimate", "r.h5", "--json", cwd=tmp_path).stdout)["targets"]
    assert target["theta_deg"] == pytest.approx(20, abs=0.1)


def test_slips_among_the_files_are_named(tmp_path, caplog):
    paths = [tmp_path / f"ch{index}.cfile" for index in (10, 11, 8, 9)]
    for path, row in zip(paths, [*X[:3], X[3, :200]], strict=True):
        row.tofile(path)
    imported(paths)
    imported(paths[0])
    assert all(words in caplog.text for words in ("10 before 2", "from 200 to 256", "name them all"))
    with pytest.raises(InputError, match="3 files and the config has 4 channels"):
        imported(paths[:3])
    with pytest.raises(InputError, match="also the input"):
        import_data(paths, RECEIVERS, paths[2], force=True)
    with pytest.raises(InputError, match="`dtype`"):
        imported(paths[0].rename(tmp_path / "x.dat"))


@pytest.mark.parametrize("zero", [127, 127.4, 128])
def test_the_offset_of_unsigned_samples_is_no_target(tmp_path, zero):
    counts = np.round(zero + 4 * interleaved(tone(samples=4096, noise_rms=0.5))).astype("u1")
    assert thetas(imported(write(tmp_path / "x", counts, datatype="cu8"))[0]) == pytest.approx([20], abs=0.7)


def test_an_unsigned_emitter_at_the_centre_is_kept(tmp_path):
    np.round(127.5 + 100 * interleaved(tone(cycles=0))).astype("u1").tofile(tmp_path / "x.cu8")
    assert thetas(imported(tmp_path / "x.cu8")[0]) == pytest.approx([20], abs=0.2)


def test_only_cpis_at_full_scale_are_clipped(tmp_path):
    counts = np.clip(interleaved(X * np.repeat([100, 900, 100, 100], 64)), -128, 127).astype("i1")
    frames = imported(write(tmp_path / "x", counts, datatype="ci8"), SHORT)
    assert [frame.flags for frame in frames] == [(), ("clipped",), (), ()]


@pytest.mark.parametrize("packing", [None, "tar", "gztar", "zip"])
def test_a_collection_gives_the_channels_in_its_order(tmp_path, caplog, packing):
    folder = tmp_path / "set"
    metas = [write(folder / name, row[None]).name for name, row in zip("dbca", X, strict=True)]
    sigmf.SigMFCollection(metas, base_path=folder).tofile(path := folder / "x.sigmf-collection")
    if packing:
        path = tmp_path / {"tar": "x.sigmf", "gztar": "x.sigmf.gz", "zip": "x.sigmf.zip"}[packing]
        shutil.move(shutil.make_archive(tmp_path / "packed", packing, tmp_path, "set"), path)
    assert np.array_equal(snapshots(imported(path)), X)
    assert not caplog.text


def test_an_archive_of_two_gives_both_or_the_one_named(tmp_path, caplog):
    write(tmp_path / "set" / "a"), write(tmp_path / "set" / "b", 2 * X)
    path = tmp_path / "x.sigmf"
    shutil.move(shutil.make_archive(tmp_path / "packed", "tar", tmp_path / "set"), path)
    frames = imported(path)
    assert np.array_equal(snapshots(frames), np.hstack([X, 2 * X]))
    assert ([frame.flags for frame in frames], "a, b are read one after" in caplog.text) == (
        [(), ("gap",)],
        True,
    )
    assert np.array_equal(snapshots(imported(path, variable="b")), 2 * X)
    with pytest.raises(InputError, match="It has a, b"):
        imported(path, variable="c")


def test_both_files_of_a_pair_are_one_recording(tmp_path):
    meta = write(tmp_path / "x")
    assert len(imported([meta.with_suffix(".sigmf-data"), meta])) == 1


def test_lost_samples_leave_a_gap_in_flags_and_time(tmp_path, caplog):
    captures = [
        {"global_index": 0, "datetime": "1970-01-01T00:00:01Z"},
        {"sample_start": 128, "global_index": 1128},
    ]
    frames = imported(write(tmp_path / "x", captures=captures), SHORT)
    assert [frame.flags for frame in frames] == [(), (), ("gap",), ()]
    assert [frame.time_s for frame in frames] == pytest.approx(
        1 + np.array([0, 64, 1128, 1192]) / 1e6, abs=1e-9
    )
    assert "lost 1000 samples" in caplog.text


def test_headers_and_trailers_are_passed_over(tmp_path):
    captures = [{"header_bytes": 3}, {"sample_start": 128, "header_bytes": 5}]
    meta = write(tmp_path / "x", captures=captures, dataset="x.dat", trailing_bytes=40)
    first, second = (part.tobytes() for part in np.split(interleaved(X), 2))
    (tmp_path / "x.dat").write_bytes(b"abc" + first + b"defgh" + second + bytes(40))
    assert np.array_equal(snapshots(imported(meta)), X)


def test_data_outside_the_folder_is_not_followed(tmp_path):
    write(tmp_path / "x")
    with pytest.raises(InputError, match="outside its folder"):
        imported(write(tmp_path / "inner" / "y", dataset="../x.sigmf-data"))


def test_retuning_is_named(tmp_path, caplog):
    imported(write(tmp_path / "x", captures=[{"frequency": 1e9}, {"sample_start": 128, "frequency": 2e9}]))
    assert "retuned, from 1e+09 to 2e+09" in caplog.text


@pytest.mark.parametrize(
    "odd", [{"sample_rate": 2e6}, {"captures": [{"frequency": 1e9}]}, {"captures": [{}, {"sample_start": 9}]}]
)
def test_channels_that_were_not_recorded_together_are_refused(tmp_path, odd):
    metas = [write(tmp_path / f"ch{n}", row[None], **(odd if n == 2 else {})) for n, row in enumerate(X)]
    with pytest.raises(InputError, match="ch0, ch1, ch2, ch3"):
        imported(metas)


@given(
    st.sampled_from(
        ["datatype", "num_channels", "sample_rate", "offset", "trailing_bytes", "sha512", "dataset"]
    ),
    st.sampled_from(["sample_start", "global_index", "header_bytes", "frequency", "datetime"]),
    st.sampled_from([None, -1, 0, 3, 1e300, float("nan"), "x", "", [1], {}]),
    st.booleans(),
)
def test_any_metadata_imports_or_gives_a_message(tmp_path_factory, fact, key, value, in_capture):
    options = {"captures": [{}, {"sample_start": 64, key: value}]} if in_capture else {fact: value}
    meta = write(tmp_path_factory.mktemp("meta") / "x", **options)
    try:
        assert imported(meta, make_bench(array=LINE, carrier_hz=1e9))[0].gates.shape[3] == 4
    except InputError:
        assert not meta.with_name("out.h5").exists()


@pytest.mark.parametrize("packed", [False, True])
def test_a_stream_is_not_held_in_memory(tmp_path, packed):
    path = write(tmp_path / "set" / "x", np.tile(X, 1024))
    if packed:
        path = tmp_path / "x.sigmf.gz"
        shutil.move(shutil.make_archive(tmp_path / "packed", "gztar", tmp_path / "set"), path)
    tracemalloc.start()
    import_data(path, RECEIVERS, tmp_path / "out.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1024 * X.nbytes / 2
