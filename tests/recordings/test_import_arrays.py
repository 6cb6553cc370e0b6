"""Samples that are split, nested or not samples at all."""

import h5py
import numpy as np
import pytest
from scipy.io import savemat

from support.imports import LINE, imported, snapshots, thetas, tone
from support.recordings import noise
from support.tools import make_bench, tbmimo
from tbmimo.model.errors import InputError

X = tone()


def cell(*items):
    array = np.empty(len(items), object)
    array[:] = [None] * len(items)
    for index, item in enumerate(items):
        array[index] = item
    return array


@pytest.mark.parametrize(("axis", "axes"), [(-1, None), (-1, "N,Q"), (0, "I,N,Q"), (1, "N,I,Q")])
def test_i_and_q_along_an_axis(tmp_path, axis, axes):
    np.save(tmp_path / "x.npy", np.stack([X.real, X.imag], axis))
    assert np.array_equal(snapshots(imported(tmp_path / "x.npy", axes=axes)), X)


def test_the_hint_for_i_and_q_leads_to_the_angle(tmp_path):
    np.save(tmp_path / "x.npy", np.stack([X.real.T, X.imag.T]))
    with pytest.raises(InputError, match=r"Did you mean `axes` I,Q,N\?"):
        imported(tmp_path / "x.npy")
    assert thetas(imported(tmp_path / "x.npy", axes="I,Q,N")[0]) == pytest.approx([20], abs=0.1)


@pytest.mark.parametrize(
    "names", ["I Q", "re im", "rx_real rx_imag", "Idata Qdata", "dataI dataQ", "sigRe sigIm", "i_1 q_1"]
)
def test_i_and_q_as_two_variables(tmp_path, names):
    real, imag = names.split()
    np.savez(tmp_path / "x.npz", **{imag: X.imag, real: X.real, "fs": 1e6})
    assert np.array_equal(snapshots(imported(tmp_path / "x.npz")), X)
    assert np.array_equal(snapshots(imported(tmp_path / "x.npz", variable=imag)), X)


def test_any_two_variables_can_be_named(tmp_path):
    np.savez(tmp_path / "x.npz", a=X.imag, b=X.real)
    assert np.array_equal(snapshots(imported(tmp_path / "x.npz", variable="b,a")), X)


NESTED = {
    "run.rx": {"fs": 1e6, "run": {"note": "text", "rx": X}},
    "c{2}.deep{1}": {"c": cell("text", {"deep": cell(X, 3)})},
    "s.I": {"s": {"I": X.real, "Q": X.imag}},
    "c{*}": {"c": cell(*X)},
    "s(*).x": {"s": np.array([(row,) for row in X], [("x", object)])},
}


@pytest.mark.parametrize("name", NESTED)
def test_matlab_structs_and_cells(tmp_path, name):
    savemat(tmp_path / "x.mat", NESTED[name])
    assert np.array_equal(snapshots(imported(tmp_path / "x.mat")), X)


def test_a_misfit_in_a_struct_is_not_blamed_on_its_neighbours(tmp_path):
    savemat(tmp_path / "x.mat", {"fs": 1e6, "positions": np.ones((4, 2)), "run": {"rx": X.T}})
    with pytest.raises(InputError, match=r"run\.rx in .* Did you mean `axes` Q,N\?"):
        imported(tmp_path / "x.mat")


def test_a_larger_array_that_is_passed_over_is_named(tmp_path, caplog):
    np.savez(tmp_path / "x.npz", gains=X[:, 0], rx=X.T)
    imported(tmp_path / "x.npz")
    assert "If rx (256 x 4) holds the samples" in caplog.text


def column_major(array):
    return np.rec.fromarrays([array.real.T, array.imag.T], names="real,imag")


