"""Put a symbolic problem on a mesh, check it there, and give its data."""

from dataclasses import replace
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from wgcli.findings import Finding
from wgcli.formulas.symbolic import SLOPE, VALUE
from wgcli.integrate.datum import Datum
from wgcli.mesh.mesh import Mesh, near_face
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import BoundaryPart, Interface, ProblemData
from wgcli.problem.definition import ON_FACES
from wgcli.problem.law import CAPACITY, NATURAL_KINDS, PRESSURE, Coefficient, Scalar
from wgcli.problem.on_mesh.borders import borders_of
from wgcli.problem.on_mesh.boundary_faces import assign_boundary, fitted_mesh, held_inner_faces
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.features import Quantity
from wgcli.problem.on_mesh.interfaces import Claim, TwoSided, assign_interfaces
from wgcli.problem.on_mesh.negatives import Search, negative_on_faces
from wgcli.problem.on_mesh.selection import Partition
from wgcli.problem.on_mesh.soundness.boundary import dirichlet_jumps, narrow_contacts
from wgcli.problem.on_mesh.soundness.exact_solution import Verifier
from wgcli.problem.on_mesh.soundness.examiner import faces_between
from wgcli.problem.on_mesh.survey import Survey
from wgcli.problem.reading import Pieces
from wgcli.problem.symbolic import BoundaryRule, Recipe, SymbolicProblem, as_given
from wgcli.problem.template import Margin, Weight
from wgcli.support.text import format_point

_WITH_VALUE = ("dirichlet", "supported")  # These conditions prescribe all of u.


class BoundCondition(NamedTuple):
    """A part of the boundary, with what evaluates its data."""

    part: BoundaryPart
    value: Evaluator
    alpha: Evaluator  # It is zero but for a Robin condition.
    negative_alpha: tuple[Floats, Ints] | None  # It is a point with alpha < 0, and its face.


def _datum(field: Evaluator) -> Datum:
    """The datum of a field in the shape of u. Beside `exact`, its u stands for that."""
    is_nonlinear = field.uses(VALUE) and len(field.quantities) == 1
    return field.nonlinear_datum(Scalar()) if is_nonlinear else field.datum()


