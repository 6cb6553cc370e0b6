"""One board has one owner."""

from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import numpy as np
import pytest

import tbmimo
from support.boards import (
    CABLES,
    CLEAN,
    NAMES,
    PERIOD,
    WHOLE,
    attributes,
    cable_gain,
    noise_drive,
    plain_adi,
    radio_on,
    starter_bench,
    starter_file,
    wait_until,
)
from support.tools import tbmimo as run
from tbmimo.hw.boards import lease, mute_board, open_board


@contextmanager
def no_writes(board):
    served, writes = board._board, []
    write, served.write = served.write, lambda request, _: writes.append(request)
    try:
        yield
    finally:
        served.write = write
    assert writes == []


def elsewhere(name):
    """A bench for which the board would be retuned."""
    return starter_bench(name, carrier_hz=starter_bench(name).config.carrier_hz + 1e7)


@pytest.mark.parametrize("name", NAMES)
def test_a_second_client_is_refused_before_any_write(name):
    with radio_on(name, scene=CABLES) as (board, radio, drive):
        radio.transmit(drive)
        before = radio.capture(PERIOD)
        with no_writes(board), pytest.raises(tbmimo.HardwareError, match="is in use"):
            open_board(board.uri, elsewhere(name))
        after = radio.capture(PERIOD)
    assert after.flags == ()
    np.testing.assert_array_equal(after.samples, before.samples)


def test_a_source_that_was_left_open_is_named_though_it_is_silent(tmp_path):
    config = starter_file(tmp_path, "pluto")
    with tbmimo.emulate(config) as board:
        with tbmimo.open(board.uri, config) as source:
            next(iter(source))
            with pytest.raises(tbmimo.HardwareError, match=r"in use: this program.*close\(\)"):
                tbmimo.open(board.uri, config)
            other = run("capture", board.uri, "-c", config, "-o", tmp_path / "run.h5", code=3)
            assert "in use by another program" in other.stderr
        tbmimo.open(board.uri, config).close()


@pytest.mark.parametrize("does", ["transmit", "receive"])
def test_another_program_with_a_buffer_owns_the_board(does):
    bench = starter_bench("fmcomms2")
    with tbmimo.emulate(bench) as board, plain_adi("ad9361", board.uri) as other:
        other.tx_cyclic_buffer = True
        other.tx([np.full(64, 1000j)] * 2) if does == "transmit" else other.rx()
        with no_writes(board), pytest.raises(tbmimo.HardwareError, match="in use by another program"):
            open_board(board.uri, bench)
        assert board.transmitting == (does == "transmit")


def test_the_board_is_not_lost_between_two_waveforms(monkeypatch):
    """The second client comes at the worst moment: the owner has let go of one buffer, and has no other."""
    bench = starter_bench("pluto", scene=CABLES)
    with radio_on("pluto", scene=CABLES) as (board, radio, drive), ThreadPoolExecutor(1) as pool:
        owner, taken, intruders, noted = radio._board.lease, [], [], lease._noted

        def release():
            lease.Lease.release(owner)
            intruders.append(pool.submit(open_board, board.uri, bench))
            wait_until(lambda: taken)

        with monkeypatch.context() as patch:
            patch.setattr(owner, "release", release)
            patch.setattr(lease, "_noted", lambda cell: noted(cell) and not taken.append(cell))
            radio.transmit(drive)
            assert "is in use" in str(intruders[0].exception())
        assert cable_gain(radio, drive) == WHOLE


def test_an_owner_that_died_between_two_waveforms_does_not_keep_the_board():
    bench = starter_bench("pluto", scene=CABLES)
    with tbmimo.emulate(bench) as board, attributes(board.uri) as attribute:
        attribute("cf-ad9361-dds-core-lpc", "OUTPUT altvoltage6", "phase").value = str(lease._NOTE)
        with open_board(board.uri, bench) as radio:
            assert cable_gain(radio, noise_drive(bench)) == WHOLE


@pytest.mark.parametrize("name", NAMES)
def test_a_run_that_mute_silenced_says_so_stays_silent_and_keeps_only_sound_cpis(name):
    bench, frames = starter_bench(name, scene=CLEAN), []
    with tbmimo.emulate(bench) as board:
        with tbmimo.open(board.uri, bench) as source:
            cpis = iter(source)
            next(cpis)
            mute_board(board.uri)
            with pytest.raises(tbmimo.HardwareError, match="was muted by"):
                frames.extend(cpis)
            with pytest.raises(tbmimo.HardwareError, match="was muted by"):
                next(iter(source))
            assert board.muted
        assert not any("unaligned" in frame.flags for frame in frames)
        with tbmimo.open(board.uri, bench, cpis=1) as source:
            assert len(list(source)) == 1


def test_a_mute_by_any_other_program_is_noticed_too():
    with radio_on("pluto") as (board, radio, drive), plain_adi("ad9361", board.uri) as other:
        radio.transmit(drive)
        other.tx_hardwaregain_chan0 = other.tx_hardwaregain_chan1 = -89
        with pytest.raises(tbmimo.HardwareError, match="was muted by"):
            radio.capture(PERIOD)
        assert board.muted
