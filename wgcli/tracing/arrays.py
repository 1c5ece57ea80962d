"""An array of traced values, which NumPy's functions take for an array of numbers.

It is an array of objects, so indexing, reshaping, stacking and products are NumPy's own.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import pairwise
from typing import Any

import numpy as np

from wgcli.tracing import values as traced_values
from wgcli.tracing.values import (
    Traced,
    TracedCondition,
    Untraceable,
    applied,
    as_condition,
    as_number,
    is_truth,
)

_RTOL, _ATOL = 1e-5, 1e-8  # These are the defaults of np.isclose.
_SHAPING = ("axis", "axes", "keepdims", "initial")  # A formula heeds only these options of a ufunc.
_MOST_ENTRIES = 10_000  # A larger array would take long, and not fit into a formula.


class TracedArray(np.ndarray):
    """An array of traced values. A mask selects all its points; only an assignment heeds it."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        (out,), mask = options.pop("out", (None,)), options.pop("where", True)
        options = {name: value for name, value in options.items() if name in _SHAPING}
        if out is not None and out.dtype != object:
            raise Untraceable("it writes into an array of numbers that it has not made itself")
        shapes = [np.shape(own) for own in inputs]
        if not ufunc.signature and method == "__call__":
            shapes.append(np.broadcast_shapes(*shapes))
        if max(map(math.prod, shapes)) > _MOST_ENTRIES:
            raise Untraceable("its formula has too many terms")
        if method != "__call__" and mask is not True:
            raise Untraceable(f"it gives the argument where to {ufunc.__name__}.{method}")
        if method != "__call__" and ufunc is np.add:
            inputs = (_each(_counted, inputs[0]), *inputs[1:])
        if not ufunc.signature and any(set(types) - set("O->") for types in ufunc.types):
            ufunc = np.frompyfunc(partial(applied, ufunc), ufunc.nin, 1, identity=None)
        found = traced(getattr(ufunc, method)(*map(_plain, inputs), **options))
        if out is None:
            return found
        out[...] = _where(mask, found, out)
        return out

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func in _FUNCTIONS:
            return _FUNCTIONS[func](*args, **kwargs)
        dtype = kwargs.get("dtype")
        kwargs = {name: value for name, value in kwargs.items() if name != "dtype"}
        found = traced(super().__array_function__(func, types, args, kwargs))
        return found if dtype is None else found.astype(dtype)

    def __getitem__(self, index: Any) -> Any:
        whole, mask = _without_mask(index)
        found = super().__getitem__(whole)
        return found if mask is None else found.copy()

    def __setitem__(self, index: Any, value: Any) -> None:
        whole, mask = _without_mask(index)
        if not any(map(is_truth, self.flat)):  # An array of numbers keeps a truth value as 0 or 1.
            value = _each(_counted, value)
        super().__setitem__(whole, value if mask is None else _where(mask, value, self[whole]))

    def astype(self, dtype: Any, *_: Any, **__: Any) -> Any:
        return _each(partial(_converted, np.dtype(dtype)), self)

    def clip(self, min: Any = None, max: Any = None, out: Any = None, **_: Any) -> Any:
        return _clip(self, min, max, out)


def traced(found: Any) -> Any:
    """What NumPy has returned, with each array of objects as a TracedArray."""
    if isinstance(found, Traced):
        found = _plain(found)
    if isinstance(found, np.ndarray) and found.dtype == object:
        return found.view(TracedArray)
    return type(found)(map(traced, found)) if type(found) in (list, tuple) else found


def _plain(value: Any) -> np.ndarray:
    return np.asarray(value).astype(object, copy=False)


def _each(function: Callable[..., Any], *arrays: Any) -> Any:
    return traced(np.frompyfunc(function, len(arrays), 1)(*map(_plain, arrays)))


def _counted(value: Any) -> Any:
    """Make a truth value a number, since a sum counts them where + would join them by "or"."""
    return 0 + value if is_truth(value) else value


