"""What ADI's kernel drivers, FPGA designs and examples do that a driver must allow for."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pytest

from support.boards import (
    CABLES,
    PERIOD,
    WHOLE,
    attributes,
    cable_gain,
    merged,
    noise_drive,
    plain_adi,
    radio_on,
    starter_bench,
    strongest_path,
)
from tbmimo.emulation import emulate
from tbmimo.hw.boards import mute_board, open_board, violations
from tbmimo.hw.boards.doctor import examine
from tbmimo.hw.boards.library import load_adi
from tbmimo.hw.sim.emulator.fir import narrow_fir_text
from tbmimo.model.errors import HardwareError

ZU11EG = "adrv9009-zu11eg"
ERRORS = merged(CABLES, {"impairments": {"channel_errors": True, "delay_samples": 0}})
#: Two elements and two receivers, which every image has ports for.
SMALL = {
    "array": {"subarray": [0], "origins": [0, 1], "rx": [0, 0.5]},
    "beamspace": {"weights": "identity"},
    "range": {"max_m": 5},
    "radio": {"tx_ports": [0, 1], "rx_ports": [0, 1], "reference": False, "tx_gain_db": -18},
}


def quad(rate_hz, image, **changes):
    return merged(
        merged(SMALL, {"radio": {"sample_rate_hz": rate_hz, "emulator": {"image": image}}}), changes
    )


def left_over(radio, drive, row=1):
    """The share of a cable's signal that is not a copy of what was sent."""
    radio.transmit(drive)
    heard = radio.capture(PERIOD).samples[row]
    lag, gain = strongest_path(heard, drive[row])
    return np.linalg.norm(heard - gain * np.roll(drive[row], lag)) / np.linalg.norm(heard)


def test_an_mxfe_takes_only_the_gains_that_thousandths_reach():
    with radio_on("ad9081", scene=CABLES) as (board, radio, drive), attributes(board.uri) as attribute:
        assert cable_gain(radio, drive) == WHOLE
        scale = attribute("axi-ad9081-rx-hpc", "OUTPUT voltage1_i", "channel_nco_gain_scale").value
    assert round(float(scale) * 4095) == 61


@pytest.mark.parametrize(("rate_hz", "image"), [(1e9, "tx10-rx11"), (2e9, "tx23-rx25")])
def test_gain_and_mute_hold_where_the_channeliser_is_bypassed(rate_hz, image):
    with radio_on("quad-mxfe", **quad(rate_hz, image, scene=CABLES)) as (board, radio, drive):
        assert cable_gain(radio, drive) == WHOLE
        radio.mute()
        assert board.muted


def test_a_phasers_patches_hear_after_a_fresh_boot():
    with radio_on("phaser", scene=CABLES) as (_, radio, drive):
        assert cable_gain(radio, drive) == WHOLE


def test_the_zu11eg_starter_opens_on_the_stock_image_and_doctor_checks_the_rate():
    with radio_on(ZU11EG, scene=CABLES, radio={"emulator": {"image": "default"}}) as (board, radio, drive):
        assert cable_gain(radio, drive) == WHOLE
        with pytest.raises(HardwareError, match="reads 245760000 instead of 122880000"):
            list(examine(board.uri, starter_bench(ZU11EG, radio={"sample_rate_hz": 122.88e6}).config))


def test_an_fmcomms8_fetches_no_more_streams_than_its_dma_carries():
    ports = {"sample_rate_hz": 245.76e6, "rx_ports": [5, 0, 7], "reference": {"tx_port": 0, "rx_port": 6}}
    with radio_on(ZU11EG, scene=CABLES, radio=ports) as (_, radio, drive):
        radio.transmit(drive)
        heard = radio.capture(8 * PERIOD).samples
    np.testing.assert_array_equal(heard[:, :PERIOD], heard[:, -PERIOD:])
    eight = {"array": {"rx": list(range(7))}, "radio": {"rx_ports": [0, 1, 2, 4, 5, 6, 7]}}
    assert "keeps up with 5" in violations(starter_bench(ZU11EG, **eight).config)[0]
    assert not violations(
        starter_bench(ZU11EG, **merged(eight, {"radio": {"sample_rate_hz": 122.88e6}})).config
    )


@pytest.mark.parametrize("firmware", ["v0.38", "v0.39"])
@pytest.mark.parametrize(("polarities", "armed"), [((0, 0, 0), True), ((0, 1, 0), False), ((0, 1, 1), False)])
def test_a_plutos_tdd_engine_is_freed_whatever_it_reads(firmware, polarities, armed):
    bench = starter_bench("pluto", scene=CABLES, radio={"retries": 0, "emulator": {"image": firmware}})
    with emulate(bench) as board, attributes(board.uri) as attribute:
        for index, polarity in enumerate(polarities):
            attribute("iio-axi-tdd-0", f"OUTPUT channel{index}", "polarity").value = str(polarity)
        for enable in "1" if armed else "10":
            attribute("iio-axi-tdd-0", "", "enable").value = enable
        with open_board(board.uri, bench) as radio:
            assert cable_gain(radio, noise_drive(bench)) == WHOLE


def test_another_programs_fir_is_replaced_though_the_rate_is_right():
    bench = starter_bench("fmcomms2", scene=CABLES, radio={"sample_rate_hz": 30.72e6})
    with emulate(bench) as board, attributes(board.uri) as attribute:
        attribute("ad9361-phy", "", "filter_fir_config").value = narrow_fir_text()
        attribute("ad9361-phy", "INPUT out", "voltage_filter_fir_en").value = "1"
        with open_board(board.uri, bench) as radio:
            assert left_over(radio, noise_drive(bench)) < 0.01


