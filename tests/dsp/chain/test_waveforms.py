import numpy as np
import pytest

from support.chain import sim_bench
from tbmimo import InputError
from tbmimo.dsp.chain import waveforms
from tbmimo.dsp.chain.drive import element_weights
from tbmimo.dsp.chain.schedule import plan_pulses
from tbmimo.pipeline.planning import plan_header
from tbmimo.pipeline.processing import Processor


def delayed(signal, samples):
    return np.fft.ifft(np.fft.fft(signal) * np.exp(-2j * np.pi * np.fft.fftfreq(len(signal)) * samples))


@pytest.mark.parametrize("kind", ["zadoff-chu", "lfm"])
@pytest.mark.parametrize("multiplexing", ["tdm", "simultaneous"])
def test_waveforms_stay_orthogonal_for_any_delay_in_the_window(kind, multiplexing):
    plan = plan_pulses(sim_bench(waveform={"kind": kind}, timing={"multiplexing": multiplexing}))
    for delay in np.linspace(-plan.max_delay, plan.max_delay, 19):
        late = np.stack([delayed(row, delay) for row in plan.waveforms])
        gram = np.abs(late @ plan.waveforms.conj().T) / plan.body
        assert (gram - np.diag(np.diag(gram))).max() < 10 ** (-65 / 20)
        assert gram[0, 0] == pytest.approx(abs(waveforms.range_response(delay, 0.8)), abs=1e-4)


@pytest.mark.filterwarnings("error")
def test_the_range_response_is_the_sum_of_three_sincs_also_at_its_poles():
    x = np.concatenate([np.linspace(-6, 6, 481), [1e-20, 1 - 1e-15, 1 + 1e-12, 1e150]])
    plain = np.sinc(x) + (np.sinc(x - 1) + np.sinc(x + 1)) / 2
    assert waveforms.range_response(2 * x, 0.5) == pytest.approx(plain, abs=1e-14)


def test_the_envelope_bounds_the_range_response():
    lags = np.linspace(0, 30, 3001)
    beyond = np.maximum.accumulate(np.abs(waveforms.range_response(lags, 0.8))[::-1])[::-1]
    assert np.all(waveforms.range_envelope(lags, 0.8) >= beyond - 1e-12)


def test_tones_are_the_papers_and_a_delay_turns_each_by_its_own_phase():
    tones = waveforms.tones(4, 128, 0.8)
    assert np.allclose(tones @ tones.conj().T / 128, np.eye(4))
    turned = [np.vdot(row, delayed(row, 3.2)) / 128 for row in tones]
    assert np.allclose(turned, np.exp(-2j * np.pi * np.arange(1, 5) * 3.2 / 128))


def test_lfm_rises():
    chirp = waveforms.lfm(1, 256, 0.8)[0][64:192]
    assert np.all(np.diff(np.angle(chirp[1:] * chirp[:-1].conj())) > 0)


def test_overlapped_subarrays_add_their_conjugated_weights():
    bench = sim_bench(array={"origins": [0, 0.5]}, timing={"multiplexing": "simultaneous"})
    second_element = element_weights(bench)[1, 0]
    assert np.allclose(second_element, np.concatenate([bench.weights[1], bench.weights[0]]).conj())


@pytest.mark.parametrize("multiplexing", ["tdm", "coded", "simultaneous"])
@pytest.mark.parametrize("headroom_db", [0, 6])
def test_the_drive_fills_its_headroom_and_no_more(multiplexing, headroom_db):
    changes = {"array": {"origins": [0, 0.5, 1]}, "waveform": {"headroom_db": headroom_db}}
    drive = Processor(plan_header(sim_bench(timing={"multiplexing": multiplexing}, **changes))).drive
    assert 0.999 < np.abs(drive).max() * 10 ** (headroom_db / 20) < 1


def test_a_disabled_element_is_silent_in_every_subarray():
    drive = Processor(plan_header(sim_bench(array={"disabled": [2]}))).drive
    assert np.flatnonzero(~drive.any(axis=1)).tolist() == [2, 8, 14, 20]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"timing": {"pri_s": 10e-6}}, "pri_s is 1e-05"),
        ({"waveform": {"samples": 48}, "range": {"max_m": 150}}, "at least 117"),
        ({"timing": {"pri_s": 0.5}}, "the limit is"),
        ({"array": {"steering_sign": -1}}, "mirrored"),
    ],
)
def test_pulses_that_cannot_work_are_refused(changes, message):
    with pytest.raises(InputError, match=message):
        plan_header(sim_bench(**changes))


def test_an_open_range_window_gives_way_to_the_pri_but_not_below_the_scene():
    crowded = {"array": {"origins": {"count": 8, "spacing": 3}}, "beamspace": {"weights": "identity"}}
    header = plan_header(sim_bench({"theta_deg": 0, "range_m": 60}, timing={"pri_s": 140e-6}, **crowded))
    assert 60 <= header.bench.config.range.max_m < 150
    with pytest.raises(InputError, match="reach 140 m"):
        plan_header(sim_bench({"theta_deg": 0, "range_m": 140}, timing={"pri_s": 140e-6}, **crowded))
