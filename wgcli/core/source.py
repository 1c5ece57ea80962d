"""The source's means against each cell's basis, by parts where f itself cannot be integrated.

The f of a front of width w has two lobes of mass 1/w that cancel, and rounding leaves nothing of
their sum. If f = g − div σ was derived from u, with the flux σ, then

    (f, v)_T = (g, v)_T + (σ, ∇v)_T − <σ·n, v>_∂T,

where the terms are smaller by the factor w.
"""

from dataclasses import replace

import numpy as np

from wgcli.cell.shapes import Rows
from wgcli.core.blocks import Block
from wgcli.core.projection import CellSides, Means, OnCells
from wgcli.core.space import Space
from wgcli.errors import ExpressionError
from wgcli.integrate.datum import Datum
from wgcli.integrate.integrand import moments
from wgcli.integrate.integration import Integrals, integrate
from wgcli.numerics.arrays import Floats
from wgcli.numerics.polynomials import derivatives, monomials

_WHAT = "the source"


def project_source(space: Space, source: Datum, parts: Datum | None, scale: float) -> Integrals:
    """For each block, the coefficients of Q_0 f and then the mean of f², for a scalar f.

    `parts` gives g and then σ, if they are known. Each cell takes the form whose error is less.
    """
    blocks = space.blocks
    integrands = [OnCells(space, block, source, scale) for block in blocks]
    found = integrate(integrands, space.mesh.source, _WHAT, patient=parts is None, polish=True)
    if parts is None or not found.gaps or not found.doubt or np.isinf(found.doubt.shares).any():
        return found
    rough = [(index, np.flatnonzero(gaps.any(axis=1))) for index, gaps in enumerate(found.gaps)]
    rough = [(index, rows) for index, rows in rough if len(rows)]
    try:
        others = _by_parts(space, [blocks[index].take(rows) for index, rows in rough], parts, scale)
    except ExpressionError:  # The flux need not have a value on the faces.
        return found
    for (index, rows), means, gaps in zip(rough, others.means, others.gaps or (), strict=False):
        better = gaps[:, :-1].sum(axis=1) < found.gaps[index][rows, :-1].sum(axis=1)
        found.means[index][rows[better]] = means[better]
        found.gaps[index][rows[better]] = gaps[better]
    return found


def _by_parts(space: Space, blocks: list[Block], parts: Datum, scale: float) -> Integrals:
    """The means by parts. They come with no gaps if something may have been missed."""
    mesh = space.mesh
    sides = [_Outflow(space, block, parts, scale) for block in blocks]
    inner = integrate([_Within(space, block, parts, scale) for block in blocks], mesh.source, _WHAT)
    outer = integrate(sides, mesh.source, _WHAT)
    gaps = inner.gaps or [np.zeros_like(means) for means in inner.means]
    for index, side in enumerate(sides):
        shares = (side.measures / mesh.cell_measures[side.cells])[:, None]
        np.subtract.at(inner.means[index], side.rows, shares * outer.means[index])
        if outer.gaps:
            np.add.at(gaps[index], side.rows, shares * outer.gaps[index])
    lost = any(np.isinf(found.doubt.shares).any() for found in (inner, outer))
    return replace(inner, gaps=None if lost else gaps)


class _Within(Means, OnCells):
    """mean_T(g v + σ·∇v) on each cell."""

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        values, k = self.function(self.physical(rows, xi), self.cells[rows]), self.block.variant.k
        values = np.broadcast_to(values, (len(values), len(self.cells[rows]), xi.shape[2]))
        sums = moments(values, weights, monomials(xi, k).transpose(1, 0, 2))
        along = self.block.placement.inverses[rows] @ sums[:, 1:]
        total = sums[:, 0] + np.einsum("nib,iab->na", along, derivatives(len(xi), k))
        return values[0], self.block.element.tested(rows, total)


class _Outflow(Means, CellSides):
    """mean(σ·n v) on each tile."""

    def __init__(self, space: Space, block: Block, parts: Datum, scale: float) -> None:
        super().__init__(space, block, parts, scale * space.mesh.cell_diameters.min())
        self.width = block.element.cell_basis.shape[1] + 1

    def sample(self, rows: Rows, xi: Floats, weights: Floats) -> tuple[Floats, Floats]:
        x = self.physical(rows, xi)
        flux = np.broadcast_to(self.function(x, self.cells[rows])[1:], x.shape)
        values = np.einsum("dnm,nd->nm", flux, self.normals[rows])
        powers = monomials(self.local(rows, x), self.block.variant.k).transpose(1, 0, 2)
        return values, self.block.element.tested(
            self.rows[rows], moments(values[None], weights, powers)[:, 0]
        )
