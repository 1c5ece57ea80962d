"""A law in symbols, and the recipes that follow from it alone."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import sympy
from sympy import Expr

from wgcli.problem.law import Bound, Law, Unknown
from wgcli.problem.reading import Piece


class Template:
    """The terms of a law in one dimension, as lists with an item for each component of u.

    They are worked out once in symbols, which the expressions of each problem then replace.
    The tensors that are named in `scalar_tensors` are multiples of the identity.
    """

    def __init__(self, law: Law, dim: int, scalar_tensors: frozenset[str]) -> None:
        shape = (dim,) * law.rank
        value, gradient = sympy.symarray("u", shape), sympy.symarray("du", (*shape, dim))
        slopes = gradient.reshape(-1, dim)
        # Each component of u is followed by its gradient. Last comes any gradient of Δu.
        self.unknown: list[Expr] = list(np.column_stack([value.ravel(), slopes]).flat)
        self.entries: dict[str, list[Expr]] = {}
        c = {}
        for index, (name, kind) in enumerate(law.keys.items()):
            is_scalar = name in scalar_tensors
            symbols = sympy.symarray(f"c{index}", () if is_scalar else (dim,) * kind.rank)
            self.entries[name] = list(symbols.flat)
            c[name] = np.eye(dim, dtype=object) * symbols if is_scalar else symbols[()]
        u = Unknown(value[()], gradient)
        if law.order == 4:
            slopes = sympy.symarray("dl", (1, dim))
            u, self.unknown = u._replace(laplacian_gradient=slopes[0]), [*self.unknown, *slopes[0]]
        self.lower_order = _expressions(law.lower_order(u, c), shape)
        flux = _expressions(law.flux(u, c), gradient.shape)
        self.flux = [flux[start : start + dim] for start in range(0, len(flux), dim)]
        # Where a component's flux is a scalar times its gradient, or times ∇Δu, this is the scalar.
        self.factors = list(map(self._factor, self.flux, slopes))
        used = sympy.Tuple(*flux).free_symbols
        self.flux_keys = tuple(name for name in c if used.intersection(self.entries[name]))

    def _factor(self, flux: list[Expr], gradient: np.ndarray) -> Expr | None:
        factor = flux[0].xreplace({gradient[0]: sympy.S.One})
        gaps = (entry - factor * slope for entry, slope in zip(flux, gradient, strict=True))
        if factor.has(*self.unknown) or any(sympy.expand(gap) != 0 for gap in gaps):
            return None
        return factor


template_of = lru_cache(maxsize=32)(Template)


def _expressions(term: Any, shape: tuple[int, ...]) -> list[Expr]:
    """The entries of a term, with integers for whole numbers such as the 1.0 in np.eye."""
    if np.shape(term) != shape:
        raise TypeError(f"A term of the law has the shape {np.shape(term)}, and not {shape}.")
    exprs = sympy.Tuple(*np.ravel(term))
    whole = [number for number in exprs.atoms(sympy.Float) if float(number).is_integer()]
    return list(exprs.xreplace({number: sympy.Integer(number) for number in whole}))


@dataclass(frozen=True)
class Weight:
    """The recipe for one of a law's `weights`, from a piece of each of its scalar coefficients."""

    law: Law
    name: str

    def __call__(self, *pieces: Piece) -> Sequence[Expr]:
        c = {key: piece.exprs[0] for key, piece in zip(self.law.keys, pieces, strict=True)}
        return [self.law.weights(c)[self.name]]


@dataclass(frozen=True)
class Margin:
    """The recipe for the margin of a bound, from a piece of each of its coefficients."""

    bound: Bound

    def __call__(self, *pieces: Piece) -> Sequence[Expr]:
        return [self.bound.margin(*(piece.exprs[0] for piece in pieces))]
