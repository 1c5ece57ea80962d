"""Observed orders of convergence on a sequence of meshes."""

import numpy as np

from wgcli.drivers.steady import solve
from wgcli.equations.problem import Problem, default_problem
from wgcli.measure.error_integrals import measure_errors
from wgcli.method import Method

NORMS = ("l2", "h1", "energy")


def errors_on(mesh, k, exact=None):
    problem = default_problem(mesh.dim) if exact is None else Problem(exact=exact)
    values = measure_errors(solve(mesh, problem.on(mesh), Method(k)), NORMS).values
    return np.array([values[norm] for norm in NORMS])


def last_rates(meshes, k, exact=None):
    """The rates of l2, h1 and energy between the last two meshes."""
    coarse, fine = meshes[-2:]
    ratio = coarse.h / fine.h
    return np.log(errors_on(coarse, k, exact) / errors_on(fine, k, exact)) / np.log(ratio)


def assert_optimal(rates, k):
    """At most a quarter of an order below the theory's k + 1, k and k.

    The theory bounds errors from above only, and on boxes `energy` does fall faster. But `h1`
    cannot beat the best approximation, so it must not be above k either.
    """
    assert (rates > np.array([k + 1, k, k]) - 0.25).all(), rates
    assert rates[1] < k + 0.25, rates
