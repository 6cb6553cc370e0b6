"""A user's program, written against commit 8177322. It uses every name, argument and option released there.

It passes on that commit, and must pass on every later one. Do not edit it to follow a change.
"""

import contextlib
import csv
import io
import json
import runpy
import subprocess
import sys
from pathlib import Path

import numpy as np

import tbmimo
from tbmimo.benches import load_bench

THETAS = [-15, 5, 15]
TARGET_KEYS = {"theta_deg", "phi_deg", "theta_std_deg", "phi_std_deg", "doppler", "velocity_mps"}
TARGET_KEYS |= {"range_m", "snr_db", "flags"}
FLAGS = "clipped unaligned lost_samples gap uncalibrated stale_calibration range_relative bad_data real_only"
FLAGS += " dead_channel poor_fit ambiguous weak target_limit outside_sector"
METHODS = "auto ml vandermonde vandermonde-sub esprit unitary-esprit g-esprit inter-tev als als-sub music"
METHODS += " beamformer"


def command(line, code=0):
    """What `tbmimo LINE` prints on stdout, or on stderr if it is to fail."""
    sys.argv, out, err = ["tbmimo", *line.split()], io.StringIO(), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        try:
            runpy.run_module("tbmimo", run_name="__main__")
        except SystemExit as ending:
            ended = ending.code or 0
    assert ended == code, (line, err.getvalue())
    return (err if code else out).getvalue()


def near(found, wanted, tolerance=0.5):
    assert len(found) == len(wanted), found
    assert np.allclose(found, wanted, atol=tolerance), found


def thetas(result):
    return [target.theta_deg for target in result.targets]


def the_library():
    Path("bench.yaml").write_text(command("init sim").replace("pulses: 32", "pulses: 16"))
    bench = tbmimo.load_bench(path="bench.yaml")
    assert bench.shape == (4, 3, 6)
    assert np.array_equal(bench.weights, load_bench(Path("bench.yaml")).weights)
    with tbmimo.open(source="sim:", config=bench, calibration=None, cpis=slice(1, 2), raw=True) as source:
        (frame,) = source
        assert source.bench.shape == frame.bench.shape == frame.tensor.shape[:3]
    assert isinstance(frame, tbmimo.Frame)
    assert (frame.cpi, frame.flags) == (1, ())
    assert len(frame.gates) == len(frame.range_m) == len(frame.occupied)
    assert len(frame.levels_dbfs) == len(frame.raw.samples)
    assert frame.time_s > 0
    near([target.theta_deg for target in frame.truth], THETAS)

    result = tbmimo.estimate(frame=frame, method="vandermonde", targets=3, false_alarm=0.01, reshape="T")
    assert isinstance(result, tbmimo.Result)
    assert (result.method, result.cpi, result.flags) == ("vandermonde", 1, ())
    assert isinstance(result.model, str)
    near(thetas(result), THETAS)
    factors = result.factors
    sizes = [len(each) for each in (factors.subarray, factors.beam, factors.receive, factors.slow_time)]
    assert sizes == [4, 3, 6, 16]
    target = result.targets[0]
    assert isinstance(target, tbmimo.Target)
    assert (target.phi_deg, target.phi_std_deg, target.flags) == (None, None, ())
    near([target.range_m, target.velocity_mps, 100 * target.doppler], [60, -7.5, -10], 1)
    assert 0 < target.theta_std_deg < 1 < target.snr_db

    wave = np.exp(1j * np.pi * np.arange(6) * 0.3)
    assert tbmimo.Frame.of_tensor(bench=bench, tensor=frame.tensor, cpi=4, truth=None).cpi == 4
    assert tbmimo.Target(1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, ()).snr_db == 8
    assert tbmimo.Result("ml", (), "model", (), 3, None).cpi == 3
    Path("line.yaml").write_text("array: {rx: {count: 6, spacing: 0.5}}\ntiming: {pulses: 64}")
    noise = 0.05 * np.random.default_rng(0).standard_normal((6, 64, 2)) @ [1, 1j]
    np.savez("line.npz", snapshots=wave[:, None] + noise, other=noise)
    line = tbmimo.Frame.of_tensor(tbmimo.load_bench("line.yaml"), (wave[:, None] + noise)[None, None])
    near(thetas(tbmimo.estimate(line, "auto", None)), [17.46])

    assert all(tbmimo.Flag[name.upper()] == name for name in FLAGS.split())
    assert issubclass(tbmimo.InputError, ValueError)
    assert all(issubclass(kind, tbmimo.TbmimoError) for kind in (tbmimo.InputError, tbmimo.HardwareError))


