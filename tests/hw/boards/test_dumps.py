"""Against ADI's own descriptions of real boards, so that no attribute can be our invention."""

from functools import partial

import pytest

from support.boards import (
    CABLES,
    PERIOD,
    dump_devices,
    emulate_devices,
    noise_drive,
    starter_bench,
    strongest_path,
)
from support.tools import tbmimo
from tbmimo.hw.boards import mute_board, open_board
from tbmimo.hw.sim.emulator.board import FAMILIES
from tbmimo.model.errors import HardwareError

DUMPS = [("fmcomms2", "fmcomms2-3"), ("fmcomms5", "fmcomms5"), ("ad9081", "ad9081"), ("ad9081", "ad9081_tdd")]


@pytest.mark.parametrize(("name", "dump"), DUMPS)
def test_driver_configures_streams_and_mutes(name, dump):
    bench = starter_bench(name, scene=CABLES)
    with emulate_devices(bench, partial(dump_devices, dump)) as board:
        assert not board.muted
        with open_board(board.uri, bench) as radio:
            assert board.muted
            radio.transmit(drive := noise_drive(bench))
            lag, gain = strongest_path(radio.capture(PERIOD).samples[1], drive[1])
        assert (lag, abs(gain), board.muted) == (0, pytest.approx(0.25, rel=0.02), True)
        with open_board(board.uri, bench) as again:
            assert again.info == radio.info


@pytest.mark.parametrize(("name", "dump"), DUMPS[:3])
def test_emulator_has_only_what_the_real_board_has(name, dump):
    real = {device.name: device for device in dump_devices(dump)}
    for device in FAMILIES[name](starter_bench(name).config).devices.values():
        assert device.scan == real[device.name].scan
        for place, files in device.files.items():
            assert set(files) <= set(real[device.name].files[place]), (device.name, place)


def test_stock_pluto_is_explained_and_can_be_muted():
    bench = starter_bench("pluto")
    with emulate_devices(bench, partial(dump_devices, "pluto")) as board:
        assert "fw_setenv mode 2r2t" in tbmimo("doctor", board.uri, code=3).stderr
        assert (mute_board(board.uri), board.muted) == ("pluto", True)
        with pytest.raises(HardwareError, match="1r1t"):
            open_board(board.uri, bench)
