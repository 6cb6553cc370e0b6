"""The public names: their manners, and those that no other test uses as a script would."""

import inspect
import itertools
import pickle
import re
import subprocess
import sys
from importlib.metadata import version

import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import tbmimo
from support.tools import ROOT

FUNCTIONS = [name for name in tbmimo.__all__ if name.islower()]
LINE = {"array": {"rx": {"count": 8, "spacing": 0.5}}, "scene": {"targets": [{"theta_deg": 20}]}}


@pytest.mark.parametrize("name", tbmimo.__all__)
def test_each_name_is_documented_and_can_be_sent_to_a_worker(name):
    thing = getattr(tbmimo, name)
    assert len(thing.__doc__) > 30
    assert re.search(rf"`{name}\b", (ROOT / "docs" / "api.md").read_text("utf-8"))
    assert pickle.loads(pickle.dumps(thing)) is thing


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_wrong_type_gets_an_input_error_in_every_argument(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame, function = tbmimo.simulate(LINE), getattr(tbmimo, name)
    sound = {
        "bench": LINE,
        "config": LINE,
        "frame": frame,
        "subject": frame,
        "frames": [frame],
        "results": [],
    }
    sound |= {"theta_deg": 0, "tensor": np.ones((3, 2, 2, 2)), "rank": 1, "board": "sim", "uri": "sim:"}
    sound |= {"subarray": [0, 0.5], "sector_deg": (-9, 9), "beams": 1}
    parameters = inspect.signature(function).parameters
    required = {key: sound.get(key, "file") for key, each in parameters.items() if each.default is each.empty}
    for key in parameters:
        with pytest.raises(tbmimo.InputError, match=r"\bobject\b"):
            function(**required | {key: object()})


def test_an_error_names_the_type_that_was_wanted():
    with pytest.raises(
        tbmimo.InputError, match=r"`frame` is of type ndarray\. Give a Frame, .*Frame\.of_tensor"
    ):
        tbmimo.estimate(np.ones((1, 1, 8, 4)))
    with pytest.raises(tbmimo.InputError, match=r"`cpis` is 2\.5\. Give a whole number, a slice or None"):
        tbmimo.open("sim:", LINE, cpis=2.5)
    with pytest.raises(tbmimo.InputError, match=r"`bench` is of type dict\. Give a Bench"):
        tbmimo.Frame.of_tensor(LINE, np.ones((1, 1, 8, 4)))
    assert tbmimo.estimate(tbmimo.simulate(LINE), targets=np.int32(1), false_alarm=np.float32(0.1)).targets


def test_the_library_names_no_option_of_the_command_line():
    parts = ("model", "dsp", "hw", "calibration", "recordings", "testbed")
    for path in (path for part in parts for path in (ROOT / part).rglob("*.py") if "cli" not in path.parts):
        assert not re.search(r"(?<!`)(?<!info )(?<![\w-])--[a-z]{3,}", path.read_text("utf-8")), path


def test_importing_loads_nothing_heavy_and_knows_its_version():
    script = (
        "import sys, tbmimo; print(tbmimo.__version__, 'numpy' in sys.modules, 'pydantic' in sys.modules)"
    )
    printed = subprocess.run(
        [sys.executable, "-c", script], capture_output=True, text=True, check=True
    ).stdout
    assert printed.split() == [version("tbmimo"), "False", "False"]


def test_reprs_are_one_short_line():
    with tbmimo.open("sim:", tbmimo.starter("sim"), cpis=1) as source:
        (frame,) = source
    result = tbmimo.estimate(frame)
    for thing in (
        source,
        frame,
        frame.bench,
        result,
        result.targets[0],
        tbmimo.Request(),
        tbmimo.check(LINE),
    ):
        assert re.fullmatch(r"<.{20,100}>", repr(thing))
    assert re.search(r"theta_deg.*\n +-1[45]\.", str(result))


def test_blas_runs_on_one_thread_inside_and_is_given_back():
    def threads(*_):
        ours = (each for each in threadpool_info() if re.search(r"(numpy|scipy)\.libs", each["filepath"]))
        counts.append({each["num_threads"] for each in ours if each["user_api"] == "blas"})
        return []

    import scipy.linalg  # noqa: F401

    counts = []
    with threadpool_limits(2, "blas"):
        tbmimo.estimate(tbmimo.simulate(LINE), threads)
        threads()
        with tbmimo.open("sim:", tbmimo.starter("sim"), cpis=1) as source:
            list(map(threads, source))
        threads()
    assert counts == [{1}, {2}, {1}, {2}]


def test_steering_is_the_models_equation():
    subarray, origins, rx = (np.random.default_rng(size).uniform(-1, 1, (size, 3)) for size in (3, 4, 5))
    weights = np.random.default_rng(0).standard_normal((3, 2, 2)) @ [1, 1j]
    bench = {"array": {"subarray": subarray, "origins": origins, "rx": rx}, "beamspace": {"weights": weights}}
    theta, phi = np.radians([30, 200]), np.radians(70)
    toward = np.array([np.sin(phi) * np.cos(theta), np.sin(phi) * np.sin(theta), [np.cos(phi)] * 2])
    G, X, B = tbmimo.steering(bench, [30, 200], 70)
    assert np.allclose(G, np.exp(2j * np.pi * origins @ toward))
    assert np.allclose(X, weights.conj().T @ np.exp(2j * np.pi * subarray @ toward))
    assert np.allclose(B, np.exp(2j * np.pi * rx @ toward))
    with pytest.raises(tbmimo.InputError, match="`phi_deg`"):
        tbmimo.steering(bench, 30)


def test_simulate_has_the_snr_it_says_and_follows_its_seed():
    clean, noisy = (tbmimo.simulate(LINE | {"timing": {"pulses": 999}}, db, 3).tensor for db in (np.inf, 6))
    assert 20 * np.log10(np.linalg.norm(clean) / np.linalg.norm(noisy - clean)) == pytest.approx(6, abs=0.2)
    draws = [tbmimo.simulate(LINE, 0, seed).tensor.tobytes() for seed in (0, None, 1)]
    assert draws[0] == draws[1] != draws[2]


def test_the_bound_of_a_uniform_line_is_the_textbooks():
    """Stoica and Nehorai (1989): the phase step's variance is 6 / (SNR Q N (N^2 - 1))."""
    step_std = np.sqrt(6 / (10 * 16 * 8 * 63))
    wanted_deg = np.degrees(step_std / (np.pi * np.cos(np.radians(20))))
    assert tbmimo.crb(LINE | {"timing": {"pulses": 16}}, snr_db=10) == pytest.approx([wanted_deg])
    assert tbmimo.crb(LINE, rx_known=False) == [np.inf]


def test_record_takes_any_frames_and_replay_gives_the_same_results(tmp_path):
    bench = tbmimo.starter("sim")
    simulated = [tbmimo.simulate(bench, 10, cpi=cpi) for cpi in range(2)]
    own = [tbmimo.Frame.of_tensor(bench, frame.tensor) for frame in simulated]
    with tbmimo.open("sim:", bench) as source:
        live = list(itertools.islice(source, 2))
    for frames in (simulated, own, live):
        assert tbmimo.record(frames, tmp_path / "run.h5", force=True) == 2
        with tbmimo.open(tmp_path / "run.h5") as recording:
            assert list(map(tbmimo.estimate, recording)) == list(map(tbmimo.estimate, frames))
            with pytest.raises(tbmimo.InputError, match="also the input"):
                tbmimo.record(recording, tmp_path / "run.h5", force=True)
    other = tbmimo.simulate(bench.replace(weights=np.eye(6, 3)))
    with pytest.raises(tbmimo.InputError, match="another bench"):
        tbmimo.record([*simulated, other], tmp_path / "mixed.h5")
    assert tbmimo.info(tmp_path / "mixed.h5")["cpis"] == 2
    with pytest.raises(tbmimo.InputError, match="no frames"):
        tbmimo.record([], tmp_path / "none.h5")


def test_record_mutes_the_radio_and_keeps_its_frames_when_the_users_loop_fails(tmp_path):
    def loop(source):
        for frame in source:
            yield frame
            assert frame.cpi < 2

    with tbmimo.emulate(bench := tbmimo.starter("pluto")) as board:
        with pytest.raises(AssertionError), tbmimo.open(board.uri, bench) as source:
            tbmimo.record(loop(source), tmp_path / "run.h5")
        assert board.muted
    summary = tbmimo.info(tmp_path / "run.h5")
    assert (summary["cpis"], summary["finished"]) == (3, True)


def test_a_script_qualifies_and_calibrates_and_a_failure_keeps_its_figures(tmp_path):
    bench = tbmimo.starter("fmcomms2").replace(scene={"targets": []})
    with tbmimo.emulate(bench) as board:
        assert any("fmcomms2" in line for line in tbmimo.doctor(board.uri, bench))
        assert tbmimo.calibrate_background(board.uri, bench, tmp_path / "cal.h5").verdict == "pass"
        with pytest.raises(tbmimo.InputError, match="is unchanged") as failure:
            tbmimo.calibrate_reflector(board.uri, bench, tmp_path / "cal.h5", theta_deg=0, range_m=6)
        assert failure.value.findings.verdict == "FAIL"
        assert "Captures" in str(failure.value.findings)
        board.scene = {"loopback": "pairs"}
        findings = tbmimo.qualify(board.uri, bench, cpis=4)
        assert (findings.violations, findings.verdicts["Mute"]) == ([], "pass")
        with pytest.raises(tbmimo.InputError, match="theta_deg"):
            board.scene = {"targets": [{"theta": 3}]}
        assert tbmimo.mute(board.uri) == "fmcomms2"


def test_files_in_and_out(tmp_path):
    np.save(tmp_path / "x.npy", tbmimo.simulate(LINE, 20).tensor[0, 0].T)
    assert tbmimo.import_data(str(tmp_path / "x.npy"), LINE, tmp_path / "x.h5", axes="Q,N") == 1
    with tbmimo.open(tmp_path / "x.h5") as recording:
        tbmimo.save_results(map(tbmimo.estimate, recording), tmp_path / "x.csv")
    row = np.genfromtxt(tmp_path / "x.csv", delimiter=",", names=True)
    assert row["theta_deg"] == pytest.approx(20, abs=0.2)


def test_a_frame_draws_itself_for_a_notebook():
    figure = tbmimo.plot(tbmimo.simulate(LINE), only=["layout", "levels"])
    assert len(figure.axes) == 2
    assert figure._repr_png_().startswith(b"\x89PNG")
