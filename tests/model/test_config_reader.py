import codecs
import re
import tracemalloc
from typing import Any

import numpy as np
import pytest
import yaml
from hypothesis import given, settings, strategies as st
from scipy.io import savemat

from support.tools import ROOT, tbmimo
from tbmimo.benches import load_bench
from tbmimo.model.config.checker import sections_of
from tbmimo.model.config.fields import Hertz, Section
from tbmimo.model.config.reader import check_config, parse_config, read_config, read_section
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError

CLEAN = """\
carrier_hz: 2400000000.0  # f\u00fcr die Br\u00fccke \u2026
array:
  unit: mm
  subarray: [0, 62.5, 125]
  origins: {count: 3, spacing: 250}
  rx: [[0, 0], [62.5, 0]]
  rx_calibrated: false
beamspace:
  sector_deg: [-20, 20]
timing:
  multiplexing: tdm
  pri_s: 0.000184
  pulses: 1000
waveform:
  kind: zadoff-chu
radio:
  board: adrv9009-zu11eg
  reference: false
scene:
  noise_dbfs: 0.0
  targets:
    - {theta_deg: -15, range_m: 60}
    - {theta_deg: 10, range_m: 60}
"""
#: From a plain YAML loader, which the clean text does not trouble.
EXPECTED = BenchConfig.model_validate(yaml.safe_load(CLEAN))


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new, 1)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        *[("2400000000.0", new) for new in ("2.4e9", "2400000000", "2.4 GHz", "2400mhz", "'24E8'")],
        *[("0.000184", new) for new in ("184 us", "184\u00b5s", "184 \u03bcS", "0.184\u00a0ms", "184e-6")],
        *[("1000", new) for new in ("1_000", "1e3", "1000.0", "+1000")],
        *[("-15", new) for new in ("\u221215", "-15\u00b0", "-15 DEG")],
        *[("reference: false", f"reference: {new}") for new in ("off", "No", "none", "FALSE")],
        ("theta_deg: 10", "theta_deg: 010"),
        ("range_m: 60", "range_m: 0.06 km"),
        ("noise_dbfs: 0.0", "noise_dbfs: 0 dBFS"),
        ("rx_calibrated: false", "rx_calibrated: no"),
        ("unit: mm", "Unit:\tMM"),
        ("tdm", "\u201cTDM\u201d"),
        ("zadoff-chu", "Zadoff_Chu"),
        ("adrv9009-zu11eg", "ADRV9009-ZU11EG"),
        ("  kind: zadoff-chu\n", ""),
        ("  targets:", "  clutter:\n  targets:"),
        ("[0, 62.5, 125]", "[0,62.5,125]"),
        ("[-20, 20]", "[-20,20]"),
        ("[[0, 0], [62.5, 0]]", "[[0,0], [62.5,0]]"),
        ("carrier_hz", "---\nformat_version: 1\ncarrier_hz"),
        ("- {theta_deg: -15, range_m: 60}\n    - {", "- &a {theta_deg: -15, range_m: 60}\n    - {<<: *a, "),
    ],
)
def test_another_way_to_type_it_reads_the_same(old, new):
    assert parse_config(edited(old, new)).model_dump_json() == EXPECTED.model_dump_json()


@pytest.mark.parametrize(
    "data",
    [
        *[
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
        ],
        codecs.BOM_UTF16_BE + CLEAN.encode("utf-16-be"),
        edited("f\u00fcr die Br\u00fccke", "\u30ec\u30fc\u30c0\u30fc\u8868").encode("shift-jis"),
        CLEAN.replace("\n", "\r\n").encode() + b"\x1a",
        CLEAN.replace("\n", "\r").encode(),
        CLEAN.replace("\n    -", "\n\t\t-").replace("\n  ", "\n\t").encode(),
    ],
    ids=lambda data: str(len(data)),
)
def test_another_way_to_save_it_reads_the_same(tmp_path, data):
    (tmp_path / "bench.yaml").write_bytes(data)
    assert read_config(tmp_path / "bench.yaml") == EXPECTED


