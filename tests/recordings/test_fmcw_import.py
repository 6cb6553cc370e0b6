"""Raw FMCW cubes, made by mixing a chirp with its delayed echo."""

import itertools
import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, strategies as st

import tbmimo as api
from support.imports import LINE, imported
from support.recordings import noise
from support.tools import ROOT, make_bench, real_data, tbmimo
from tbmimo.dsp.chain.fmcw import Sweep, range_gates
from tbmimo.model.config.reader import parse_config
from tbmimo.model.errors import InputError

C = 299_792_458
START_HZ, SLOPE, RATE_HZ, SAMPLES, CHIRP_S, LOOPS = 77e9, 60e12, 2.5e6, 64, 92e-6, 16
ARRAY = {"origins": [0, 2], **LINE}
GATE_M = C * RATE_HZ / (2 * SLOPE * SAMPLES)


def mixed(range_m=2.03, theta_deg=17, velocity_mps=1.5, slope=SLOPE):
    """Chirp times conj(echo), as TI mixes them, (Q, S, N, T). Each path's length gives its delay."""
    q, s, n, t = np.ogrid[:LOOPS, :2, :4, :SAMPLES]
    t = t / RATE_HZ
    wavelength_m = C / (START_HZ + slope * t.mean())
    nearer_m = (2 * s + 0.5 * n - 1.75) * wavelength_m * np.sin(np.radians(theta_deg))
    delay = (2 * (range_m - velocity_mps * ((2 * q + s) * CHIRP_S + t)) - nearer_m) / C

    def cycles(time):
        return START_HZ * time + slope * time**2 / 2

    return np.exp(2j * np.pi * (cycles(t) - cycles(t - delay))) + 0.1 * noise(delay.shape)


def bench(sign=1, slope=SLOPE, samples=None, **sections):
    settings = {
        "carrier_hz": START_HZ + slope * SAMPLES / RATE_HZ / 2,
        "array": ARRAY,
        "waveform": {"kind": "fmcw", "slope_hz_per_s": slope, "beat_sign": sign, "samples": samples},
        "radio": {"sample_rate_hz": RATE_HZ},
        "timing": {"multiplexing": "tdm", "pri_s": 2 * CHIRP_S, "pulses": LOOPS},
    }
    return make_bench(**settings | sections)


def saved(folder, cube):
    np.save(folder / "cube.npy", cube)
    return folder / "cube.npy"


def assert_finds_the_target(frame):
    (target,) = api.estimate(frame).targets
    assert target.range_m == pytest.approx(2.03, abs=0.2 * GATE_M)
    assert target.theta_deg == pytest.approx(17, abs=0.2)
    assert target.velocity_mps == pytest.approx(1.5, abs=0.02)


@pytest.mark.parametrize("slope", [SLOPE, -SLOPE])
@pytest.mark.parametrize("other_mixer", [False, True])
def test_either_mixer_and_either_slope_give_the_true_target(tmp_path, slope, other_mixer):
    cube = mixed(slope=slope).conj() if other_mixer else mixed(slope=slope)
    sign = 1 if (slope > 0) != other_mixer else -1
    (frame,) = imported(saved(tmp_path, cube.reshape(LOOPS, 8, -1) + 3 - 2j), bench(sign, slope), "Q,SN,T")
    assert_finds_the_target(frame)


def test_gates_match_a_plain_sum():
    chirps, sweep = noise((20, 3), dtype=complex), Sweep(-1e12, 1e6, beat_sign=1, offset_hz=1e5)
    time = np.arange(20) - 9.5
    weights = np.cos(np.pi * time / 20) ** 2 / 10
    terms = np.exp(-2j * np.pi * np.outer(np.arange(3, 9) / 20 + 0.1, time)) * weights
    assert np.allclose(range_gates(chirps, sweep, slice(3, 9)), terms @ (chirps - weights @ chirps))


