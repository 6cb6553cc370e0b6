"""A user's waveforms, from the config to the angles."""

import numpy as np
import pytest
import yaml
from scipy.io import savemat

import tbmimo
from support.boards import CLEAN, starter
from support.chain import IDEAL, Lab, first_frame, thetas
from support.waveforms import gold, random_phase, up_and_down
from tbmimo.checking import check_bench
from tbmimo.dsp.chain.matched_filter import MatchedFilter
from tbmimo.dsp.chain.schedule import mismatched_filter_of
from tbmimo.pipeline.live import open_radio
from tbmimo.pipeline.planning import plan_header
from tbmimo.recordings.writer import RecordingWriter

SETS = {
    "random": random_phase(2, 400),
    "gold": gold(2, 9),
    "gold at two samples a chip": gold(2, 7).repeat(2, axis=1),
    "chirps": up_and_down(512),
    "narrow chirps": up_and_down(512, 0.5),
}


def pair(waveforms, *targets, **changes):
    """Two subarrays of two beams, which take turns, on the simulator."""
    radio = {"board": "sim", "sample_rate_hz": 20e6}
    bench = tbmimo.load_bench(starter("fmcomms5", radio=radio, scene={"targets": list(targets)}))
    return bench.replace(waveforms=waveforms, **changes)


def assert_within_error_bars(result, truth):
    for target, theta_deg in zip(result.targets, truth, strict=True):
        assert abs(target.theta_deg - theta_deg) < 3 * target.theta_std_deg < 3


@pytest.mark.parametrize("name", SETS)
def test_the_filter_gives_a_hann_response_and_the_noise_that_it_states(name):
    plan, rng = plan_header(pair(SETS[name])).plan, np.random.default_rng(1)
    lags, cycles = np.arange(-3, plan.max_delay + 1), np.fft.fftfreq(plan.body)
    matched = MatchedFilter.of_plan(plan, lags)
    band = np.linspace(-0.5, 0.5, 2001)
    hann = np.cos(np.pi * band) ** 2
    for delay in (0, 0.3, 7.5, plan.max_delay - 3.2):
        echo = np.fft.ifft(np.fft.fft(plan.waveforms[1]) * np.exp(-2j * np.pi * cycles * delay))
        gates = matched(echo.astype(np.complex64)[None, None, None])[:, 0, :, 0, 0]
        wanted = np.cos(2 * np.pi * np.outer(lags - delay, band * plan.filter_bandwidth)) @ hann / hann.sum()
        assert np.abs(gates - np.outer(wanted, [0, 1])).max() < 10 ** (-55 / 20)
    noise = (rng.standard_normal((1, 1500, 1, plan.body, 2)) @ [1, 1j] / 2**0.5).astype(np.complex64)
    loss_db = 10 * np.log10(plan.body * matched(noise).var(axis=-1).max())
    assert loss_db == pytest.approx(mismatched_filter_of(plan).loss_db, abs=0.4)


@pytest.mark.parametrize("name", SETS)
def test_a_weak_target_is_found_beside_a_strong_one_and_nothing_else(name):
    """It lies 15 dB below the strong one's sidelobes under a matched filter."""
    strong, weak = {"theta_deg": -9, "range_m": 41}, {"theta_deg": 14, "range_m": 123, "rcs_db": -38}
    result = tbmimo.estimate(first_frame(pair(SETS[name], strong, weak, scene={"echo_dbfs": -35})))
    assert_within_error_bars(result, [-9, 14])
    assert [target.range_m for target in result.targets] == pytest.approx([41, 123], abs=1)
    assert not result.flags


@pytest.mark.parametrize(("multiplexing", "count"), [("simultaneous", 4), ("coded", 2)])
def test_moving_targets_under_other_multiplexing(multiplexing, count):
    targets = [
        {"theta_deg": -9, "range_m": 41, "doppler": 0.3},
        {"theta_deg": 14, "range_m": 90, "doppler": -0.1},
    ]
    bench = pair(random_phase(count, 1024), *targets, timing={"multiplexing": multiplexing})
    assert_within_error_bars(tbmimo.estimate(first_frame(bench)), [-9, 14])


