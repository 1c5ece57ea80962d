"""Whether the last observed rates reach the expected ones, and what may be the cause if not."""

from wgcli.galerkin.method import ESTIMATOR
from wgcli.study.results.rates import at_round_off, by_size, last_rate
from wgcli.study.results.regimes import is_convective
from wgcli.study.results.schema import (
    SOLUTION,
    Finding,
    Level,
    Run,
    Verdict,
    doubt,
    is_adaptive,
    name_levels,
    run_title,
)
from wgcli.study.results.traits import degree_series

# An error within this factor of its floor has round-off in its leading digits.
NEAR_ROUND_OFF = 100.0
FEW_CELLS_PER_SIDE = 16  # below this, rates on the families have often not set in
_RISE = 0.05  # of a rate from one level to the next: clear in its two printed decimals
_EXACT = "the {} error is at round-off, which counts as exact"


def judge(runs: list[Run], rate_by: str, tolerance: float) -> Verdict:
    """A run passes if it finished, nothing is in doubt, and each norm is exact or has its order.

    A degree study has no orders: there the errors must fall as k rises.
    """
    findings: list[Finding] = []
    causes: list[str] = []
    lower = {p: q for series in degree_series(runs) for p, q in _lower_degrees(series).items()}
    for index, run in enumerate(runs):
        levels = by_size(run, rate_by)
        is_exact = is_adaptive(run) and at_round_off(levels[-1], ESTIMATOR)
        if run["status"] != "done" or (len(levels) < 2 and not is_exact and not lower):
            why = "one level gives no rate" if run["status"] == "done" else "it did not finish"
            findings.append(_finding(index, run, None, None, False, why))
            continue
        if why := _distrust(levels, SOLUTION):
            findings.append(_finding(index, run, None, None, False, why))
        for norm in run["expected"]:
            if why := _distrust(levels, norm):
                findings.append(_finding(index, run, norm, None, False, why))
                continue
            if lower:
                if (place := lower[index]) is not None and runs[place]["levels"]:
                    outcome = _falls(run, runs[place], norm)
                    findings.append(_finding(index, run, norm, None, *outcome))
                continue
            rate, passed, text = _judge_norm(run, levels, norm, rate_by, tolerance)
            findings.append(_finding(index, run, norm, rate, passed, text))
            if not passed:
                causes += _causes(run, levels, norm, rate_by)
    return {
        "passed": bool(findings) and all(finding["passed"] for finding in findings),
        "tolerance": tolerance,
        "findings": findings,
        "causes": list(dict.fromkeys(causes)),
    }


def criterion(runs: list[Run], verdict: Verdict) -> str:
    """What a study that passes has shown."""
    if degree_series(runs):
        return "the errors fall as k rises"
    return f"no rate falls short by more than {verdict['tolerance']:g}"


def caveats(verdict: Verdict) -> list[str]:
    """A sentence for each run that passed a check which errors that do not shrink would pass."""
    norms_by_run: dict[str, list[str]] = {}
    for finding in verdict["findings"]:
        is_rated = finding["passed"] and finding["rate"] is not None
        if is_rated and (finding["expected"] or 0) <= verdict["tolerance"]:
            title = finding["message"].rpartition(": ")[0]
            norms_by_run.setdefault(title, []).append(str(finding["norm"]))
    return [
        f"{title}: the check does not show convergence in {', '.join(norms)}, where a rate of 0 "
        "is enough to pass. Set 'expect' to ask for more."
        for title, norms in norms_by_run.items()
    ]


def _finding(
    index: int, run: Run, norm: str | None, rate: float | None, passed: bool, text: str
) -> Finding:
    return {
        "run": index,
        "norm": norm,
        "rate": rate,
        "expected": run["expected"][norm] if norm else None,
        "passed": passed,
        "message": f"{run_title(run)}: {text}.",
    }


def _distrust(levels: list[Level], figure: str) -> str:
    """Why a norm or the SOLUTION cannot be judged, with the finest level's reason; or nothing."""
    if any(level["errors"].get(figure, 0.0) is None for level in levels):
        return f"the {figure} error is not estimated, since the domain changes from level to level"
    if not (marked := [level for level in levels if doubt(level, figure)]):
        return ""
    subject = figure if figure == SOLUTION else f"{figure} error"
    reason = doubt(marked[-1], figure).removesuffix(".")
    return f"the {subject} is in doubt on {name_levels(marked, levels)}. {reason}"


