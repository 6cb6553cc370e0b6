"""Designs that take long, and large subarrays."""

import os
import signal
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import yaml

import tbmimo
from support.boards import wait_until
from tbmimo import design_cache, designing
from tbmimo.dsp.beamspace import design_weights
from tbmimo.dsp.beamspace.energy import correlation
from tbmimo.dsp.chain.drive import element_weights, pulse_peak, pulse_train
from tbmimo.dsp.chain.waveforms import WAVEFORMS, correlation_peaks_db, worst_sidelobe_db
from tbmimo.model.geometry import Sector
from tbmimo.pipeline.planning import plan_header

LINE = {
    "array": {"subarray": {"count": 8, "spacing": 0.5}},
    "beamspace": {"weights": {"design": "minimax", "beams": 2}, "sector_deg": [-20, 20]},
}


@pytest.fixture
def solved(monkeypatch, tmp_path):
    """The designs that were run, with a cache of the test's own and a quick stand-in for the solver."""
    runs = []

    def stand_in(config, design):
        runs.append(design)
        return np.full((8, 2), len(runs) + 1j)

    monkeypatch.setenv("TBMIMO_CACHE_DIR", str(tmp_path / "cache"))
    monkeypatch.setattr(designing, "design_weights", stand_in)
    return runs


def test_a_design_is_solved_once_for_the_same_inputs_and_release(solved, monkeypatch):
    bench = tbmimo.load_bench(LINE)
    assert np.array_equal(tbmimo.load_bench(LINE | {"timing": {"pulses": 4}}).weights, bench.weights)
    assert len(solved) == 1
    changes = [
        {"array": {"subarray": {"spacing": 0.4}}},
        {"array": {"disabled": [2]}},
        {"array": {"steering_sign": -1}},
        {"array": {"unit": "m"}, "carrier_hz": 1e8},
        {"beamspace": {"sector_deg": [-20, 21]}},
        *({"beamspace": {"weights": {key: 3}}} for key in ("beams", "sidelobe_db", "transition_deg")),
    ]
    for change in changes * 2:
        bench.replace(**change)
    assert len(solved) == 1 + len(changes)
    monkeypatch.setattr(designing, "version", lambda _: "99")
    tbmimo.load_bench(LINE)
    assert len(solved) == 2 + len(changes)


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-16], lambda data: data[:-1] + b"\1"]
)
def test_a_damaged_entry_is_solved_again_and_mended(solved, damage):
    tbmimo.load_bench(LINE)
    (path,) = design_cache.cache_folder().iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert tbmimo.load_bench(LINE).weights[0, 0] == tbmimo.load_bench(LINE).weights[0, 0] == 2 + 1j


def test_a_cache_that_cannot_be_written_does_no_harm(solved):
    design_cache.cache_folder().write_text("a file in the folder's place")
    assert [tbmimo.load_bench(LINE).weights[0, 0] for _ in range(2)] == [1 + 1j, 2 + 1j]


def test_the_cache_drops_its_oldest_entries_and_nothing_else(solved, monkeypatch):
    monkeypatch.setattr(design_cache, "MAX_FILES", 2)
    bench, folder = tbmimo.load_bench(LINE), design_cache.cache_folder()
    (oldest,) = folder.iterdir()
    (folder / "mine.w0").touch()
    for path in folder.iterdir():
        os.utime(path, (1, 1))
    for edge in (21, 22):
        bench.replace(beamspace={"sector_deg": [-20, edge]})
    assert (len(list(folder.iterdir())), oldest.exists(), (folder / "mine.w0").exists()) == (3, False, True)


def test_a_process_of_its_own_gives_the_same_design(monkeypatch):
    monkeypatch.setattr(designing, "SMALL", 0)
    bench = tbmimo.load_bench(LINE)
    assert np.allclose(bench.weights, design_weights(bench.config, bench.config.beamspace.weights))


def test_an_interrupt_that_the_solver_takes_is_no_failure_of_the_design(monkeypatch):
    import scs

    monkeypatch.setattr(scs, "solve", lambda *_, **__: {"info": {"status_val": scs.SIGINT}})
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            tbmimo.load_bench(LINE)
    finally:
        signal.signal(signal.SIGINT, before)


def _is_running(pid):
    try:
        return ") Z" not in Path(f"/proc/{pid}/stat").read_text()
    except OSError:
        return False


@pytest.mark.skipif(sys.platform != "linux", reason="it finds the solver's process in /proc")
@pytest.mark.parametrize(
    ("number", "code"), [(signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)]
)
def test_a_long_design_says_so_and_ends_on_a_signal(tmp_path, number, code):
    config = {
        "array": {"subarray": {"count": [8, 8], "spacing": 0.5}},
        "beamspace": {"weights": "minimax", "sector_deg": {"theta": [0, 60], "phi": [10, 40]}},
    }
    (tmp_path / "a.yaml").write_text(yaml.safe_dump(config))
    with subprocess.Popen(
        [sys.executable, "-m", "tbmimo", "check", tmp_path / "a.yaml"],
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            assert "Designing W0 by minimax for 64 elements" in process.stderr.readline()
            children = Path(f"/proc/{process.pid}/task/{process.pid}/children")
            wait_until(children.read_text)
            (solver,) = children.read_text().split()
            process.send_signal(number)
            assert process.wait(30) == code
            assert not process.stderr.read().strip()
            wait_until(lambda: not _is_running(solver))
        finally:
            process.kill()


def test_checking_a_thousand_elements_takes_little_memory():
    config = {
        "carrier_hz": 1e10,
        "array": {"subarray": {"count": 1024, "spacing": 0.5}},
        "scene": {"room": {}},
    }
    tracemalloc.start()
    try:
        findings = tbmimo.check(config)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert findings.figures["Waveforms"].startswith("1024 zadoff-chu")
    assert peak < 2**27


@pytest.mark.parametrize("shape", [(40, 1, 1), (9, 10, 1), (7, 6, 5)])
def test_the_correlation_of_a_lattice_is_that_of_its_steering_vectors(shape):
    positions = np.indices(shape).reshape(3, -1).T[1:] * [0.45, 0.5, 0.3]
    directions = Sector((10, 70), (20, 50)).grid(1.0)
    steering = np.exp(2j * np.pi * positions @ directions.T)
    assert np.allclose(correlation(positions, directions), steering @ steering.conj().T / len(directions))


@pytest.mark.parametrize("kind", WAVEFORMS)
def test_the_quick_figures_are_those_of_all_samples(kind):
    waveforms = WAVEFORMS[kind](5, 200, 0.8)
    assert worst_sidelobe_db(waveforms, 22, 0.8) == pytest.approx(
        max(correlation_peaks_db(waveforms, 22, 0.8))
    )
    bench = tbmimo.starter("sim").replace(waveforms=kind, timing={"multiplexing": "coded"})
    plan, weights = plan_header(bench).plan, element_weights(bench)
    assert pulse_peak(plan, weights) == pytest.approx(np.abs(pulse_train(plan, weights)).max(), rel=1e-6)