def test_leakage_does_not_wrap_round_to_the_far_end(tmp_path):
    (frame,) = imported(saved(tmp_path, mixed(0.5 * GATE_M)), bench(), "Q,S,N,T")
    amplitudes = np.abs(frame.gates).mean(axis=(1, 2, 3, 4))
    assert amplitudes[-1] < 0.1 * amplitudes.max()


def test_real_samples_keep_the_half_that_is_no_image(tmp_path):
    (frame,) = imported(saved(tmp_path, mixed().real), bench(), "Q,S,N,T")
    assert len(frame.gates) == SAMPLES // 2
    assert_finds_the_target(frame)


def test_the_range_window_selects_gates_that_keep_their_ranges(tmp_path):
    (frame,) = imported(saved(tmp_path, mixed()), bench(range={"min_m": 1, "max_m": 3}), "Q,S,N,T")
    assert frame.range_m == pytest.approx(GATE_M * np.arange(10, 32))
    with api.open(tmp_path / "out.h5", make_bench(array=ARRAY)) as source:
        assert_finds_the_target(next(iter(source)))
    with pytest.raises(InputError, match="Import the samples again"):
        api.open(tmp_path / "out.h5", bench(-1))


def test_an_unstated_or_wrong_sign_is_named(tmp_path, caplog):
    imported(saved(tmp_path, mixed(0.4)), bench(), "Q,S,N,T")
    assert not caplog.text
    imported(saved(tmp_path, mixed(0.4).conj()), bench(None), "Q,S,N,T")
    assert "beat_sign is not given" in caplog.text
    assert "set waveform.beat_sign to -1" in caplog.text


@pytest.mark.parametrize(
    ("sections", "message"),
    [
        ({"waveform": {}}, "slope_hz_per_s"),
        ({"radio": {}}, "sample_rate_hz"),
        ({"range": {"gate_m": 1}}, "give 0.09759"),
        ({"range": {"min_m": 7}}, "reaches 6.148 m"),
        ({"array": LINE}, "does not fit"),
    ],
)
def test_what_would_give_wrong_ranges_is_refused(tmp_path, sections, message):
    with pytest.raises(InputError, match=message):
        imported(saved(tmp_path, mixed()), bench(**sections), "Q,S,N,T")


def test_the_slope_takes_units_and_needs_one():
    text = "array: {}\nwaveform: {kind: fmcw, slope_hz_per_s: %s}"
    assert parse_config(text % "60.012 MHz/us").waveform.slope_hz_per_s == 60.012e12
    with pytest.raises(InputError, match="Did you mean 60 MHz/us"):
        parse_config(text % "60")


@given(order=st.permutations("SNQT"), cuts=st.sets(st.integers(1, 4)), bare=st.booleans())
def test_any_axes_may_be_merged(tmp_path_factory, order, cuts, bare):
    sizes = {"C": 3, "S": 2, "N": 4, "Q": LOOPS, "T": 20}
    cube, letters = noise(tuple(sizes.values())), "C" + "".join(order)
    edges = [0, *sorted(cuts), 5]
    groups = [letters[a:b] for a, b in itertools.pairwise(edges)]
    array = np.einsum(f"CSNQT->{letters}", cube).reshape([np.prod([sizes[a] for a in g]) for g in groups])
    path = saved(tmp_path_factory.mktemp("merged"), array)
    if bare:
        array.tofile(path := path.with_suffix(".cf32"))
    frames = imported(path, bench(samples=20), ",".join(groups))
    expected = range_gates(np.einsum("CSNQT->TCSNQ", cube), Sweep(SLOPE, RATE_HZ, 1)).swapaxes(0, 1)
    assert np.allclose([frame.gates[:, :, 0] for frame in frames], expected[:, :-1], atol=1e-6)


def test_merged_channels_are_suggested(tmp_path):
    with pytest.raises(InputError, match=r"Did you mean `axes` Q,SN,T\?"):
        imported(saved(tmp_path, mixed().reshape(LOOPS, 8, -1)), bench(), "Q,N,T")


