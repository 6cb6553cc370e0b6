"""Receive-only arrays: emitters away from the carrier, and bearings on the horizon."""

import json

import numpy as np
import pytest

import tbmimo as api
from support.imports import imported, thetas, tone
from support.recordings import noise
from support.tools import make_bench
from tbmimo.dsp.chain.maps import angle_axes
from tbmimo.model.geometry import unit_vectors

C = 299_792_458
LINE_M = {"unit": "m", "rx": {"count": 4, "spacing": 1.2}}
HORIZON = {"sector_deg": {"theta": [0, 360], "phi": [90, 90]}}
CIRCLE = {"count": 5, "radius": 0.35}
#: Its two direction cosines err together, so that knowing phi tells of theta.
SKEWED = [[0, 0], [0.4, 0.3], [0.8, 0.7], [1.2, 0.9], [0.3, 0.65]]


def emitter(theta_deg, frequency_hz, seed=0):
    """In a capture of 10 MS/s about 100 MHz."""
    return tone(theta_deg, 1024, (frequency_hz - 100e6) / 10e6, seed, spacing=1.2 * frequency_hz / C)


@pytest.mark.parametrize("carrier_hz", [100e6, 104e6])
def test_sigmf_gives_each_emitter_its_own_wavelength(tmp_path, caplog, carrier_hz):
    (emitter(50, 104e6) + emitter(-35, 97e6, 1)).T.tofile(tmp_path / "x.sigmf-data")
    facts = {"core:datatype": "cf32_le", "core:num_channels": 4, "core:sample_rate": 10e6}
    captures = [{"core:sample_start": 0, "core:frequency": 100e6}]
    (tmp_path / "x.sigmf-meta").write_text(json.dumps({"global": facts, "captures": captures}))
    bench = make_bench(carrier_hz=carrier_hz, array=LINE_M)
    (frame,) = imported(tmp_path / "x.sigmf-meta", bench)
    assert (thetas(frame), caplog.text) == (pytest.approx([-35, 50], abs=0.15), "")
    with api.open(tmp_path / "out.h5", bench) as source:
        assert thetas(next(iter(source))) == thetas(frame)


@pytest.mark.parametrize("method", ["ml", "music"])
def test_a_modulated_emitter_on_a_plane(method):
    array = {"rx": {"count": [3, 3], "spacing": 0.45}}
    bench = make_bench(carrier_hz=100e6, array=array, snapshots={"rate_hz": 10e6})
    signal = np.fft.ifft(noise((1024,)) * (np.abs(np.fft.fftfreq(1024) - 0.4) < 0.02), norm="ortho")
    steering = np.exp(2j * np.pi * 1.04 * bench.geometry.rx @ unit_vectors(70, 50))
    frame = api.Frame.of_tensor(bench, (np.outer(steering, signal) + 0.02 * noise((9, 1024), 1))[None, None])
    (target,) = api.estimate(frame, method, 1).targets
    assert (target.theta_deg, target.phi_deg) == pytest.approx((70, 50), abs=0.3)


def heard(bench, theta_deg, phi_deg, seed, noise_rms=0.3):
    steering = np.exp(2j * np.pi * bench.geometry.rx @ unit_vectors(theta_deg, phi_deg))
    snapshots = np.outer(steering, np.exp(0.7j * np.arange(64))) + noise_rms * noise((5, 64), seed)
    return api.Frame.of_tensor(bench, snapshots[None, None])


@pytest.mark.parametrize("method", ["auto", "music"])
@pytest.mark.parametrize("theta_deg", [3, 130, 250])
def test_a_circle_gives_a_bearing_alone(method, theta_deg):
    bench = make_bench(array={"rx": CIRCLE}, beamspace=HORIZON)
    result = api.estimate(heard(bench, theta_deg, 90, theta_deg), method, 1)
    (target,) = result.targets
    free = api.estimate(heard(make_bench(array={"rx": CIRCLE}), theta_deg, 90, theta_deg), method, 1)
    assert (target.theta_deg % 360, result.flags) == (pytest.approx(theta_deg, abs=2), free.flags)
    assert (target.phi_deg, target.phi_std_deg) == (90, None)


def test_a_fixed_phi_gives_the_bearings_own_bound():
    sector = {"sector_deg": {"phi": [50, 50]}}
    bench = make_bench(
        array={"rx": SKEWED}, beamspace=sector, calibration={"phase_std_deg": 0, "gain_std_db": 0}
    )
    found = [api.estimate(heard(bench, 0, 50, seed), targets=1).targets[0] for seed in range(60)]
    # The phase of a receiver at (x, y) turns by 2 pi y sin(phi) for each radian of theta.
    rates = 2 * np.pi * np.sin(np.radians(50)) * np.array(SKEWED)[:, 1]
    bound_deg = np.degrees(0.3 / np.sqrt(64 * 5 * rates.var()))
    assert np.sqrt(np.mean([target.theta_deg**2 for target in found])) == pytest.approx(bound_deg, rel=0.25)
    assert np.median([target.theta_std_deg for target in found]) == pytest.approx(bound_deg, rel=0.2)


def test_an_emitter_well_above_the_horizon_is_flagged():
    bench = make_bench(array={"rx": CIRCLE}, beamspace=HORIZON)
    (target,) = api.estimate(heard(bench, 130, 45, 0, 0.05)).targets
    assert (target.phi_deg, target.flags) == (pytest.approx(45, abs=1), ("outside_sector",))


def test_the_map_of_a_fixed_phi_has_a_height():
    bench = make_bench(array={"rx": CIRCLE}, beamspace=HORIZON)
    assert angle_axes(bench)[1].values[[0, -1]].tolist() == [70, 90]
