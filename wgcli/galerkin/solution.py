"""A discrete solution, and what can be read off it."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from wgcli.errors import ArgumentError, ConfigError
from wgcli.galerkin import cost
from wgcli.galerkin.cell.operators import CHUNK
from wgcli.galerkin.extrema import extrema
from wgcli.galerkin.method import Method
from wgcli.galerkin.space.blocks import Block, Space
from wgcli.galerkin.system.assembly import face_sides
from wgcli.galerkin.system.coarse_space import solver_hints
from wgcli.galerkin.system.coefficients import BlockForm
from wgcli.galerkin.system.face_system import add_data, condense_cells
from wgcli.galerkin.system.terms import stiffness, structure_of
from wgcli.mesh.core import Mesh
from wgcli.numerics.arrays import Floats, Ints, equal_groups
from wgcli.numerics.dense import TINY, apply
from wgcli.numerics.polynomials import derivatives, monomials
from wgcli.problem.data import Datum, ProblemData
from wgcli.solvers.linear import SolverReport
from wgcli.solvers.spectrum import condition_number
from wgcli.support.text import format_point
from wgcli.support.threads import map_chunks, slices

DOUBTFUL = 1e-4  # relative: an error beyond this may show in the fourth digit


@dataclass(frozen=True, eq=False)
class Shift:
    """How far integrals of the data that were not resolved may have moved a solution."""

    values: Floats  # like `Solution.cell_values`
    unbounded: bool  # whether it may be any amount further
    reason: str  # a sentence on which datum, and where


@dataclass(frozen=True, eq=False, repr=False)
class Solution:
    """u_h = {u0, ub}. Points are given as x, (d, n, m), with row i in the cell cells[i]."""

    space: Space
    data: ProblemData
    forms: list[BlockForm]  # one for each block of cells
    cell_values: Floats  # (n_cells, n_0), in each cell's orthonormal basis
    face_values: Floats  # (n_faces, n_q)
    round_off: Floats | None  # like `cell_values`: how far round-off may have moved them
    guessed: bool  # whether the solver started from the exact solution
    r: Ints  # per cell
    unknowns: int  # of the condensed system
    stabilized_cells: int
    short_faces: int
    solver: SolverReport
    seconds: dict[str, float]
    warnings: tuple[str, ...]
    defect: float = 0.0  # of pure Neumann data on a curved boundary: the share that was removed
    doubt: Shift | None = None
    tolerated: float = 0.0  # as in `FaceSystem`

    def __repr__(self) -> str:
        return f"<Solution on {self.mesh.source}: {self.method}, {self.unknowns} unknowns>"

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
    def uncertain(self) -> str:
        """Why the leading digits of u_h itself are in doubt, if they are."""
        if not self.doubt:
            return ""
        # Of a narrow exact solution next to nothing may be left, and then its errors judge.
        size = np.inf if self.data.exact else np.abs(self.cell_values).max()
        is_large = self.doubt.unbounded or self.doubt.values.max() > DOUBTFUL * size
        return self.doubt.reason if is_large else ""

    @property
    def accuracy(self) -> float:
        """How far rough data and measured round-off may have moved u0, as a share of its size."""
        shifts = self.round_off, self.doubt.values if self.doubt else None
        moved = sum(np.abs(values).max() for values in shifts if values is not None)
        share = moved / (np.abs(self.cell_values).max() + moved + TINY)
        return float(self.tolerated + share)

    @property
    def integral(self) -> float:
        """∫ u0."""
        return float((self.mesh.cell_measures * self.cell_values[:, 0]).sum())

    def extrema(self) -> tuple[float, float]:
        """The least and the greatest value of u0."""
        return extrema([(b.element, self.polynomials(b)) for b in self.blocks], self.method.k)

    def polynomials(self, block: Block) -> Floats:
        """u0 in the monomials of each cell's coordinates ξ, (n, n_0)."""
        return apply(block.element.cell_basis.mT, self.cell_values.take(block.cells, axis=0))

    def local_values(self, block: Block) -> Floats:
        """The local unknowns, (n, n_local), less the cell's mean, which has no weak gradient."""
        inner, outer = (
            self.cell_values.take(block.cells, axis=0),
            self.face_values.take(block.placement.faces, axis=0),
        )
        outer[:, :, 0] -= inner[:, :1]
        inner[:, 0] = 0.0
        return np.concatenate([inner, outer.reshape(len(inner), -1)], axis=1)

    @cached_property
    def _cells(self) -> tuple[Floats, Floats, Floats, Ints]:
        """Per cell: its centre, J⁻¹, u0 in monomials, and its block with its row there."""
        blocks = self.blocks
        order = np.argsort(np.concatenate([block.cells for block in blocks]))
        places = [
            np.column_stack([np.full(len(b), i), np.arange(len(b))]) for i, b in enumerate(blocks)
        ]
        return (
            np.concatenate([block.placement.centres for block in blocks])[order],
            np.concatenate([block.placement.inverses for block in blocks])[order],
            np.concatenate([self.polynomials(block) for block in blocks])[order],
            np.concatenate(places)[order],
        )

    def _local(self, x: Floats, cells: Ints) -> Floats:
        centres, inverses, _, _ = self._cells
        return np.einsum("nij,jnm->inm", inverses[cells], x - centres[cells].T[:, :, None])

    def values(self, x: Floats, cells: Ints) -> Floats:
        """u0, (n, m)."""
        powers = monomials(self._local(x, cells), self.method.k)
        return np.einsum("na,anm->nm", self._cells[2][cells], powers)

    def gradients(self, x: Floats, cells: Ints) -> Floats:
        """∇u0, (d, n, m)."""
        _, inverses, polynomials, _ = self._cells
        slopes = gradient_polynomials(polynomials[cells], inverses[cells], self.method.k)
        return np.einsum("ina,anm->inm", slopes, monomials(self._local(x, cells), self.method.k))

    def weak_gradients(self, x: Floats, cells: Ints) -> Floats:
        """∇w u_h, (d, n, m)."""
        xi, places = self._local(x, cells), self._cells[3][cells]
        found = np.empty(x.shape)
        for group in equal_groups(places[:, 0]):
            whole = self.forms[places[group[0], 0]].block.restored()
            size = whole.element.operators.gradient[0].size
            for part in slices(len(group), 8 * CHUNK // (size * max(x.shape[2] // 8, 1))):
                own = group[part]
                block = whole.take(places[own, 1])
                found[:, own] = self._weak_gradients(block, xi[:, own]).transpose(1, 0, 2)
        return found

    def _weak_gradients(self, block: Block, xi: Floats) -> Floats:
        operators = block.element.operators
        _, dim, n_r, _ = operators.gradient.shape
        field = operators.weak_gradient(self.local_values(block))
        phi = operators.basis.combine(operators.basis.raw(xi))[:, :n_r]
        return block.placement.inverses.mT @ field.reshape(-1, dim, n_r) @ phi

    def probe(self, points: ArrayLike) -> Floats:
        """u0 at points (n, d), or at one, (d,). On a face it is the value in one of its cells."""
        from wgcli.mesh.locate import Locator

        dim = self.mesh.dim
        try:
            points = np.asarray(points, dtype=float)
        except (TypeError, ValueError):
            points = np.array(np.nan)
        if points.shape == (dim,):
            return self.probe(points[None])[0]
        points = points[:, None] if dim == points.ndim == 1 else points
        if points.ndim != 2 or points.shape[1] != dim or not np.isfinite(points).all():
            raise ArgumentError(
                f"{self.mesh.source}: a probe needs {dim} coordinates. Give points as finite "
                f"numbers, in the shape (n, {dim}), or ({dim},) for one."
            )
        cells = Locator(self.mesh).find(points)
        if (cells < 0).any():
            low, high = self.mesh.points.min(axis=0), self.mesh.points.max(axis=0)
            raise ConfigError(
                f"{self.mesh.source}: the probe {format_point(points[cells.argmin()])} is outside "
                f"the mesh, which lies between {format_point(low)} and {format_point(high)}. "
                "Give a point in the domain."
            )
        return self.values(points.T[:, :, None], cells)[:, 0]

    def face_fluxes(self, faces: Ints | None = None) -> Floats:
        """The numerical flux ∫_F a∇u·n out of each face's two cells, (n, 2); 0 for a missing one.

        It is the local equation's residual for vb = 1 on the face. So a cell's fluxes add up to
        ∫(c u0 − f), and the two of an interior face cancel to the solver's accuracy.
        """
        mesh = self.mesh
        faces = np.arange(mesh.n_faces) if faces is None else faces
        wanted = np.zeros(mesh.n_cells + 1, dtype=bool)
        wanted[mesh.face_cells[faces]] = True
        fluxes = np.zeros((mesh.n_faces, 2))

        def compute(whole: BlockForm) -> None:
            if len(rows := np.flatnonzero(wanted[whole.block.cells])):
                form = whole.take(rows)
                block, own = form.block, form.block.placement.faces
                constants = slice(self.cell_values.shape[1], None, self.space.faces.size)
                found = apply(stiffness(form)[:, constants], self.local_values(block))
                fluxes[own, face_sides(mesh, block.cells, own)] = found

        map_chunks(compute, self.forms)
        return fluxes[faces]

    def fluxes(self) -> dict[str, float]:
        """∫ a∇u·n, outward, over each boundary group and condition, and over all the boundary."""
        mesh, boundary = self.mesh, self.mesh.boundary_faces
        outward = np.zeros(mesh.n_faces)
        outward[boundary] = self.face_fluxes(boundary)[:, 0]
        parts = {n: f for n, f in mesh.groups.items() if (mesh.face_cells[f, 1] < 0).any()}
        if len(self.data.boundary) > 1:
            parts |= {p.name: p.faces for p in self.data.boundary if p.name not in parts}
        if "total" in parts:
            parts["total (group)"] = parts.pop("total")
        parts["total"] = boundary
        return {name: float(outward[faces].sum()) for name, faces in parts.items()}

    def condition_number(self) -> float:
        """Of the condensed matrix, scaled so that each face's diagonal block is the identity.

        That scaling makes it independent of the bases.
        """
        if not self.unknowns:
            return 1.0
        system = add_data(condense_cells(self.space, self.data))
        structure = structure_of(self.data)
        solver = cost.solvers_to_try(self.mesh, self.data, self.method, "auto", structure)[0]
        hints = solver_hints(self.space, system.cells.guess.free)
        return condition_number(system.finish()[0], solver, hints)


def _with_diffusion(state: dict[str, Any], diffusion: Datum | None) -> dict[str, Any]:
    space = replace(state["space"], diffusion=diffusion)
    return state | {"space": space, "forms": [replace(f, space=space) for f in state["forms"]]}


def gradient_polynomials(polynomials: Floats, inverses: Floats, k: int) -> Floats:
    """The x-derivatives, (d, n, n_0), of polynomials in ξ, (n, n_0), given J⁻¹, (n, d, d)."""
    slopes = polynomials @ derivatives(inverses.shape[1], k)
    return (inverses.mT @ slopes.transpose(1, 0, 2)).transpose(1, 0, 2)
