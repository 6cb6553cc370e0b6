import numpy as np
import pytest

from support.chain import IDEAL, first_frame, sim_bench
from tbmimo.dsp.detection import occupied_gates, range_doppler


@pytest.mark.parametrize("pulses", [1, 9, 32, 33, 600])
@pytest.mark.parametrize("dtype", [np.complex64, np.complex128])
def test_the_range_doppler_map_is_the_plain_one(pulses, dtype):
    gates = (np.random.default_rng(0).standard_normal((50, 2, 3, 4, 2 * pulses, 2)) @ [1, 1j]).astype(dtype)
    for part in (gates[..., ::2], gates[..., :pulses].copy()):
        plain = np.sum(np.abs(np.fft.fft(part)) ** 2, axis=(1, 2, 3)) / pulses
        assert np.allclose(range_doppler(part), plain)


@pytest.mark.parametrize("scale", [1e-6, 1e3])
def test_the_false_alarm_rate_holds_at_any_noise_level(scale):
    config, rng = sim_bench(range={"false_alarm": 0.1}).config, np.random.default_rng(0)
    alarms = [
        occupied_gates(
            scale * rng.standard_normal((16, 2, 1, 2, 32, 2)) @ [1, 1j], np.arange(16.0), config, None
        ).any()
        for _ in range(500)
    ]
    assert 0.005 < np.mean(alarms) < 0.1


@pytest.mark.parametrize("scene", [{}, IDEAL, {"echo_dbfs": -25}])
@pytest.mark.parametrize("gates", [8, 8.25, 8.5, 8.75])
def test_one_echo_occupies_one_gate_however_strong(scene, gates):
    target = {"theta_deg": 7, "range_m": gates * 7.4948, "doppler": 0.21}
    frame = first_frame(sim_bench(target, scene=scene))
    assert frame.range_m[frame.occupied] == pytest.approx([target["range_m"]], abs=3.8)
