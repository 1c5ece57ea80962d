"""Evaluate several expressions at many points, as one list of NumPy calls.

Each shared subexpression is computed once, and its array is let go after its last use.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import lru_cache, partial, reduce
from typing import Any, NamedTuple, Self

import numpy as np
from sympy import Expr, Float

from wgcli.formulas.special import ERROR_FUNCTIONS, bessel_values, erf_values
from wgcli.formulas.symbolic import SLOPE, STEPS, TIME, VALUE, function_of
from wgcli.formulas.vocabulary import ALL_BESSEL
from wgcli.numerics.arrays import Floats

Operation = Callable[..., Floats]

_REMEMBERED = 256  # A problem has fewer expressions that depend on time.


class _Value(NamedTuple):
    """A placeholder for an array, which is an input or the result of an instruction."""

    slot: int


Operand = _Value | float


class Instant(NamedTuple):
    """A time, and a nearby one that tells on which side of a jump it lies."""

    time: float = math.nan
    nearby: float = math.nan


def _theta(y: Floats, x: Floats, start: float) -> Floats:
    angle = np.arctan2(y, x)
    return angle + 2 * np.pi * np.ceil((start - angle) / (2 * np.pi))


def _same_branch(angle: Floats, nearby: Floats) -> Floats:
    return angle + 2 * np.pi * np.rint((nearby - angle) / (2 * np.pi))


def _switch(value: Floats, step: Floats) -> Floats:
    """Multiply a value by a step. Where the step is zero, the value need not exist."""
    return np.where(step == 0, 0.0, step * value)


_FUNCTIONS: dict[str, Operation] = {
    **{name: partial(erf_values, name) for name in ERROR_FUNCTIONS},
    **{name: partial(bessel_values, name) for name in ALL_BESSEL},
    "theta": _theta,
    "max": np.maximum,
    "min": np.minimum,
}


class Program:
    """Some expressions as a function of the points x, (d, ...).

    A step or an angle has no value of its own on its jump. It takes that of the side on which a
    second, nearby point lies, so that each cell sees its own side on its faces.

    Expressions in t are compiled once, and `at` gives them at any time.
    """

    def __init__(
        self, exprs: Sequence[Expr], coordinates: Sequence[Expr], normals: Sequence[Expr]
    ) -> None:
        self._exprs, self.symbols = exprs, (*coordinates, *normals)
        self._instant: Instant | None = None
        compiler = _Compiler(coordinates, normals)
        self.results = [compiler.value(expr, False) for expr in exprs]
        self.is_constant = not any(isinstance(result, _Value) for result in self.results)
        self.has_sides = compiler.has_sides
        self._instructions = list(compiler.instructions)
        # For each slot that is no result, this holds the last instruction that reads it.
        self._last_reader = {
            operand.slot: index
            for index, (_, *operands) in enumerate(self._instructions)
            for operand in operands
            if isinstance(operand, _Value) and operand not in self.results
        }

    def at(self, instant: Instant | None) -> Self:
        """The same program at this time."""
        if instant is None:
            return self
        program = copy(self)
        program._instant = instant
        return program

    @property
    def exprs(self) -> Sequence[Expr]:
        """The expressions, with numbers in place of t if the program is at some time."""
        if self._instant is None:
            return self._exprs
        return [at_time(expr, self._instant) for expr in self._exprs]

    def __call__(
        self,
        x: Floats,
        nearby: Floats | None = None,
        normals: Floats | None = None,
        state: Floats | None = None,
    ) -> Floats:
        """The values, (n_expressions, ...), with axes of length 1 if all are constant.

        `state` has u and grad_u at the points, (2, ...).
        """
        if self.is_constant:
            return np.reshape(self.results, (-1,) + (1,) * (x.ndim - 1))
        slots: list[Any] = [*x, *(x if nearby is None else nearby)]
        slots += list(x if normals is None else normals)
        slots += list(np.reshape(self._instant or Instant(), (2,) + (1,) * (x.ndim - 1)))
        slots += [math.nan] * 2 if state is None else list(state)

        def read(operand: Operand) -> Floats | float:
            return slots[operand.slot] if isinstance(operand, _Value) else operand

        with np.errstate(all="ignore"):
            for index, (operation, *operands) in enumerate(self._instructions):
                slots.append(operation(*map(read, operands)))
                for operand in operands:
                    if isinstance(operand, _Value) and self._last_reader.get(operand.slot) == index:
                        slots[operand.slot] = None
        values = np.empty((len(self.results), *x.shape[1:]), np.result_type(x, float))
        for row, result in enumerate(self.results):
            values[row] = read(result)
        return values


def at_time(expr: Expr, instant: Instant) -> Expr:
    """An expression with a number in place of each part that depends on t alone."""
    parts, program = _parts_in_time(expr)
    if not parts:
        return expr
    values = program.at(instant)(np.zeros((0, 1)))[:, 0].tolist()
    return expr.xreplace(dict(zip(parts, map(Float, values), strict=True)))


@lru_cache(maxsize=_REMEMBERED)
def _parts_in_time(expr: Expr) -> tuple[list[Expr], Program]:
    """The largest parts of an expression that depend on t alone, and their program."""

    def largest(part: Expr) -> list[Expr]:
        if part.free_symbols == {TIME}:
            return [part]
        return [own for arg in part.args if arg.has(TIME) for own in largest(arg)]

    parts = list(dict.fromkeys(largest(expr)))
    return parts, Program(parts, [], [])


class _Compiler:
    """A list of instructions.

    The first slots hold the points, the nearby points, the normals, the two times and the state.
    """

    def __init__(self, coordinates: Sequence[Expr], normals: Sequence[Expr]) -> None:
        dim = len(coordinates)
        self.instructions: dict[tuple[Any, ...], _Value] = {}
        self.has_sides = False
        self._first = 3 * dim + 4
        self._known: dict[tuple[Expr, bool], Operand] = {}
        for i, (x, n) in enumerate(zip(coordinates, normals, strict=True)):
            self._known[x, False], self._known[x, True] = _Value(i), _Value(dim + i)
            self._known[n, False] = self._known[n, True] = _Value(2 * dim + i)
        self._known[TIME, False], self._known[TIME, True] = _Value(3 * dim), _Value(3 * dim + 1)
        for slot, symbol in enumerate((VALUE, SLOPE), 3 * dim + 2):
            self._known[symbol, False] = self._known[symbol, True] = _Value(slot)

    def emit(self, operation: Operation, *args: Operand) -> Operand:
        """Add an instruction, unless it is there already, and give its result."""
        result = _Value(self._first + len(self.instructions))
        return self.instructions.setdefault((operation, *args), result)

    def value(self, expr: Expr, nearby: bool) -> Operand:
        """Compile an expression for the points, or for the `nearby` ones."""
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
        """Split a product into its constant factor and the product of its other factors."""
        constants, steps = [], []
        numerator: list[Operand] = []
        denominator: list[Operand] = []
        for factor in expr.args if expr.is_Mul else (expr,):
            base, exponent = factor.args if factor.is_Pow else (factor, 1)
            if factor.is_number:
                constants.append(float(factor))
            elif function_of(base) in STEPS and exponent > 0:
                steps.append(self._power(self.value(base, nearby), float(exponent)))
            else:
                power = self._power(self.value(base, nearby), abs(float(exponent)))
                (numerator if exponent > 0 else denominator).append(power)
        value = self._multiply(numerator)
        if denominator:
            value = self.emit(np.divide, value, self._multiply(denominator))
        for step in steps:
            value = self.emit(_switch, value, step)
        return math.prod(constants, start=1.0), value

    def _multiply(self, factors: list[Operand]) -> Operand:
        if not factors:
            return 1.0
        return reduce(lambda a, b: self.emit(np.multiply, a, b), sorted(factors))

    def _power(self, base: Operand, exponent: float) -> Operand:
        """Raise to a positive exponent, by repeated squaring if it is a multiple of 1/2."""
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
