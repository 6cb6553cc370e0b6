"""The main commands, each in a process of its own."""

import csv
import subprocess
import sys

import h5py
import pytest

import tbmimo as api
from support.boards import NAMES, starter_file
from support.chain import json_lines
from support.tools import real_data, tbmimo


@pytest.fixture(scope="module")
def recorded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("recorded")
    config = starter_file(folder, "sim", timing={"pulses": 8})
    tbmimo("capture", "sim:", "--config", config, "--cpis", 3, "--raw", "-o", folder / "run.h5")
    return config, folder / "run.h5"


def test_the_demo_finds_its_three_targets_and_keeps_an_earlier_demos_files(tmp_path):
    (tmp_path / "tbmimo-demo.h5").write_text("mine")
    lines = tbmimo("demo", cwd=tmp_path).stdout.splitlines()
    rows = [[float(cell) for cell in line.split()] for line in lines[3:6]]
    assert [row[0] for row in rows] == pytest.approx([-15, 5, 15], abs=0.1)
    assert [row[1] for row in rows] == [-15, 5, 15]
    assert rows[1][5] == rows[2][5] != 0
    assert (tmp_path / "tbmimo-demo.h5").read_text() == "mine"
    assert (tmp_path / "tbmimo-demo-2.png").read_bytes().startswith(b"\x89PNG")
    with api.open(tmp_path / "tbmimo-demo-2.h5") as source:
        assert len(list(source)) == 3


def test_replay_gives_exactly_the_live_result(recorded, tmp_path):
    config, recording = recorded
    live = tbmimo(
        "estimate", "sim:", "--config", config, "--cpis", 3, "--json", "--record", tmp_path / "live.h5"
    )
    assert "CPI/s" in live.stderr
    assert [len(result["targets"]) for result in json_lines(live)] == [3, 3, 3]
    assert tbmimo("estimate", tmp_path / "live.h5", "--json").stdout == live.stdout
    with api.open(recording) as source:
        times = [{"time_s": frame.time_s} for frame in source]
    expected = [result | time for result, time in zip(json_lines(live), times, strict=True)]
    assert json_lines(tbmimo("estimate", recording, "--json")) == expected


def test_a_recording_is_replaced_only_with_force(recorded, tmp_path):
    (tmp_path / "old.h5").write_text("mine")
    command = "capture", "sim:", "--config", recorded[0], "--cpis", 1, "-o", tmp_path / "old.h5"
    assert "--force" in tbmimo(*command, code=2).stderr
    assert (tmp_path / "old.h5").read_text() == "mine"
    tbmimo(*command, "--force")
    assert h5py.is_hdf5(tmp_path / "old.h5")
    onto_itself = "estimate", tmp_path / "old.h5", "--record", tmp_path / "old.h5", "--force"
    assert "also the input" in tbmimo(*onto_itself, code=2).stderr


@pytest.mark.parametrize(
    "command",
    [
        "estimate sim: --config bench.yaml --record bench.yaml",
        "estimate sim: --config bench.yaml --calibration cal.h5 --record cal.h5",
        "estimate other.h5 cal.h5 -o cal.h5",
        "import other.h5 --config bench.yaml --calibration cal.h5 -o cal.h5",
        "import other.h5 --config bench.yaml -o bench.yaml",
        "calibrate background sim: --config bench.yaml -o bench.yaml",
        "calibrate reflector other.h5 --theta 0 --config bench.yaml -o bench.yaml",
    ],
)
def test_not_even_force_writes_over_any_input(recorded, tmp_path, command):
    inputs = {"bench.yaml": recorded[0].read_text(), "cal.h5": "mine", "other.h5": "mine"}
    for name, text in inputs.items():
        (tmp_path / name).write_text(text)
    assert "also the input" in tbmimo(*command.split(), "--force", cwd=tmp_path, code=2).stderr
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == inputs


def test_cpis_gates_and_the_range_window_can_be_chosen_on_replay(recorded, tmp_path):
    def angles(*options):
        results = json_lines(tbmimo("estimate", recorded[1], "--json", *options))
        return [
            (result["cpi"], [round(target["theta_deg"]) for target in result["targets"]])
            for result in results
        ]

    assert angles("--cpis", "1:", "--gates", "8:14") == [(1, [-15]), (2, [-15])]
    narrow = starter_file(tmp_path, "sim", range={"min_m": 92, "max_m": 120})
    assert angles("--cpis", 1, "--config", narrow) == [(0, [5, 15])]
    wide = starter_file(tmp_path, "sim", range={"max_m": 400})
    assert "orthogonal only out to 150 m" in tbmimo("estimate", recorded[1], "-c", wide, code=2).stderr


