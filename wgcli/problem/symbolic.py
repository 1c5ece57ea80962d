"""A problem in one dimension, read and differentiated once, for use on any number of meshes."""

from __future__ import annotations

import json
import math
import threading
from collections.abc import Callable, Container, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import chain, islice, product
from typing import Any, Literal

import numpy as np
import sympy
from sympy import Add, Expr, Mul

from wgcli.bounds.intervals import Box, Enclosure
from wgcli.bounds.overflow import with_same_sign, without_overflow
from wgcli.bounds.profiles import Profile, profiles_of
from wgcli.bounds.removable import without_cancellation
from wgcli.bounds.roughness import Spot, jumps_at, spots_in
from wgcli.formulas.calculus import MOST_FACTORS, Calculus, TooLargeError, kinks
from wgcli.formulas.conditions import EVERYWHERE, Condition, read_condition
from wgcli.formulas.constants import finite
from wgcli.formulas.formula import Formula, Key
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import CALLS, Scope, subexpressions
from wgcli.formulas.syntax import Node
from wgcli.problem.positivity import check_diffusion
from wgcli.problem.vector_text import components
from wgcli.tracing.callables import Callables, formula_of

_LOCK = threading.RLock()  # around all symbolic work
_MOST_DESCRIBED = 12  # combinations of pieces
_MOST_PRINTED = 400  # distinct subexpressions
_MOST_WRITTEN = 10 * _MOST_PRINTED  # with their repeats: a few pages
_REMEMBERED = 32  # problems, so that the levels of a study derive theirs once
_RANKS: dict[str | int, int] = {"diffusion": 2, "convection": 1}


@dataclass(frozen=True, eq=False)
class Piece:
    """A value where a condition holds: one expression, or the entries of a vector or a matrix."""

    formula: Formula
    exprs: tuple[Expr, ...]
    where: Condition | None = None
    is_sampled: bool = False  # whether it holds a callable, of which only values are known
    gradient: tuple[Expr, ...] = ()  # if it is given, as for a callable exact solution


Pieces = tuple[Piece, ...]
Causes = tuple[Piece | Condition, ...]  # values, and comparisons
# From one piece of each of some quantities, the expressions to evaluate.
Recipe = Callable[..., Sequence[Expr]]


@dataclass(frozen=True, eq=False)
class BoundaryRule:
    name: str
    where: Condition
    kind: Literal["dirichlet", "neumann", "robin"]
    value: Pieces  # empty if not given
    alpha: Pieces


@dataclass(frozen=True, eq=False)
class InterfaceRule:
    formula: Formula  # its two sides
    sides: tuple[Condition, ...]  # A and B
    jump: Pieces  # empty if not given
    flux_jump: Pieces


def equations_of(config: str | dict[str, Any], dim: int) -> Equations:
    """From the problem as JSON text. One with callables comes as a dict, and is not remembered."""
    with _LOCK:
        return _remembered(config, dim) if isinstance(config, str) else Equations(config, dim)


@lru_cache(maxsize=_REMEMBERED)
def _remembered(config: str, dim: int) -> Equations:
    return Equations(json.loads(config), dim)


def as_given(piece: Piece) -> Sequence[Expr]:
    return piece.exprs