CFG = """% Platform:xWR16xx
sensorStop
flushCfg
dfeDataOutputMode 1
channelCfg 15 3 0
adcCfg 2 1
adcbufCfg -1 0 1 1 1
profileCfg 0 76.58 30 7 62 0 0 60 1 64 2500 0 0 30
chirpCfg 0 0 0 0 0 0 0 1
chirpCfg 1 1 0 0 0 0 0 2
frameCfg 0 1 16 0 50 1 0
lvdsStreamCfg -1 0 1 0
sensorStart
"""


def lvds_words(cube, lanes, q_first=False, real=False):
    """Word by word, in the order in which TI's rawDataReader.m takes them."""
    parts = [np.imag, np.real] if q_first else [np.real, np.imag][: 1 if real else 2]
    words = []
    for chirp in cube.reshape(-1, *cube.shape[-2:]):
        if lanes == 4:
            words += [part(rx) for sample in chirp.T for part in parts for rx in [*sample, 0, 0][:4]]
        else:
            words += [
                part(one) for rx in chirp for pair in rx.reshape(-1, 2) for part in parts for one in pair
            ]
    return np.round(500 * np.array(words)).astype("<i2")


def capture(folder, words, *edits):
    text = CFG
    for old, new in edits:
        text = text.replace(old, new)
    (folder / "radar.cfg").write_text(text)
    words.tofile(folder / "adc.bin")
    return [folder / "adc.bin", folder / "radar.cfg"]


@pytest.mark.parametrize(
    ("layout", "edits", "mask"),
    [
        ({"lanes": 2, "q_first": True}, [], -1),
        ({"lanes": 2}, [("0 1 1 1", "0 0 1 1")], -1),
        ({"lanes": 2, "q_first": True}, [("adcCfg 2", "adcCfg 0")], 0xFFF),
        ({"lanes": 2, "real": True}, [("adcCfg 2 1", "adcCfg 2 0")], -1),
        ({"lanes": 4}, [("-1 0 1 1 1", "0 0 0 1")], -1),
        ({"lanes": 4, "real": True}, [("-1 0 1 1 1", "1 0 0 1"), ("adcCfg 2 1", "adcCfg 2 0")], -1),
    ],
)
def test_dca1000_layouts(tmp_path, layout, edits, mask):
    paths = capture(tmp_path, lvds_words(mixed(), **layout) & mask, *edits)
    (frame,) = imported(paths, make_bench(array=ARRAY))
    assert frame.flags == ()
    assert_finds_the_target(frame)


def test_dca1000_with_idle_lanes(tmp_path):
    edits = ("-1 0 1 1 1", "0 0 0 1"), ("channelCfg 15", "channelCfg 7")
    paths = capture(tmp_path, lvds_words(mixed()[:, :, :3], 4), *edits)
    assert_finds_the_target(imported(paths, make_bench(array=ARRAY | {"rx": [0, 0.5, 1]}))[0])


def test_dca1000_in_pieces_with_faults(tmp_path, caplog):
    frames = np.tile(lvds_words(mixed(), 2, q_first=True), (4, 1))
    frames[1, 1000:1728], frames[2, 5] = 0, -32768
    first, cfg = capture(tmp_path, frames.ravel()[:20001])
    frames.ravel()[20001:-9].tofile(second := tmp_path / "adc_1.bin")
    found = imported([first, second, cfg], make_bench(array=ARRAY, carrier_hz=60e9))
    assert [(frame.time_s, frame.flags) for frame in found] == [
        (0, ()),
        (0.05, ("lost_samples",)),
        (0.1, ("clipped",)),
    ]
    assert "left out" in caplog.text
    assert "carrier_hz is 6e+10 in the config" in caplog.text


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("channelCfg 15", "channelCfg 3", "2 receivers, but"),
        ("frameCfg 0 1 16", "frameCfg 0 1 64", "one frame of its .cfg takes"),
        ("frameCfg 0 1", "frameCfg 0 2", "chirp 2 of frameCfg"),
        ("lvdsStreamCfg -1 0", "lvdsStreamCfg -1 1", "streams headers"),
        ("dfeDataOutputMode 1", "dfeDataOutputMode 3", "subframes"),
        ("sensorStart", "bpmCfg -1 1 0 1", "bpmCfg"),
        ("chirpCfg 1 1 0 0", "chirpCfg 1 1 0 5", "chirps differ"),
        ("76.58", "76,58", "line 8: '76,58' is not a number"),
        ("adcCfg 2 1", "", "no adcCfg"),
    ],
)
def test_a_cfg_that_does_not_describe_plain_chirps_is_refused(tmp_path, old, new, message):
    with pytest.raises(InputError, match=message):
        imported(capture(tmp_path, np.ones(16384, "<i2"), (old, new)), make_bench(array=ARRAY))


