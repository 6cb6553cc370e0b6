"""The emulator's clock, and physics that a user plugs in."""

import numpy as np
import pytest

import tbmimo
from support.boards import CLEAN, noise_drive, starter_bench
from tbmimo.hw.boards import open_board
from tbmimo.model import clock


def test_a_channel_gets_the_drive_and_the_time_and_its_samples_reach_the_client():
    bench, calls = starter_bench("ad9081", scene=CLEAN, radio={"emulator": {"random_phase": False}}), []

    def channel(dac, samples, time_s):
        calls.append((dac, time_s))
        return 0.5 * dac[::-1, np.arange(samples) % dac.shape[1]]

    drive = noise_drive(bench)
    with (
        clock.simulated(),
        tbmimo.emulate(bench, channel=channel) as board,
        open_board(board.uri, bench) as radio,
    ):
        radio.transmit(drive)
        capture = radio.capture(512, clock.now() + 0.02)
    assert calls[-1][1] == capture.time_s
    assert np.allclose(calls[-1][0], drive, atol=1e-3)
    assert np.allclose(capture.samples, 0.5 * np.tile(drive[::-1], 2), atol=1e-3)


@pytest.mark.parametrize(
    ("channel", "error", "message"),
    [
        (lambda dac, samples, time_s: dac, tbmimo.InputError, r"Return \(4, 512\)"),
        (lambda dac, samples, time_s: np.full((4, samples), np.nan), tbmimo.InputError, "NaN"),
        (lambda dac, samples, time_s: 1 / 0, ZeroDivisionError, "by zero"),
    ],
)
def test_a_channel_that_fails_is_reported_and_leaves_the_board_muted(channel, error, message):
    bench = starter_bench("ad9081", radio={"retries": 0})
    board = tbmimo.emulate(bench, channel=channel)
    with pytest.raises(tbmimo.HardwareError), open_board(board.uri, bench) as radio:  # noqa: PT012
        radio.transmit(noise_drive(bench))
        radio.capture(512)
    assert board.muted
    with pytest.raises(error, match=message):
        board.close()


def test_a_target_moves_by_the_clock_that_stamps_the_captures():
    mover = {"theta_deg": 0, "range_m": 8, "to": {"theta_deg": 0, "range_m": 3}}
    quiet = {"impairments": CLEAN["impairments"] | {"drift_deg_per_cpi": 0, "dc_offset_db": False}}
    scene = quiet | {"targets": [mover], "echo_dbfs": -10, "random_start": False}
    bench = starter_bench("ad9081", scene=scene)
    with (
        clock.simulated(jitter_s=0.003),
        tbmimo.emulate(bench) as board,
        open_board(board.uri, bench) as radio,
    ):
        radio.transmit(np.full((4, 256), 0.1))
        captures = [radio.capture(512, clock.now() + 0.01) for _ in range(8)]
    times_s = np.array([capture.time_s for capture in captures])
    phases = np.unwrap([np.angle(capture.samples[0].mean()) for capture in captures])
    assert np.diff(times_s).std() > 1e-3
    assert np.diff(phases) == pytest.approx(4 * np.pi * np.diff(times_s) / bench.wavelength_m, abs=0.01)
