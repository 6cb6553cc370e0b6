import numpy as np

from tbmimo.hw.boards.samples import slipped, to_codes


def test_codes_are_rounded_and_never_wrap():
    drive = np.array([[1 - 1j, 0.9 / 32768, 0.6 / 2048]])
    assert to_codes(drive, 16).tolist() == [[32767 - 32768j, 1, 10]]
    assert to_codes(drive, 12).tolist() == [[32752 - 32768j, 0, 16]]


def test_missing_samples_show_but_noise_and_moving_targets_do_not():
    rng = np.random.default_rng(0)
    pulse, time = np.exp(2j * np.pi * rng.random(128)), np.arange(128 * 9)
    noise = rng.standard_normal((1, len(time), 2)) @ [1, 1j]
    steady = np.tile(pulse, 9) + 0.1 * noise
    # Equal echoes whose relative phase reverses between the first period and the last.
    beating = steady + np.tile(np.roll(pulse, 7), 9) * np.exp(1j * np.pi * (time // 128) / 8)
    assert [slipped(block, 128) for block in (steady, noise, beating, 0 * noise)] == [False] * 4
    assert slipped(np.delete(steady, 500, axis=1), 128)
