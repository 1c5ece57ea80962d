"""Evaluate several expressions at many points, as one list of NumPy calls.

Each shared subexpression is computed once, and an array is reused once its value is done with.
"""

from __future__ import annotations

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from sympy import Expr

from wgcli.formulas.bessel import bessel_values
from wgcli.formulas.erf import ERROR_FUNCTIONS, erf_values
from wgcli.formulas.symbolic import STEPS, function_of
from wgcli.formulas.vocabulary import ALL_BESSEL
from wgcli.numerics.arrays import Floats

Operation = Callable[..., Any]  # called as a ufunc is, with `out`


class _Value(NamedTuple):
    """Stands for an array: an input, or the result of a step."""

    slot: int


Operand = _Value | float


def _erf(name: str, a: Floats, out: Floats) -> None:
    out[...] = erf_values(name, a)


def _bessel(name: str, order: float, a: Floats, out: Floats) -> None:
    out[...] = bessel_values(name, order, a)


def _theta(y: Floats, x: Floats, start: float, out: Floats) -> None:
    np.arctan2(y, x, out=out)
    out += 2 * np.pi * np.ceil((start - out) / (2 * np.pi))


def _same_branch(angle: Floats, nearby: Floats, out: Floats) -> None:
    out[...] = angle + 2 * np.pi * np.rint((nearby - angle) / (2 * np.pi))


def _switch(value: Floats, step: Floats, out: Floats) -> None:
    """step * value, but zero where the step is, even if the value does not exist there."""
    out[...] = np.where(step == 0, 0.0, step * value)


_FUNCTIONS: dict[str, Operation] = {
    **{name: partial(_erf, name) for name in ERROR_FUNCTIONS},
    **{name: partial(_bessel, name) for name in ALL_BESSEL},
    "theta": _theta,
    "max": np.maximum,
    "min": np.minimum,
}


_SCRATCH = threading.local()
_MOST_KEPT = 2**22  # numbers, per thread


def _scratch(count: int, like: Floats) -> Floats:
    """Room for so many temporaries. It is kept, since fresh memory costs more than a tangent."""
    size = count * like.size
    if size > _MOST_KEPT or like.dtype != np.float64:
        return np.empty((count, *like.shape), like.dtype)
    if not hasattr(_SCRATCH, "numbers") or len(_SCRATCH.numbers) < size:
        _SCRATCH.numbers = np.empty(size)
    return _SCRATCH.numbers[:size].reshape(count, *like.shape)


class Program:
    """The expressions as a function of the points x, (d, ...).

    A step or an angle has no value of its own on its jump. It takes that of the side on which a
    second, nearby point lies, so that each cell sees its own side on its faces.
    """

    def __init__(
        self, exprs: Sequence[Expr], coordinates: Sequence[Expr], normals: Sequence[Expr]
    ) -> None:
        self.exprs, self.symbols = exprs, (*coordinates, *normals)
        compiler = _Compiler(coordinates, normals)
        self.results = [compiler.value(expr, False) for expr in exprs]
        self.is_constant = not any(isinstance(result, _Value) for result in self.results)
        self.has_sides = compiler.has_sides
        self._steps = list(compiler.steps)
        self._first = 3 * len(coordinates)
        self._rows = {r.slot: i for i, r in enumerate(self.results) if isinstance(r, _Value)}
        self._places = self._place_temporaries()

    def _place_temporaries(self) -> dict[int, int]:
        """The row of scratch space for each step that is no result; it is free after last use."""
        steps = list(enumerate(self._steps, self._first))
        last_use = {a.slot: slot for slot, step in steps for a in step if isinstance(a, _Value)}
        places: dict[int, int] = {}
        free = list(range(len(steps)))[::-1]
        for slot, step in steps:
            used = dict.fromkeys(a.slot for a in step if isinstance(a, _Value))
            free += [places[a] for a in used if a in places and last_use[a] == slot]
            if slot not in self._rows:
                places[slot] = free.pop()
        return places

    def __call__(
        self, x: Floats, nearby: Floats | None = None, normals: Floats | None = None
    ) -> Floats:
        """The values, (n_expressions, ...), with axes of length 1 if all are constant."""
        if self.is_constant:
            return np.reshape(self.results, (-1,) + (1,) * (x.ndim - 1))
        result = np.empty((len(self.results), *x.shape[1:]), np.result_type(x, float))
        scratch = _scratch(1 + max(self._places.values(), default=-1), result[0])
        arrays = [*x, *(x if nearby is None else nearby), *(x if normals is None else normals)]
        with np.errstate(all="ignore"):
            for slot, (operation, *args) in enumerate(self._steps, self._first):
                out = (
                    result[self._rows[slot]] if slot in self._rows else scratch[self._places[slot]]
                )
                operation(*(arrays[a.slot] if isinstance(a, _Value) else a for a in args), out=out)
                arrays.append(out)
        for row, value in enumerate(self.results):
            if not isinstance(value, _Value):
                result[row] = value
            elif value.slot < self._first or self._rows[value.slot] != row:
                result[row] = arrays[value.slot]
        return result


