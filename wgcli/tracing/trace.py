"""Call a Python function with a stand-in for the points, to learn its formula as text."""

from __future__ import annotations

from collections.abc import Callable
from contextvars import copy_context
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from wgcli.support.text import coordinate_names, one_line
from wgcli.tracing.arrays import traced
from wgcli.tracing.callables import OWN_POINT_ALONE, CheckedFunction, components_of
from wgcli.tracing.function_copies import copy_of
from wgcli.tracing.values import (
    DECIDE,
    Traced,
    TracedCondition,
    TracedNumber,
    Untraceable,
    as_number,
    where,
)

_MORE_POINTS = 5  # With more points than dimensions, the axis of points is like no other.
_MOST_CALLS = 64  # A function is called again for each way that its `if`s can go.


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
