"""A problem in one dimension, read and differentiated once, for use on any number of meshes."""

import json
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from itertools import chain, islice, pairwise, product
from typing import Any, Self

import numpy as np
import sympy
from sympy import Add, Expr, Mul

from wgcli.bounds.breakpoints import Profile, profiles_of
from wgcli.bounds.intervals import Box, Enclosure
from wgcli.bounds.level_sets import LevelSet
from wgcli.bounds.rewriting import without_cancellation, without_overflow
from wgcli.bounds.roughness import Spot, jumps_at, spots_in
from wgcli.findings import Finding
from wgcli.formulas.calculus import kinks
from wgcli.formulas.conditions import Condition
from wgcli.formulas.constants import finite
from wgcli.formulas.formula import Formula, Key
from wgcli.formulas.program import Instant, Program, at_time
from wgcli.formulas.symbolic import CALLS, SLOPE, TIME, VALUE, subexpressions
from wgcli.problem.definition import callables_in, refusal
from wgcli.problem.law import CAPACITY, ConditionKind, Law, check_positive
from wgcli.problem.reading import LOCK, Piece, Pieces, Reader, blaming_size_on, listed
from wgcli.problem.template import Margin, Template, template_of
from wgcli.problem.variables import along_exact, check_variables

_MOST_DESCRIBED = 12  # combinations of pieces
_MOST_PRINTED = 400  # distinct subexpressions
_MOST_WRITTEN = 10 * _MOST_PRINTED  # subexpressions with their repeats, which fill a few pages
_REMEMBERED = 32  # problems, so that the levels of a study derive theirs once
_SAME_VALUE = 1e-12  # Two ways to write one eigenvalue may differ by this share of it.
_BESIDE = 1e-14  # On a jump in t, data take their values from this share of the whole time before.

# These values and comparisons may make a datum rough.
Causes = tuple[Piece | Condition, ...]
# A recipe takes one piece of each of some data, and gives the expressions to evaluate.
Recipe = Callable[..., Sequence[Expr]]


@dataclass(frozen=True, eq=False)
class BoundaryRule:
    """An entry of `boundary`. A datum that it does not give has no pieces."""

    where: Condition
    kind: ConditionKind
    value: Pieces = ()
    alpha: Pieces = ()
    further: Pieces = ()  # This is a plate's slope or Laplacian.


@dataclass(frozen=True, eq=False)
class InterfaceRule:
    """An entry of `interfaces`, between the sides A and B. A jump may have no pieces."""

    formula: Formula
    sides: tuple[Condition, ...]
    jump: Pieces
    flux_jump: Pieces


def as_given(piece: Piece, *exact: Piece) -> Sequence[Expr]:
    """The recipe for a datum itself. If a piece of `exact` follows, that stands for its u."""
    return piece.exprs


