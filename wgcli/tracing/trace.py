"""Call a Python function with a stand-in for the points, to learn its formula as text.

NumPy's protocols do not reach the functions that make an array, such as np.zeros and np.asarray. So
a copy of the function is called, in which those make arrays that can hold traced values. The copy
also has variables and lists of its own, so that no traced value is left in the caller's.
"""

import sys
from collections.abc import Callable, Iterator
from contextvars import copy_context
from copy import copy as shallow_copy
from dataclasses import replace
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any, NamedTuple

import numpy as np

from wgcli.support.text import coordinate_names, one_line
from wgcli.tracing.arrays import traced
from wgcli.tracing.callables import OWN_POINT_ALONE, CheckedFunction, components_of
from wgcli.tracing.values import (
    DECIDE,
    Traced,
    TracedCondition,
    TracedNumber,
    Untraceable,
    as_number,
    where,
)

_LIBRARIES = {"numpy", "scipy", "sympy", "wgcli", *sys.stdlib_module_names} - {"__main__"}
_FILLING = (np.zeros, np.ones, np.empty, np.full)
_CONVERTING = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_REDUCING = (np.any, np.all, np.sum, np.max, np.min, np.amax, np.amin)  # These take lists too.

_MORE_POINTS = 5  # With more points than dimensions, the axis of points is like no other.
_MOST_CALLS = 64  # A function is called again for each way that its `if`s can go.


