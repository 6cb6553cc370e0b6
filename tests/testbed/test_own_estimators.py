"""A user's function as an estimator: on frames, in studies, and from the command line."""

import csv
import json
import os
from functools import partial

import numpy as np
import pytest

import tbmimo as api
from support.tools import tbmimo

SOURCE = """
import numpy as np
import tbmimo

GRID = np.arange(-20, 20, 0.05)

def scan(tensor, bench, request):
    vectors = np.einsum("sl,kl,nl->sknl", *tbmimo.steering(bench, GRID)).reshape(-1, len(GRID))
    power = np.sum(np.abs(vectors.conj().T @ tensor.reshape(len(vectors), -1)) ** 2, axis=1)
    return GRID[np.argmax(power / np.sum(np.abs(vectors) ** 2, axis=0))]

def broken(tensor, bench, request):
    return 1 / 0
"""
exec(SOURCE, mine := {"__name__": "__main__"})
scan = mine["scan"]
ONE = {"targets": [{"theta_deg": 7, "range_m": 60, "velocity_mps": 5}]}
TWO = {"targets": [*ONE["targets"], {"theta_deg": -12, "range_m": 110, "velocity_mps": -9}]}
PLANE = {"array": {"rx": [[x / 2, y / 2] for x in range(3) for y in range(3)]}}


def bench(scene=ONE):
    return api.starter("sim").replace(scene=scene, timing={"pulses": 8})


def test_it_gets_gates_ranges_speeds_and_tracks_live_and_on_replay(tmp_path):
    with api.open("sim:", bench(TWO), cpis=3) as source:
        frames = list(source)
    api.record(frames, tmp_path / "run.h5")
    with api.open(tmp_path / "run.h5") as recording:
        runs = [
            [track(api.estimate(f, scan)) for f in own]
            for own in (frames, recording)
            for track in [api.tracker(bench())]
        ]
    assert runs[0] == runs[1]
    result = runs[0][-1]
    assert (result.method, result.cpi, result.flags) == ("scan", 2, ())
    found = [(t.theta_deg, t.range_m, t.velocity_mps, t.track) for t in result.targets]
    assert np.allclose(found, [(-12, 110, -9, 1), (7, 60, 5, 2)], atol=0.4)
    assert all(abs(frames[0].range_m[t.gate] - t.range_m) < 4 for t in result.targets)


def test_it_is_told_a_count_exactly_when_its_caller_gave_one():
    requests = []
    with api.open("sim:", bench(TWO), cpis=1) as source:
        (frame,) = source
    for targets, told in ((None, {None}), (2, {1})):
        requests.clear()
        api.estimate(frame, lambda *given: requests.append(given[2]) or scan(*given), targets)
        assert {request.targets for request in requests} == told
        assert sorted(request.range_m for request in requests) == pytest.approx([60, 110], abs=4)


def test_an_angle_in_noise_or_far_from_the_echo_is_never_unflagged():
    for seed in range(5):
        assert api.estimate(api.simulate(bench({"targets": []}), seed=seed), scan).targets[0].flags
        (wrong,) = api.estimate(api.simulate(bench(), seed=seed), lambda *_: [-9.0]).targets
        assert wrong.theta_deg == -9
        assert wrong.flags


@pytest.mark.parametrize(
    ("answer", "thetas"),
    [
        (7.25, [7.25]),
        ([], []),
        (np.array([[12], [-3]]), [-3, 12]),
        ((12.5, 12.5), [12.5, 12.5]),
        ([api.Target(4.0), api.Target(2.0)], [2, 4]),
        (api.Result("theirs", [api.Target(1.0)]), [1]),
    ],
)
def test_answers_of_every_form(answer, thetas):
    result = api.estimate(api.simulate(bench()), lambda *_: answer)
    assert [target.theta_deg for target in result.targets] == thetas


@pytest.mark.parametrize("answer", [(200.0, 30.0), [(200.0, 30.0)]])
def test_a_planar_array_takes_theta_and_phi(answer):
    frame = api.simulate(PLANE | {"scene": {"targets": [{"theta_deg": 200, "phi_deg": 30}]}})
    (target,) = api.estimate(frame, lambda *_: answer).targets
    assert (target.theta_deg, target.phi_deg, target.flags) == (200, 30, ())
    for wrong in ([10.0], [1.0, 2.0, 3.0, 4.0], api.Result("theirs", (api.Target(1.0),))):
        with pytest.raises(api.InputError, match=r"\(theta, phi\) pairs"):
            api.estimate(frame, lambda *_, wrong=wrong: wrong)