def test_crosstalk_that_remains_is_warned_of_and_makes_no_target():
    bench = pair(
        up_and_down(256), {"theta_deg": 5, "range_m": 116}, range={"max_m": 230}, scene={"echo_dbfs": -40}
    )
    assert -35 < plan_header(bench).plan.crosstalk_db < -25
    assert any("crosstalk" in text for text in check_bench(bench).warnings)
    assert_within_error_bars(tbmimo.estimate(first_frame(bench)), [5])


def test_noise_that_the_filter_colours_is_not_detected():
    bench = pair(up_and_down(200), timing={"pulses": 16}, range={"false_alarm": 0.02})
    with tbmimo.open("sim:", bench, cpis=80) as source:
        assert sum(frame.occupied.any() for frame in source) <= 5


def test_a_chirp_that_is_the_marker_does_not_hide_it():
    changes = {"radio": {"reference": False}, "range": {"max_m": 60}, "scene": IDEAL}
    frame = first_frame(pair(up_and_down(128), {"theta_deg": 5, "range_m": 20}, **changes))
    assert frame.flags == ("range_relative",)
    assert thetas(tbmimo.estimate(frame, targets=1)) == pytest.approx([5], abs=0.05)


def test_check_reports_the_correlations():
    codes = gold(2, 9)
    figures = check_bench(pair(codes)).figures
    # Gold's theorem: for degree 9 the periodic correlations are -1, -33 and 31, of 511.
    assert f"{20 * np.log10(33 / 511):.1f} dB over the range window" in figures["Orthogonality"]
    assert f"{20 * np.log10(abs(codes[0] @ codes[1]) / 511):.1f} dB at no delay" in figures["Orthogonality"]
    assert figures["Range sidelobes"].startswith(f"{20 * np.log10(33 / 511):.1f} dB")


@pytest.mark.parametrize(
    ("waveforms", "changes", "message"),
    [
        (random_phase(2, 40), {}, "at least 78"),
        (random_phase(1, 400).repeat(2, axis=0), {}, "not orthogonal enough"),
        (np.stack([np.roll(gold(1, 9)[0], shift) for shift in (0, 9)]), {}, "not orthogonal enough"),
        (np.exp(2j * np.pi * np.outer([1, 2], np.arange(400)) / 400), {}, "fill the band"),
        (up_and_down(1024, 0.2), {"waveform": {"bandwidth": 0.9}}, "Lower it to 0.[23]"),
        (random_phase(2, 4096), {"range": {"max_m": 9000}}, "too large"),
        (random_phase(2, 400), {"timing": {"pri_s": 20e-6}}, "timing.pri_s"),
    ],
)
def test_what_the_window_cannot_bear_is_refused(waveforms, changes, message):
    bench = pair(waveforms, **changes)
    with pytest.raises(tbmimo.InputError, match=message) as refusal:
        tbmimo.open("sim:", bench)
    assert str(refusal.value) in check_bench(bench).violations


@pytest.mark.parametrize(
    ("waveforms", "changes", "message"),
    [
        (random_phase(3, 400), {}, "take 2 waveforms"),
        (random_phase(2, 400), {"timing": {"multiplexing": "simultaneous"}}, "2 subarrays x 2 beams.*take 4"),
        (random_phase(2, 400) * [[1], [0]], {}, "zeros"),
        (random_phase(2, 400), {"waveform": {"samples": 200}}, "Remove waveform.samples"),
        (random_phase(2, 400), {"waveform": {"kind": "lfm"}}, "remove one"),
        (np.ones((2, 2, 400)), {}, "a row of samples"),
        (2.5, {}, "type float.*numpy array"),
        ("nowhere.npy", {}, "no file nowhere.npy"),
        ("custom", {}, "needs sequences"),
    ],
)
def test_bad_waveforms_are_refused_at_once(waveforms, changes, message):
    with pytest.raises(tbmimo.InputError, match=message):
        pair(waveforms, **changes)