@given(st.integers(0, len(CFG.split()) - 1), st.sampled_from(["0", "-1", "3", "0.5", "1e30", "x", ""]))
def test_any_edit_of_a_cfg_imports_or_gives_a_message(tmp_path_factory, index, word):
    paths = capture(tmp_path_factory.mktemp("cfg"), (noise((16384,)).real * 99).astype("<i2"))
    words = CFG.replace("\n", "\n ").split(" ")
    words[index] = word + "\n" * words[index].endswith("\n")
    paths[1].write_text(" ".join(words))
    try:
        frames = imported(paths, make_bench(array=ARRAY))
    except InputError:
        assert not paths[0].with_name("out.h5").exists()
    else:
        assert np.isfinite(frames[0].gates).all()


def test_packet_headers_are_named(tmp_path):
    words = np.concatenate([[1, 0, 1456, 0, 0, 0, 0], np.ones(20000)]).astype("<i2")
    with pytest.raises(InputError, match="packet headers"):
        imported(capture(tmp_path, words), make_bench(array=ARRAY))


def test_wrapped_integers_are_named(tmp_path, caplog):
    cube = np.round(500 * mixed())
    imported(saved(tmp_path, cube.real % 65536 + 1j * (cube.imag % 65536)), bench(), "Q,S,N,T")
    assert "read as unsigned" in caplog.text


def test_the_example_prints_the_targets_of_single_range_bins(tmp_path):
    places = np.add.outer([0, 2], np.arange(4) / 2).ravel()
    echo = np.exp(2j * np.pi * (places[:, None] * np.sin(np.radians(20)) + 9 * np.arange(32) / 32))
    noise = np.random.default_rng(0).standard_normal((16, 8, 32, 2)) @ [1, 1j]
    cube = np.round(500 * echo + 5 * noise)
    np.save(tmp_path / "raw.npy", cube.real % 65536 + 1j * (cube.imag % 65536))
    command = [sys.executable, ROOT / "examples" / "openradar.py", tmp_path / "raw.npy", "--bins", "9"]
    _, row = subprocess.run(command, check=True, capture_output=True, text=True).stdout.splitlines()
    assert [float(cell) for cell in row.split()[:2]] == pytest.approx([9, 20], abs=0.1)


def test_openradars_cube(tmp_path):
    example, cube = ROOT / "examples" / "openradar.py", real_data("openradar/doppler_example_1.npy")
    subprocess.run([sys.executable, example, cube, tmp_path / "cube.npy"], check=True)
    command = "import", "cube.npy", "-c", example.with_suffix(".yaml"), "--axes", "Q,SN,T", "-o", "a.h5"
    assert "warning" not in tbmimo(*command, cwd=tmp_path).stderr
    with api.open(tmp_path / "a.h5", gates=slice(100, 115)) as source:
        echo = max(api.estimate(next(iter(source))).targets, key=lambda target: target.snr_db)
    assert (echo.range_m, echo.theta_deg) == (pytest.approx(5.22, abs=0.06), pytest.approx(2.4, abs=0.4))
