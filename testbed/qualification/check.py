"""One line of the report."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

Verdict: TypeAlias = Literal["pass", "warn", "FAIL", "skipped"]


@dataclass(frozen=True)
class Check:
    name: str
    figure: str
    verdict: Verdict
    #: What is wrong or could not be seen, and what to do.
    note: str = ""
    #: Beyond what it warns, and beyond what it fails, in words. Empty where it never does.
    limits: tuple[str, str] = ("", "")


def graded(name: str, figure: str, value: float, limits: tuple[float, float], unit: str, note: str) -> Check:
    """`limits` are the most that passes, and the most that only earns a warning, in `unit`."""
    warns, fails = (f"{limit:g} {unit}" for limit in limits)
    stated = ("" if warns == fails else warns, fails)
    if value <= limits[0]:
        return Check(name, figure, "pass", "", stated)
    return Check(name, figure, "warn" if value <= limits[1] else "FAIL", note, stated)
