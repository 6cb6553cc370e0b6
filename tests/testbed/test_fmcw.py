"""FMCW from the config to the angles: the chain, calibration, qualify and recordings."""

from dataclasses import replace

import numpy as np
import pytest
import yaml

import tbmimo
from support.boards import merged
from support.chain import first_frame
from support.fmcw import (
    IDEAL,
    REFLECTOR,
    calibrate,
    frames_from,
    place,
    swept_bench,
    swept_config,
    swept_radio,
)
from support.tools import make_bench, tbmimo as run
from tbmimo.calibration.background import measure_background
from tbmimo.calibration.outcome import Outcome
from tbmimo.calibration.reflector import measure_reflector
from tbmimo.calibration.run import Run
from tbmimo.dsp.chain.fmcw import Sweep, range_gates
from tbmimo.estimation import tracked
from tbmimo.hw.boards import tdd
from tbmimo.hw.sim.motion import Body
from tbmimo.model import clock
from tbmimo.model.capture import Capture
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.flags import Flag
from tbmimo.model.geometry import unit_vectors
from tbmimo.pipeline.live import open_radio
from tbmimo.pipeline.planning import plan_header
from tbmimo.pipeline.processing import Processor
from tbmimo.qualification import SweptQualification
from tbmimo.recordings.calibration_file import load_calibration, save_calibration

C = 299792458.0
#: Free space, with a board's channel errors and leakage.
FREE = {"echo_dbfs": -60, "noise_dbfs": -65}
SEEING_ALL = {"detection": {"moving_only": False}}


def beats(ranges_m, pulses=4):
    """Plain dechirped samples at 4 MS/s: a tone 500 kHz below the carrier, and 500 MHz in 300 us."""
    time_s = np.arange(2000) / 4e6
    frequency_hz = 10e9 + 500e6 / 300e-6 * time_s * (time_s <= 300e-6)
    echoes = 0.1 * np.exp(-2j * np.pi * np.outer(2 * np.array(ranges_m) / C, frequency_hz)).sum(axis=0)
    return np.tile(echoes * np.exp(-2j * np.pi * 500e3 * time_s), (2, 2 * pulses)).astype(np.complex64)


def test_the_gates_are_those_of_a_plain_windowed_transform():
    header = plan_header(swept_bench(quick=False))
    step_m = header.plan.ramps.gate_m
    samples = beats([20 * step_m, 7.9]) + 0.05j
    frame = Processor(header).frame(Capture(samples, 0.0), 0)
    gates = frame.gates[frame.range_m > -0.01, 0, 0, 0, 0]
    assert gates[20] == pytest.approx(0.1 * np.exp(-4j * np.pi * 10.25e9 * 20 * step_m / C), abs=2e-4)
    # Every fifth gate lies on every fourth of the import's, which are not padded.
    plain = range_gates(samples[0, 60:1140], Sweep(500e6 / 300e-6, 4e6, -1, -500e3))
    assert np.abs(gates[:55:5]) == pytest.approx(np.abs(plain[:44:4]), abs=2e-4)


