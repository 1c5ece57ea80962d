"""The pressure's part in the condensed equations: its forces, its own equations, and corrections.

On a cell, let d be the coefficients of div_w u, and Λ the matrix of λ. The pressure's equations are
Z d + y p = 0, with Z = Λ and y = 1, or with Z = I and y = 0 if λ is infinite. A change of ub and of
p changes d by E δub + G δp, as u0 follows. So a defect ρ of those equations calls for

    δp = K⁻¹ρ − N E δub,    with K = y I + Z G and N = K⁻¹ Z.

That eliminates the pressure. But u0 cannot change the mean of d, so N grows with λ along one
direction n. If a cell is that stiff, the amount of n stays an unknown of the whole system.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from wgcli.core.blocks import Block
from wgcli.core.conditions import Holds
from wgcli.core.dilation import Dilation, divergence_rows
from wgcli.core.forms import BlockForm
from wgcli.core.function import WeakFunction
from wgcli.core.space import Space
from wgcli.core.system.interior import Interior
from wgcli.integrate.integration import Doubt
from wgcli.numerics.arrays import Bools, Floats, Ints, Table, put_rows
from wgcli.numerics.dense import apply, is_definite, product
from wgcli.support.threads import map_chunks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# The matrix of ub takes λ up to so many times the metric. More would slow its own preconditioner,
# and less that of the pressure. A cell is stiff from twice that on.
_AUGMENTATION = 3.0
# The solver heeds a drag c once c L²/ν exceeds this, where L is the domain's width.
_RIVAL = 100
# The iteration is slow if c h²/ν exceeds the first number in more than this share of the cells.
_DRAGGED, _MANY = 300, 0.1
_NOT_INFINITE = 1e-30  # With this y in place of 0, K can be inverted.


@dataclass(frozen=True, eq=False)
class Laws(Table):
    """What ties the pressure to the divergence on some cells."""

    moduli: Floats  # Z, (n, m, m)
    inverses: Floats  # K⁻¹
    kept: Floats  # This is N, less the θ n nᵀ that the matrix of ub does not take.
    directions: Floats  # n, (n, m), whose first entry is 1 on a stiff cell. It is 0 on the others.
    compliances: Floats  # This is 1/θ on a stiff cell, and 0 on the others.
    viscosities: Floats  # This is the metric, such as μ or ν.
    drags: Floats  # This is the mean weight of the terms that see constants, such as a reaction.

    @classmethod
    def of(
        cls, moduli: Floats, y: float, gives: Floats, viscosities: Floats, drags: Floats
    ) -> Laws:
        """`gives` is G."""
        matrices = product(moduli, gives) + y * np.eye(moduli.shape[1])
        matrices[:, 0, 0] += 0.0 if y else _NOT_INFINITE / viscosities
        inverses = np.linalg.inv(matrices)
        kept = inverses @ moduli
        kept = (kept + kept.mT) / 2
        most, firsts = _AUGMENTATION * viscosities, kept[:, 0, 0].copy()
        rows = np.flatnonzero((firsts > 2 * most) & is_definite(moduli))
        directions, compliances = np.zeros(kept.shape[:2]), np.zeros(len(kept))
        directions[rows] = along = kept[rows, 0] / firsts[rows, None]
        compliances[rows] = 1 / (firsts - most)[rows]
        squares = along[:, :, None] * along[:, None]
        rest = kept[rows] - firsts[rows, None, None] * squares
        rest[:, 0] = rest[:, :, 0] = 0.0
        kept[rows] = rest + most[rows, None, None] * squares
        return cls(moduli, inverses, kept, directions, compliances, viscosities, drags)


@dataclass(frozen=True, eq=False)
class BlockPressures:
    """The pressures on one block."""

    block: Block
    measures: Floats
    rows: Floats  # They take the local unknowns to d, (n, m, local unknowns).
    extended: Floats  # E, (n, m, n_b)
    laws: Laws
    doubts: list[Doubt]

    @classmethod
    def of(cls, form: BlockForm, term: Dilation, interior: Interior) -> BlockPressures:
        space, block, measures = form.space, form.block, form.measures
        rows = np.ascontiguousarray(divergence_rows(space, block))
        of_v0, of_vb = np.dsplit(rows, [space.cell_size])
        gives = measures[:, None, None] * product(of_v0, interior.inverse, of_v0.mT)
        moduli: Floats = np.broadcast_to(np.eye(rows.shape[1]), gives.shape)
        doubts: list[Doubt] = []
        if term.mass is not None:
            moduli, doubts = term.moduli(space, block)
        viscosities = block.values_inside(space.metric) if space.metric else np.ones(len(block))
        drags = np.zeros(len(block))
        if interior.of_constants is not None:
            drags = np.maximum(interior.of_constants[:, 0, 0] / measures, 0.0)
        laws = Laws.of(moduli, float(term.mass is not None), gives, viscosities, drags)
        return cls(block, measures, rows, of_vb - product(of_v0, interior.coupling), laws, doubts)

    def stiffness(self) -> Floats:
        """What the eliminated pressures add to the cells' condensed matrices."""
        weighted = self.measures[:, None, None] * self.laws.kept
        return self.extended.mT @ (weighted @ self.extended)


