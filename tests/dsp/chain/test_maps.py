"""Maps against echoes that are written out here from the conventions, or come from the simulator."""

from dataclasses import replace

import numpy as np
import pytest

from support.pictures import LINEAR, simulated
from support.tools import make_bench, real_data
from tbmimo.benches import load_bench
from tbmimo.dsp.chain import maps
from tbmimo.dsp.chain.waveforms import zadoff_chu
from tbmimo.model.flags import Flag
from tbmimo.model.frame import Frame
from tbmimo.model.result import Target

LINE = {"subarray": [0, 0.5], "origins": [2, 0, 1, 3], "rx": [0, 0.5]}
SQUARE = [[0, 0], [0.5, 0], [0, 0.5], [0.5, 0.5]]


def echo(bench, direction, doppler=0.0, pulses=16):
    """One far target's tensor, where subarray s fires s/S of a pulse interval late."""
    geometry = bench.geometry
    phases = [np.exp(2j * np.pi * group @ direction) for group in (geometry.tx, geometry.rx)]
    times = np.arange(pulses) + np.arange(len(geometry.origins))[:, None] / len(geometry.origins)
    slow = np.exp(2j * np.pi * doppler * times)
    return np.einsum("sm,mk,n,sq->sknq", phases[0], bench.weights.conj(), phases[1], slow)


def along(theta_deg):
    return np.array([np.sin(np.radians(theta_deg)), 0, np.cos(np.radians(theta_deg))])


def peak(power):
    index = np.unravel_index(power.power_db.argmax(), power.power_db.shape)
    return power.x.values[index[-1]], power.y and power.y.values[index[0]]


def line_bench(**array):
    return make_bench(array=LINE | array, timing={"multiplexing": "tdm"}, beamspace={"sector_deg": [-40, 40]})


@pytest.mark.parametrize("doppler", [0, 0.3, 0.497, -0.497])
def test_tdm_doppler_does_not_move_the_angle(doppler):
    bench = line_bench(origins=[0, 1, 2, 3])
    found = maps.frame_maps(Frame.of_tensor(bench, echo(bench, along(12), doppler)))
    assert peak(found["range-angle"])[0] == pytest.approx(12, abs=0.3)
    assert peak(found["range-doppler"]) == (pytest.approx(doppler, abs=0.01), pytest.approx(12, abs=0.3))


def test_one_pulse_gives_the_plain_beamformer(monkeypatch):
    monkeypatch.setattr(maps, "_BLOCK", 500)
    bench = make_bench(
        array=LINE, beamspace={"weights": {"design": "spheroidal", "beams": 1}, "sector_deg": [-30, 30]}
    )
    tensor = np.random.default_rng(0).normal(size=(*bench.shape, 2)).view(complex)
    found = maps.frame_maps(Frame.of_tensor(bench, tensor))
    signatures = [echo(bench, along(theta), pulses=1) for theta in found["range-angle"].x.values]
    plain = np.array([abs(np.vdot(a, tensor)) ** 2 / np.vdot(a, a).real for a in signatures])
    assert list(found) == ["range-angle"]
    np.testing.assert_allclose(10 ** (found["range-angle"].power_db / 10), plain / plain.max(), atol=1e-5)


def test_receive_phases_that_are_not_trusted_do_not_move_the_angle():
    bench = line_bench(rx=[0, 2, 5], rx_calibrated=False)
    tensor = echo(bench, along(-20)) * np.exp(1j * np.array([0, 2, -1]))[:, None]
    assert peak(maps.frame_maps(Frame.of_tensor(bench, tensor))["range-angle"])[0] == pytest.approx(
        -20, abs=0.2
    )


@pytest.mark.parametrize("multiplexing", ["tdm", "coded", "simultaneous"])
def test_simulated_targets_peak_at_their_range_angle_and_speed(multiplexing):
    _, (frame,) = simulated(make_bench(**LINEAR | {"timing": {"multiplexing": multiplexing, "pulses": 8}}), 1)
    found = maps.frame_maps(frame)
    for target in frame.truth:
        gate = abs(frame.range_m - target.range_m).argmin()
        for name, value in (("range-angle", target.theta_deg), ("range-doppler", target.velocity_mps)):
            axis, row = found[name].x, found[name].power_db[gate]
            assert axis.values[row.argmax()] == pytest.approx(value, abs=1.5 * np.diff(axis.values)[0])
            assert axis.place(target) == pytest.approx(value)
            assert row.max() > -3


def test_a_weak_target_shows_beside_a_strong_one_in_its_gate():
    bench = line_bench()
    gate = echo(bench, along(-20), 0.1, 64) + 0.1 * echo(bench, along(20), -0.3, 64)
    frame = Frame(bench, np.stack([gate, 0 * gate]), np.array([10.0, 20.0]), np.ones(2, bool))
    power = maps.frame_maps(frame)["range-angle"]
    alone = maps.frame_maps(replace(frame, gates=np.stack([echo(bench, along(-20), 0.1, 64), 0 * gate])))
    at = abs(power.x.values - 20).argmin()
    assert alone["range-angle"].power_db[0, at] < -23
    assert power.power_db[0, at] == pytest.approx(-20, abs=0.3)


