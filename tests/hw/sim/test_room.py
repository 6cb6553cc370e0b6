"""The simulated room against figures worked out by hand."""

import numpy as np
import pytest
from pydantic import ValidationError

from support.boards import merged, starter
from support.tools import make_bench
from tbmimo import InputError
from tbmimo.hw.sim.radio import SimulatedRadio
from tbmimo.hw.sim.room import Room
from tbmimo.model import clock
from tbmimo.model.config.scene import RoomConfig, SceneConfig
from tbmimo.pipeline.planning import plan_header

WAVELENGTH_M, RATE_HZ, PERIOD = 299_792_458 / 2.45e9, 30.72e6, 64
SPREADS = "chip_drift_deg filter_db compression_db noise_spread_db phase_noise_deg frequency_offset_hz"
LEVELS = "leakage_db dc_offset_db iq_image_db ageing_db ripple_db tx_image_db lo_leakage_db channel_errors"
PERFECT = dict.fromkeys([*SPREADS.split(), "pattern_db", "pattern_deg", "drift_deg_per_cpi"], 0)
PERFECT |= dict.fromkeys(LEVELS.split(), False)
BARE = {"scatterers": 0, "bounce": False, "shadow": False}
AHEAD = {"theta_deg": 0, "range_m": 5}
WALKER = {"kind": "walker", "theta_deg": 0, "range_m": 8, "to": {"theta_deg": 0, "range_m": 3}}


def radio_in(cycles=0, size=0.5, element=0, **scene):
    """A perfect FMComms5, but for this scene, on which one element sends a tone."""
    base = {"noise_dbfs": False, "quantise": False, "random_start": False, "impairments": PERFECT}
    config = starter("fmcomms5", array={"rx": {"count": 3, "spacing": 0.5, "start": [0, 0.2 / WAVELENGTH_M]}})
    config["radio"]["sample_rate_hz"] = RATE_HZ
    radio = SimulatedRadio(plan_header(make_bench(**config | {"scene": merged(base, scene)})).bench)
    drive = np.zeros((4, PERIOD), complex)
    drive[element] = size * np.exp(2j * np.pi * cycles * np.arange(PERIOD) / PERIOD)
    radio.transmit(drive)
    return radio


def first(**scene):
    return radio_in(**scene).capture(PERIOD).samples[:, 0]


def echo(target, **room):
    """What a target adds on each receiver."""
    return (first(room=BARE | room, targets=[target]) - first(room=BARE | room))[:3]


def db(amplitude):
    return 20 * np.log10(np.abs(amplitude))


#: 7 dBm, 30 dB down, at half of full scale, over the 20 dBm below a milliwatt that fills an ADC.
SENT_DBFS = 7 - 30 - 6.02 + 20


@pytest.mark.parametrize(("range_m", "rcs_db"), [(5, 0), (10, 0), (5, 13)])
def test_echoes_follow_the_radar_equation(range_m, rcs_db):
    loss = WAVELENGTH_M**2 / ((4 * np.pi) ** 3 * range_m**4)
    heard = echo({"theta_deg": 0, "range_m": range_m, "rcs_db": rcs_db})
    assert db(heard) == pytest.approx(SENT_DBFS + 12 + rcs_db + 10 * np.log10(loss), abs=0.05)


def test_leakage_has_the_stated_isolation():
    leaking = first(room=BARE, impairments={"leakage_db": None}) - first(room=BARE)
    assert db(leaking[0]) == pytest.approx(SENT_DBFS - 35, abs=0.01)


def test_a_metal_wall_returns_what_friis_gives_for_twice_its_distance():
    far = {"size_m": [1e5, 10.5, 1e5], "array_m": [0, 0.5, 5e4], "walls": "metal", "antenna_gain_db": 30}
    ahead, behind = (60 + db(WAVELENGTH_M / (4 * np.pi * 2 * away_m)) for away_m in (10, 0.5))
    assert behind - 40 < ahead - 10
    assert db(first(room=BARE | far)[0]) == pytest.approx(SENT_DBFS + ahead, abs=2.5)


def test_fresnels_coefficients():
    room = Room(RoomConfig(), np.zeros(3), 2.45e9)
    normal = (5.24**0.5 - 1) / (5.24**0.5 + 1)
    assert abs(room.reflection(5, np.array([0, 0, 1.0]))) == pytest.approx(normal, abs=0.01)
    brewster = np.arctan(5.24**0.5)
    assert abs(room.reflection(2, np.array([0, np.cos(brewster), np.sin(brewster)]))) < 0.04
    assert abs(room.reflection(0, np.array([np.cos(brewster), 0, np.sin(brewster)]))) > 0.6
    assert room.reflection(0, np.array([0, 0, 1.0])) == pytest.approx(-1)


