"""Whether a study shows convergence at the expected orders, and what may be the cause if not."""

import math

from wgcli.method import ESTIMATOR
from wgcli.study.results import Level, Run, rates, schema
from wgcli.study.results.findings import FACETED, FLAT_FACES, restore
from wgcli.study.results.rates import BEST_ORDERS
from wgcli.study.results.schema import SOLUTION, Check, Verdict
from wgcli.study.results.view import degree_series

# An error within this factor of its floor has round-off in its leading digits.
NEAR_ROUND_OFF = 100.0
FEW_CELLS_PER_SIDE = 16  # Below this, rates on the families have often not set in.
_RISE = 0.05  # A rate that rises by this from one level to the next shows it in two decimals.
# Whatever is expected, errors that fall more slowly than this cannot be told from ones that stall.
_LEAST_RATE = 0.05
# A method with no order levels off, but on coarse meshes its errors still fall at a low rate.
_LEAST_RATE_WITHOUT_THEORY = 0.5
# The errors of a degree study must fall like (k + 1)^-0.3. At the tip of a crack the power is -1.
_LEAST_ORDER_IN_K = 0.3
# A rate may pass the order of the best approximation by this. Locking and pollution fade with up to
# two orders more; but from a level that does not resolve u, any rate can come about.
_MOST_EXCESS, _MOST_EXCESS_IF_UNRESOLVED = 2.0, 0.5
_STEADY = 0.5  # Two rates that differ by less than this confirm each other.
_STALLED = 0.2  # An error with a rate below this hardly changes with the mesh.
_UNRESOLVED = 0.3  # An error above this share of the same norm of u leaves u unresolved.
_EXACT = "the {} error is at round-off, which counts as exact"

_Outcome = tuple[float | None, bool, str]  # It gives the rate judged, whether it passed, and why.


def judge(runs: list[Run], rate_by: str, tolerance: float) -> Verdict:
    """A run passes if it finished, nothing is in doubt, and each norm is exact or has its order.

    A degree study has no orders: there the errors must fall as k rises. No run passes if its exact
    solution is known not to solve its problem.
    """
    checks: list[Check] = []
    causes: list[str] = []
    series_of = {place: series for series in degree_series(runs) for place in series}
    for index, run in enumerate(runs):
        levels = rates.by_size(run, rate_by)
        is_exact = schema.is_adaptive(run) and rates.at_round_off(levels[-1], ESTIMATOR)
        if run["status"] != "done" or (len(levels) < 2 and not (is_exact or index in series_of)):
            why = "one level gives no rate." if run["status"] == "done" else "it did not finish."
            checks.append(_check(index, run, None, None, False, why))
            continue
        mismatch = _mismatch(levels)
        reasons = filter(None, [mismatch, _why_not_judged(levels, SOLUTION)])
        own = [_check(index, run, None, None, False, why) for why in reasons]
        possible_causes: list[str] = []
        for norm in run["expected"]:
            if why := _why_not_judged(levels, norm):
                own.append(_check(index, run, norm, None, False, why))
                continue
            if series_of:
                series = [runs[place] for place in series_of[index]]
                outcome = _judge_degree(series, series_of[index].index(index), norm)
            else:
                outcome = _judge_rate(run, levels, norm, rate_by, tolerance)
            if outcome:
                rate, passed, why = outcome
                own.append(_check(index, run, norm, rate, passed, f"{why}."))
                if not passed:
                    possible_causes += _possible_causes(run, levels, norm, rate_by)
        checks += own
        # A cause that is known displaces those that are only possible.
        if not mismatch and not all(check["passed"] for check in own):
            found = restore(run, run.get("warnings", []))
            known = [str(own) for own in found if own.code in (FACETED, FLAT_FACES)]
            known += levels[-1].get("singularities", [])
            causes += _method_causes(run) + (known or possible_causes)
    passed = bool(checks) and all(check["passed"] for check in checks)
    causes = list(dict.fromkeys(causes))
    return Verdict(passed=passed, tolerance=tolerance, findings=checks, causes=causes)


def _check(
    index: int, run: Run, norm: str | None, rate: float | None, passed: bool, text: str
) -> Check:
    expected, message = run["expected"][norm] if norm else None, f"{schema.run_title(run)}: {text}"
    return Check(run=index, norm=norm, rate=rate, expected=expected, passed=passed, message=message)


