"""A function of the discrete space, with its values and its gradients."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self, cast

import numpy as np

from wgcli.cell.element import CHUNK
from wgcli.core.blocks import Block
from wgcli.core.conditions import Jumps, on_own_faces
from wgcli.core.space import Space
from wgcli.errors import MethodError
from wgcli.mesh.mesh import Mesh
from wgcli.method import Method
from wgcli.numerics.arrays import Floats, Ints, equal_groups
from wgcli.numerics.dense import apply, product
from wgcli.numerics.polynomials import derivatives, dimension, monomials
from wgcli.support.threads import map_chunks, slices


@dataclass(frozen=True, eq=False, repr=False)
class WeakFunction:
    """u_h = {u0, ub}, by its unknowns in a space.

    Points are given as x, (d, n, m), with row i in the cell cells[i]. What is read off at points
    or on a block is for a scalar function, so take a `component` of any other. If the scheme has a
    potential, that stands in the place of u0 in all that is read off.
    """

    space: Space
    cell_values: Floats  # (n_cells, cell_size)
    face_values: Floats  # (n_faces, face_size)
    jumps: Jumps | None = None
    pressures: Floats | None = None  # (n_cells, pressure_size), if the field has a pressure

    @property
    def mesh(self) -> Mesh:
        return self.space.mesh

    @property
    def method(self) -> Method:
        return self.space.method

    @property
    def blocks(self) -> list[Block]:
        return self.space.blocks

    @property
    def degree(self) -> int:
        """The degree of the polynomials that are read off."""
        return self.method.degree

    @cached_property
    def potential(self) -> Floats:
        """The coefficients of the scheme's potential on each cell. By default it is u0."""
        self.require_scalar()
        if not self.method.definition.defines("potential"):
            return self.cell_values
        found = np.empty((self.mesh.n_cells, dimension(self.mesh.dim, self.degree)))

        def fill(block: Block) -> None:
            found[block.cells] = apply(block.potential, self.local_values(block))

        map_chunks(fill, self.blocks)
        found[:, 0] += self.cell_values[:, 0]
        return found

    @property
    def hides_trace_gaps(self) -> bool:
        """Whether ∇w sees only Q_b u0 on the faces, which is less than u0."""
        return self.method.q < self.degree and any(b.variant.projected for b in self.blocks)

    def component(self, index: int) -> WeakFunction:
        """One component of a vector, as a scalar function."""
        own = slice(index, None, self.space.components)
        jumps = self.jumps and Jumps(self.jumps.cells, self.jumps.values[:, own])
        space = self.space.of_one_component()
        return WeakFunction(space, self.cell_values[:, own], self.face_values[:, own], jumps)

    @property
    def components(self) -> list[Self]:
        """The scalar functions that it consists of. A scalar is its own only component."""
        return self._components if self.space.shape else [self]

    @cached_property
    def _components(self) -> list[Self]:
        return [cast(Self, self.component(i)) for i in range(self.space.components)]

    def scalar(self, coefficients: Floats) -> WeakFunction:
        """The scalar function whose u0 has these first coefficients on each cell."""
        space = self.space.of_one_component()
        cell_values = space.cell_zeros()
        cell_values[:, : coefficients.shape[1]] = coefficients
        return WeakFunction(space, cell_values, space.face_zeros())

    @cached_property
    def pressure(self) -> WeakFunction:
        """The pressure, as a scalar function."""
        if self.pressures is None:
            raise MethodError("This equation has no pressure. Elasticity and Stokes flow have one.")
        return self.scalar(self.pressures)

    def require_scalar(self) -> None:
        if self.space.shape:
            raise MethodError("This figure is that of a scalar. Take a component of the solution.")

    def distance(self, other: WeakFunction) -> float:
        """‖u0 − v0‖ in L2, for another function v of this space."""
        squares = np.square(self.cell_values - other.cell_values).sum(axis=1)
        return float(np.sqrt(self.mesh.cell_measures @ squares))

    def polynomials(self, block: Block) -> Floats:
        """u0 in the monomials of each cell's coordinates ξ, (n, n_0)."""
        basis = block.element.basis_of(self.degree)
        return apply(basis.mT, self.potential.take(block.cells, axis=0))

    def local_values(self, block: Block) -> Floats:
        """The local unknowns, (n, n_local), less the cell's mean, which has no weak gradient."""
        inner, count = self.cell_values.take(block.cells, axis=0), self.space.components
        outer = on_own_faces(self.face_values, block, self.jumps)
        outer[:, :, :count] -= inner[:, None, :count]
        inner[:, :count] = 0.0
        return np.concatenate([inner, outer.reshape(len(inner), -1)], axis=1)

    def trace_gaps(self, block: Block) -> Floats:
        """Q_b u0 − ub on each cell's faces, (n, N, n_q)."""
        local, n_0 = self.local_values(block), self.cell_values.shape[1]
        gaps = apply(block.operators.trace, local[:, :n_0]) - local[:, n_0:]
        return gaps.reshape(*block.placement.faces.shape, -1)

    def penalised_gaps(self, block: Block) -> Floats:
        """What the stabilizer penalises, (n, N, n_q). By default these are the `trace_gaps`."""
        if not block.has_own_gaps:
            return self.trace_gaps(block)
        return apply(block.gaps, self.local_values(block)).reshape(*block.placement.faces.shape, -1)

    def gradient_gap(self, block: Block) -> Floats:
        """∇w u_h − ∇u0 in each shape's coordinates and basis, (n, d n_r)."""
        dim, varying = self.mesh.dim, self.potential[block.cells, 1:]
        gap = block.gradient_of(self.local_values(block)).reshape(len(block), dim, -1)
        below = min(dimension(dim, self.degree - 1), gap.shape[2])
        slopes = block.operators.slopes[:, :, :below, 1 : 1 + varying.shape[1]]
        slopes = slopes.reshape(len(slopes), dim * below, varying.shape[1])
        gap[:, :, :below] -= apply(slopes, varying).reshape(len(block), dim, below)
        return gap.reshape(len(block), -1)

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Floats, Ints]:
        """Each cell's centre, J⁻¹, u0 in monomials, and block and row, with the cells last."""
        n, dim = self.mesh.n_cells, self.mesh.dim
        centres, inverses = np.empty((dim, n)), np.empty((dim, dim, n))
        polynomials, places = np.empty(self.potential.shape[::-1]), np.empty((2, n), dtype=int)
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
        powers = monomials(self.local(x, cells), self.degree)
        return np.einsum("an,anm->nm", self.coefficients(cells), powers)

    def gradients(self, x: Floats, cells: Ints) -> Floats:
        """∇u0, (d, n, m)."""
        k, inverses = self.degree, self._cells[1].take(cells, axis=2)
        powers = monomials(self.local(x, cells), max(k - 1, 0))
        slopes = derivatives(len(x), k)[:, :, : len(powers)].mT @ self.coefficients(cells)
        return np.einsum("ian,anm->inm", np.einsum("jin,jan->ian", inverses, slopes), powers)

    def weak_gradients(self, x: Floats, cells: Ints) -> Floats:
        """∇w u_h, (d, n, m)."""
        return self._in_p_r(x, cells, len(x), self.weak_gradient)

    def weak_laplacians(self, x: Floats, cells: Ints) -> Floats:
        """Δw u_h, (n, m), if the faces hold slopes."""
        return self._in_p_r(x, cells, 1, self.weak_laplacian)[0]

    def weak_laplacian(self, block: Block) -> Floats:
        """The coefficients of Δw u_h, (n, 1, n_r)."""
        return apply(block.laplacian, self.local_values(block))[:, None]

    def weak_gradient(self, block: Block) -> Floats:
        """The coefficients of ∇w u_h, (n, d, n_r)."""
        field = block.gradient_of(self.local_values(block))
        return block.placement.inverses.mT @ field.reshape(len(block), self.mesh.dim, -1)

    def _in_p_r(
        self, x: Floats, cells: Ints, count: int, coefficients: Callable[[Block], Floats]
    ) -> Floats:
        """So many polynomials at the points, from a block's coefficients, (n, count, n_r)."""
        xi, (blocks, rows) = self.local(x, cells), self._cells[3][:, cells]
        found = np.empty((count, *x.shape[1:]))
        for group in equal_groups(blocks):
            whole = self.blocks[blocks[group[0]]].restored()
            size = whole.operators.gradient[0].size
            for part in slices(len(group), 8 * CHUNK // (size * max(x.shape[2] // 8, 1))):
                own = group[part]
                block = whole.take(rows[own])
                phi = block.element.basis_at(xi[:, own])
                found[:, own] = (coefficients(block) @ phi).transpose(1, 0, 2)
        return found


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
        slopes = gradient_polynomials(polynomials, block.placement.inverses, k)
        rows = np.concatenate([rows, slopes])
    found = np.empty((len(rows), len(block), powers.shape[2]))
    if len(powers) == 1:
        np.matmul(rows, powers[0], out=found)
    else:
        np.matmul(rows.transpose(1, 0, 2), powers, out=found.transpose(1, 0, 2))
    return found
