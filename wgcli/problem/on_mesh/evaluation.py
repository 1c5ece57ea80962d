"""Evaluate a problem's expressions at points of a mesh: piece by piece, and checked."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from sympy import Expr

from wgcli.bounds.intervals import Box
from wgcli.formulas.formula import Formula
from wgcli.formulas.limits import limit_of
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import SLOPE, TIME, VALUE, on_bessel_domain
from wgcli.integrate.datum import Datum, Feature, Nonlinearity
from wgcli.mesh.geometry import inner_points
from wgcli.numerics.arrays import Bools, Floats, Ints, equal_groups, largest
from wgcli.problem.law import Coefficient, check_positive, is_faulty
from wgcli.problem.on_mesh.features import Quantity, features_of
from wgcli.problem.on_mesh.survey import Survey, spread
from wgcli.problem.reading import Pieces
from wgcli.problem.symbolic import Recipe, as_given
from wgcli.problem.variables import Derivative
from wgcli.support.text import format_point

# A point is moved by these shares of the way to the middle of its cell.
_NEARBY = 1e-5  # There it is on its cell's side of a jump along a face.
_NEARBY_IF_CUT = 1e-10  # A jump within the cell moves by this, which no Gauss point notices.
_APPROACH = (1e-60, 1e-15)  # There a value may stand for the limit.
_ENTRY = (1e-12, 1e-9, 1e-7)  # There a point that rounding has put outside is back in the domain.
_INSIDE = 0.4  # There too the size of the data is taken, since they may vanish in the middle.

_ROUNDINGS = 8  # A point that is so many roundings off a face is surely on one side of it.
_ASIDE = 1e-9  # A step of this share of a cell's thickness changes the way, but not the limit.
_FURTHER = 7  # A value on the way to a limit is compared with that at so many times the distance.
_STEADY = 1e-13  # At a limit, the two differ by at most this share of the size of the data.
_STEADY_AT_ENTRY = 1e-6  # A smooth function changes by about this over the longest way of entry.
_CONFIRMED = 3  # At so many points, many digits must give the same limit.
_ZERO = 1e-20  # A limit below this share of the size of the data is taken to be 0.

# This is a method such as `Evaluator.sampled`, which takes points, their cells and the normals.
Read = Callable[["Evaluator", Floats, Ints, Floats], Floats]


class Evaluator:
    """The expressions that a recipe makes from some quantities, as a function of points."""

    def __init__(
        self,
        survey: Survey,
        quantities: Sequence[Quantity],
        recipe: Recipe = as_given,
        subject: str = "It",
    ) -> None:
        self.problem, self.survey, self.quantities = survey.problem, survey, quantities
        self.recipe, self.subject = recipe, subject
        self._counts = [len(quantity.pieces) for quantity in quantities]
        self.is_sampled = any(piece.is_sampled for pieces, _ in quantities for piece in pieces)
        # The quantities are split into pieces in these distinct ways.
        self.partitions = list(dict.fromkeys(own for _, own in quantities if own is not None))

    @cached_property
    def features(self) -> tuple[Feature, ...]:
        return features_of(self.survey, self.quantities)

    def uses(self, *variables: Expr) -> bool:
        pieces = (piece for pieces, _ in self.quantities for piece in pieces)
        return any(piece.uses(variable) for piece in pieces for variable in variables)

    def at(self, time: float) -> Evaluator:
        return Evaluator(self.survey.at(time), self.quantities, self.recipe, self.subject)

    def datum(self, read: Callable[..., Any] | None = None) -> Datum:
        """The datum whose values one of the methods below gives, by default `like_u`."""
        at_time = (lambda time: self.at(time).datum(read)) if self.uses(TIME) else None
        return Datum(partial(read or Evaluator.like_u, self), self.features, at_time=at_time)

    def nonlinear_datum(self, kind: Coefficient) -> Datum:
        """The datum of a quantity that depends on u, with its symbolic derivatives."""

        def derivative(variable: Expr) -> Callable[..., Floats] | None:
            recipe = Derivative(self.problem.calculus, self.recipe, variable)
            field = Evaluator(self.survey, self.quantities, recipe)
            return partial(field.in_state, kind, False) if self.uses(variable) else None

        at_time = (lambda time: self.at(time).nonlinear_datum(kind)) if self.uses(TIME) else None
        parts = Nonlinearity(partial(self.in_state, kind, True), *map(derivative, (VALUE, SLOPE)))
        return Datum(self.like_u, self.features, at_time=at_time, nonlinearity=parts)

    def in_state(
        self,
        kind: Coefficient,
        is_checked: bool,
        x: Floats,
        cells: Ints,
        normals: Floats | None,
        state: Floats,
    ) -> Floats:
        """The values in the shape of this kind, given u and grad_u at the points, (2, n, m).

        If they are not checked, 0 stands for any that is not finite.
        """
        entries = self.unchecked(x, cells, normals, state=state)
        entries = np.broadcast_to(entries, (len(entries), *x.shape[1:]))

        def blame(index: tuple[int, ...]) -> tuple[Formula, str]:
            formula, point = self.blame(x, cells, index)
            u, slope = state[0][index], state[1][index]
            of_slope = f" and grad_u = {slope:.4g}" if self.uses(SLOPE) else ""
            return formula, f"{point} for u = {u:.4g}{of_slope}"

        if not (is_finite := np.isfinite(entries)).all():
            if is_checked:
                formula, point = blame(tuple(np.argwhere(~is_finite)[0, 1:]))
                raise formula.error(f"It is not finite or not real at {point}.")
            entries = np.where(is_finite, entries, 0.0)
        if is_checked and kind.positive:
            check_positive(kind, entries, blame)
        return _of_kind(kind, entries, x)

    def codes(self, x: Floats, cells: Ints) -> Ints:
        """The number of the combination of pieces at each point. It broadcasts to (n, m)."""
        codes = np.zeros((1, 1), dtype=np.int64)
        for pieces, partition in self.quantities:
            if partition is not None:
                codes = codes * len(pieces) + partition.at(x, cells)
        return codes

    def _pieces(self, code: int) -> Pieces:
        chosen = np.unravel_index(code, self._counts)
        return tuple(q.pieces[i] for q, i in zip(self.quantities, chosen, strict=True))

    def _program(self, code: int) -> Program:
        return self.problem.program(self.recipe, self._pieces(code), self.survey.box)

    def unchecked(
        self,
        x: Floats,
        cells: Ints,
        normals: Floats | None = None,
        sided: bool = True,
        state: Floats | None = None,
    ) -> Floats:
        """Values that broadcast to (n_expressions, n, m), and need not be finite.

        If `sided`, a point on a jump takes the value on the side of its own cell.
        """

        def run(code: int, rows: Ints | slice) -> Floats:
            program, own, nearby = self._program(code), x[:, rows], None
            if program.has_sides and sided:
                share = np.where(self._are_cut(cells[rows]), _NEARBY_IF_CUT, _NEARBY)
                nearby = own + share * (self.survey.centres[:, cells[rows], None] - own)
            return program(own, nearby, _rows_of(normals, rows), _rows_of(state, rows))

        x = self.survey.confined(x, cells) if self.is_sampled else x
        codes = self.codes(x, cells)
        if codes.size <= 1 or codes.min() == codes.max():
            return run(int(codes.max(initial=0)), slice(None))
        shape, pointwise = x.shape[1:], codes.shape[1] > 1
        if pointwise:
            x, cells, codes = x.reshape(len(x), -1, 1), np.repeat(cells, shape[1]), codes.ravel()
            normals = None if normals is None else np.repeat(normals, shape[1], axis=1)
            state = None if state is None else state.reshape(len(state), -1, 1)
        groups = equal_groups(codes.ravel())
        parts = [run(codes.flat[rows[0]], rows) for rows in groups]
        values = np.empty((len(parts[0]), len(cells), max(part.shape[2] for part in parts)))
        for rows, part in zip(groups, parts, strict=True):
            values[:, rows] = part
        return values.reshape(-1, *shape) if pointwise else values

    def sampled(
        self, x: Floats, cells: Ints, normals: Floats | None = None, sided: bool = True
    ) -> Floats:
        """The `unchecked` values, in their full shape."""
        values = self.unchecked(x, cells, normals, sided)
        return np.broadcast_to(values, (len(values), *x.shape[1:]))

    def precise(self, x: Floats, cells: Ints, normals: Floats | None = None) -> Floats:
        """The values at a few points (d, n, 1), with no digits lost but by a callable."""
        if self.is_sampled:
            return self.sampled(x, cells, normals)
        return self._precise_limits(x, cells, normals)[:, :, None]

    @cached_property
    def size(self) -> float:
        """The greatest size of the values in a sample of the cells."""
        cells = spread(np.arange(self.survey.mesh.n_cells))
        x = inner_points(self.survey.mesh, cells).T[:, :, None]
        return largest(self.sampled(x, cells, np.zeros_like(x)))

    def is_bounded(self, box: Box, codes: Ints | None = None) -> bool:
        """Whether bounds show that the values are finite in a box, for these codes or for all."""
        if self.is_sampled:
            return False
        bounds, every = self.problem.bounds(box), range(math.prod(self._counts))
        programs = map(self._program, every if codes is None else codes)
        return all(np.isfinite(bounds(expr)).all() for own in programs for expr in own.exprs)

    def inward(self, x: Floats, cells: Ints, share: float = _NEARBY) -> Floats:
        """The points, moved by this share of the way to the inner points of their cells."""
        return x + share * (self.survey.inner_points[:, cells, None] - x)

    def from_within(self, read: Read, x: Floats, cells: Ints, normals: Floats, side: int) -> Floats:
        """The values on faces, from cells that lie along the normals (side 1) or against them (−1).

        A callable knows no sides, so it is extrapolated from two points just within.
        """
        if not self.is_sampled:
            return read(self, x, cells, normals)
        step = side * _ROUNDINGS * self.survey.rounding * normals
        with np.errstate(all="ignore"):
            near, far = (read(self, x + count * step, cells, normals) for count in (1, 2))
            return 2 * near - far

    def off_gaps(self, x: Floats, cells: Ints) -> Floats:
        """The points, moved inward where a callable has no value, as r² log r has none at 0."""
        if not self.is_sampled:
            return x
        return np.where(np.isnan(self.unchecked(x, cells)).any(axis=0), self.inward(x, cells), x)

    def finite(self, x: Floats, cells: Ints, normals: Floats | None = None) -> Floats:
        """Values that broadcast to (n_expressions, n, m); a limit stands in for 0·∞ and 0/0."""
        values = self.unchecked(x, cells, normals)
        if np.isfinite(values).all():
            return values
        values = self._with_limits(x, cells, normals)
        if (bad := ~np.isfinite(values)).any():
            expression, *index = np.argwhere(bad)[0]
            formula, point = self.blame(x, cells, tuple(index))
            is_slope = self.recipe == self.problem.with_gradient and expression % (1 + len(x)) > 0
            exprs = [e for pieces, _ in self.quantities for piece in pieces for e in piece.exprs]
            message = (
                f"{'Its gradient' if is_slope else self.subject} is not finite or not real at "
                f"{point}, in {self.survey.mesh.source}. Look for a division by zero, an "
                "overflow, or a root or logarithm of a number that is not positive."
                + on_bessel_domain(*exprs)
            )
            if self.is_sampled:
                message += " Where a callable meets 0/0, return its limit with np.where."
            raise formula.error(message)
        return values

    def _with_limits(self, x: Floats, cells: Ints, normals: Floats | None = None) -> Floats:
        """The `sampled` values, with the limit wherever there is one in place of a value."""
        values = self.sampled(x, cells, normals)
        if np.isfinite(values).all():
            return values
        values = np.array(values)
        rows, columns = np.nonzero(~np.isfinite(values).all(axis=0))
        found = values[:, rows, columns]
        # A limit is trusted only if many digits confirm it, and a callable has no more.
        limits = () if self.is_sampled else (self._limits, self._precise_limits)
        for attempt in (self._on_own_side, self._in_wider_range, *limits, self._just_inside):
            left = np.flatnonzero(~np.isfinite(found).all(axis=0))
            if not len(left):
                break
            own, first = rows[left], found[:, left]
            second = attempt(x[:, own, columns[left], None], cells[own], _rows_of(normals, own))
            found[:, left] = np.where(np.isfinite(first), first, second)
        values[:, rows, columns] = found
        return values

    def poles(self, x: Floats, cells: Ints) -> Bools:
        """Which points, (d, n, 1), have neither a value nor a limit. They must be isolated."""
        found = np.asarray(~np.isfinite(self._with_limits(x, cells)[:, :, 0]).all(axis=0))
        if len(rows := np.flatnonzero(found)):
            beside = self.sampled(self.inward(x[:, rows], cells[rows]), cells[rows])
            not_isolated = rows[~np.isfinite(beside).all(axis=(0, 2))]
            if len(not_isolated):
                self.finite(x[:, not_isolated], cells[not_isolated])  # It raises the error.
        return found

    def _are_cut(self, cells: Ints) -> Bools:
        """Whether a jump runs through each cell, in an array that broadcasts to (n, m)."""
        return np.any([feature.has_jump[cells, None] for feature in self.features], axis=0)

    def _on_own_side(self, x: Floats, cells: Ints, normals: Floats | None) -> Floats:
        """The values in cut cells from the point's own side, since the other may have none."""
        values = self.sampled(x, cells, normals, sided=False)
        return np.where(self._are_cut(cells), values, np.nan)[:, :, 0]

    def _in_wider_range(self, x: Floats, cells: Ints, normals: Floats | None) -> Floats:
        """The values in long doubles, for a quotient in which only the two terms overflow."""
        with np.errstate(all="ignore"):
            return self.unchecked(x.astype(np.longdouble), cells, normals)[:, :, 0].astype(float)

    def _approached(
        self, x: Floats, cells: Ints, normals: Floats | None, shares: Sequence[float], steady: float
    ) -> tuple[Floats, Floats]:
        """The first steady value on the way from x, (d, n, 1), into the cell, and its scale."""

        def at(share: float) -> Floats:
            values = self.unchecked(self.inward(x, cells, share), cells, normals)[:, :, 0]
            return np.broadcast_to(values, (len(values), len(cells)))

        with np.errstate(all="ignore"):
            size = np.fmax.reduce(np.abs([at(_NEARBY), at(_INSIDE), at(1.0)]))
            found = np.full(size.shape, np.nan)
            for share in shares:
                near = at(share)
                is_steady = np.abs(near - at(_FURTHER * share)) <= steady * size
                found = np.where(np.isnan(found) & is_steady, near, found)
        return np.where(np.abs(found) < _ZERO * size, 0.0, found), size

    def _limits(self, x: Floats, cells: Ints, normals: Floats | None) -> Floats:
        """The limit at x from within the cell, as of x log x at 0, or else NaN."""
        limits, size = self._approached(x, cells, normals, _APPROACH, _STEADY)
        # A value may be steady only because its digits have cancelled, as in (exp(x) − 1)/x.
        if len(rows := np.flatnonzero(np.isfinite(limits).any(axis=0))):
            rows = rows[:: math.ceil(len(rows) / _CONFIRMED)]
            sides = _rows_of(normals, rows)
            gaps = limits[:, rows] - self._precise_limits(x[:, rows], cells[rows], sides)
            limits[(np.abs(gaps) > _STEADY * size[:, rows]).any(axis=1)] = np.nan
        return limits

    def _just_inside(self, x: Floats, cells: Ints, normals: Floats | None) -> Floats:
        """The values beside points that rounding has put outside the domain, as of x^1.5."""
        nearest = self.unchecked(self.inward(x, cells, _APPROACH[-1]), cells, normals)[:, :, 0]
        found = self._approached(x, cells, normals, _ENTRY, _STEADY_AT_ENTRY)[0]
        return np.where(np.isnan(nearest), found, np.nan)

    def _precise_limits(self, x: Floats, cells: Ints, normals: Floats | None) -> Floats:
        """The limit, slowly and point by point, where digits cancel or the approach is slow."""
        normals = x if normals is None else normals
        points = np.concatenate([x, normals])[:, :, 0].T
        # The way to a cell's middle may run along the very surface on which a quotient is 0/0.
        aside = np.sqrt(1 + np.arange(len(x)))[:, None] * _ASIDE * self.survey.thickness(cells)
        target = self.inward(x, cells, _INSIDE) + aside[:, :, None]
        inside = np.concatenate([target, normals])[:, :, 0].T
        codes = np.broadcast_to(self.codes(x, cells), x.shape[1:])[:, 0]
        limits = np.full((len(cells), len(self._program(codes[0]).exprs)), np.nan)
        for row, program in enumerate(map(self._program, codes)):
            limits[row] = limit_of(program.exprs, program.symbols, points[row], inside[row])
            if np.isnan(limits[row]).any():
                break
        return limits.T

    def blame(self, x: Floats, cells: Ints, index: tuple[int, ...]) -> tuple[Formula, str]:
        """The formula of the first quantity at the point with this index, and that point."""
        row, column = index
        point = x[:, row, column]
        code = self.codes(point[:, None, None], cells[row : row + 1])[0, 0]
        instant = self.problem.instant
        when = f" and t = {instant.time:.4g}" if instant and self.uses(TIME) else ""
        return self._pieces(code)[0].formula, format_point(point) + when

    def scalar(self, x: Floats, cells: Ints, normals: Floats | None = None) -> Floats:
        return np.broadcast_to(self.finite(x, cells, normals)[0], x.shape[1:])

    def like_u(self, x: Floats, cells: Ints, normals: Floats | None = None) -> Floats:
        """The values in the shape of u, which is (n, m) or (d, n, m)."""
        values = self.finite(x, cells, normals)
        return _shaped(values, (len(x),) * self.problem.law.rank, x)

    def by_component(self, x: Floats, cells: Ints) -> Floats:
        """A scalar and a vector for each component of u, as (1 + d, n, m) or (d, 1 + d, n, m)."""
        shape = (len(x),) * self.problem.law.rank
        return _shaped(self.finite(x, cells), (*shape, 1 + len(x)), x)

    def with_vector(self, x: Floats, cells: Ints) -> tuple[Floats, Floats]:
        """The scalars and the vectors of `by_component`, such as u and ∇u."""
        values = self.by_component(x, cells)
        return values[..., 0, :, :], values[..., 1:, :, :]

    def coefficient(
        self, x: Floats, cells: Ints, normals: Floats | None = None, *, kind: Coefficient
    ) -> Floats:
        """The values in the shape of this kind, checked to be positive if they must be."""
        entries = self.finite(x, cells)
        if kind.positive:
            check_positive(kind, entries, partial(self.blame, x, cells))
        return _of_kind(kind, entries, x)

    def rounded_up(self, x: Floats, cells: Ints, normals: Floats | None = None) -> Floats:
        """The scalar, with 0 where it is negative only by rounding or outside the domain."""
        values = self.scalar(x, cells, normals)
        if not values.size or values.min() >= 0:
            return values
        stays = self.unchecked(self.inward(x, cells), cells)[0] < 0
        return np.where(stays, values, np.maximum(values, 0.0))

    def check_positive_at_vertices(self, kind: Coefficient) -> None:
        """Refuse a coefficient that is not positive, unless it only vanishes on the boundary."""
        for x, cells, is_outer in self.survey.vertices():
            x = self.off_gaps(x, cells)
            # Whether a pole is integrable, its integrals will show.
            x = np.where(self.poles(x, cells)[:, None], self.inward(x, cells), x)
            entries = self.finite(x, cells)
            entries = np.array(_shaped(entries, (len(entries),), x))
            if len(rows := np.flatnonzero(is_outer & is_faulty(entries)[:, 0])):
                inside = self.finite(self.inward(x[:, rows], cells[rows]), cells[rows])
                entries[:, rows] = np.where(is_faulty(inside), entries[:, rows], inside)
            check_positive(kind, entries, partial(self.blame, x, cells))


def _rows_of(vectors: Floats | None, rows: Ints | slice) -> Floats | None:
    return None if vectors is None else vectors[:, rows]


def _of_kind(kind: Coefficient, entries: Floats, x: Floats) -> Floats:
    """A coefficient's entries in its shape. One entry stands for a multiple of the identity."""
    d = len(x)
    if len(entries) < d**kind.rank:
        entries = np.eye(d).reshape(-1, 1, 1) * entries
    return _shaped(entries, (d,) * kind.rank, x)


def _shaped(values: Floats, shape: tuple[int, ...], x: Floats) -> Floats:
    """The values of some expressions, arranged in this shape, at each of the points x."""
    return np.broadcast_to(values.reshape(*shape, *values.shape[1:]), (*shape, *x.shape[1:]))


def split_components(values: Floats, dim: int) -> tuple[Floats, Floats]:
    """The scalars, (c, ...), and the vectors, (c, d, ...), of a recipe such as `with_flux`."""
    rows = values.reshape(len(values) // (1 + dim), 1 + dim, *values.shape[1:])
    return rows[:, 0], rows[:, 1:]