def copy_of(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """Copy a function for a call with `count` points."""
    method = function.__call__  # type: ignore[operator]
    return _Copier(count).copy(method if isinstance(method, MethodType) else function)


class _Copier:
    """Copies each thing once, so that what was shared is shared among the copies."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._copies: dict[int, Any] = {}

    def copy(self, value: Any) -> Any:
        if id(value) in self._copies:
            return self._copies[id(value)]
        if value is np:
            return _NumPy(self)
        if any(value is maker for maker in _FILLING):
            return partial(self._filled, np.zeros if value is np.empty else value)
        if any(value is maker for maker in _CONVERTING):
            return partial(_converted, value)
        if any(value is reduction for reduction in _REDUCING):
            return lambda a, *args, **options: value(_converted(np.asanyarray, a), *args, **options)
        if type(value) in (list, dict, set):
            return self._copies.setdefault(id(value), value.copy())
        if type(value) is partial:
            return partial(self.copy(value.func), *value.args, **value.keywords)
        if isinstance(value, MethodType):
            function = self.copy(value.__func__)
            is_own = function is not value.__func__
            return MethodType(function, self._instance(value.__self__)) if is_own else value
        if isinstance(value, FunctionType):
            package = str(value.__globals__.get("__name__")).partition(".")[0]
            return value if package in _LIBRARIES else self._function(value)
        return value

    def _function(self, function: FunctionType) -> FunctionType:
        names, cells = self.copy(function.__globals__), function.__closure__ or ()
        own = tuple(self._copies.setdefault(id(cell), CellType()) for cell in cells)
        defaults = tuple(map(self.copy, function.__defaults__ or ()))
        copy = FunctionType(function.__code__, names, None, defaults, own)
        copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, dict(vars(function))
        self._copies[id(function)] = copy
        for name in function.__globals__.keys() & set(_names_in(function.__code__)):
            names[name] = self.copy(function.__globals__[name])
        for cell, original in zip(own, cells, strict=True):
            cell.cell_contents = self.copy(original.cell_contents)
        return copy

    def _instance(self, instance: Any) -> Any:
        """Copy the object of a method, unless it releases something when it ends."""
        if id(instance) in self._copies:
            return self._copies[id(instance)]
        if isinstance(instance, type) or hasattr(instance, "__del__"):
            return instance
        found = self._copies[id(instance)] = shallow_copy(instance)
        if found is not instance and hasattr(found, "__dict__"):
            vars(found).update({name: self.copy(own) for name, own in vars(found).items()})
        return found

    def _filled(self, maker: Callable[..., Any], *args: Any, **options: Any) -> Any:
        """Make an array, which can hold traced values if it has an axis of points."""
        found = maker(*args, **options)
        return traced(found.astype(object)) if self._count in found.shape else found


class _NumPy:
    """A stand-in for the module numpy."""

    def __init__(self, copier: _Copier) -> None:
        self._copier = copier

    def __getattr__(self, name: str) -> Any:
        return self._copier.copy(getattr(np, name))


def _converted(maker: Callable[..., Any], given: Any, dtype: Any = None, **options: Any) -> Any:
    if np.asarray(given).dtype != object:
        return maker(given, dtype, **options)
    found = traced(maker(given, **options))
    return found if dtype is None else found.astype(dtype)


def _names_in(code: CodeType) -> Iterator[str]:
    """The global names that code uses, also in the functions and comprehensions within it."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


class _Result(NamedTuple):
    components: list[list[Any]]  # Each is given at every point.
    is_single: bool  # It tells whether each was one value for all points.


class _Undecided(BaseException):
    """An `if` has met a new condition, which is the argument."""


def trace(function: CheckedFunction) -> list[Any]:
    """The components of a function, as traced values or plain ones. It may raise Untraceable."""
    tracer = _Tracer(function)
    components, is_single = tracer.follow({})
    for values in components:
        points = [value.points if isinstance(value, Traced) else set() for value in values]
        is_mixed = any(own - {index} for index, own in enumerate(points))
        if is_single and (is_mixed or (tracer.is_blended and isinstance(values[0], Traced))):
            raise function.error(f"It returns one value for many points. {OWN_POINT_ALONE}")
        # A greatest value may serve as a scale that cancels, and an `if` may end an iteration.
        texts = {as_number(value).text for value in values}
        if is_mixed and not any("max(" in text or "min(" in text for text in texts):
            raise function.error(f"It mixes the values at several points. {OWN_POINT_ALONE}")
        if is_mixed or tracer.is_blended or len(texts) > 1:
            raise Untraceable("it does not treat each point alike and alone")
    return [values[0] for values in components]


class _Tracer:
    def __init__(self, function: CheckedFunction) -> None:
        self.function, self.count = function, function.dim + _MORE_POINTS
        self.is_blended = False  # It tells whether an `if` has compared a value of many points.
        self._calls = 0

    def follow(self, decided: dict[str, bool]) -> _Result:
        """The result where these conditions are as given, with any others gone both ways."""
        try:
            return self._result(copy_context().run(self._call, decided))
        except _Undecided as undecided:
            (condition,) = undecided.args
        self.is_blended |= _is_blended(condition)
        first, second = (self.follow(decided | {condition.text: way}) for way in (True, False))
        if len(first.components) != len(second.components):
            raise Untraceable("it returns a number at some points and a matrix at others")
        shared = _for_any_point(condition)
        merged = [
            [where(shared, a, b) for a, b in zip(*pair, strict=True)]
            for pair in zip(first.components, second.components, strict=True)
        ]
        return _Result(merged, first.is_single and second.is_single)

    def _call(self, decided: dict[str, bool]) -> Any:
        def decide(condition: TracedCondition) -> bool:
            if condition.text not in decided:
                raise _Undecided(condition)
            return decided[condition.text]

        self._calls += 1
        if self._calls > _MOST_CALLS:
            raise Untraceable("it branches on too many conditions")
        DECIDE.set(decide)
        x = np.empty((self.function.dim, self.count), dtype=object)
        for axis, name in enumerate(coordinate_names(self.function.dim)):
            x[axis] = [TracedNumber(text=name, points=frozenset([j])) for j in range(self.count)]
        try:
            with np.errstate(all="ignore"):
                copy: Callable[..., Any] = copy_of(self.function.function, self.count)
                return copy(*traced(x)) if self.function.by_coordinate else copy(traced(x))
        except Exception as error:
            said = one_line(str(error)).rstrip(".")
            raise Untraceable(f"given symbols, it raised {type(error).__name__}: {said}") from None

    def _result(self, result: Any) -> _Result:
        def at_points(part: Any) -> np.ndarray | None:
            values = np.asarray(part, dtype=object)
            is_plain = not np.ma.isMaskedArray(part) and all(map(_is_value, values.flat))
            is_shaped = values.shape in ((), (self.count,), (1, self.count))
            return values if is_plain and is_shaped else None

        dim, rank = self.function.dim, self.function.rank
        found = components_of(result, rank, dim, at_points)
        if not found and rank == 2:  # A scalar may stand for a matrix.
            found = components_of(result, 0, dim, at_points)
        if not found:
            raise Untraceable("it does not return values of the right shape")
        components = [list(np.broadcast_to(values.ravel(), self.count)) for values in found]
        return _Result(components, not any(values.ndim for values in found))


def _is_value(value: Any) -> bool:
    return isinstance(value, Traced | int | float | np.bool_ | np.integer | np.floating)


def _is_blended(condition: TracedCondition) -> bool:
    """Whether one comparison involves many points. `mask.any()` only joins some of one each."""
    if condition.kind in ("and", "or"):
        return any(map(_is_blended, condition.parts))
    return len({j for side in condition.parts if isinstance(side, Traced) for j in side.points}) > 1


def _for_any_point(value: Any) -> Any:
    """The value as if it were made at whichever point it is used."""
    if isinstance(value, tuple):
        return tuple(map(_for_any_point, value))
    if not isinstance(value, Traced):
        return value
    parts = {name: _for_any_point(own) for name, own in vars(value).items()}
    parts["points"] = frozenset()
    return replace(value, **parts)
