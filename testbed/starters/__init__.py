"""Commented, working configs: one YAML file for each board, and what a room changes in it."""

import re
from pathlib import Path

from tbmimo.model.errors import InputError

_FOLDER = Path(__file__).parent
#: Enough to lift a person at 10 m well over a lab's interference, and 10 dB short of the ceiling.
ROOM_TX_GAIN_DB = -20


def starter_path(board: str) -> Path:
    """The starter config of a board, named in any letter case."""
    starters = {path.stem: path for path in sorted(_FOLDER.glob("*.yaml")) if "." not in path.stem}
    if board.lower() not in starters:
        raise InputError(f"There is no board {board!r}. Choose one of {', '.join(starters)}.")
    return starters[board.lower()]


def starter_text(board: str, room: bool = False) -> str:
    """With `room`, the sections of BOARD.room.yaml replace the starter's own, and the lab ends its scene."""
    path = starter_path(board)
    text = path.read_text(encoding="utf-8")
    if not room:
        return text
    changes = _sections(path.with_suffix(".room.yaml").read_text(encoding="utf-8"))
    sections = _sections(text) | changes
    sections["scene"] = (
        sections.pop("scene") + "\n" + (_FOLDER / "lab.scene.yaml").read_text(encoding="utf-8")
    )
    return re.sub(r"(?m)^(  tx_gain_db: )-\d+", rf"\g<1>{ROOM_TX_GAIN_DB}", "\n\n".join(sections.values()))


def _sections(text: str) -> dict[str, str]:
    """The paragraphs of a starter, each under its last top-level key."""
    paragraphs = text.strip().split("\n\n")
    return {["", *re.findall(r"(?m)^(\w+):", paragraph)][-1]: paragraph for paragraph in paragraphs}
