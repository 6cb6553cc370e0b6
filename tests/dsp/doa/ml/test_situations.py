"""Situations that users of direction finders meet, each in seeded draws of its kind."""

import numpy as np
import pytest

import tbmimo
from support.echoes import bench_of, echo, element_gains, gaussian, line, noisy
from support.ml import BEAMS, BENCHES, generators, solve, thetas
from tbmimo import Flag

TURNS = 2 * np.pi * np.arange(5) / 5
CIRCLE = bench_of(rx=(0.35 * np.stack([np.cos(TURNS), np.sin(TURNS)], axis=1)).tolist())
FOUR, EIGHT = bench_of(rx=line(4)), bench_of(rx=line(8))
TDM = bench_of(origins=[0, 2], rx=line(4), timing="tdm")


def estimate(bench, tensor):
    return tbmimo.estimate(tbmimo.Frame.of_tensor(bench, tensor.astype(np.complex64)))


def band(rng, centre, width, *shape):
    """Unit-power noise in a band of Dopplers, cut from a longer record so that it is not periodic."""
    frequencies = np.fft.fftfreq(2 * shape[-1])
    spectrum = gaussian(rng, *shape[:-1], len(frequencies)) * (np.abs(frequencies - centre) < width / 2)
    signal = np.fft.ifft(spectrum)[..., : shape[-1]]
    return signal / np.sqrt(np.mean(np.abs(signal) ** 2))


def near(result, angles, within_deg):
    return thetas(result) == pytest.approx(angles, abs=within_deg)


def endfire(rng):
    angle = rng.choice([-1, 1]) * rng.uniform(68, 76)
    result = estimate(EIGHT, noisy(rng, echo(EIGHT, angle, rng.uniform(-0.4, 0.4), 64), 20))
    return near(result, [angle], 0.5) and not result.flags


def too_many_sources(rng):
    angles = np.array([-48, -16, 12, 44]) + rng.uniform(-8, 8, 4)
    tensor = sum(echo(FOUR, angle, pulses=1024) * gaussian(rng, 1024) for angle in angles)
    return Flag.TARGET_LIMIT in estimate(FOUR, noisy(rng, tensor, 15)).flags


def metres_taken_for_wavelengths(rng):
    tensor = echo(FOUR, rng.choice([-1, 1]) * rng.uniform(20, 60), pulses=256) * gaussian(rng, 256)
    return bool(estimate(bench_of(rx=line(4, 0.0625)), noisy(rng, tensor, 15)).flags)


def dc_spike_beside_a_source(rng):
    angle, centre = rng.uniform(-170, 170), rng.choice([0, 0.1])
    tensor = echo(CIRCLE, (angle, 90), pulses=2048) * band(rng, centre, 0.2, 2048) + 10**0.5 * gaussian(
        rng, 5, 1
    )
    result = estimate(CIRCLE, noisy(rng, tensor, 0))
    return any(abs(t.theta_deg - angle) < 2 and not t.flags for t in result.targets)


def one_modulated_emitter(rng):
    angle, signal = rng.uniform(-50, 50), band(rng, rng.uniform(-0.4, 0.4), 0.01, 2048)
    result = estimate(FOUR, noisy(rng, echo(FOUR, angle, pulses=2048) * signal, rng.uniform(-10, 30)))
    return near(result, [angle], 2) and not result.flags


def two_emitters_in_one_beam(rng):
    angles = rng.uniform(-160, 160) + np.array([0, 6])
    signals = band(rng, 0.1, 0.005, 2048), band(rng, -0.2, 0.005, 2048)
    tensor = sum(
        echo(CIRCLE, (a, 90), pulses=2048) * signal for a, signal in zip(angles, signals, strict=True)
    )
    return near(estimate(CIRCLE, noisy(rng, tensor, 0)), angles, 1.5)


def filtered_noise(rng):
    return not estimate(CIRCLE, band(rng, 0, 0.25, 1, 1, 5, 2048)).targets