class Equations:
    """Each quantity is a tuple of pieces, empty if it was not given and has no default."""

    def __init__(self, config: dict[str, Any], dim: int) -> None:
        self.dim = dim
        parameters = config.get("parameters", {}).items()
        names = {name: Formula.of(value, ("parameters", name)) for name, value in parameters}
        self._scope = Scope(dim, names)
        if "theta_from" in config:
            self._scope = Scope(dim, names, self._angle(config["theta_from"]))
        self._calculus = Calculus(self._scope.coordinates)
        self._callables = Callables(dim)
        self._programs: dict[tuple[Recipe, Pieces, Box | None], Program] = {}
        self._surfaces: dict[str, Program] = {}
        self._mended_pieces: dict[tuple[Piece, Box], Piece] = {}
        self._profiles: dict[tuple[Causes, Box, bool], list[Profile]] = {}
        exact, gradient = self._pieces(config.get("exact"), ("exact",)), config.get("gradient")
        self.exact = tuple(self._given_gradient(u, gradient) if u.is_sampled else u for u in exact)
        self._is_gradient_idle = gradient is not None and not self._callables
        self.source = self._pieces(config.get("source"), ("source",))
        self.dirichlet = self._pieces(config.get("dirichlet"), ("dirichlet",))
        self.diffusion = self._pieces(config.get("diffusion", 1), ("diffusion",))
        self.reaction = self._pieces(config.get("reaction", 0), ("reaction",))
        self.convection = self._pieces(config.get("convection", [0]), ("convection",))
        self.zero = self._pieces(0, ())
        self.boundary = [self._rule(rule, i) for i, rule in enumerate(config.get("boundary", ()))]
        self.interfaces = [self._interface(*at) for at in enumerate(config.get("interfaces", ()))]
        self.coefficients = (self.diffusion, self.convection, self.reaction)
        self._check_constants()
        self.derives_source = self._can_derive_source()
        for u in self.exact if self.derives_source else ():
            self.program(self.derived_source, (u, *(pieces[0] for pieces in self.coefficients)))
        exprs = [expr for piece in self.exact + self.diffusion for expr in piece.exprs]
        with self._bounded((self.exact + self.diffusion)[0].formula):
            self.kinks = [self._level(level) for level in kinks(*exprs)] if self.exact else []

    def _given_gradient(self, u: Piece, given: Any) -> Piece:
        key: Key = ("gradient",)
        if isinstance(given, dict):
            key, given = (*key, *u.formula.key[1:]), given[u.formula.key[1]]
        if callable(given):
            return replace(u, gradient=self._callables.add(given, key, rank=1))
        return replace(u, gradient=self._vector(given, key))

    def _vector(self, given: list[Any], key: Key) -> tuple[Expr, ...]:
        given = components(given, _listed(given, key), self.dim)
        return tuple(self._entry(part, (*key, i)) for i, part in enumerate(given))

    def _can_derive_source(self) -> bool:
        """It takes derivatives of u and of a∇u. A callable has none, so f must then be given."""
        for u, a in product(self.exact if self._callables else (), self.diffusion):
            with self._bounded(u.formula):
                is_opaque = self._callables.within(self.with_flux(u, a))
            if is_opaque and not self.source:
                raise a.formula.error(
                    "The source cannot be derived from exact, since a callable has no derivatives. "
                    "Give source too, or give the diffusion as text or in SymPy."
                )
            if is_opaque:
                return False
        return True

    def _angle(self, given: str | float) -> float:
        formula = Formula.of(given, ("theta_from",))
        angle = self._scope.read(formula)
        if not angle.is_number or abs(float(angle)) > 2 * math.pi:
            raise formula.error("Give an angle in radians from -2*pi to 2*pi, such as 0 or -pi.")
        return float(angle)

    def _pieces(self, given: Any, key: Key, normals: bool = False) -> Pieces:
        if given is None:
            return ()
        if not isinstance(given, dict):
            return (self._piece(given, key, None, normals),)
        selectors = [Formula.of(where, (*key, where)) for where in given]
        conditions = list(map(self._condition, selectors))
        for i, selector in enumerate(selectors[:-1]):
            if selector.text.lower() in EVERYWHERE[:3]:
                fault = selector.error("The first match wins, so put this piece last.")
                conditions[i] = replace(conditions[i], fault=fault)
        return tuple(
            self._piece(value, where.formula.key, where, normals)
            for where, value in zip(conditions, given.values(), strict=True)
        )

    def _condition(self, formula: Formula) -> Condition:
        return read_condition(formula, self._read_level, self._scope.names)

    def surface(self, formula: Formula) -> Program:
        """For an equation such as r == 1: the difference of its sides, and the gradient of that."""
        with _LOCK:
            if formula.text not in self._surfaces:
                condition = self._condition(formula)
                condition.check(())
                leaf, *others = condition.leaves()
                is_equation = leaf.kind == "==" and condition.kind != "not" and not others
                if not is_equation or not leaf.level or leaf.difference.is_number:
                    raise formula.error("Give one equation in the coordinates, such as r == 1.")
                self._surfaces[formula.text] = leaf.level
            return self._surfaces[formula.text]

    def selectors(self) -> list[Condition]:
        """All that select cells."""
        pieces = chain(self.exact, self.source, self.dirichlet, *self.coefficients)
        sides = [side for rule in self.interfaces for side in rule.sides]
        return [*(piece.where for piece in pieces if piece.where), *sides]

    def check_names(self, regions: Container[str], groups: Container[str]) -> None:
        """Refuse a selector that is wrong unless it is one of these names."""
        for selector in self.selectors():
            selector.check(regions)
        for rule in self.boundary:
            rule.where.check(groups)

    @property
    def warnings(self) -> list[str]:
        """On formulas that can hardly mean what was meant."""
        found = [f"{at}: {text}" for at, texts in self._scope.cautions.items() for text in texts]
        is_zero = self.exact and all(piece.exprs == (0,) for piece in self.exact)
        if is_zero and self.exact[0].formula.text.strip("0."):
            found.append(
                f"{self.exact[0].formula}: It comes to u = 0 everywhere, so the errors vanish and "
                "show nothing of the method. Look for a factor that is zero."
            )
        if self._is_gradient_idle:
            found.append("gradient has no effect: exact is an expression, so it is derived.")
        return found

    def _piece(self, given: Any, key: Key, where: Condition | None, normals: bool) -> Piece:
        if callable(given):
            symbols = self._callables.add(given, key, _RANKS.get(key[0], 0))
            return Piece(formula_of(given, key), symbols, where, is_sampled=True)
        if not isinstance(given, list):
            formula = Formula.of(given, key)
            return Piece(formula, (self._scope.read(formula, normals),), where)
        formula, d = _listed(given, key), len(given)
        if key[0] == "convection":
            entries = self._vector(given, key)
        elif d != self.dim:
            raise formula.error(
                f"The matrix is {d} by {d}, but the mesh is {self.dim}D. "
                f"Give {self.dim} rows of {self.dim}, or one value."
            )
        else:
            entries = tuple(self._entry(given[i][j], (*key, i, j)) for i, j in np.ndindex(d, d))
        return Piece(formula, entries, where, bool(self._callables.within(entries)))

    def _entry(self, given: Any, key: Key) -> Expr:
        if callable(given):
            return self._callables.add(given, key)[0]
        return self._scope.read(Formula.of(given, key))

    def _rule(self, given: dict[str, Any], index: int) -> BoundaryRule:
        key: Key = ("boundary", index)
        items = given["on"] if isinstance(given["on"], list) else [given["on"]]
        parts = [self._condition(Formula.of(on, (*key, "on"))) for on in items]
        formula = Formula(" or ".join(part.formula.text for part in parts), (*key, "on"))
        return BoundaryRule(
            formula.text,
            Condition("or", formula, tuple(parts)),
            given["type"],
            self._pieces(given.get("value"), (*key, "value"), normals=True),
            self._pieces(given.get("alpha"), (*key, "alpha"), normals=True),
        )

    def _interface(self, index: int, given: dict[str, Any]) -> InterfaceRule:
        key: Key = ("interfaces", index)
        formula = _listed(given["between"], (*key, "between"))
        sides = [Formula.of(side, formula.key) for side in given["between"]]
        if sides[0] == sides[1]:
            raise formula.error("It has the same side twice. For all the rest, write else.")
        jumps = (self._pieces(given.get(n), (*key, n), normals=True) for n in ("jump", "flux_jump"))
        return InterfaceRule(formula, tuple(map(self._condition, sides)), *jumps)

    def _read_level(self, node: Node, formula: Formula) -> Program:
        with self._bounded(formula):
            return self._level(self._scope.convert(node, formula))

    def _level(self, expr: Expr) -> Program:
        """With its gradient. Only its sign counts, and the form that keeps that suits any box."""
        expr = with_same_sign(expr, self.bounds(((-1.0, 1.0),) * self.dim))
        return self._compile([expr, *self._calculus.gradient(expr)])

    def _compile(self, exprs: Sequence[Expr]) -> Program:
        return self._callables.compile(exprs, self._scope.coordinates, self._scope.normals)

    def _check_constants(self) -> None:
        for piece in self.diffusion:
            if all(expr.is_number for expr in piece.exprs):
                _check_constant_diffusion(piece)

    @contextmanager
    def _bounded(self, formula: Formula) -> Iterator[None]:
        try:
            yield
        except (TooLargeError, RecursionError):
            raise formula.error(
                f"It is too large to differentiate: the limit is {MOST_FACTORS} factors in all "
                "derivatives. Use fewer factors or less nesting."
            ) from None

    def program(self, recipe: Recipe, pieces: Pieces, box: Box | None = None) -> Program:
        """The compiled `recipe(*pieces)`, in a form that keeps its digits within the box.

        Combinations of pieces are derived as they are met.
        """
        if (recipe, pieces, box) not in self._programs:
            with _LOCK, self._bounded(pieces[0].formula):
                if box is None:
                    program = self._compile(recipe(*pieces))
                else:
                    program = self.program(recipe, tuple(self._mended(p, box) for p in pieces))
                    safe = without_overflow(program.exprs, self.bounds(box))
                    for number in filter(lambda part: part.is_Float, subexpressions(*safe)):
                        finite(float(number), pieces[0].formula)
                    program = program if safe == list(program.exprs) else self._compile(safe)
                self._programs[recipe, pieces, box] = program
        return self._programs[recipe, pieces, box]

    def _mended(self, piece: Piece, box: Box) -> Piece:
        if (piece, box) not in self._mended_pieces:
            exprs = without_cancellation(piece.exprs, self.bounds(box))
            own = piece if exprs == piece.exprs else replace(piece, exprs=exprs)
            self._mended_pieces[piece, box] = own
        return self._mended_pieces[piece, box]

    def bounds(self, box: Box) -> Enclosure:
        return Enclosure.on_box(self._scope.coordinates, box)

    @property
    def convects(self) -> bool:
        return any(expr != 0 for piece in self.convection for expr in piece.exprs)

    def profiles(self, causes: Causes, box: Box, signs_only: bool = False) -> list[Profile]:
        """Where some values and comparisons are rough within a box, or the latter change sign."""

        def spots(cause: Piece | Condition) -> list[Spot]:
            exprs = cause.exprs if isinstance(cause, Piece) else [cause.difference]
            found = [] if isinstance(cause, Piece) else [*jumps_at(cause.difference)]
            found += [] if signs_only else spots_in(*without_overflow(exprs, bounds))
            return [spot for spot in found if not spot.argument.has(*self._scope.normals)]

        if (causes, box, signs_only) not in self._profiles:
            with _LOCK, self._bounded(causes[0].formula):
                bounds = self.bounds(box)
                found = profiles_of(list(map(spots, causes)), bounds)
            self._profiles[causes, box, signs_only] = found
        return self._profiles[causes, box, signs_only]

    def diffusion_entries(self, a: Piece) -> Sequence[Expr]:
        """A scalar stays one, unless another piece is a matrix."""
        if len(a.exprs) == max(len(piece.exprs) for piece in self.diffusion):
            return a.exprs
        return [a.exprs[0] * int(i == j) for i, j in np.ndindex(self.dim, self.dim)]

    def with_gradient(self, u: Piece) -> list[Expr]:
        return [*u.exprs, *(u.gradient or self._calculus.gradient(u.exprs[0]))]

    def with_flux(self, u: Piece, a: Piece) -> list[Expr]:
        """u, then a∇u."""
        gradient, d = self.with_gradient(u)[1:], self.dim
        if len(a.exprs) == 1:
            return [*u.exprs, *(a.exprs[0] * slope for slope in gradient)]
        rows = (a.exprs[i * d : (i + 1) * d] for i in range(d))
        return [*u.exprs, *(Add(*map(Mul, row, gradient)) for row in rows)]

    def derived_source(self, u: Piece, a: Piece, b: Piece, c: Piece) -> list[Expr]:
        """−div(a∇u) + b·∇u + cu. For a scalar a, the first term is −aΔu − ∇a·∇u."""
        calculus, (value,), scalar = self._calculus, u.exprs, a.exprs[0]
        if len(a.exprs) == 1:
            spread = scalar * calculus.laplacian(value) + calculus.dot_gradients(scalar, value)
        else:
            spread = calculus.divergence(self.with_flux(u, a)[1:])
        return [self.lower_order(u, b, c)[0] - spread]

    def lower_order(self, u: Piece, b: Piece, c: Piece) -> list[Expr]:
        """b·∇u + cu."""
        value, *gradient = self.with_gradient(u)
        return [Add(*map(Mul, b.exprs, gradient), c.exprs[0] * value)]

    def source_by_parts(self, u: Piece, a: Piece, b: Piece, c: Piece) -> list[Expr]:
        """b·∇u + cu, then a∇u."""
        return [*self.lower_order(u, b, c), *self.with_flux(u, a)[1:]]

    def net_reaction(self, b: Piece, c: Piece) -> list[Expr]:
        """c − ½ div b, to which a callable in b adds nothing."""
        return [c.exprs[0] - self._calculus.divergence(b.exprs) / 2]

    def natural_value(self, u: Piece, a: Piece, alpha: Piece) -> list[Expr]:
        """a∇u·n + alpha u."""
        value, *flux = self.with_flux(u, a)
        return [Add(*map(Mul, flux, self._scope.normals), alpha.exprs[0] * value)]

    def describe(self) -> dict[str, str]:
        """f and ∇u as text that can be read back, labelled with the pieces they hold on."""
        described = {}
        combinations = _combinations((self.exact, *self.coefficients))
        with _LOCK:
            for pieces in islice(combinations, 0 if self.source else _MOST_DESCRIBED):
                with self._bounded(pieces[0].formula):
                    described["f" + _label(pieces)] = self._print(self.derived_source(*pieces)[0])
            for u in [u for u in self.exact if not u.is_sampled][:_MOST_DESCRIBED]:
                slopes = ", ".join(map(self._print, self.with_gradient(u)[1:]))
                described["grad u" + _label((u,))] = f"({slopes})"
        return described

    def _print(self, expr: Expr) -> str:
        parts = subexpressions(expr)
        if len(parts) > _MOST_PRINTED or _written_size(expr, {}) > _MOST_WRITTEN:
            return "(too long to show)"
        short = {part: sympy.Symbol("theta") for part in parts if part.func == CALLS["theta"]}
        return sympy.sstr(expr.xreplace(short), full_prec=False).replace("**", "^")