class _Compiler:
    """Lists the steps. The first slots hold the points, the nearby points and the normals."""

    def __init__(self, coordinates: Sequence[Expr], normals: Sequence[Expr]) -> None:
        dim = len(coordinates)
        self.steps: dict[tuple[Any, ...], _Value] = {}
        self.has_sides = False
        self._first = 3 * dim
        self._known: dict[tuple[Expr, bool], Operand] = {}
        for i, (x, n) in enumerate(zip(coordinates, normals, strict=True)):
            self._known[x, False], self._known[x, True] = _Value(i), _Value(dim + i)
            self._known[n, False] = self._known[n, True] = _Value(2 * dim + i)

    def emit(self, operation: Operation, *args: Operand) -> Operand:
        return self.steps.setdefault((operation, *args), _Value(self._first + len(self.steps)))

    def value(self, expr: Expr, nearby: bool) -> Operand:
        if (expr, nearby) not in self._known:
            self._known[expr, nearby] = self._compile(expr, nearby)
        return self._known[expr, nearby]

    def _compile(self, expr: Expr, nearby: bool) -> Operand:
        if expr.is_number:
            return float(expr)
        if expr.is_Add:
            return self._sum(expr, nearby)
        if expr.is_Mul or expr.is_Pow:
            return self._scale(*self._product(expr, nearby))
        name = function_of(expr)
        if name in ("sin", "cos"):
            return self._wave(name, expr.args[0], nearby)
        if name in STEPS:
            sided = name == "heaviside"
            self.has_sides |= sided
            return self.emit(np.heaviside, self.value(expr.args[0], nearby or sided), 0.5)
        operation = _FUNCTIONS.get(name) or getattr(np, name)
        result = self.emit(operation, *(self.value(arg, nearby) for arg in expr.args))
        if name in ("theta", "atan2") and not nearby:
            self.has_sides = True
            return self.emit(_same_branch, result, self.value(expr, True))
        return result

    def _wave(self, name: str, angle: Expr, nearby: bool) -> Operand:
        """With t = tan(a/2) and w = 2/(1 + t²): sin a = tw and cos a = w − 1.

        NumPy's tangent is vectorised where its sine and cosine are not, and one serves for both.
        """
        factor, rest = self._product(angle, nearby)
        t = self.emit(np.tan, self._scale(factor / 2, rest))
        w = self.emit(np.divide, 2.0, self.emit(np.add, self.emit(np.square, t), 1.0))
        return self.emit(np.multiply, t, w) if name == "sin" else self.emit(np.subtract, w, 1.0)

    def _scale(self, factor: float, value: Operand) -> Operand:
        if not isinstance(value, _Value):
            return factor * value
        return value if factor == 1 else self.emit(np.multiply, value, factor)

    def _sum(self, expr: Expr, nearby: bool) -> Operand:
        terms = sorted((self._product(term, nearby) for term in expr.args), key=lambda t: t[0] < 0)
        total = self._scale(*terms[0])
        for factor, value in terms[1:]:
            operation = np.subtract if factor < 0 else np.add
            total = self.emit(operation, total, self._scale(abs(factor), value))
        return total

    def _product(self, expr: Expr, nearby: bool) -> tuple[float, Operand]:
        """The constant factor, and the product of the others."""
        constants, steps = [], []
        above: list[Operand] = []
        below: list[Operand] = []
        for factor in expr.args if expr.is_Mul else (expr,):
            base, exponent = factor.args if factor.is_Pow else (factor, 1)
            if factor.is_number:
                constants.append(float(factor))
            elif function_of(base) in STEPS and exponent > 0:
                steps.append(self._power(self.value(base, nearby), float(exponent)))
            else:
                power = self._power(self.value(base, nearby), abs(float(exponent)))
                (above if exponent > 0 else below).append(power)
        value = self._multiply(above)
        if below:
            value = self.emit(np.divide, value, self._multiply(below))
        for step in steps:
            value = self.emit(_switch, value, step)
        return math.prod(constants, start=1.0), value

    def _multiply(self, factors: list[Operand]) -> Operand:
        if not factors:
            return 1.0
        return reduce(lambda a, b: self.emit(np.multiply, a, b), sorted(factors))

    def _power(self, base: Operand, exponent: float) -> Operand:
        """For a positive exponent; whole ones by repeated squaring."""
        if exponent == 1:
            return base
        if exponent == 0.5:
            return self.emit(np.sqrt, base)
        if exponent % 2 == 0:
            return self.emit(np.square, self._power(base, exponent / 2))
        if exponent % 2 == 1:
            return self.emit(np.multiply, self._power(base, exponent - 1), base)
        if exponent % 1 == 0.5:
            return self.emit(np.multiply, self._power(base, exponent - 0.5), self._power(base, 0.5))
        return self.emit(np.power, base, exponent)
