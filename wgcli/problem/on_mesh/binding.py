"""Put a problem's equations on a mesh."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np

from wgcli.bounds.intervals import magnitudes
from wgcli.bounds.overflow import underflows
from wgcli.equations.elliptic.soundness.coercivity import Flow
from wgcli.equations.elliptic.soundness.degeneracy import check_degenerate_faces
from wgcli.formulas.formula import Formula, ProblemError
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import function_of, subexpressions
from wgcli.integrate.datum import Datum
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.data import Interface, ProblemData
from wgcli.problem.on_mesh.boundary_faces import held_inner_faces
from wgcli.problem.on_mesh.boundary_parts import BoundaryBinding, fitted_mesh
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.features import Quantity
from wgcli.problem.on_mesh.interface_faces import Claim, entries_for, share_interfaces
from wgcli.problem.on_mesh.negatives import Search
from wgcli.problem.on_mesh.selection import Partition
from wgcli.problem.on_mesh.soundness.consistency import Examiner
from wgcli.problem.on_mesh.soundness.differences import check_gradient, source_mismatch
from wgcli.problem.on_mesh.soundness.level_zeros import GAPS
from wgcli.problem.on_mesh.soundness.mismatches import jump_mismatch, size_on
from wgcli.problem.on_mesh.soundness.singular_points import REMEDY, are_admissible
from wgcli.problem.on_mesh.survey import CHUNK, Survey, mask_of
from wgcli.problem.on_mesh.two_sided import TwoSided
from wgcli.problem.symbolic import Equations, Pieces, Recipe, as_given
from wgcli.support.text import format_point
from wgcli.support.threads import slices

_NO_CONVERGENCE = "so exact does not solve this problem, and the errors will not tend to zero."
_KINK_HINT = (
    " If the jump is meant, name its two sides in problem.interfaces, on a mesh that follows it. "
    "For a curved or a hidden one, also write exact and diffusion in pieces, one for each side."
)
_THETA_HINT = " Mind that theta jumps on the ray at problem.theta_from, by default -pi/4."


def bind(equations: Equations, mesh: Mesh) -> ProblemData:
    equations.check_names(mesh.regions, mesh.groups)
    return _Binding(equations, fitted_mesh(equations, mesh)).data()


def _are_constant(pieces: Pieces) -> bool:
    return all(expr.is_number for piece in pieces for expr in piece.exprs)


class _Binding:
    def __init__(self, equations: Equations, mesh: Mesh) -> None:
        self.equations, self.mesh, self.survey = equations, mesh, Survey(mesh, equations)
        self.warnings: list[str] = []
        self.mismatches: list[str] = []
        self._partitions: dict[tuple[str, ...], Partition] = {}
        self.claims, self.overlaps = share_interfaces(self.survey, equations.interfaces)

    def partition(self, pieces: Pieces) -> Partition | None:
        """Quantities that are split in the same way share one partition."""
        conditions = [piece.where for piece in pieces if piece.where]
        if not conditions:
            return None
        texts = tuple(condition.formula.text for condition in conditions)
        if texts not in self._partitions:
            self._partitions[texts] = Partition(self.survey, conditions)
        return self._partitions[texts]

    def field(self, *given: Pieces, recipe: Recipe = as_given, subject: str = "It") -> Evaluator:
        quantities = [Quantity(pieces, self.partition(pieces)) for pieces in given]
        return Evaluator(self.survey, quantities, recipe, subject)

    @cached_property
    def examiner(self) -> Examiner:
        e = self.equations
        declared = held_inner_faces(self.survey)
        for claim in self.claims:
            declared[claim.faces] = True
        return Examiner(self.survey, self.field(e.exact, e.diffusion, recipe=e.with_flux), declared)

    @cached_property
    def flow(self) -> Flow | None:
        return Flow(self.field(self.equations.convection)) if self.equations.convects else None

    def data(self) -> ProblemData:
        e = self.equations
        diffusion, varies = self.diffusion()
        convection, convection_varies = self.convection()
        reaction, is_negative = self.reaction()
        diffusion = diffusion and replace(diffusion, name="diffusion", varies=varies)
        convection = convection and replace(convection, name="convection", varies=convection_varies)
        reaction = reaction and replace(
            reaction, name="reaction", varies=self.varies(e.reaction), is_negative=is_negative
        )
        exact = with_gradient = by_parts = None
        if e.exact:
            values, slopes = self.field(e.exact), self.field(e.exact, recipe=e.with_gradient)
            exact, with_gradient = values.datum(), slopes.scalar_and_vector
            self.check_size()
            self.check_vertices(values)
            if values.is_sampled:
                check_gradient(self.examiner, slopes)
            self.check_poles(values)
            self.check_kinks()
            self.check_interfaces()
            if not e.source and not self.mismatches:
                parts = self.field(e.exact, *e.coefficients, recipe=e.source_by_parts)
                by_parts = parts.datum(parts.finite)
        source, examiner = self.source(), self.examiner if e.exact else None
        boundary = BoundaryBinding(
            self.survey, self.field, self.flux, examiner, self.flow
        ).boundary()
        self.warnings += boundary.warnings
        self.mismatches += boundary.mismatches
        interfaces = tuple(map(self.interface, self.claims))
        if varies and not e.exact:  # data that agree with a solution do no harm on such faces
            entries = self.field(e.diffusion, recipe=e.diffusion_entries)
            for part in boundary.parts:
                check_degenerate_faces(entries, part, self.flow)
        if self.flow:
            net = self.field(e.convection, e.reaction, recipe=e.net_reaction)
            self.warnings += self.flow.divergence_warnings(net, self.field(e.reaction))
            self.warnings += self.flow.jump_warnings()
        for quantity in (e.diffusion, e.exact, e.source, e.convection, e.reaction):
            if (partition := self.partition(quantity)) is not None:
                self.warnings += partition.warnings()
        return ProblemData(
            source=source.datum(),
            boundary=boundary.parts,
            exact=exact,
            exact_with_gradient=with_gradient,
            diffusion=diffusion,
            diffusion_varies=varies,
            reaction=reaction,
            is_reaction_negative=is_negative,
            convection=convection,
            convection_varies=convection_varies,
            interfaces=interfaces,
            source_by_parts=by_parts,
            is_alpha_negative=boundary.is_alpha_negative,
            mesh=self.mesh,
            warnings=tuple(
                dict.fromkeys([*e.warnings, *self.overlaps, *self.mismatches, *self.warnings])
            ),
            mismatches=tuple(self.mismatches),
            doubts=tuple(boundary.doubts),
            singularities=tuple(boundary.singularities),
            dirichlet_jumps=boundary.dirichlet_jumps,
        )

    def diffusion(self) -> tuple[Datum | None, bool]:
        """The field, unless it is the identity, and whether it varies within a cell."""
        pieces = self.equations.diffusion
        if all(piece.exprs == (1,) for piece in pieces):
            return None, False
        field = self.field(pieces, recipe=self.equations.diffusion_entries)
        for x, cells, outer in () if _are_constant(pieces) else self.vertices():
            x = field.off_gaps(x, cells)  # whether a pole is integrable, its integrals will show
            x = np.where(field.poles(x, cells)[:, None], field.inward(x, cells), x)
            field.check_definite(x, cells, outer)
        return field.datum(field.definite_matrix), self.varies(pieces)

    def convection(self) -> tuple[Datum | None, bool]:
        """The field, unless it is zero, and whether it varies within a cell."""
        if not self.flow:
            return None, False
        field = self.flow.field
        return field.datum(field.vector), self.varies(self.equations.convection)

    def reaction(self) -> tuple[Datum | None, bool]:
        """The field, unless it is zero, and whether a point was found at which it is negative."""
        if all(piece.exprs == (0,) for piece in self.equations.reaction):
            return None, False
        field = self.field(self.equations.reaction)
        if Search(field).find():
            return field.datum(), True
        return field.datum(field.rounded_up), False

    def varies(self, pieces: Pieces) -> bool:
        partition = self.partition(pieces)
        return not _are_constant(pieces) or (partition is not None and len(partition.cut_cells) > 0)

    def vertices(self) -> Iterator[tuple[Floats, Ints, Bools]]:
        """In chunks, with a cell for each, and which are on the boundary.

        Quadrature points miss the vertices, where a singularity is likeliest.
        """
        mesh = self.mesh
        cells = np.full(len(mesh.points), -1)
        cells[mesh.cell_vertices.values] = mesh.cell_vertices.owners
        outer = mask_of(len(cells), mesh.face_vertices.take(mesh.boundary_faces).values)
        used = np.flatnonzero(cells >= 0)
        for chunk in (used[part] for part in slices(len(used), CHUNK)):
            yield mesh.points[chunk].T[:, :, None], cells[chunk], outer[chunk]

    @cached_property
    def kinks(self) -> list[Program]:
        """Those of the equations that may vanish on this mesh, unlike x² + eps²."""
        bounds = self.equations.bounds(self.survey.box)
        return [k for k in self.equations.kinks if magnitudes(*bounds(k.exprs[0]))[0] <= 0]

    def check_size(self) -> None:
        """A solution that underflows would be reproduced with no error at all."""
        bounds = self.equations.bounds(self.survey.box)
        pieces = [u for u in self.equations.exact if u.exprs != (0,)]
        if pieces and all(not u.is_sampled and underflows(u.exprs[0], bounds) for u in pieces):
            raise pieces[0].formula.error(
                f"It is below 1e-308 throughout {self.mesh.source}, so it underflows to 0. "
                "Scale it so that it is nearer to 1."
            )

    def check_vertices(self, exact: Evaluator) -> None:
        """u must have a value at each vertex, or else a pole that is mild enough."""
        for x, cells, _ in self.vertices():
            x = exact.off_gaps(x, cells)
            poles = exact.poles(x, cells)
            self.refuse_strong(x[:, poles, 0], cells[poles], "not finite or not real")

    def check_poles(self, exact: Evaluator) -> None:
        """log(r) is harmonic but for a point source, which may lie inside a cell."""
        diffusion = self.field(self.equations.diffusion, recipe=self.equations.diffusion_entries)
        for level in self.kinks:
            self.refuse_strong(*self.examiner.poles(level, exact), "not finite")
            self.refuse_strong(
                *self.examiner.poles(level, diffusion), "too steep for the diffusion"
            )

    def refuse_strong(self, x: Floats, cells: Ints, fault: str) -> None:
        """At singular points, (d, n)."""
        state = self.examiner.state
        if len(cells) and not (mild := are_admissible(state, self.kinks, x, cells)).all():
            x = np.where(np.abs(x) < GAPS[1] * self.survey.extent, 0, x)  # it is known no better
            place = state.blame(x[:, :, None], cells, (int(mild.argmin()), 0))
            raise self.pole_error(*place, fault)

    def pole_error(self, formula: Formula, point: str, fault: str = "not finite") -> ProblemError:
        return formula.error(f"It is {fault} at {point}, in {self.mesh.source}. {REMEDY}")

    def check_kinks(self) -> None:
        e = self.equations
        for level in self.kinks:
            if jump := self.examiner.jump_across([level]) or self.examiner.jump_along_valley(level):
                if jump.is_pole:
                    raise self.pole_error(jump.formula, format_point(jump.point))
                if e.source:
                    self.mismatches.append(f"{jump.formula}: {jump}, {_NO_CONVERGENCE}{_KINK_HINT}")
                    return
                parts = subexpressions(*(piece.exprs[0] for piece in e.exact))
                raise jump.formula.error(
                    f"{jump}, so f holds a delta function there. Choose a "
                    "solution with u and a∇u·n continuous, such as abs(x)^3 in place of abs(x)."
                    + _KINK_HINT
                    + _THETA_HINT * any(function_of(part) == "theta" for part in parts)
                )

    def check_interfaces(self) -> None:
        both = map(self.partition, (self.equations.exact, self.equations.diffusion))
        partitions = [partition for partition in both if partition is not None]
        if not partitions:
            return
        jump = self.examiner.jump_between_cells(partitions)
        levels = [
            leaf.level for p in dict.fromkeys(partitions) for leaf in p.cutting() if leaf.level
        ]
        jump = jump or self.examiner.jump_across(levels, self.survey.agreement)
        if not jump:
            return
        remedy = "use a mesh that follows it, and name its two sides in problem.interfaces."
        if jump.faces is not None:
            remedy = f"add to problem.interfaces: {entries_for(partitions, jump.faces)}"
        self.mismatches.append(
            f"{jump.formula}: {jump} on an interface, {_NO_CONVERGENCE} If the jump is meant, "
            + remedy
        )

    def source(self) -> Evaluator:
        e = self.equations
        given = self.field(e.source or e.zero)
        if not e.exact:
            return given
        if given.is_sampled:
            self.survey.source_size = self.examiner.sizes[1] / self.survey.extent
        if not e.derives_source:
            lower = self.field(e.exact, e.convection, e.reaction, recipe=e.lower_order)
            self.mismatches += source_mismatch(self.examiner, given, lower)
            return given
        subject = "The source f that follows from it"
        derived = self.field(e.exact, *e.coefficients, recipe=e.derived_source, subject=subject)
        if not e.source:
            return derived
        self.mismatches += self.examiner.source_mismatch(given, derived)
        return given

    def flux(self, alpha: Pieces = ()) -> Evaluator:
        """a∇u·n + alpha u."""
        e = self.equations
        quantities = (e.exact, e.diffusion, alpha or e.zero)
        return self.field(*quantities, recipe=e.natural_value, subject="Its flux")

    def interface(self, claim: Claim) -> Interface:
        e, rule = self.equations, claim.rule
        data, sizes = [], [0.0, 0.0]
        for index, given in enumerate((rule.jump, rule.flux_jump)):
            jump = TwoSided(claim, self.field(given or e.zero), is_difference=False)
            if e.exact:
                derived = TwoSided(claim, self.flux() if index else self.field(e.exact), True)
                size = max(float(self.examiner.sizes[index]), size_on(derived))
                if given:
                    self.mismatches += jump_mismatch(jump, derived, size)
                else:
                    jump, sizes[index] = derived, size
            data.append(jump.datum())
        name = str(rule.formula)
        return Interface(name, claim.faces, claim.cells, data[0], data[1], (sizes[0], sizes[1]))