def slots_taken_for_receivers(rng):
    angle = rng.uniform(-40, 40)
    tensor = noisy(rng, echo(TDM, angle, rng.uniform(0.35, 0.45), 64), 10)
    rightly = estimate(TDM, tensor)
    return (
        bool(estimate(EIGHT, tensor.reshape(1, 1, 8, 64)).flags)
        and near(rightly, [angle], 0.3)
        and not rightly.flags
    )


def tone_under_a_jammer(rng):
    errors = {"pulses": 1024, "rx_gains": element_gains(rng, 4, 2)}
    tensor = 10**1.5 * echo(FOUR, -30, **errors) * gaussian(rng, 1024) + echo(
        FOUR, 20, rng.uniform(-0.4, 0.4), **errors
    )
    return near(estimate(FOUR, noisy(rng, tensor, 10)), [-30, 20], 2)


def two_sources_that_change_with_every_pulse(rng):
    bench = BENCHES["beamspace"]
    tensor = sum(echo(bench, angle, 0.0, 128) * gaussian(rng, 128) for angle in (-12, 20))
    result = solve(noisy(rng, tensor, rng.uniform(0, 50)), bench)
    return near(result, [-12, 20], 1) and not result.flags


def a_mover_in_the_beam_and_sidelobes_of_a_strong_emitter(rng):
    angles = rng.uniform(-40, 40) + np.array([0, 4])
    emitter = echo(EIGHT, angles[0], pulses=128) * band(rng, 0.2, 0.03, 128)
    result = estimate(EIGHT, noisy(rng, emitter + 0.1 * echo(EIGHT, angles[1], -0.3, 128), 35))
    return near(result, angles, 1)


def a_noise_source_on_receivers_whose_noise_differs(rng):
    angle, levels = rng.uniform(-40, 40), 10 ** (rng.uniform(-3, 3, (8, 1)) / 20)
    source = 1.2 * echo(EIGHT, angle, pulses=4096) * gaussian(rng, 4096)
    result = estimate(EIGHT, source + levels * gaussian(rng, 1, 1, 8, 4096))
    return near(result, [angle], 1) and not result.flags


@pytest.mark.parametrize(
    "is_right",
    [
        endfire,
        too_many_sources,
        metres_taken_for_wavelengths,
        dc_spike_beside_a_source,
        one_modulated_emitter,
        two_emitters_in_one_beam,
        filtered_noise,
        slots_taken_for_receivers,
        tone_under_a_jammer,
        two_sources_that_change_with_every_pulse,
        a_mover_in_the_beam_and_sidelobes_of_a_strong_emitter,
        a_noise_source_on_receivers_whose_noise_differs,
    ],
)
def test_nineteen_draws_in_twenty_are_right(is_right):
    assert sum(is_right(rng) for rng in generators(20)) >= 19


@pytest.mark.parametrize("snr_db", [10, 30])
def test_a_walker_who_crosses_half_a_beam_is_one_target(snr_db):
    bench = bench_of(**BEAMS, rx=line(15))
    for rng in generators(6):
        tensor = np.zeros((*bench.shape, 24), complex)
        for offset, size, swing in ((0, 1, 0), (-1, 0.4, 1), (1, 0.4, -1)):
            course = np.exp(
                2j * np.pi * (0.3 * np.arange(24) + swing * np.sin(np.arange(24) / 4) + rng.random())
            )
            sights = [
                echo(bench, 10 + offset + sweep, pulses=1, range_m=5) for sweep in np.linspace(-1.5, 1.5, 24)
            ]
            tensor += size * np.concatenate(sights, axis=-1) * course
        (target,) = solve(noisy(rng, tensor, snr_db), bench, range_m=5).targets
        assert (target.theta_deg, target.doppler, target.flags) == (
            pytest.approx(10, abs=1),
            pytest.approx(0.3, abs=0.02),
            (),
        )
