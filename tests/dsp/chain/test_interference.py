"""Bursts, spurs and phase noise, added by hand to captures and tensors."""

import numpy as np
import pytest

from support.boards import starter_bench
from tbmimo import Flag
from tbmimo.dsp.chain.gaps import fill_gaps
from tbmimo.dsp.chain.phase import pulse_phases
from tbmimo.dsp.chain.timebase import cut_pulses
from tbmimo.pipeline.live import open_radio
from tbmimo.pipeline.processing import Processor

#: The starters' noise, as an amplitude.
NOISE = 10 ** (-70 / 20)


def gaussian(rng, *shape):
    return rng.standard_normal((*shape, 2)) @ [1, 1j] / 2**0.5


def captured(board, **changes):
    radio, header = open_radio("sim:", starter_bench(board, **changes))
    processor = Processor(header)
    radio.transmit(processor.drive)
    return radio.capture(processor.capture_samples).samples, header.plan, board != "pluto"


def at_origin(pulses):
    return np.fft.ifft(pulses.bodies.spectra().swapaxes(1, 2) * pulses.phase_ramp)


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
@pytest.mark.parametrize("level_db", [-3, 10, 25])
def test_spurs_are_subtracted_wherever_they_lie(board, level_db):
    rng, (clean, plan, wired) = np.random.default_rng(level_db + 3), captured(board)
    plain = cut_pulses(clean, plan, wired)
    assert not len(plain.interference.spurs.cycles)
    assert not plain.blanked.any()
    # Among them one that repeats with the pulses, and so looks like a still echo.
    for cycles in ([0.065], [-0.31], [0.2011, -0.1013], *([[41 / plan.period]] if level_db > 0 else [])):
        gains = NOISE * 10 ** (level_db / 20) * np.exp(2j * np.pi * rng.random((len(clean), len(cycles))))
        spurs = gains @ np.exp(2j * np.pi * np.outer(cycles, np.arange(clean.shape[1])))
        pulses = cut_pulses((clean + spurs).astype(np.complex64), plan, wired)
        assert sorted(pulses.interference.spurs.cycles) == pytest.approx(sorted(cycles), abs=1e-5)
        assert np.std(at_origin(pulses) - at_origin(plain)) < 0.15 * NOISE
        assert not pulses.flags
        assert not pulses.blanked.any()


@pytest.mark.parametrize("board", ["pluto", "fmcomms5"])
@pytest.mark.parametrize("level_db", [12, 30, 55])
@pytest.mark.parametrize("first", [0, 0.3, 0.6])
def test_a_burst_is_blanked_and_moves_nothing(board, level_db, first):
    rng, (clean, plan, wired) = np.random.default_rng(0), captured(board)
    start, length = int(first * clean.shape[1]), int(0.4 * clean.shape[1])
    burst = np.zeros_like(clean)
    burst[:, start : start + length] = NOISE * 10 ** (level_db / 20) * gaussian(rng, length)
    plain, pulses = cut_pulses(clean, plan, wired), cut_pulses(clean + burst, plan, wired)
    assert not pulses.flags
    assert 0.35 < pulses.blanked.mean() < 0.5
    assert np.std((at_origin(pulses) - at_origin(plain))[:, ~pulses.blanked]) < 0.1 * NOISE


def test_what_cannot_be_taken_out_is_flagged_and_a_far_echo_is_not():
    rng, (clean, plan, wired) = np.random.default_rng(0), captured("fmcomms5")
    jammer = (5 * NOISE * gaussian(rng, clean.shape[1])).astype(np.complex64)
    assert cut_pulses(clean + jammer, plan, wired).flags == (Flag.INTERFERENCE,)
    beyond = cut_pulses(
        *captured("fmcomms5", scene={"clutter": [{"theta_deg": 5, "range_m": 400, "rcs_db": 20}]})
    )
    assert (beyond.flags, len(beyond.interference.spurs.cycles), beyond.blanked.any()) == ((), 0, False)


@pytest.mark.parametrize("uneven", [0, 0.3])
def test_echoes_continue_through_a_gap_and_noise_stays_white(uneven):
    rng = np.random.default_rng(1)
    times = np.arange(48) + uneven * rng.uniform(-1, 1, 48)
    blanked = (np.arange(48) > 10) & (np.arange(48) < 30)
    tones = np.exp(2j * np.pi * np.outer([0, 0.213, -0.37], times))
    echoes = gaussian(rng, 400, 3) * [1000, 100, 10] @ tones
    gates = echoes + gaussian(rng, 400, 48) + 1e4 * blanked
    fill_gaps(gates, blanked, times)
    power = np.mean(
        np.abs((gates - echoes) @ np.exp(-2j * np.pi * np.outer(times, np.arange(48) / 48))) ** 2, 0
    )
    assert np.median(power) / 48 == pytest.approx(48 / 29, rel=0.3)
    assert power.max() < 2.2 * np.median(power)


@pytest.mark.parametrize("kind", ["white", "offset", "wobble"])
def test_each_pulses_phase_is_found_beside_a_mover(kind):
    rng, times = np.random.default_rng(2), np.arange(64.0)
    phases = {
        "white": 0.007 * rng.standard_normal((2, 2, 64)),
        "offset": 0.001 * times + np.zeros((2, 2, 1)),
        "wobble": 0.05 * np.sin(2 * np.pi * 9 / 64 * times) + np.zeros((2, 2, 1)),
    }[kind]
    phases -= phases.mean(axis=-1, keepdims=True)
    leakage = np.exp(2j * np.pi * rng.random((2, 1, 2, 1)))
    mover = 0.003 * gaussian(rng, 2, 1, 2, 1) * np.exp(2j * np.pi * 20 / 64 * times)
    gate = (leakage + mover) * np.exp(1j * phases[:, None]) + 2e-4 * gaussian(rng, 2, 1, 2, 64)
    assert np.std(pulse_phases(gate, times) - phases) < 0.25 * np.std(phases)


@pytest.mark.parametrize("doppler", [0.03, 0.2037, 0.5])
def test_a_mover_in_the_leakages_gate_is_not_taken_for_phase(doppler):
    rng, times, taken = np.random.default_rng(3), np.arange(64.0), []
    for _ in range(20):
        mover = 0.03 * gaussian(rng, 2, 2, 3, 1) * np.exp(2j * np.pi * doppler * times)
        gate = np.exp(2j * np.pi * rng.random((2, 2, 3, 1))) + mover + 2e-4 * gaussian(rng, 2, 2, 3, 64)
        phases = pulse_phases(gate, times)
        taken.append(0 if phases is None else np.std(phases))
    assert max(taken) < 0.01 * 0.03