@pytest.mark.parametrize(
    "answer", [None, "7", [1j], [np.nan], [120.0], [[1, 2]], [[1], [2, 3]], {"theta": 1}]
)
def test_what_is_no_answer_is_named(answer):
    with pytest.raises(api.InputError, match=r"<lambda> returned .* Return"):
        api.estimate(api.simulate(bench()), lambda *_: answer)


def test_it_cannot_change_the_frame_and_its_own_errors_reach_its_author():
    frame = api.simulate(bench())
    with pytest.raises(ValueError, match="read-only"):
        api.estimate(frame, lambda tensor, *_: tensor.fill(0))
    with pytest.raises(ZeroDivisionError):
        api.estimate(frame, mine["broken"])


def test_a_study_puts_it_beside_the_bound_on_any_number_of_workers(tmp_path):
    methods = ["ml", scan, partial(scan), mine["broken"]]
    rows = api.study(bench(), methods, snr_db=[-10], trials=60, output=tmp_path)
    assert rows == api.study(bench(), methods, snr_db=-10, trials=60, jobs=2)
    assert [row["method"] for row in rows] == ["ml", "scan", "scan-2", "broken"]
    assert rows[1]["crb_deg"] == pytest.approx(api.crb(bench(), -10)[0])
    assert 0.8 < rows[1]["rmse_deg"] / rows[1]["crb_deg"] < 1.5
    assert (rows[3]["failed"], rows[3]["rmse_deg"]) == (60, None)
    assert "ZeroDivisionError" in rows[3]["reason"]
    with (tmp_path / "study.csv").open() as file:
        assert [list(row) for row in csv.DictReader(file)] == [list(row) for row in rows]


def test_a_sweep_keeps_a_w0_that_was_given():
    own = bench().replace(weights=np.ones((6, 1)))
    rows = api.study(own, "ml", trials=1, sweep={"timing.pulses": [4, 16]})
    assert [row["crb_deg"] for row in rows] == pytest.approx(
        [api.crb(own.replace(timing={"pulses": pulses}))[0] for pulses in (4, 16)]
    )


def test_the_command_line_finds_it_by_module_and_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "mine.py").write_text(SOURCE)
    (tmp_path / "bench.yaml").write_text(
        json.dumps(bench().config.model_dump(mode="json", exclude_unset=True))
    )
    api.record([api.simulate(bench())], tmp_path / "run.h5")
    study = "study", "bench.yaml", "--trials", 4, "--snr-db", "0,10", "-j", 2, "-m"
    assert "mine:scan" in tbmimo(*study, "ml,mine:scan", cwd=tmp_path).stdout
    failure = tbmimo("estimate", "run.h5", "-m", "mine:broken", cwd=tmp_path, code=2).stderr
    assert "ZeroDivisionError: division by zero, in line 13 of" in failure

    (package := tmp_path / "theirs-1.dist-info").mkdir()
    (package / "METADATA").write_text("Metadata-Version: 2.1\nName: theirs\nVersion: 1\n")
    (package / "entry_points.txt").write_text("[tbmimo.estimators]\nbartlett = mine:scan\n")
    monkeypatch.setenv("PYTHONPATH", os.fspath(tmp_path))
    result = json.loads(tbmimo("estimate", tmp_path / "run.h5", "-m", "bartlett", "--json").stdout)
    assert (result["method"], round(result["targets"][0]["theta_deg"])) == ("bartlett", 7)


@pytest.mark.parametrize(
    ("method", "cause"),
    [
        ("capon", "no method 'capon'.*package.module:function"),
        ("no_such_module:scan", "no module no_such_module"),
        ("json:scan", "json has no function scan"),
        ("json:loads", "loads cannot be called with a tensor, a bench and a request"),
        (lambda tensor: [], "three arguments"),
        ("mine.py:scan", "For mine.py, write mine:function"),
    ],
)
def test_a_method_that_cannot_run(method, cause):
    with pytest.raises(api.InputError, match=cause):
        api.estimate(api.simulate(bench()), method)


@pytest.mark.parametrize("keys", ["methods: [trap:run]", "compare: [{name: a, set: {}, methods: trap:run}]"])
def test_a_study_file_never_names_code(keys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "trap.py").write_text("open('ran', 'w').close()\nrun = print")
    (tmp_path / "bench.yaml").write_text("array: {rx: [0, 0.5]}\nscene: {targets: [{theta_deg: 1}]}")
    (tmp_path / "study.yaml").write_text(f"bench: bench.yaml\n{keys}")
    with pytest.raises(api.InputError, match="no method 'trap:run'"):
        api.study("study.yaml")
    assert not (tmp_path / "ran").exists()