@pytest.mark.parametrize(
    ("old", "new", "line", "hint"),
    [
        ("2400000000.0", "2.4", 1, "2.4 GHz"),
        ("2400000000.0", "2400", 1, "2400 MHz"),
        ("2400000000.0", "2,4 GHz", 1, "2.4 GHz"),
        ("2400000000.0", "2,400,000,000", 1, "thousands"),
        ("2400000000.0", "2.400.000.000", 1, "thousands"),
        ("2400000000.0", ".NaN", 1, "finite"),
        ("2400000000.0", "1e999", 1, "too large"),
        ("2400000000.0", "2.4 m", 1, "GHz"),
        ("2400000000.0", "!!python/object/apply:os.getcwd []", 1, "not allowed"),
        ("2400000000.0", "null", 3, "needs carrier_hz"),
        ("carrier_hz", "carrier", 1, "Did you mean carrier_hz?"),
        ("carrier_hz: ", "format_version: 2\nnew: ", 1, "format_version 2 is newer"),
        ("  unit", "\tunit", 3, "tabs"),
        ("unit: mm", "unit: mm\n  UNIT: m", 4, "duplicate of the one on line 3"),
        ("[0, 62.5, 125]", "[0, 62,5, 125]", 4, "Write 62.5"),
        ("[0, 62.5, 125]", "[0,05]", 4, "Write 0.05"),
        ("[0, 62.5, 125]", "[0 62.5 125]", 4, "commas"),
        ("[0, 62.5, 125]", "[0, 62.5, 62.5]", 4, "twice"),
        ("[0, 62.5, 125]", "4", 4, "a list"),
        ("[0, 62.5, 125]", "", 4, "a list"),
        ("[0, 62.5, 125]", "[0, 6 cm]", 4, "number alone"),
        ("[0, 62.5, 125]", "[0, 62.5", 5, "from line 4"),
        ("count: 3", "count: [9999, 9999, 9999]", 5, "limit"),
        ("count: 3", "count: 2000", 5, "limit is 1024"),
        ("spacing: 250", "spacing: 1e8", 5, "check array.unit"),
        (", spacing: 250", "", 5, "spacing is missing"),
        ("[-20, 20]", "[-20]", 9, "Write 2"),
        ("tdm", "tmd", 11, "Did you mean tdm?"),
        ("0.000184", "184", 12, "184 us"),
        ("0.000184", "1:30", 12, "not a number"),
        ("  pri_s", "pri_s: 1 ms\nrange:\n  min_m", 12, "belongs under timing"),
        *[("1000", new, 13, "whole number") for new in ("yes", "2.5", "")],
        ("1000", "0", 13, "greater than or equal to 1"),
        ("1000", "16000000", 13, "limit"),
        ("noise_dbfs: 0.0", "noise_dbfs: true", 20, "false or a number"),
        ("theta_deg: 10", "theta_deg: 1,5", 23, "Write 1.5"),
        ("theta_deg: 10", "theta_deg:10", 23, "a space after"),
        ("scene:", "---\nscene:", 20, "second document"),
    ],
)
def test_a_mistake_is_named_with_its_line_and_fix(old, new, line, hint):
    with pytest.raises(InputError, match=rf"b.yaml, line {line}: .*{re.escape(hint)}"):
        parse_config(edited(old, new), "b.yaml")


def test_all_mistakes_are_listed_at_once():
    text = edited("2400000000.0", "2.4").replace("pulses", "pluses").replace("range_m: 60", "range_m: nan")
    with pytest.raises(InputError) as caught:
        parse_config(text.replace("[0, 62.5, 125]", "[0, 0]").replace("false", "maybe", 1))
    assert re.findall(r"line (\d+)", str(caught.value)) == ["1", "4", "7", "13", "22", "23"]


def laughs(levels):
    return "a0: &a0 [0]\n" + "".join(f"a{n + 1}: &a{n + 1} [{f'*a{n}, ' * 9}]\n" for n in range(levels))


@pytest.mark.parametrize(
    "text",
    [
        laughs(12),
        "a: &a [*a]",
        "a0: &a0 [0]\n" + "".join(f"a{n + 1}: &a{n + 1} [*a{n}]\n" for n in range(200)),
        "a: " + "[" * 100_000,
        "#" * 2**21,
        f"array: {{rx: [{'1, ' * 60_000}]}}",
        "array: {subarray: {count: 1024, spacing: 1}, origins: {count: 1024, spacing: 1}}",
        f"array: {{}}\nscene: {{targets: [&t {{theta_deg: 1}}{', *t' * 1000}]}}",
    ],
    ids=len,
)
def test_what_is_past_a_limit_is_refused_before_it_takes_memory(text):
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=r"limit|no complete|nesting"):
            parse_config(text)
        assert tracemalloc.get_traced_memory()[1] < 20e6
    finally:
        tracemalloc.stop()


