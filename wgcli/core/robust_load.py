"""The load of a flow's source, in a form that keeps the pressure out of the velocity.

With the plain load (f, v0), a gradient in f moves the velocity, and does so as 1/ν. So let φ in
P_(k+4)(T) be a polynomial for which f − ∇φ is nearest to P_(k−2), and let Q project onto the
pressures:

    load(v) = (f, v0) + Σ_T <φ − Qφ, (vb − v0)·n>_∂T.

If f = ∇p for a p in P_(k+4), this is −(Qp, div_w v), which the pressure alone takes up. That holds
on any polytope. Since φ − Qφ is orthogonal to div v0, the part for v0 is (f − ∇(φ − Qφ), v0).

The sum vanishes for an f in P_(k−2), so the scheme keeps its order k. If ∇φ were simply nearest
to f, the curl of f would leave an error of the order 2. For k ≤ 2 both choices give the same load.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from wgcli.cell.element import CHUNK, Element, candidates
from wgcli.cell.shapes import Filling
from wgcli.cell.variant import Variant
from wgcli.core.blocks import Block
from wgcli.core.projection import by_cell
from wgcli.core.space import Space
from wgcli.core.system.assembly import face_sides
from wgcli.method import MOST_K, Method
from wgcli.numerics.arrays import Floats
from wgcli.numerics.dense import combined, gram, shape_matrices
from wgcli.numerics.polynomials import dimension
from wgcli.support.threads import map_chunks, slices

_ABOVE_K = 4  # This is how far the degree of φ is above k.
_SHIFT = 1e-15  # The diagonal of φ's equations gains this share, which keeps a needle's regular.


@dataclass(frozen=True, eq=False)
class RobustLoad:
    """The load of a source f, from its projection onto the polynomials that ∇φ lies in."""

    space: Space
    raised: Space  # This is the space of scalars of that degree, whose blocks also know φ's.

    @classmethod
    def of(cls, space: Space) -> RobustLoad:
        """The raised space is made once for all loads, as the steps in time need."""
        space.raised = space.raised or _raised(space)
        return cls(space, space.raised)

    def lowered(self, coefficients: Floats) -> Floats:
        """Q_0 of polynomials in the raised space, which are given as (n_cells, a, components)."""
        size, k = self.space.cell_size // self.space.components, self.space.method.k
        moments = np.empty((len(coefficients), size, coefficients.shape[2]))
        for block in self.raised.blocks:  # These are the means against the monomials.
            to_monomials = np.linalg.inv(block.element.basis_of(k))
            moments[block.cells] = to_monomials @ coefficients[block.cells, :size]
        for block in self.space.blocks:
            moments[block.cells] = block.element.cell_basis @ moments[block.cells]
        return moments

    def correction(self, sources: Floats) -> tuple[Floats, Floats]:
        """What the load gains on the cells and on each face's two sides, for f's coefficients."""
        space, mesh = self.space, self.space.mesh
        sides = np.zeros((2, mesh.n_faces, space.face_size))

        def on_block(block: Block) -> Floats:
            block, faces = block.restored(), block.placement.faces
            psi = _potentials(block, sources[block.cells], space.method.k)
            psi[:, : space.pressure_size] = 0.0
            own = face_sides(mesh, block.cells, faces)
            areas = ((1 - 2 * own) * mesh.face_measures[faces])[:, :, None] * mesh.face_normals[
                faces
            ]
            traces = (block.operators.traces @ psi).reshape(*faces.shape, -1, 1)
            sides[own, faces] = (traces * areas[:, :, None]).reshape(*faces.shape, -1)
            below = block.operators.slopes[:, :, : space.cell_size // space.components]
            return ((below @ psi[:, None])[..., 0].mT @ block.placement.inverses).reshape(
                len(psi), -1
            )

        gradients = by_cell(self.raised.blocks, map_chunks(on_block, self.raised.blocks))
        on_cells = self.lowered(gradients.reshape(mesh.n_cells, -1, mesh.dim))
        return -on_cells.reshape(mesh.n_cells, -1) * mesh.cell_measures[:, None], sides


def _potentials(block: Block, sources: Floats, k: int) -> Floats:
    """φ, (n, coefficients, 1). Its terms below the degree k are 0, as φ − Qφ has none of them."""
    inverses, (n, count, dim) = block.placement.inverses, sources.shape
    first_of_f, first_of_phi = dimension(dim, k - 2), dimension(dim, k - 1)
    sources, size = sources[:, first_of_f:], dim * (count - first_of_f)
    slopes = block.operators.slopes[:, :, first_of_f:count, first_of_phi:]
    if block.element.shared:
        metrics = (inverses @ inverses.mT).reshape(n, -1)
        matrices = combined(metrics, shape_matrices(slopes[0], slopes[0]))
    else:
        matrices = gram((inverses.mT @ slopes.reshape(n, dim, -1)).reshape(n, size, -1))
    np.einsum("nii->ni", matrices)[:] *= 1 + _SHIFT
    on_shape = (inverses @ sources.mT).reshape(n, size, 1)
    targets = slopes.reshape(len(slopes), size, -1).mT @ on_shape
    return np.pad(np.linalg.solve(matrices, targets), ((0, 0), (first_of_phi, 0), (0, 0)))


def _raised(space: Space) -> Space:
    k, q = min(space.method.k + _ABOVE_K - 1, MOST_K), space.method.q
    variant = Variant(k, q, r=k - 1, projected=True, stabilized=True, above_k=1)

    def raised(block: Block) -> list[Block]:
        element = block.element
        filling, found = Filling(element.simplices, element.volumes), list[Block]()
        for rows, shapes, operators in candidates(
            element.shapes, filling, np.arange(len(block)), variant
        ):
            own = filling.of(slice(None) if element.shared else rows)
            higher = Element(variant, shapes, operators.scalars, *own, operators).lightened()
            whole = Block(block.placement.take(rows), higher, block.scheme, None)
            found += map(whole.take, slices(len(rows), CHUNK // operators.scalars[0].size))
        return found

    blocks = [own for found in map_chunks(raised, space.blocks) for own in found]
    return space.with_blocks(Method(k, q, quadrature=space.method.quadrature), blocks)