@dataclass(frozen=True, eq=False)
class Pressures:
    """The pressures on the whole mesh. Arrays like them are (n_cells, pressure_size)."""

    space: Space
    parts: list[tuple[BlockPressures, Ints]]  # Each comes with the `sides` of its condensed block.
    laws: Laws  # They have a row for each cell of the mesh.
    is_incompressible: bool

    @classmethod
    def of(
        cls, space: Space, term: Dilation, parts: list[tuple[BlockPressures, Ints]]
    ) -> Pressures:
        order = np.argsort(np.concatenate([part.block.cells for part, _ in parts]))
        laws = Laws.concatenate([part.laws for part, _ in parts]).take(order)
        return cls(space, parts, laws, term.mass is None)

    @cached_property
    def is_stiff(self) -> Bools:
        return self.laws.compliances > 0

    @cached_property
    def scales(self) -> Floats:
        """On each cell, the pressure that goes with a u of size 1 that varies across the domain."""
        width = self.space.mesh.width
        return self.laws.viscosities / width + self.laws.drags * width

    @property
    def is_dragged(self) -> bool:
        """Whether a drag far outweighs the viscosity within many cells.

        ub has no drag, so the pressure is then nearly continuous, which slows the iteration.
        """
        ratios = self.laws.drags * self.space.mesh.cell_diameters**2 / self.laws.viscosities
        return bool(np.mean(ratios > _DRAGGED) > _MANY)

    def zeros(self) -> Floats:
        return np.zeros(self.laws.directions.shape)

    def load_on_cells(self, p: Floats) -> Floats:
        """(p, div_w v) for each v0."""
        found, size = self.space.cell_zeros(), self.space.cell_size

        def fill(part: BlockPressures) -> None:
            weighted = part.measures[:, None] * p.take(part.block.cells, axis=0)
            put_rows(found, part.block.cells, apply(part.rows[:, :, :size].mT, weighted))

        map_chunks(fill, [part for part, _ in self.parts])
        return found

    def forces(self, p: Floats) -> Floats:
        """−(p, div_w v) with u0 eliminated, from each face's two cells: (2, n_faces, face_size)."""
        found = np.zeros((2 * self.space.mesh.n_faces, self.space.face_size))

        def fill(pair: tuple[BlockPressures, Ints]) -> None:
            part, sides = pair
            weighted = -part.measures[:, None] * p.take(part.block.cells, axis=0)
            put_rows(found, sides, apply(part.extended.mT, weighted))

        map_chunks(fill, self.parts)
        return found.reshape(2, -1, found.shape[1])

    def defects(self, u: WeakFunction) -> Floats:
        """ρ = −Z d − y p."""
        assert u.pressures is not None
        divergences = self.zeros()

        def fill(part: BlockPressures) -> None:
            put_rows(divergences, part.block.cells, apply(part.rows, u.local_values(part.block)))

        map_chunks(fill, [part for part, _ in self.parts])
        if self.is_incompressible:
            return -divergences
        return -apply(self.laws.moduli, divergences) - u.pressures

    def leak(self, defects: Floats) -> float:
        """About the least change of u that these defects call for."""
        mesh, laws = self.space.mesh, self.laws
        moduli = 1.0 if self.is_incompressible else np.abs(laws.moduli[:, 0, 0]) + laws.viscosities
        return float(mesh.cell_measures @ np.abs(defects[:, 0] / moduli) / mesh.face_measures.sum())

    def eliminated(self, defects: Floats) -> tuple[Floats, Floats]:
        """The change of p that some defects call for while ub stays, but for the amounts of n.

        Then comes the right side of each stiff cell's own equation.
        """
        laws, stiff = self.laws, self.is_stiff
        changes = apply(laws.inverses, defects)
        means = changes[:, 0].copy()
        changes -= means[:, None] * laws.directions
        return changes, -(self.space.mesh.cell_measures * laws.compliances * means)[stiff]

    def recovered(self, changes: Floats, face_values: Floats, amounts: Floats) -> Floats:
        """δp, from what `eliminated` gave, from δub, and from the amounts of n."""
        divergences = self.zeros()

        def fill(part: BlockPressures) -> None:
            own = face_values.take(part.block.placement.faces, axis=0).reshape(len(part.block), -1)
            put_rows(divergences, part.block.cells, apply(part.extended, own))

        map_chunks(fill, [part for part, _ in self.parts])
        found = changes - apply(self.laws.kept, divergences)
        found[self.is_stiff] += amounts[:, None] * self.laws.directions[self.is_stiff]
        return found

    def constraints(self, holds: Holds | None) -> csr_array:
        """−|T| nᵀE, with a row for each stiff cell and a column for each unknown of ub."""
        from scipy.sparse import csr_array

        mesh, sides = self.space.mesh, self.forces(self.laws.directions)
        for side in sides if holds else ():
            assert holds
            holds.clear(side)
        side, faces, places = np.nonzero(sides)
        indices = mesh.face_cells[faces, side], faces * sides.shape[2] + places
        whole = csr_array((sides[side, faces, places], indices), (mesh.n_cells, sides[0].size))
        return whole[np.flatnonzero(self.is_stiff)]

    def darcy_matrix(self, is_open: Bools) -> csr_array | None:
        """−div(∇p / drag) by two-point fluxes on the stiff cells, if the drag rivals viscosity."""
        from scipy.sparse import csr_array, diags_array

        mesh, laws = self.space.mesh, self.laws
        least = laws.viscosities / mesh.width**2
        if (laws.drags < _RIVAL * least).all():
            return None
        rows = mesh.cell_faces
        surfaces = np.add.reduceat(mesh.face_measures[rows.values], rows.offsets[:-1])
        resistances = (laws.drags + least) * mesh.dim * mesh.cell_measures / surfaces
        conductances = (
            is_open * mesh.face_measures / np.append(resistances, 0.0)[mesh.face_cells].sum(axis=1)
        )
        shape = mesh.n_cells, mesh.n_faces
        outflows = csr_array((mesh.cell_signs.astype(float), rows.values, rows.offsets), shape)
        outflows = outflows[np.flatnonzero(self.is_stiff)]
        return csr_array(outflows @ diags_array(conductances) @ outflows.T)
