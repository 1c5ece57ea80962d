"""Where each function of the grammar is rough.

Sums and products of functions that a Gauss rule resolves are resolved too. So a formula can hide
something from a rule only at one of its functions, and the range of the argument tells whether.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
from sympy import Expr, Mul

from wgcli.bounds.intervals import magnitudes
from wgcli.bounds.slicing import RATIO
from wgcli.formulas.calculus import about_cut
from wgcli.formulas.special import ERROR_FUNCTIONS
from wgcli.formulas.symbolic import (
    CALLS,
    HIGH_POWER,
    function_of,
    is_high_power,
    subexpressions,
)
from wgcli.formulas.vocabulary import ALL_BESSEL, is_entire
from wgcli.numerics.arrays import Bools, Floats

# Each width is that of an argument over which ten Gauss points integrate the function, its second
# derivative or the square of its first to about 1e-11 of their largest values.
_EXP_WIDTH, _FRONT_WIDTH, _WAVE_WIDTH = 3.0, 1.5, 2 * np.pi
_WIDENING = 0.5  # A width grows by this fraction of its distance from the steepest place.
_FADED = 37  # exp(−37) is below the rounding of 1.
_OVERFLOW = 710  # An exp beyond this is not finite, and so is refused if it is ever evaluated.


class Kind(Enum):
    LAYER = auto()  # The function is smooth, but perhaps on a very small scale.
    WAVE = auto()  # It is smooth, and however small its scale, a rule's points see it.
    JUMP = auto()  # The function or its slope jumps where the argument is zero.
    POLE = auto()  # The function or a derivative is infinite where the argument is zero.


@dataclass(frozen=True)
class Spot:
    """A place where a formula may be rough: one of its functions, known by its argument."""

    argument: Expr
    kind: Kind
    widest: Callable[[Floats, Floats], Floats]  # It gives the width allowed between two ends.
    shift: float = 0.0  # This is added to the argument.
    side: Expr | None = None  # If it is given, the function is rough only where it is positive.

    def is_resolved(self, low: Floats, high: Floats) -> Bools:
        """Whether a Gauss rule resolves the function while its argument stays within these."""
        with np.errstate(all="ignore"):
            width = np.where(high == low, 0.0, high - low)
            if self.kind in (Kind.JUMP, Kind.POLE):
                width[(low <= 0) & (high >= 0) & (width > 0)] = np.nan
            return width <= self.widest(low + self.shift, high + self.shift)

    def as_jump(self) -> Spot:
        """The spot that is resolved wherever this one's argument does not vanish."""
        return Spot(self.argument, Kind.JUMP, _any)

    def below(self, top: float) -> Spot:
        """An exponential that is small everywhere is judged against its own greatest value."""
        return replace(self, shift=-top) if self.widest is _exp and -np.inf < top < 0 else self


def _exp(low: Floats, high: Floats) -> Floats:
    width = _EXP_WIDTH + _WIDENING * np.maximum(-high, 0)
    return np.where((high < -_FADED) | (low > _OVERFLOW), np.inf, width)


def _front(low: Floats, high: Floats) -> Floats:
    """The width allowed for tanh, which is 1 − 2 exp(−2a) far out."""
    nearest = magnitudes(low, high)[0]
    return np.where(2 * nearest > _FADED, np.inf, _FRONT_WIDTH + _WIDENING * nearest)


def _pole(low: Floats, high: Floats) -> Floats:
    return (RATIO - 1) * magnitudes(low, high)[0]


def _wave(low: Floats, high: Floats) -> Floats:
    return np.full(low.shape, _WAVE_WIDTH)


def _any(low: Floats, high: Floats) -> Floats:
    return np.full(low.shape, np.inf)


def spots_in(*exprs: Expr) -> list[Spot]:
    found = (spot for part in subexpressions(*exprs) for spot in _spots_at(part))
    return [spot for spot in dict.fromkeys(found) if not spot.argument.is_number]


def jumps_at(argument: Expr) -> Iterator[Spot]:
    """The spots at which an argument changes sign, which a product does only with a factor."""
    for factor in Mul.make_args(argument):
        if not factor.is_number:
            yield Spot(factor.as_base_exp()[0], Kind.JUMP, _any)


def _poles_at(*arguments: Expr) -> Iterator[Spot]:
    for factor in (factor for argument in arguments for factor in Mul.make_args(argument)):
        if function_of(factor) != "exp":
            yield Spot(factor.as_base_exp()[0], Kind.POLE, _pole)


def _spots_at(part: Expr) -> Iterator[Spot]:
    name, a = function_of(part), part.args[0] if part.args else part
    if part.is_Pow:
        if not (part.exp.is_Integer and part.exp > 0):
            yield from _poles_at(a)
        if is_high_power(part):
            yield Spot(part.exp * CALLS["log"](CALLS["abs"](a)), Kind.LAYER, _exp)
    elif name in ("exp", "cosh", "sinh"):
        yield from (Spot(e, Kind.LAYER, _exp) for e in ((a,) if name == "exp" else (a, -a)))
    elif name in ERROR_FUNCTIONS:
        yield Spot(-(a**2), Kind.LAYER, _exp)
        if name == "erfce":  # Far out it is like 1/a.
            yield from _poles_at(1 + a**2)
    elif name == "tanh":
        yield Spot(a, Kind.LAYER, _front)
    elif name in ("sin", "cos"):
        yield Spot(a, Kind.WAVE, _wave)
    elif name in ("abs", "heaviside"):
        yield from jumps_at(a)
    elif name in ("max", "min"):
        yield from jumps_at(a - part.args[1])
    elif name in ("atan2", "theta"):
        across, along = about_cut(part)
        yield from _poles_at(a**2 + part.args[1] ** 2)
        yield Spot(across, Kind.JUMP, _any, side=along)
    elif name in ALL_BESSEL:
        yield from _bessel_spots(name, float(a), part.args[1])
    elif name:
        yield from _poles_at(*_branch_points(name, a))


def _bessel_spots(name: str, order: float, a: Expr) -> Iterator[Spot]:
    """The spots of a Bessel function: (ea/2ν)^±ν near 0, and far out a wave, exp(±a) or 1/√a."""
    if not is_entire(name, order) or name == "besselie":
        yield from _poles_at(a)
    if abs(order) > HIGH_POWER:
        power = order if name.startswith(("besselj", "besseli")) else -abs(order)
        yield Spot(power * CALLS["log"](CALLS["abs"](a) * np.e / abs(2 * order)), Kind.LAYER, _exp)
    if name in ("besselj", "bessely"):
        yield Spot(a, Kind.WAVE, _wave)
    for exponent in {"besseli": (a, -a), "besselk": (-a,)}.get(name, ()):
        yield Spot(exponent, Kind.LAYER, _exp)


def _branch_points(name: str, a: Expr) -> tuple[Expr, ...]:
    """Expressions that vanish where the function is singular, for complex arguments too."""
    if name in ("atan", "asinh"):
        return (1 + a**2,)
    if name in ("log", "cbrt"):
        return (a,)
    return (CALLS["cos"](a),) if name == "tan" else (1 - a, 1 + a)