def test_a_metal_floor_gives_the_two_ray_model():
    lone_floor = {"size_m": [1e5, 12, 1e5], "floor": "metal"}

    def two_rays(antenna):
        direct, mirrored = (np.linalg.norm([0, y, 5] - np.array(antenna)) for y in (0, -2.4))
        turn = np.exp(-2j * np.pi * (mirrored - direct) / WAVELENGTH_M)
        return 1 + (direct / mirrored) ** 1.495 * turn

    left_m = -0.75 * WAVELENGTH_M
    ratio = echo(AHEAD, bounce=True, **lone_floor)[0] / echo(AHEAD, **lone_floor)[0]
    assert ratio == pytest.approx(two_rays([left_m, 0, 0]) * two_rays([left_m, 0.2, 0]), abs=0.01)


@pytest.mark.parametrize(
    ("body", "passes"),
    [
        (AHEAD, (0.4, 0.8)),
        (AHEAD | {"size_m": [50, 50]}, (0, 0.01)),
        (AHEAD | {"range_m": 9}, (0.999, 1.001)),
        (AHEAD | {"theta_deg": 30}, (0.95, 1.001)),
    ],
)
def test_a_target_dims_what_stands_behind_it_and_nothing_else(body, passes):
    room, cabinet = BARE | {"shadow": True}, {"theta_deg": 0, "range_m": 8}
    shaded, free = (
        first(room=room, targets=targets, clutter=[cabinet]) - first(room=room, targets=targets)
        for targets in ([body], [])
    )
    assert passes[0] <= abs(shaded[0] / free[0]) <= passes[1]


def test_a_mover_goes_there_and_back_on_the_radios_own_clock():
    radio = radio_in(targets=[WALKER | {"kind": "point"}])
    start = radio.capture(PERIOD)
    for after_s, range_m, velocity_mps in ((0.01, 7.99, 1), (2, 6, 1), (7, 5, -1), (10.5, 7.5, 1)):
        capture = radio.capture(4096, start.time_s + after_s)
        assert capture.time_s - start.time_s == pytest.approx(after_s, abs=1e-5)
        (truth,) = capture.truth
        assert (truth.range_m, truth.velocity_mps) == pytest.approx((range_m, velocity_mps), abs=1e-4)
        heard = capture.samples[0]
        assert np.angle(heard[-1] / heard[0]) * RATE_HZ / 4095 == pytest.approx(
            4 * np.pi * velocity_mps / WAVELENGTH_M, rel=0.01
        )
        if after_s < 1:
            assert np.angle(heard[0] / start.samples[0, 0]) == pytest.approx(
                0.04 * np.pi / WAVELENGTH_M, abs=0.01
            )


def test_a_walker_has_its_cross_section_and_limbs_from_rest_to_twice_its_speed():
    radio = radio_in(targets=[WALKER])
    start_s = radio.capture(PERIOD).time_s
    heard = np.array([radio.capture(PERIOD, start_s + 0.01 * n).samples[0, 0] for n in range(1, 241)])
    assert db(np.sqrt(np.mean(np.abs(heard) ** 2)) / 0.5e-3) == pytest.approx(0, abs=1)
    power, speeds = np.abs(np.fft.fft(heard)) ** 2, np.fft.fftfreq(240, 0.01) * WAVELENGTH_M / 2
    assert speeds[np.argmax(power)] == pytest.approx(1, abs=0.05)
    assert 0.3 < power[np.abs(speeds - 1) > 0.1].sum() / power.sum() < 0.6
    assert power[np.abs(speeds - 1) > 1.2].sum() / power.sum() < 0.02


def test_drift_and_ageing_reach_their_sizes_and_are_smooth():
    turns, changes = [], []
    for seed in range(25):
        drifting, ageing = (
            [first(seed=seed, age_s=age_s, clutter=[AHEAD], impairments=faults) for age_s in (0, 6, 1e4)]
            for faults in ({"chip_drift_deg": 2}, {"ageing_db": -40})
        )
        turns.append(np.angle(drifting[1:] / drifting[0], deg=True))
        changes.append(np.divide(ageing[1:], ageing[0])[:, 0] - 1)
    turns, changes = np.array(turns), np.sqrt(np.mean(np.abs(changes) ** 2, axis=0))
    assert turns[:, 1, 0] == pytest.approx(turns[:, 1, 1], abs=1e-3), "one chip has both receivers"
    assert np.std(turns[:, 1, 2] - turns[:, 1, 0]) == pytest.approx(2 * 2**0.5, rel=0.3)
    assert np.std(turns[:, 0]) < 0.05
    assert db(changes[1]) == pytest.approx(-40, abs=2)
    assert db(changes[0]) < -75


