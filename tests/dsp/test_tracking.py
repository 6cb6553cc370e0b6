"""The tracker, on results drawn from known paths."""

import numpy as np
import pytest

from tbmimo.dsp.tracking import Tracker
from tbmimo.model.config.signal import TracksConfig
from tbmimo.model.result import Result, Target


def seen(rng, place, velocity, theta_std_deg=1.0):
    range_m = np.hypot(*place)
    return Target(
        np.degrees(np.arctan2(*place)) + rng.normal(0, theta_std_deg),
        theta_std_deg=theta_std_deg,
        range_m=range_m + rng.normal(0, 0.15),
        range_std_m=0.15,
        velocity_mps=-np.dot(place, velocity) / range_m + rng.normal(0, 0.15),
        velocity_std_mps=0.05,
    )


def tracks_of(targets_by_cpi, step_s=0.5):
    tracker = Tracker(TracksConfig())
    results = (
        Result("ml", tuple(targets), cpi=cpi, time_s=step_s and 1.8e9 + step_s * cpi)
        for cpi, targets in enumerate(targets_by_cpi)
    )
    return [[target.track for target in tracker(result).targets] for result in results]


def test_walkers_who_cross_keep_their_tracks_though_one_hides_the_other_and_ghosts_appear():
    kept = 0
    for seed in range(20):
        rng, velocities, cpis = np.random.default_rng(seed), np.array([[0.8, 0.5], [-0.8, -0.2]]), []
        for cpi in range(13):
            walkers = [seen(rng, [0, 6] + v * (cpi - 6) / 2, v) for v in velocities]
            ghost = seen(rng, rng.uniform([-3, 3], [3, 10]), rng.uniform(-1, 1, 2))
            cpis.append(walkers[: 1 if cpi == 6 else 2] + [ghost] * (cpi % 3 == 1))
        tracks = tracks_of(cpis)
        kept += tracks[2][:2] == tracks[-1][:2]
    assert kept >= 19


def test_the_error_bar_decides_whether_a_stray_angle_belongs_to_a_track():
    still = [[Target(0, theta_std_deg=0.2, range_m=20, range_std_m=0.1)]] * 6
    for std_deg, track in ((0.2, 1 + 1), (8.0, 1)):
        assert tracks_of([*still, [Target(15, theta_std_deg=std_deg, range_m=20, range_std_m=0.1)]])[-1] == [
            track
        ]


@pytest.mark.parametrize(("missing", "track"), [(3, 1), (8, 2)])
def test_a_track_coasts_for_a_while_and_its_number_is_never_used_again(missing, track):
    here = [Target(10, theta_std_deg=0.5, range_m=5)]
    assert tracks_of([here] * 4 + [[]] * missing + [here])[-1] == [track]


def test_bearings_with_no_range_or_time_are_followed_round_the_back():
    cpis = [[Target((170 + 2 * cpi + 180) % 360 - 180, 90), Target(20, 60)] for cpi in range(12)]
    assert tracks_of(cpis, step_s=None) == [[1, 2]] * 12


def test_a_fast_target_is_followed_from_its_first_cpi():
    cpis = [
        [Target(5, theta_std_deg=0.1, range_m=200 - 15 * cpi, range_std_m=0.5, velocity_mps=30)]
        for cpi in range(6)
    ]
    assert tracks_of(cpis) == [[1]] * 6


@pytest.mark.parametrize(("approach_mps", "doppler_mps"), [(0, 12.0), (0, -3.0), (1.8, -1.2)])
def test_a_fan_or_an_aliased_speed_keeps_its_track(approach_mps, doppler_mps):
    errors = {"theta_std_deg": 0.3, "range_std_m": 0.1, "velocity_std_mps": 0.05}
    cpis = [
        [Target(5, range_m=12 - approach_mps * cpi / 2, velocity_mps=doppler_mps, **errors)]
        for cpi in range(8)
    ]
    assert tracks_of(cpis) == [[1]] * 8
