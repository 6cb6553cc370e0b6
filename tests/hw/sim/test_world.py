import numpy as np
import pytest

from support.chain import IDEAL, sim_bench
from tbmimo import InputError
from tbmimo.hw.sim.echoes import delayed
from tbmimo.hw.sim.radio import SimulatedRadio
from tbmimo.pipeline.planning import plan_header

TARGET = {"theta_deg": 20, "range_m": 100}


def listen(target, rows=1, captures=1, cycles=0, **scene):
    """What the receivers hear while the first elements send a tone of so many cycles in 64 samples."""
    radio = SimulatedRadio(plan_header(sim_bench(target, scene=scene, range={"max_m": 150})).bench)
    drive = np.zeros((24, 64), complex)
    drive[:rows] = 0.5 * np.exp(2j * np.pi * cycles * np.arange(64) / 64)
    radio.transmit(drive)
    return np.array([radio.capture(4096).samples for _ in range(captures)])


@pytest.mark.parametrize("period", [1, 32, 81, 1000])
def test_delay_spectra_equal_plain_exponentials(period):
    gains, delays = np.array([1, 2j, -0.5]), np.array([0, -1.3, 777.25])
    plain = gains[:, None] * np.exp(-2j * np.pi * np.outer(delays, np.fft.fftfreq(period)))
    assert np.allclose(delayed(gains, delays, period), plain, atol=1e-6)


def test_receivers_toward_the_target_lead_in_phase():
    heard = listen(TARGET | {"range_m": 1e5}, **IDEAL)[0, :, 0]
    assert np.angle(heard[1] / heard[0]) == pytest.approx(np.pi * np.sin(np.radians(20)), abs=1e-3)
    assert abs(heard[0]) == pytest.approx(0.5e-3, rel=1e-3)


def test_an_approaching_target_raises_the_frequency():
    heard = listen(TARGET | {"velocity_mps": 30}, **IDEAL)[0, 0]
    shift_hz = np.angle(heard[-1] / heard[0]) / (2 * np.pi) * 20e6 / 4095
    assert shift_hz == pytest.approx(2 * 30 * 10e9 / 299_792_458, rel=1e-4)


def test_the_delay_is_the_paths_own_and_need_not_be_whole():
    low, high = (listen(TARGET, cycles=cycles, random_start=False, **IDEAL)[0, 0, 0] for cycles in (0, 1))
    assert -np.angle(high / low) / (2 * np.pi) * 64 == pytest.approx(200 / 299_792_458 * 20e6, abs=0.02)


def test_swerling_1_fades_exponentially_between_captures_and_swerling_0_does_not():
    steady, fading = (
        np.abs(listen(TARGET | {"swerling": kind}, captures=300, **IDEAL)[:, 0, 0] / 0.5e-3) ** 2
        for kind in (0, 1)
    )
    assert steady.std() < 1e-4
    assert (fading.mean(), fading.std()) == pytest.approx((1, 1), abs=0.25)


def test_noise_quantisation_and_clipping():
    assert 10 * np.log10(np.var(listen(TARGET, rows=0))) == pytest.approx(-70, abs=0.1)
    loud = listen(TARGET, cycles=3, echo_dbfs=20)[0, :6].view(np.float32) * 2**15
    assert (loud.min(), loud.max()) == (-32768, 32767)
    assert np.array_equal(loud, np.rint(loud))


def test_the_seed_fixes_everything_and_each_capture_starts_elsewhere():
    first, again, other = (listen(TARGET, captures=6, cycles=1, seed=seed) for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)
    assert np.ptp(np.angle(first[:, -1, 0])) > 1


def test_a_drive_past_full_scale_is_refused():
    with pytest.raises(InputError, match="full scale"):
        SimulatedRadio(plan_header(sim_bench()).bench).transmit(np.full((24, 64), 1.01))