def test_files_and_arrays_give_the_same_waveforms(tmp_path):
    codes = random_phase(2, 200)
    np.save(tmp_path / "codes.npy", codes)
    np.savetxt(tmp_path / "codes.csv", codes.T, delimiter=",")
    savemat(tmp_path / "codes.mat", {"waveforms": codes.T, "W0": np.eye(2)})
    benches = [tbmimo.load_bench(starter("fmcomms5", waveform={"sequences": codes}))]
    for name in ("codes.npy", "codes.csv", "codes.mat"):
        (tmp_path / "a.yaml").write_text(yaml.safe_dump(starter("fmcomms5", waveform={"sequences": name})))
        benches.append(tbmimo.load_bench(tmp_path / "a.yaml").replace(weights=np.eye(2)[::-1]))
    for bench in benches:
        assert np.allclose(bench.waveforms, codes)
        assert bench.replace(waveforms="lfm").waveforms is None


@pytest.mark.parametrize(
    ("name", "reference", "calibrated_with_ours"),
    [("random", False, False), ("gold", {}, True), ("chirps", False, True), ("narrow chirps", {}, False)],
)
def test_a_calibration_removes_the_leakage_and_the_channel_errors(name, reference, calibrated_with_ours):
    lab = Lab("fmcomms5", radio={"reference": reference})
    theirs = open_radio("sim:", lab.header.bench.replace(waveforms=SETS[name], timing={"pri_s": None}))
    if not calibrated_with_ours:
        lab.radio, lab.header = theirs
    assert not lab.background().doubts
    assert not lab.reflector(-4, 50).doubts
    lab.radio, lab.header = theirs
    assert not lab.look().targets
    result = lab.look({"theta_deg": 12, "range_m": 78})
    assert (thetas(result), result.flags) == (pytest.approx([12], abs=0.2), ())


def test_a_board_sends_them_and_the_recording_replays_them_raw(tmp_path):
    codes = 1e-3 * gold(2, 9)
    config = starter("fmcomms5", scene=CLEAN, waveform={"sequences": codes})
    with (
        tbmimo.emulate(config) as board,
        tbmimo.open(board.uri, tbmimo.load_bench(config), cpis=1, raw=True) as source,
        RecordingWriter(tmp_path / "a.h5", source.header) as writer,
    ):
        writer.append(live := next(iter(source)))
    assert thetas(tbmimo.estimate(live)) == pytest.approx([8], abs=0.2)
    shorter = tbmimo.load_bench(starter("fmcomms5", range={"max_m": 100}))
    for revision in (None, shorter):
        with tbmimo.open(tmp_path / "a.h5", revision) as source:
            frame = next(iter(source))
        assert np.array_equal(frame.bench.waveforms, codes)
        assert frame.bench.uncertainty == live.bench.uncertainty
        assert np.allclose(
            frame.gates, live.gates[: len(frame.gates)], rtol=0, atol=1e-5 * abs(live.gates).max()
        )
    assert len(frame.gates) < len(live.gates)


def _reads_its_bench(tensor, bench, request):
    return [float(bench.waveforms[0, 0].real * bench.weights[0, 0].real)]


def test_a_study_sweeps_around_arrays_and_hands_them_to_the_estimator():
    bench = pair(np.abs(SETS["gold"]) * [[2], [1]], {"theta_deg": 5}, weights=3 * np.eye(2))
    same = bench.replace(**bench.config.model_dump(mode="json", include={"beamspace", "waveform"}))
    (row,) = tbmimo.study(same, methods=[_reads_its_bench], snr_db=[0], trials=2)
    assert row["rmse_theta_deg"] == pytest.approx(2 * 3 - 5)
