"""The problem −div(a∇u) + b·∇u + cu = f: expressions, coefficients and conditions."""

from wgcli.formulas.constants import parse_number
from wgcli.problem.definition import Problem, default_problem

__all__ = ["Problem", "default_problem", "parse_number"]
