"""The blocks of trials that are done, kept on disk so that an interrupted run can go on.

The first line is a digest of all the work. Each further line holds the scores of the next block.
"""

import hashlib
import json
from collections.abc import Sequence
from importlib.metadata import version
from itertools import groupby
from pathlib import Path

from pydantic import TypeAdapter

from tbmimo.model.errors import InputError
from tbmimo.recordings.destination import write_failure
from tbmimo.studies.cases import Block
from tbmimo.studies.scoring import Score

_LINE = TypeAdapter(tuple[int, list[Score]])


class Journal:
    """Picks up what an earlier run of the same blocks left. `force` discards that of any other run.

    With no path, the blocks are kept in memory alone.
    """

    def __init__(self, path: Path | None, blocks: Sequence[Block], force: bool) -> None:
        self.path = path
        #: The scores of the first blocks, in order.
        self.done: list[list[Score]] = []
        if path is None:
            return
        digest = hashlib.sha256(version("tbmimo").encode())
        for case, own in groupby(blocks, lambda block: block.case):
            digest.update(repr((case, [block.trials for block in own])).encode())
        heading = f"tbmimo study {digest.hexdigest()}\n".encode()
        try:
            lines = path.read_bytes().splitlines(keepends=True) if path.exists() else []
        except OSError as error:
            raise InputError(
                f"Cannot read {path}: {error.strerror}. Remove it, or use another folder."
            ) from error
        if lines[:1] == [heading]:
            self._take(lines[1 : 1 + len(blocks)])
            self._write(b"", at=sum(map(len, lines[: 1 + len(self.done)])))
        elif lines and not force:
            raise InputError(
                f"{path} holds trials made with other settings, methods, bench or tbmimo release. "
                "Restore them to go on with it, use another folder, or add `force` to start afresh."
            )
        else:
            self._write(heading, at=0)

    def append(self, scores: list[Score]) -> None:
        self._write(json.dumps([len(self.done), scores]).encode() + b"\n")
        self.done.append(scores)

    def remove(self) -> None:
        if self.path is not None:
            self.path.unlink(missing_ok=True)

    def _take(self, lines: list[bytes]) -> None:
        """Keep the lines up to the first that is torn or out of turn. The rest is run again."""
        for line in lines:
            try:
                turn, scores = _LINE.validate_python(json.loads(line))
            except ValueError:
                return
            if turn != len(self.done) or not line.endswith(b"\n"):
                return
            self.done.append(scores)

    def _write(self, data: bytes, at: int | None = None) -> None:
        if self.path is None:
            return
        try:
            with self.path.open("ab") as file:
                if at is not None:
                    file.truncate(at)
                file.write(data)
        except OSError as error:
            raise write_failure(self.path, error, "The same command then goes on from here.") from error
