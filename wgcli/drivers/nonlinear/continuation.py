"""Reach a steady solution that Newton's method misses, as the limit of a solution in time.

The steps are those of backward Euler. Their error does not matter, so they grow while they succeed.
"""

from contextlib import suppress

from wgcli.core.state import State
from wgcli.drivers.implicit import Inertia, Step
from wgcli.drivers.nonlinear.newton import Newton
from wgcli.errors import ConvergenceError
from wgcli.problem.data import ProblemData

_MOST_STEPS = 40  # So many are tried, with those that fail.
_MOST_FAILURES = 3  # So many may fail after a first success. More mean that the solution blows up.
_GROWTH, _CUT = 3, 10  # A step grows by the first factor, or on failing shrinks by the second.
_TOLERANCE = 1e-3  # Each step is solved to this share of the solution.
_NEAR = 0.1  # Once the changes fall and are below this share of u, the steady problem is tried.


def in_pseudo_time(newton: Newton, data: ProblemData, start: State) -> Step | None:
    """The last step of Newton's method at the steady state that u tends to, if one is found."""
    u, rate, failures, last_change = start, 1.0, 0, 0.0
    for _ in range(_MOST_STEPS):
        try:
            after = newton.solve(data, u.space, u, Inertia(rate, u), _TOLERANCE).state
        except ConvergenceError:
            rate, failures = rate * _CUT, failures + (u is not start)
            last_change = 0.0
            if failures > _MOST_FAILURES:
                break
            continue
        change = u.like(after.vector - u.vector).l2_norm
        if change < min(last_change, _NEAR * after.l2_norm):
            with suppress(ConvergenceError):
                return newton.solve(data, u.space, after)
        u, rate, last_change = after, rate / _GROWTH, change
    return None
