"""The Quad-MxFE's calibration board, which the driver switches."""

import numpy as np
import pytest

import tbmimo
from support.boards import attributes, starter, starter_bench, starter_file
from support.tools import tbmimo as run
from tbmimo.calibration.loopback import measure_loopback
from tbmimo.calibration.outcome import Outcome
from tbmimo.calibration.run import Run
from tbmimo.hw.boards import violations
from tbmimo.pipeline.live import open_radio
from tbmimo.qualification import Qualification

SWITCHED = {"calibration_board": True}
ATTACHED = {"loopback": "calibration_board"}


def test_loopback_calibrates_the_ports_with_no_recabling_and_puts_the_pins_back(tmp_path):
    quiet = {"impairments": {"leakage_db": False}}
    config = starter_file(tmp_path, "quad-mxfe", radio=SWITCHED, scene=ATTACHED | quiet)
    with tbmimo.emulate(config) as board, attributes(board.uri) as attribute:
        pins = [attribute("one-bit-adc-dac", f"OUTPUT voltage{index}", "raw") for index in range(4)]
        pins[3].value = "1"
        done = run("calibrate", "loopback", board.uri, "-c", config, "--cpis", 4, "-o", tmp_path / "cal.h5")
        assert "all alive and in order" in done.stdout
        assert [pin.value for pin in pins] == ["0", "0", "0", "1"]
        board.scene = board.scene.model_copy(update={"loopback": False})
        with tbmimo.open(board.uri, config, calibration=tmp_path / "cal.h5", cpis=1) as source:
            angles = [target.theta_deg for target in tbmimo.estimate(next(iter(source))).targets]
    np.testing.assert_allclose(
        angles, [t["theta_deg"] for t in starter("quad-mxfe")["scene"]["targets"]], atol=0.2
    )


@pytest.mark.parametrize(
    ("scene", "radio", "words"),
    [
        ({}, {}, "12 V supply"),
        ({}, {"reference": False}, "12 V supply"),
        (
            ATTACHED | {"impairments": {"swapped_rx_ports": [[2, 9]]}},
            {},
            "TX port 2 arrives on RX port 9, not 2",
        ),
    ],
)
def test_a_missing_board_and_crossed_cables_are_named(scene, radio, words):
    bench = starter_bench("quad-mxfe", radio=SWITCHED | radio, scene=scene)
    with tbmimo.emulate(bench) as board:
        radio, header = open_radio(board.uri, bench)
        with radio, pytest.raises(tbmimo.HardwareError, match=words):
            measure_loopback(Run(radio, header, None, 2, Outcome()))


def test_qualify_checks_the_order_of_the_ports_through_it():
    bench = starter_bench("quad-mxfe", radio=SWITCHED, scene=ATTACHED)
    with tbmimo.emulate(bench) as board:
        radio, header = open_radio(board.uri, bench)
        with radio:
            assert {check.verdict for check in Qualification(radio, header, 4).run()} == {"pass"}


def test_other_boards_have_none():
    assert "is for quad-mxfe" in violations(starter_bench("ad9081", radio=SWITCHED).config)[0]
