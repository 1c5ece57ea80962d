"""The choice of steps in time. Light to import, so that configs can be checked first."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

from wgcli.errors import MethodError
from wgcli.formulas.constants import parse_number
from wgcli.formulas.vocabulary import NAME
from wgcli.support.arguments import checked
from wgcli.support.text import suggest

TIME_ORDERS = {"backward-euler": 1, "crank-nicolson": 2, "bdf2": 2}  # Each scheme has its order.
MOST_TIME_STEPS = 1_000_000  # Even on the coarsest mesh, so many take an hour.
_ENDS = (1e-30, 1e30)  # The end lies between these, so that 1/dt stays far from overflow.
_WHOLE = 1e-9  # A formula gives a whole number if it is within this share above one.


@dataclass(frozen=True, init=False)
class Time:
    """Integration from t = 0 to `end`.

    With no `scheme`, the steps are chosen so that their error does not show in the printed digits.
    "backward-euler", "crank-nicolson" and "bdf2" take so many equal `steps`. That is a number, or a
    formula in h, k and the problem's parameters, whose value is rounded up.
    """

    end: float
    scheme: str | None
    steps: int | str | None

    @checked()
    def __init__(
        self, end: float, scheme: str | None = None, steps: int | str | None = None
    ) -> None:
        if isinstance(end, bool) or not isinstance(end, Real) or not _ENDS[0] <= end <= _ENDS[1]:
            raise MethodError(f"end = {end!r}: give a time from {_ENDS[0]:g} to {_ENDS[1]:g}.")
        if scheme is not None and not (isinstance(scheme, str) and scheme in TIME_ORDERS):
            raise MethodError(
                f"Unknown scheme {scheme!r} for time.{suggest(scheme, TIME_ORDERS)} Choose from "
                f"{', '.join(TIME_ORDERS)}, or leave it out to have the time error not show."
            )
        if scheme and steps is None:
            raise MethodError(f"{scheme} needs steps: a number, or a formula such as n^2.")
        if steps is not None and not scheme:
            raise MethodError(
                f"steps needs a scheme: one of {', '.join(TIME_ORDERS)}. With neither, the steps "
                "are chosen so that the time error does not show."
            )
        written = None if steps is None else _written_steps(steps)
        vars(self).update(end=float(end), scheme=scheme, steps=written)

    def describe(self) -> dict[str, Any]:
        """The keys as a config holds them: `Time(**described)` is the same."""
        return {key: value for key, value in vars(self).items() if value is not None}

    @property
    def order(self) -> float:
        return TIME_ORDERS[self.scheme] if self.scheme else math.inf

    def formula_at(self, level: Mapping[str, float], parameters: Mapping[str, Any]) -> float:
        """What `steps` comes to, given a level's n, h and k. A parameter hides any of those."""
        assert self.steps is not None
        names = {**level, **parameters}
        if "n" in NAME.findall(str(self.steps)) and "n" not in names:
            raise MethodError(f"steps = {self.steps}: only a family's meshes have an n. Use h.")
        return parse_number(self.steps, names)

    def on(self, level: Mapping[str, float], parameters: Mapping[str, Any]) -> Time:
        """The same, with the number of steps on a level in place of a formula."""
        if not isinstance(self.steps, str):
            return self
        value = self.formula_at(level, parameters)
        if not 0 < value <= MOST_TIME_STEPS:
            raise MethodError(
                f"steps = {self.steps} is {value:g}. It must be from 1 to {MOST_TIME_STEPS:,}."
            )
        return Time(self.end, self.scheme, math.ceil(value * (1 - _WHOLE)))


def _written_steps(given: object) -> int | str:
    """The steps as a whole number, or as a formula that is read once its names are known."""
    text = str(given).strip()
    is_whole = text.removesuffix(".0").isdecimal()
    if isinstance(given, str) and text and not is_whole:
        return text
    count = float(text) if is_whole else 0.0
    if not 1 <= count <= MOST_TIME_STEPS:
        raise MethodError(
            f"steps = {given!r}: give a whole number from 1 to {MOST_TIME_STEPS:,}, or a formula "
            "in n, h and k."
        )
    return int(count)
