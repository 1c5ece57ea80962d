"""Derivatives of expressions, and the surfaces on which they may fail to exist."""

import math
from collections.abc import Sequence
from functools import cache
from itertools import permutations
from typing import NamedTuple

import sympy
from sympy import Add, Expr, Mul

from wgcli.formulas.symbolic import (
    CALLS,
    STEPS,
    bessel_call,
    function_of,
    is_singular_bessel,
    subexpressions,
)
from wgcli.formulas.vocabulary import ALL_BESSEL, BESSEL

MOST_FACTORS = 60_000  # The products in the derivatives of one problem may hold so many in all.
_ROUND_OFF = 1e-15  # Constants that agree to a few eps are taken to be equal.

_ANGLES = ("theta", "atan2")
# These are the signs in 2Z′ = ±Z_(ν−1) ± Z_(ν+1). A mode has ΔZ/Z of the sign of their product.
_RECURRENCE = {"j": (1, -1), "y": (1, -1), "i": (1, 1), "k": (-1, -1)}
_T = sympy.Dummy("t")


class TooLargeError(Exception):
    """The derivatives have outgrown MOST_FACTORS."""


class _Radial(NamedTuple):
    """q^(ν/2), or a Bessel function Z_ν(k√q)."""

    square: Expr  # q
    order: Expr  # ν
    stiffness: Expr  # It is −k² for J and Y, k² for I and K, and 0 for the power.


@cache
def _smooth_rule(name: str) -> Expr:
    """SymPy's derivative of a function of _T, in terms of the opaque functions."""
    rule = getattr(sympy, name)(_T).fdiff()
    return rule.replace(lambda e: e.is_Function, lambda e: CALLS[function_of(e)](*e.args))


def _partials(call: Expr) -> list[Expr]:
    """The derivative by each argument, away from any kink."""
    name, step = function_of(call), CALLS["heaviside"]
    a, b = call.args[0], call.args[:2][-1]
    if name in _ANGLES:
        return [b / (a**2 + b**2), -a / (a**2 + b**2)]
    if name in ("max", "min"):
        return [step(a - b), step(b - a)] if name == "max" else [step(b - a), step(a - b)]
    if name == "abs":
        return [2 * step(a) - 1]
    if name in STEPS:
        return [sympy.S.Zero]
    if name == "cbrt":
        return [1 / (3 * call**2)]
    if name == "erfce":
        decay = CALLS["exp"](-(CALLS["min"](a, 0) ** 2))
        return [2 * CALLS["max"](a, 0) * call - 2 / math.sqrt(math.pi) * decay]
    if name in ALL_BESSEL:
        below, above = _signs(call)
        slope = (below * bessel_call(name, a - 1, b) + above * bessel_call(name, a + 1, b)) / 2
        scaling = {"besselie": 1 - 2 * step(b), "besselke": 1}.get(name, 0)
        return [sympy.S.Zero, slope + scaling * call]
    return [_smooth_rule(name).xreplace({_T: a})]


def _signs(bessel: Expr) -> tuple[int, int]:
    return _RECURRENCE[function_of(bessel).removeprefix("bessel")[0]]


