"""Read the plain values of a problem into SymPy expressions, and compile those."""

import json
import math
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
from sympy import Expr

from wgcli.bounds.intervals import Box, Enclosure
from wgcli.bounds.rewriting import with_same_sign
from wgcli.formulas.calculus import MOST_FACTORS, Calculus, TooLargeError
from wgcli.formulas.conditions import EVERYWHERE, Condition, read_condition
from wgcli.formulas.formula import Formula, Key
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import SLOPE, TIME, VALUE, VARIABLES, Scope
from wgcli.formulas.syntax import Node
from wgcli.problem.definition import described
from wgcli.support.text import plural
from wgcli.tracing.callables import Callables, formula_of

LOCK = threading.RLock()  # All symbolic work holds it.

_BRACKETS = {"(": 1, "[": 1, "{": 1, ")": -1, "]": -1, "}": -1}
_SPACED = re.compile(r"[-+]?[\w.]+(\s+[-+]?[\w.]+)+")  # MATLAB writes a row so.


@dataclass(frozen=True, eq=False)
class Piece:
    """A value where a condition holds: one expression, or the entries of a vector or a matrix."""

    formula: Formula
    exprs: tuple[Expr, ...]
    where: Condition | None = None
    is_sampled: bool = False  # Whether it holds a callable, of which only values are known.
    gradient: tuple[Expr, ...] = ()  # A sampled exact solution has the gradient that was given.

    @property
    def is_constant(self) -> bool:
        return all(expr.is_number for expr in self.exprs)

    @property
    def varies(self) -> bool:
        """Whether it may differ from point to point at one time."""
        return any(expr.free_symbols - {TIME} for expr in self.exprs)

    @property
    def is_nonlinear(self) -> bool:
        return self.uses(VALUE) or self.uses(SLOPE)

    def uses(self, variable: Expr) -> bool:
        return any(expr.has(variable) for expr in self.exprs)

    def equals(self, number: int) -> bool:
        """Whether every entry is this number."""
        return all(expr == number for expr in self.exprs)


Pieces = tuple[Piece, ...]


class Reader:
    """Reads values in one dimension, with the `parameters` and `theta_from` of a problem."""

    def __init__(self, values: Mapping[str, Any], dim: int) -> None:
        self.dim = dim
        parameters = values.get("parameters", {}).items()
        names = {name: Formula.of(value, ("parameters", name)) for name, value in parameters}
        self.scope = Scope(dim, names)
        if "theta_from" in values:
            self.scope = Scope(dim, names, self._angle(values["theta_from"]))
        self.calculus = Calculus(self.scope.coordinates)
        self.callables = Callables(dim)
        self.surface = cache(self._surface)

    def _angle(self, given: str | float) -> float:
        formula = Formula.of(given, ("theta_from",))
        angle = self.scope.read(formula)
        if not angle.is_number or abs(float(angle)) > 2 * math.pi:
            raise formula.error("Give an angle in radians from -2*pi to 2*pi, such as 0 or -pi.")
        return float(angle)

    def pieces(self, given: Any, key: Key, rank: int, normals: bool = False) -> Pieces:
        """The pieces of a datum, or none if it is not given. With `normals` it may use n."""
        if given is None:
            return ()
        if not isinstance(given, dict):
            return (self.piece(given, key, rank, normals),)
        conditions = [self.condition(Formula.of(where, (*key, where))) for where in given]
        for i, condition in enumerate(conditions[:-1]):
            if condition.formula.text.lower() in EVERYWHERE[:3]:
                fault = condition.formula.error("The first match wins, so put this piece last.")
                conditions[i] = replace(condition, fault=fault)
        return tuple(
            replace(self.piece(value, where.formula.key, rank, normals), where=where)
            for where, value in zip(conditions, given.values(), strict=True)
        )

    def piece(self, given: Any, key: Key, rank: int, normals: bool = False) -> Piece:
        """One scalar, vector or matrix. A scalar that is given for a matrix stays one."""
        if callable(given):
            symbols = self.callables.add(given, key, rank)
            return Piece(formula_of(given, key), symbols, is_sampled=True)
        if rank != 1 and not isinstance(given, list):
            formula = Formula.of(given, key)
            return Piece(formula, (self.scope.read(formula, normals),))
        given = given if isinstance(given, list) else [given]
        formula, d = listed(given, key), self.dim
        if rank == 1:
            entries = {(i,): part for i, part in enumerate(_components(given, formula, d))}
        elif len(given) == d:
            entries = {index: given[index[0]][index[1]] for index in np.ndindex(d, d)}
        else:
            raise formula.error(
                f"The matrix is {len(given)} by {len(given)}, but the mesh is {d}D. "
                f"Give {d} rows of {d}, or one value."
            )
        parts = [self.piece(entry, (*key, *index), 0, normals) for index, entry in entries.items()]
        is_sampled = any(part.is_sampled for part in parts)
        return Piece(formula, tuple(part.exprs[0] for part in parts), is_sampled=is_sampled)

    def given_gradient(self, given: Any, key: Key, rank: int) -> tuple[Expr, ...]:
        """The entries of the gradient that is given for the piece of `exact` with this key."""
        if isinstance(given, dict):
            piece = self.piece(given[key[1]], ("gradient", *key[1:]), rank + 1)
        else:
            piece = self.piece(given, ("gradient",), rank + 1)
        if len(piece.exprs) < self.dim ** (rank + 1):
            raise piece.formula.error("Give a row of derivatives for each component of exact.")
        return piece.exprs

    def condition(self, formula: Formula) -> Condition:
        return read_condition(formula, self._read_level, self.scope.names)

    def _surface(self, formula: Formula) -> Program:
        """For an equation such as r == 1, the difference of its sides and the gradient of that."""
        with LOCK:
            condition = self.condition(formula)
            condition.check(())
            leaf, *others = condition.leaves()
            is_equation = leaf.kind == "==" and condition.kind != "not" and not others
            if not is_equation or not leaf.level or leaf.difference.is_number:
                raise formula.error("Give one equation in the coordinates, such as r == 1.")
            return leaf.level

    def _read_level(self, node: Node, formula: Formula) -> Program:
        with blaming_size_on(formula):
            expr = self.scope.convert(node, formula)
            for variable in filter(expr.has, VARIABLES):
                raise formula.error(
                    f"It uses {variable}, but only the coordinates can select. Put the switch into "
                    f"the value, as in 2*heaviside({variable} - 0.5)."
                )
            return self.level(expr)

    def level(self, expr: Expr) -> Program:
        """A function with the sign of this one, in a form that suits any box, and its gradient."""
        expr = with_same_sign(expr, self.bounds(((-1.0, 1.0),) * self.dim))
        return self.compile([expr, *self.calculus.gradient(expr)])

    def compile(self, exprs: Sequence[Expr]) -> Program:
        return self.callables.compile(exprs, self.scope.coordinates, self.scope.normals)

    def bounds(self, box: Box) -> Enclosure:
        """What gives bounds on any expression within the box."""
        return Enclosure.on_box(self.scope.coordinates, box)


