"""Benches made in Python: from dicts, by `replace`, and with W0 as an array."""

import copy
import pickle

import numpy as np
import pytest
import yaml

import tbmimo
from support.boards import starter
from support.chain import first_frame, thetas
from tbmimo.checking import check_bench
from tbmimo.recordings.writer import RecordingWriter
from tbmimo.starters import starter_path
from tbmimo.studies.cases import Case

LINE = {"subarray": {"count": 4, "spacing": 0.5}, "origins": [0, 2, 4], "rx": [0, 0.5, 1.5]}
W0 = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 3, 2)) @ [1, 1j]).Q


def test_a_dict_with_arrays_gives_the_bench_of_the_same_file(tmp_path):
    np.save(tmp_path / "w0.npy", W0)
    plain = {"carrier_hz": 2.4e9, "array": LINE, "beamspace": {"weights": "w0.npy", "sector_deg": [-20, 20]}}
    (tmp_path / "bench.yaml").write_text(yaml.safe_dump(plain | {"timing": {"pulses": 8}}))
    given = {
        "carrier_hz": np.float64(2.4e9),
        "array": {
            "subarray": np.arange(4) / 2,
            "origins": range(0, 6, 2),
            "rx": np.float32([[0], [0.5], [1.5]]),
        },
        "beamspace": {"weights": W0.copy(), "sector_deg": np.array([-20, 20])},
        "timing": {"pulses": np.int64(8)},
    }
    from_file, bench = tbmimo.load_bench(tmp_path / "bench.yaml"), tbmimo.load_bench(given)
    given["beamspace"]["weights"][:] = 0
    assert np.array_equal(bench.weights, from_file.weights)
    assert np.array_equal(bench.geometry.spread, from_file.geometry.spread)
    assert (bench.sector, bench.config.timing) == (from_file.sector, from_file.config.timing)
    assert repr(bench) == "<Bench sim, 2.4 GHz, S=3 K=3 N=3 Q=8, M0=4, simultaneous>"
    assert isinstance(bench, tbmimo.Bench)


def _holding_itself():
    config = {"array": LINE}
    config["scene"] = config
    return config


@pytest.mark.parametrize(
    ("config", "message"),
    [
        (None, "a path, a dict or a Bench, not NoneType"),
        (np.eye(2), "a path, a dict or a Bench, not ndarray"),
        ({}, "array is missing"),
        (
            {"array": LINE, "timing": {"pulse": 8}, "carrier_hz": 2.4},
            "(?s)2 problems.*mean pulses.*mean 2.4 GHz",
        ),
        ({"array": {"rx": np.array([0, np.nan])}}, r"array.rx\[1\].*finite"),
        ({"array": {"rx": np.array([0, 1j])}}, r"array.rx\[0\]"),
        ({"array": {"rx": np.zeros((3, 8))}}, r"array.rx.*\[x, y, z\]"),
        ({"array": {"rx": np.zeros(10**6)}}, "array.rx has 1000000 values"),
        ({"array": {"rx": {0, 1}}}, "array.rx.*a list"),
        ({"array": LINE, "beamspace": {"weights": W0.T}}, r"shape \(3, 4\).*Transpose"),
        ({"array": LINE, "beamspace": {"weights": 3}}, "type int.*numpy array"),
        ({"array": LINE, "beamspace": {"weights": [[1, 2], [3]]}}, "no regular array"),
        ({"array": LINE, "beamspace": {"weights": ["a"] * 4}}, "array of numbers"),
        ({"array": LINE, "beamspace": {"weights": np.ones((4, 2, 2))}}, "M0 x K"),
        ({"array": LINE, "beamspace": {"weights": W0 * np.nan}}, "NaN"),
        ({"array": LINE, "beamspace": W0}, "beamspace: found a list"),
        (_holding_itself(), "hold itself"),
    ],
)
def test_a_bad_dict_is_refused_with_its_key(config, message):
    with pytest.raises(tbmimo.InputError, match=message):
        tbmimo.load_bench(config)


@pytest.mark.parametrize("board", ["sim", "pluto", "quad-mxfe", "phaser"])
def test_replacing_nothing_changes_nothing(board):
    bench = tbmimo.load_bench(starter_path(board))
    assert bench.replace().config == bench.config
    assert bench.replace().config.model_fields_set == bench.config.model_fields_set


