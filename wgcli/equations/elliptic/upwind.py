"""The terms on the faces that make the form of b·∇u an upwind one.

Their weights, (b·n)⁺ and (−b·n)⁺, have a kink where the flow turns from leaving a cell to entering
it, which no Gauss rule integrates well. Such a tile is first cut along the zeros of b·n.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations

import numpy as np

from wgcli.cell.face_basis import simplex_basis
from wgcli.cell.shapes import Rows, rule_on
from wgcli.core.blocks import Block
from wgcli.core.forms import BlockForm, Form, Resolved, Term
from wgcli.core.function import WeakFunction
from wgcli.core.projection import CellSides, Means
from wgcli.core.space import Space
from wgcli.integrate.datum import Datum
from wgcli.integrate.integrand import moments
from wgcli.integrate.integration import CHEAP_TOLERANCE, TOLERANCE, Doubt, integrate
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.numerics.dense import TINY, apply, determinants, transposed
from wgcli.numerics.polynomials import dimension, lattice, monomials
from wgcli.numerics.quadrature import halves

# A flow gives b·n, (n, m), on some tiles at barycentric points (n, m, d).
Flow = Callable[[Ints, Floats], Floats]

_INSIDE = 1e-9  # Signs are read this far inside a tile, since b may have a pole at a vertex.
_SECANT_STEPS = 5  # Each step of false position gains as many digits as b·n is nearly linear.
_MOST_HALVINGS = 8  # Each takes 15/16 off what a flat cut loses beside a curved line of zeros.
_CHEAP_PIECES = 1000  # So many pieces of a block, or tiles of a mesh, get the finer tolerance.


def upwind(b: Datum | float) -> Form:
    """Σ_T <(−b·n)⁺ (u0 − ub), v0>_∂T + <(b·n)⁺ (ub − u0), vb>_∂T, which vanishes for b = 0."""
    return Form((Upwind(b),)) if isinstance(b, Datum) else Form()


@dataclass(frozen=True, eq=False)
class Upwind(Term):
    """The term that `upwind` makes."""

    b: Datum

    @property
    def datum(self) -> Datum:
        return self.b

    @property
    def flow(self) -> Datum:
        return self.b

    def matrices(self, form: BlockForm) -> Floats:
        masses = _FaceMasses(self, form)
        inner, outer = _inner_traces(masses.tiles), masses.outer
        gap = np.concatenate([inner, -outer], axis=3)  # This is u0 − ub.
        of_v0, of_vb = _tested(inner, masses.inflow @ gap), -_tested(outer, masses.outflow @ gap)
        return np.concatenate([of_v0, of_vb], axis=1)

    def carried(self, form: BlockForm, on_faces: Floats) -> Floats:
        """<b·n ub, vb>_∂T."""
        masses = _FaceMasses(self, form)
        flows = (masses.outflow - masses.inflow) @ masses.outer
        return apply(_tested(masses.outer, flows), on_faces)

    def energy(self, form: BlockForm, trace_gaps: Floats) -> Floats:
        """½ ‖|b·n|^½ (Q_b u0 − ub)‖²_∂T, (n,). For q ≥ k that is the term's part of the energy."""
        masses = _FaceMasses(self, form)
        gaps = masses.outer @ trace_gaps.reshape(len(trace_gaps), 1, -1, 1)
        return np.abs(_tested(gaps, (masses.outflow + masses.inflow) @ gaps)[:, 0, 0]) / 2

    def derivative(self, by_value: Datum, w: WeakFunction) -> Form:
        return Form((_UpwindDerivative(self.b, by_value, w, factor=self.factor),))

    def hard_cells(self, space: Space, block: Block) -> Bools | None:
        return turning_cells(space, block, self.b) if self.b.varies else None

    def resolve(self, space: Space, block: Block) -> Resolved:
        return Resolved(block.cells, *resolved_weights(space, block, self.b))


@dataclass(frozen=True, eq=False)
class _UpwindDerivative(Term):
    """Σ_T <−b_u·n (w0 − wb) ub, v0 where the flow enters and vb where it leaves>_∂T."""

    b: Datum
    by_value: Datum  # b_u
    w: WeakFunction

    @property
    def datum(self) -> Datum:
        return self.by_value

    @property
    def sees_constants(self) -> bool:
        return True

    def matrices(self, form: BlockForm) -> Floats:
        tiles, slopes = (UpwindWeights(form.space, form.block, b) for b in (self.b, self.by_value))
        inner, outer = _inner_traces(tiles), _outer_traces(tiles)
        xi, weights = rule_on(tiles.simplices, tiles.volumes, form.degree)
        basis, shape = simplex_basis(xi[:, 0], form.block.variant.trace_degree), inner.shape[:2]
        local = self.w.local_values(form.block)[:, None, :, None]
        gaps = (np.concatenate([inner, -outer], axis=3) @ local)[..., 0] @ basis
        changes = -slopes.values(slice(None), xi) * weights * tiles.measures[:, None]
        changes = changes.reshape(*shape, -1) * gaps
        leaves = tiles.values(slice(None), xi).reshape(*shape, -1) > 0
        rows = [
            _tested(tests, (basis * (changes * where)[:, :, None]) @ basis.T @ outer)
            for tests, where in ((inner, ~leaves), (outer, leaves))
        ]
        return np.pad(np.concatenate(rows, axis=1), ((0, 0), (0, 0), (inner.shape[3], 0)))