class SymbolicProblem(Reader):
    """Each datum is a tuple of pieces, which is empty if it was not given and has no default.

    The recipes that take u give their expressions for one component of u after the other.
    If the values have an `end`, the problem depends on time. It is derived, bounded and compiled
    once for all times, and `at` shows it at one of them.
    """

    def __init__(self, law: Law, values: Mapping[str, Any], dim: int) -> None:
        super().__init__(values, dim)
        self.law = law
        self.end: float | None = values.get("end")
        self.instant: Instant | None = None
        # Each of these works out its result once for the same arguments.
        self._programs, self.profiles_over_time = cache(self._program), cache(self._profiles)
        self._mended, self.along_exact = cache(self._mend), cache(self._along_exact)
        exact = self._datum(values, "exact")
        self.exact = tuple(self._given_gradient(u, values.get("gradient")) for u in exact)
        self.source = self._datum(values, "source")
        self.dirichlet = self._datum(values, "dirichlet")
        self.coefficients = {
            name: self.pieces(values.get(name, kind.default), (name,), kind.rank)
            for name, kind in law.keys.items()
        }
        flux_keys = template_of(law, dim, frozenset()).flux_keys
        self.flux_coefficients = {name: self.coefficients[name] for name in flux_keys}
        self.zero, self.zero_alpha = self.pieces(0, (), law.rank), self.pieces(0, (), 0)
        self.boundary = [self._condition(*at) for at in enumerate(values.get("boundary", ()))]
        self.interfaces = [self._interface(*at) for at in enumerate(values.get("interfaces", ()))]
        self.initial = self._datum(values, "initial")
        self.capacity = self.pieces(values.get("capacity", CAPACITY.default), ("capacity",), 0)
        self.eigenvalues = self._eigenvalues(values.get("eigenvalues", 0))
        # With u, these are the quantities from which f follows.
        self.of_source = self.coefficients | ({"capacity": self.capacity} if self.end else {})
        self._idle = self._idle_keys(values)
        self._check_variables(values.get("parameters") or {})
        self._check_constants()
        self.derives_source = self._can_derive_source()
        if self.derives_source:  # What is too large to differentiate is refused at once.
            first_pieces = [pieces[0] for pieces in self.of_source.values()]
            for u in self.exact:
                self.program(self.derived_source, (u, *first_pieces))
        self._all_kinks = self._kinks() if self.exact else []

    def at(self, time: float) -> Self:
        """The problem at one time. Data that jump then have their values from before, but at 0."""
        assert self.end
        problem = copy(self)
        problem.instant = Instant(time, abs(time - _BESIDE * self.end))
        return problem

    def every_piece(self) -> Iterator[Piece]:
        data = [self.exact, self.source, self.dirichlet, self.initial, self.capacity]
        data += [own for rule in self.boundary for own in (rule.value, rule.alpha, rule.further)]
        data += [own for rule in self.interfaces for own in (rule.jump, rule.flux_jump)]
        return chain(*data, *self.coefficients.values())

    def _eigenvalues(self, given: int | list[Any]) -> tuple[float | None, ...]:
        """The true value of each eigenvalue that is wanted, or None."""
        if isinstance(given, int):
            return (None,) * given
        pieces = [self.piece(value, ("eigenvalues", i), 0) for i, value in enumerate(given)]
        for piece in pieces:
            if not piece.is_constant:
                raise piece.formula.error("An eigenvalue is a number. Remove the coordinates.")
        values = tuple(finite(float(piece.exprs[0]), piece.formula) for piece in pieces)
        for piece, (before, value) in zip(pieces[1:], pairwise(values), strict=True):
            if value < before and not np.isclose(value, before, rtol=_SAME_VALUE, atol=0):
                raise piece.formula.error(
                    "It is below the one before. List the lowest eigenvalues in rising order, each "
                    "as often as its multiplicity."
                )
        return values

    def _idle_keys(self, values: Mapping[str, Any]) -> dict[str, str]:
        """The keys that are given to no effect, each with the reason."""
        reasons = {}
        if not self.callables:
            reasons["gradient"] = "exact is an expression, so it is derived"
        if not (self.end or self.eigenvalues):
            reasons["capacity"] = "the problem has neither time nor eigenvalues"
        if not (self.end or any(piece.is_nonlinear for piece in self.every_piece())):
            reasons["initial"] = "the problem is steady and linear"
        return {key: reason for key, reason in reasons.items() if key in values}

    def _check_variables(self, parameters: Container[str]) -> None:
        if self.end and TIME.name in parameters:
            raise refusal(("parameters", TIME.name), "t is the time here. Rename this parameter.")
        if self.end and "time" in self.law.lacks:
            raise refusal(
                ("equation",),
                f"the {self.law.name} equation is steady, and has no steps in time. Remove 'time'. "
                "For its free vibrations, ask for eigenvalues.",
            )
        if self.eigenvalues and self.end:
            raise refusal(("eigenvalues",), "they do not go with time. Remove one of the two.")
        for piece in self.every_piece():
            check_variables(piece, self.law, list(self.flux_coefficients), bool(self.end))
            if piece.is_nonlinear and self.eigenvalues:
                raise piece.formula.error("It depends on u, but an eigenvalue problem is linear.")
        for rule in self.boundary:
            if rule.kind == "dirichlet" and rule.value and rule.value[0].is_nonlinear:
                raise rule.value[0].formula.error("A Dirichlet value cannot depend on u itself.")

    def _datum(self, values: Mapping[str, Any], name: str, entry: Key = ()) -> Pieces:
        """A datum of the problem, or of an `entry` of one of its lists, where n has a meaning."""
        return self.pieces(values.get(name), (*entry, name), self.law.rank_of(name), bool(entry))

    def _given_gradient(self, u: Piece, gradient: Any) -> Piece:
        if not u.is_sampled:
            return u
        if self.law.order == 4:
            raise u.formula.error(
                "A plate needs its higher derivatives. Give it as text or in SymPy."
            )
        return replace(u, gradient=self.given_gradient(gradient, u.formula.key, self.law.rank))

    def _condition(self, index: int, given: dict[str, Any]) -> BoundaryRule:
        key: Key = ("boundary", index)
        items = given["on"] if isinstance(given["on"], list) else [given["on"]]
        parts = tuple(self.condition(Formula.of(on, (*key, "on"))) for on in items)
        formula = Formula(" or ".join(part.formula.text for part in parts), (*key, "on"))
        further = "slope" if "slope" in given else "laplacian"
        data = (self._datum(given, name, key) for name in ("value", "alpha", further))
        kind = self.law.boundary_types[given["type"]].kind
        return BoundaryRule(Condition("or", formula, parts), kind, *data)

    def _interface(self, index: int, given: dict[str, Any]) -> InterfaceRule:
        key: Key = ("interfaces", index)
        formula = listed(given["between"], (*key, "between"))
        sides = [Formula.of(side, formula.key) for side in given["between"]]
        if sides[0] == sides[1]:
            raise formula.error("It has the same side twice. For all the rest, write else.")
        jumps = (self._datum(given, name, key) for name in ("jump", "flux_jump"))
        return InterfaceRule(formula, tuple(map(self.condition, sides)), *jumps)

    def _check_constants(self) -> None:
        for name, kind in {**self.law.keys, "capacity": CAPACITY}.items():
            for piece in self.coefficients.get(name, self.capacity):
                if kind.positive and piece.is_constant:
                    entries = np.array([[float(expr)] for expr in piece.exprs])
                    check_positive(kind, entries, lambda _, p=piece: (p.formula, "every point"))
        for bound in self.law.bounds(self.dim):
            data = [self.coefficients[key] for key in bound.keys]
            # Only a mesh can tell which pieces of several data meet.
            for pieces in product(*data) if sum(len(own) > 1 for own in data) < 2 else ():
                (margin,) = Margin(bound)(*pieces)
                if margin.is_number and not margin > 0:
                    raise pieces[0].formula.error(bound.remedy)

    def _can_derive_source(self) -> bool:
        """Whether u and its flux have derivatives. A callable has none, so f must then be given."""
        if not self.callables:
            return True
        for pieces in product(self.exact, *self.flux_coefficients.values()):
            with blaming_size_on(pieces[0].formula):
                if not self.callables.within(self.with_flux(*self._composed(pieces))):
                    continue
            if self.source:
                return False
            formula = next(piece.formula for piece in pieces if piece.is_sampled)
            raise formula.error(
                "The source cannot be derived from exact, since a callable has no derivatives. "
                f"Give source too, or give the {formula.key[0]} as text or in SymPy."
            )
        return True

    @property
    def kinks(self) -> list[Program]:
        """Levels that vanish wherever u or its flux may jump, at the problem's time."""
        levels = (level.at(self.instant) for level in self._all_kinks)
        return [level for level in levels if level.exprs[0].free_symbols]

    def _kinks(self) -> list[Program]:
        exprs: list[Expr] = []
        for piece in chain(self.exact, *self.flux_coefficients.values()):
            for u in self.exact if piece.is_nonlinear else self.exact[:1]:
                exprs += self.along_exact(piece, u).exprs
        with blaming_size_on(self.exact[0].formula):
            return list(map(self.level, kinks(*exprs)))

    def selectors(self) -> list[Condition]:
        """All the conditions that select cells."""
        pieces = self.every_piece()
        sides = [side for rule in self.interfaces for side in rule.sides]
        return [*(piece.where for piece in pieces if piece.where), *sides]

    def check_names(self, regions: Container[str], groups: Container[str]) -> None:
        """Refuse a selector that is wrong unless it is one of these names."""
        for selector in self.selectors():
            selector.check(regions)
        for rule in self.boundary:
            rule.where.check(groups)

    def findings(self) -> Iterator[Finding]:
        """Warnings about formulas that can hardly mean what was meant."""
        for formula, texts in self.scope.cautions.items():
            for text in texts:
                yield Finding("doubtful-formula", formula, text, subject=f"{formula}: {text}")
        is_zero = self.exact and all(piece.equals(0) for piece in self.exact)
        if is_zero and self.exact[0].formula.text.strip("0.[], "):
            yield Finding(
                "zero-solution",
                self.exact[0].formula,
                "It comes to u = 0 everywhere, so the errors vanish and show nothing of the "
                "method.",
                "Look for a factor that is zero.",
            )
        for key, reason in self._idle.items():
            yield Finding("no-effect", "", f"{key} has no effect: {reason}.", subject=key)

    def program(self, recipe: Recipe, pieces: Pieces, box: Box | None = None) -> Program:
        """The compiled `recipe(*pieces)` at the problem's time."""
        return self._programs(recipe, pieces, box).at(self.instant)

    def may_turn_negative(self, pieces: Pieces, box: Box) -> bool:
        """Whether bounds leave open that a scalar which depends on t is negative at some time."""
        moving = (piece for piece in pieces if piece.uses(TIME))
        return any(self._bounds_over_time(box)(piece.exprs[0])[0][0] < 0 for piece in moving)

    def _bounds_over_time(self, box: Box) -> Enclosure:
        if not self.end:
            return self.bounds(box)
        return Enclosure.on_box([*self.scope.coordinates, TIME], (*box, (0.0, self.end)))

    def _along_exact(self, piece: Piece, u: Piece) -> Piece:
        return along_exact(piece, u, self.with_gradient(u)[1:]) if piece.is_nonlinear else piece

    def _composed(self, pieces: Pieces) -> Pieces:
        """The pieces, with the exact solution in place of u if a piece of it is among them."""
        exact = [piece for piece in pieces if piece.formula.key[:1] == ("exact",)]
        return tuple(self.along_exact(piece, exact[0]) for piece in pieces) if exact else pieces

    def _program(self, recipe: Recipe, pieces: Pieces, box: Box | None = None) -> Program:
        """The compiled `recipe(*pieces)`, in a form that keeps its digits within the box.

        Combinations of pieces are derived as they are met.
        """
        with LOCK, blaming_size_on(pieces[0].formula):
            if box is None:
                return self.compile(recipe(*self._composed(pieces)))
            mended = tuple(self._mended(piece, box) for piece in pieces)
            program = self._programs(recipe, mended, None)
            safe = without_overflow(program.exprs, self._bounds_over_time(box))
            for part in subexpressions(*safe):
                if part.is_Float:
                    finite(float(part), pieces[0].formula)
            return program if safe == list(program.exprs) else self.compile(safe)

    def _mend(self, piece: Piece, box: Box) -> Piece:
        """The piece, in a form in which no digits cancel within the box."""
        exprs = without_cancellation(piece.exprs, self._bounds_over_time(box))
        return piece if exprs == piece.exprs else replace(piece, exprs=exprs)

    def profiles(self, causes: Causes, box: Box, signs_only: bool = False) -> list[Profile]:
        """Where some values and comparisons are rough within a box, or the latter change sign."""
        profiles, instant = self.profiles_over_time(causes, box, signs_only), self.instant
        if instant is None:
            return profiles

        def in_space(level: LevelSet | None) -> LevelSet | None:
            """The level at the problem's time, unless it is then the same everywhere."""
            expr = at_time(level.expr, instant) if level else sympy.S.Zero
            return LevelSet(expr, self.bounds(box)) if expr.free_symbols else None

        with LOCK:
            levels = [(own, in_space(own.level)) for own in profiles]
            return [replace(p, level=level, side=in_space(p.side)) for p, level in levels if level]

    def _profiles(self, causes: Causes, box: Box, signs_only: bool = False) -> list[Profile]:
        """The profiles in space and time. What depends on the normal or on u has no bounds."""

        def spots(cause: Piece | Condition) -> list[Spot]:
            if isinstance(cause, Piece):
                exprs, found = list(cause.exprs), []
            else:
                exprs, found = [cause.difference], list(jumps_at(cause.difference))
            if not signs_only:
                found += spots_in(*without_overflow(exprs, bounds))
            return [spot for spot in found if not spot.argument.has(*unbounded)]

        with LOCK, blaming_size_on(causes[0].formula):
            bounds, unbounded = self._bounds_over_time(box), (*self.scope.normals, VALUE, SLOPE)
            return profiles_of(list(map(spots, causes)), bounds)

    def entries(self, piece: Piece) -> Sequence[Expr]:
        """The recipe for a coefficient. A scalar stays one, unless another piece is a matrix."""
        pieces = self.coefficients.get(str(piece.formula.key[0]), (piece,))
        if len(piece.exprs) == max(len(other.exprs) for other in pieces):
            return piece.exprs
        return times_identity(piece.exprs[0], self.dim)

    def with_gradient(self, u: Piece) -> list[Expr]:
        """The recipe for u, followed by ∇u."""
        found = []
        for i, value in enumerate(u.exprs):
            given = u.gradient[i * self.dim : (i + 1) * self.dim]
            found += [value, *(given or self.calculus.gradient(value))]
        return found

    def laplacian(self, u: Piece) -> list[Expr]:
        """The recipe for Δu."""
        return list(map(self.calculus.laplacian, u.exprs))

    def slope(self, u: Piece) -> list[Expr]:
        """The recipe for ∂u/∂n."""
        return [Add(*map(Mul, self.calculus.gradient(own), self.scope.normals)) for own in u.exprs]

    def with_flux(self, u: Piece, *flux_coefficients: Piece) -> list[Expr]:
        """The recipe for u, followed by its flux. None of its values and normal parts may jump.

        An equation of the order 4 counts as two: it has u and ∇u, and then Δu and the flux.
        """
        terms, fill = self._terms(u, self.flux_coefficients, flux_coefficients)
        if self.law.order == 4:
            return [*self.with_gradient(u), *self.laplacian(u), *map(fill, terms.flux[0])]
        rows = ([value, *map(fill, flux)] for value, flux in zip(u.exprs, terms.flux, strict=True))
        return list(chain(*rows))

    def source_by_parts(self, u: Piece, *coefficients: Piece) -> list[Expr]:
        """The recipe for the lower-order terms, followed by the flux."""
        terms, fill, lower_order = self._terms_of_source(u, coefficients)
        rows = ([own, *map(fill, flux)] for own, flux in zip(lower_order, terms.flux, strict=True))
        return list(chain(*rows))

    def _terms_of_source(
        self, u: Piece, pieces: Sequence[Piece]
    ) -> tuple[Template, Callable[[Expr], Expr], list[Expr]]:
        """As `_terms`, for pieces `of_source`, and then the terms outside the divergence."""
        terms, fill = self._terms(u, self.coefficients, pieces[: len(self.coefficients)])
        capacity = pieces[-1].exprs[0] if self.end else 0
        rates = (capacity and capacity * self.calculus.derivative(own, TIME) for own in u.exprs)
        lower_order = [fill(own) + rate for own, rate in zip(terms.lower_order, rates, strict=True)]
        return terms, fill, lower_order

    def derived_source(self, u: Piece, *coefficients: Piece) -> list[Expr]:
        """The recipe for f = −div(flux) + the lower-order terms.

        For a flux a∇u with a scalar a, the divergence is taken as aΔu + ∇a·∇u, since the Laplacian
        leaves out the large terms of a corner singularity, which would have to cancel.
        """
        terms, fill, lower_order = self._terms_of_source(u, coefficients)
        calculus, found = self.calculus, []
        for i, value in enumerate(self.laplacian(u) if self.law.order == 4 else u.exprs):
            if terms.factors[i] is None:
                divergence = calculus.divergence(list(map(fill, terms.flux[i])))
            else:
                a = fill(terms.factors[i])
                divergence = a * calculus.laplacian(value) + calculus.dot_gradients(a, value)
            found.append(lower_order[i] - divergence)
        return found

    def natural_value(self, u: Piece, *coefficients_and_alpha: Piece) -> list[Expr]:
        """The recipe for flux·n + alpha u, from the coefficients of the flux and then alpha."""
        *coefficients, alpha = coefficients_and_alpha
        terms, fill = self._terms(u, self.flux_coefficients, coefficients)
        return [
            Add(*map(Mul, map(fill, flux), self.scope.normals), alpha.exprs[0] * value)
            for value, flux in zip(u.exprs, terms.flux, strict=True)
        ]

    def _terms(
        self, u: Piece, names: Mapping[str, Pieces], pieces: Sequence[Piece]
    ) -> tuple[Template, Callable[[Expr], Expr]]:
        """The law's template, and what fills it in with u and these pieces of the coefficients."""
        given = {name: piece.exprs for name, piece in zip(names, pieces, strict=True)}
        scalars = [name for name in given if self.law.rank_of(name) == 2 and len(given[name]) == 1]
        template = template_of(self.law, self.dim, frozenset(scalars))
        derivatives = self.with_gradient(u)
        if self.law.order == 4:
            derivatives += self.calculus.gradient(*self.laplacian(u))
        meanings = dict(zip(template.unknown, derivatives, strict=True))
        for name, exprs in given.items():
            meanings.update(zip(template.entries[name], exprs, strict=True))
        return template, lambda term: term.xreplace(meanings)

    def describe(self) -> dict[str, str]:
        """f and ∇u as text that can be read back, labelled with the pieces that they hold on."""
        described = {}
        combinations = _combinations((self.exact, *self.of_source.values()))
        with LOCK:
            for pieces in islice(combinations, 0 if self.source else _MOST_DESCRIBED):
                with blaming_size_on(pieces[0].formula):
                    texts = list(map(_printed, self.derived_source(*self._composed(pieces))))
                described["f" + _label(pieces)] = self._joined(texts)
            for u in [u for u in self.exact if not u.is_sampled][:_MOST_DESCRIBED]:
                gradients = map(self.calculus.gradient, u.exprs)
                texts = [f"({', '.join(map(_printed, gradient))})" for gradient in gradients]
                described["grad u" + _label((u,))] = self._joined(texts)
        return described

    def _joined(self, components: list[str]) -> str:
        return f"[{', '.join(components)}]" if self.law.rank else components[0]