@pytest.mark.parametrize(("depth", "theta", "phi"), [(0, 200, 30), (0.4, 160, 120)])
def test_planar_and_deep_arrays_peak_at_both_angles(depth, theta, phi):
    array = {"subarray": SQUARE, "origins": [[0, 0, 0], [1, 0, depth], [0, 1, 0]], "rx": SQUARE}
    sector = {"theta": [140, 220], "phi": [phi - 25, phi + 25]}
    bench = make_bench(array=array, beamspace={"sector_deg": sector}, timing={"multiplexing": "tdm"})
    t, p = np.radians([theta, phi])
    tensor = echo(bench, np.array([np.sin(p) * np.cos(t), np.sin(p) * np.sin(t), np.cos(p)]), 0.4)
    power = maps.frame_maps(Frame.of_tensor(bench, tensor))["theta-phi"]
    assert peak(power) == pytest.approx((theta, phi), abs=1.2)
    assert power.x.place(Target(theta - 360, phi)) == theta


def test_range_axes():
    _, (frame,) = simulated(make_bench(**LINEAR), 1)
    target, power = frame.truth[0], maps.frame_maps(frame)["range-angle"]
    backwards = maps.frame_maps(replace(frame, gates=frame.gates[::-1], range_m=frame.range_m[::-1]))
    np.testing.assert_array_equal(backwards["range-angle"].power_db, power.power_db)
    assert power.y.place(target) == 45
    for unknown in ({"flags": (Flag.RANGE_RELATIVE,)}, {"range_m": frame.range_m * np.nan}):
        assert np.isnan(maps.frame_maps(replace(frame, **unknown))["range-angle"].y.place(target))


@pytest.mark.filterwarnings("error")
def test_any_scale_gives_the_same_map_and_bad_data_a_blank_one():
    bench = line_bench()
    tensor = echo(bench, along(5), 0.1)

    def spectrum(values):
        return maps.frame_maps(Frame.of_tensor(bench, values))["range-angle"].power_db

    for scale in (1e-200, 1e200):
        np.testing.assert_allclose(spectrum(tensor * scale), spectrum(tensor), atol=0.01)
    for value in (0, np.nan, np.inf):
        assert (spectrum(np.full_like(tensor, value)) == maps.FLOOR_DB).all()


def test_the_beam_points_where_the_weights_steer_it():
    bench = make_bench(array={"subarray": {"count": 8, "spacing": 0.5}, "rx": [0, 0.5]})
    bench = replace(bench, weights=np.exp(1j * np.pi * np.arange(8) * np.sin(np.radians(25)))[:, None])
    assert peak(maps.transmit_pattern(bench)[0])[0] == pytest.approx(25, abs=0.3)


def test_correlation_matches_a_sum_over_samples():
    waveforms = zadoff_chu(3, 45, 0.8)
    lags, power_db = maps.waveform_correlation(waveforms)
    plain = [
        [abs(np.vdot(np.roll(other, lag), waveforms[0]) / 45) ** 2 for lag in lags] for other in waveforms
    ]
    np.testing.assert_allclose(10 ** (power_db / 10), plain, atol=1e-9)


def test_receiver_levels():
    bench = line_bench()
    tensor = echo(bench, along(0)) * np.array([0.1, 1])[:, None]
    np.testing.assert_allclose(maps.receiver_levels_db(Frame.of_tensor(bench, tensor)), [-20, 0], atol=1e-4)


@pytest.mark.parametrize(("cycles", "theta_deg"), [(7, 6.7), (-10, -12.0)])
def test_a_real_tdm_radar(cycles, theta_deg):
    """The angles are an independent beamformer's, corrected for TDM. Uncorrected they are 7.3 and -12.8."""
    bench = load_bench(real_data("openradar/bench.yaml"))
    frame = Frame.of_tensor(bench, np.load(real_data("openradar/range_bin_60.npy")))
    power = maps.frame_maps(frame)["range-doppler"]
    column = power.power_db[:, abs(power.x.values / power.x.scale - cycles / 128).argmin()]
    assert power.y.values[column.argmax()] == pytest.approx(theta_deg, abs=0.35)


def test_motion_between_coded_slots_leaves_the_angle_map_as_it_was():
    def profile(doppler):
        scene = {"targets": [{"theta_deg": 10, "range_m": 60, "doppler": doppler}]}
        bench = make_bench(**LINEAR | {"timing": {"multiplexing": "coded", "pulses": 8}, "scene": scene})
        power_db = maps.frame_maps(simulated(bench, 1)[1][0])["range-angle"].power_db
        return 10 ** (power_db.max(axis=0) / 10)

    np.testing.assert_allclose(profile(0.4), profile(0), atol=0.03)


@pytest.mark.parametrize("moving_only", [False, True])
def test_slow_time_across_captures_is_taken_at_its_real_times(moving_only):
    bench = make_bench(
        carrier_hz=3e9, array=LINE, timing={"multiplexing": "tdm"}, detection={"moving_only": moving_only}
    )
    times_s = np.cumsum(np.random.default_rng(0).uniform(0.01, 0.03, 24))
    walker = echo(bench, along(12), pulses=1) * np.exp(4j * np.pi * 0.9 * times_s / bench.wavelength_m)
    wall = 3 * echo(bench, along(-30), pulses=1)
    found = maps.frame_maps(replace(Frame.of_tensor(bench, walker + wall), slow_time_s=times_s))[
        "range-doppler"
    ]
    speed_mps, theta_deg = (0.9, 12) if moving_only else (0, -30)
    assert peak(found) == (pytest.approx(speed_mps, abs=0.03), pytest.approx(theta_deg, abs=0.5))
    cell = np.abs(found.y.values - 12).argmin(), np.abs(found.x.values - 0.9).argmin()
    assert found.power_db[cell] == pytest.approx(0 if moving_only else -9.5, abs=1)