class Calculus:
    """Differentiates each distinct subexpression once, and counts the work so that it ends."""

    def __init__(self, coordinates: Sequence[Expr]) -> None:
        self.x = coordinates
        self._known: dict[tuple[Expr, Expr], Expr] = {}
        self._factors = 0

    def derivative(self, expr: Expr, x: Expr) -> Expr:
        if expr.is_Atom:
            return sympy.S.One if expr == x else sympy.S.Zero
        if (expr, x) not in self._known:
            self._known[expr, x] = self._chain_rule(expr, x)
        return self._known[expr, x]

    def _chain_rule(self, expr: Expr, x: Expr) -> Expr:
        args = expr.args
        slopes = {i: s for i, arg in enumerate(args) if (s := self.derivative(arg, x)) != 0}
        if expr.is_Add or not slopes:
            return Add(*slopes.values())
        if expr.is_Pow:  # Its exponent is constant, since a^b is held as exp(b log a).
            return self._product(args[1], args[0] ** (args[1] - 1), slopes[0])
        if expr.is_Mul:
            return Add(*(self._product(*args[:i], s, *args[i + 1 :]) for i, s in slopes.items()))
        partials = _partials(expr)
        return Add(*(self._product(partials[i], slope) for i, slope in slopes.items()))

    def _product(self, *factors: Expr) -> Expr:
        self._factors += sum(len(Mul.make_args(factor)) for factor in factors)
        if self._factors > MOST_FACTORS:
            raise TooLargeError
        return Mul(*factors)

    def gradient(self, expr: Expr) -> list[Expr]:
        return [self.derivative(expr, x) for x in self.x]

    def divergence(self, vector: Sequence[Expr]) -> Expr:
        return Add(*map(self.derivative, vector, self.x))

    def dot_gradients(self, first: Expr, second: Expr) -> Expr:
        return Add(*map(Mul, self.gradient(first), self.gradient(second)))

    def laplacian(self, expr: Expr) -> Expr:
        """Δ, using Δ(gH) = HΔg + 2∇g·∇H + λgH for a corner function H, which has ΔH = λH.

        The second derivatives of r^a sin(aθ) and J_a(kr) sin(aθ) are of size r^(a−2). Leaving them
        out, rather than letting them cancel in floating point, keeps f accurate up to the corner.
        """
        mode = self._radial(expr)
        if mode and mode.order == 0 and self._is_round(mode.square):
            return self._eigenvalue(mode) * expr
        if expr.is_Add:
            return Add(*map(self.laplacian, expr.args))
        if expr.is_Mul:
            constant, varying = expr.as_independent(*self.x, as_Add=False)
            if constant != 1:
                return constant * self.laplacian(varying)
            for i, j in permutations(range(len(expr.args)), 2):
                mode = self._radial(expr.args[i])
                if mode and self._is_corner_function(mode, expr.args[j]):
                    corner = expr.args[i] * expr.args[j]
                    rest = Mul(*(arg for n, arg in enumerate(expr.args) if n not in (i, j)))
                    bend = self.laplacian(rest) + self._eigenvalue(mode) * rest
                    return corner * bend + 2 * self.dot_gradients(rest, corner)
            for i, factor in enumerate(expr.args):
                if factor.is_Add and _angles_in(factor):
                    return self._product_laplacian(factor, Mul(*expr.args[:i], *expr.args[i + 1 :]))
        return self.divergence(self.gradient(expr))

    def _product_laplacian(self, a: Expr, b: Expr) -> Expr:
        return a * self.laplacian(b) + 2 * self.dot_gradients(a, b) + b * self.laplacian(a)

    def _radial(self, expr: Expr) -> _Radial | None:
        if expr.is_Pow:
            return _Radial(expr.base, 2 * expr.exp, sympy.S.Zero)
        if function_of(expr) in BESSEL:
            k, root = expr.args[1].as_independent(*self.x, as_Add=False)
            if root.is_Pow and root.exp == sympy.S.Half:
                return _Radial(root.base, expr.args[0], math.prod(_signs(expr)) * k**2)
        return None

    def _eigenvalue(self, mode: _Radial) -> Expr:
        return mode.stiffness * self.laplacian(mode.square) / 4

    def _is_round(self, square: Expr) -> bool:
        """Whether it is X² + Y² for conformal X and Y: then Δq is constant, and |∇q|² = qΔq."""
        if not self._is_quadratic(square):
            return False
        defect = self.dot_gradients(square, square) - square * self.laplacian(square)
        return sympy.expand(defect) == 0

    def _is_corner_function(self, radial: _Radial, angular: Expr) -> bool:
        """Whether q is a multiple of X² + Y², and `angular` a wave of its order in atan2(Y, X)."""
        if len(angles := _angles_in(angular)) != 1:
            return False
        (square, order, _), (angle,) = radial, angles
        y, x = angle.args[:2]
        if not (self._is_conformal(x, y) and self._is_multiple(square, x**2 + y**2)):
            return False
        for term in Add.make_args(angular.xreplace({angle: _T})):
            wave = term.as_independent(_T, *self.x, as_Add=False)[1]
            if function_of(wave) not in ("sin", "cos") or wave.has(*self.x):
                return False
            frequency = self.derivative(wave.args[0], _T)
            if not frequency.is_number:
                return False
            if not math.isclose(abs(float(frequency)), abs(float(order)), rel_tol=_ROUND_OFF):
                return False
        return True

    def _is_multiple(self, expr: Expr, quadratic: Expr) -> bool:
        if expr == quadratic:
            return True
        if not self._is_quadratic(expr):
            return False
        ratio = self.laplacian(expr) / self.laplacian(quadratic)
        return sympy.expand(expr - ratio * quadratic) == 0

    def _is_quadratic(self, expr: Expr) -> bool:
        return all(bend.is_number for s in self.gradient(expr) for bend in self.gradient(s))

    def _is_conformal(self, x: Expr, y: Expr) -> bool:
        """Whether x and y are affine, with perpendicular gradients of one length."""
        if not all(slope.is_number for slope in self.gradient(x) + self.gradient(y)):
            return False
        xx, xy, yy = (float(self.dot_gradients(a, b)) for a, b in ((x, x), (x, y), (y, y)))
        return max(abs(xy), abs(xx - yy)) < _ROUND_OFF * xx


def _angles_in(expr: Expr) -> list[Expr]:
    return [part for part in subexpressions(expr) if function_of(part) in _ANGLES]


def about_cut(angle: Expr) -> tuple[Expr, Expr]:
    """Coordinates across and along the ray on which theta or atan2 jumps."""
    y, x, start = (*angle.args, math.pi)[:3]
    cos, sin = (round(wave(start), 15) for wave in (math.cos, math.sin))
    return cos * y - sin * x, cos * x + sin * y


def kinks(*exprs: Expr) -> list[Expr]:
    """Functions that vanish wherever one of these, or its gradient, may jump."""
    found: list[Expr] = []
    for part in subexpressions(*exprs):
        name = function_of(part)
        if name in ("abs", "heaviside", "cbrt", "log"):
            found.append(part.args[0])
        elif is_singular_bessel(part):
            found.append(part.args[1])
        elif name in ("max", "min"):
            found.append(part.args[0] - part.args[1])
        elif name in _ANGLES:
            found.append(about_cut(part)[0])
        elif name == "tan":
            found.append(CALLS["cos"](*part.args))
        elif name in ("asin", "acos") and function_of(part.args[0]) in ("sin", "cos"):
            found.append(_partials(part.args[0])[0])
        elif name in ("asin", "acos", "acosh"):
            found += [1 - part.args[0], 1 + part.args[0]]
        elif part.is_Pow and not (part.exp.is_Integer and part.exp > 0):
            found.append(part.base)
    # A square vanishes without changing sign, but its base does change.
    bases = (factor.as_base_exp()[0] for level in found for factor in Mul.make_args(level))
    return [base for base in dict.fromkeys(bases) if not base.is_number]