def test_phase_noise_and_frequency_offset():
    noisy = np.angle(radio_in(impairments={"phase_noise_deg": 0.37}).capture(2**18).samples[3], deg=True)
    assert noisy.std() == pytest.approx(0.37 * 2**0.5, rel=0.05)
    lag = round(RATE_HZ / (2 * np.pi * 100e3))
    assert np.corrcoef(noisy[lag:], noisy[:-lag])[0, 1] == pytest.approx(np.exp(-1), abs=0.06)
    radio = radio_in(impairments={"frequency_offset_hz": 2.4})
    early = radio.capture(PERIOD)
    late = radio.capture(PERIOD, early.time_s + 0.1)
    assert np.angle(late.samples[3, 0] / early.samples[3, 0]) == pytest.approx(2 * np.pi * 0.24, abs=1e-3)


def test_the_chains_image_carrier_compression_and_ripple():
    def lines(cycles=5, size=0.5, **faults):
        return db(np.fft.fft(radio_in(cycles, size, impairments=faults).capture(PERIOD).samples[3]) + 1e-12)

    clean, mixed = lines(), lines(tx_image_db=-50, lo_leakage_db=-45)
    assert (mixed[-5] - clean[5], mixed[0] - clean[5]) == pytest.approx((-50, -45 + 6.02), abs=0.05)
    # The cable's receiver is 12 dB lower, where it loses a sixteenth as much.
    assert lines(size=1, compression_db=0.5)[5] - lines(size=1)[5] == pytest.approx(-0.53, abs=0.01)
    ripple = [lines(cycles, ripple_db=-30)[cycles] - clean[5] for cycles in range(-30, 31, 10)]
    assert np.ptp(ripple) > 0.05
    assert np.abs(ripple).max() < 0.56


def test_patterns_differ_by_their_stated_sizes():
    targets = [[{"theta_deg": theta_deg, "range_m": 50}] for theta_deg in range(-80, 81, 20)]
    faults = {"pattern_db": 1, "pattern_deg": 5}
    ideal = [first(targets=one)[:3] for one in targets]
    ratios = [[first(seed=n, targets=one, impairments=faults)[:3] for one in targets] for n in range(6)]
    ratios = np.divide(ratios, ideal)
    assert (db(ratios).std(), np.angle(ratios, deg=True).std()) == pytest.approx(
        (2**0.5, 5 * 2**0.5), rel=0.3
    )


def test_interference_has_its_power_frequency_and_duty_and_spares_the_cable():
    spur = {"power_dbm": -75, "offset_hz": 1.3e6, "theta_deg": 30}
    heard = radio_in(size=0, interference=[spur]).capture(3072).samples
    assert db(heard[:3]) == pytest.approx(-55, abs=0.1)
    assert np.argmax(np.abs(np.fft.fft(heard[0]))) == 130
    assert np.angle(heard[1, 0] / heard[0, 0]) == pytest.approx(np.pi / 2, abs=0.05)
    assert not heard[3].any()
    wifi = {"power_dbm": -55, "frequency_hz": 2.45e9, "bandwidth_hz": 20e6, "duty": 0.1, "burst_s": 3e-5}
    heard = radio_in(size=0, interference=[wifi]).capture(2**19).samples[0]
    assert np.mean(heard != 0) == pytest.approx(0.1, abs=0.03)
    assert db(heard[heard != 0].std()) == pytest.approx(-35, abs=0.3)
    assert (
        not radio_in(size=0, interference=[wifi | {"frequency_hz": 2.5e9, "duty": 1}])
        .capture(64)
        .samples.any()
    )


@pytest.mark.parametrize(
    ("scene", "message"),
    [
        ({"targets": [AHEAD | {"kind": "walker"}]}, "nowhere to go"),
        ({"targets": [WALKER | {"velocity_mps": 1}]}, "remove velocity_mps"),
        ({"clutter": [WALKER]}, "clutter stands still"),
        ({"room": {"array_m": [5, 1, 1]}}, "outside size_m"),
        ({"room": {}, "impairments": {"leakage_db": 40}}, "isolation_db"),
        ({"room": {}, "targets": [AHEAD | {"range_m": 12}]}, r"targets\[0\] lies outside the room"),
    ],
)
def test_a_scene_that_cannot_be_is_refused(scene, message):
    with pytest.raises((InputError, ValidationError), match=message):
        radio_in(**scene)


def test_a_room_keeps_its_furniture_when_the_targets_change():
    radio = radio_in(room={})
    empty = radio.capture(PERIOD).samples
    radio.world.scene = SceneConfig.model_validate(radio.world.scene.model_dump() | {"targets": [AHEAD]})
    assert not np.allclose(radio.capture(PERIOD).samples, empty, rtol=0, atol=1e-6)
    radio.world.scene = radio.world.scene.model_copy(update={"targets": ()})
    assert np.array_equal(radio.capture(PERIOD).samples, empty)


def test_a_simulated_clock_moves_only_by_sleeping():
    with clock.simulated():
        before_s = clock.now()
        assert clock.now() == before_s
        clock.sleep(3600)
        assert clock.now() == before_s + 3600
    assert clock.now() < before_s + 3000