def test_a_batch_gives_the_serial_numbers_and_survives_a_bad_file(recorded, tmp_path):
    (tmp_path / "bad.h5").write_text("not HDF5")
    names = recorded[1], tmp_path / "bad.h5", recorded[1]
    batch = tbmimo("estimate", *names, "--jobs", 2, "--json", "-o", tmp_path / "all.csv", code=2)
    alone = json_lines(tbmimo("estimate", recorded[1], "--json"))
    assert json_lines(batch) == [result | {"source": str(recorded[1])} for result in alone] * 2
    assert "bad.h5" in batch.stderr
    assert len(list(csv.DictReader((tmp_path / "all.csv").read_text().splitlines()))) == 18


def test_a_batch_on_a_dask_cluster_gives_the_serial_numbers(recorded):
    from support.tasks import local_cluster

    names = recorded[1], recorded[1]
    with local_cluster(1) as cluster:
        spread = tbmimo("estimate", *names, "--json", "--scheduler", cluster.scheduler_address)
    assert spread.stdout == tbmimo("estimate", *names, "--json").stdout


def test_real_input(tmp_path):
    data, config = real_data("openradar/range_bin_107.npy"), real_data("openradar/bench.yaml")
    tbmimo("import", data, "--config", config, "--axes", "S,K,N,Q", "-o", tmp_path / "real.h5")
    (result,) = json_lines(
        tbmimo("estimate", tmp_path / "real.h5", "-m", "vandermonde", "--targets", 1, "--json")
    )
    assert [target["theta_deg"] for target in result["targets"]] == pytest.approx([2.4], abs=0.3)


@pytest.mark.parametrize("board", ["sim", *NAMES])
def test_every_starter_passes_its_check(board):
    from tbmimo.checking import check_bench
    from tbmimo.starters import starter_path

    findings = check_bench(api.load_bench(starter_path(board.upper())))
    assert not findings.violations
    assert not [text for text in findings.warnings if "scene" in text]


def test_check_gives_the_textbook_figures(tmp_path):
    (tmp_path / "bench.yaml").write_text(tbmimo("init", "sim").stdout)
    text = " ".join(tbmimo("check", tmp_path / "bench.yaml").stdout.split())
    # 10 GHz, 20 MS/s, 200 us, 32 pulses, shifts of 45 samples;
    # origins 3 wavelengths apart; an array 11.5 wavelengths long.
    for figure in (
        "Range resolution 13.5 m",
        "Doppler resolution 0.0312 cycles per pulse, 2.342 m/s",
        "Unambiguous range 337.3 m",
        "Unambiguous sector +-9.6 deg",
        "Most targets 32",
        "Far-field distance 7.93 m",
        "receive 132000 samples on 7 channels",
    ):
        assert figure in text


def test_check_names_every_broken_limit(tmp_path):
    config = starter_file(tmp_path, "quad-mxfe", timing={"pulses": 64}, radio={"tx_gain_db": -3})
    errors = tbmimo("check", config, code=2).stderr
    assert "ceiling" in errors
    assert "Lower timing.pulses to 17" in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["init", "nothing"], "Choose one of"),
        (["estimate", "missing.h5"], "There is no recording"),
        (["estimate", "sim:"], "needs a bench config"),
        (["estimate", "sim:", "--cpis", "many"], "Give a number"),
    ],
)
def test_bad_input_exits_with_2(arguments, message, tmp_path):
    assert message in tbmimo(*arguments, code=2, cwd=tmp_path).stderr


def test_the_package_and_its_help_load_nothing_heavy():
    code = (
        "import sys, tbmimo.cli; tbmimo.cli.build_app(); "
        "print(sorted({'numpy', 'pydantic', 'adi', 'matplotlib', 'rich'} & set(sys.modules)))"
    )
    assert (
        subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
        == "[]\n"
    )
    assert tbmimo("--version").stdout.startswith("tbmimo 0.")
    assert all(getattr(api, name) for name in api.__all__)
