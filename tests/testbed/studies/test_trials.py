"""Trials hold the scene at the paper's SNR, and `simulate` records them."""

import numpy as np
import pytest

from support.studies import SMALL, write_yaml
from support.tools import make_bench, tbmimo
from tbmimo import open as open_source
from tbmimo.model.errors import InputError
from tbmimo.studies.trials import draw_trial


def bench_with(*targets, pulses=8, seed=0):
    return make_bench(**SMALL | {"timing": {"pulses": pulses}, "scene": {"targets": targets, "seed": seed}})


def test_the_signal_is_the_sum_of_the_targets_echoes():
    trial = draw_trial(make_bench(**SMALL), 3)
    array = SMALL["array"]
    origin, element, receiver, pulse = np.ix_(array["origins"], array["subarray"], array["rx"], range(8))
    expected = 0
    for target, amplitude in zip(SMALL["scene"]["targets"], trial.amplitudes, strict=True):
        cycles = (origin + element + receiver) * np.sin(np.radians(target["theta_deg"]))
        expected += amplitude * np.exp(2j * np.pi * (cycles + pulse * target["doppler"]))
    assert np.allclose(trial.tensor(np.inf), expected)


@pytest.mark.parametrize("swerling", [0, 1])
def test_every_trial_is_at_the_snr_with_white_circular_noise(swerling):
    bench = bench_with({"theta_deg": 0}, {"theta_deg": 1, "rcs_db": 6}, pulses=1000)
    for index in range(4):
        trial = draw_trial(bench, index, swerling)
        noise = trial.tensor(-7) - trial.signal
        assert 20 * np.log10(np.linalg.norm(trial.signal) / np.linalg.norm(noise)) == pytest.approx(
            -7, abs=0.1
        )
        rows = noise.reshape(4, -1) / np.sqrt(trial.noise_power(-7) * noise[0].size)
        assert np.allclose(rows @ rows.conj().T, np.eye(4), atol=0.04)
        assert np.allclose(rows @ rows.T, 0, atol=0.05)


def test_each_target_fluctuates_as_the_scene_says():
    bench = bench_with(
        {"theta_deg": 0, "rcs_db": 6}, {"theta_deg": 20, "rcs_db": -10, "swerling": 1}, pulses=1
    )
    steady, fading = np.transpose([draw_trial(bench, index).amplitudes for index in range(2000)])
    assert np.abs(steady) ** 2 == pytest.approx(np.full(2000, 10**0.6))
    assert abs(steady.mean()) < 0.1
    # An exponential power has the mean of its rcs_db, and a median of ln 2 times that.
    assert np.mean(np.abs(fading) ** 2) == pytest.approx(0.1, rel=0.08)
    assert np.median(np.abs(fading) ** 2) == pytest.approx(0.1 * np.log(2), rel=0.1)


def test_a_trial_depends_on_the_seed_and_its_index_alone():
    def tensor(seed, index):
        return draw_trial(bench_with({"theta_deg": 5}, seed=seed), index).tensor(0)

    assert np.array_equal(tensor(1, 2), tensor(1, 2))
    assert len({tensor(*pair).tobytes() for pair in [(1, 2), (2, 1), (1, 3), (2, 2)]}) == 4


def test_a_lone_targets_own_snr_is_the_papers_plus_the_tensors_size():
    (truth,) = draw_trial(bench_with({"theta_deg": 5}), 0).frame(-3).truth
    assert truth.snr_db == pytest.approx(-3 + 10 * np.log10(4 * 3 * 3 * 8))


@pytest.mark.parametrize("snr_db", [np.nan, -np.inf, 1e4])
def test_an_snr_that_is_no_number_is_refused(snr_db):
    with pytest.raises(InputError, match="SNR"):
        draw_trial(make_bench(**SMALL), 0).tensor(snr_db)


def test_simulate_records_the_trials_with_their_truth(tmp_path):
    command = ["simulate", write_yaml(tmp_path / "bench.yaml", SMALL), "--snr-db", -5, "--cpis", 3, "-o"]
    tbmimo(*command, tmp_path / "run.h5")
    with open_source(tmp_path / "run.h5") as source:
        frames = list(source)
    assert [frame.cpi for frame in frames] == [0, 1, 2]
    for frame in frames:
        assert np.allclose(frame.tensor, draw_trial(make_bench(**SMALL), frame.cpi).tensor(-5), atol=1e-5)
        assert sorted((t.theta_deg, t.doppler) for t in frame.truth) == [(-9, -0.1), (14, 0.2)]
    assert "--force" in tbmimo(*command, tmp_path / "run.h5", code=2).stderr
    assert "also the input" in tbmimo(*command, tmp_path / "bench.yaml", "--force", code=2).stderr


def test_simulate_warns_of_an_empty_scene(tmp_path):
    config = write_yaml(tmp_path / "bench.yaml", SMALL | {"scene": {"seed": 1}})
    assert "noise alone" in tbmimo("simulate", config, "--snr-db", 0, "-o", tmp_path / "run.h5").stderr
    with open_source(tmp_path / "run.h5") as source:
        assert [np.var(frame.tensor) for frame in source] == pytest.approx([1], rel=0.2)
