"""Drivers for Analog Devices boards, through pyadi-iio. Only opening a board needs libiio."""

from tbmimo.hw.boards.catalog import board_limits, cautions, violations
from tbmimo.hw.boards.limits import Limits
from tbmimo.hw.boards.radio import mute_board, open_board

__all__ = ["Limits", "board_limits", "cautions", "mute_board", "open_board", "violations"]
