import json
import pickle
import re

import h5py
import numpy as np
import pytest
import yaml
from hypothesis import given, strategies as st
from scipy.io import savemat

from support.recordings import BENCH, CONFIG, assert_same, noise
from support.tools import make_bench, real_data, tbmimo
from tbmimo.model.errors import InputError
from tbmimo.model.flags import Flag
from tbmimo.pipeline.importing import import_data
from tbmimo.recordings import tensors
from tbmimo.recordings.reader import Recording

#: C, G, S, K, N, Q, all different. Whole numbers, so that every type holds them exactly.
DATA = np.round(100 * noise((5, 6, 2, 3, 4, 7), dtype=complex))
TENSOR = DATA[0, 0]


def paired(array, real="real", imag="imag", dtype="<f8"):
    pairs = np.empty(array.shape, [(real, dtype), (imag, dtype)])
    pairs[real], pairs[imag] = array.real, array.imag
    return pairs


def save_hdf5(path, array):
    with h5py.File(path, "w") as file:
        file["run/data"] = array


def save_mat73(path, array):
    """As MATLAB lays it out: a text header before the HDF5 data, reversed axes, and compound complex."""
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("z", data=paired(array.T), compression="gzip")
        file["z"].attrs["MATLAB_class"] = np.bytes_("double")
        file["note"] = np.ones(array.T.shape, "u2")
        file["note"].attrs["MATLAB_class"] = np.bytes_("char")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


SAVERS = {
    "plain.npy": np.save,
    "column-major.npy": lambda path, array: np.save(path, np.asfortranarray(array)),
    "big-endian.npy": lambda path, array: np.save(path, array.astype(">c8")),
    "long.npy": lambda path, array: np.save(path, array.astype(np.clongdouble)),
    "plain.npz": lambda path, array: np.savez(path, z=array, fs=2e7, x=np.arange(4), mask=array.real),
    "packed.npz": lambda path, array: np.savez_compressed(path, z=array, note=np.array([{}])),
    "v5.mat": lambda path, array: savemat(path, {"z": array, "fs": 2e7, "note": "text", "more": {"a": 1}}),
    "v7.mat": lambda path, array: savemat(path, {"z": array.astype("c8")}, do_compression=True),
    "v73.mat": save_mat73,
    "native.h5": save_hdf5,
    "big-endian.h5": lambda path, array: save_hdf5(path, array.astype(">c16")),
    "integers.h5": lambda path, array: save_hdf5(path, paired(array, "I", "Q", ">i2")),
}


def imported(path, axes=None, bench=BENCH, **options):
    import_data(path, bench, path.with_name("out.h5"), axes, force=True, **options)
    with Recording(path.with_name("out.h5")) as recording:
        return list(recording)


def saved(folder, array, name="plain.npy"):
    SAVERS[name](folder / name, array)
    return folder / name


@pytest.mark.parametrize("name", SAVERS)
def test_each_format(tmp_path, name):
    (frame,) = imported(saved(tmp_path, TENSOR, name))
    assert np.array_equal(frame.gates, TENSOR[None])
    assert frame.flags == ()


@given(order=st.permutations(range(6)), name=st.sampled_from(list(SAVERS)))
def test_any_order_of_axes_in_any_format(tmp_path_factory, order, name):
    path = saved(tmp_path_factory.mktemp("data"), DATA.transpose(order), name)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tensors, "_BATCH_VALUES", 2 * DATA[0].size)
        frames = imported(path, ",".join("cgsknq"[axis] for axis in order))
    assert np.array_equal([frame.gates for frame in frames], DATA)
    assert [frame.cpi for frame in frames] == list(range(5))


@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_precision_is_kept(tmp_path, dtype):
    tensor = noise(TENSOR.shape, dtype=dtype)
    assert_same(imported(saved(tmp_path, tensor))[0].gates[0], tensor)


