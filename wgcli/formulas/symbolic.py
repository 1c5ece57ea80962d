"""From a parsed tree to a SymPy expression, with the names resolved and every number bounded.

Functions are opaque to SymPy and symbols carry no assumptions. SymPy then collects terms and
powers, but starts none of the complex-plane reasoning that can take minutes on a nested formula.
"""

import math
import re
import sys
import unicodedata
from collections.abc import Callable, Mapping
from fractions import Fraction
from typing import NamedTuple

import sympy
from sympy import Expr

from wgcli.formulas.advice import ORDER_FIRST, cautions, on_name
from wgcli.formulas.constants import CONSTANTS, GROWING, compute, finite, refuse_circle
from wgcli.formulas.formula import Formula
from wgcli.formulas.syntax import MOST_NESTING, Node, parse_expression
from wgcli.formulas.vocabulary import (
    ALL_BESSEL,
    BESSEL,
    FUNCTIONS,
    SCALED,
    is_entire,
    number_written,
)
from wgcli.support.text import coordinate_names

MOST_EXPONENT = 1000  # A higher power of 2 is at the end of floating point.
HIGH_POWER = 12  # A higher power is as steep as an exponential.
_MOST_ORDER = 400  # For a higher order, I exp(−a) underflows where it stands for Bessel's I.
MOST_SIZE = 20_000  # A formula may have so many operations, with its parameters written out.
_MOST_DEPTH = 4 * MOST_NESTING  # A bracket holds a sum, a product, a sign and a power.
_EXACT_BELOW = 2**40  # Fractions of larger integers become floating-point numbers.
_EXACT_POWERS = 64  # Higher powers and roots are not kept exact, since they make huge integers.
_LEAST, _MOST = 1e-290, 1e290  # A constant beyond these is kept with an exponent of its own.
_MOST_GROWTH = 1e12  # Such a constant keeps four digits up to this argument of exp.
_WITH_EXPONENT = re.compile(r"([0-9.]+)[ed]([-+]?[0-9]{1,11})", re.IGNORECASE)
# SymPy computes constants beyond floating point, and has other names for these functions.
_IN_SYMPY: dict[str, Callable[..., Expr]] = {
    "inverse": lambda a: 1 / a,
    "^": sympy.Pow,
    "abs": sympy.Abs,
    "max": sympy.Max,
    "min": sympy.Min,
    "heaviside": sympy.Heaviside,
    "cbrt": lambda a: sympy.sign(a) * sympy.cbrt(abs(a)),
}

THETA_FROM = -math.pi / 4  # By default, theta jumps in the notch of the L-shape.
# `theta(y, x, start)` is atan2 with its values in [start, start + 2π).
# `gate` is heaviside between two forms of one function, so that it has no sides.
CALLS = {
    name: sympy.Function(name) for name in (*FUNCTIONS, *SCALED.values(), "erfce", "theta", "gate")
}
STEPS = ("heaviside", "gate")
# A problem's data may depend on the time, on the solution's value, and on its gradient's length.
TIME, VALUE, SLOPE = VARIABLES = sympy.symbols("t u grad_u")


def function_of(expr: Expr) -> str:
    """The name of the outermost function, or "" for any other kind of expression."""
    return expr.func.__name__ if expr.is_Function else ""


def is_high_power(expr: Expr) -> bool:
    return bool(expr.is_Pow and not expr.is_number and abs(expr.exp) > HIGH_POWER)


def subexpressions(*roots: Expr) -> list[Expr]:
    """Each distinct subexpression once, in a fixed order."""
    seen: dict[Expr, None] = {}
    stack = list(roots)
    while stack:
        if (expr := stack.pop()) not in seen:
            seen[expr] = None
            stack.extend(expr.args)
    return list(seen)


def bessel_call(name: str, order: Expr, a: Expr) -> Expr:
    """A Bessel function, of positive order where possible, so that equal terms are collected."""
    if float(order).is_integer():
        order = sympy.Integer(int(float(order)))
    elif not order.is_Rational:
        order = sympy.Float(float(order))
    if order < 0 and (order.is_Integer or name.startswith("besselk")):
        sign = (-1) ** order if name in ("besselj", "bessely") else 1
        return sign * CALLS[name](-order, a)
    return CALLS[name](order, a)


def is_singular_bessel(expr: Expr) -> bool:
    """Whether it is a Bessel function with a pole or a branch point at 0."""
    return function_of(expr) in ALL_BESSEL and not is_entire(function_of(expr), expr.args[0])


def on_bessel_domain(*exprs: Expr) -> str:
    """One more reason why these may have no value; empty if it does not apply."""
    if not any(map(is_singular_bessel, subexpressions(*exprs))):
        return ""
    return (
        " A Bessel function of a negative number is not real, but for J and I of a whole order. At "
        "0, Y and K are infinite, and so are J and I of a negative fractional order."
    )


