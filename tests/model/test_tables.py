"""Positions and W0 from text, and the messages that lead to a right array."""

import numpy as np
import pytest
from hypothesis import given, strategies as st

from support.imports import imported, tone
from tbmimo import load_bench
from tbmimo.model.errors import InputError

POINTS = [[0.35, 0, 0], [0.1, -0.25, 0], [-1.5, 2, 0]]


def bench(folder, config, table="", encoding="utf-8"):
    (folder / "t.csv").write_bytes(table.encode(encoding))
    (folder / "bench.yaml").write_text(config)
    return load_bench(folder / "bench.yaml")


@pytest.mark.parametrize(
    "table",
    [
        "0.35,0\n0.1,-0.25\n-1.5,2",
        "sep=;\r\nx;y\r\n0,35;0\r\n0,1;-0,25\r\n-1,5;2\r\n;\r\n",
        '"0,35",0\n"0,1","-0,25"\n"-1,5",2\n',
        "Our array,,,\n,,,\n,Name,Y,X\n,a,0,0.35\n,b,\u22120.25,0.1\n,c,2,-1.5\n",
        "element\tx (wavelengths)\ty [lambda]\n1\t0.35\t0\n2\t0.1\t-0.25\n3\t-1.5\t2\n",
        "# y x\n0.0e+00 3.5e-01\n-2.5e-01 1.0e-01\n  2.0e+00  -1.5e+00\n",
        ",x,y\n0,0.35,0\n1,0.1,-0.25\n2,-1.5,2\n",
        ",0,1\n0,0.35,0\n1,0.1,-0.25\n2,-1.5,2\n",
        'Title\n"0.35","0"\n"0.1","-0.25"\n"-1.5","2"\n',
        "x ,y\n-,-\n0.35,0\n0.1,-0.25\n-1.5,2",
        "RX1, 0.35, 0\nRX2, 0.1, -0.25\nRX3, -1.5, 2\n",
    ],
)
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_positions_as_programs_save_them(tmp_path, table, encoding):
    assert bench(tmp_path, "array: {rx: t.csv}", table, encoding).geometry.rx.tolist() == POINTS


@pytest.mark.parametrize("table", ["0,0.5,1.5", "0\n0.5\n1.5", "x\n0\n0,5\n1,5", "0;0,5;1,5", "0 0.5 1.5"])
def test_one_row_or_column_is_a_line(tmp_path, table):
    assert bench(tmp_path, "array: {rx: t.csv}", table).geometry.rx[:, 0].tolist() == [0, 0.5, 1.5]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("x (mm),y (mm)\n0,0\n26,0", "in 'mm', but array.unit is wavelength"),
        ("0\n0,5\n1", "line 1: '' is not a number"),
        ("0,0\n0.5,n/a", "line 2: 'n/a'"),
        ("angle,radius\n0,1\n90,1", "Call its columns x, y and z"),
        ("0,1,2,3\n0,0,0,1", "no table of positions"),
        ("x,y\nmm,mm\n0,0\n26,0", "in 'mm'"),
        ("x,y\n0,0\n(0.5),1", "line 3: '.0.5.'"),
        ("x,y\n#DIV/0!,0\n0.5,1\n1,0", "line 2: '#div/0!'"),
        ("x,y\n,0\n0.5,1\n1,0", "line 2: ''"),
        ("x,y\n", "holds no numbers"),
        ("\n".join(map(str, range(4097))), "limit is 4096"),
    ],
    ids=range(11),
)
def test_doubtful_positions_are_refused(tmp_path, table, message):
    with pytest.raises(InputError, match=message):
        bench(tmp_path, "array: {rx: t.csv}", table)


def test_what_may_be_decimal_commas_is_named(tmp_path, caplog):
    bench(tmp_path, "array: {rx: t.csv}", "0,25\n0,75\n1,25\n")
    assert "decimal commas" in caplog.text


