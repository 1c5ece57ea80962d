"""Expressions with no variables, computed in floating point."""

import math
import operator
from collections.abc import Callable, Sequence

from wgcli.problem.formulas.formula import Formula
from wgcli.problem.formulas.syntax import Node, parse_expression
from wgcli.problem.formulas.vocabulary import SMOOTH, number_written

CONSTANTS = dict.fromkeys(("pi", "Pi", "PI", "π", "M_PI", "DOLFIN_PI"), math.pi)
CONSTANTS |= dict.fromkeys("eE", math.e)
GROWING = ("exp", "cosh", "sinh")

_OPERATIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in (*SMOOTH, "cbrt", "atan2")},
    "abs": abs,
    "max": max,
    "min": min,
    "heaviside": lambda a: 0.5 if a == 0 else float(a > 0),
    "+": lambda *terms: math.fsum(terms),
    "*": lambda *factors: math.prod(factors),
    "negative": operator.neg,
    "inverse": lambda a: 1 / a,
    "^": math.pow,
}


def finite(value: float, formula: Formula) -> float:
    if not math.isfinite(value):
        raise formula.error("A number in it is too large: not finite, past the limit of 1.8e308.")
    return value


def compute(operation: str, args: Sequence[float], formula: Formula) -> float:
    """The value of a function or an operator, which must be finite and real."""
    try:
        value = _OPERATIONS[operation](*args)
    except OverflowError:
        value = math.inf
    except ZeroDivisionError:
        raise formula.error("It divides by zero, so it is not finite at any point.") from None
    except ValueError:
        shown = [f"({arg:g})" for arg in args]
        part = "^".join(shown) if operation == "^" else operation + shown[0]
        raise formula.error(f"{part} is not finite or not real.") from None
    return finite(value, formula)


def parse_number(text: str | float) -> float:
    """The value of a constant expression such as 4/3, 1e-10 or pi."""
    formula = Formula.of(text)

    def value(node: Node) -> float:
        if node.kind == "number":
            return finite(number_written(node.text), formula)
        if node.kind != "name":
            return compute(node.text or node.kind, [value(arg) for arg in node.args], formula)
        if node.text not in CONSTANTS:
            raise formula.error(f"Unknown name '{node.text}'. Give a number, such as 4/3 or pi.")
        return CONSTANTS[node.text]

    return value(parse_expression(formula, CONSTANTS))