class _Term(NamedTuple):
    expr: Expr
    size: int = 1
    depth: int = 0


class Scope:
    """The names that have a meaning in one dimension. A parameter hides any but a coordinate."""

    def __init__(
        self, dim: int, parameters: Mapping[str, Formula], theta_from: float = THETA_FROM
    ) -> None:
        self.dim = dim
        self.coordinates = [sympy.Symbol(name) for name in coordinate_names(dim)]
        self.normals = [sympy.Symbol(f"n{i + 1}") for i in range(dim)]
        self._parameters = parameters
        self._pending: list[str] = []
        self._terms: dict[str, _Term] = {}
        self._builtin = self._builtin_names(theta_from)
        self.names = [*parameters, *self._builtin]
        self.cautions: dict[Formula, list[str]] = {}  # They are in the order of reading.
        for name, formula in parameters.items():
            if name in coordinate_names(dim):
                raise formula.error(f"'{name}' is a coordinate. Give the parameter another name.")
        for name, formula in parameters.items():
            self._name(name, formula, 0)
            self._note(formula)

    def _builtin_names(self, theta_from: float) -> dict[str, Expr]:
        x = self.coordinates
        names = {n: sympy.pi if v == math.pi else sympy.Float(v) for n, v in CONSTANTS.items()}
        names |= dict(zip("xyzw", x, strict=False))
        names |= dict(zip(("nx", "ny", "nz", "nw"), self.normals, strict=False))
        names |= {f"x{i + 1}": symbol for i, symbol in enumerate(x)}
        names |= {symbol.name: symbol for symbol in (*self.normals, *VARIABLES)}
        if self.dim == 1:
            return names | {"r": CALLS["abs"](x[0])}
        names["r"] = sympy.sqrt(sympy.Add(*(symbol**2 for symbol in x)))
        return names | dict.fromkeys(("theta", "θ"), CALLS["theta"](x[1], x[0], theta_from))

    def read(self, formula: Formula, normals: bool = False) -> Expr:
        return self.convert(parse_expression(formula, self.names), formula, normals)

    def convert(self, node: Node, formula: Formula, normals: bool = False) -> Expr:
        expr = self._term(node, formula, 0).expr
        self._note(formula)
        parts = subexpressions(expr)
        # A huge constant may cancel, as in cosh(1000 x)/cosh(1000) or (100 x)^300.
        cancels = any(function_of(part) in GROWING or is_high_power(part) for part in parts)
        for part in parts:
            if part.is_Number and not cancels:
                finite(float(part), formula)
        if not normals and set(parts) & set(self.normals):
            raise formula.error(
                "The normal can be used only in the value of a boundary condition, or in a jump."
            )
        return expr

    def _term(self, node: Node, formula: Formula, level: int) -> _Term:
        if node.kind == "number":
            return _Term(_number(node.text, formula))
        if level > _MOST_DEPTH:
            raise _too_deep(formula)
        if node.kind == "name":
            return self._name(node.text, formula, level)
        args = [self._term(arg, formula, level + 1) for arg in node.args]
        size, depth = 1 + sum(a.size for a in args), 1 + max(a.depth for a in args)
        if size > MOST_SIZE:
            raise formula.error(
                f"With its parameters written out it passes the limit of {MOST_SIZE} operations."
            )
        if depth > _MOST_DEPTH:
            raise _too_deep(formula)
        return _Term(_apply(node.text or node.kind, [a.expr for a in args], formula), size, depth)

    def _name(self, name: str, formula: Formula, level: int) -> _Term:
        if name not in self._parameters and name not in self._builtin:
            name = unicodedata.normalize("NFKC", name)  # It may be typeset, as 𝑥, 𝜋, ϑ or x₁.
        if name not in self._parameters:
            if name not in self._builtin:
                raise formula.error(on_name(name, formula.text, self._parameters, self.dim))
            return _Term(self._builtin[name])
        if name not in self._terms:
            refuse_circle(name, self._pending, formula)
            self._pending.append(name)
            own = self._parameters[name]
            self._terms[name] = self._term(parse_expression(own, self.names), own, level + 1)
            self._pending.pop()
        return self._terms[name]

    def _note(self, formula: Formula) -> None:
        if formula not in self.cautions:  # A condition comes once for each of its comparisons.
            self.cautions[formula] = list(cautions(formula.text, self._parameters))


def _too_deep(formula: Formula) -> Exception:
    return formula.error(
        f"With its parameters written out it is nested beyond the limit of {_MOST_DEPTH} "
        "operations, one within another."
    )


def _number(text: str, formula: Formula) -> Expr:
    """Read a number. Decimals become fractions, so that 0.1 + 0.2 − 0.3 is zero."""
    value, parts = number_written(text), _WITH_EXPONENT.fullmatch(text)
    if parts and float(parts[1]) and not sys.float_info.min <= value < math.inf:
        return sympy.Float(float(parts[1])) * sympy.Float(10) ** int(parts[2])
    fraction = Fraction(repr(finite(value, formula)))
    return _bounded(sympy.Rational(fraction.numerator, fraction.denominator))