def _mismatch(levels: list[Level]) -> str:
    """Why the errors are not those of the problem that was solved; or nothing."""
    found = [text for level in reversed(levels) for text in level.get("mismatches", ())]
    if not found:
        return ""
    return f"the exact solution does not solve this problem. {found[0]}"


def _why_not_judged(levels: list[Level], figure: str) -> str:
    """Why a norm or the SOLUTION cannot be judged, with the finest level's reason; or nothing."""
    if any(level["errors"].get(figure, 0.0) is None for level in levels):
        return f"the {figure} error is not estimated, since the domain changes from level to level."
    if not (marked := [level for level in levels if schema.doubt(level, figure)]):
        return ""
    subject = figure if figure == SOLUTION else f"{figure} error"
    reason = schema.doubt(marked[-1], figure)
    return f"the {subject} is in doubt on {schema.name_levels(marked, levels)}. {reason}"


def _judge_rate(
    run: Run, levels: list[Level], norm: str, rate_by: str, tolerance: float
) -> _Outcome:
    expected = run["expected"][norm]
    if rates.at_round_off(levels[-1], norm):
        return None, True, _EXACT.format(norm)
    rate = rates.last_rate(run, levels, norm, rate_by)
    if rate is None:
        return None, False, f"no {norm} rate could be formed, so nothing shows convergence"
    subject = f"the {norm} rate {rate:.2f}"
    if rate < expected - tolerance:
        return rate, False, f"{subject} falls short of the expected {expected:.2f}"
    has_order = expected > 0 or schema.expected_order(run, norm) > 0
    least = max(expected - tolerance, _LEAST_RATE if has_order else _LEAST_RATE_WITHOUT_THEORY)
    if rate < least:
        return rate, False, f"{subject} is too low to show convergence, whatever is expected"
    if why := _why_spurious(run, levels, norm, rate_by, rate, least):
        return rate, False, f"{subject} shows no convergence: {why}"
    return rate, True, f"{subject} meets the expected {expected:.2f}"


def _why_spurious(
    run: Run, levels: list[Level], norm: str, rate_by: str, rate: float, least: float
) -> str:
    """Why a sufficient rate tells of a bad coarser level, as at a resonance; or nothing.

    Only the gain over the least error so far counts, unless the rate before is the same. A rate
    that no approximation keeps up counts only if the level before had reached the order too.
    """
    best = _least_errors(levels, norm)
    if schema.is_adaptive(run):
        gain = rates.fitted_rate(best, norm, rate_by)
    else:
        is_unresolved = _is_unresolved(levels[-2], norm)
        # Only a level that resolves u superconverges beyond the best order in l2.
        beyond_k = BEST_ORDERS.get(norm, BEST_ORDERS["l2"] if is_unresolved else math.inf)
        excess = _MOST_EXCESS_IF_UNRESOLVED if is_unresolved else _MOST_EXCESS
        before = rates.last_rate(run, levels[:-1], norm, rate_by)
        if rate > max(schema.theory_of(run)["degree"] + beyond_k, run["expected"][norm]) + excess:
            if (rates.last_rate(run, best[:-1], norm, rate_by) or 0.0) < least:
                return "no approximation keeps it up, and no earlier rate reaches the order"
        elif before is not None and abs(rate - before) < _STEADY:
            return ""
        gain = rates.last_rate(run, [*best[:-1], levels[-1]], norm, rate_by)
    if gain is None or gain >= least:
        return ""
    return (
        "it starts from an error above that of a coarser level, or above the norm of u. From the "
        f"least of those it is {gain:.2f}"
    )


def _least_errors(levels: list[Level], norm: str) -> list[Level]:
    """The levels, each with the least error so far. The zero function counts as the first level.

    In a norm that no best approximation bounds, a coarse level may be nearly exact by symmetry.
    There only the zero function counts.
    """
    bound, found = _norm_of_u(levels[-1], norm) or math.inf, []
    for level in levels:
        if (error := rates.trusted_error(level, norm)) and not rates.at_round_off(level, norm):
            level = level.copy()
            level["errors"] = {norm: min(bound, error)}
            bound = min(bound, error) if norm in BEST_ORDERS else bound
        found.append(level)
    return found


def _is_unresolved(level: Level, norm: str) -> bool:
    return (level["errors"][norm] or 0.0) > _UNRESOLVED * (_norm_of_u(level, norm) or math.inf)


