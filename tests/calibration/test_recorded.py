"""Calibration from a recording: finding the source, and bearing poor channels."""

import numpy as np
import pytest

import tbmimo as api
from support.recordings import noise
from support.tools import make_bench, tbmimo
from tbmimo.calibration.outcome import Outcome
from tbmimo.calibration.recorded import Placement, from_recording
from tbmimo.model.geometry import unit_vectors
from tbmimo.model.header import Header
from tbmimo.recordings.calibration_file import load_calibration

LINE = {"origins": [0, 2], "rx": [0, 0.5, 1, 1.5]}
AHEAD = unit_vectors(0.0)


def gains(shape, seed):
    rng = np.random.default_rng([seed, 1])
    return 10 ** rng.uniform(-0.1, 0.1, shape) * np.exp(2j * np.pi * rng.random(shape))


def calibrated(bench, cpis, placement):
    """`cpis` has the axes C, G, S, K, N, Q."""
    ranges, outcome = bench.config.range.imported_ranges_m(cpis.shape[1]), Outcome()
    frames = [api.Frame(bench, gates, ranges, np.ones(len(gates), bool)) for gates in cpis]
    from_recording(frames, Header(bench, "import"), placement, outcome)
    return outcome


def errors(outcome, truth, channels=...):
    """The worst error in degrees and in dB."""
    ratio = (outcome.calibration.channel_gain / truth)[channels]
    ratio = ratio / ratio.flat[0]
    return np.abs(np.angle(ratio, deg=True)).max(), np.abs(20 * np.log10(np.abs(ratio))).max()


def cube(seed):
    """A reflector in gate 12, beside the slope of a wall in gate 7 that is 30 dB stronger."""
    truth, gates = gains((2, 1, 4), seed), noise((1, 20, 2, 1, 4, 32), seed, complex)
    gates[0, 12] += 100 * truth[..., None]
    gates[0, 5:10] += np.multiply.outer([200, 900, 3000, 900, 200], gains((2, 1, 4, 1), seed + 100))
    return truth, gates


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("told", [{"gate": 12}, {"range_m": 5.1}])
def test_the_reflector_is_found_by_its_gate_or_range(seed, told):
    truth, gates = cube(seed)
    outcome = calibrated(
        make_bench(array=LINE, range={"min_m": 2, "gate_m": 0.25}), gates, Placement(AHEAD, **told)
    )
    assert (outcome.figures["Gate"], outcome.doubts) == ("12", [])
    assert np.less(errors(outcome, truth), (0.6, 0.1)).all()


def test_a_place_that_the_recording_cannot_show_is_named():
    gates, ranged = cube(0)[1], make_bench(array=LINE, range={"gate_m": 0.25})
    with pytest.raises(api.InputError, match="gates 0 to 19, not 20"):
        calibrated(ranged, gates, Placement(AHEAD, gate=20))
    with pytest.raises(api.InputError, match=r"0 to 4\.75 m"):
        calibrated(ranged, gates, Placement(AHEAD, 9.0))
    (doubt,) = calibrated(
        make_bench(array=LINE), np.tile(gates, (2, 1, 1, 1, 1, 1)), Placement(AHEAD, 3.0)
    ).doubts
    assert "ranges are not known" in doubt


@pytest.mark.parametrize(("cpis", "pulses"), [(1, 64), (4, 16), (64, 1)])
@pytest.mark.parametrize(
    ("channel", "name"),
    [(np.s_[:, :, 2], "receiver 2"), (np.s_[1], "subarray 1"), (np.s_[1, 0, 3], "S, K, N = 1, 0, 3")],
)
def test_a_weak_channel_is_corrected_and_a_dead_one_left_and_both_are_named(cpis, pulses, channel, name):
    bench, hiss = make_bench(array=LINE), noise((cpis, 1, 2, 1, 4, pulses), cpis, complex)
    turns = gains((cpis, 1, 1, 1, 1, 1), 5)
    truth, others = gains((2, 1, 4), pulses), np.ones((2, 1, 4), bool)
    others[channel] = False
    truth[channel] *= 10 ** (-25 / 20)
    outcome = calibrated(bench, hiss + 500 * turns * truth[..., None], Placement(AHEAD))
    assert [name in doubt and "weak" in doubt for doubt in outcome.doubts] == [True]
    assert np.less(errors(outcome, truth), (1.5, 0.2)).all()
    outcome = calibrated(bench, hiss + 500 * turns * (truth * others)[..., None], Placement(AHEAD))
    assert [name in doubt and "No signal" in doubt for doubt in outcome.doubts] == [True]
    assert np.less(errors(outcome, truth, others), (0.2, 0.03)).all()
    assert np.all(outcome.calibration.channel_gain[channel] == 1)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("receivers", [2, 5])
@pytest.mark.parametrize("placement", [Placement(None), Placement(AHEAD)])
def test_a_split_noise_source_gives_the_gains_in_unequal_noise(seed, receivers, placement):
    bench, truth = make_bench(array={"rx": {"count": receivers, "spacing": 0.5}}), gains(receivers, seed)
    hiss = noise((2, 1, 1, 1, receivers, 2048), seed, complex) * np.linspace(0.5, 2, receivers)[:, None]
    outcome = calibrated(
        bench, hiss + 10 * truth[:, None] * noise((2, 1, 1, 1, 1, 2048), seed + 10), placement
    )
    assert outcome.doubts == []
    degrees, decibels = errors(outcome, truth)
    assert degrees < 0.6
    assert decibels < 0.3
    assert outcome.calibration.uncertainty.pointing_std_deg == (0 if placement.direction is None else 0.2)


@pytest.mark.parametrize("seed", range(5))
def test_noise_that_the_channels_do_not_share_is_no_source(seed):
    hiss = noise((1, 1, 1, 1, 4, 4096), seed, complex) * np.array([1, 1, 3, 1])[:, None]
    with pytest.raises(api.InputError, match="too weak"):
        calibrated(make_bench(array={"rx": LINE["rx"]}), hiss, Placement(None))


def test_the_command_takes_a_splitter_and_a_gate(tmp_path):
    (tmp_path / "bench.yaml").write_text("array: {rx: [[0, 0, 0], [0.4, 0, 0], [0, 0.4, 0], [0, 0, 0.4]]}")
    data = noise((2, 4, 512)) * [[[100]], [[0.01]]]
    data[1] += np.exp(1j * np.radians([10, 40, -80, 130]))[:, None] * noise((512,), 1)
    np.save(tmp_path / "x.npy", data)
    tbmimo("import", "x.npy", "-c", "bench.yaml", "--axes", "G,N,Q", "-o", "x.h5", cwd=tmp_path)
    command = "calibrate", "reflector", "x.h5", "-o", "cal.h5", "--gate", 1
    assert "--splitter" in tbmimo(*command, cwd=tmp_path, code=2).stderr
    assert "0.0, 30.0, -90.0, 120.0 deg" in tbmimo(*command, "--splitter", cwd=tmp_path).stdout
    assert load_calibration(tmp_path / "cal.h5").channel_gain.shape == (1, 1, 4)