def _bounded(expr: Expr) -> Expr:
    """The expression with its numerical factor rounded, if that is a long fraction."""
    factor, rest = expr.as_coeff_Mul()
    if factor.is_Rational and max(abs(factor.p), factor.q) < _EXACT_BELOW:
        return expr
    return (sympy.Float(factor) if _is_extreme(factor) else sympy.Float(float(factor))) * rest


def _is_extreme(number: Expr) -> bool:
    return number != 0 and not _LEAST < abs(float(number)) < _MOST


def _extreme(operation: str, args: list[Expr]) -> Expr | None:
    """A constant that is beyond floating point, or is made from one that is; else None."""
    args = [arg.evalf() for arg in args]
    growth = abs(args[0]) if operation in (*GROWING, "sin", "cos", "tan", "tanh", "erf") else 0
    if operation == "erfc":
        growth = args[0] ** 2
    elif operation == "^" and args[0]:
        growth = abs(args[1] * sympy.log(abs(args[0])))
        if abs(args[1]) > _MOST_GROWTH:
            return None
        args[1] = _rounded(float(args[1]))  # A negative number has only whole powers.
    if growth > _MOST_GROWTH or not (growth > math.log(_MOST) or any(map(_is_extreme, args))):
        return None
    value = (_IN_SYMPY.get(operation) or getattr(sympy, operation))(*args).evalf()
    return _bounded(value) if value.is_Number and value.is_finite else None


def _apply(operation: str, args: list[Expr], formula: Formula) -> Expr:
    if operation == "+":
        return _bounded(sympy.Add(*args))
    if operation == "*":
        return _bounded(sympy.Mul(*args))
    if operation == "negative":
        return -args[0]
    if operation in BESSEL:
        return _bessel(operation, args[0], args[1], formula)
    if all(arg.is_number for arg in args):
        if (extreme := _extreme(operation, args)) is not None:
            return extreme
        value = compute(operation, [finite(float(arg), formula) for arg in args], formula)
        is_plain_power = operation == "^" and args[0].is_Atom and args[1].is_Rational
        if not (operation == "inverse" or (is_plain_power and abs(args[1]) <= _EXACT_POWERS)):
            return _rounded(value)
    if operation == "inverse":
        return _bounded(1 / args[0])
    if operation == "^":
        return _bounded(_power(args[0], args[1], formula))
    return CALLS[operation](*args)


def _rounded(value: float) -> Expr:
    whole = value.is_integer() and abs(value) < _EXACT_BELOW
    return sympy.Integer(int(value)) if whole else sympy.Float(value)


def _bessel(name: str, order: Expr, a: Expr, formula: Formula) -> Expr:
    if not order.is_number:
        raise formula.error(
            f"The order of {name} must be a constant, but it depends on the coordinates. "
            + ORDER_FIRST
        )
    nu = float(order)
    if abs(nu) > _MOST_ORDER:
        raise formula.error(f"The order {nu:g} is too large: the limit is {_MOST_ORDER}.")
    if not a.is_number:
        return bessel_call(name, order, a)
    at, growth = finite(float(a), formula), sympy.S.One
    size = abs(a) if is_entire(name, nu) else a
    if name in SCALED and math.log(_MOST) < float(size) < _MOST_GROWTH:
        name, growth = SCALED[name], _apply("exp", [size if name == "besseli" else -size], formula)
    value = compute(name, [nu, at], formula)
    if 0 < abs(at) < abs(nu) and abs(value) < _LEAST:  # A quotient by it would be wrong.
        raise formula.error(
            f"The order {nu:g} is too large for the argument {at:g}: it underflows."
        )
    return _rounded(value) * growth


def _power(base: Expr, exponent: Expr, formula: Formula) -> Expr:
    if not exponent.is_number:
        return CALLS["exp"](exponent * _apply("log", [base], formula))
    value = float(exponent)
    if abs(value) > MOST_EXPONENT:
        raise formula.error(f"The exponent {value:g} is too large: the limit is {MOST_EXPONENT}.")
    if value.is_integer():
        exponent = sympy.Integer(int(value))
    elif not (exponent.is_Rational and exponent.q <= _EXACT_POWERS):
        exponent = sympy.Float(value)
    if base.is_Pow and not base.is_number:
        inner, first = base.args
        even = first.is_Integer and first % 2 == 0 and not exponent.is_Integer
        return _power(CALLS["abs"](inner) if even else inner, first * exponent, formula)
    factor, rest = base.as_coeff_Mul()
    if factor < 0 and not exponent.is_Integer:
        factor, rest = -factor, -rest
    if abs(factor) != 1 and rest != 1:
        return _apply("^", [factor, exponent], formula) * _power(rest, exponent, formula)
    return base**exponent
