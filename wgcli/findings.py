"""What wgcli has to say about a result that it nevertheless gives."""

from __future__ import annotations

from collections.abc import Iterable
from enum import StrEnum
from typing import Any


class Kind(StrEnum):
    """What a finding means for the figures."""

    WARNING = "warning"  # The figures stand, but the user should know this.
    DOUBT = "doubt"  # Some figures may be wrong in their printed digits.
    MISMATCH = "mismatch"  # The exact solution does not solve the problem that is posed.
    SINGULARITY = "singularity"  # The data keep the solution from being smooth.


class Finding(str):
    """A warning or a doubt. As text it reads "place: statement remedy".

    The parts let a report word it for its medium: an article leaves out the remedy, which is advice
    for whoever runs the study. Findings with one code and one subject say the same thing, though
    their places and sizes differ, and are repeats of each other.
    """

    code: str  # The sort of finding, such as "barely-stable".
    place: str  # The mesh or the config key that it is about; empty for the whole study.
    statement: str  # What was found, in whole sentences.
    remedy: str  # What the user can do about it; empty if nothing.
    kind: Kind
    subject: str  # The datum or condition concerned, if there may be several with this code.
    size: float | None  # The figure that the statement quotes, if a larger one is worse.

    def __new__(
        cls,
        code: str,
        place: object,
        statement: str,
        remedy: str = "",
        kind: Kind = Kind.WARNING,
        subject: str = "",
        size: float | None = None,
    ) -> Finding:
        text = f"{statement} {remedy}" if remedy else statement
        finding = super().__new__(cls, f"{place}: {text}" if place else text)
        finding.code, finding.place = code, str(place)
        finding.statement, finding.remedy = statement, remedy
        finding.kind, finding.subject = Kind(kind), subject
        finding.size = None if size is None else float(size)
        return finding

    def __reduce__(self) -> tuple[Any, ...]:
        parts = (self.code, self.place, self.statement, self.remedy)
        return Finding, (*parts, self.kind, self.subject, self.size)

    @property
    def topic(self) -> tuple[str, str]:
        """What repeats have in common."""
        return self.code, self.subject


def of_kind(findings: Iterable[Finding], *kinds: Kind) -> tuple[Finding, ...]:
    return tuple(finding for finding in findings if finding.kind in kinds)
