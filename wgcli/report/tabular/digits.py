"""Each kind of figure as text, with as many digits as are right."""

import math

from wgcli.report.tabular.grid import MARK, MISSING
from wgcli.study.results.rates import at_round_off
from wgcli.study.results.schema import SOLUTION, Level, accuracy, doubt
from wgcli.study.results.view import shown_error

_DIGITS = 10  # A value has at most so many.
_ERROR_DIGITS, _LEAST_ERROR_DIGITS = 4, 2  # Rounding to one digit could add a third to an error.
BELOW = "<"  # This stands before the floor of an error that is round-off.


def _right_digits(value: float, error: float, most: int) -> int:
    """The significant digits whose unit is at least twice the error."""
    if not (value and error):
        return most
    unit = math.ceil(math.log10(2 * error))
    return min(most, math.floor(math.log10(abs(value))) + 1 - unit)


def format_error(value: float | None, error: float = 0.0) -> str:
    """Four significant digits, or those that its own error leaves right."""
    if value is None:
        return MISSING
    digits = max(_right_digits(value, error, _ERROR_DIGITS), _LEAST_ERROR_DIGITS)
    return f"{value:.{digits - 1}e}"


def format_rate(value: float | None, decimals: int = 2) -> str:
    # Adding zero turns -0.0 into 0.0.
    return MISSING if value is None else f"{round(value, decimals) + 0.0:.{decimals}f}"


def format_value(value: float | None, error: float = 0.0) -> str:
    """Ten significant digits, for integrals and the like, or those that the error leaves right."""
    if value is None:
        return MISSING
    digits = _right_digits(value, error, _DIGITS)
    return f"{value + 0.0:.{digits}g}" if digits > 0 else "0"


def format_range(least: int, most: int) -> str:
    return str(least) if least == most else f"{least}-{most}"


def mark(level: Level, figure: str) -> str:
    return MARK if doubt(level, figure) else ""


def error_text(level: Level, norm: str, relative: bool) -> str:
    """A level's error. Of one that is round-off, it says only that it is below its floor."""
    error, absolute = shown_error(level, norm, relative), level["errors"].get(norm)
    if error is None:
        return MISSING
    if not absolute:
        return format_error(error) + mark(level, norm)
    if at_round_off(level, norm):
        floor = level["floors"][norm] * error / absolute
        unit = 10.0 ** math.floor(math.log10(floor))
        return f"{BELOW}{math.ceil(floor / unit) * unit:.0e}"
    known = error_accuracy(level, norm) * error / absolute
    return format_error(error, known) + mark(level, norm)


def rate_text(level: Level, norm: str) -> str:
    """A level's rate, which has only one decimal if its error has only two digits."""
    digits = _right_digits(level["errors"].get(norm) or 0.0, error_accuracy(level, norm), _DIGITS)
    return format_rate(level["rates"][norm], 2 if digits > _LEAST_ERROR_DIGITS else 1)


def error_accuracy(level: Level, norm: str) -> float:
    return level.get("error_accuracy", {}).get(norm, 0.0)


def value_text(level: Level, value: float, kind: str = "values") -> str:
    """A figure that is read off the level's solution. `kind` is as in its `accuracy`.

    Where that is not known, one that lies below the last digit of the largest of its kind is 0.
    """
    if not (error := accuracy([level], kind)) and kind != "integral":
        others = level["fluxes"].values() if kind == "fluxes" else (level["min"], level["max"])
        if abs(value) < 10**-_DIGITS * max(map(abs, others), default=0):
            value = 0.0
    return format_value(value, error) + mark(level, SOLUTION)


def integral_text(level: Level) -> str:
    return value_text(level, level["integral"], "integral")
