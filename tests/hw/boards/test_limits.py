import subprocess
import sys
from typing import get_args

import numpy as np
import pytest

from support.boards import NAMES, starter, starter_bench
from tbmimo.hw.boards import board_limits, open_board, violations
from tbmimo.hw.sim.emulator.board import FAMILIES
from tbmimo.model.config.radio import BoardName
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import InputError
from tbmimo.model.wiring import wiring_of
from tbmimo.pipeline.planning import plan_header


def broken(name, period=0, samples=0, **changes):
    return violations(BenchConfig.model_validate(starter(name, **changes)), period, samples)


def test_config_drivers_and_emulator_know_the_same_boards():
    assert set(get_args(BoardName)) - {"sim"} == set(NAMES) == set(FAMILIES)


@pytest.mark.parametrize("name", NAMES)
def test_starter_fits_its_board_at_low_power_with_a_far_scene(name):
    header = plan_header(starter_bench(name))
    bench, config, period = header.bench, header.bench.config, header.plan.period
    assert violations(config, period, (config.timing.pulses + 1) * period) == []
    assert config.radio.tx_gain_db <= -30
    far_m = 2 * bench.geometry.diameter**2 * bench.wavelength_m
    assert all(
        abs(t.theta_deg) <= 20 and far_m < t.range_m < config.range.max_m for t in config.scene.targets
    )
    # Without a calibration the transmit array alone gives the angle.
    assert np.diff(np.sort(bench.geometry.elements[:, 0])).max() < 0.5 / np.sin(np.radians(25))
    has_reference = wiring_of(config).reference_row is not None
    assert has_reference == (name not in ("pluto", "fmcomms2", "phaser"))


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("pluto", {"radio": {"tx_gain_db": -9}}, "above the ceiling"),
        ("pluto", {"radio": {"sample_rate_hz": 40e6}}, "sample_rate_hz is 4e+07"),
        ("pluto", {"carrier_hz": None}, "Add carrier_hz"),
        ("fmcomms2", {"carrier_hz": 5.8e9, "radio": {"rx_gain_db": 70}}, "between -10 and 62"),
        ("fmcomms2", {"radio": {"rx_ports": [0, 2]}}, "receive port 2"),
        ("fmcomms2", {"radio": {"tx_ports": [0]}}, "2 distinct transmit elements"),
        ("ad9081", {"radio": {"rx_gain_db": 20}}, "allows only 0"),
        ("quad-mxfe", {"carrier_hz": 2.4e9}, "no quad-mxfe receives"),
        ("phaser", {"radio": {"rx_ports": [0, 1]}}, "one of each"),
        ("phaser", {"carrier_hz": 2.4e9}, "carrier_hz is 2.4e+09"),
    ],
)
def test_each_limit_is_named(name, changes, words):
    (message,) = broken(name, **changes)
    assert words in message


def test_all_violations_come_at_once_and_the_suggested_pulses_fit():
    ceiling, period, capture = broken("quad-mxfe", 20_000, 40_000, radio={"tx_gain_db": 0})
    assert ("ceiling" in ceiling, "16384" in period, "32768" in capture) == (True, True, True)
    assert "timing.pulses to 15" in broken("quad-mxfe", 2048, 33 * 2048)[0]
    assert broken("quad-mxfe", 2048, 16 * 2048) == []


def test_ceiling_is_enforced_before_any_connection():
    with pytest.raises(InputError, match="ceiling"):
        open_board("ip:127.0.0.1:0", starter_bench("pluto", radio={"tx_gain_db": 0}))


def test_limits_need_no_libiio():
    code = "import sys; sys.modules['iio'] = None; import tbmimo.hw.boards as b; b.board_limits('phaser')"
    subprocess.run([sys.executable, "-c", code], check=True)
    with pytest.raises(InputError, match="not a board"):
        board_limits("sim")