@contextmanager
def blaming_size_on(formula: Formula) -> Iterator[None]:
    """Refuse this formula if the derivatives that are taken within grow too large."""
    try:
        yield
    except (TooLargeError, RecursionError):
        raise formula.error(
            f"It is too large to differentiate: the limit is {MOST_FACTORS} factors in all "
            "derivatives. Use fewer factors or less nesting."
        ) from None


def listed(entries: list[Any], key: Key) -> Formula:
    """A list, as a message quotes it."""
    return Formula(json.dumps(described(entries), ensure_ascii=False).replace('"', ""), key)


def _components(given: list[Any], formula: Formula, dim: int) -> list[Any]:
    """The components of a vector, one for each dimension. A single 0 is the zero vector."""
    if given in ([0], ["0"]):
        return given * dim
    texts = [part for part in given if isinstance(part, str)]
    depths = [sum(_BRACKETS.get(sign, 0) for sign in text) for text in texts]
    if any(depths) and not sum(depths):
        raise formula.error(
            'A comma within a component has split it. Quote that component, as in ["max(x, y)", 0].'
        )
    parts = _split_vector(texts[0]) if len(given) == len(texts) == 1 else []
    if len(parts) == dim > 1:
        meant = ", ".join(f'"{part}"' if "," in part else part for part in parts)
        raise Formula(texts[0], formula.key).error(
            f"It is one text, not a list of {dim} components. Write [{meant}]."
        )
    if len(given) != dim:
        example = "1" + ", 0" * (dim - 1)
        raise formula.error(
            f"It has {plural(len(given), 'component')}, but the mesh is {dim}D. "
            f"Give {dim}, as in [{example}]."
        )
    return given


def _split_vector(text: str) -> list[str]:
    """The components of a vector that is written as "1, 2", "(1, 2)", "[1; 2]" or "1 2"."""
    is_bracketed = _BRACKETS.get(text[:1]) == 1
    for inner in (text, text[1:-1]) if is_bracketed else (text,):
        parts, depth = [""], 0
        for sign in inner:
            depth += _BRACKETS.get(sign, 0)
            if sign in ",;" and not depth:
                parts.append("")
            else:
                parts[-1] += sign
        if len(parts) > 1:
            return [part.strip() for part in parts]
        if _SPACED.fullmatch(inner.strip()):
            return inner.split()
    return [text]