def test_matlab_73_cells_even_where_one_holds_itself(tmp_path):
    with h5py.File(tmp_path / "x.mat", "w", userblock_size=512) as file:
        items = [file.create_dataset(f"#refs#/{k}", data=column_major(k * X)) for k in (1, 2)]
        cells = file.create_dataset("run/frames", (3, 1), h5py.ref_dtype)
        cells[:, 0] = [item.ref for item in (*items, cells)]
        for item, kind in (
            (items[0], "single"),
            (items[1], "single"),
            (cells, "cell"),
            (file["run"], "struct"),
        ):
            item.attrs["MATLAB_class"] = np.bytes_(kind)
    with (tmp_path / "x.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    with pytest.raises(InputError, match=r"run\.frames\{1\} \(4 x 256\), run\.frames\{2\}"):
        imported(tmp_path / "x.mat")
    assert np.array_equal(snapshots(imported(tmp_path / "x.mat", variable="run.frames{2}")), 2 * X)
    assert len(imported(tmp_path / "x.mat", axes="C,N,Q", variable="run.frames{*}")) == 2


@pytest.mark.parametrize("nested", [False, True])
def test_octaves_square_matrix_is_not_transposed(tmp_path, nested):
    """The groups are those that Octave 7.3 writes with save -hdf5."""
    place = "s/value/c/value/_0" if nested else "x"
    kinds = {"s": "scalar struct", "s/value/c": "cell"} if nested else {}
    with h5py.File(tmp_path / "x.h5", "w") as file:
        for path, kind in (kinds | {place: "complex matrix"}).items():
            file[f"{path}/type"] = np.bytes_(kind)
        file[f"{place}/value"] = column_major(X[:, :4])
    for name in (None, "s.c{1}" if nested else "x/value"):
        assert np.array_equal(snapshots(imported(tmp_path / "x.h5", variable=name)), X[:, :4])


def test_octaves_text_is_named(tmp_path):
    (tmp_path / "x.mat").write_text("# Created by Octave 7.3.0\n# name: x\n")
    with pytest.raises(InputError, match="save -v7"):
        imported(tmp_path / "x.mat")


def test_an_array_for_each_channel(tmp_path):
    paths = [tmp_path / f"ch{index}.npy" for index in range(4)]
    for path, row in zip(paths, X, strict=True):
        np.save(path, row)
    assert np.array_equal(snapshots(imported(paths)), X)
    np.savez(tmp_path / "x.npz", **{f"ch{8 + index}": X[index] for index in (2, 3, 0, 1)})
    assert np.array_equal(snapshots(imported(tmp_path / "x.npz")), X)
    np.save(paths[2], X[2, 1:])
    with pytest.raises(InputError, match="must match in shape"):
        imported(paths)


def test_a_long_record_is_cut_into_cpis(tmp_path, caplog):
    np.save(tmp_path / "x.npy", X)
    with pytest.raises(InputError, match=r"Q comes from timing\.pulses"):
        imported(tmp_path / "x.npy", make_bench(array={"origins": [0, 2], "rx": [0, 0.5]}), "SN,CQ")
    frames = imported(tmp_path / "x.npy", make_bench(array=LINE, timing={"pulses": 100}), "N,CQ")
    assert (len(frames), "last 56" in caplog.text) == (2, True)
    assert np.array_equal(snapshots(frames), X[:, :200])


def test_a_movers_virtual_array_is_split_into_its_transmitters(tmp_path):
    s, n, q = np.ogrid[:2, :4, :64]
    cube = np.exp(2j * np.pi * ((2 * s + n / 2) * np.sin(np.radians(15)) + 0.3 * (q + s / 2)))
    np.save(tmp_path / "x.npy", cube.reshape(8, 64) + 0.05 * noise((8, 64)))
    bench = make_bench(array={"origins": [0, 2], **LINE}, timing={"multiplexing": "tdm"})
    assert thetas(imported(tmp_path / "x.npy", bench, "SN,Q")[0]) == pytest.approx([15], abs=0.1)


@pytest.mark.parametrize("axes", ["N,Q", "Q,N"])
def test_a_covariance_is_named(tmp_path, axes):
    np.save(tmp_path / "x.npy", X @ X.conj().T / 256)
    with pytest.raises(InputError, match="a covariance matrix"):
        imported(tmp_path / "x.npy", axes=axes)


def test_a_missing_filter_is_not_damage(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        options = {"chunks": X.shape, "compression": 32015, "allow_unknown_filter": True}
        file.create_dataset("x", X.shape, X.dtype, **options).id.write_direct_chunk((0, 0), b"packed")
    with pytest.raises(InputError, match=r"filter 32015.*not installed"):
        imported(tmp_path / "x.h5")


def test_the_scene_is_kept_as_truth_and_scored(tmp_path):
    np.save(tmp_path / "x.npy", X)
    (frame,) = imported(tmp_path / "x.npy", make_bench(array=LINE, scene={"targets": [{"theta_deg": 20}]}))
    assert [target.theta_deg for target in frame.truth] == [20]
    tbmimo("report", tmp_path / "out.h5")
    assert "RMSE" in (tmp_path / "out.html").read_text("utf-8")


def test_a_scene_that_is_no_truth_does_not_stop_the_import(tmp_path, caplog):
    np.save(tmp_path / "x.npy", X)
    scene = {"targets": [{"theta_deg": 20, "velocity_mps": 3}]}
    assert imported(tmp_path / "x.npy", make_bench(array=LINE, scene=scene))[0].truth is None
    assert "not kept as the truth" in caplog.text