def _norm_of_u(level: Level, norm: str) -> float | None:
    """The error of the zero function, if it is known. η is an error only up to a factor."""
    size = level.get("u_norms", {}).get(norm)
    return size if size and size > level["floors"][norm] and norm != ESTIMATOR else None


def _judge_degree(series: list[Run], place: int, norm: str) -> _Outcome | None:
    """Compare a run with that two places before it, since by symmetry one degree may add nothing.

    The highest degree must show convergence: a clear gain over the least error up to there, and
    over that of the degree before it if it leaves u unresolved.
    """
    back = min(2, max(len(series) - 1, 1))
    if place < back or not series[place - back]["levels"]:
        return None
    earlier, run, level = series[place - back], series[place], series[place]["levels"][0]
    if rates.at_round_off(level, norm):
        return None, True, _EXACT.format(norm)
    error, other = level["errors"][norm], earlier["levels"][0]["errors"][norm]
    if error is None or other is None or error >= other:
        return None, False, f"the {norm} error is not below that of k = {earlier['k']}"
    falls = None, True, f"the {norm} error is below that of k = {earlier['k']}"
    if run is not series[-1]:
        return falls
    for gap in (back, 1) if _is_unresolved(level, norm) else (back,):
        lower = [each for each in series[: place - gap + 1] if each["levels"]]
        least = _least_errors([each["levels"][0] for each in lower], norm)[-1]["errors"][norm] or 0
        if error > least * ((lower[-1]["k"] + 1) / (run["k"] + 1)) ** _LEAST_ORDER_IN_K:
            why = f"up to k = {lower[-1]['k']} the least error, or the norm of u, is {least:.3e}"
            return None, False, f"the {norm} error {error:.3e} shows no convergence: {why}"
    return falls


def _method_causes(run: Run) -> list[str]:
    k, q, theory = run["k"], run["q"], schema.theory_of(run)
    if theory["order"] and not theory["degree"]:
        return ["With k = 0, u0 is constant on each cell, so h1 does not fall. Take other norms."]
    if theory["order"] >= max(k, 1) or "plugins" in run:
        return []
    if k == 0:
        return ["With k = 0 the method does not converge."]
    if q < k and run["scheme"] == "auto-stabilized":
        return ["With q < k the order is only q. Take 'scheme: projected', or q = k."]
    return ["With q < k - 1 the order is only q + 1. Take q = k - 1."] if q < k - 1 else []


def _possible_causes(run: Run, levels: list[Level], norm: str, rate_by: str) -> list[str]:
    """What the mesh and the problem may have to do with a norm's failure."""
    finest, causes = levels[-1], []
    is_unresolved = _is_unresolved(finest, norm)
    has_stalled = is_unresolved and abs(finest["rates"][norm] or 0.0) < _STALLED
    if "newton" in finest and "steps" not in finest and has_stalled:
        causes.append("Newton's method may have found another solution. Give problem.initial.")
    if schema.is_in_time(run):
        return [
            "A rate in time shows only while the error of the mesh is far less, and once the steps "
            "resolve the solution. Take a higher k, a finer mesh, or other steps."
        ]
    if "dt" in finest:
        causes.append("The time error may hide that of the mesh. Take more steps, or no scheme.")
    if is_unresolved and not _method_causes(run):
        causes.append(
            f"{finest['mesh']} does not resolve the solution: the error is over {_UNRESOLVED:.0%} "
            "of the norm of u. Take a finer mesh, or at a layer 'mesh.breaks' or 'mesh.adapt'."
        )
    if rates.is_convective(finest):
        causes.append(
            "Convection dominates, which can cost half an order, and all of it at a layer that the "
            "mesh does not resolve or on closed streamlines. Set 'expect', or use 'mesh.breaks'."
        )
    if "stabilization" in run:
        causes.append("The expected orders are those of a stabilization in proportion to 1/h.")
    if "eigenvalue_gap" in finest:
        causes.append("The reaction is at or near an eigenvalue, where rates come late or never.")
    if schema.is_adaptive(run):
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
    if len(levels) < 2:  # A degree study has no rates, which the other causes are about.
        return causes
    is_coarse = finest["cells"] ** (1 / finest["dim"]) < FEW_CELLS_PER_SIDE or _rising(run, norm)
    if is_coarse and not is_unresolved and not schema.is_adaptive(run):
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
    known = [rate for level in run["levels"] if (rate := level["rates"][norm]) is not None]
    return len(known) >= 2 and known[-1] > known[-2] + _RISE