def _judge_norm(
    run: Run, levels: list[Level], norm: str, rate_by: str, tolerance: float
) -> tuple[float | None, bool, str]:
    """The last rate, whether it passes, and that in words."""
    expected = run["expected"][norm]
    if at_round_off(levels[-1], norm):
        return None, True, _EXACT.format(norm)
    rate = last_rate(run, levels, norm, rate_by)
    if rate is None:
        return None, False, f"no {norm} rate could be formed, so nothing shows convergence"
    passed = rate >= expected - tolerance
    outcome = "meets" if passed else "falls short of"
    return rate, passed, f"the {norm} rate {rate:.2f} {outcome} the expected {expected:.2f}"


def _lower_degrees(series: list[int]) -> dict[int, int | None]:
    """What each is compared with: two back, since by symmetry one degree may add nothing."""
    back = min(2, max(len(series) - 1, 1))
    return {place: series[i - back] if i >= back else None for i, place in enumerate(series)}


def _falls(run: Run, earlier: Run, norm: str) -> tuple[bool, str]:
    level = run["levels"][0]
    error, other = level["errors"][norm], earlier["levels"][0]["errors"][norm]
    if at_round_off(level, norm):
        return True, _EXACT.format(norm)
    passed = error is not None and other is not None and error < other
    return passed, f"the {norm} error is {'not ' * (not passed)}below that of k = {earlier['k']}"


def _causes(run: Run, levels: list[Level], norm: str, rate_by: str) -> list[str]:
    finest, k, q = levels[-1], run["k"], run["q"]
    causes = []
    if k == 0:
        causes.append("With k = 0 the method does not converge.")
    elif q < k and run["scheme"] == "auto-stabilized":
        causes.append("With q < k the order is only q. Take 'scheme: projected', or q = k.")
    elif q < k - 1:
        causes.append("With q < k - 1 the order is only q + 1. Take q = k - 1.")
    if is_convective(finest):
        causes.append(
            "Convection dominates, which can cost half an order, and all of it at a layer that the "
            "mesh does not resolve or on closed streamlines. Set 'expect', or use 'mesh.breaks'."
        )
    if "eigenvalue_gap" in finest:
        causes.append("The reaction is at or near an eigenvalue, where rates come late or never.")
    if is_adaptive(run):
        causes.append(
            "An adaptive run takes on its order late, the later the more singular its solution "
            "and the higher k. Let it go to more unknowns, or set 'expect'."
        )
        if norm.startswith("l2"):
            causes.append("The estimator aims at the energy, so the l2 error may lag.")
    elif finest["reentrant_corner"]:
        causes.append(
            "The domain has a re-entrant corner, where a solution is usually singular: rates near "
            "2/3 and 4/3 on the L-shape, whatever k. Set 'expect', or use 'mesh.grading' or "
            "'mesh.adapt'."
        )
    elif run["estimated"]:
        causes.append(
            "A solution that comes from given data is seldom smooth at corners, even convex ones, "
            "and that limits the order for higher k. Set 'expect'."
        )
    if (finest["errors"][norm] or 0.0) < NEAR_ROUND_OFF * finest["floors"][norm]:
        causes.append(
            f"The {norm} error is near round-off on {finest['mesh']}. Use coarser levels."
        )
    is_coarse = finest["cells"] ** (1 / finest["dim"]) < FEW_CELLS_PER_SIDE or _rising(run, norm)
    if is_coarse and not is_adaptive(run):
        causes.append(
            f"{finest['mesh']} may have too few cells ({finest['cells']:,}) for the rates to have "
            "settled. Add a finer level."
        )
    if norm == "h1_discrete" and finest["short_faces"]:
        causes.append("h1_discrete means little on a mesh with very short faces.")
    if rate_by == "h" and run["family"] in ("voronoi", "agglomerated"):
        causes.append("The largest diameter is erratic on random meshes. Try 'rate_by: cells'.")
    return causes


def _rising(run: Run, norm: str) -> bool:
    """Whether the last rate is clearly above the one before."""
    rates = [rate for level in run["levels"] if (rate := level["rates"][norm]) is not None]
    return len(rates) >= 2 and rates[-1] > rates[-2] + _RISE
