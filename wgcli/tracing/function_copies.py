"""A copy of a caller's function, to be called with traced arrays.

NumPy's protocols do not reach the functions that make an array, such as np.zeros and np.asarray. In
the copy, those make arrays that can hold traced values. The copy also has variables and lists of
its own, so that no traced value is left in the caller's.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from copy import copy as shallow_copy
from functools import partial
from types import CellType, CodeType, FunctionType, MethodType
from typing import Any

import numpy as np

from wgcli.tracing.arrays import traced

_LIBRARIES = {"numpy", "scipy", "sympy", "wgcli", *sys.stdlib_module_names} - {"__main__"}
_FILLING = (np.zeros, np.ones, np.empty, np.full)
_CONVERTING = (np.array, np.asarray, np.asanyarray, np.ascontiguousarray)
_REDUCING = (np.any, np.all, np.sum, np.max, np.min, np.amax, np.amin)  # These take lists too.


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