class Binding:
    """A problem on one mesh. `data` runs the checks, and last of all the law's own `examine`.

    By then `coefficients` and `conditions` are complete, and `field` evaluates anything else.
    But what depends on u is left out of both, since it has no values before the solve.
    """

    def __init__(self, problem: SymbolicProblem, mesh: Mesh, is_curved: bool = True) -> None:
        problem.check_names(mesh.regions, mesh.groups)
        self.problem, self.mesh = problem, fitted_mesh(problem, mesh, is_curved)
        self.survey = Survey(self.mesh, problem)
        self.coefficients: dict[str, Datum] = {}
        self.conditions: list[BoundCondition] = []
        self._partitions: dict[tuple[str, ...], Partition] = {}
        self._fields: dict[tuple[tuple[Pieces, ...], Recipe, str], Evaluator] = {}
        self._claims, self._overlaps = assign_interfaces(self.survey)

    def field(self, *given: Pieces, recipe: Recipe = as_given, subject: str = "It") -> Evaluator:
        """What a recipe makes of some data. A message calls its values the `subject`."""
        if (key := (given, recipe, subject)) not in self._fields:
            quantities = [Quantity(pieces, self._partition(pieces)) for pieces in given]
            self._fields[key] = Evaluator(self.survey, quantities, recipe, subject)
        return self._fields[key]

    def coefficient_field(self, name: str) -> Evaluator:
        """The entries of a coefficient. A tensor has only one if all its pieces are scalars."""
        return self.field(self.problem.coefficients[name], recipe=self.problem.entries)

    def data(self) -> ProblemData:
        problem = self.problem
        given, pressure = self._coefficients()
        self.coefficients = {name: own for name, own in given.items() if not own.nonlinearity}
        exact = with_gradient = laplacian = by_parts = None
        if problem.exact:
            self.verifier.check_solution()
            exact = self.field(problem.exact).datum()
            both = self.field(problem.exact, recipe=problem.with_gradient)
            with_gradient = both.datum(Evaluator.with_vector)
            if problem.law.order == 4:
                laplacian = self.field(problem.exact, recipe=problem.laplacian).datum()
            if not problem.source and not self.verifier.mismatches:
                parts = self._derived(problem.source_by_parts)
                by_parts = parts.datum(Evaluator.by_component)
        source, capacity, initial = _datum(self._source()), self._capacity(), self._initial()
        findings, jumps = self._bind_boundary()
        interfaces = tuple(map(self._interface, self._claims))
        findings += problem.law.examine(self)
        in_cells = problem.exact, problem.source, problem.capacity, problem.initial
        for pieces in (*problem.coefficients.values(), *in_cells):
            if (partition := self._partition(pieces)) is not None:
                findings += partition.warnings()
        seams, about_seams = self._seams()
        findings += about_seams
        mismatches = self.verifier.mismatches if problem.exact else []
        return ProblemData(
            law=problem.law,
            source=source,
            boundary=tuple(condition.part for condition in self.conditions),
            coefficients=given,
            exact=exact,
            exact_with_gradient=with_gradient,
            exact_laplacian=laplacian,
            pressure=pressure,
            interfaces=interfaces,
            source_by_parts=by_parts,
            mesh=self.mesh,
            seams=seams,
            borders=borders_of(self.survey),
            findings=(*problem.findings(), *self._overlaps, *mismatches, *findings),
            dirichlet_jumps=jumps,
            capacity=capacity,
            initial=initial,
            eigenvalues=problem.eigenvalues,
        )

    def _coefficients(self) -> tuple[dict[str, Datum], Datum | None]:
        """Those that the form takes, and a flow's exact pressure."""
        law, found, pressure = self.problem.law, {}, None
        for name, kind in law.keys.items():
            if self._is_neutral(name):
                continue
            if kind is PRESSURE:
                pressure = self.coefficient_field(name).datum(Evaluator.scalar)
            else:
                found[name] = self._coefficient(name, self.coefficient_field(name), kind)
        self._check_bounds()
        every = self.problem.coefficients
        weights = law.weights({name: pieces[0].exprs[0] for name, pieces in every.items()})
        fields = {name: self.field(*every.values(), recipe=Weight(law, name)) for name in weights}
        derived = {name: self._coefficient(name, own, Scalar()) for name, own in fields.items()}
        return derived or found, pressure

    def _check_bounds(self) -> None:
        cells = np.arange(self.mesh.n_cells)
        for bound in self.problem.law.bounds(self.mesh.dim):
            data = [self.problem.coefficients[key] for key in bound.keys]
            if all(len(pieces) == 1 and pieces[0].is_constant for pieces in data):
                continue  # The problem has checked them itself.
            field, x = self.field(*data, recipe=Margin(bound)), self.survey.inner_points[:, :, None]
            if (margins := field.scalar(x, cells)).min() <= 0:
                formula, point = field.blame(x, cells, (int(margins.argmin()), 0))
            elif witness := Search(field).find():
                formula, point = witness.formula, format_point(witness.point)
            else:
                continue
            raise formula.error(f"It is out of range at {point}. {bound.remedy}")

    def initial_mismatches(self) -> list[Finding]:
        """For the problem at t = 0, the warning that the given start is not the exact solution."""
        fields = self.field(self.problem.initial), self.field(self.problem.exact)
        self.verifier.compare_in_cells(*fields, is_source=False)
        return self.verifier.mismatches

    def _capacity(self) -> Datum | None:
        pieces = self.problem.capacity
        if all(piece.equals(CAPACITY.default) for piece in pieces):
            return None
        return self._coefficient("capacity", self.field(pieces), CAPACITY)

    def _initial(self) -> Datum | None:
        """The start. With time it follows from `exact`, but Newton's method never has that."""
        problem = self.problem
        if problem.end:
            return self.field(problem.initial or problem.exact or problem.zero).at(0.0).datum()
        return self.field(problem.initial).datum() if problem.initial else None

    def _seams(self) -> tuple[Ints, list[Finding]]:
        """The inner faces at which the data change.

        A chord is left out, with a warning, if a coefficient jumps within the formula of a cell
        beside it. The cell's own side of that jump cannot be continued up to the curve.
        """
        mesh, findings = self.mesh, []
        is_seam = np.zeros(mesh.n_faces, dtype=bool)
        for own in self.conditions:
            is_seam[own.part.faces] = mesh.face_cells[own.part.faces, 1] >= 0
        for partition in self._partitions.values():
            if partition.conditions[0].formula.key[0] not in ON_FACES:
                is_seam[faces_between(mesh, [partition])] = True
        for claim in self._claims:
            is_seam[claim.faces] = True
        if not mesh.curves:
            return np.flatnonzero(is_seam), []
        chords = np.flatnonzero(self.survey.is_chord & (mesh.face_cells[:, 1] >= 0))
        for name in self.problem.flux_coefficients.keys() & self.coefficients.keys():
            jumps = np.zeros(mesh.n_cells, dtype=bool)
            for feature in self.coefficients[name].features:
                jumps |= feature.has_jump
            if len(lost := chords[jumps[mesh.face_cells[chords]].any(axis=1)]):
                is_seam[lost] = False
                statement = (
                    f"The {name} jumps within cells beside a curve, first "
                    f"{near_face(mesh, lost[0])}. The order there is at most 2."
                )
                remedy = (
                    "Write it in pieces, as in {r < 0.5: 1, else: 10}, on a mesh that follows it."
                )
                findings.append(Finding("jump-beside-curve", "", statement, remedy, subject=name))
        return np.flatnonzero(is_seam), findings

    def _partition(self, pieces: Pieces) -> Partition | None:
        """Where each piece holds, if the datum is in pieces. Data with one split share it."""
        conditions = [piece.where for piece in pieces if piece.where]
        if not conditions:
            return None
        texts = tuple(condition.formula.text for condition in conditions)
        if texts not in self._partitions:
            self._partitions[texts] = Partition(self.survey, conditions)
        return self._partitions[texts]

    @cached_property
    def verifier(self) -> Verifier:
        problem, declared = self.problem, held_inner_faces(self.survey)
        for claim in self._claims:
            declared[claim.faces] = True
        quantities = (problem.exact, *problem.flux_coefficients.values())
        return Verifier(self.field(*quantities, recipe=problem.with_flux), declared)

    def _derived(self, recipe: Recipe, subject: str = "It") -> Evaluator:
        """What a recipe makes of the exact solution and all the quantities of the source."""
        quantities = (self.problem.exact, *self.problem.of_source.values())
        return self.field(*quantities, recipe=recipe, subject=subject)

    def _natural_value(self, alpha: Pieces) -> Evaluator:
        """flux·n + alpha u, of the exact solution."""
        problem = self.problem
        quantities = (problem.exact, *problem.flux_coefficients.values(), alpha)
        return self.field(*quantities, recipe=problem.natural_value, subject="Its flux")

    def _is_neutral(self, name: str) -> bool:
        """Whether a coefficient has its default everywhere, and that leaves the equation alone."""
        kind = self.problem.law.keys[name]
        neutral = (kind.neutral,) * (self.mesh.dim if kind.rank == 1 else 1)
        pieces = self.problem.coefficients[name]
        return kind.default == kind.neutral and all(piece.exprs == neutral for piece in pieces)

    def _coefficient(self, name: str, field: Evaluator, kind: Coefficient) -> Datum:
        pieces = tuple(piece for own, _ in field.quantities for piece in own)
        if field.uses(VALUE, SLOPE):
            return replace(field.nonlinear_datum(kind), name=name)
        if kind.positive and not all(piece.is_constant for piece in pieces):
            field.check_positive_at_vertices(kind)
        datum, is_negative = field.datum(partial(Evaluator.coefficient, kind=kind)), False
        if isinstance(kind, Scalar) and not kind.positive:
            is_negative = self._may_turn_negative(pieces) or Search(field).find() is not None
            datum = datum if is_negative else field.datum(Evaluator.rounded_up)
        is_cut = any(len(partition.cut_cells) for partition in field.partitions)
        varies = is_cut or any(piece.varies for piece in pieces)
        return replace(datum, name=name, varies=varies, is_negative=is_negative)

    def _may_turn_negative(self, pieces: Pieces) -> bool:
        return self.problem.may_turn_negative(pieces, self.survey.box)

    def _along_exact(self, given: Evaluator) -> Evaluator:
        """A datum with the exact solution in place of its u."""
        ((pieces, _),) = given.quantities
        return self.field(pieces, self.problem.exact) if given.uses(VALUE) else given

    def _source(self) -> Evaluator:
        problem = self.problem
        given = self.field(problem.source or problem.zero)
        if not problem.exact:
            return given
        if given.is_sampled:
            self.survey.source_size = self.verifier.sizes[1] / self.survey.extent
        if not problem.derives_source:
            parts = self._derived(problem.source_by_parts)
            self.verifier.compare_source_by_differences(self._along_exact(given), parts)
            return given
        derived = self._derived(problem.derived_source, "The source f that follows from it")
        if not problem.source:
            return derived
        self.verifier.compare_in_cells(self._along_exact(given), derived, is_source=True)
        return given

    def _bind_boundary(self) -> tuple[list[Finding], Floats | None]:
        """Fill `conditions`. Return the findings, and the places where the Dirichlet data jump."""
        assignments, findings = assign_boundary(self.survey)
        self.conditions = [self._condition(rule, faces) for rule, faces in assignments]
        if not self.problem.exact:
            findings += narrow_contacts(self.mesh, [own.part for own in self.conditions])
        fixed = [(c.part.faces, c.value) for c in self.conditions if c.part.kind in _WITH_VALUE]
        if self.problem.dirichlet and not fixed:
            statement = "dirichlet has no effect: no face has a Dirichlet condition."
            findings.append(Finding("no-effect", "", statement, subject="dirichlet"))
        places, about_jumps = dirichlet_jumps(self.survey, fixed)
        return findings + about_jumps, places

    def _condition(self, rule: BoundaryRule, faces: Ints) -> BoundCondition:
        problem, is_natural = self.problem, rule.kind in NATURAL_KINDS
        given = rule.value or (problem.dirichlet if rule.kind in _WITH_VALUE else ())
        value, alpha = self.field(given or problem.zero), rule.alpha or problem.zero_alpha
        if problem.exact:
            derived = self._natural_value(alpha) if is_natural else self.field(problem.exact)
            if given:
                written = self._along_exact(value)
                self.verifier.compare_on_boundary(written, derived, faces, is_natural)
            else:
                value = derived
        weight, negative, robin = self.field(alpha), None, None
        if weight.uses(VALUE):
            weight, robin = self.field(problem.zero_alpha), _datum(weight)
        elif rule.alpha:
            negative = negative_on_faces(weight, faces)
            is_negative = negative is not None or self._may_turn_negative(alpha)
            robin = replace(weight.datum(Evaluator.scalar), is_negative=is_negative)
        data = _datum(value), robin, self._further(rule, faces)
        part = BoundaryPart(rule.where.formula.text, rule.kind, faces, *data)
        return BoundCondition(part, value, weight, negative)

    def _further(self, rule: BoundaryRule, faces: Ints) -> Datum | None:
        """The second datum of a condition that has one: a traction, a slope or a Laplacian."""
        problem, is_slope = self.problem, rule.kind == "dirichlet"
        if rule.kind != "slip" and problem.law.order != 4:
            return None
        given = self.field(rule.further or problem.zero)
        if not problem.exact:
            return given.datum()
        if rule.kind == "slip":
            return self._natural_value(problem.zero_alpha).datum()
        recipe, subject = (
            (problem.slope, "Its slope") if is_slope else (problem.laplacian, "Its Laplacian")
        )
        derived = self.field(problem.exact, recipe=recipe, subject=subject)
        if not rule.further:
            return derived.datum()
        self.verifier.compare_on_boundary(given, derived, faces, is_natural=is_slope)
        return given.datum()

    def _interface(self, claim: Claim) -> Interface:
        jump, size = self._jump(claim, is_flux=False)
        flux_jump, flux_size = self._jump(claim, is_flux=True)
        name = str(claim.rule.formula)
        return Interface(name, claim.faces, claim.cells, jump, flux_jump, (size, flux_size))

    def _jump(self, claim: Claim, is_flux: bool) -> tuple[Datum, float]:
        """The jump of u or of the flux, and if it is derived the size of what is subtracted."""
        problem, given = self.problem, claim.rule.flux_jump if is_flux else claim.rule.jump
        written = TwoSided(claim, self.field(given or problem.zero), is_difference=False)
        if not problem.exact:
            return written.datum(), 0.0
        sides = self._natural_value(problem.zero_alpha) if is_flux else self.field(problem.exact)
        derived = TwoSided(claim, sides, is_difference=True)
        size = max(float(self.verifier.sizes[int(is_flux)]), derived.size())
        if not given:
            return derived.datum(), size
        self.verifier.compare_jump(written, derived, size)
        return written.datum(), 0.0
