"""The table of boards."""

from typing import Any

from tbmimo.hw.boards.ad9361 import Fmcomms2, Fmcomms5, Pluto
from tbmimo.hw.boards.adrv9009 import Zu11eg
from tbmimo.hw.boards.board import Board
from tbmimo.hw.boards.limits import (
    Limits,
    buffer_violations,
    ceiling_violations,
    not_stock,
    port_violations,
    setting_violations,
)
from tbmimo.hw.boards.mxfe import Ad9081
from tbmimo.hw.boards.phaser import Phaser
from tbmimo.hw.boards.phaser_fmcw import SweptPhaser
from tbmimo.hw.boards.phaser_front import has_front_end
from tbmimo.hw.boards.quad import QuadMxfe
from tbmimo.model.config.schema import BenchConfig
from tbmimo.model.errors import HardwareError, InputError
from tbmimo.model.ramps import is_swept

BOARDS: dict[str, type[Board]] = {
    board.name: board for board in (Pluto, Fmcomms2, Fmcomms5, Zu11eg, Ad9081, QuadMxfe, Phaser)
}


def board_type(name: str) -> type[Board]:
    if name not in BOARDS:
        raise InputError(f"{name} is not a board. Set radio.board to one of {', '.join(BOARDS)}.")
    return BOARDS[name]


def driver_for(config: BenchConfig) -> type[Board]:
    """The config's board, in the mode that its waveform needs."""
    board = board_type(config.radio.board)
    return SweptPhaser if board is Phaser and is_swept(config) else board


def board_limits(name: str) -> Limits:
    """What the named board can do."""
    return board_type(name).limits


def violations(config: BenchConfig, period: int = 0, capture_samples: int = 0) -> list[str]:
    """Every limit that the config breaks, each with its remedy. On `sim` only the power ceiling holds."""
    found = list(ceiling_violations(config.radio))
    if config.radio.steer_deg is not None and not (
        config.radio.board in ("phaser", "sim") and is_swept(config)
    ):
        found.append("radio.steer_deg is for a phaser with waveform.kind: fmcw. Remove it.")
    if config.radio.board == "sim":
        return found
    board = driver_for(config)
    if is_swept(config) and board is not SweptPhaser:
        found.append(
            f"A {board.name} cannot sweep its carrier; only a phaser can. Remove waveform.kind: fmcw."
        )
    limits = board.limits_at(config.radio.sample_rate_hz)
    if config.radio.calibration_board and board is not QuadMxfe:
        found.append(f"radio.calibration_board is for quad-mxfe; a {board.name} has none. Remove it.")
    ports = list(port_violations(config, limits.tx_ports, limits.rx_ports))
    return [
        *found,
        *setting_violations(config, limits),
        *(ports or board.own_violations(config)),
        *buffer_violations(board.name, limits, period, capture_samples),
    ]


def cautions(config: BenchConfig) -> list[str]:
    """What the config needs of a board beyond ADI's stock images."""
    radio = config.radio
    if radio.board == "sim":
        return []
    return list(not_stock(radio.board, board_limits(radio.board), radio.sample_rate_hz))


def identify(context: Any, uri: str) -> type[Board]:
    """The board that a libiio context belongs to."""
    # A Phaser's Pluto is a Pluto, unless the front end is at the same address.
    if Phaser.matches(context) and has_front_end(context):
        return Phaser
    for board in BOARDS.values():
        if board.matches(context):
            return board
    if has_front_end(context):
        raise HardwareError(
            f"{uri} is a Phaser's Raspberry Pi. "
            "Give the address of its Pluto, and this one as radio.control_uri."
        )
    devices = ", ".join(device.name or device.id for device in context.devices) or "none"
    raise HardwareError(
        f"{uri} is none of {', '.join(BOARDS)}; its devices are {devices}. "
        "Check the address, and that the board booted the image for its radio."
    )


def open_as(board: type[Board], context: Any, uri: str) -> Board:
    """The context as this board, if that is what it is."""
    if not board.matches(context):
        found = identify(context, uri).name
        raise HardwareError(
            f"The config is for {board.name}, but {uri} is {found}. "
            f"Check the address, or start from `tbmimo init {found}`."
        )
    return board(context, uri)
