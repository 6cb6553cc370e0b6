"""What a check, a qualification or a calibration found."""

from dataclasses import dataclass, field

from tbmimo.model.tables import table


@dataclass(repr=False)
class Findings:
    """Figures for people to read, and what speaks against them. Printing it gives them as a table.

    Attributes:
        figures: Each figure's name, and its value in words.
        warnings: Reasons for doubt, each with its remedy.
        violations: What fails, each with its remedy.
        verdicts: From `qualify`, for each figure: "pass", "warn", "FAIL" or "skipped".
    """

    figures: dict[str, str] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    violations: list[str] = field(default_factory=list)
    verdicts: dict[str, str] = field(default_factory=dict)

    @property
    def verdict(self) -> str:
        """One of "pass", "usable, with doubts" and "FAIL"."""
        return "FAIL" if self.violations else "usable, with doubts" if self.warnings else "pass"

    def __repr__(self) -> str:
        return f"<Findings: {self.verdict}; {len(self.figures)} figures, {len(self.warnings)} warnings>"

    def __str__(self) -> str:
        rows = [(name, self.verdicts.get(name, ""), figure) for name, figure in self.figures.items()]
        rows.append(("Verdict", self.verdict, "") if self.verdicts else ("Verdict", "", self.verdict))
        notes = (*(f"warning: {text}" for text in self.warnings), *(f"error: {t}" for t in self.violations))
        return "\n".join([table(row if self.verdicts else row[::2] for row in rows), *notes])
