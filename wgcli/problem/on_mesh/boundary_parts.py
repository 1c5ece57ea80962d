"""The boundary conditions on a mesh: the faces that each takes, with its data."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from wgcli.equations.elliptic.soundness.coercivity import Flow
from wgcli.mesh.mesh import Mesh
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import BoundaryPart
from wgcli.problem.on_mesh.boundary_faces import share_boundary, split_once
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.negatives import negative_on_faces
from wgcli.problem.on_mesh.soundness.consistency import Examiner
from wgcli.problem.on_mesh.soundness.dirichlet_jumps import dirichlet_jumps
from wgcli.problem.on_mesh.soundness.narrow_parts import narrow_contacts, narrow_materials
from wgcli.problem.on_mesh.survey import Survey
from wgcli.problem.symbolic import BoundaryRule, Equations, Pieces

_MOST_ROUNDS = 40  # of splitting: a disc within one face takes about twenty
_MOST_ADDED = 40  # faces on one cell, whose cost grows as the cube of their number


def fitted_mesh(equations: Equations, mesh: Mesh) -> Mesh:
    """The same cells, with each face split in which a condition ends, as far as that can be."""
    kinds = {leaf.kind for rule in equations.boundary for leaf in rule.where.leaves()}
    if mesh.dim not in (2, 3) or kinds <= {"name", "==", "!="}:
        return mesh
    limits = mesh.cell_faces.sizes + _MOST_ADDED
    for _ in range(_MOST_ROUNDS):
        split = split_once(Survey(mesh, equations), mesh.cell_faces.sizes < limits)
        if split.n_faces == mesh.n_faces:
            break
        mesh = split
    return mesh


@dataclass(eq=False)
class Boundary:
    """The parts, and what was found on the way. The lists are as in `ProblemData`."""

    parts: tuple[BoundaryPart, ...] = ()
    is_alpha_negative: bool = False
    dirichlet_jumps: Floats | None = None
    warnings: list[str] = field(default_factory=list)
    mismatches: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
    singularities: list[str] = field(default_factory=list)


@dataclass(frozen=True, eq=False)
class BoundaryBinding:
    survey: Survey
    field: Callable[..., Evaluator]  # evaluates pieces on this mesh
    flux: Callable[[Pieces], Evaluator]  # a∇u·n + alpha u of the exact solution, given alpha
    examiner: Examiner | None  # None if there is no exact solution
    flow: Flow | None

    def boundary(self) -> Boundary:
        e = self.survey.equations
        shares, warnings, doubts = share_boundary(self.survey, e.boundary)
        found = Boundary(warnings=warnings)
        found.parts, values = zip(*(self._part(*share, found) for share in shares), strict=True)
        if self.examiner:  # whichever faces take the data, the errors show what that does
            found.warnings += doubts
        else:
            found.doubts = doubts + narrow_contacts(self.survey.mesh, found.parts)
            found.doubts += narrow_materials(self.field(e.diffusion))
        pairs = zip(found.parts, values, strict=True)
        fixed = [(part.faces, value) for part, value in pairs if part.kind == "dirichlet"]
        found.dirichlet_jumps, sentence = dirichlet_jumps(self.survey, fixed)
        if sentence:
            found.singularities.append(sentence)
        if sentence and not self.examiner:  # an exact solution that jumps has its own warning
            found.warnings.append(sentence)
        if e.dirichlet and not fixed:
            found.warnings.append("dirichlet has no effect: no face has a Dirichlet condition.")
        return found

    def _part(
        self, rule: BoundaryRule | None, faces: Ints, found: Boundary
    ) -> tuple[BoundaryPart, Evaluator]:
        """The part, and its value."""
        e = self.survey.equations
        name, kind = (rule.name, rule.kind) if rule else ("rest", "dirichlet")
        alpha, natural = rule.alpha if rule else (), kind != "dirichlet"
        given = (rule.value if rule else ()) or (() if natural else e.dirichlet)
        value = self.field(given or e.zero)
        if self.examiner:
            derived = self.flux(alpha) if natural else self.field(e.exact)
            if given:
                found.mismatches += self.examiner.boundary_mismatch(value, derived, faces, natural)
            else:
                value = derived
        weight = self.field(alpha or e.zero)
        negative = negative_on_faces(weight, faces) if alpha else None
        robin = replace(weight.datum(), is_negative=negative is not None) if alpha else None
        part = BoundaryPart(name, kind, faces, value.datum(), robin)
        found.is_alpha_negative |= negative is not None
        if negative or (natural and self.flow):
            flow = self.flow or Flow(self.field(e.convection))
            found.warnings += flow.boundary_warnings(part, weight, negative)
        return part, value
