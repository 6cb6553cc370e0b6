"""Other people's recordings. The expected angles are a beamformer's, corrected for the slots' timing."""

import numpy as np
import pytest
from scipy.io import loadmat

import tbmimo
from support.echoes import bench_of, line
from support.ml import solve, thetas
from support.tools import ROOT, real_data
from tbmimo.benches import load_bench

#: Degrees and cycles per pulse of the two people in range bin 60.
WALKERS = [(-12.0, -10 / 128), (6.7, 7 / 128)]


def assert_holds_walkers(found):
    for theta_deg, doppler in WALKERS:
        assert (pytest.approx(theta_deg, abs=0.7), pytest.approx(doppler, abs=1 / 128)) in found


def test_one_snapshot_of_a_cascade_radar_holds_two_targets():
    snapshot = loadmat(real_data("cascade-two-targets/realData_demo.mat"))["bv_final"]
    result = solve(snapshot.reshape(1, 1, 86, 1), bench_of(rx=line(86)))
    assert (thetas(result), result.flags) == (pytest.approx([0, 7], abs=0.3), ())


@pytest.mark.parametrize("targets", [None, 2])
def test_walkers_have_their_own_angles_and_dopplers(targets):
    bench = load_bench(real_data("openradar/bench.yaml"))
    result = solve(np.load(real_data("openradar/range_bin_60.npy")), bench, targets=targets)
    assert_holds_walkers([(target.theta_deg, target.doppler) for target in result.targets])
    assert len(result.targets) <= 5


def test_a_strong_reflector_behind_real_errors_is_one_target():
    result = solve(
        np.load(real_data("openradar/range_bin_107.npy")), load_bench(real_data("openradar/bench.yaml"))
    )
    assert (thetas(result), result.flags) == (pytest.approx([2.4], abs=0.2), ())
    # Noise alone would allow 0.005 degrees; the array's errors do not.
    assert 0.1 < result.targets[0].theta_std_deg < 1


def test_the_whole_cube_gives_its_movers_and_no_crowd(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    from benchmarks import openradar

    cube = np.load(real_data("openradar/doppler_example_1.npy"))
    result = tbmimo.estimate(frame := openradar.frame_of(cube, load_bench(openradar.BENCH)))
    assert openradar.movers_found(result, openradar.plain_peaks(cube)).sum() >= openradar.MIN_FOUND
    assert len(result.targets) <= openradar.MAX_TARGETS
    assert openradar.strongest_share(result, frame) <= 1
