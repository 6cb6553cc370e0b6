"""A client that skips a step gets bad data, unless that habit is switched off."""

from contextlib import contextmanager, nullcontext

import numpy as np
import pytest
import yaml

from support.boards import (
    CABLES,
    PERIOD,
    noise_drive,
    plain_adi,
    radio_on,
    starter,
    starter_bench,
    starter_file,
    strongest_path,
)
from tbmimo.emulation import emulate
from tbmimo.hw.boards import open_board
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.flags import Flag

both_ways = pytest.mark.parametrize("on", [True, False])
SENT = noise_drive(starter_bench("fmcomms2"))[0]


@contextmanager
def careless(name="fmcomms2", kind="ad9361", **switches):
    """pyadi-iio on an AD9361 board, tuned and transmitting, with nothing else seen to."""
    switches = {"agc": False, "tracking": False, **switches}
    bench = starter_bench(name, scene=CABLES, radio={"emulator": switches})
    with emulate(bench) as board, plain_adi(kind, board.uri) as device:
        device.rx_lo = device.tx_lo = 2_450_000_000
        device.tx_hardwaregain_chan0, device.rx_hardwaregain_chan0 = -30, 20
        device.rx_buffer_size, device.tx_cyclic_buffer = PERIOD, True
        send(device, 2**15 * SENT)
        yield board, device


def send(device, codes):
    device.tx_destroy_buffer()
    device.tx([codes] * len(device.tx_enabled_channels))


def gain(device):
    device.rx_destroy_buffer()
    return strongest_path(device.rx()[0] / 2048, SENT)[1]


@both_ways
@pytest.mark.parametrize("loop", ["agc", "tracking"])
def test_loops_move_gain_or_phase(loop, on):
    with careless(**{loop: on}) as (_, device):
        gains = np.array([gain(device) for _ in range(6)])
    assert (np.std(gains) > 0.005) == on


@both_ways
def test_retune_redraws_the_phase(on):
    with careless(random_phase=on) as (_, device):
        before = gain(device)
        device.rx_lo = 2_450_000_000
        assert (abs(gain(device) - before) > 0.005) == on


def test_oscillators_that_differ_shift_the_band_or_miss_it():
    with careless() as (_, device):
        send(device, np.full(PERIOD, 2.0**14 + 0j))
        device.rx_lo = 2_450_000_000 - 30_720_000 // 8
        assert np.argmax(np.abs(np.fft.fft(device.rx()[0]))) == PERIOD // 8
        device.rx_lo = 2_400_000_000
        assert gain(device) == 0


@both_ways
def test_queue_holds_old_blocks(on):
    with careless(stale_queue=on) as (_, device):
        device.rx()
        send(device, 0 * SENT)
        assert [device.rx()[0].any() for _ in range(4)] == [on, on, on, False]


@both_ways
def test_dac_takes_the_top_twelve_bits_and_adc_clips(on):
    with careless(bit_alignment=on) as (_, device):
        device.rx_hardwaregain_chan0 = 70
        assert np.abs(device.rx()[0].real).max() == 2048
        send(device, np.full(PERIOD, 15 + 0j))
        assert (gain(device) == 0) == on


@both_ways
def test_second_chip_is_late_until_synchronised(on):
    with careless("fmcomms5", "FMComms5", needs_sync=on) as (_, device):
        device.rx_lo_chip_b = device.tx_lo_chip_b = 2_450_000_000
        device.rx_hardwaregain_chip_b_chan0, device.tx_hardwaregain_chip_b_chan0 = 20, -30
        assert (strongest_path(device.rx()[2], SENT)[0] != 0) == on


@both_ways
def test_mxfe_oscillators_scatter_until_synchronised(on):
    with radio_on("ad9081", scene=CABLES, radio={"emulator": {"needs_sync": on}}) as (board, radio, drive):
        radio.transmit(drive)
        with plain_adi("ad9081", board.uri) as device:
            device.tx_main_nco_frequencies = [2_450_000_000] * 4
        heard = radio.capture(PERIOD).samples
    first, second = (strongest_path(heard[row], drive[row])[1] for row in (1, 2))
    assert (abs(first - second) > 0.01) == on


