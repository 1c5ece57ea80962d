"""A discrete solution, and what can be read off it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from wgcli.errors import ArgumentError, ConfigError
from wgcli.galerkin import cost
from wgcli.galerkin.estimate.estimator import estimator
from wgcli.galerkin.estimate.scales import Scales
from wgcli.galerkin.extrema import extrema
from wgcli.galerkin.function import WeakFunction
from wgcli.galerkin.system.assembly import face_sides
from wgcli.galerkin.system.coarse_space import solver_hints
from wgcli.galerkin.system.coefficients import BlockForm
from wgcli.galerkin.system.convection import carried, largest_peclet
from wgcli.galerkin.system.face_system import add_data, condense_cells
from wgcli.galerkin.system.interfaces import on_own_faces
from wgcli.galerkin.system.terms import stiffness, structure_of
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import TINY, apply
from wgcli.solvers.linear import SolverReport
from wgcli.solvers.spectrum import condition_number
from wgcli.support.text import format_point
from wgcli.support.threads import map_chunks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DOUBTFUL = 1e-4  # relative: an error beyond this may show in the fourth digit


@dataclass(frozen=True, eq=False)
class Shift:
    """How far integrals of the data that were not resolved may have moved a solution."""

    values: Floats  # like `Solution.cell_values`
    unbounded: bool  # whether it may be any amount further
    reason: str  # a sentence on which datum, and where


@dataclass(frozen=True, eq=False, repr=False)
class Solution(WeakFunction):
    """The u_h that solves a problem."""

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
    sources: list[Floats] = field(default_factory=list)  # likewise
    removed: Floats | None = None  # per cell: what `rebalance` took off the source
    eigenvalue_gap: float | None = None  # as in `Resonance`, if an eigenvalue is near

    def __repr__(self) -> str:
        return f"<Solution on {self.mesh.source}: {self.method}, {self.unknowns} unknowns>"

    @property
    def uncertain(self) -> str:
        """Why the leading digits of u_h itself are in doubt, if they are."""
        if self.data.doubts:
            return self.data.doubts[0]
        # Of a narrow exact solution next to nothing may be left, and then its errors judge.
        most = DOUBTFUL * (np.inf if self.data.exact else np.abs(self.cell_values).max())
        if self.doubt and (self.doubt.unbounded or self.doubt.values.max() > most):
            return self.doubt.reason
        if self.round_off is not None and np.abs(self.round_off).max() > most:
            return (
                f"{self.mesh.source}: the problem is so nearly singular that round-off may reach "
                "the leading digits of the solution."
            )
        return ""

    @property
    def peclet(self) -> float:
        """The largest Péclet number of a cell."""
        return largest_peclet(self.forms) if self.data.convection else 0.0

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

    def indicators(self) -> Floats:
        """η_T for each cell. Their root sum of squares estimates the energy of u − u0."""
        return self._indicators.copy()

    @cached_property
    def _indicators(self) -> Floats:
        return estimator(self, self.scales, self.sources)

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self)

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
        """The numerical flux ∫_F (a∇u − bu)·n out of each face's two cells, (n, 2); 0 for none.

        It is the local equation's residual for vb = 1 on the face, less ∫_F b·n ub. So a cell's
        fluxes add up to ∫((c − div b) u0 − f), and the two of an interior face cancel to the
        solver's accuracy, or add up to the jump on an interface.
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
                if self.data.convection:
                    ub = on_own_faces(self.face_values, block, self.jumps).reshape(len(own), -1)
                    found -= carried(form, ub)[:, :: self.space.faces.size]
                fluxes[own, face_sides(mesh, block.cells, own)] = found

        map_chunks(compute, self.forms)
        return fluxes[faces]

    def fluxes(self) -> dict[str, float]:
        """∫ (a∇u − bu)·n, outward, over each boundary group and condition, and over them all."""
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

    def free_faces(self) -> Ints:
        """The faces that carry the unknowns, in their order: all without a Dirichlet condition."""
        return np.flatnonzero(~self.fixed_faces())

    def vector(self) -> Floats:
        """The unknowns: ub on each free face in turn, in a basis of P_q that starts with 1."""
        return self.face_values[self.free_faces()].ravel()

    def matrix(self) -> csr_array:
        """The condensed matrix A, whole and unscaled. Each call assembles it anew."""
        return self._system()[0]

    def rhs(self) -> Floats:
        """The b of `matrix() @ vector() = b`. Each call assembles it anew."""
        return self._system()[1]

    def _system(self) -> tuple[csr_array, Floats]:
        cells = condense_cells(self.space, self.data, use_exact=self.guessed)
        return add_data(cells).for_face_values(self.face_values, self.removed)

    def condition_number(self) -> float:
        """Of the condensed matrix, scaled so that each face's diagonal block is the identity.

        That scaling makes it independent of the bases.
        """
        if not self.unknowns:
            return 1.0
        system = add_data(condense_cells(self.space, self.data))
        structure = structure_of(self.data)
        names = cost.solvers_to_try(self.mesh, self.data, self.method, "auto", structure)
        hints = solver_hints(self.space, self.data, system.cells.assembler.free)
        return condition_number(system.finish()[0], names, hints)
