"""Calling a plug-in's code, so that what it raises or wrongly returns names its file and line."""

import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from numbers import Integral
from typing import Any

import numpy as np

from wgcli.core import Form, Image, Unknown
from wgcli.errors import PluginError
from wgcli.numerics.arrays import Floats
from wgcli.numerics.polynomials import dimension
from wgcli.schemes.cells import Cells
from wgcli.support.plugin_file import PluginFile

_CONSTANT_ERROR = 1e-8  # A map may miss the constant by this share of its largest entry.

# A judge gets what a function returned, and that call's arguments. It says what was wanted instead,
# or nothing if the result will do.
Judge = Callable[..., str]


@contextmanager
def blaming(file: PluginFile, line: int = 1) -> Iterator[None]:
    """Turn any failure within into a message with the last line of the file that was running."""
    try:
        yield
    except (PluginError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.walk_tb(error.__traceback__)
        lines = [number for frame, number in frames if frame.f_code.co_filename == file.name]
        text = str(error)
        if isinstance(error, SyntaxError) and error.filename == file.name:
            lines, text = [error.lineno or line], error.msg
        what = f"{type(error).__name__}: {text}" if text else type(error).__name__
        raise PluginError(f"{file.name}, line {[line, *lines][-1]}: {what}") from error


def guarded(file: PluginFile, function: Callable[..., Any], judge: Judge) -> Callable[..., Any]:
    """A method of a plug-in's class, whose failures are blamed and whose results are judged."""
    line = getattr(getattr(function, "__code__", None), "co_firstlineno", 1)

    @wraps(function)
    def call(self: object, *arguments: Any) -> Any:
        with blaming(file, line):
            result = function(self, *arguments)
            wanted = judge(result, *arguments)
        if wanted:
            raise PluginError(f"{file.name}, line {line}: {function.__name__} must {wanted}.")
        return result

    return call


def _shown(result: object) -> str:
    if isinstance(result, np.ndarray):
        return f"an array of shape {result.shape}"
    return repr(result) if isinstance(result, int | float | str | None) else type(result).__name__


def _degree(result: object, k: int, q: int) -> str:
    is_whole = isinstance(result, Integral) and not isinstance(result, bool) and int(result) >= 0
    return "" if is_whole else f"return an integer from 0 up, and not {_shown(result)}"


def _r(result: object, k: int, q: int) -> str:
    return "" if result is None else _degree(result, k, q)


def _reason(result: object, k: int, q: int) -> str:
    is_reason = isinstance(result, str | None)
    return "" if is_reason else f"return a sentence or None, and not {_shown(result)}"


def _local_map(result: Any, cells: Cells, shape: tuple[int, ...], of_one: Floats) -> str:
    """A map has one row or one for each cell, and takes the constant 1 to `of_one`.

    The core relies on that when it takes the constants out of its sums, to keep their digits.
    """
    shape = (*shape, cells.v0.shape[2])
    is_array = isinstance(result, np.ndarray) and result.dtype == float
    if not is_array or np.shape(result) not in ((1, *shape), (len(cells), *shape)):
        return f"return real numbers in the shape {(len(cells), *shape)}, and not {_shown(result)}"
    matrices = np.asarray(result)
    if not np.isfinite(matrices).all():
        return "return finite numbers"
    one = cells.v0[0, 0] + cells.vb[0, :: dimension(cells.dim - 1, cells.q)].sum(axis=0)
    if np.abs(matrices @ one - of_one).max() > _CONSTANT_ERROR * np.abs(matrices).max():
        return f"take the constant v0 = vb = 1 to {int(of_one.any())}"
    return ""


def _gradient(result: object, cells: Cells) -> str:
    return _local_map(result, cells, (cells.dim, dimension(cells.dim, cells.r)), np.zeros(1))


def _gaps(result: object, cells: Cells) -> str:
    return _local_map(result, cells, cells.vb.shape[1:2], np.zeros(1))


def _potential(result: object, cells: Cells) -> str:
    return _local_map(result, cells, cells.v0.shape[1:2], cells.scalars(0)[0, :, 0])


def _linear(result: Any, u: Unknown, shape: tuple[int, ...]) -> str:
    import sympy

    if result is None or np.shape(result) != shape:
        wanted = f"an array of shape {shape}" if shape else "one expression"
        return f"return {wanted}, and not {_shown(result)}"
    unknowns = [*np.ravel(u.value), *np.ravel(u.gradient)]
    for entry in np.ravel(np.array(result, dtype=object)):
        term = sympy.sympify(entry, strict=True)
        rest = term - sum(term.diff(unknown) * unknown for unknown in unknowns)
        if rest.expand() != 0 or any(term.diff(own).has(*unknowns) for own in unknowns):
            return "be linear in u, with no term that lacks u"
    return ""


def _flux(result: object, u: Unknown, c: Mapping[str, Any]) -> str:
    return _linear(result, u, np.shape(u.gradient))


def _lower_order(result: object, u: Unknown, c: Mapping[str, Any]) -> str:
    return _linear(result, u, np.shape(u.value))


def _form(result: object, u: Image, v: Image, c: Mapping[str, Any]) -> str:
    if not isinstance(result, Form):
        return f"return a sum of terms such as inner(grad(u), grad(v)), and not {_shown(result)}"
    return "" if result.terms else "return at least one term whose weight is not 0"


# These are the functions that a plug-in's scheme or equation may define.
SCHEME_JUDGES: dict[str, Judge] = {
    "check": _reason,
    "order": _degree,
    "r": _r,
    "degree": _degree,
    "gradient": _gradient,
    "gaps": _gaps,
    "potential": _potential,
}
EQUATION_JUDGES: dict[str, Judge] = {"flux": _flux, "lower_order": _lower_order, "form": _form}
