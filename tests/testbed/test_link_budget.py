"""`init --room`, and what `check` says of a room."""

import re

import numpy as np
import pytest

from support.boards import NAMES, room_starter, starter
from support.chain import first_frame
from support.tools import make_bench, tbmimo
from tbmimo.checking import check_bench


def lost_in_leakage(config):
    return [text for text in check_bench(make_bench(**config)).warnings if "from the leakage" in text]


@pytest.mark.parametrize("board", ["sim", *NAMES])
def test_every_room_starter_passes_its_check_and_keeps_its_boards_ports(board):
    config, plain = room_starter(board), starter(board)
    assert not check_bench(make_bench(**config)).violations
    assert config["scene"]["room"]["size_m"] == [8, 12, 3]
    assert config["radio"]["tx_gain_db"] == -20
    assert config["radio"].get("rx_ports") == plain["radio"].get("rx_ports")


def test_init_prints_a_room_that_check_reads(tmp_path):
    (tmp_path / "bench.yaml").write_text(tbmimo("init", "quad-mxfe", "--room").stdout)
    text = " ".join(tbmimo("check", tmp_path / "bench.yaml").stdout.split())
    # -13 dBm + 12 dBi + 20 log 0.0937 m - 33 dB - 40 log 5 m; and -13 dBm - 35 dB, over -20 dBm.
    assert "Echo of 1 square metre -83 dBm from 5 m" in text
    assert "Leakage -28 dBFS on the nearest path, 34 dB above" in text


def test_the_budgets_snr_is_the_simulators():
    def gates(**scene):
        quiet = {"channel_errors": False, "leakage_db": False, "pattern_db": 0, "ripple_db": False}
        room = {"scatterers": 0, "bounce": False, "shadow": False}
        scene = {"room": room, "interference": [], "impairments": quiet, "quantise": False} | scene
        bench = make_bench(**room_starter("ad9081", scene=scene))
        return bench, first_frame(bench).gates

    bench, empty = gates(targets=[])
    echo = gates(targets=[{"theta_deg": 0, "range_m": 5}])[1] - empty
    snr_db = 10 * np.log10(
        np.sum(np.abs(echo) ** 2, axis=(1, 2, 3, 4)).max() / empty[-5:].var(axis=-1).mean()
    )
    stated = re.search(r"(\d+) dB over the noise", check_bench(bench).figures["Echo of 1 square metre"])
    assert int(stated[1]) == pytest.approx(snr_db, abs=2.5)


def test_a_target_that_neither_range_nor_speed_parts_from_the_leakage_is_named():
    still = {"theta_deg": 0, "range_m": 6}
    (warning,) = lost_in_leakage(room_starter("fmcomms5", scene={"targets": [still]}))
    assert "scene.targets[0]" in warning
    assert "a range of 12.2 m" in warning
    assert not lost_in_leakage(room_starter("fmcomms5"))
    assert lost_in_leakage(room_starter("fmcomms5", timing={"captures": 1}, detection={"moving_only": False}))
    assert not lost_in_leakage(room_starter("quad-mxfe", scene={"targets": [still]}))
    assert not lost_in_leakage(room_starter("fmcomms5", scene={"targets": [still | {"rcs_db": 15}]}))
    assert not lost_in_leakage(starter("fmcomms5", scene={"targets": [still | {"velocity_mps": 200}]}))
    assert lost_in_leakage(starter("fmcomms5", scene={"targets": [still]}))
    assert lost_in_leakage(starter("pluto", scene={"targets": []}, range={"max_m": 12}))
