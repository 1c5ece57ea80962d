"""The problem −div(a∇u) + b·∇u + cu = f: expressions, coefficients and conditions."""

from wgcli.problem.definition import Problem, default_problem
from wgcli.problem.formulas.constants import parse_number

__all__ = ["Problem", "default_problem", "parse_number"]