def _converted(dtype: np.dtype, value: Any) -> Any:
    if not isinstance(value, Traced):
        return value if dtype.kind == "O" else dtype.type(value).item()
    if dtype.kind == "b":
        return as_condition(value)
    if isinstance(value, TracedCondition) or dtype.kind in "fO":
        return as_number(value)
    raise Untraceable(f"it converts a value to {dtype}")


def _without_mask(index: Any) -> tuple[Any, Any]:
    """The index with all points in place of a traced mask, which comes last; and that mask."""
    *first, last = index if isinstance(index, tuple) and index else (index,)
    if not (isinstance(last, np.ndarray) and last.dtype == object):
        return index, None
    if not all(map(is_truth, last.flat)):
        raise Untraceable("it computes an index, as into a table")
    return (*first, *[slice(None)] * last.ndim), last


def _where(condition: Any, *values: Any) -> Any:
    if not values:  # The indices at which it holds serve as the mask does.
        return (traced(_plain(condition)).astype(bool),)
    return _each(traced_values.where, condition, *values)


def _select(condlist: Sequence[Any], choicelist: Sequence[Any], default: Any = 0) -> Any:
    for condition, value in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = _where(condition, value, default)
    return default


def _piecewise(x: Any, condlist: Any, funclist: Sequence[Any], *args: Any, **kwargs: Any) -> Any:
    """Trace np.piecewise, in which the last condition that holds wins."""
    conditions = list(condlist) if np.ndim(condlist) > np.ndim(x) else [condlist]
    values = [f(x, *args, **kwargs) if callable(f) else f for f in funclist]
    count = len(conditions)
    return _select(conditions[::-1], values[:count][::-1], *values[count:])


def _clip(a: Any, a_min: Any = None, a_max: Any = None, out: Any = None, **ends: Any) -> Any:
    low, high = ends.get("min", a_min), ends.get("max", a_max)
    found = np.maximum(a, -np.inf if low is None else low)
    return np.minimum(found, np.inf if high is None else high, out=out)


def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    if ord in (None, 2):
        return np.sqrt(np.sum(x**2, axis=axis, keepdims=keepdims))
    if ord == np.inf:
        return np.max(abs(x), axis=axis, keepdims=keepdims)
    return np.sum(abs(x) ** ord, axis=axis, keepdims=keepdims) ** (1 / ord)


def _is_close(a: Any, b: Any, rtol: float = _RTOL, atol: float = _ATOL, **_: Any) -> Any:
    return _each(traced_values.is_close, a, b, rtol, atol)


def _interpolated(x: Any, xp: Sequence[float], fp: Sequence[float]) -> Any:
    """Trace np.interp as a sum of ramps, one for each interval of the table."""
    ramps = (
        (np.clip(x, start, end) - start) * ((last - first) / (end - start))
        for (start, first), (end, last) in pairwise(zip(xp, fp, strict=True))
    )
    return reduce(np.add, ramps, fp[0])


def _filled(value: Any, a: Any, dtype: Any = None, shape: Any = None) -> Any:
    found = traced(np.full(np.shape(a) if shape is None else shape, _plain(value), dtype=object))
    is_mask = dtype is None and all(map(is_truth, np.ravel(_plain(a))))
    return found.astype(bool if is_mask else dtype or float)


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.where: _where,
    np.nonzero: _where,
    np.flatnonzero: lambda a: _where(np.ravel(a))[0],
    np.select: _select,
    np.piecewise: _piecewise,
    np.clip: _clip,
    np.linalg.norm: _norm,
    np.isclose: _is_close,
    np.interp: _interpolated,
    np.sinc: lambda x: np.sin(np.pi * x) / (np.pi * x),
    np.nan_to_num: lambda x, *_, **__: x,
    np.zeros_like: partial(_filled, 0.0),
    np.empty_like: partial(_filled, 0.0),
    np.ones_like: partial(_filled, 1.0),
    np.full_like: lambda a, fill_value, *more, **named: _filled(fill_value, a, *more, **named),
}