@pytest.mark.parametrize(
    ("shape", "axes", "cpis", "pulses"),
    [
        ((4,), "N", 1, 1),
        ((1, 4), "N", 1, 1),
        ((4, 1), "N", 1, 1),
        ((4, 1), "S,K,N,Q", 1, 1),
        ((4, 9), "S,K,N,Q", 1, 9),
        ((4, 9), "S,K,N,Q,C", 1, 9),
        ((1, 1, 4, 9), "N,Q", 1, 9),
        ((3, 1, 4), "C N", 3, 1),
    ],
)
def test_axes_of_size_one_may_be_left_out(tmp_path, shape, axes, cpis, pulses):
    array = noise(shape)
    frames = imported(saved(tmp_path, array), axes, make_bench(array={"rx": {"count": 4, "spacing": 0.5}}))
    assert np.array_equal([frame.gates for frame in frames], array.reshape(cpis, 1, 1, 1, 4, pulses))


@pytest.mark.parametrize(
    ("array", "axes", "message"),
    [
        (TENSOR.T, None, "Did you mean `axes` Q,N,K,S?"),
        (DATA[:, 0], None, "Did you mean `axes` C,S,K,N,Q?"),
        (DATA[:, 0, ..., 0], "C,Q,S,K,N", "does not fit"),
        (TENSOR[:, :, :3], None, "N = 4 (array.rx). No order"),
        (TENSOR, "S,K,N,N", "Name each axis once"),
        (TENSOR, "S,K,R,Q", "Name each axis once"),
        (TENSOR.real, None, "real-only"),
        (TENSOR[..., :0], None, "empty"),
        (TENSOR * 0, None, "all zero"),
        (np.where(np.arange(7) == 3, np.nan, TENSOR), None, "NaN"),
        (np.array(1j), None, "does not fit"),
        (np.array(["text"]), None, "no plain numeric array"),
    ],
)
def test_bad_data_is_refused_and_the_old_output_kept(tmp_path, array, axes, message):
    (tmp_path / "out.h5").write_text("old")
    with pytest.raises(InputError, match=re.escape(message)):
        imported(saved(tmp_path, array), axes)
    assert (tmp_path / "out.h5").read_text() == "old"
    assert len(list(tmp_path.iterdir())) == 2


def test_single_bad_cpis_are_flagged(tmp_path, caplog):
    data = DATA[:, 0].copy()
    data[1, 0, 0, 0, 0] = np.inf
    data[2, :, :, 3] = 0
    data[3].imag = 0
    flags = [frame.flags for frame in imported(saved(tmp_path, data), "C,S,K,N,Q")]
    assert flags == [(), (Flag.BAD_DATA,), (Flag.DEAD_CHANNEL,), (Flag.REAL_ONLY,), ()]
    assert "1 of 5 CPIs are flagged dead_channel" in caplog.text


def test_two_suitable_variables_need_a_name(tmp_path):
    np.savez(path := tmp_path / "two.npz", before=TENSOR, after=2 * TENSOR)
    with pytest.raises(InputError, match=r"before \(2 x 3 x 4 x 7\), after .*`variable`"):
        imported(path)
    with pytest.raises(InputError, match="no numeric array called later"):
        imported(path, variable="later")
    assert np.array_equal(imported(path, variable="after")[0].gates[0], 2 * TENSOR)


