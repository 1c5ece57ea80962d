"""A piece of the user's text with its place in the problem, so that messages can quote both."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real

from wgcli.errors import ExpressionError

Key = tuple[str | int, ...]
STAND_IN = "<callable "  # The text for a callable begins so, as no expression does.

_LONGEST_QUOTE = 120  # A message quotes so many characters of a formula, about a line.


class ProblemError(ExpressionError):
    """`key` is the path to the value at fault, such as ("boundary", 0, "on")."""

    def __init__(self, message: str, key: Key = ()) -> None:
        super().__init__(message)
        self.key = key


def name_key(key: Key) -> str:
    """Write a key such as ("boundary", 0, "on") as boundary[0].on."""
    steps = (f".{s}" if isinstance(s, str) and s.isidentifier() else f"[{s}]" for s in key)
    return "".join(steps).removeprefix(".")


def stand_in(function: object) -> str:
    """The text for a callable, in messages and in results."""
    return f"{STAND_IN}{str(getattr(function, '__name__', type(function).__name__)).strip('<>')}>"


def is_sympy(value: object) -> bool:
    """Whether the value is one of SymPy's, told without importing SymPy."""
    return any(str(kind.__module__).startswith("sympy.") for kind in type(value).__mro__)


@dataclass(frozen=True)
class Formula:
    """An expression or a condition, as it was written."""

    text: str
    key: Key = ()

    @classmethod
    def of(cls, value: object, key: Key = ()) -> Formula:
        """Make a formula from the text or the number that a config holds."""
        if isinstance(value, str):
            return cls(value.strip(), key)
        if isinstance(value, bool) or not isinstance(value, Real):
            kinds = {list: "a list", dict: "a mapping", type(None): "nothing"}
            found = kinds.get(type(value)) or repr(value)
            place = f"{name_key(key)}: " if key else ""
            wanted = "an expression in text" if callable(value) else "an expression"
            raise ProblemError(f"{place}expected a number or {wanted}, found {found}.", key)
        if isinstance(value, Integral) and int(value).bit_length() > 1023:
            raise cls("...", key).error("The number is too large for floating point.")
        if not math.isfinite(value):
            raise cls(str(value), key).error("The number is not finite.")
        return cls(str(value), key)

    def __str__(self) -> str:
        text = "".join(c if c.isprintable() else "?" for c in " ".join(self.text.split()))
        if len(text) > _LONGEST_QUOTE:
            text = text[:_LONGEST_QUOTE] + "..."
        return f"{name_key(self.key)} '{text}'".lstrip()

    def error(self, message: str) -> ProblemError:
        return ProblemError(f"{self}: {message}", self.key)