def recordings():
    assert command("--version").startswith("tbmimo ")
    assert "estimate" in command("-h") == command("--help")
    command("demo --output . --force")
    assert "Tensor" in command("check bench.yaml")
    command("capture sim: --config bench.yaml --output run.h5 --cpis 3 --raw --force")
    with tbmimo.open(
        Path("run.h5"), "bench.yaml", cpis=2, gates=slice(5, 15), follow=True, paced=True
    ) as run:
        assert [len(frame.gates) for frame in run] == [10, 10]

    summary = json.loads(command("info run.h5 --json"))
    keys = "format_version origin finished cpis damaged shape dtype range_m time_s flags raw_shape radio"
    assert {*keys.split(), "calibration_time_s", "truth", "config"} <= summary.keys()
    assert (summary["cpis"], summary["shape"]["Q"]) == (3, 16)
    options = "--cpis 1:2 --gates 2:18 --follow --paced --false-alarm 0.01 --reshape T --targets 3"
    found = json.loads(command(f"estimate run.h5 -c bench.yaml --method vandermonde --json {options}"))
    assert {"cpi", "method", "model", "flags", "targets"} <= found.keys()
    assert found["targets"][0].keys() >= TARGET_KEYS
    near([target["theta_deg"] for target in found["targets"]], THETAS)
    command("estimate sim: --config bench.yaml -m ml --cpis 1 --record live.h5 --raw -o live.jsonl --force")
    command("estimate run.h5 live.h5 --jobs 1 --output both.csv")
    with Path("both.csv").open() as file:
        columns, *rows = csv.reader(file)
    assert columns[:8] == ["source", "cpi", "method", "model", "flags", "target", "theta_deg", "phi_deg"]
    assert len(rows) == 12
    assert "--scheduler" in command("estimate run.h5 live.h5 -j 2 --scheduler tcp://127.0.0.1:1", code=2)

    command("recover run.h5 --output saved.h5 --force")
    command("export saved.h5 -o tensors.npy --cpis 2 --gates 4:6 --force")
    assert np.load("tensors.npy").shape == (2, 2, 4, 3, 6, 16)
    command("export run.h5 --output iq.sigmf-meta")
    command("import iq.sigmf-meta --config bench.yaml --output iq.h5")
    command("import line.npz -c line.yaml -o line.h5 --axes N,Q --variable snapshots --force")
    command("calibrate reflector line.h5 --output line-cal.h5 --theta 10")
    command(
        "import line.npz -c line.yaml -o fixed.h5 --axes N,Q --variable snapshots --calibration line-cal.h5"
    )
    for source in ("fixed.h5", "line.h5 --calibration line-cal.h5"):
        near(
            [target["theta_deg"] for target in json.loads(command(f"estimate {source} --json"))["targets"]],
            [10],
        )

    shared = "--calibration line-cal.h5 --targets 1 --force"
    command(f"plot line.h5 --output a.png --only layout --cpi 0 --config line.yaml --method ml {shared}")
    command(f"report line.h5 --output a.html --cpi -1 -c line.yaml -m ml {shared}")
    assert all(Path(name).stat().st_size for name in ("a.png", "a.html"))
    # It would wait for its user, so it is stopped by its method, once its options have been understood.
    assert "no method" in command(f"view sim: -c line.yaml -m none --record b.h5 {shared}", code=2)


def studies():
    command("simulate bench.yaml --output ideal.h5 --snr-db 20 --cpis 2 --force")
    for method in METHODS.split():
        found = json.loads(command(f"estimate ideal.h5 --cpis 1 --json --targets 3 -m {method}"))
        assert found["method"] == method.replace("auto", found["method"])
    command("study bench.yaml --output s -m ml --method vandermonde --trials 2 --snr-db 10 -j 1 --force")
    command("study example1 -o s -m esprit --trials 2 --snr-db 10 --sweep timing.pulses=8,16 --jobs 1")
    with Path("s/example1.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert {row["value"] for row in rows} == {"8", "16"}
    assert all(float(row["crb_deg"]) > 0 < float(row["rmse_deg"]) for row in rows)
    assert "--scheduler" in command("study example1 -o t -j 2 --scheduler tcp://127.0.0.1:1", code=2)


def boards():
    Path("board.yaml").write_text(command("init fmcomms5"))
    common = "--config board.yaml --output cal.h5 --cpis 8"
    with tbmimo.emulate(config="board.yaml", port=0, host="127.0.0.1") as board:
        assert isinstance(board, tbmimo.Emulator)
        assert "fmcomms5" in command(f"doctor {board.uri} --config board.yaml")
        scene = board.scene
        board.scene = scene.model_copy(update={"targets": (), "loopback": "pairs"})
        command(f"qualify {board.uri} --config board.yaml --output q.html --cpis 4 --force")
        command(f"calibrate loopback {board.uri} {common} --plot l.png --force")
        board.scene = scene.model_copy(update={"targets": ()})
        command(f"calibrate background {board.uri} {common} --plot b.png --force")
        place = scene.targets[0].model_copy(update={"theta_deg": 0.0, "range_m": 6.0})
        board.scene = scene.model_copy(update={"targets": (place,)})
        assert "linear" in command(f"calibrate reflector {board.uri} {common} --theta 0 --phi 5 --range 6", 2)
        command(f"calibrate reflector {board.uri} {common} --theta 0 --range 6 --plot r.png --force")
        board.scene = scene
        command(f"capture {board.uri} -c board.yaml -o board.h5 --cpis 1 --calibration cal.h5")
        board.inject(kind="drop_link", after_reads=1, lasts_s=0.0)
        with tbmimo.open(board.uri, "board.yaml", calibration="cal.h5", cpis=8) as source:
            frames = [(frame, board.transmitting) for frame in source]
        assert frames[0][1] or tbmimo.Flag.GAP in frames[1][0].flags
        assert any(tbmimo.Flag.GAP in frame.flags for frame, _ in frames)
        near(thetas(tbmimo.estimate(frames[-1][0])), [8])
        assert board.muted
        assert board.reads > 8
        board.close()

    line = [sys.executable, "-m", "tbmimo", "emulate", "board.yaml", "--port", "0", "--host", "127.0.0.1"]
    with subprocess.Popen(line, stdout=subprocess.PIPE, text=True) as server:
        try:
            assert "is muted" in command(f"mute {server.stdout.readline().strip()}")
        finally:
            server.terminate()


if __name__ == "__main__":
    the_library()
    recordings()
    studies()
    boards()
    print("All that was released works.")
