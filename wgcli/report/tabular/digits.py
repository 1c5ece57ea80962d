"""Each kind of figure as text, with as many digits as are right."""

import math

from wgcli.report.tabular.grid import MARK, MISSING
from wgcli.study.results.relative import shown_error
from wgcli.study.results.schema import SOLUTION, Level, accuracy, doubt

_DIGITS = 10  # of a value: round-off and the solver's tolerance leave about as many


def format_error(value: float | None) -> str:
    """Four significant digits."""
    return MISSING if value is None else f"{value:.3e}"


def format_rate(value: float | None) -> str:
    # Adding zero turns -0.0 into 0.0.
    return MISSING if value is None else f"{round(value, 2) + 0.0:.2f}"


def format_value(value: float | None, error: float = 0.0) -> str:
    """Ten significant digits, for integrals and the like, or those that the error leaves right."""
    if value is None:
        return MISSING
    digits = _DIGITS
    if value and error:
        unit = math.ceil(math.log10(2 * error))
        digits = min(digits, math.floor(math.log10(abs(value))) + 1 - unit)
    return f"{value + 0.0:.{digits}g}" if digits > 0 else "0"


def format_range(least: int, most: int) -> str:
    return str(least) if least == most else f"{least}-{most}"


def error_text(level: Level, norm: str, relative: bool) -> str:
    error = shown_error(level, norm, relative)
    return format_error(error) + MARK * bool(error is not None and doubt(level, norm))


def value_text(level: Level, value: float, kind: str = "values") -> str:
    """A figure that is read off the level's solution. `kind` is as in its `accuracy`.

    One that lies below the last digit of the largest of its kind is 0.
    """
    others = level["fluxes"].values() if kind == "fluxes" else (level["min"], level["max"])
    is_noise = kind != "integral" and abs(value) < 10**-_DIGITS * max(map(abs, others), default=0)
    return format_value(value * (not is_noise), accuracy([level], kind)) + MARK * bool(
        doubt(level, SOLUTION)
    )


def integral_text(level: Level) -> str:
    return value_text(level, level["integral"], "integral")