def _listed(entries: list[Any], key: Key) -> Formula:
    text = json.dumps(entries, ensure_ascii=False, default=lambda f: formula_of(f, key).text)
    return Formula(text.replace('"', ""), key)


def _check_constant_diffusion(piece: Piece) -> None:
    entries = np.array([[float(expr)] for expr in piece.exprs])
    check_diffusion(entries, lambda _: (piece.formula, "every point"))


def _written_size(expr: Expr, known: dict[Expr, int]) -> int:
    if expr not in known:
        known[expr] = 1 + sum(_written_size(arg, known) for arg in expr.args)
    return known[expr]


def _selector(piece: Piece) -> str:
    return piece.where.formula.text if piece.where else ""


def _combinations(quantities: Sequence[Pieces]) -> Iterator[Pieces]:
    """A piece of each. Quantities that are split in the same way take corresponding pieces."""
    splits = [tuple(map(_selector, quantity)) for quantity in quantities]
    distinct = list(dict.fromkeys(splits))
    owners = list(map(distinct.index, splits))
    for places in product(*(range(len(split)) for split in distinct)):
        yield tuple(own[places[owner]] for own, owner in zip(quantities, owners, strict=True))


def _label(pieces: Pieces) -> str:
    selectors = [text for text in dict.fromkeys(map(_selector, pieces)) if text]
    return f" ({'; '.join(selectors)})" if selectors else ""