@both_ways
def test_dac_falls_back_to_its_tones(on):
    with careless(dds_fallback=on) as (board, device):
        device.tx_destroy_buffer()
        assert (board.transmitting, device.rx()[0].any(), board.muted) == (on, on, False)


@both_ways
def test_reading_on_sets_the_overflow_bit(on):
    with careless(overflow_register=on, overflow_when_idle=False) as (_, device):
        for expected in (0, 4 * on):
            device.rx()
            assert device._rxadc.reg_read(0x80000088) == expected
        device._rxadc.reg_write(0x80000088, 4)
        assert device._rxadc.reg_read(0x80000088) == 0


@both_ways
def test_fpga_memory_limits_the_buffer(on):
    bench = starter_bench("quad-mxfe", radio={"emulator": {"buffer_limits": on}})
    with emulate(bench) as board, plain_adi("QuadMxFE", board.uri) as device:
        device.tx_cyclic_buffer = True
        with pytest.raises(OSError, match="allocate memory") if on else nullcontext():
            device.tx([np.zeros(16384 + 32, complex)] * 32)


@pytest.mark.parametrize(("streams", "whole"), [(16, False), (8, True)])
def test_a_capture_beyond_the_receive_memory_is_joined_from_two_fills(streams, whole):
    with (
        radio_on("quad-mxfe", scene=CABLES) as (board, radio, drive),
        plain_adi("QuadMxFE", board.uri) as other,
    ):
        radio.transmit(drive)
        other.rx_enabled_channels, other.rx_buffer_size = list(range(streams)), 32768 + PERIOD
        row = other.rx()[1]
    assert np.array_equal(row[:PERIOD], row[-PERIOD:]) == whole


def test_clients_share_a_buffer_unless_it_is_cyclic():
    with careless() as (board, first), plain_adi("ad9361", board.uri) as second:
        assert (first.rx()[0].any(), second.rx()[0].any()) == (True, True)
        second.tx_cyclic_buffer = True
        with pytest.raises(OSError, match="busy"):
            send(second, SENT)


def test_scene_edits_apply_at_once_redraw_nothing_and_may_be_broken(tmp_path, caplog):
    scene = CABLES | {"impairments": {"drift_deg_per_cpi": 0}}
    path, bench = starter_file(tmp_path, "fmcomms5", scene=scene), starter_bench("fmcomms5")
    good = path.read_text()

    def edited(**changes):
        return yaml.safe_dump(starter("fmcomms5", scene=scene | changes))

    with emulate(path) as board, open_board(board.uri, bench) as radio:
        radio.transmit(noise_drive(bench))
        first = radio.capture(PERIOD).samples
        path.write_text(
            edited(impairments={"drift_deg_per_cpi": 0, "dead_rx_ports": [1], "dc_offset_db": False})
        )
        assert not radio.capture(PERIOD).samples[1].any()
        for text in (good, good[:30], "", "{[", edited(targets=[{"theta_deg": 120}]), None):
            path.write_text(text) if text is not None else path.unlink()
            np.testing.assert_array_equal(radio.capture(PERIOD).samples, first)
    assert caplog.text.count("keeps its last scene") == 5


def test_faults_can_come_from_the_config():
    faults = [{"kind": "overflow", "after_reads": 1}, {"kind": "drop_link", "after_reads": 2}]
    with radio_on("pluto", radio={"emulator": {"faults": faults}}) as (board, radio, drive):
        radio.transmit(drive)
        assert [radio.capture(4 * PERIOD).flags for _ in range(3)] == [(), (Flag.LOST_SAMPLES,), (Flag.GAP,)]
        with pytest.raises(InputError, match="drop_link"):
            board.inject("earthquake")


def test_what_cannot_be_emulated_is_refused():
    with pytest.raises(InputError, match="needs no emulator"):
        emulate(starter_bench("pluto", radio={"board": "sim"}))
    with pytest.raises(InputError, match="transmit port 5"):
        emulate(starter_bench("pluto", radio={"tx_ports": [0, 5]}))
    with emulate(starter_bench("pluto")) as board, pytest.raises(HardwareError, match="Cannot listen"):
        emulate(starter_bench("pluto"), int(board.uri.rpartition(":")[2]))
