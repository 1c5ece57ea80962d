"""Python functions that have no formula. In an expression, each of their components is a symbol."""

from __future__ import annotations

import inspect
import math
import reprlib
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from sympy import Expr, Symbol

from wgcli.formulas.formula import Formula, Key, ProblemError, name_key, stand_in
from wgcli.formulas.program import Program
from wgcli.numerics.arrays import Floats, largest
from wgcli.support.text import coordinate_names, format_point

# Between calls, a value at one point may change by this fraction of the largest, as in float32
# with the order of its sums; and by this much, as the round-off of a zero does.
_REPEATABLE, _NOISE = 1e-5, 1e-13
_WANTED = (
    "an array of shape (m,), or one number",
    "an array of shape ({d}, m), or a list of {d} arrays or numbers",
    "an array of shape (m,) or ({d}, {d}, m), one number, or {d} rows of {d} arrays or numbers",
)
OWN_POINT_ALONE = "Each value must depend on its own point alone: give axis=0 to a sum or a norm."


def formula_of(function: Callable[..., Any], key: Key) -> Formula:
    return Formula(stand_in(function), key)


class Callables:
    """The callables of one problem. They are called one at a time, so need not be thread-safe."""

    def __init__(self, dim: int) -> None:
        self.dim, self._lock = dim, threading.RLock()
        self._functions: list[CheckedFunction] = []

    def __bool__(self) -> bool:
        return bool(self._functions)

    def add(self, function: Callable[..., Any], key: Key, rank: int = 0) -> tuple[Expr, ...]:
        """The symbols of a scalar, a vector or a matrix, for the rank 0, 1 or 2."""
        self._functions.append(CheckedFunction(function, key, self.dim, rank, self._lock))
        return self._functions[-1].symbols

    def within(self, exprs: Sequence[Expr]) -> list[CheckedFunction]:
        return [f for f in self._functions if any(expr.has(*f.symbols) for expr in exprs)]

    def compile(
        self, exprs: Sequence[Expr], coordinates: Sequence[Expr], normals: Sequence[Expr]
    ) -> Program:
        if functions := self.within(exprs):
            return _Sampling(exprs, coordinates, normals, functions)
        return Program(exprs, coordinates, normals)


class _Sampling(Program):
    """A program that takes the values of some callables as further coordinates."""

    def __init__(
        self,
        exprs: Sequence[Expr],
        coordinates: Sequence[Expr],
        normals: Sequence[Expr],
        functions: list[CheckedFunction],
    ) -> None:
        self.functions, symbols = functions, [s for f in functions for s in f.symbols]
        super().__init__(exprs, [*coordinates, *symbols], [*normals, *symbols])

    def __call__(
        self,
        x: Floats,
        nearby: Floats | None = None,
        normals: Floats | None = None,
        state: Floats | None = None,
    ) -> Floats:
        values = [function(x) for function in self.functions]

        def extended(given: Floats | None) -> Floats | None:
            if given is None:
                return None
            return np.concatenate([np.broadcast_to(given, x.shape), *values])

        points = np.concatenate([x, *values])
        return super().__call__(points, extended(nearby), extended(normals), state)


