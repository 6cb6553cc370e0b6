"""Each driver, through pyadi-iio and libiio, against its emulated board."""

import numpy as np
import pytest

from support.boards import (
    CABLES,
    CLEAN,
    NAMES,
    PERIOD,
    merged,
    noise_drive,
    plain_adi,
    radio_on,
    starter_bench,
    strongest_path,
)
from tbmimo.emulation import emulate
from tbmimo.hw.boards import mute_board, open_board
from tbmimo.model.errors import HardwareError, InputError

ERRORS = merged(CABLES, {"impairments": {"channel_errors": True, "delay_samples": 0}})


def gains(radio, drive):
    """The complex gain of the cable into each of the first two receivers."""
    radio.transmit(drive)
    heard = radio.capture(drive.shape[1]).samples
    return np.array([strongest_path(heard[row], drive[row])[1] for row in range(2)])


@pytest.mark.parametrize("name", NAMES)
def test_every_row_arrives_on_time_in_phase_and_to_scale(name):
    with radio_on(name, scene=CABLES) as (board, radio, drive):
        assert board.muted
        radio.transmit(drive)
        capture = radio.capture(2 * PERIOD)
        assert board.transmitting
        radio.mute()
        assert board.muted
        assert not radio.capture(PERIOD).samples.any()
    assert (capture.samples.dtype, capture.flags) == (np.complex64, ())
    receivers = len(starter_bench(name).geometry.rx)
    # With more elements than receivers, the cables start again at the first receiver.
    wanted = [
        drive[row::receivers].sum(axis=0) / np.sqrt(len(drive[row::receivers])) for row in range(receivers)
    ]
    wanted = np.tile(0.25 * np.array([*wanted, drive[0]][: len(capture.samples)]), 2)
    common = np.vdot(wanted, capture.samples) / np.vdot(wanted, wanted)
    assert abs(common) == pytest.approx(1, abs=0.02)
    np.testing.assert_allclose(capture.samples, common * wanted, atol=1e-3)


def test_fmcomms8_adds_four_ports():
    ports = {"tx_ports": [7, 6, 1, 4], "rx_ports": [5, 0, 7], "reference": {"tx_port": 2, "rx_port": 6}}
    with radio_on("adrv9009-zu11eg", scene=CABLES, radio=ports) as (_, radio, drive):
        radio.transmit(drive)
        heard = radio.capture(PERIOD).samples
    for row, sent in ((1, 1), (2, 2), (3, 4)):
        assert abs(strongest_path(heard[row], drive[sent])[1]) == pytest.approx(0.25, rel=0.01)
    with (
        emulate(starter_bench("adrv9009-zu11eg")) as small,
        pytest.raises(HardwareError, match="ports 0 to 3"),
    ):
        open_board(small.uri, starter_bench("adrv9009-zu11eg", radio=ports))


@pytest.mark.parametrize("name", NAMES)
def test_tuning_changes_when_and_only_when_the_phases_do(name):
    bench = starter_bench(name, scene=ERRORS)
    # Off the synthesisers' grid, so that what they read back differs from what was written.
    elsewhere = starter_bench(name, scene=ERRORS, carrier_hz=bench.config.carrier_hz + 1_000_001)

    def visit(board, bench):
        with open_board(board.uri, bench) as radio:
            return radio.info.tuning, gains(radio, noise_drive(bench))

    with emulate(bench) as board:
        first, again = visit(board, bench), visit(board, bench)
        mute_board(board.uri)
        muted = visit(board, bench)
        away, still_away, back = visit(board, elsewhere), visit(board, elsewhere), visit(board, bench)
        board.inject("reboot")
        rebooted = visit(board, bench)
    for before, after in ((first, again), (first, muted), (away, still_away)):
        assert before[0] == after[0]
        np.testing.assert_allclose(before[1], after[1], atol=2e-3)
    assert len({first[0], away[0], back[0], rebooted[0]}) == 4
    assert not np.allclose(first[1], back[1], atol=2e-3)
    assert not np.allclose(back[1], rebooted[1], atol=2e-3)


def test_another_programs_retune_is_noticed():
    bench = starter_bench("fmcomms5")
    with emulate(bench) as board:
        with open_board(board.uri, bench) as radio:
            before = radio.info.tuning
        with plain_adi("FMComms5", board.uri) as other:
            other.tx_lo_chip_b = 1_000_000_000
        with open_board(board.uri, bench) as radio:
            assert radio.info.tuning != before


@pytest.mark.parametrize(
    ("name", "tx_db", "rx_db"),
    [("pluto", -36.25, 17), ("adrv9009-zu11eg", -36.15, 17), ("quad-mxfe", -36.12, -8)],
)
def test_gains_are_stepped_down_read_back_and_take_effect(name, tx_db, rx_db):
    nominal = starter_bench(name, scene=CABLES)
    lower = starter_bench(name, radio={"tx_gain_db": -36.12, "rx_gain_db": rx_db - 0.2})
    with emulate(nominal) as board, open_board(board.uri, lower) as radio:
        assert (radio.info.tx_gain_db, radio.info.rx_gain_db) == (tx_db, rx_db)
        level_db = 20 * np.log10(abs(gains(radio, noise_drive(lower))[1]) / 0.25)
    assert level_db == pytest.approx(tx_db + 30 - 3, abs=0.05)


def test_plutos_decimator_is_switched_off():
    bench = starter_bench("pluto")
    with emulate(bench) as board, plain_adi("ad9361", board.uri) as other:
        rate = other._rxadc.find_channel("voltage0").attrs["sampling_frequency"]
        rate.value = "2500000"
        with open_board(board.uri, bench):
            assert rate.value == "20000000"


@pytest.mark.parametrize("rate_hz", [600e3, 61.44e6])
def test_ad9361_reaches_both_ends_of_its_rates(rate_hz):
    with radio_on("fmcomms5", scene=CABLES, radio={"sample_rate_hz": rate_hz}) as (_, radio, drive):
        assert abs(gains(radio, drive)[1]) == pytest.approx(0.25, rel=0.01)


@pytest.mark.parametrize("carrier_hz", [1.2e9, 3.1e9, 4.9e9])
def test_mxfe_keeps_the_band_upright_in_each_nyquist_zone(carrier_hz):
    with radio_on("ad9081", scene=CABLES, carrier_hz=carrier_hz) as (_, radio, drive):
        assert abs(gains(radio, drive)[1]) == pytest.approx(0.25, rel=0.02)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("ad9081", {"radio": {"sample_rate_hz": 200e6}}, "reads 250000000 instead of 200000000"),
        ("adrv9009-zu11eg", {"radio": {"sample_rate_hz": 200e6}}, "image fixes the sample rate"),
        ("ad9081", {"carrier_hz": 2.05e9}, "Nyquist zone"),
    ],
)
def test_what_only_the_board_can_tell_is_refused_and_leaves_it_muted(name, changes, words):
    with emulate(starter_bench(name)) as board:
        with pytest.raises(HardwareError, match=words):
            open_board(board.uri, starter_bench(name, **changes))
        assert board.muted


def test_bad_requests_are_refused_before_they_reach_the_board():
    with radio_on("quad-mxfe", scene=CLEAN) as (board, radio, drive):
        for bad in (3 * drive, drive * np.nan, drive[1:], drive[:, :100], drive[0], np.tile(drive, 65)):
            with pytest.raises(InputError):
                radio.transmit(bad)
        for samples in (0, 32769):
            with pytest.raises(InputError):
                radio.capture(samples)
        assert (board.muted, board.reads) == (True, 0)
        assert radio.capture(13).samples.shape == (16, 13)