def symbolic_problem(law: Law, values: Mapping[str, Any], dim: int) -> SymbolicProblem:
    """The problem with these plain values. It is remembered, unless it has callables."""
    with LOCK:
        if callables_in(values):
            return SymbolicProblem(law, values, dim)
        return _remembered(law, json.dumps(values), dim)


@lru_cache(maxsize=_REMEMBERED)
def _remembered(law: Law, values_as_json: str, dim: int) -> SymbolicProblem:
    return SymbolicProblem(law, json.loads(values_as_json), dim)


def times_identity(scalar: Expr, dim: int) -> list[Expr]:
    """The entries of the matrix that a scalar stands for."""
    return [scalar if i == j else sympy.S.Zero for i, j in np.ndindex(dim, dim)]


def _printed(expr: Expr) -> str:
    parts = subexpressions(expr)
    if len(parts) > _MOST_PRINTED or _written_size(expr, {}) > _MOST_WRITTEN:
        return "(too long to show)"
    short = {part: sympy.Symbol("theta") for part in parts if part.func == CALLS["theta"]}
    return sympy.sstr(expr.xreplace(short), full_prec=False).replace("**", "^")


def _written_size(expr: Expr, known: dict[Expr, int]) -> int:
    if expr not in known:
        known[expr] = 1 + sum(_written_size(arg, known) for arg in expr.args)
    return known[expr]


def _selector(piece: Piece) -> str:
    return piece.where.formula.text if piece.where else ""


def _combinations(data: Sequence[Pieces]) -> Iterator[Pieces]:
    """Each choice of a piece of each datum. Data with the same selectors take matching pieces."""
    splits = [tuple(map(_selector, pieces)) for pieces in data]
    distinct = list(dict.fromkeys(splits))
    for places in product(*(range(len(split)) for split in distinct)):
        chosen = dict(zip(distinct, places, strict=True))
        yield tuple(pieces[chosen[split]] for pieces, split in zip(data, splits, strict=True))


def _label(pieces: Pieces) -> str:
    selectors = [text for text in dict.fromkeys(map(_selector, pieces)) if text]
    return f" ({'; '.join(selectors)})" if selectors else ""
