import numpy as np
import pytest

from support.boards import starter_bench
from support.chain import sim_bench
from tbmimo.dsp.chain.align import align
from tbmimo.dsp.chain.timebase import cut_pulses
from tbmimo.pipeline.planning import plan_header
from tbmimo.pipeline.processing import Processor


def sent(**changes):
    header = plan_header(sim_bench(**changes))
    return header.plan, Processor(header).drive


def received(period, delay, gain, level=1e-3):
    spectrum = np.fft.fft(period) * np.exp(-2j * np.pi * np.fft.fftfreq(len(period)) * delay)
    stream = gain * np.tile(np.fft.ifft(spectrum), 9)
    noise = np.random.default_rng(0).standard_normal((len(stream), 2)) @ [1, 1j]
    return (stream + level * noise + 0.01).astype(np.complex64)[None]


@pytest.mark.parametrize("kind", ["zadoff-chu", "lfm", "tones"])
@pytest.mark.parametrize("steady", [True, False])
@pytest.mark.parametrize("delay", [0, 0.4, 1000.5, 2345.67, 3999.2])
def test_the_start_is_found_to_a_fraction_of_a_sample_and_slots_are_not_confused(kind, steady, delay):
    plan, drive = sent(waveform={"kind": kind})
    # Every slot carries a pulse, and those are stronger than the marker.
    found = align(received(drive[0] + 3 * drive[1::6].sum(axis=0), delay, 0.1j), plan, steady)
    assert found.found
    assert not found.slipped
    assert (found.start - delay + 1) % plan.period == pytest.approx(1, abs=0.005)
    assert np.angle(found.gains[0], deg=True) == pytest.approx(90, abs=0.2)


@pytest.mark.parametrize("max_m", range(50, 250, 6))
def test_no_stretch_of_a_pulse_rivals_the_marker(max_m):
    """At some lengths, a Zadoff-Chu pulse holds a chirp much like it."""
    header = plan_header(starter_bench("adrv9009-zu11eg", range={"max_m": max_m}, timing={"pulses": 1}))
    found = align(received(Processor(header).drive[0], 300.5, 0.25), header.plan, steady=True)
    assert (found.found, found.start) == (True, pytest.approx(300.5, abs=0.01))


def test_without_a_reference_the_first_arrival_wins_over_a_stronger_echo():
    plan, drive = sent(radio={"reference": False})
    rows = received(drive[0], 700, 0.03) + received(drive[0], 715, 0.2, level=0)
    assert align(rows, plan, steady=False).start == pytest.approx(700, abs=0.2)


@pytest.mark.parametrize("steady", [True, False])
def test_noise_and_pulses_with_no_marker_are_not_aligned(steady):
    plan, drive = sent()
    assert not align(received(drive[0], 0, 0), plan, steady).found
    assert not align(received(drive[1], 0, 0.1), plan, steady).found
    assert not align(np.zeros((1, 9 * plan.period), np.complex64), plan, steady).found


@pytest.mark.parametrize(("steady", "rows"), [(True, 1), (False, 1), (False, 2)])
def test_noise_alone_never_passes_as_aligned(steady, rows):
    plan, _ = sent(radio={"reference": None if steady else False})
    rng = np.random.default_rng(0)
    draws = (rng.standard_normal((rows, 4 * plan.period), np.float32).view(np.complex64) for _ in range(600))
    assert not any(align(noise, plan, steady).found for noise in draws)


@pytest.mark.parametrize("lost", [1, 8, 500])
@pytest.mark.parametrize("where", [0.25, 0.5, 0.8])
def test_lost_samples_are_never_taken_for_a_sound_capture(lost, where):
    plan, drive = sent()
    rows = received(drive[0], 100, 0.1)
    at = int(where * rows.shape[1])
    found = align(np.delete(rows, np.arange(at, at + lost), axis=1), plan, steady=True)
    assert found.slipped or not found.found


@pytest.mark.parametrize("has_reference", [True, False])
def test_undoing_the_image_in_the_pulses_alone_is_as_good_as_in_every_sample(has_reference):
    plan, drive = sent()
    clean = np.concatenate([received(drive.sum(axis=0), 700.3, gain) for gain in (0.1j, 0.05, -0.2)])
    image = np.array([0.1, -0.05j, 0.02 + 0.08j])
    spoilt = ((clean + image[:, None] * clean.conj()) / (1 - abs(image[:, None]) ** 2)).astype(np.complex64)
    plain, pulses = (
        cut_pulses(clean, plan, has_reference),
        cut_pulses(spoilt, plan, has_reference, image=image),
    )
    assert np.allclose(*(np.fft.ifft(own.bodies.spectra()) for own in (pulses, plain)), atol=1e-5)
    assert np.allclose(pulses.phase_ramp, plain.phase_ramp, atol=1e-5)
