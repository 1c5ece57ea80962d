"""A discrete solution, and what can be read off it."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from wgcli.core import whole_system
from wgcli.core.function import WeakFunction
from wgcli.core.interfaces import on_own_faces
from wgcli.core.system.assembly import face_sides
from wgcli.core.system.condensed_form import CondensedForm
from wgcli.core.weights import BlockForm
from wgcli.equations.elliptic.convection import carried, largest_peclet
from wgcli.equations.elliptic.estimate.estimator import estimator
from wgcli.equations.elliptic.estimate.scales import Scales
from wgcli.measure.extrema import extrema
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import TINY
from wgcli.solvers.linear import SolverReport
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

    side_fluxes: Floats  # (n_faces, 2): out of each face's two cells, without what a flow carries
    lost: float  # if the source cancels by symmetry, the size that u0 might have had; else 0
    # How far round-off, the solver and the rules for the data may have moved `cell_values`, and any
    # sum of the fluxes out of the domain.
    round_off: Floats
    flux_round_off: float
    r: Ints  # per cell
    unknowns: int  # of the condensed system
    stabilized_cells: int
    short_faces: int
    solver: SolverReport
    seconds: dict[str, float]
    warnings: tuple[str, ...]
    defect: float = 0.0  # of pure Neumann data on a curved boundary: the share that was removed
    doubt: Shift | None = None
    sources: list[Floats] = field(default_factory=list)  # as in `DataLoad`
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
        if np.abs(self.round_off).max() > DOUBTFUL * self.size:
            return (
                f"{self.mesh.source}: the problem is so nearly singular that round-off may reach "
                "the leading digits of the solution."
            )
        return ""

    @property
    def size(self) -> float:
        """That of u, against which round-off is judged."""
        return float(np.abs(self.cell_values).max()) + self.lost

    @property
    def peclet(self) -> float:
        """The largest Péclet number of a cell."""
        return largest_peclet(self.forms) if self.data.convection else 0.0

    @property
    def accuracy(self) -> float:
        """By what share of its size round-off, the solver and rough data may have moved u0."""
        moved = np.abs(self.round_off).max() + (self.doubt.values.max() if self.doubt else 0.0)
        return float(moved / (self.size + moved + TINY))

    @property
    def integral(self) -> float:
        """∫ u0."""
        return float((self.mesh.cell_measures * self.cell_values[:, 0]).sum())

    def extrema(self) -> tuple[float, float]:
        """The least and the greatest value of u0."""
        return extrema([(b.element, self.polynomials(b)) for b in self.blocks], self.method.k)

    def indicators(self) -> Floats:
        """η_T for each cell. Their root sum of squares estimates the energy of u − u0."""
        return self._estimator[0].copy()

    @property
    def estimator_accuracy(self) -> float:
        """How far the integrals of narrow data may have moved η."""
        return self._estimator[1]

    @cached_property
    def _estimator(self) -> tuple[Floats, float]:
        return estimator(self, self.scales, self.sources)

    @cached_property
    def scales(self) -> Scales:
        return Scales.of(self)

    def probe(self, points: ArrayLike) -> Floats:
        """u0 at points (n, d), or at one, (d,). On a face it is the value in one of its cells."""
        from wgcli.measure.probes import probe

        return probe(self, points)

    def probe_range(self, points: ArrayLike) -> Floats:
        """The least and the greatest u0 of the cells that meet at each point, (n, 2) or (2,)."""
        from wgcli.measure.probes import probe_range

        return probe_range(self, points)

    def face_fluxes(self, faces: Ints | None = None) -> Floats:
        """The numerical flux ∫_F (a∇u − bu)·n out of each face's two cells, (n, 2); 0 for none.

        It is the local equation's residual for vb = 1 on the face, less ∫_F b·n ub. So a cell's
        fluxes add up to ∫((c − div b) u0 − f), and the two of an interior face cancel to the
        solver's accuracy, or add up to the jump on an interface.
        """
        mesh = self.mesh
        faces = np.arange(mesh.n_faces) if faces is None else faces
        if not self.data.convection:
            return self.side_fluxes[faces]
        fluxes = self.side_fluxes.copy()
        wanted = np.zeros(mesh.n_cells + 1, dtype=bool)
        wanted[mesh.face_cells[faces]] = True

        def take_off_flow(whole: BlockForm) -> None:
            if len(rows := np.flatnonzero(wanted[whole.block.cells])):
                form = whole.take(rows)
                block, own = form.block, form.block.placement.faces
                ub = on_own_faces(self.face_values, block, self.jumps).reshape(len(own), -1)
                flows = carried(form, ub)[:, :: self.space.faces.size]
                fluxes[own, face_sides(mesh, block.cells, own)] -= flows

        map_chunks(take_off_flow, self.forms)
        return fluxes[faces]

    def outlets(self) -> Ints:
        """The faces through which a flux can leave: those of the boundary, and Dirichlet ones."""
        return np.flatnonzero(self.fixed_faces() | (self.mesh.face_cells[:, 1] < 0))

    def fluxes(self) -> dict[str, float]:
        """∫ (a∇u − bu)·n, outward, over each boundary group and condition, and over them all."""
        mesh, outlets = self.mesh, self.outlets()
        outward = np.zeros(mesh.n_faces)
        outward[outlets] = self.face_fluxes(outlets).sum(axis=1)
        is_outlet = np.zeros(mesh.n_faces, dtype=bool)
        is_outlet[outlets] = True
        parts = {name: faces for name, faces in mesh.groups.items() if is_outlet[faces].any()}
        if len(self.data.boundary) > 1:
            parts |= {p.name: p.faces for p in self.data.boundary if p.name not in parts}
        if "total" in parts:
            parts["total (group)"] = parts.pop("total")
        parts["total"] = outlets
        return {name: float(outward[faces].sum()) for name, faces in parts.items()}

    def free_faces(self) -> Ints:
        """The faces that carry the unknowns, in their order: all without a Dirichlet condition."""
        return np.flatnonzero(~self.fixed_faces())

    def vector(self) -> Floats:
        """The unknowns: ub on each free face in turn, in a basis of P_q that starts with 1."""
        return self.face_values[self.free_faces()].ravel()

    def matrix(self) -> csr_array:
        """The condensed matrix A, whole and unscaled. Each call assembles it anew."""
        return whole_system.matrix(CondensedForm.of(self.space, self.data))

    def rhs(self) -> Floats:
        """The b of `matrix() @ vector() = b`. Each call assembles it anew."""
        return whole_system.rhs(CondensedForm.of(self.space, self.data), self, self.removed)

    def condition_number(self) -> float:
        """Of the condensed matrix, scaled so that each face's diagonal block is the identity.

        That scaling makes it independent of the bases. Where u is fixed only up to a constant, it
        is the largest singular value over the least that is not 0.
        """
        return whole_system.condition(CondensedForm.of(self.space, self.data))
