"""Quotients of huge exponentials, rewritten so that nothing in them overflows.

Each part is held as m exp(e), with m of moderate size. A product adds the exponents, so that they
cancel before exp is taken: cosh(a)/cosh(1000) becomes exp(|a| − 1000) (1 + exp(−2|a|)). The
Bessel functions I and K are exponentials too, with their scaled forms for m.
"""

from collections.abc import Callable, Sequence
from functools import cache, reduce

import sympy
from sympy import Add, Expr, Mul

from wgcli.problem.bounds.intervals import Enclosure
from wgcli.problem.formulas.constants import GROWING
from wgcli.problem.formulas.symbolic import CALLS, function_of, subexpressions
from wgcli.problem.formulas.vocabulary import SCALED

_STEEP = 100  # of an exponent: the cube that a second derivative divides by is still far from ∞
_MOST_BRANCHES = 4  # maxima in an exponent, each of which doubles its length
_EXP, _MAX, _MIN, _ZERO = CALLS["exp"], CALLS["max"], CALLS["min"], sympy.S.Zero


def without_overflow(exprs: Sequence[Expr], bounds: Enclosure) -> list[Expr]:
    """The same functions; as they were, unless they need this where `bounds` holds."""

    def reach(exponent: Expr) -> tuple[float, float]:
        low, high = bounds(exponent)
        return float(low[0]), float(high[0])

    def is_steep(part: Expr) -> bool:
        return function_of(part) in GROWING and max(map(abs, reach(part.args[-1]))) > _STEEP

    parts = subexpressions(*exprs)
    steep = {part for part in parts if is_steep(part)}
    if not steep:
        return list(exprs)
    roots = [
        part.base for part in parts if part.is_Pow and not (part.exp.is_Integer and part.exp > 0)
    ]
    roots += [part.args[0] for part in parts if function_of(part) == "log"]
    grows = any(function_of(part) != "exp" or reach(part.args[0])[1] > _STEEP for part in steep)
    if not grows and not steep & set(subexpressions(*roots)):
        return list(exprs)
    return list(map(_Rewriter(steep, lambda e: reach(e)[1] <= _STEEP).plain, exprs))


def _decayed(*exponents: Expr) -> Expr:
    """exp(min(0, ...))."""
    return _EXP(reduce(_MIN, map(_cancelled, exponents), _ZERO))


def _cancelled(exponent: Expr) -> Expr:
    """With sums taken into maxima: a − max(0, a) is min(a, 0), whose bounds are sharp."""
    terms = [term.as_coeff_Mul() for term in Add.make_args(exponent)]
    maxima = [(factor, call) for factor, call in terms if function_of(call) == "max"]
    if not 0 < len(maxima) <= _MOST_BRANCHES:
        return exponent
    factor, call = maxima[0]
    rest = exponent - factor * call
    return (_MAX if factor > 0 else _MIN)(*(_cancelled(rest + factor * a) for a in call.args))


class _Rewriter:
    def __init__(self, steep: set[Expr], is_bounded: Callable[[Expr], bool]) -> None:
        self.steep, self.is_bounded = steep, is_bounded
        self.split = cache(self._split)

    def plain(self, expr: Expr) -> Expr:
        if expr.is_Add:
            return Add(*map(self.plain, expr.args))
        moderate, exponent = self.split(expr)
        if exponent.is_number:
            return moderate * sympy.exp(exponent).evalf() if exponent else moderate
        return moderate * _EXP(_cancelled(exponent))

    def _split(self, expr: Expr) -> tuple[Expr, Expr]:
        """m and e."""
        if expr.is_Float and expr and abs(exponent := sympy.log(abs(expr))) > _STEEP:
            return sympy.sign(expr), exponent
        if expr.is_Atom or expr.is_number:
            return expr, _ZERO
        if expr.is_Add:
            return self._sum(expr)
        if expr.is_Mul:
            moderates, exponents = zip(*map(self.split, expr.args), strict=True)
            return Mul(*moderates), Add(*exponents)
        moderate, exponent = self.split(expr.args[0])
        if expr.is_Pow:
            return moderate**expr.exp, expr.exp * exponent
        name, a = function_of(expr), self.plain(expr.args[-1])
        if name == "log" and exponent != 0:
            return expr.func(moderate) + exponent, _ZERO
        if expr not in self.steep:
            return expr.func(*map(self.plain, expr.args)), _ZERO
        if name == "exp":
            return sympy.S.One, a
        if name in SCALED:
            return CALLS[SCALED[name]](expr.args[0], a), _MAX(a, -a) if name == "besseli" else -a
        sign = 1 if name == "cosh" else -1
        return (_decayed(2 * a) + sign * _decayed(-2 * a)) / 2, _MAX(a, -a)

    def _sum(self, expr: Expr) -> tuple[Expr, Expr]:
        """Σ m_i exp(e_i) = exp(e) Σ m_i exp(e_i − e), with e the greatest e_i."""
        terms = list(map(self.split, expr.args))
        exponents = list(sympy.ordered({exponent for _, exponent in terms}))
        if _ZERO in exponents and all(map(self.is_bounded, exponents)):
            return self.plain(expr), _ZERO
        if len(exponents) == 1:
            return Add(*(moderate for moderate, _ in terms)), exponents[0]
        shares = {e: _decayed(*(e - other for other in exponents if other != e)) for e in exponents}
        return Add(*(m * shares[e] for m, e in terms)), reduce(_MAX, exponents)
