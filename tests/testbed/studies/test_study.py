"""Whole studies: their files, their workers, and going on after a stop."""

import os
import signal
import subprocess
import sys
import time

import pytest
from PIL import Image

import tbmimo as api
from support.studies import SMALL, read_csv, write_yaml
from support.tasks import local_cluster
from support.tools import tbmimo
from tbmimo.model.errors import InputError
from tbmimo.pipeline.workers import Workers
from tbmimo.studies.catalogue import load_studies
from tbmimo.studies.plots import draw
from tbmimo.studies.runner import Run

SETTINGS = {"methods": ["vandermonde", "esprit"], "snr_db": [-5, 0, 10, 20, 30], "trials": 60}
OPTIONS = ["-m", "vandermonde,esprit", "--snr-db", "-5,0,10", "--snr-db", "20,30", "--trials", "60"]


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return write_yaml(tmp_path_factory.mktemp("bench") / "bench.yaml", SMALL)


@pytest.fixture(scope="module")
def serial(config):
    """The table of a run with no workers and no stop."""
    start(config, config.parent).complete(Workers(), lambda _: None)
    return (config.parent / "bench.csv").read_text()


def start(config, folder, force=False, **changes):
    return Run("bench", load_studies(str(config), SETTINGS | changes), folder, force)


def interrupt(run, after):
    def advance(_):
        if run.trials_done >= after:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run.complete(Workers(), advance)


def test_a_bench_config_gives_a_table_and_two_plots(config, serial, tmp_path):
    done = tbmimo("study", config, *OPTIONS, "--jobs", 2, "-o", tmp_path)
    assert sorted(path.name for path in tmp_path.iterdir()) == [
        "bench-resolution.png",
        "bench-rmse.png",
        "bench.csv",
    ]
    assert (tmp_path / "bench.csv").read_text() == serial
    assert "60/60" in done.stderr
    best = read_csv(tmp_path / "bench.csv")[-2]
    assert (best["snr_db"], best["method"], best["resolution"], best["rmse_phi_deg"]) == (
        "30",
        "vandermonde",
        "1",
        "",
    )
    assert 0.8 < float(best["rmse_deg"]) / float(best["crb_rx_unknown_deg"]) < 2
    assert f"{float(best['rmse_deg']):.3g}" in done.stdout
    with Image.open(tmp_path / "bench-rmse.png") as picture:
        assert len(picture.getcolors()) > 10


def test_a_cluster_gives_the_same_table_though_a_worker_is_killed(config, serial, tmp_path):
    with local_cluster(2) as cluster:
        victims = [next(iter(cluster.workers.values())).pid]
        start(config, tmp_path).complete(
            Workers(scheduler=cluster.scheduler_address),
            lambda _: victims and os.kill(victims.pop(), signal.SIGKILL),
        )
    assert not victims
    assert (tmp_path / "bench.csv").read_text() == serial


def test_nothing_is_replaced_without_force(config, tmp_path):
    (tmp_path / "bench-rmse.png").write_text("mine")
    with pytest.raises(InputError, match="`force`"):
        start(config, tmp_path)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["mine"]
    start(config, tmp_path, force=True, trials=1).complete(Workers(), lambda _: None)
    assert (tmp_path / "bench-rmse.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(("cut", "kept"), [(0, 30), (1, 20), (100, 20)])
def test_a_stopped_study_goes_on_even_from_a_torn_line(config, serial, tmp_path, cut, kept):
    interrupt(start(config, tmp_path), after=30)
    journal = tmp_path / "bench.unfinished"
    os.truncate(journal, journal.stat().st_size - cut)
    interrupt(start(config, tmp_path), after=kept + 10)
    steps = []
    start(config, tmp_path, force=True).complete(Workers(), steps.append)
    assert sum(steps) == 60 - kept - 10
    assert (tmp_path / "bench.csv").read_text() == serial
    assert not journal.exists()


@pytest.mark.parametrize(
    "change",
    [{"trials": 70}, {"methods": ["esprit", "vandermonde"]}, {"set": {"scene.seed": 1}}, {"swerling": 1}],
)
def test_the_trials_of_a_changed_study_are_never_mixed_in(config, tmp_path, change):
    interrupt(start(config, tmp_path), after=10)
    with pytest.raises(InputError, match="other settings"):
        start(config, tmp_path, **change)
    assert start(config, tmp_path).trials_done == 10
    assert start(config, tmp_path, force=True, **change).trials_done == 0


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_a_signal_leaves_no_worker_and_loses_no_finished_trial(config, tmp_path, stop):
    command = [
        sys.executable,
        "-m",
        "tbmimo",
        "study",
        config,
        *OPTIONS,
        "--trials",
        "5000",
        "-j2",
        "-o",
        tmp_path,
    ]
    journal = tmp_path / "bench.unfinished"
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True, start_new_session=True) as process:
        while process.poll() is None and not (journal.exists() and journal.read_text().count("\n") > 3):
            time.sleep(0.05)
        # A terminal's Ctrl-C reaches the workers too; a kill does not.
        (os.killpg if stop == signal.SIGINT else os.kill)(process.pid, stop)
        # This returns only once the workers, which share the pipe, are gone.
        messages = process.communicate(timeout=60)[1]
    assert "Traceback" not in messages
    assert ("The same command goes on" in messages) == (stop == signal.SIGINT)
    assert 30 <= start(config, tmp_path, trials=5000).trials_done < 5000


def test_a_refusal_shows_in_the_table_and_on_the_terminal(tmp_path):
    uneven = write_yaml(
        tmp_path / "bench.yaml", SMALL | {"array": SMALL["array"] | {"origins": [0, 0.5, 1, 2]}}
    )
    sweep = ["--sweep", "timing.pulses=4,16"]
    done = tbmimo("study", uneven, "-m", "unitary-esprit", "-m", "ml", "--trials", 3, *sweep, cwd=tmp_path)
    assert "unitary-esprit refused 6 and failed 0 of 6" in done.stderr
    rows = read_csv(tmp_path / "bench.csv")
    assert [(row["value"], row["refused"], bool(row["rmse_deg"])) for row in rows] == [
        ("4", "3", False), ("4", "0", True), ("16", "3", False), ("16", "0", True)
    ]  # fmt: skip
    assert "symmetric" in rows[0]["reason"]


def test_plots_show_the_rows_and_own_up_to_missing_answers(config, tmp_path):
    uneven = {"name": "$uneven", "set": {"array.origins": [0, 0.5, 1, 2]}, "methods": "unitary-esprit"}
    run = start(config, tmp_path, methods=["ml"], trials=2, snr_db=[10, 0], swerling=[0, 1], compare=[uneven])
    (rows,) = run.complete(Workers(), lambda _: None)
    fading = draw(run.studies[0], rows, "rmse").axes[1]
    curves = {line.get_label(): line.get_xydata().tolist() for line in fading.lines}
    own = [row for row in reversed(rows) if row.swerling == 1 and not row.variant]
    assert curves["ml"] == [[row.snr_db, row.rmse.both] for row in own]
    assert curves["CRB, rx unknown"] == [[row.snr_db, row.crb_rx_unknown.both] for row in own]
    assert "unitary-esprit, $uneven: no answer" in curves


@pytest.mark.parametrize("snr_db", [20, 50])
def test_ml_parts_the_close_pair_of_example_2_when_it_is_told_of_two(snr_db):
    bench = load_studies("example2-resolution", {})[0].cases[0].bench
    (row,) = api.study(bench, "ml", snr_db, trials=24)
    assert row["resolution"] >= 0.95
