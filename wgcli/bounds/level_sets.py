"""Each argument as g(ψ(x)), with as much as possible in the function g of one variable.

All that a function of that argument does then follows the surfaces on which ψ is constant: planes
for tanh((x + y − 1)/eps), and circles for exp(−((r − 1/2)/eps)²).
"""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
import sympy
from sympy import Add, Expr, Float

from wgcli.bounds.intervals import Enclosure, Interval, linear_form, magnitudes, product
from wgcli.formulas.calculus import Calculus
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import function_of
from wgcli.numerics.arrays import Floats

PSI = sympy.Dummy("psi")
_SAME = 1e-14  # Coefficients with this relative distance differ by some roundings.
_INSIDE = 1e-9  # This fraction of the way to the middle is above rounding, and far below any layer.

_Form = tuple[Expr, Expr]  # This is ψ, and g as an expression in PSI.


class Separator:
    """A finder of ψ and g, which gives the same ψ to sums that are multiples of one another."""

    def __init__(self) -> None:
        self._sums: dict[frozenset[Expr], list[tuple[dict[Expr, float], Expr]]] = {}
        self.separate = cache(self._separate)

    def _separate(self, expr: Expr) -> _Form:
        terms, constant = linear_form(expr)
        plane = {term: c for term, c in terms.items() if term.is_Symbol}
        parts = [self._multiple(plane)] if plane else []
        for term, factor in terms.items():
            if term not in plane:
                level, g = self._call(term)
                parts.append((level, Float(factor) * g))
        if not parts:
            return sympy.S.Zero, Float(constant)
        if len({level for level, _ in parts}) > 1:
            parts = [self._multiple(terms)]
        return parts[0][0], Add(*(g for _, g in parts), Float(constant))

    def _call(self, term: Expr) -> _Form:
        forms = {arg: self.separate(arg) for arg in term.args if not arg.is_number}
        levels = {level for level, _ in forms.values()}
        if len(levels) != 1:  # A call that has become constant, as exp(0) from 1^x, has none.
            return term, PSI
        return levels.pop(), term.func(*(forms[a][1] if a in forms else a for a in term.args))

    def _multiple(self, terms: dict[Expr, float]) -> _Form:
        largest = max(map(abs, terms.values()))
        known = self._sums.setdefault(frozenset(terms), [])
        for model, level in known:
            leading = max(model, key=lambda term: abs(model[term]))
            factor = terms[leading] / model[leading]
            if all(abs(terms[t] - factor * c) <= _SAME * abs(terms[t]) for t, c in model.items()):
                return level, Float(factor) * PSI
        factor = next(c for c in terms.values() if abs(c) == largest)
        model = {term: c / factor for term, c in terms.items()}
        known.append((model, Add(*(Float(c) * term for term, c in model.items()))))
        return known[-1][1], Float(factor) * PSI


class LevelSet:
    """A function ψ, with its gradient and with bounds on both."""

    def __init__(self, expr: Expr, bounds: Enclosure) -> None:
        coordinates = bounds.coordinates
        self.expr, self._coordinates = expr, coordinates
        self._gradient = Calculus(coordinates).gradient(expr)
        normals = [sympy.Dummy() for _ in coordinates]
        self._program = Program([expr, *self._gradient], coordinates, normals)
        forms = [linear_form(slope)[0] for slope in self._gradient]
        self.is_plane = all(slope.is_number for slope in self._gradient)
        # This bounds |∇ψ| where `bounds` holds.
        self.slope = math.hypot(*(magnitudes(*bounds(slope))[1][0] for slope in self._gradient))
        self.is_quadratic = all(term.is_Symbol for form in forms for term in form)
        self.hessian = np.array([[form.get(x, 0.0) for x in coordinates] for form in forms])
        bends = np.linalg.eigvalsh(self.hessian)
        self.is_convex = self.is_quadratic and bool(bends[0] >= -_SAME * abs(bends[-1]))
        sides = expr.args[:2] if function_of(expr) in ("atan2", "theta") else ()
        self.is_angle = bool(sides) and all(t.is_Symbol for a in sides for t in linear_form(a)[0])
        self._sides = Program(sides, coordinates, normals)

    def at(self, x: Floats) -> tuple[Floats, Floats]:
        """ψ and ∇ψ at points (..., d)."""
        found = self._program(np.moveaxis(x, -1, 0))
        return found[0], np.moveaxis(found[1:], 0, -1)

    def at_corners(self, corners: Floats) -> tuple[Floats, Floats]:
        """ψ and ∇ψ at the corners of simplices (n, c, d). An angle is taken just inside."""
        if self.is_angle:
            corners = corners + _INSIDE * (corners.mean(axis=1, keepdims=True) - corners)
        return self.at(corners)

    def above(self, corners: Floats, targets: Floats) -> Floats:
        """Affine functions, (n, c), that vanish on the ray where an angle ψ has its target."""
        y, x = self._sides(np.moveaxis(corners, -1, 0))
        return y * np.cos(targets[:, None]) - x * np.sin(targets[:, None])

    def within(self, affine: Callable[[Floats], Interval]) -> Interval:
        """Bounds on ψ over any convex sets, as for an `Enclosure`."""
        return Enclosure(self._coordinates, affine)(self.expr)

    def over(self, corners: Floats) -> Interval:
        """Bounds on ψ over the hulls of corners (n, c, d), exact to second order in their size.

        From any corner v, ψ(x) lies in ψ(v) + ∇ψ·(x − v), for some value of ∇ψ in the hull.
        """
        values, gradients = self.at_corners(corners)
        if self.is_plane or self.is_angle:
            low, high = values.min(axis=1), values.max(axis=1)
            holds_cut = self.is_angle & (high - low > np.pi)
            turn = np.where(holds_cut, 2 * np.pi, 0.0)
            return low - turn, high + turn
        bounds = Enclosure.on_simplices(self._coordinates, corners.transpose(1, 0, 2))
        low, high = bounds(self.expr)
        edges = corners[:, None] - corners[:, :, None]
        with np.errstate(all="ignore"):
            if self.is_convex:  # It lies above its tangent planes, and is greatest at a corner.
                falls = np.einsum("nid,nijd->nij", gradients, edges)
                high = values.max(axis=1)
            else:
                falls, rises = self._slopes(bounds, edges)
                high = np.fmin(high, np.fmin.reduce(values + rises.max(axis=2), axis=1))
            low = np.fmax(low, np.fmax.reduce(values + falls.min(axis=2), axis=1))
        return np.minimum(low, high), high

    def rises(self, corners: Floats) -> np.ndarray:
        """Whether ψ, having risen in the direction from corner i to corner j, never falls again."""
        if self.is_convex:
            return np.ones(corners.shape[:2] + corners.shape[1:2], dtype=bool)
        bounds = Enclosure.on_simplices(self._coordinates, corners.transpose(1, 0, 2))
        with np.errstate(all="ignore"):
            return self._slopes(bounds, corners[:, None] - corners[:, :, None])[0] >= 0

    def _slopes(self, bounds: Enclosure, edges: Floats) -> Interval:
        """Bounds on ∇ψ·e for edges e, (n, c, c, d)."""
        low = high = np.zeros(edges.shape[:3])
        for slope, steps in zip(self._gradient, np.moveaxis(edges, 3, 0), strict=True):
            least, most = (end[:, None, None] for end in bounds(slope))
            falls, rises = product((least, most), (steps, steps))
            low, high = low + falls, high + rises
        return low, high