def test_sections_merge_and_lists_do_not():
    config = {"array": LINE, "scene": {"seed": 7, "targets": [{"theta_deg": 1}, {"theta_deg": 2}]}}
    before = copy.deepcopy(config)
    bench = tbmimo.load_bench(config)
    new = bench.replace(
        scene={"targets": [{"theta_deg": 3}]}, array={"subarray": {"count": 6}}, carrier_hz="1 GHz"
    )
    assert (new.config.scene.seed, [target.theta_deg for target in new.config.scene.targets]) == (7, [3])
    assert (new.shape, new.config.carrier_hz) == ((3, 6, 3), 1e9)
    assert (bench.shape, config) == ((3, 4, 3), before)
    assert len(bench.replace(array={"subarray": {"count": 5, "radius": 1}}).weights) == 5
    with pytest.raises(tbmimo.InputError, match="Did you mean scene"):
        bench.replace(scenes={})
    with pytest.raises(tbmimo.InputError, match="twice"):
        bench.replace(weights=W0, beamspace={"weights": "dft"})


def test_a_design_follows_the_sector_and_any_other_w0_stays(tmp_path):
    bench = tbmimo.load_bench({"array": LINE, "beamspace": {"weights": "dft", "sector_deg": [-20, 20]}})
    moved = bench.replace(beamspace={"sector_deg": [10, 50], "weights": {"beams": 2}})
    assert np.array_equal(moved.weights, tbmimo.design_beamspace(np.arange(4) / 2, (10, 50), 2, "dft"))
    assert not np.allclose(moved.replace(beamspace={"sector_deg": [-50, -10]}).weights, moved.weights)
    np.save(tmp_path / "w0.npy", W0)
    kept = [moved.replace(weights=W0), moved.replace(weights=tmp_path / "w0.npy")]
    (tmp_path / "w0.npy").unlink()
    for own in kept:
        assert np.array_equal(own.replace(beamspace={"sector_deg": [-5, 5]}).weights, W0)
        assert np.array_equal(own.replace(weights="identity").weights, np.eye(4))
    assert bench.replace(weights=np.ones(4)).shape == (3, 1, 3)
    assert not bench.replace(weights=W0, array={"disabled": [1]}).weights[1].any()


def test_w0_from_an_array_is_sent_recorded_replayed_and_studied(tmp_path):
    bench = tbmimo.load_bench(starter("sim", scene={"targets": [{"theta_deg": 12, "range_m": 60}]}))
    w0 = tbmimo.design_beamspace(bench, (0, 25), 2)
    bench = bench.replace(weights=w0)
    assert not check_bench(bench).violations
    with (
        tbmimo.open("sim:", bench, cpis=1) as source,
        RecordingWriter(tmp_path / "a.h5", source.header) as writer,
    ):
        writer.append(live := next(iter(source)))
    assert thetas(tbmimo.estimate(live)) == pytest.approx([12], abs=0.05)
    with tbmimo.open(tmp_path / "a.h5") as source:
        replayed = next(iter(source))
    assert thetas(tbmimo.estimate(replayed)) == thetas(tbmimo.estimate(live))
    case = pickle.loads(pickle.dumps(Case.of(bench, "", None, None, ("ml",), (0,))))
    for other in (replayed.bench.replace(scene={"seed": 2}), case.bench, pickle.loads(pickle.dumps(bench))):
        assert np.array_equal(other.weights, w0)
    again = live.bench.replace(weights=w0[:, ::-1])
    assert (again.timing, again.uncertainty) == (live.bench.timing, live.bench.uncertainty)
    assert thetas(tbmimo.estimate(first_frame(again))) == pytest.approx([12], abs=0.05)


def test_the_spheroidal_design_holds_the_most_energy_in_the_sector():
    places = np.arange(10) / 2
    steering = np.exp(2j * np.pi * np.outer(places, np.sin(np.radians(np.linspace(5, 35, 3001)))))
    w0 = tbmimo.design_beamspace(places, (5, 35), 3)
    best = np.sum(np.linalg.svd(steering, compute_uv=False)[:3] ** 2)
    assert np.linalg.norm(w0.conj().T @ steering) ** 2 == pytest.approx(best, rel=1e-4)


@pytest.mark.parametrize("subarray", [{"count": [3, 2], "spacing": 0.5}, np.outer(np.arange(6), [0, 0.5])])
def test_a_planar_sector(subarray):
    assert tbmimo.design_beamspace(subarray, {"theta": (0, 90), "phi": (10, 30)}, 3).shape == (6, 3)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((8, (-9, 9), 2), "`subarray`.*a list"),
        (([0, 0.5], 30, 2), "`sector_deg`.*a list"),
        (([0, 0.5], (9, -9), 2), r"`sector_deg`.*\[low, high\]"),
        (([0, 0.5], (-9, 9), 1.5), "`beams`.*whole number"),
        (([0, 0.5], (-9, 9), 3), "at most 2"),
        (([0, 0.5], (-9, 9), 2, "spheroid"), "`design`.*mean spheroidal"),
    ],
)
def test_a_bad_design_names_its_argument(arguments, message):
    with pytest.raises(tbmimo.InputError, match=message):
        tbmimo.design_beamspace(*arguments)