@pytest.mark.parametrize("name", SAVERS)
def test_truncated_files_are_refused(tmp_path, name):
    path = saved(tmp_path, TENSOR, name)
    whole = path.read_bytes()
    for size in (0, 5, 20, 100, 130, 200, len(whole) // 2):
        path.write_bytes(whole[:size])
        with pytest.raises(InputError):
            imported(path)


def test_a_damaged_matlab_type_tag_does_not_crash_the_process(tmp_path):
    savemat(path := tmp_path / "a.mat", {"z": TENSOR})
    tag = np.array([9, 8 * TENSOR.size], "u4").tobytes()  # Doubles, and their size in bytes.
    path.write_bytes(path.read_bytes().replace(tag, b"\x08" + tag[1:], 1))
    with pytest.raises(InputError, match="damaged"):
        imported(path)


def test_pickles_are_never_loaded(tmp_path):
    class Trap:
        def __reduce__(self):
            return open, (str(tmp_path / "sprung"), "w")

    np.save(tmp_path / "objects.npy", np.array([Trap()]))
    np.savez(tmp_path / "objects.npz", z=np.array([Trap()]))
    (tmp_path / "pickle.npy").write_bytes(pickle.dumps(Trap()))
    for name in ("objects.npy", "objects.npz", "pickle.npy"):
        with pytest.raises(InputError):
            imported(tmp_path / name)
    assert not (tmp_path / "sprung").exists()


def test_data_in_other_files_is_not_followed(tmp_path):
    other = saved(tmp_path, TENSOR, "native.h5")
    TENSOR.tofile(tmp_path / "bytes")
    layout = h5py.VirtualLayout(TENSOR.shape, complex)
    layout[:] = h5py.VirtualSource(other, "run/data", TENSOR.shape)
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file["linked"] = h5py.ExternalLink(other, "run/data")
        file["soft"] = h5py.SoftLink("/linked")
        file.create_virtual_dataset("virtual", layout)
        file.create_dataset("outside", TENSOR.shape, complex, external=tmp_path / "bytes")
    with pytest.raises(InputError, match="links to other files"):
        imported(tmp_path / "links.h5")


def test_an_oversized_cpi_is_refused_unread(tmp_path):
    with h5py.File(tmp_path / "huge.h5", "w") as file:
        file.create_dataset("z", (2, 3, 4, 10**11), complex, chunks=(1, 1, 1, 8))
    with pytest.raises(InputError, match="limit is 1 GiB"):
        imported(tmp_path / "huge.h5")


def test_the_input_is_never_replaced(tmp_path):
    path = saved(tmp_path, TENSOR, "native.h5")
    with pytest.raises(InputError, match="also the input"):
        import_data(path, BENCH, path, force=True)


def test_import_and_info_commands(tmp_path):
    (tmp_path / "bench.yaml").write_text(yaml.safe_dump(CONFIG))
    command = (
        "import",
        saved(tmp_path, DATA),
        "--config",
        "bench.yaml",
        "--axes",
        "C,G,S,K,N,Q",
        "-o",
        "a.h5",
    )
    tbmimo(*command, cwd=tmp_path)
    assert "--force" in tbmimo(*command, cwd=tmp_path, code=2).stderr
    summary = json.loads(tbmimo("info", tmp_path / "a.h5", "--json").stdout)
    assert (summary["cpis"], summary["damaged"], summary["finished"]) == (5, [], True)
    assert summary["shape"] == {"G": 6, "S": 2, "K": 3, "N": 4, "Q": 7}
    assert "6 x 2 x 3 x 4 x 7" in tbmimo("info", tmp_path / "a.h5").stdout


def test_real_tdm_radar(tmp_path):
    data, config = real_data("openradar/range_bin_107.npy"), real_data("openradar/bench.yaml")
    tbmimo("import", data, "--config", config, "--axes", "S,K,N,Q", "-o", tmp_path / "a.h5")
    done = tbmimo("estimate", tmp_path / "a.h5", "--method", "vandermonde", "--targets", 1, "--json")
    result = json.loads(done.stdout)
    assert result["targets"][0]["theta_deg"] == pytest.approx(2.4, abs=0.3)
    assert "dead_channel" not in result["flags"]


def test_real_matlab_snapshot(tmp_path):
    """Its authors mark targets at 0 and 7 degrees, which cancel on some elements."""
    bench = make_bench(array={"rx": {"count": 86, "spacing": 0.5}})
    import_data(real_data("cascade-two-targets/realData_demo.mat"), bench, tmp_path / "a.h5", "N")
    with Recording(tmp_path / "a.h5") as recording:
        (frame,) = recording
    assert frame.flags == ()
    angles = np.array([0, 3.5, 7, -7])
    beams = np.abs(
        np.exp(-1j * np.pi * np.outer(np.sin(np.radians(angles)), range(86))) @ frame.gates.ravel()
    )
    assert min(beams[[0, 2]]) > 4 * max(beams[[1, 3]])
