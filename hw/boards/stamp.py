"""A random stamp, left on the board, that tells one tuning from the next across processes.

It is kept in the phases of four silent DDS tones: FPGA registers that every board has and a reboot clears.
"""

import math
import secrets
import zlib

from tbmimo.hw.boards.attributes import Attribute, Device, require

#: Millidegrees for each step of a 12-bit word. The register has 16 bits, so a word survives its rounding.
_STEP = 360_000 / 4096


class Stamp:
    """Three random words, and a fourth that checks them against the tuning they were drawn for."""

    def __init__(self, dac: Device, tuning: str) -> None:
        self._cells: list[Attribute] = [dac.output(tone, "phase") for tone in dac.tones()[:4]]
        self._tuning = tuning

    def read(self) -> str | None:
        """The stamp, or None if the board has none for this tuning."""
        phases = [cell.number() for cell in self._cells]
        if not all(map(math.isfinite, phases)):
            return None
        *words, check = (round(phase / _STEP) for phase in phases)
        # Tones that were never stamped have phases of 0 or 90 degrees, and so even words.
        return _text(words) if words[0] % 2 and check == self._check(words) else None

    def erase(self) -> None:
        """Call this before a retune, so that a crash half-way cannot leave the old stamp standing."""
        require([self._cells[0].at(0)])

    def renew(self) -> str:
        words = [secrets.randbits(12) | 1, secrets.randbits(12), secrets.randbits(12)]
        stored = zip(self._cells, [*words, self._check(words)], strict=True)
        require(cell.at(round(word * _STEP), _STEP / 4) for cell, word in stored)
        return _text(words)

    def _check(self, words: list[int]) -> int:
        return zlib.crc32(f"{words} {self._tuning}".encode()) % 4096


def _text(words: list[int]) -> str:
    return "".join(f"{word:03x}" for word in words)
