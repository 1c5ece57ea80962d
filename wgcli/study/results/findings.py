"""Findings as results hold them, and the repeats among those of a run's levels.

A study, a run, a level and an inspection each hold their findings twice: as whole texts under keys
such as `warnings` and `uncertain`, and in parts under `findings`. The texts say what is shown. One
whose parts are missing, as in the files of 0.1.0 and 0.2.0, is a finding with no code.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from wgcli.findings import Finding
from wgcli.study.results.schema import FindingParts, Inspection, Level, Results, Run, name_levels

Holder = Results | Run | Level | Inspection

# These codes say that flat faces seem to stand for a curve, and that they take the place of one.
FACETED, FLAT_FACES = "faceted", "flat-faces"


def as_finding(text: str) -> Finding:
    """A plain text becomes a finding with no code, which only the same text repeats."""
    return text if isinstance(text, Finding) else Finding("", "", text, subject=text)


def without_remedy(finding: Finding) -> str:
    return f"{finding.place}: {finding.statement}" if finding.place else finding.statement


def store(holder: Holder, findings: Iterable[str]) -> list[str]:
    """Put the parts of the findings under the holder's `findings`, and return their texts."""
    distinct = list(dict.fromkeys(findings))
    for finding in map(as_finding, distinct):
        parts: Any = {name: getattr(finding, name) for name in FindingParts.__annotations__}
        parts |= {"kind": finding.kind.value, "size": finite(finding.size)}
        if finding.code and parts not in holder.get("findings", []):
            holder["findings"] = [*holder.get("findings", []), parts]
    return list(map(str, distinct))


def restore(holder: Mapping[str, Any], texts: Iterable[str]) -> list[Finding]:
    """The findings for which these texts of the holder stand."""
    known = {}
    for parts in holder.get("findings", []):
        finding = Finding(**{name: parts[name] for name in FindingParts.__annotations__})
        known[str(finding)] = finding
    return [known.get(text) or as_finding(text) for text in dict.fromkeys(texts)]


def warnings_of(holder: Mapping[str, Any]) -> list[Finding]:
    """The holder's warnings. Those of a level include its doubts and mismatches."""
    return restore(holder, holder["warnings"])


def finite(value: float | None) -> float | None:
    """The value as JSON can hold it, which is None for an infinity or a NaN."""
    return float(value) if value is not None and math.isfinite(value) else None


@dataclass(frozen=True)
class Repeats:
    """Findings of one topic, each with the level on which it was made."""

    findings: list[Finding] = field(default_factory=list)
    levels: list[Level] = field(default_factory=list)

    @property
    def worst(self) -> Finding:
        """The last of the largest findings. A missing size counts as infinite, as it may be."""
        return max(reversed(self.findings), key=lambda f: math.inf if f.size is None else f.size)

    def extent(self, run: Run) -> str:
        """A sentence that names the levels concerned, if the worst finding alone would not do."""
        is_same_everywhere = len(set(self.findings)) == 1 and len(self.levels) == len(run["levels"])
        if len(self.levels) == 1 or is_same_everywhere:
            return ""
        return f"This concerns {name_levels(self.levels)}."


def merge_repeats(
    levels: Sequence[Level], findings_of: Callable[[Level], list[Finding]] = warnings_of
) -> list[Repeats]:
    """The findings of the levels by topic, in the order in which the topics first occur.

    Two findings of one level are never merged, since naming the level would not tell of both.
    """
    merged: dict[tuple[tuple[str, str], int], Repeats] = {}
    for level in levels:
        seen: Counter[tuple[str, str]] = Counter()
        for finding in findings_of(level):
            seen[finding.topic] += 1
            repeats = merged.setdefault((finding.topic, seen[finding.topic]), Repeats())
            repeats.findings.append(finding)
            repeats.levels.append(level)
    return list(merged.values())
