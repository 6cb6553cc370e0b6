"""Commented, working configs: one YAML file for each board."""

from pathlib import Path

from tbmimo.model.errors import InputError


def starter_path(board: str) -> Path:
    """The starter config of a board, named in any letter case."""
    starters = {path.stem: path for path in sorted(Path(__file__).parent.glob("*.yaml"))}
    if board.lower() not in starters:
        raise InputError(f"There is no board {board!r}. Choose one of {', '.join(starters)}.")
    return starters[board.lower()]