class _FaceMasses:
    """The boundaries of n cells, each of S tiles with a basis of p functions for v0 − vb."""

    def __init__(self, term: Upwind, form: BlockForm) -> None:
        self.tiles = tiles = UpwindWeights(form.space, form.block, term.b)
        n, p = len(form.block), tiles.size
        ruled = tiles.by_rule(form.degree)[:, :-1].reshape(n, -1, 2 * p**2)
        means = form.with_resolved(term, ruled)
        masses = means.reshape(n, -1, 2, p, p) * tiles.measures.reshape(n, -1, 1, 1, 1)
        # These are the mass matrices with the weights (b·n)⁺ and (−b·n)⁺, (n, S, p, p).
        self.outflow, self.inflow = masses[:, :, 0], masses[:, :, 1]
        self.outer = _outer_traces(tiles)


def _tested(tests: Floats, weighted: Floats) -> Floats:
    """The sum over the tiles, (n, a, b), from (n, S, p, a) and (n, S, p, b)."""
    tests, weighted = (own.reshape(len(own), -1, own.shape[3]) for own in (tests, weighted))
    return transposed(tests) @ weighted


def _inner_traces(tiles: UpwindWeights) -> Floats:
    """The coefficients of v0 on the tiles, (n, S, p, n_0)."""
    block, k, degree = tiles.block, tiles.block.variant.k, tiles.block.variant.trace_degree
    xi, weights = rule_on(tiles.simplices, tiles.volumes, k + degree)
    powers = monomials(tiles.local(slice(None), tiles.physical(slice(None), xi)), k)
    means = powers @ (simplex_basis(xi[:, 0], degree) * weights).T  # (n_0, n S, p)
    rows = means.reshape(len(means), len(block), -1).transpose(1, 2, 0)
    traces = rows @ transposed(block.element.cell_basis)
    return traces.reshape(len(block), -1, tiles.size, len(means))


def _outer_traces(tiles: UpwindWeights) -> Floats:
    """The coefficients of vb on the tiles, (n, S, p, n_b). A tile's basis starts with P_q's."""
    basis, (n, count) = tiles.space.faces, tiles.block.placement.faces.shape
    traces = np.zeros((len(tiles.tiles), count, tiles.size, basis.size))
    traces[np.arange(len(traces)), tiles.places, : basis.size] = basis.transfer(tiles.tiles).mT
    return traces.swapaxes(1, 2).reshape(n, -1, tiles.size, count * basis.size)


class UpwindWeights(Means, CellSides):
    """mean((±b·n)⁺ χ_i χ_j) on each tile, for its basis χ: outflow first, then inflow."""

    def __init__(self, space: Space, block: Block, b: Datum, items: Rows = slice(None)) -> None:
        super().__init__(space, block, b, 0.0, items)
        self.size = dimension(space.mesh.dim - 1, block.variant.trace_degree)
        self.degree = max(2 * block.variant.trace_degree + 2, space.least_degree)
        self.width = 2 * self.size**2 + 1

    def values(self, rows: Rows, xi: Floats) -> Floats:
        """b·n."""
        b = self.datum_at(rows, xi)(self.physical(rows, xi), self.cells[rows])
        return np.einsum("dnm,nd->nm", b, self.normals[rows])

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        flow, basis = self.values(rows, xi), simplex_basis(xi, self.block.variant.trace_degree)
        products = (basis[:, None] * basis).reshape(-1, *basis.shape[1:]).transpose(1, 0, 2)
        parts = np.maximum([flow, -flow], 0.0)
        return flow, moments(parts, weights, products).reshape(len(flow), -1)

    def flow(self, items: Ints, points: Floats) -> Floats:
        """b·n, read just inside the tiles."""
        inside = points + _INSIDE * (1 / points.shape[2] - points)
        return self.values(items, np.moveaxis(inside, 2, 0))

    def speeds(self, bernstein: Floats) -> Floats:
        """For each tile, the largest |b·n| of its cell, from bounds on every tile."""
        sizes = np.abs(bernstein).reshape(len(self.block), -1).max(axis=1)
        return sizes[self.rows] + TINY