PIECES = st.text(max_size=3) | st.sampled_from([*"[]{},:-&*!|>?#'\"\n\t 0e.", "<<: ", ": ", "\n  ", "null"])


@settings(max_examples=300)
@given(st.lists(st.tuples(st.integers(0, len(CLEAN)), st.integers(0, 12), PIECES), max_size=4))
def test_any_edit_gives_a_config_or_a_message(edits):
    text = CLEAN
    for start, length, piece in edits:
        text = text[:start] + piece + text[start + length :]
    try:
        config = parse_config(text)
    except InputError as error:
        assert str(error).startswith("config")  # noqa: PT017
    else:
        assert parse_config(config.model_dump_json()) == config


@given(
    st.lists(st.floats(-1e3, 1e3), min_size=1, unique=True), st.sampled_from(["{!r}", "{:.17e}", "{:+.17G}"])
)
def test_numbers_are_read_exactly(values, form):
    assert parse_config(f"array: {{rx: [{', '.join(map(form.format, values))}]}}").array.rx == tuple(values)


def test_another_schema_and_plain_data(tmp_path):
    class Job(Section):
        rate_hz: Hertz
        changes: dict[str, Any]

    (tmp_path / "job.yaml").write_text(
        "rate_hz: 2 MS/s\nchanges: {carrier_hz: 5 GHz, array: {rx: [010, .5]}}"
    )
    job = read_section(tmp_path / "job.yaml", Job)
    config = check_config(job.changes)
    assert (job.rate_hz, config.carrier_hz, config.array.rx) == (2e6, 5e9, (10, 0.5))
    assert check_config(EXPECTED.model_dump()) == EXPECTED


def test_a_configs_text_reaches_the_terminal_as_text(tmp_path):
    (tmp_path / "b.yaml").write_text('array: {}\nbeamspace: {weights: "\\e[2J[red]"}')
    error = tbmimo("import", "a.npy", "--config", "b.yaml", "-o", "a.h5", cwd=tmp_path, code=2).stderr
    assert "\\x1b[2J[red]" in error


def test_every_key_is_documented():
    words = set(
        re.findall(r"\w+", " ".join(re.findall("`(.+?)`", (ROOT / "docs/config.md").read_text("utf-8"))))
    )
    assert {key for _, section in sections_of(BenchConfig, "") for key in section.model_fields} <= words


W0 = np.array([[1, 1j], [1, -1j], [2, 0]])


def bench_with_weights(folder, name):
    (folder / "b.yaml").write_text(f"array: {{subarray: [0, 1, 2]}}\nbeamspace:\n  weights: {name}")
    return load_bench(folder / "b.yaml")


def test_weights_from_each_kind_of_file(tmp_path):
    (tmp_path / "w").mkdir()
    np.save(tmp_path / "w" / "a.npy", np.asfortranarray(W0.astype(">c8")))
    savemat(tmp_path / "a.mat", {"W0": W0, "other": W0 * 2})
    np.save(tmp_path / "one.npy", np.array([1, 2, 3]))
    for name, expected in (("w\\a.npy", W0), ("a.mat", W0), ("one.npy", [[1], [2], [3]])):
        assert np.array_equal(bench_with_weights(tmp_path, name).weights, expected)


@pytest.mark.parametrize(
    ("weights", "hint"),
    [
        (W0.T, "Transpose"),
        (W0 * np.nan, "NaN"),
        (W0[None], "M0 x K"),
        (W0[:0], "M0 x K"),
        (np.ones((3, 2000)), "1024"),
        (np.array([{}]), "never loaded"),
        (None, "Did you mean spheroidal?"),
    ],
)
def test_bad_weights_are_refused(tmp_path, weights, hint):
    np.save(tmp_path / "w.npy", weights)
    with pytest.raises(InputError, match=re.escape(hint)):
        bench_with_weights(tmp_path, "sferoidal" if weights is None else "w.npy")
