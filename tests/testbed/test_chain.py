"""From DAC samples to tensors and angles, on the simulated radio."""

import numpy as np
import pytest

import tbmimo
from support.boards import CLEAN, starter_bench
from support.chain import IDEAL, first_frame, sim_bench, thetas
from support.tools import make_bench
from tbmimo import Flag

MODES = ["tdm", "coded", "simultaneous"]
GATE_M = 299_792_458 / 40e6


def paper_tensor(bench, theta_deg):
    """kappa o chi o beta o 1, written out from the paper with this project's sign."""
    geometry, u = bench.geometry, np.sin(np.radians(theta_deg))
    kappa, alpha, beta = (
        np.exp(2j * np.pi * u * group[:, 0]) for group in (geometry.origins, geometry.subarray, geometry.rx)
    )
    return np.einsum("s,k,n,q->sknq", kappa, bench.weights.conj().T @ alpha, beta, np.ones(4))


def mismatch_db(tensor, model):
    rest = tensor - model * np.vdot(model, tensor) / np.vdot(model, model)
    return 20 * np.log10(np.linalg.norm(rest) / np.linalg.norm(tensor))


@pytest.mark.parametrize("multiplexing", MODES)
@pytest.mark.parametrize("kind", ["zadoff-chu", "lfm"])
@pytest.mark.parametrize("origins", [[0, 2, 4], [1, 0, 0.5]])
@pytest.mark.parametrize("gates", [200, 200.5])
def test_the_tensor_is_the_papers_model(multiplexing, kind, origins, gates):
    bench = make_bench(
        carrier_hz=10e9,
        array={"subarray": [0, 0.5, 1, 1.5], "origins": origins, "rx": [0, 3, 0.5, 1.5]},
        beamspace={"weights": {"design": "dft", "beams": 2}, "sector_deg": [0, 30]},
        timing={"multiplexing": multiplexing, "pulses": 4},
        waveform={"kind": kind},
        scene={"targets": [{"theta_deg": 17, "range_m": gates * GATE_M}], **IDEAL},
    )
    assert mismatch_db(first_frame(bench).tensor, paper_tensor(bench, 17)) < -50
    assert mismatch_db(first_frame(bench).tensor, paper_tensor(bench, -17)) > -3


@pytest.mark.parametrize("multiplexing", MODES)
def test_tones_give_the_papers_model_at_the_range_of_their_one_gate(multiplexing):
    target = {"theta_deg": 9, "range_m": 200 * GATE_M}
    changes = {"waveform": {"kind": "tones"}, "range": {"min_m": 200 * GATE_M}, "scene": IDEAL}
    bench = sim_bench(target, timing={"multiplexing": multiplexing, "pulses": 4, "pri_s": None}, **changes)
    frame = first_frame(bench)
    assert mismatch_db(frame.tensor, paper_tensor(bench, 9)) < -50
    assert [(round(t.theta_deg, 2), t.range_m) for t in tbmimo.estimate(frame).targets] == [(9, None)]


@pytest.mark.parametrize("method", ["auto", "vandermonde"])
@pytest.mark.parametrize("multiplexing", ["tdm", "coded"])
@pytest.mark.parametrize("doppler", [0.4, -0.4])
def test_a_fast_target_toward_plus_x_reads_its_own_positive_angle(method, multiplexing, doppler):
    target = {"theta_deg": 11, "range_m": 100, "doppler": doppler}
    bench = sim_bench(target, timing={"multiplexing": multiplexing}, scene=IDEAL)
    (found,) = tbmimo.estimate(first_frame(bench), method).targets
    assert found.theta_deg == pytest.approx(11, abs=0.01)
    assert found.doppler == pytest.approx(doppler, abs=1e-4)
    assert found.velocity_mps == pytest.approx(doppler * 0.0299792 / 400e-6, rel=1e-3)


@pytest.mark.parametrize("method", ["auto", "vandermonde"])
@pytest.mark.parametrize("gates", [0.3, 8, 8.25, 8.5, 8.75, 19.9])
def test_a_target_between_gates_is_reported_once_at_its_range(method, gates):
    result = tbmimo.estimate(first_frame(sim_bench({"theta_deg": -8, "range_m": gates * GATE_M})), method)
    assert [target.range_m for target in result.targets] == pytest.approx([gates * GATE_M], abs=0.3)


@pytest.mark.parametrize("seed", range(12))
def test_targets_in_neighbouring_gates_are_each_reported_once(seed):
    rng = np.random.default_rng(seed)
    angles, ranges = np.array([-14, -3, 7, 16]) + rng.uniform(-2, 2, 4), 50 + rng.uniform(0, 35, 4)
    targets = [
        {"theta_deg": angle, "range_m": distance, "rcs_db": rng.uniform(-15, 0)}
        for angle, distance in zip(angles, ranges, strict=True)
    ]
    frame = first_frame(sim_bench(*targets, scene={"seed": seed}))
    for count in (None, 4):
        result = tbmimo.estimate(frame, targets=count)
        assert thetas(result) == pytest.approx(angles, abs=0.1)
        assert [target.range_m for target in result.targets] == pytest.approx(ranges, abs=1)