def turning_cells(space: Space, block: Block, b: Datum) -> Bools:
    """The cells with a tile on which b·n may change its sign."""
    sides = UpwindWeights(space, block, b)
    bernstein = _bernstein(sides.flow, np.arange(len(sides.tiles)), np.eye(space.mesh.dim)[None])
    turns = _lesser_part(bernstein) > CHEAP_TOLERANCE * sides.speeds(bernstein)
    return np.bincount(sides.rows, turns) > 0


def resolved_weights(space: Space, block: Block, b: Datum) -> tuple[Floats, Doubt]:
    """The means of `UpwindWeights` to a measured accuracy, (n, tiles of a cell, width − 1)."""
    sides, whole = UpwindWeights(space, block, b), np.eye(space.mesh.dim)[None]
    every = np.arange(len(sides.tiles))
    speeds = sides.speeds(_bernstein(sides.flow, every, whole))
    is_cheap = len(space.mesh.tiles) <= _CHEAP_PIECES
    items, corners = _one_signed(sides.flow, whole.repeat(len(every), axis=0), speeds, is_cheap)
    pieces, shares = UpwindWeights(space, block, b, items), np.abs(determinants(corners))
    pieces.simplices, pieces.volumes = corners[:, None], np.ones((len(items), 1))
    pieces.measures = pieces.measures * shares
    found = integrate([pieces], space.mesh.source, "the convection on the faces")
    means = np.zeros((len(every), sides.width - 1))
    np.add.at(means, items, shares[:, None] * found.means[0][:, :-1])
    return means.reshape(len(block), -1, sides.width - 1), found.doubt


def _bernstein(flow: Flow, items: Ints, corners: Floats) -> Floats:
    """The Bernstein coefficients of the quadratic that interpolates b·n on each simplex."""
    points, to_bernstein = lattice(corners.shape[1] - 1, 2)
    return flow(items, points @ corners) @ to_bernstein


def _lesser_part(bernstein: Floats) -> Floats:
    """About the mean of the lesser of (b·n)⁺ and (−b·n)⁺: its height times the share it covers."""
    high, low = np.maximum(bernstein.max(axis=1), 0), np.maximum(-bernstein.min(axis=1), 0)
    return np.minimum(high, low) ** 2 / (high + low + TINY)


def _one_signed(flow: Flow, corners: Floats, speeds: Floats, is_cheap: bool) -> tuple[Ints, Floats]:
    """Simplices on which b·n has one sign, or as good as, and the item that each helps to fill."""
    items: Ints = np.arange(len(corners))
    done, children = [], halves(corners.shape[1] - 1)
    for left in reversed(range(_MOST_HALVINGS + 1)):
        allowed = speeds * (CHEAP_TOLERANCE if is_cheap else TOLERANCE)
        items, corners = _cut_at_zeros(flow, items, corners, allowed)
        loss = _lesser_part(_bernstein(flow, items, corners)) * np.abs(determinants(corners))
        rough = loss > allowed[items]
        is_cheap &= int(rough.sum()) * len(children) <= _CHEAP_PIECES
        if not left or not rough.any():
            break
        done.append((items[~rough], corners[~rough]))
        items = items[rough].repeat(len(children))
        corners = (children @ corners[rough, None]).reshape(-1, *corners.shape[1:])
    owners, pieces = zip(*done, (items, corners), strict=True)
    return np.concatenate(owners), np.concatenate(pieces)


def _cut_at_zeros(flow: Flow, items: Ints, corners: Floats, noise: Floats) -> tuple[Ints, Floats]:
    """Split each edge whose ends differ in sign, and its simplex with it, at a zero of b·n."""
    values = flow(items, corners)
    values = np.where(np.abs(values) > noise[items, None], values, 0.0)
    for i, j in combinations(range(corners.shape[1]), 2):
        rows = np.flatnonzero(np.sign(values[:, i]) * values[:, j] < 0)
        if len(rows):
            ends = rows[:, None], np.array([i, j])
            zeros = _zeros(flow, items[rows], corners[ends], values[ends], noise[items[rows]])
            twins, at_twins = corners[rows], values[rows]
            corners[rows, i] = twins[:, j] = zeros
            values[rows, i] = at_twins[:, j] = 0.0
            items = np.concatenate([items, items[rows]])
            corners, values = np.concatenate([corners, twins]), np.concatenate([values, at_twins])
    return items, corners


def _zeros(flow: Flow, items: Ints, ends: Floats, values: Floats, noise: Floats) -> Floats:
    """A zero between each pair of ends, (n, 2, d), with values of opposite signs, (n, 2)."""
    rows, signs = np.arange(len(items)), np.sign(values[:, 0])
    for _ in range(_SECANT_STEPS):
        share = values[:, :1] / (values[:, :1] - values[:, 1:])
        point = ends[:, 0] + share * (ends[:, 1] - ends[:, 0])
        value = flow(items, point[:, None])[:, 0]
        if (np.abs(value) <= noise).all():
            break
        side = (signs * value <= 0).astype(int)
        ends[rows, side], values[rows, side] = point, value
    return point
