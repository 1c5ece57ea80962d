"""The terms on the faces that make the form of b·∇u an upwind one."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.cell.face_basis import simplex_basis
from wgcli.cell.filling import rule_on
from wgcli.core.blocks import Block
from wgcli.core.forms import BlockForm, Form, Term
from wgcli.core.space import Space
from wgcli.core.weights import Resolved
from wgcli.equations.elliptic.upwind_weights import UpwindWeights, resolved_weights, turning_cells
from wgcli.integrate.datum import Datum
from wgcli.numerics.arrays import Bools, Floats
from wgcli.numerics.dense import apply, transposed
from wgcli.numerics.polynomials import monomials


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
        return apply(
            _tested(masses.outer, (masses.outflow - masses.inflow) @ masses.outer), on_faces
        )

    def energy(self, form: BlockForm, trace_gaps: Floats) -> Floats:
        """½ ‖|b·n|^½ (Q_b u0 − ub)‖²_∂T, (n,). For q = k that is the term's part of the energy."""
        masses = _FaceMasses(self, form)
        gaps = masses.outer @ trace_gaps.reshape(len(trace_gaps), 1, -1, 1)
        return np.abs(_tested(gaps, (masses.outflow + masses.inflow) @ gaps)[:, 0, 0]) / 2

    def hard_cells(self, space: Space, block: Block) -> Bools | None:
        return turning_cells(space, block, self.b) if self.b.varies else None

    def resolve(self, space: Space, block: Block) -> Resolved:
        return Resolved(block.cells, *resolved_weights(space, block, self.b))


class _FaceMasses:
    """The boundaries of n cells, each of S tiles with a basis of P_k that has p functions."""

    def __init__(self, term: Upwind, form: BlockForm) -> None:
        self.tiles = tiles = UpwindWeights(form.space, form.block, term.b)
        n, p = len(form.block), tiles.size
        means = form.with_resolved(
            term, tiles.by_rule(form.degree)[:, :-1].reshape(n, -1, 2 * p**2)
        )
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
    block, k = tiles.block, tiles.block.variant.k
    xi, weights = rule_on(tiles.simplices, tiles.volumes, 2 * k)
    powers = monomials(tiles.local(slice(None), tiles.physical(slice(None), xi)), k)
    means = powers @ (simplex_basis(xi[:, 0], k) * weights).T  # (n_0, n S, p)
    rows = means.reshape(len(means), len(block), -1).transpose(1, 2, 0)
    traces = rows @ transposed(block.element.cell_basis)
    return traces.reshape(len(block), -1, tiles.size, len(means))


def _outer_traces(tiles: UpwindWeights) -> Floats:
    """The coefficients of vb on the tiles, (n, S, p, n_b). P_q's basis is the start of P_k's."""
    basis, (n, count) = tiles.space.faces, tiles.block.placement.faces.shape
    traces = np.zeros((len(tiles.tiles), count, tiles.size, basis.size))
    traces[np.arange(len(traces)), tiles.places, : basis.size] = basis.transfer(tiles.tiles).mT
    return traces.swapaxes(1, 2).reshape(n, -1, tiles.size, count * basis.size)