def test_a_ramp_that_a_burst_of_noise_covers_is_filled_in():
    rng, processor = np.random.default_rng(0), Processor(plan_header(swept_bench(quick=False)))
    noise = rng.standard_normal((2, 64000, 2)) @ [1, 1j]
    clean = (beats([0.5, 6], 16) + 1e-4 * noise).astype(np.complex64)
    struck = clean + (0.1 * noise * (np.arange(64000) // 2000 == 11)).astype(np.complex64)
    before, after = (processor.frame(Capture(samples, 0.0), 0) for samples in (clean, struck))
    assert np.abs(after.gates - before.gates).max() < 1e-4
    assert Flag.LOST_SAMPLES not in after.flags


def test_the_simulator_sweeps_any_array_that_takes_turns():
    bench = make_bench(
        carrier_hz=77e9,
        array={"origins": [0, 2, 4], "rx": [0, 0.5, 1, 1.5]},
        timing={"multiplexing": "tdm", "pulses": 16},
        waveform={"kind": "fmcw", "sweep_hz": 1e9, "slope_hz_per_s": 25e12},
        radio={"sample_rate_hz": 10e6},
        scene={"targets": [{"theta_deg": -33, "range_m": 6.2, "velocity_mps": 0.7}]},
    )
    result = tbmimo.estimate(first_frame(bench))
    (target,) = result.targets
    assert (target.theta_deg, target.range_m, target.velocity_mps) == pytest.approx((-33, 6.2, 0.7), abs=0.05)
    assert not result.flags


@pytest.fixture(scope="module")
def room():
    """The room starter on an emulated board, calibrated, with a CPI every 0.2 s."""
    bench = swept_bench(quick=False, timing={"capture_interval_s": 0.2})
    with clock.simulated(), tbmimo.emulate(bench) as board:
        radio, header = open_radio(board.uri, bench)
        with radio:
            calibration = calibrate(board, radio, header, cpis=2)
        board.scene = board.scene.model_copy(update={"age_s": 3600})
        yield board, header.bench, calibration


def truths(board, bench, time_s):
    return [Body(target, bench).truth(time_s + 0.032) for target in board.scene.targets]


@pytest.mark.parametrize(("theta_deg", "to_m", "speed_mps"), [(12, 7.3, 0.6), (-10, 3.3, 1.0)])
def test_two_movers_that_are_1_3_m_apart_are_separated(room, theta_deg, to_m, speed_mps):
    board, bench, calibration = room
    far = {"theta_deg": theta_deg, "range_m": 5.3, "to": {"theta_deg": theta_deg, "range_m": to_m}}
    near = {"theta_deg": -10, "range_m": 4, "to": {"theta_deg": -10, "range_m": 2}}
    place(board, near, far | {"speed_mps": speed_mps})
    (frame,) = frames_from(board.uri, bench, calibration)
    assert not frame.flags
    found = tbmimo.estimate(frame).targets
    for true in truths(board, bench, 0):
        assert any(
            abs(target.theta_deg - true.theta_deg) < 1
            and abs(target.range_m - true.range_m) < 0.3
            and abs(target.velocity_mps - true.velocity_mps) < 0.15
            for target in found
        )


def test_one_track_follows_a_walker_in_the_room(room):
    board, bench, calibration = room
    place(board, *swept_config()["scene"]["targets"])
    frames, solve = frames_from(board.uri, bench, calibration, 10), tracked(tbmimo.estimate, bench)
    near = []
    for frame in frames:
        (true,) = truths(board, bench, frame.time_s - frames[0].time_s)
        near.append(
            {
                target.track
                for target in solve(frame).targets
                if abs(target.theta_deg - true.theta_deg) < 5 and abs(target.range_m - true.range_m) < 0.6
            }
        )
    assert all(near)
    assert max(sum(number in tracks for tracks in near) for number in set.union(*near)) >= 9


def test_the_limit_on_work_in_a_room_leaves_enough_for_a_walker_in_one_capture(room, monkeypatch):
    board, bench, calibration = room
    # So near, its limbs stand out from the noise.
    place(board, {"kind": "walker", "theta_deg": 8, "range_m": 2, "to": {"theta_deg": 0, "range_m": 4}})
    frames = frames_from(board.uri, bench, calibration, 10)
    limited = [tbmimo.estimate(frame).targets for frame in frames]
    monkeypatch.setattr("tbmimo.dsp.doa.frames._STEPS_IN_A_ROOM", np.inf)
    assert limited == [tbmimo.estimate(frame).targets for frame in frames]


def still_target(board, header, calibration):
    place(board, {"theta_deg": 17, "range_m": 4})
    (frame,) = frames_from(board.uri, header.bench, calibration)
    assert not frame.flags
    (target,) = tbmimo.estimate(frame).targets
    return target


@pytest.mark.parametrize("case", ["hardware", "software", "lagging", "steered"])
def test_a_calibration_lines_the_patches_up_and_leaves_one_still_target(monkeypatch, tmp_path, case):
    changes = {"software": {"tx_switch": "software"}, "steered": {"steer_deg": 10}}.get(case, {})
    if case == "lagging":
        from tbmimo.hw.boards.phaser_front import FrontEnd

        listen = FrontEnd.listen
        monkeypatch.setattr(FrontEnd, "listen", lambda front, weights: listen(front, weights.conj()))
    with swept_radio(FREE, radio=changes, **SEEING_ALL) as (board, radio, header):
        calibration = calibrate(board, radio, header, REFLECTOR | {"theta_deg": -5, "rcs_db": 20}, cpis=8)
        radio.close()
        save_calibration(tmp_path / "cal.h5", calibration)
        target = still_target(board, header, load_calibration(tmp_path / "cal.h5"))
        errors = board._board._air.world.paths.rx.gain
    assert target.theta_deg == pytest.approx(17, abs=0.5)
    assert target.range_m == pytest.approx(4, abs=0.05)
    weights = calibration.patches.weights.conj() if case == "lagging" else calibration.patches.weights
    toward = np.exp(
        2j * np.pi * np.arange(8) * 0.014 * np.sin(np.radians(10 * (case == "steered"))) / 0.02925
    )
    sums = (weights * errors * toward).reshape(2, 4)
    assert np.abs(np.angle(sums / sums[:, :1], deg=True)).max() < 2


def test_a_receivers_image_does_not_pass_for_a_changing_background():
    """It turns against the leakage from burst to burst."""
    faults = {"iq_image_db": -30, "drift_deg_per_cpi": 25}
    with swept_radio(FREE | {"impairments": faults}, radio={"steer_deg": None}) as (_, radio, header):
        measure_background(Run(radio, header, None, 4, outcome := Outcome()))
    assert not outcome.doubts


def test_a_second_background_and_a_second_look_keep_the_patches():
    with swept_radio(FREE, **SEEING_ALL) as (board, radio, header):
        first, again, look = calibrate(board, radio, header, REFLECTOR | {"rcs_db": 20}), Outcome(), Outcome()
        place(board)
        measure_background(Run(radio, header, first, 8, again))
        place(board, REFLECTOR | {"theta_deg": -15, "rcs_db": 20})
        measure_reflector(Run(radio, header, again.calibration, 4, look), unit_vectors(-15), 2)
        radio.close()
        assert (again.doubts, look.doubts, len(look.calibration.looks.places)) == ([], [], 2)
        assert np.array_equal(look.calibration.patches.weights, first.patches.weights)
        assert still_target(board, header, look.calibration).theta_deg == pytest.approx(17, abs=0.5)
        for changes in ({"radio": {"steer_deg": 5}}, {"waveform": {"sweep_hz": 400e6}}):
            with pytest.raises(InputError, match="the FMCW sweep was"):
                frames_from(board.uri, swept_bench(FREE, **changes), look.calibration)


@pytest.mark.parametrize(
    ("scene", "emulator", "reflector", "words"),
    [
        ({}, {"switch_first_port": 0}, {}, "tx_switch: hardware-reversed"),
        ({}, {"switch_ramps": 2}, {}, "every 2 ramps"),
        ({"impairments": {"dead_rx_ports": [6]}}, {}, {"rcs_db": 20}, "RX port 6 is dead"),
        ({}, {}, {"rcs_db": -30}, "too weak"),
    ],
)
def test_a_calibration_names_what_spoils_it(scene, emulator, reflector, words):
    with (
        swept_radio(FREE | scene, radio={"emulator": emulator}) as (board, radio, header),
        pytest.raises((HardwareError, InputError), match=words),
    ):
        calibrate(board, radio, header, REFLECTOR | reflector, cpis=2)


def qualified(scene=None, **radio):
    scene = FREE | {"clutter": [REFLECTOR | {"range_m": 6, "rcs_db": 20}]} | (scene or {})
    with swept_radio(scene, radio=radio) as (_, opened, header):
        return {check.name: check for check in SweptQualification(opened, header, 4).run()}


def failures(checks):
    return {name: check.figure for name, check in checks.items() if check.verdict != "pass"}


@pytest.mark.parametrize(
    ("radio", "failed"),
    [
        ({}, {}),
        ({"emulator": {"switch_first_port": 0}}, {"Switch order": "reversed"}),
        ({"emulator": {"switch_first_port": 0}, "tx_switch": "hardware-reversed"}, {}),
        ({"emulator": {"switch_ramps": 2}}, {"Switch rate": "every 2 ramps"}),
        ({"emulator": {"switch_ramps": 0}}, {"Switch rate": "no move in 32 ramps"}),
    ],
)
def test_qualify_finds_the_switchs_order_and_rate(radio, failed):
    checks = qualified(**radio)
    assert failures(checks) == failed
    assert all(checks[name].verdict == "FAIL" and "radio.tx_switch" in checks[name].note for name in failed)


def test_a_bench_passes_on_the_software_switch_when_the_counter_is_of_no_use():
    checks = qualified(tx_switch="software", emulator={"switch_ramps": 2})
    assert {name: checks[name].verdict for name in failures(checks)} == {"Switch rate": "skipped"}


def test_qualify_finds_a_ramp_that_does_not_run_or_creeps(monkeypatch):
    arm = tdd.arm_pluto
    with monkeypatch.context() as patch:
        patch.setattr(tdd, "arm_pluto", lambda context, frame, *rest: arm(context, frame + 0.5, *rest))
        assert qualified()["Ramp timing"].verdict == "FAIL"
    monkeypatch.setattr("tbmimo.hw.boards.adf4159.Synthesiser.ramping", lambda *_: [])
    assert qualified()["Ramp"].verdict == "FAIL"


def test_qualify_finds_a_deaf_patch():
    check = qualified({"impairments": {"dead_rx_ports": [2]}})["Patches"]
    assert (check.figure, check.verdict) == ("7 of 8 hear", "FAIL")
    assert "RX port 2 " in check.note


def test_a_raw_recording_replays_alike_and_takes_another_window(tmp_path):
    targets = [{"theta_deg": 9, "range_m": range_m, "velocity_mps": 2} for range_m in (5, 20)]
    config = swept_config(IDEAL | {"targets": targets})
    for name, changes in (("near", {}), ("far", {"range": {"max_m": 25}})):
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(merged(config, changes)))
    path = tmp_path / "run.h5"
    live = run(
        "estimate", "sim:", "-c", tmp_path / "near.yaml", "--cpis", 2, "--json", "--raw", "--record", path
    )
    assert run("estimate", path, "--json").stdout == live.stdout
    with tbmimo.open(path) as near, tbmimo.open(path, tmp_path / "far.yaml") as far:
        assert near.header.plan.ramps == far.header.plan.ramps
        ranges = [sorted(t.range_m for t in tbmimo.estimate(next(iter(s))).targets) for s in (near, far)]
    assert ranges == [pytest.approx([5], abs=0.1), pytest.approx([5, 20], abs=0.1)]


def test_a_settled_config_plans_to_itself():
    once = plan_header(swept_bench())
    again = plan_header(replace(once.bench))
    assert (again.bench.config, again.plan.ramps) == (once.bench.config, once.plan.ramps)
