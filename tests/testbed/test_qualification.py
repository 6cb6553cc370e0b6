import pytest

import tbmimo as api
from support.boards import NAMES, starter_bench, starter_file
from support.tools import tbmimo
from tbmimo.live import open_radio
from tbmimo.qualification import Qualification


def qualify(name, fault=None, **scene):
    bench = starter_bench(name, scene=scene, radio={"timeout_s": 1 if fault == "hang" else 5})
    with api.emulate(bench) as board:
        if fault:
            board.inject(fault, after_reads=3)
        radio, header = open_radio(board.uri, bench)
        with radio:
            checks = list(Qualification(radio, header, 4).run())
        assert board.muted
    return {check.name: check for check in checks}


@pytest.mark.parametrize("name", NAMES)
def test_a_healthy_board_passes(name):
    checks = qualify(name)
    assert {name: check.verdict for name, check in checks.items() if check.verdict != "pass"} == {
        "Port order": "skipped"
    }
    assert {
        "Ports",
        "Noise floor",
        "Clipping headroom",
        "Alignment",
        "Phase stability",
        "Orthogonality",
        "Mute",
    } < {*checks}


@pytest.mark.parametrize(
    ("board", "impairments", "name", "words"),
    [
        ("fmcomms5", {"dead_tx_ports": [2]}, "Ports", "TX port 2 is dead"),
        ("fmcomms5", {"dead_rx_ports": [1]}, "Ports", "RX port 1 is dead"),
        ("fmcomms5", {"dead_rx_ports": [3]}, "Alignment", "does not reach RX port 3"),
        ("fmcomms5", {"swapped_rx_ports": [[0, 3]]}, "Ports", "RX port 3 hears more than the reference"),
        ("pluto", {"dead_tx_ports": [0]}, "Ports", "TX port 0 is dead"),
        ("pluto", {"extra_rx_gain_db": {1: 30}}, "Clipping headroom", "RX port 1 clips"),
        ("pluto", {"drift_deg_per_cpi": 5}, "Common drift", "drifts"),
        ("pluto", {"iq_image_db": -15}, "IQ image", "IQ imbalance"),
        ("pluto", {"dc_offset_db": -15}, "DC offset", "DC offset"),
    ],
)
def test_each_analogue_fault_is_named(board, impairments, name, words):
    checks = qualify(board, impairments=impairments)
    assert checks[name].verdict != "pass"
    assert words in checks[name].note
    assert name == "Ports" or "is dead." not in checks["Ports"].note


def test_paired_cables_show_swapped_ports():
    assert qualify("fmcomms5", loopback="pairs")["Ports"].verdict == "pass"
    ports = qualify("fmcomms5", loopback="pairs", impairments={"swapped_tx_ports": [[1, 2]]})["Ports"]
    assert ports.verdict == "FAIL"
    assert "TX port 1 arrives on RX port 2, not 1" in ports.note


def test_a_noisy_receiver_fails():
    assert qualify("pluto", noise_dbfs=-25)["Noise floor"].verdict == "FAIL"


@pytest.mark.parametrize(
    ("fault", "words"),
    [
        ("drop_link", "dropped"),
        ("hang", "hung"),
        ("short_read", "short read"),
        ("reboot", "rebooted"),
        ("overflow", "overflow"),
    ],
)
def test_each_fault_of_the_link_is_named(fault, words):
    link = qualify("fmcomms5", fault)["Link"]
    assert link.verdict == "FAIL"
    assert words in link.note


def test_the_command_reports_and_exits_by_its_verdict(tmp_path):
    config = starter_file(tmp_path, "pluto")
    with api.emulate(config) as board:
        command = (
            "qualify",
            board.uri,
            "--config",
            config,
            "--cpis",
            4,
            "-o",
            tmp_path / "report.html",
            "--force",
        )
        assert "The bench passes." in tbmimo(*command).stdout
        board.inject("stuck_transmitter", after_reads=2)
        assert "MAY STILL BE ON" in tbmimo(*command, code=3).stderr
    page = (tmp_path / "report.html").read_text()
    assert "MAY STILL BE ON" in page
    assert "pyadi-iio 0.0.21" in page
