"""A discrete solution, and what can be read off it."""

from __future__ import annotations

from dataclasses import dataclass, field, fields, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from wgcli.core.conditions import on_own_faces
from wgcli.core.degrees import Degrees
from wgcli.core.equation import Approximation, Posed
from wgcli.core.floating import Balance
from wgcli.core.forms import BlockForm
from wgcli.core.projection import components_of
from wgcli.core.system.assembly import face_sides
from wgcli.core.system.enclosures import Enclosures
from wgcli.errors import MethodError
from wgcli.findings import Finding, Kind
from wgcli.measure.point_values import extrema, probe, probe_range, probed
from wgcli.measure.sensitivity import Uncertainty
from wgcli.measure.vector_values import stress_of
from wgcli.mesh.mesh import near_face
from wgcli.method import STRESS
from wgcli.numerics.arrays import Floats, Ints
from wgcli.numerics.dense import TINY
from wgcli.solvers.linear import SolverReport
from wgcli.support.threads import map_chunks

if TYPE_CHECKING:
    from scipy.sparse import csr_array

DOUBTFUL = 1e-4  # A relative error beyond this may show in the fourth digit.


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Solution(Approximation):
    """The u_h that solves a problem. Of a vector, each figure has one entry for each component."""

    # These flow out of each face's two cells, (2, n_faces, components), less what a flow carries.
    side_fluxes: Floats
    solver: SolverReport
    balance: Balance
    degrees: Degrees
    uncertainty: Uncertainty
    moduli: Floats | None = None  # A solid has the matrix of its λ on each cell.
    enclosures: Enclosures | None = None
    warnings: tuple[str, ...] = ()
    figures: dict[str, float] = field(default_factory=dict)  # The equation or the driver adds them.
    seconds: dict[str, float] = field(default_factory=dict)

    @classmethod
    def of(cls, u: Solution, **further: Any) -> Self:
        """A solution as one of this class, which has these further fields."""
        return cls(**{own.name: getattr(u, own.name) for own in fields(Solution)}, **further)

    def __repr__(self) -> str:
        return f"<Solution on {self.mesh.source}: {self.method}, {self.unknowns} unknowns>"

    @property
    def r(self) -> Ints:
        """The degree of the weak gradient on each cell."""
        return self.degrees.r

    @property
    def unknowns(self) -> int:
        """The number of unknowns of the condensed system. A flow has one pressure in each cell."""
        space, mixed = self.space, sum(len(own.faces) for own in self.data.boundary if own.is_mixed)
        on_faces = int(np.count_nonzero(~self.fixed_faces())) * space.face_size
        return on_faces - mixed * space.faces.size + self.equation.is_flow * self.mesh.n_cells

    def component(self, index: int) -> Solution:
        """One component of a vector, as a scalar solution whose errors can be measured."""
        u, data, own = super().component(index), self.data, self.uncertainty
        columns = slice(index, None, self.space.components)
        if data.exact and (both := data.exact_with_gradient):

            def with_gradient(x: Floats, cells: Ints) -> tuple[Floats, Floats]:
                values, gradients = both(x, cells)
                return values[index], gradients[index]

            exact = components_of(self.space, data.exact)[index]
            data = replace(data, exact=exact, exact_with_gradient=with_gradient)
        shift = own.shift and replace(own.shift, values=own.shift.values[:, columns])
        return replace(
            self,
            **vars(u),
            data=data,
            forms=[replace(form, space=u.space) for form in self.forms],
            moduli=None,
            side_fluxes=self.side_fluxes[:, :, columns],
            uncertainty=replace(own, round_off=own.round_off[:, columns], shift=shift),
        )

    @property
    def uncertain(self) -> str:
        """Why the leading digits of u_h itself are in doubt, if they are."""
        if self.data.doubts:
            return self.data.doubts[0]
        slivers, borders = self.space.slivers, self.data.borders
        if slivers and borders and len(faces := slivers.off_borders(borders)):
            statement = (
                f"a boundary condition ends on a curved surface {near_face(self.mesh, faces[0])}, "
                "where the faces cannot place its end exactly."
            )
            remedy = (
                "Select those faces by a group of the mesh. If the condition ends in a plane, a "
                "finer mesh with the surface's equation in mesh.curves will also do."
            )
            return Finding("misplaced-border", self.mesh.source, statement, remedy, Kind.DOUBT)
        # Of a narrow exact solution next to nothing may be left, and then its errors judge.
        most = np.inf if self.data.exact else DOUBTFUL * np.abs(self.cell_values).max()
        shift = self.uncertainty.shift
        if shift and (shift.unbounded or shift.values.max() > most):
            return shift.reason
        if np.abs(self.uncertainty.round_off).max() > DOUBTFUL * self.size:
            statement = (
                "the problem is so nearly singular that round-off may reach the leading digits of "
                "the solution."
            )
            return Finding("nearly-singular", self.mesh.source, statement, kind=Kind.DOUBT)
        return ""

    @property
    def size(self) -> float:
        """The size of u, against which round-off is judged."""
        return float(np.abs(self.cell_values).max()) + self.uncertainty.cancelled_size

    @property
    def accuracy(self) -> float:
        """By what share of its size round-off, the solver and rough data may have moved u0."""
        shift = self.uncertainty.shift
        moved = np.abs(self.uncertainty.round_off).max() + (shift.values.max() if shift else 0.0)
        return float(moved / (self.size + moved + TINY))

    @property
    def integral(self) -> Any:
        """∫ u0 over the true domain."""
        if self.space.shape:
            return [own.integral for own in self.components]
        total = (self.mesh.cell_measures * self.potential[:, 0]).sum()
        if true := self.space.true_cells:
            for sides in true.chunks():
                points, weights = true.rule(sides)
                total += (weights * self.values(np.moveaxis(points, 2, 0), sides.cells)).sum()
        return float(total)

    def extrema(self) -> tuple[Any, Any]:
        """The least and the greatest value of u0."""
        if self.space.shape:
            least, most = zip(*map(extrema, self.components), strict=True)
            return list(least), list(most)
        return extrema(self)

    def indicators(self) -> Floats:
        """η_T for each cell. Their root sum of squares estimates the energy of u − u0."""
        return self._estimator[0].copy()

    @property
    def estimator_accuracy(self) -> float:
        """How far the integrals of narrow data may have moved η."""
        return self._estimator[1]

    @cached_property
    def _estimator(self) -> tuple[Floats, float]:
        return self.equation.indicators(self)

    def probe(self, points: ArrayLike) -> Floats:
        """u0 at points (n, d), or at one, (d,). On a face it is the value in one of its cells."""
        return probe(self, points)

    def probe_pressure(self, points: ArrayLike) -> Floats:
        """The pressure of a flow, or −λ div_w u_h of a solid, at points as for `probe`."""
        return probe(self.pressure, points)

    def probe_stress(self, points: ArrayLike) -> Floats:
        """A solid's stress at points as for `probe`: (n, d, d), or (d, d) for one."""
        if STRESS not in self.equation.norms:
            raise MethodError(f"The {self.equation.name} equation has no stress. Elasticity has.")
        return probed(self, points, partial(stress_of, self))

    def probe_range(self, points: ArrayLike) -> Floats:
        """The least and the greatest u0 of the cells that meet at each point, (n, 2) or (2,)."""
        return probe_range(self, points)

    def face_fluxes(self, faces: Ints | None = None) -> Floats:
        """The numerical flux out of each face's two cells, (n, 2); 0 where there is no cell.

        It is the local equation's residual for vb = 1 on the face, less what a flow carries through
        it. So a cell's fluxes balance its source and its other terms, and the two of an inner face
        cancel to the solver's accuracy, or add up to the jump on an interface.
        """
        if self.space.shape:
            return np.stack([own.face_fluxes(faces) for own in self.components], axis=-1)
        mesh, carriers = self.mesh, [term for term in self.form.terms if term.flow]
        faces = np.arange(mesh.n_faces) if faces is None else faces
        if not carriers:
            return self.side_fluxes[:, faces, 0].T
        fluxes = self.side_fluxes[:, :, 0].T.copy()
        wanted = np.zeros(mesh.n_cells + 1, dtype=bool)
        wanted[mesh.face_cells[faces]] = True

        def take_off_flow(whole: BlockForm) -> None:
            rows = np.flatnonzero(wanted[whole.block.cells])
            if len(rows):
                form = whole.take(rows)
                block, own = form.block, form.block.placement.faces
                ub = on_own_faces(self.face_values, block, self.jumps).reshape(len(own), -1)
                for term in carriers:
                    flows = term.factor * term.carried(form, ub)[:, :: self.space.face_size]
                    fluxes[own, face_sides(mesh, block.cells, own)] -= flows

        def carried(x: Floats, cells: Ints) -> Floats:
            flows = (term.factor * term.flow(x, cells) for term in carriers if term.flow)
            return sum(flows, np.zeros(x.shape)) * self.values(x, cells)

        map_chunks(take_off_flow, self.forms)
        if self.space.true_cells:
            fluxes -= self.space.true_cells.outflow_gains(carried)
        return fluxes[faces]

    def outlets(self) -> Ints:
        """The faces through which a flux can leave: those of the boundary, and Dirichlet ones."""
        return np.flatnonzero(self.fixed_faces() | (self.mesh.face_cells[:, 1] < 0))

    def fluxes(self) -> dict[str, Any]:
        """The outward flux through each boundary group and condition, and through them all.

        A vector's is ∫ σn, the force that the surroundings exert there.
        """
        mesh, outlets = self.mesh, self.outlets()
        outward = np.zeros((mesh.n_faces, *self.space.shape))
        outward[outlets] = self.face_fluxes(outlets).sum(axis=1)
        is_outlet = np.zeros(mesh.n_faces, dtype=bool)
        is_outlet[outlets] = True
        parts = {name: faces for name, faces in mesh.groups.items() if is_outlet[faces].any()}
        if len(self.data.boundary) > 1:
            parts |= {p.name: p.faces for p in self.data.boundary if p.name not in parts}
        if "total" in parts:
            parts["total (group)"] = parts.pop("total")
        parts["total"] = outlets
        return {name: outward[faces].sum(axis=0).tolist() for name, faces in parts.items()}

    def free_faces(self) -> Ints:
        """The faces that carry the unknowns, in their order: all without a Dirichlet condition."""
        return np.flatnonzero(~self.fixed_faces())

    def vector(self) -> Floats:
        """The unknowns: ub on each free face in turn, in a basis of P_q that starts with 1."""
        return self.face_values[self.free_faces()].ravel()

    def matrix(self) -> csr_array:
        """The condensed matrix A, whole and unscaled. Each call assembles it anew."""
        return Posed(self.data).operator(self.space).matrix()

    def rhs(self) -> Floats:
        """The b of `matrix() @ vector() = b`. Each call assembles it anew."""
        posed = Posed(self.data)
        operator = posed.operator(self.space)
        return operator.rhs(self.balance.of(posed.load(operator)[0].load), self)

    def condition_number(self) -> float:
        """The condition number of A, scaled so that each face's diagonal block is the identity.

        That scaling makes it independent of the bases. Where u is fixed only up to a constant, it
        is the largest singular value over the least that is not 0.
        """
        return Posed(self.data).operator(self.space).condition_number()
