"""The Phaser's mixers, switch and second address."""

import numpy as np
import pytest

from support.boards import (
    CABLES,
    CLEAN,
    PERIOD,
    merged,
    noise_drive,
    radio_on,
    serve_part,
    starter_bench,
    strongest_path,
)
from tbmimo.emulation import emulate
from tbmimo.hw.boards import mute_board, open_board
from tbmimo.hw.sim.emulator.board import EmulatedBoard
from tbmimo.model import clock
from tbmimo.model.errors import HardwareError
from tbmimo.model.flags import Flag


def scene(**target):
    return merged(CLEAN, {"targets": [{"theta_deg": 10, "range_m": 40, "rcs_db": 20, **target}]})


@pytest.mark.parametrize("patches", [[0, 7], [1, 6], [5, 2], [3, 4]])
def test_each_patch_and_port_has_the_phase_of_its_place(patches):
    exact = merged(scene(), {"noise_dbfs": False, "impairments": {"dc_offset_db": False}})
    with radio_on("phaser", scene=exact, radio={"rx_ports": patches}) as (_, radio, drive):
        drive[0, PERIOD // 2 :] = drive[1, : PERIOD // 2] = 0
        radio.transmit(drive)
        capture = radio.capture(8 * PERIOD)
    lags, gains = np.moveaxis(
        [[strongest_path(row, sent) for row in capture.samples] for sent in drive], 2, 0
    )
    assert (np.ptp(lags.real), capture.flags) == (0, ())
    phases = 2 * np.pi * np.array([[0, 14], [28, 42]]) / 29.248 * np.sin(np.radians(10))
    np.testing.assert_allclose(np.angle(gains / gains[0, 0] * np.exp(-1j * phases)), 0, atol=0.03)


def test_an_echo_between_two_samples_is_spliced_alike_every_time():
    with radio_on("phaser", scene=scene(range_m=8.5 * 4.99654)) as (_, radio, drive):
        drive[0, PERIOD // 2 :] = drive[1, : PERIOD // 2] = 0
        radio.transmit(drive)
        for _ in range(10):
            heard = radio.capture(PERIOD).samples[0]
            first, second = (
                np.abs(np.fft.ifft(np.fft.fft(heard) * np.fft.fft(sent).conj())) for sent in drive
            )
            assert set(np.argsort(first)[-2:]) == set(np.argsort(second)[-2:])


@pytest.mark.parametrize("leakage_db", [False, 40])
def test_a_moving_scene_is_flagged_and_a_still_one_is_not(leakage_db):
    for velocity_mps, flags in ((0, ()), (1, (Flag.UNALIGNED,))):
        moving = merged(
            scene(velocity_mps=velocity_mps, rcs_db=0), {"impairments": {"leakage_db": leakage_db}}
        )
        # By the host's clock, a lone echo would now and then turn by a whole cycle between the captures.
        with clock.simulated(), radio_on("phaser", scene=moving) as (_, radio, drive):
            radio.transmit(drive)
            assert {radio.capture(96 * PERIOD).flags for _ in range(4)} == {flags}


def test_clipping_in_one_capture_is_not_lost_in_the_sum():
    with radio_on("phaser", scene=merged(CABLES, {"impairments": {"extra_rx_gain_db": {3: 20}}})) as (
        _,
        radio,
        drive,
    ):
        radio.transmit(drive)
        assert Flag.CLIPPED in radio.capture(PERIOD).flags


def test_pluto_and_pi_at_two_addresses():
    bench = starter_bench("phaser", scene=CABLES)
    board = EmulatedBoard(bench)
    with (
        serve_part(board, lambda name: "ad9361" in name or "fakedev" in name) as pluto,
        serve_part(board, lambda name: "ad9361" not in name and "fakedev" not in name) as pi,
    ):
        with pytest.raises(HardwareError, match="control_uri"):
            open_board(pluto.uri, bench)
        with pytest.raises(HardwareError, match="Raspberry Pi"):
            mute_board(pi.uri)
        both = starter_bench("phaser", radio={"control_uri": pi.uri})
        with open_board(pluto.uri, both) as radio:
            radio.transmit(drive := noise_drive(bench))
            assert abs(strongest_path(radio.capture(PERIOD).samples[1], drive[1])[1]) == pytest.approx(
                0.25, rel=0.02
            )
            # An emulator has both halves, and must not send the driver on to the config's Pi.
            with emulate(bench) as whole, open_board(whole.uri, both):
                assert pluto.transmitting
            pi.close()
        assert pluto.muted
