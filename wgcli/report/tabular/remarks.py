"""The sentences below a table."""

from collections.abc import Sequence

from wgcli.findings import Finding
from wgcli.method import ESTIMATOR
from wgcli.report.tabular.digits import format_rate, format_value
from wgcli.report.tabular.grid import MARK
from wgcli.report.typeset import Text, escape_latex, phrase
from wgcli.study.results.findings import merge_repeats, restore, without_remedy
from wgcli.study.results.rates import fitted_levels, superconvergence
from wgcli.study.results.schema import (
    SOLUTION,
    Level,
    Run,
    accuracy,
    is_adaptive,
    name_levels,
)

_LEGEND = f"A figure marked {MARK} may be wrong in its printed digits, and gives no rate."
_ENDINGS = {"failed": "failed", "interrupted": "was interrupted", "running": "is under way"}


def worded(finding: Finding) -> Text:
    """The whole text, but in LaTeX without the remedy, which is no advice for a paper's reader."""
    return Text(finding, escape_latex(without_remedy(finding)))


def doubt_remarks(levels: Sequence[Level], shows_solution: bool = True) -> list[str]:
    """What the mark means, if the table has one, and each reason with its figures and levels."""
    remarks, figures = [], {name for level in levels for name in level.get("uncertain", {})}
    if figures - {SOLUTION} or (figures and shows_solution):
        remarks.append(_LEGEND)
    for repeats in merge_repeats(levels, _doubts_of):
        names: list[str] = []
        for level, finding in zip(repeats.levels, repeats.findings, strict=True):
            names += [name for name, why in level["uncertain"].items() if why == finding]
        where = f" on {name_levels(repeats.levels, levels)}" if len(levels) > 1 else ""
        lead = f"In doubt{where} ({', '.join(dict.fromkeys(names))}): "
        remarks.append(phrase(lead, worded(repeats.worst)))
    return remarks


def _doubts_of(level: Level) -> list[Finding]:
    return restore(level, level.get("uncertain", {}).values())


def relative_remarks(levels: Sequence[Level]) -> list[str]:
    """Why a relative error is missing where there is an error."""
    norms = dict.fromkeys(
        norm
        for level in levels
        for norm, error in level.get("relative_errors", {}).items()
        if error is None and level["errors"].get(norm) is not None
    )
    why = "that norm of u is zero, or could not be integrated"
    return [f"There is no relative error in {', '.join(norms)}: {why}."] if norms else []


def run_remarks(run: Run, rate_by: str) -> list[str]:
    """Remarks on a run's rates, estimates and fit."""
    remarks = list(filter(None, [superconvergence(run, rate_by)]))
    if run["estimated"] and run["levels"]:
        if reference := run["levels"][-1].get("reference"):
            remarks.append(f"Errors are estimated against the solution with {reference}.")
        elif list(run["expected"]) != [ESTIMATOR]:
            remarks.append("No errors are estimated: the domain changes from level to level.")
        if (limit := run["integral"]["extrapolated"]) is not None:
            order = format_rate(run["integral"]["order"])
            error = run["integral"].get("accuracy", accuracy(run["levels"][-3:], "integral"))
            value = format_value(limit, error)
            remarks.append(f"Richardson extrapolation of the integral: {value} (order {order}).")
    if is_adaptive(run) and len(fitted := fitted_levels(run)) > 1:
        steps = f"steps {fitted[0]['step']} to {fitted[-1]['step']}"
        remarks.append(f"The orders are fitted over the last decade of unknowns, {steps}.")
    return remarks


def ending_remarks(run: Run) -> list[str]:
    if run["status"] == "done":
        return []
    count = f"{len(run['levels'])}" + ("" if is_adaptive(run) else f" of {len(run['meshes'])}")
    return [f"Incomplete: the run {_ENDINGS[run['status']]} after {count} levels."]


def merged_remarks(by_run: Sequence[tuple[str, list[str]]]) -> list[str]:
    """Each remark once. One that only some of the runs have begins with their labels."""
    labels_of: dict[str, list[str]] = {}
    for label, remarks in by_run:
        for remark in dict.fromkeys(remarks):
            labels_of.setdefault(remark, []).append(label)
    merged = []
    for remark, labels in labels_of.items():
        if remark == _LEGEND or len(labels) == len(by_run):
            merged.append(remark)
        else:
            merged.append(phrase(phrase(*labels, between="; "), remark, between=": "))
    return merged
