"""Running studies from start to files."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from pathlib import Path

from tbmimo.model.errors import InputError
from tbmimo.pipeline.workers import Workers
from tbmimo.recordings.destination import check_destination, drafted
from tbmimo.studies.cases import Case, blocks_of
from tbmimo.studies.catalogue import Study
from tbmimo.studies.journal import Journal
from tbmimo.studies.scoring import Score, score_block
from tbmimo.studies.summary import Row, rows_of, write_csv


class Run:
    """Studies that are run together. In a folder, it goes on from where a run of that name stopped."""

    def __init__(self, name: str, studies: Sequence[Study], folder: Path | None, force: bool) -> None:
        self.studies, self._folder, self._force = studies, folder, force
        try:
            if folder is not None:
                folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {folder}: {error.strerror}. Name another.") from error
        for study in studies:
            for path in self.paths(study):
                check_destination(path, force)
        cases = {case: study.config.trials for study in studies for case in study.cases}
        self._blocks = [block for case, trials in cases.items() for block in blocks_of(case, trials)]
        self._journal = Journal(folder and folder / f"{name}.unfinished", self._blocks, force)

    @property
    def trials(self) -> int:
        """Of all cases together. A trial is one draw, tried with every method at every SNR."""
        return sum(len(block.trials) for block in self._blocks)

    @property
    def trials_done(self) -> int:
        return sum(map(len, self._journal.done))

    def paths(self, study: Study) -> list[Path]:
        """The study's table, then its plots."""
        names = [f"{study.name}.csv", *(f"{study.name}-{plot}.png" for plot in study.plots)]
        return [] if self._folder is None else [self._folder / name for name in names]

    def complete(self, workers: Workers, advance: Callable[[int], None]) -> list[list[Row]]:
        """Run the trials that are left and write all files. Returns each study's rows."""
        try:
            for scores in workers.map(score_block, self._blocks[len(self._journal.done) :]):
                self._journal.append(scores)
                advance(len(scores))
                if self._folder is not None:
                    # Slow to import, so it is done while the workers are busy.
                    import tbmimo.studies.plots  # noqa: F401
        finally:
            if not self._journal.done:
                self._journal.remove()
        by_case: dict[Case, list[Score]] = defaultdict(list)
        for block, scores in zip(self._blocks, self._journal.done, strict=True):
            by_case[block.case] += scores
        tables = [
            [row for case in study.cases for row in rows_of(case, by_case[case])] for study in self.studies
        ]
        for study, rows in zip(self.studies, tables, strict=True):
            if self._folder is not None:
                self._write(study, rows)
        self._journal.remove()
        return tables

    def _write(self, study: Study, rows: Sequence[Row]) -> None:
        from tbmimo.studies.plots import draw, write_png

        table, *pictures = self.paths(study)
        with drafted(table, self._force) as draft:
            write_csv(draft, rows)
        for plot, picture in zip(study.plots, pictures, strict=True):
            with drafted(picture, self._force) as draft:
                write_png(draft, draw(study, rows, plot))