class CheckedFunction:
    """One callable, with every result checked.

    Each call ends with the same d + 1 witness points. So no axis of points is mistaken for one of
    components, and a function shows if its value at a point depends on anything but that point.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        key: Key,
        dim: int,
        rank: int = 0,
        lock: threading.RLock | None = None,
    ) -> None:
        self.function, self.formula = function, formula_of(function, key)
        self.dim, self.rank = dim, rank
        self.symbols = tuple(
            Symbol(f"{name_key((*key, *index))}(x)") for index in np.ndindex((dim,) * rank)
        )
        names = _required_arguments(function)
        self.by_coordinate = len(names) > 1
        if self.by_coordinate and not _are_coordinates(names, dim):
            other = f", or f({', '.join(coordinate_names(dim))})" if dim > 1 else ""
            raise self.formula.error(
                f"It takes ({', '.join(names)}), but on a {dim}D mesh a callable is given the "
                f"Cartesian coordinates and nothing else. Write f(x), for x of shape ({dim}, m)"
                f"{other}. Give a datum that uses t or u as text, or in SymPy."
            )
        self._lock = lock or threading.RLock()
        self._witness: tuple[Floats, Floats] | None = None  # points and values

    def __call__(self, x: Floats) -> Floats:
        """The components, (c, ...), at points (d, ...)."""
        points, count = x.reshape(self.dim, -1), x[0].size
        if not count:
            return np.empty((len(self.symbols), *x.shape[1:]))
        with self._lock, np.errstate(all="ignore"):
            if self._witness is None:
                chosen = points[:, np.linspace(0, count - 1, self.dim + 1).astype(int)]
                # They go in reverse, so that a function that takes x[0] for a coordinate shows.
                self._witness = chosen, self._values(chosen[:, ::-1].astype(float))[:, ::-1]
            values = self._values(np.concatenate([points, self._witness[0]], axis=1, dtype=float))
            self._check_repeated(*self._witness, values)
        return values[:, :count].reshape(-1, *x.shape[1:])

    def _check_repeated(self, points: Floats, before: Floats, values: Floats) -> None:
        now = values[:, -points.shape[1] :]
        if np.array_equal(now, before):
            return
        changed = np.abs(now - before) > _REPEATABLE * largest(values) + _NOISE
        if changed.any():
            row, column = np.argwhere(changed)[0]
            raise self.error(
                f"At {format_point(points[:, column])} it gave {before[row, column]:.7g} and then "
                f"{now[row, column]:.7g}. {OWN_POINT_ALONE} Also do not change what the function "
                "refers to while its solution is in use."
            )

    def _values(self, x: Floats) -> Floats:
        """Call the function, which may write into x. Give its values as a new array, (c, m)."""
        count = x.shape[1]
        try:
            result = self.function(*x) if self.by_coordinate else self.function(x)
        except MemoryError:
            raise
        except Exception as error:
            raise self.error(
                f"It raised {type(error).__name__}: {str(error).rstrip('.')}. It must take many "
                "points at once: use np.sin for math.sin, and np.where for if."
            ) from error
        numbers = partial(self._numbers, count)
        if found := components_of(result, self.rank, self.dim, numbers):
            return np.array(found)
        if self.rank == 2 and (found := components_of(result, 0, self.dim, numbers)):
            return np.eye(self.dim).reshape(-1, 1) * found
        shape = getattr(result, "shape", None)
        shown = f"an array of shape {tuple(shape)}" if shape else reprlib.repr(result)
        raise self.error(
            f"For m = {count} points it returned {shown}. "
            f"Return {_WANTED[self.rank].format(d=self.dim)}."
        )

    def _numbers(self, count: int, result: Any) -> Floats | None:
        """One component, (m,); or None if the result is something else."""
        try:
            values: Any = np.ma.asarray(result)
            if values.dtype.kind == "O" and result is not None:  # np.frompyfunc gives such.
                values = values.astype(float)
        except (TypeError, ValueError):
            return None
        if values.dtype.kind == "c":
            raise self.error("It returned complex numbers. Return real ones, such as their .real.")
        if values.dtype.kind not in "biuf" or values.shape not in ((), (count,), (1, count)):
            return None
        return np.broadcast_to(values.astype(float).filled(math.nan).ravel(), count)

    def error(self, message: str) -> ProblemError:
        names = ", ".join(coordinate_names(self.dim))
        how = f"f({names}), each of shape (m,)"
        how = how if self.by_coordinate else f"f(x), with x of shape ({self.dim}, m)"
        return self.formula.error(f"{message} It is called as {how}.")


def components_of(
    result: Any, rank: int, dim: int, read: Callable[[Any], np.ndarray | None]
) -> list[np.ndarray] | None:
    """Apply `read` to each component of a callable's result; None if it has another rank."""
    result = np.asarray(result) if isinstance(result, np.matrix) else result
    is_listed = isinstance(result, list | tuple) or np.ndim(result) > 0
    if rank and is_listed and len(result) == dim:
        rows = [components_of(row, rank - 1, dim, read) for row in result]
        whole = all(row is not None for row in rows)
        return [part for row in rows for part in row or ()] if whole else None
    values = None if rank and dim > 1 else read(result)
    return None if values is None else [values]


def _required_arguments(function: Callable[..., Any]) -> Sequence[str]:
    if isinstance(function, np.ufunc):
        return coordinate_names(function.nin)
    try:
        signature = inspect.signature(getattr(function, "pyfunc", function))  # See np.vectorize.
    except (TypeError, ValueError):
        return ()
    return [
        own.name
        for own in signature.parameters.values()
        if own.default is own.empty and own.kind in (own.POSITIONAL_ONLY, own.POSITIONAL_OR_KEYWORD)
    ]


def _are_coordinates(names: Sequence[str], dim: int) -> bool:
    """Whether the names are like (x, y), (X, _) or (x1, x2), and unlike (r, theta) or (x, n)."""
    numbered = [f"x{i}" for i in range(dim + 1)]
    spellings = [list("xyzw"), numbered[1:], numbered[:-1]]
    words = [name.lower().replace("_", "") for name in names]
    return any(
        len(words) == dim <= len(own) and all(word in (own[i], "") for i, word in enumerate(words))
        for own in spellings
    )
