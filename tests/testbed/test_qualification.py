import re
from dataclasses import replace

import numpy as np
import pytest

import tbmimo as api
from support.boards import NAMES, starter_bench, starter_file
from support.tools import tbmimo
from tbmimo.hw.sim.emulator.fir import narrow_fir_text, parse_firs
from tbmimo.pipeline.live import open_radio
from tbmimo.qualification import Qualification
from tbmimo.qualification.effects import Effects
from tbmimo.qualification.listening import interference, listen, noise_power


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
        "Passband",
        "Continuity",
        "Transmit gain",
        "Interference",
    } < {*checks}


@pytest.mark.parametrize(
    ("board", "impairments", "name", "words"),
    [
        ("fmcomms5", {"dead_tx_ports": [2]}, "Ports", "TX port 2 is dead"),
        ("fmcomms5", {"dead_rx_ports": [1]}, "Ports", "RX port 1 is dead"),
        ("fmcomms5", {"dead_rx_ports": [3]}, "Alignment", "does not reach RX port 3"),
        ("fmcomms5", {"swapped_rx_ports": [[0, 3]]}, "Ports", "RX port 3 should hear only the reference"),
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
        passed = (tmp_path / "report.html").read_text()
        assert passed.index("The bench passes") < passed.index("<table>")
        assert re.search("Noise floor.*>-45 dBFS<.*>-30 dBFS<", passed)
        board.inject("stuck_transmitter", after_reads=2)
        assert "MAY STILL BE ON" in tbmimo(*command, code=3).stderr
    page = (tmp_path / "report.html").read_text()
    assert page.index("The bench fails") < page.index("MAY STILL BE ON") < page.index("<table>")
    assert "pyadi-iio 0.0.21" in page


def on_a_broken_board(name, step, breakage, **changes):
    """One step's checks, after `breakage` has been at the emulator behind the driver's back."""
    bench = starter_bench(name, **changes)
    with api.emulate(bench) as board:
        radio, header = open_radio(board.uri, bench)
        with radio:
            breakage(board._board.family)
            effects = Effects(radio, header, lambda: radio.capture(header.plan.capture_samples(8)))
            return {check.name: check for check in step(effects)}


def altered(side, **changes):
    def breakage(family):
        chains = getattr(family, side)
        setattr(family, side, lambda: [chains()[0], replace(chains()[1], **changes), *chains()[2:]])

    return breakage


def test_a_gain_that_reads_back_and_does_nothing_fails():
    checks = on_a_broken_board("fmcomms5", Effects.gain_steps, altered("transmitters", gain_db=-30))
    assert (checks["Transmit gain"].verdict, checks["Receive gain"].verdict) == ("FAIL", "pass")
    assert "TX port 1 does not follow" in checks["Transmit gain"].note
    checks = on_a_broken_board("fmcomms5", Effects.gain_steps, altered("receivers", gain_db=20))
    assert (checks["Transmit gain"].verdict, checks["Receive gain"].verdict) == ("pass", "FAIL")


def test_the_gain_step_never_passes_the_ceiling():
    radio = {"tx_gain_db": -46, "max_tx_gain_db": -44}
    assert "Transmit gain" not in on_a_broken_board("ad9081", Effects.gain_steps, id, radio=radio)


def test_a_filter_that_cuts_the_band_fails():
    narrow = altered("receivers", fir=parse_firs(narrow_fir_text())["INPUT"])
    check = on_a_broken_board("fmcomms2", Effects.passband, narrow)["Passband"]
    assert (check.verdict, "RX port 1 is not flat" in check.note) == ("FAIL", True)


def test_a_dma_that_cannot_keep_up_fails():
    def slow(family):
        family.dma_bytes_per_s = 2.6e9

    check = on_a_broken_board(
        "adrv9009-zu11eg", lambda effects: effects.continuity(4, np.full(4, 1e-7)), slow
    )
    assert check["Continuity"].figure == "4 of 4 captures broken"


def test_a_deaf_patch_is_named_though_the_bench_does_not_use_it():
    check = qualify("phaser", impairments={"dead_rx_ports": [6]})["Patches"]
    assert (check.verdict, check.figure, "RX port 6" in check.note) == ("FAIL", "7 of 8 hear", True)


def test_spurs_and_bursts_are_heard_and_are_not_taken_for_our_own_transmitter():
    rng = np.random.default_rng(0)
    captures = list(1e-4 * rng.standard_normal((8, 2, 16384, 2)) @ [1, 1j])
    assert interference(listen(captures, 20e6)).verdict == "pass"
    for capture in captures[:2]:
        capture[:, :6144] *= 30
    np.testing.assert_allclose(noise_power(captures, 1024), 2e-8, rtol=0.05)
    # Between two bins, where the window takes 0.7 dB.
    spur = 1e-4 * np.exp(2j * np.pi * 1.3 / 20 * np.arange(16384))
    figure = interference(listen([capture + spur for capture in captures], 20e6)).figure
    assert figure.startswith("a spur at +1.3 MHz, -81 dBFS; bursts for 9.4 % of the time")