@pytest.mark.parametrize(
    "table", ["1,0.5-2i\ni,-1\n", "b1;b2\n1+0i;0,5 - 2i\n1i;-1\n", " (1+0j) (5e-1-2j)\n (0+1j) (-1+-0j)\n"]
)
def test_weights(tmp_path, table):
    found = bench(tmp_path, "array: {subarray: [0, 0.5]}\nbeamspace: {weights: t.csv}", table)
    assert found.weights.tolist() == [[1, 0.5 - 2j], [1j, -1]]


def test_weights_in_two_columns_are_not_two_beams(tmp_path):
    with pytest.raises(InputError, match="one cell"):
        bench(tmp_path, "array: {subarray: [0, 0.5]}\nbeamspace: {weights: t.csv}", "re,im\n1,0\n0,1")


@given(st.lists(st.tuples(*[st.floats(-99, 99)] * 3), min_size=2, unique=True), st.sampled_from(",;\t "))
def test_numbers_are_read_exactly(tmp_path_factory, points, delimiter):
    table = "\n".join(delimiter.join(map(repr, point)) for point in points)
    table = table.replace(".", ",") if delimiter == ";" else table
    found = bench(
        tmp_path_factory.mktemp("t"), "array: {origins: [[0, 0], [1, 0], [0, 1]], rx: t.csv}", table
    )
    assert found.config.array.rx == tuple(points)


@given(st.text('0123456789.,;\t\n"-+ei xy#(\0', max_size=40))
def test_any_text_gives_positions_or_a_message(tmp_path_factory, table):
    folder = tmp_path_factory.mktemp("t")
    try:
        assert np.isfinite(bench(folder, "array: {rx: t.csv}", table).geometry.rx).all()
    except InputError as error:
        assert str(folder) in str(error)  # noqa: PT017


def test_a_recording_needs_no_table_beside_it(tmp_path):
    line = bench(tmp_path, "array: {rx: t.csv}", "0\n0.5\n1\n1.5")
    (tmp_path / "t.csv").unlink()
    np.save(tmp_path / "x.npy", tone())
    assert np.array_equal(imported(tmp_path / "x.npy", line)[0].bench.geometry.rx, line.geometry.rx)


def test_a_circle_in_centimetres(tmp_path):
    config = "carrier_hz: 299.792458 MHz\narray: {unit: cm, rx: {count: 4, radius: 30, start_deg: 90}}"
    expected = [[0, 0.3, 0], [-0.3, 0, 0], [0, -0.3, 0], [0.3, 0, 0]]
    assert np.allclose(bench(tmp_path, config).geometry.rx, expected)


CIRCLE = "array: {rx: {count: 5, radius: 0.35}}\n"


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ("array: {rx: {count: 4, spacing: 26 mm}}", "set array.unit: mm, which needs carrier_hz"),
        ("array: {rx: [0, 2 in]}", "choose wavelength, m, cm or mm as array.unit"),
        ("array: {tx: [0, 2]}", "as array.origins"),
        ("array: {rx: none.csv}", "no file .*none.csv"),
        ("array: {origins: {count: 5000, spacing: 1}}", "the limit is 1024"),
        ("array: {rx: {count: 1e9, spacing: 1}}", "the limit is 4096"),
        ("array: {subarray: {count: 1e30, radius: 1}}", "the limit is 1024"),
        (CIRCLE + "beamspace: {sector_deg: {theta: [0, 90], phi: [0, 360]}}", "theta and phi swapped"),
        (CIRCLE + "beamspace: {sector_deg: {theta: [90, 90], phi: [-180, 180]}}", "theta and phi swapped"),
        (CIRCLE + "beamspace: {sector_deg: {phi: [0, 0]}}", r"Write \[low, high\]"),
    ],
)
def test_messages_lead_to_the_right_array(tmp_path, config, message):
    with pytest.raises(InputError, match=message):
        bench(tmp_path, config)
