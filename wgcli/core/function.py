"""A function of the discrete space, with its values and its gradients."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from wgcli.cell.operators import CHUNK
from wgcli.core.interfaces import Jumps, on_own_faces
from wgcli.core.space import Block, Space
from wgcli.core.weights import BlockForm
from wgcli.integrate.datum import Datum
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.numerics.arrays import Bools, Floats, Ints, equal_groups
from wgcli.numerics.dense import apply
from wgcli.numerics.polynomials import derivatives, dimension, monomials
from wgcli.numerics.small_products import product
from wgcli.problem.data import ProblemData
from wgcli.support.threads import slices


@dataclass(frozen=True, eq=False, repr=False)
class WeakFunction:
    """u_h = {u0, ub}. Points are given as x, (d, n, m), with row i in the cell cells[i]."""

    space: Space
    data: ProblemData
    forms: list[BlockForm]  # one for each block of cells
    cell_values: Floats  # (n_cells, n_0), in each cell's orthonormal basis
    face_values: Floats  # (n_faces, n_q)
    jumps: Jumps | None

    def __getstate__(self) -> dict[str, Any]:
        """The data know how to be pickled only as a whole, so the space leaves out its part."""
        return _with_diffusion(vars(self), None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_with_diffusion(state, state["data"].diffusion))

    @property
    def mesh(self) -> Mesh:
        return self.space.mesh

    @property
    def method(self) -> Method:
        return self.space.method

    @property
    def blocks(self) -> list[Block]:
        return [form.block for form in self.forms]

    @property
    def hides_jumps(self) -> bool:
        """Whether ∇w sees only Q_b u0 on the faces, which is less than u0."""
        return self.method.q < self.method.k and any(b.variant.projected for b in self.blocks)

    def fixed_faces(self) -> Bools:
        """Those with a Dirichlet condition."""
        return self.data.fixed_faces(self.mesh.n_faces)

    def polynomials(self, block: Block) -> Floats:
        """u0 in the monomials of each cell's coordinates ξ, (n, n_0)."""
        return apply(block.element.cell_basis.mT, self.cell_values.take(block.cells, axis=0))

    def local_values(self, block: Block) -> Floats:
        """The local unknowns, (n, n_local), less the cell's mean, which has no weak gradient."""
        inner, outer = (
            self.cell_values.take(block.cells, axis=0),
            on_own_faces(self.face_values, block, self.jumps),
        )
        outer[:, :, 0] -= inner[:, :1]
        inner[:, 0] = 0.0
        return np.concatenate([inner, outer.reshape(len(inner), -1)], axis=1)

    def trace_gaps(self, block: Block) -> Floats:
        """Q_b u0 − ub on each cell's faces, (n, N, n_q)."""
        local, n_0 = self.local_values(block), self.cell_values.shape[1]
        gaps = apply(block.element.operators.trace, local[:, :n_0]) - local[:, n_0:]
        return gaps.reshape(*block.placement.faces.shape, -1)

    def gradient_gap(self, block: Block) -> Floats:
        """∇w u_h − ∇u0 in each shape's coordinates and basis, (n, d n_r)."""
        operators, local = block.element.operators, self.local_values(block)
        (count, dim, n_r, _), n_0 = operators.gradient.shape, self.cell_values.shape[1]
        below = dimension(dim, self.method.k - 1)
        slopes = operators.derivative[:, :, :below].reshape(count, dim * below, n_0)
        gap = operators.weak_gradient(local).reshape(len(block), dim, n_r)
        gap[:, :, :below] -= apply(slopes, local[:, :n_0]).reshape(len(block), dim, below)
        return gap.reshape(len(block), -1)

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Floats, Ints]:
        """With the cells on the last axis: centre, J⁻¹, u0 in monomials, and block with row."""
        n, dim = self.mesh.n_cells, self.mesh.dim
        centres, inverses = np.empty((dim, n)), np.empty((dim, dim, n))
        polynomials, places = np.empty(self.cell_values.shape[::-1]), np.empty((2, n), dtype=int)
        for i, block in enumerate(self.blocks):
            centres[:, block.cells] = block.placement.centres.T
            inverses[:, :, block.cells] = block.placement.inverses.transpose(1, 2, 0)
            polynomials[:, block.cells] = self.polynomials(block).T
            places[0, block.cells], places[1, block.cells] = i, np.arange(len(block))
        return centres, inverses, polynomials, places

    def has_coordinates_of(self, other: WeakFunction) -> bool:
        """Whether the two have one mesh, and the same coordinates ξ in each of its cells."""
        pairs = zip(self._cells[:2], other._cells[:2], strict=True)
        return self.mesh is other.mesh and all(np.array_equal(*pair) for pair in pairs)

    def coefficients(self, cells: Ints) -> Floats:
        """u0 in the monomials of these cells' coordinates ξ, (n_0, n)."""
        return self._cells[2].take(cells, axis=1)

    def inverses(self, cells: Ints) -> Floats:
        """J⁻¹, which takes x to these cells' coordinates ξ, (n, d, d)."""
        return self._cells[1].take(cells, axis=2).transpose(2, 0, 1)

    def local(self, x: Floats, cells: Ints) -> Floats:
        """The cells' coordinates ξ, (d, n, m)."""
        centres, inverses = (each.take(cells, axis=-1) for each in self._cells[:2])
        return np.einsum("ijn,jnm->inm", inverses, x - centres[:, :, None])

    def values(self, x: Floats, cells: Ints) -> Floats:
        """u0, (n, m)."""
        powers = monomials(self.local(x, cells), self.method.k)
        return np.einsum("an,anm->nm", self.coefficients(cells), powers)

    def gradients(self, x: Floats, cells: Ints) -> Floats:
        """∇u0, (d, n, m)."""
        k, inverses = self.method.k, self._cells[1].take(cells, axis=2)
        powers = monomials(self.local(x, cells), max(k - 1, 0))
        slopes = derivatives(len(x), k)[:, :, : len(powers)].mT @ self.coefficients(cells)
        return np.einsum("ian,anm->inm", np.einsum("jin,jan->ian", inverses, slopes), powers)

    def weak_gradients(self, x: Floats, cells: Ints) -> Floats:
        """∇w u_h, (d, n, m)."""
        xi, (blocks, rows) = self.local(x, cells), self._cells[3][:, cells]
        found = np.empty(x.shape)
        for group in equal_groups(blocks):
            whole = self.forms[blocks[group[0]]].block.restored()
            size = whole.element.operators.gradient[0].size
            for part in slices(len(group), 8 * CHUNK // (size * max(x.shape[2] // 8, 1))):
                own = group[part]
                block = whole.take(rows[own])
                found[:, own] = self._weak_gradients(block, xi[:, own]).transpose(1, 0, 2)
        return found

    def _weak_gradients(self, block: Block, xi: Floats) -> Floats:
        operators = block.element.operators
        _, dim, n_r, _ = operators.gradient.shape
        field = operators.weak_gradient(self.local_values(block))
        phi = operators.basis.combine(operators.basis.raw(xi))[:, :n_r]
        return block.placement.inverses.mT @ field.reshape(-1, dim, n_r) @ phi


def _with_diffusion(state: dict[str, Any], diffusion: Datum | None) -> dict[str, Any]:
    space = replace(state["space"], diffusion=diffusion)
    return state | {"space": space, "forms": [replace(f, space=space) for f in state["forms"]]}


def gradient_polynomials(polynomials: Floats, inverses: Floats, k: int) -> Floats:
    """The x-derivatives, (d, n, n_0), of polynomials in ξ, (n, n_0), given J⁻¹, (n, d, d)."""
    slopes = polynomials @ derivatives(inverses.shape[1], k)
    return product(inverses.mT, slopes.transpose(1, 0, 2)).transpose(1, 0, 2)


def polynomial_values(
    polynomials: Floats, block: Block, powers: Floats, k: int, with_gradient: bool = True
) -> Floats:
    """Polynomials in ξ, (n, n_0), and then their x-derivatives, as (1 or 1 + d, n, m).

    `powers` are the monomials at the points, (n or 1, n_0, m).
    """
    rows = polynomials[None]
    if with_gradient:
        rows = np.concatenate(
            [rows, gradient_polynomials(polynomials, block.placement.inverses, k)]
        )
    found = np.empty((len(rows), len(block), powers.shape[2]))
    if len(powers) == 1:
        np.matmul(rows, powers[0], out=found)
    else:
        np.matmul(rows.transpose(1, 0, 2), powers, out=found.transpose(1, 0, 2))
    return found
