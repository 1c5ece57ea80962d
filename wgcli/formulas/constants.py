"""Expressions with no variables, computed in floating point."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import cycle, islice

from wgcli.formulas.formula import Formula
from wgcli.formulas.syntax import Node, parse_expression
from wgcli.formulas.vocabulary import ALL_BESSEL, SMOOTH, number_written

CONSTANTS = dict.fromkeys(("pi", "Pi", "PI", "π", "M_PI", "DOLFIN_PI"), math.pi)
CONSTANTS |= dict.fromkeys("eE", math.e)
# These functions grow or decay exponentially with their last argument.
GROWING = ("exp", "cosh", "sinh", "besseli", "besselk", "erfc")


def _bessel(name: str, order: float, a: float) -> float:
    from wgcli.formulas.special import bessel_values

    value = float(bessel_values(name, order, a))
    if math.isnan(value) or (math.isinf(value) and a <= 0):
        raise ValueError
    return value


_OPERATIONS: dict[str, Callable[..., float]] = {
    **{name: getattr(math, name) for name in (*SMOOTH, "cbrt", "atan2")},
    **{name: partial(_bessel, name) for name in ALL_BESSEL},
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
        shown = [f"{arg:g}" for arg in args]
        part = f"({')^('.join(shown)})" if operation == "^" else f"{operation}({', '.join(shown)})"
        raise formula.error(f"{part} is not finite or not real.") from None
    return finite(value, formula)


def refuse_circle(name: str, pending: list[str], formula: Formula) -> None:
    """Refuse a parameter that needs itself. `pending` are being read, and each needs the next."""
    if name in pending:
        circle = " -> ".join([*pending[pending.index(name) :], name])
        raise formula.error(f"The parameters refer to each other in a circle: {circle}.")


def parse_number(text: str | float, parameters: Mapping[str, str | float] | None = None) -> float:
    """The value of a constant expression such as 4/3, 1e-10 or pi.

    It may use the parameters, and they may use each other.
    """
    return parse_values(text, parameters or {}, {})[0]


def parse_values(
    text: str | float,
    parameters: Mapping[str, str | float],
    variables: Mapping[str, Sequence[float]],
) -> list[float]:
    """An expression at each place in the equally long lists of its variables' values.

    Only the expression itself sees the variables. Its parameters do not.
    """
    known = {name: [number] for name, number in CONSTANTS.items() if name not in parameters}
    pending: list[str] = []

    def read(formula: Formula) -> list[float]:
        return value(parse_expression(formula, [*CONSTANTS, *variables, *parameters]), formula)

    def value(node: Node, formula: Formula) -> list[float]:
        """The node's value at each place, or a single value if it depends on no variable."""
        if node.kind == "number":
            return [finite(number_written(node.text), formula)]
        if node.kind != "name":
            args = [value(arg, formula) for arg in node.args]
            rows = islice(zip(*map(cycle, args), strict=False), max(map(len, args)))
            return [compute(node.text or node.kind, row, formula) for row in rows]
        name = node.text
        if name in variables and not pending:
            return list(variables[name])
        if name in known:
            return known[name]
        if name not in parameters:
            usable = dict.fromkeys([*(() if pending else variables), *parameters])
            others = f", or use {', '.join(usable)}" if usable else ""
            raise formula.error(f"Unknown name '{name}'. Give a number, such as 4/3 or pi{others}.")
        refuse_circle(name, pending, formula)
        pending.append(name)
        known[name] = read(Formula(Formula.of(parameters[name]).text, ("parameters", name)))
        return known[pending.pop()]

    try:
        values = read(Formula.of(text))
    except RecursionError:
        raise Formula.of(text).error("Its parameters are nested too deeply.") from None
    return list(islice(cycle(values), max(map(len, variables.values()), default=1)))