def test_opening_an_fmcomms5_moves_no_phase_where_libad9361_is_installed(monkeypatch):
    def sync(context, _):
        chips = [context.find_device(name).attrs for name in ("ad9361-phy-B", "ad9361-phy")]
        for name, values in (("ensm_mode", ["alert"]), ("multichip_sync", "012345"), ("ensm_mode", ["fdd"])):
            for value in values:
                for chip in chips:
                    chip[name].value = value

    monkeypatch.setattr(load_adi().fmcomms5, "libad9361", SimpleNamespace(fmcomms5_multichip_sync=sync))
    bench, heard = starter_bench("fmcomms5", scene=ERRORS), []
    with emulate(bench) as board:
        for _ in range(2):
            with open_board(board.uri, bench) as radio:
                radio.transmit(noise_drive(bench))
                heard.append(radio.capture(PERIOD).samples)
    np.testing.assert_array_equal(*heard)


def test_a_twelve_bit_image_has_its_own_full_scale_and_memory():
    loud = merged(CABLES, {"impairments": {"extra_rx_gain_db": {0: 30}}})
    with radio_on("quad-mxfe", **quad(1e9, "tx29-rx24", scene=loud)) as (_, radio, drive):
        radio.transmit(drive)
        assert np.abs(radio.capture(PERIOD).samples[0].real).max() == 1
        with pytest.raises(HardwareError, match="captures 16384 at once"):
            radio.capture(16384 + 8)


@pytest.mark.parametrize("name", ["fmcomms2", ZU11EG])
def test_a_transceiver_is_calibrated_for_the_frequency_that_it_is_tuned_to(name):
    with radio_on(name, scene=CABLES, carrier_hz=5.8e9) as (_, radio, drive):
        assert left_over(radio, drive) < 0.01


def test_an_ad9361s_oscillators_must_be_equal_to_the_hertz():
    bench = starter_bench("pluto")
    with emulate(bench) as board, plain_adi("ad9361", board.uri) as other:
        open_board(board.uri, bench).close()
        other.tx_lo += 4
        open_board(board.uri, bench).close()
        assert other.tx_lo == other.rx_lo


@pytest.mark.parametrize("seed", range(3))
def test_every_chip_of_a_quad_is_brought_into_step_with_sysref(seed):
    with radio_on("quad-mxfe", scene=merged(CABLES, {"seed": seed}), radio={"tx_gain_db": -18}) as (
        _,
        radio,
        drive,
    ):
        assert [cable_gain(radio, drive, row)[0] for row in (1, 5, 9, 13)] == [0] * 4


def test_adrv9009s_are_synchronised_where_no_state_machine_did_it():
    with radio_on(
        ZU11EG, scene=CABLES, radio={"sample_rate_hz": 245.76e6, "emulator": {"image": "no-fsm"}}
    ) as (_, radio, drive):
        assert cable_gain(radio, drive, row=2) == WHOLE


def test_an_adrv9009_that_is_off_is_muted_though_it_reads_its_last_gain():
    with emulate(starter_bench(ZU11EG)) as board, attributes(board.uri) as attribute:
        attribute("adrv9009-phy", "OUTPUT voltage0", "powerdown").value = "1"
        attribute("adrv9009-phy-b", "", "ensm_mode").value = "radio_off"
        assert (mute_board(board.uri), board.muted) == (ZU11EG, True)


def test_an_adrv9009_that_is_not_initialised_is_not_taken_for_busy():
    bench = starter_bench(ZU11EG, scene=CABLES)
    with emulate(bench) as board, attributes(board.uri) as attribute:
        attribute("adrv9009-phy", "", "jesd204_fsm_ctrl").value = "0"
        with pytest.raises(HardwareError, match="not initialised"):
            list(examine(board.uri, None))
        assert mute_board(board.uri) == ZU11EG
        with open_board(board.uri, bench) as radio:
            assert cable_gain(radio, noise_drive(bench)) == WHOLE


@pytest.mark.parametrize("level_db", [10, 0])
def test_lost_samples_are_found_in_the_samples_since_the_overflow_bit_tells_nothing(level_db):
    """Each sample of the echo is this far above the noise."""
    scene = merged(CABLES, {"noise_dbfs": -18 - level_db})
    with radio_on("fmcomms2", scene=scene) as (board, radio, drive), plain_adi("ad9361", board.uri) as other:
        assert other._rxadc.reg_read(0x80000088) == 4
        radio.transmit(drive)
        board.inject("overflow", after_reads=1)
        assert [radio.capture(16 * PERIOD).flags for _ in range(3)] == [(), ("lost_samples",), ()]


def test_a_capture_may_take_longer_than_half_of_the_time_out():
    radio = {"sample_rate_hz": 600e3, "timeout_s": 1.2, "retries": 0}
    with radio_on("pluto", scene=CABLES, radio=radio) as (_, radio, _):
        assert radio.capture(400_000).samples.shape == (2, 400_000)


def test_libiio_0_is_loaded_where_v1_is_installed_beside_it():
    code = (
        "import ctypes.util; ctypes.util.find_library = lambda name: f'lib{name}.so.1'\n"
        "from tbmimo.hw.boards.library import load_iio; assert load_iio().version[0] == 0"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_band_of_the_quads_3ebz_variant_is_accepted():
    assert not violations(starter_bench("quad-mxfe", carrier_hz=5.2e9).config)
