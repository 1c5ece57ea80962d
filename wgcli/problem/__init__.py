"""The problem −div(a∇u) + cu = f: expressions, coefficients and boundary conditions."""

from wgcli.problem.constants import parse_number
from wgcli.problem.definition import Problem, default_problem

__all__ = ["Problem", "default_problem", "parse_number"]
