"""The traps of pyadi-iio 0.0.21. Where a test first shows the trap, that part runs with no driver."""

import subprocess
import sys

import numpy as np
import pytest

from support.boards import (
    CABLES,
    PERIOD,
    noise_drive,
    plain_adi,
    radio_on,
    starter_bench,
    starter_file,
    strongest_path,
)
from tbmimo.emulation import emulate
from tbmimo.hw.boards import open_board
from tbmimo.hw.boards.library import load_adi


def test_tx_truncates_and_wraps():
    with radio_on("ad9081", scene=CABLES, waveform={"headroom_db": 0}) as (board, radio, drive):
        drive[:] = 1
        drive[1] = 0.9
        radio.transmit(drive)
        heard = radio.capture(PERIOD).samples
        np.testing.assert_allclose(heard[1] / heard[2], 0.9, atol=1e-3)
        radio.close()
        with plain_adi("ad9081", board.uri) as device:
            device.tx_channel_nco_gain_scales, device.tx_cyclic_buffer = [0.5] * 4, True
            device.tx(list(0.9 * drive))
            assert not board.transmitting


def test_enabled_channels_do_not_reorder_tx_data():
    # Crossed cables undo a crossed port map only if the map was applied.
    scene = CABLES | {"impairments": CABLES["impairments"] | {"swapped_tx_ports": [[0, 1]]}}
    bench = starter_bench("fmcomms2", radio={"tx_ports": [1, 0]})
    with emulate(starter_bench("fmcomms2", scene=scene)) as board, open_board(board.uri, bench) as radio:
        radio.transmit(drive := noise_drive(bench))
        assert abs(strongest_path(radio.capture(PERIOD).samples[0], drive[0])[1]) == pytest.approx(
            0.25, rel=0.01
        )


def test_fewer_tx_channels_keep_the_old_mask():
    one = {"array": {"origins": [0], "rx": [0]}, "radio": {"tx_ports": [1], "rx_ports": [1]}}
    with emulate(starter_bench("fmcomms2", scene=CABLES)) as board:
        for bench in (starter_bench("fmcomms2"), starter_bench("fmcomms2", **one)):
            with open_board(board.uri, bench) as radio:
                radio.transmit(drive := noise_drive(bench))
                heard = radio.capture(PERIOD).samples
            # One channel also shows the trap that rx() returns a bare array for it.
            assert heard.shape == drive.shape
            assert abs(strongest_path(heard[-1], drive[-1])[1]) == pytest.approx(0.25, rel=0.01)


def test_gain_is_ignored_under_agc():
    bench = starter_bench("fmcomms2")
    with emulate(bench) as board, plain_adi("ad9361", board.uri) as device:
        device.rx_hardwaregain_chan1 = 20
        assert device.rx_hardwaregain_chan1 == 71
        with open_board(board.uri, bench):
            assert (device.gain_control_mode_chan1, device.rx_hardwaregain_chan1) == ("manual", 20)


def test_buffer_size_sticks_and_blocks_go_stale():
    with radio_on("pluto", scene=CABLES) as (_, radio, drive):
        assert not radio.capture(64).samples.any()
        for period in (PERIOD, 64):
            radio.transmit(drive[:, :period])
            heard = radio.capture(3 * period).samples
            assert heard.shape == (2, 3 * period)
            assert abs(strongest_path(heard[0], drive[0, :period])[1]) == pytest.approx(0.25, rel=0.01)


def test_fmcomms5_tunes_one_chip_and_skips_sync():
    bench = starter_bench("fmcomms5", scene=CABLES, radio={"tx_ports": [0, 2, 1, 3], "rx_ports": [0, 2, 1]})
    with emulate(bench) as board, open_board(board.uri, bench) as radio:
        radio.transmit(drive := noise_drive(bench))
        assert strongest_path(radio.capture(PERIOD).samples[1], drive[1])[0] == 0
        with plain_adi("FMComms5", board.uri) as device:
            assert device.rx_lo_chip_b == device.tx_lo_chip_b == 2_450_000_000
            device._set_iio_attr("voltage0", "sampling_frequency", False, 30_720_000, device._ctrl_b)
        assert strongest_path(radio.capture(PERIOD).samples[1], drive[1])[0] != 0


def test_live_buffers_crash_the_interpreter_at_exit(tmp_path):
    path = starter_file(tmp_path, "fmcomms2")
    script = """if True:
        import sys, numpy, tbmimo
        from tbmimo.hw.boards import open_board
        def a_function_puts_the_globals_in_a_cycle(): pass
        radio = open_board(sys.argv[1], tbmimo.load_bench(sys.argv[2]))
        radio.transmit(numpy.full((2, 64), 0.5))
        radio.capture(64)
    """
    with emulate(path) as board:
        done = subprocess.run(
            [sys.executable, "-c", script, board.uri, path], capture_output=True, check=False
        )
        assert (done.returncode, done.stderr, board.reads, board.muted) == (0, b"", 1, True)


@pytest.mark.parametrize("name", ["quad-mxfe", "phaser"])
def test_tddn_and_gpio_classes_share_state_between_boards(name):
    adi = load_adi()
    classes = (adi.QuadMxFE, adi.ad9081_mc, adi.one_bit_adc_dac, adi.tddn)
    before = [dict(vars(kind)) for kind in classes], list(adi.tddn.channel)
    with radio_on(name) as (first, radio, drive), radio_on(name) as (second, _, _):
        radio.transmit(drive)
        assert (first.transmitting, second.muted) == (True, True)
    assert ([dict(vars(kind)) for kind in classes], adi.tddn.channel) == before


def test_oscillators_reject_floats():
    bench = starter_bench("pluto", carrier_hz=2.4123456e9 + 0.25)
    with emulate(bench) as board, plain_adi("ad9361", board.uri) as device:
        with pytest.raises(Exception, match="must be an int"):
            device.rx_lo = bench.config.carrier_hz
        with open_board(board.uri, bench):
            assert device.rx_lo == device.tx_lo == 2_412_345_600