@pytest.mark.parametrize("rx_calibrated", [True, False])
@pytest.mark.parametrize(
    "targets",
    [[(-15, 18.3, 0), (5, 22.5, 0), (22, 26.1, 0)], [(-6.9, 12.7, 0), (11, 12.78, -8), (18.5, 13.56, -12)]],
    ids=["between gates", "on each other's slopes"],
)
def test_the_delay_across_a_wide_band_array_makes_no_ghost(targets, rx_calibrated):
    listed = [
        {"theta_deg": theta, "range_m": distance, "rcs_db": level} for theta, distance, level in targets
    ]
    bench = starter_bench(
        "quad-mxfe", array={"rx_calibrated": rx_calibrated}, scene=CLEAN | {"targets": listed}
    )
    with tbmimo.open("sim:", bench, cpis=6) as source:
        for frame in source:
            assert thetas(tbmimo.estimate(frame)) == pytest.approx([target[0] for target in targets], abs=0.2)


def test_one_angle_at_two_ranges_is_two_targets_and_a_count_keeps_the_strongest():
    frame = first_frame(
        sim_bench({"theta_deg": 5, "range_m": 40, "rcs_db": -25}, {"theta_deg": 5, "range_m": 120})
    )
    assert sorted(round(target.range_m) for target in tbmimo.estimate(frame).targets) == [40, 120]
    assert [round(target.range_m) for target in tbmimo.estimate(frame, targets=1).targets] == [120]


@pytest.mark.parametrize(("depth", "phi_deg"), [(0, 25), (0.5, 115)])
def test_planar_and_solid_arrays(depth, phi_deg):
    origins = {"count": [2, 2, 2], "spacing": 0.5} if depth else {"count": [2, 2], "spacing": 1}
    bench = make_bench(
        carrier_hz=10e9,
        array={
            "subarray": {"count": [2, 2], "spacing": 0.5},
            "origins": origins,
            "rx": [0, [0.5, 1], [1.5, 0]],
        },
        timing={"multiplexing": "tdm"},
        scene={"targets": [{"theta_deg": -130, "phi_deg": phi_deg, "range_m": 70, "doppler": 0.3}]},
    )
    for method in ("auto", "vandermonde"):
        (found,) = tbmimo.estimate(first_frame(bench), method).targets
        assert (found.theta_deg, found.phi_deg) == pytest.approx((-130, phi_deg), abs=0.2)


def test_an_empty_scene_has_no_targets_and_a_demanded_one_is_flagged():
    with tbmimo.open("sim:", sim_bench()) as source:
        frames = list(source)
    assert [tbmimo.estimate(frame).targets for frame in frames] == [()] * 10
    assert Flag.WEAK in tbmimo.estimate(frames[0], targets=1).flags


def test_without_a_reference_angles_hold_but_ranges_are_not_claimed():
    targets = {"theta_deg": -9, "range_m": 40, "doppler": 0.3}, {"theta_deg": 12, "range_m": 110, "rcs_db": 6}
    result = tbmimo.estimate(first_frame(sim_bench(*targets, radio={"reference": False})))
    assert thetas(result) == pytest.approx([-9, 12], abs=0.1)
    assert [target.range_m for target in result.targets] == [None, None]
    assert result.flags == (Flag.RANGE_RELATIVE,)


def test_a_dead_reference_gives_no_angle():
    bench = sim_bench({"theta_deg": 5}, scene={"impairments": {"dead_rx_ports": [6]}})
    result = tbmimo.estimate(first_frame(bench), targets=1)
    assert (result.targets, Flag.UNALIGNED in result.flags) == ((), True)


def test_clipping_is_flagged():
    assert Flag.CLIPPED in tbmimo.estimate(first_frame(sim_bench({"theta_deg": 5, "rcs_db": 60}))).flags


def test_a_dc_offset_makes_no_target():
    bench = sim_bench({"theta_deg": 5}, scene={"impairments": {"dc_offset_db": -15}})
    frame = first_frame(bench)
    assert frame.occupied.sum() == 1
    assert thetas(tbmimo.estimate(frame)) == pytest.approx([5], abs=0.02)


@pytest.mark.parametrize("fill", [0, np.nan])
def test_bad_data_gives_a_flag_and_no_angle(fill):
    frame = tbmimo.Frame.of_tensor(sim_bench(), np.full((4, 3, 6, 8), fill, complex))
    assert tbmimo.estimate(frame) == tbmimo.Result("ml", (), flags=(Flag.BAD_DATA,))


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ((3, 4, 6, 8), {}, "in the order S, K, N, Q"),
        ((4, 3, 6, 8), {"method": "magic"}, "Choose one of auto"),
        ((4, 3, 6, 8), {"targets": 0}, "whole number"),
        ((4, 3, 6, 8), {"targets": 2.5}, "whole number"),
        ((4, 3, 6, 8), {"false_alarm": 2}, "probability"),
        ((4, 3, 6, 8), {"reshape": "G"}, "F or T"),
    ],
)
def test_bad_arguments_are_named(shape, options, message):
    with pytest.raises(tbmimo.InputError, match=message):
        tbmimo.estimate(tbmimo.Frame.of_tensor(sim_bench(), np.ones(shape, complex)), **options)
