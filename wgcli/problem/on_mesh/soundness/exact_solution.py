"""Whether the exact solution solves the problem.

It must be finite and without hidden jumps, and the data that are written beside it must be those
that follow from it. Callables have no derivatives, so difference quotients check those.
"""

from collections.abc import Sequence

import numpy as np

from wgcli.bounds.intervals import magnitudes
from wgcli.bounds.rewriting import underflows
from wgcli.findings import Finding, Kind
from wgcli.formulas.formula import Formula, ProblemError, name_key
from wgcli.formulas.program import Program
from wgcli.formulas.symbolic import function_of, subexpressions
from wgcli.mesh.locate import locator_of
from wgcli.numerics.arrays import Bools, Floats, Ints, largest
from wgcli.problem.on_mesh.evaluation import Evaluator, Read, split_components
from wgcli.problem.on_mesh.interfaces import TwoSided, entries_for
from wgcli.problem.on_mesh.soundness.comparison import Difference, Places, Sites
from wgcli.problem.on_mesh.soundness.examiner import GAPS, Examiner, faces_between, normals_of
from wgcli.problem.on_mesh.survey import level_at, mask_of
from wgcli.support.text import format_point

_NO_CONVERGENCE = "exact does not solve this problem, and the errors will not tend to zero."
_LEAVE_OUT = "Leave the value out to have it derived."

_SLOWEST = 0.01  # Two shells must differ by this logarithm, as those of r^-0.499 do in 3D.
_INDEPENDENT = 1e-3  # Normals span a direction with this share of their largest singular value.
_VANISHING = 0.1  # On its zero, a level is below this share of its values nearby.

# These shares of a cell's thickness are so far apart that their quotients agree only if right.
_STEPS = (1e-3, 1e-6)
MARGIN = 10  # A value is wrong if it differs from a quotient by so many times its uncertainty.
_SETTLED = 0.01  # A quotient shows nothing if its uncertainty exceeds this share of its size.


class Verifier(Examiner):
    """Refuses an exact solution that no data could give, and gathers the `mismatches` of others."""

    def __init__(self, state: Evaluator, declared: Bools) -> None:
        super().__init__(state, declared)
        self.problem = problem = state.problem
        self.mismatches: list[Finding] = []
        self._bounds = bounds = problem.bounds(self.survey.box)
        # A level such as x² + eps² cannot vanish on this mesh.
        self._kinks = [own for own in problem.kinks if magnitudes(*bounds(own.exprs[0]))[0] <= 0]

    def check_solution(self) -> None:
        """Check the exact solution itself, for poles and for jumps."""
        survey, problem, exact = self.survey, self.problem, self.exact
        self._check_underflow()
        for x, cells, _ in survey.vertices():
            x = exact.off_gaps(x, cells)
            poles = exact.poles(x, cells)
            self._check_poles(x[:, poles, 0], cells[poles], "not finite or not real")
        if exact.is_sampled:
            self._check_gradient(Evaluator(survey, exact.quantities, problem.with_gradient))
        # log(r) is harmonic but for a point source, which may lie inside a cell.
        for level in self._kinks:
            self._check_poles(*self.poles(level, exact), "not finite")
            quantities = self.state.quantities[1:]
            for name, quantity in zip(problem.flux_coefficients, quantities, strict=True):
                if not any(piece.is_nonlinear for piece in quantity.pieces):
                    places = self.poles(level, Evaluator(survey, [quantity], problem.entries))
                    self._check_poles(*places, f"too steep for the {name}")
            if problem.law.order == 4:
                self._check_point_loads(level)
        self._check_kinks()
        self._check_pieces()

    def _check_point_loads(self, level: Program) -> None:
        """Refuse a plate whose Δu has a pole, unless that lies on the boundary, as at a corner."""
        mesh, gap = self.mesh, GAPS[0] * self.survey.extent
        field = Evaluator(self.survey, self.exact.quantities, self.problem.laplacian)
        x, cells = self.poles(level, field)
        corners = mesh.points[mesh.face_vertices.take(mesh.boundary_faces).values]
        steps = gap * np.vstack([np.eye(mesh.dim), -np.eye(mesh.dim)])
        for row, point in enumerate(x.T):
            is_inside = (locator_of(mesh).find(point + steps) >= 0).all()
            if is_inside and np.abs(corners - point).max(axis=1).min() > gap:
                formula, _ = field.blame(x[:, :, None], cells, (row, 0))
                raise formula.error(
                    "Its Laplacian is not finite at "
                    f"{format_point(np.where(np.abs(point) < gap, 0, point))}, "
                    f"inside {mesh.source}, so f holds a point load there or worse. Move the "
                    "singularity onto the boundary or beyond it."
                )

    def _check_underflow(self) -> None:
        """Refuse a solution that underflows, since it would be reproduced with no error at all."""
        pieces = [u for u in self.problem.exact if not u.equals(0)]
        if not pieces or any(u.is_sampled for u in pieces):
            return
        if all(underflows(expr, self._bounds) for u in pieces for expr in u.exprs if expr != 0):
            raise pieces[0].formula.error(
                f"It is below 1e-308 throughout {self.mesh.source}, so it underflows to 0. "
                "Scale it so that it is nearer to 1."
            )

    def _check_poles(self, x: Floats, cells: Ints, fault: str) -> None:
        """Refuse the solution unless it is mild enough around these singular points, (d, n)."""
        if not len(cells):
            return
        is_mild = _are_admissible(self.state, self._kinks, x, cells)
        if not is_mild.all():
            x = np.where(np.abs(x) < GAPS[1] * self.survey.extent, 0, x)  # It is known no better.
            formula, point = self.state.blame(x[:, :, None], cells, (int(is_mild.argmin()), 0))
            raise self._pole_error(formula, point, fault)

    def _pole_error(self, formula: Formula, point: str, fault: str) -> ProblemError:
        return formula.error(
            f"It is {fault} at {point}, in {self.mesh.source}. An exact solution may be unbounded "
            "only if it is in H1, with a finite energy and no point source. Weaken the "
            "singularity, or move it outside the domain."
        )

    def _check_kinks(self) -> None:
        """Find the first jump within a piece. It is refused if f has to be derived across it."""
        problem = self.problem
        jumps = (self.jump_across([own]) or self.jump_along_valley(own) for own in self._kinks)
        jump = next(filter(None, jumps), None)
        if jump is None:
            return
        if jump.is_pole:
            raise self._pole_error(jump.formula, format_point(jump.point), "not finite")
        remedy = (
            "If the jump is meant, name its two sides in problem.interfaces, on a mesh that "
            "follows it. For a curved or a hidden one, also write "
            f"{' and '.join(['exact', *problem.flux_coefficients])} in pieces, one for each side."
        )
        example = "abs(x)^3"
        if problem.law.order == 4:
            remedy, example = "", "abs(x)^5"
        if problem.source:
            self._add("jump-at-kink", jump.formula, f"{jump}, so", remedy)
            return
        parts = subexpressions(*(expr for piece in problem.exact for expr in piece.exprs))
        if any(function_of(part) == "theta" for part in parts):
            remedy += " Mind that theta jumps on the ray at problem.theta_from, by default -pi/4."
        raise jump.formula.error(
            f"{jump}, so f holds a delta function there. Choose a solution with u and "
            f"{problem.law.normal_flux} continuous, such as {example} in place of abs(x). "
            f"{remedy}".strip()
        )

    def _check_pieces(self) -> None:
        """Find the plainest jump where two pieces meet, if no interface declares it."""
        partitions = self.state.partitions
        if not partitions:
            return
        levels = [leaf.level for own in partitions for leaf in own.cutting if leaf.level]
        if jump := self.jump_between_cells() or self.jump_across(levels, self.survey.agreement):
            if jump.faces is None:
                way = "use a mesh that follows it, and name its two sides in problem.interfaces."
            else:
                way = f"add to problem.interfaces: {entries_for(partitions, jump.faces)}"
            remedy = (
                "" if "interfaces" in self.problem.law.lacks else f"If the jump is meant, {way}"
            )
            self._add("jump-between-pieces", jump.formula, f"{jump} on an interface, so", remedy)

    def _add(self, code: str, place: object, cause: str, remedy: str, subject: str = "") -> None:
        """Note a mismatch. Its `cause` ends in the word that leads to the consequence."""
        statement = f"{cause} {_NO_CONVERGENCE}"
        self.mismatches.append(Finding(code, place, statement, remedy, Kind.MISMATCH, subject))

    def _add_difference(self, given: Evaluator, found: Difference, cell: Ints, remedy: str) -> None:
        """Note that a datum has the first value of a difference, and should have the second."""
        formula, point = given.blame(found.point, cell, (0, 0))
        subject = str(formula)
        if self.problem.law.rank:
            subject = f"Component {found.component} (counting from 0) of {formula}"
        cause = f"{subject} is {found.first:.7g} at {point}, where exact gives {found.second:.7g}."
        self._add("datum-mismatch", "", f"{cause} So", remedy, name_key(formula.key))

    def compare_in_cells(self, given: Evaluator, derived: Evaluator, is_source: bool) -> None:
        """Compare a given source, or else a given initial value, with the derived one."""
        if found := self.difference_in_cells(given, derived, int(is_source), int(is_source)):
            self._add_difference(given, found, found.item, _LEAVE_OUT)

    def difference_in_cells(
        self, first: Evaluator, second: Evaluator, of_flux: int, derivatives: int
    ) -> Difference | None:
        """Where two fields differ, which are so many derivatives of u, or else of its flux."""
        mesh, sites = self.mesh, Sites.in_cells(first, second)
        sites = sites.take(np.flatnonzero(~_in_slivers(sites, first, second)))
        x = np.concatenate([self.points.reshape(mesh.dim, -1), sites.points], axis=1).T
        cells = np.append(self.cells.repeat(2), sites.items)
        rounds = np.pad(sites.rounds, (2 * len(self.cells), 0))
        places = Places(x, cells, rounds, np.zeros_like(x), np.zeros(len(x)))
        # The terms of a divergence are as large as its field over the length in which that changes.
        sizes = self.sizes_at(places.points, cells)[of_flux]
        sizes = sizes * (2.0**rounds / self.survey.extent) ** derivatives
        return self._difference((first, second), places, np.arange(mesh.n_cells), sizes)

    def compare_on_boundary(
        self, given: Evaluator, derived: Evaluator, faces: Ints, is_natural: bool
    ) -> None:
        survey, mesh = self.survey, self.mesh
        places = Places.on_faces(survey, faces, given.features + derived.features)
        size_of_u, size_of_flux = self.sizes_at(places.points, mesh.face_cells[places.items, 0])
        sizes = size_of_flux if is_natural else size_of_u
        if found := self._difference((given, derived), places, mesh.face_cells[:, 0], sizes):
            self._add_difference(given, found, mesh.face_cells[found.item, 0], _LEAVE_OUT)

    def _difference(
        self, fields: Sequence[Evaluator], at: Places, cells: Ints, sizes: Floats
    ) -> Difference | None:
        """Where two fields differ. `cells` has the cell of every place's item."""

        def pair(read: Read, x: Floats, items: Ints, normals: Floats) -> list[Floats]:
            return [read(field, x, cells[items], normals)[:, :, 0] for field in fields]

        return at.difference(self.survey, pair, sizes)

    def compare_jump(self, given: TwoSided, derived: TwoSided, size: float) -> None:
        survey, claim = self.survey, given.claim

        def pair(read: Read, x: Floats, faces: Ints, normals: Floats) -> list[Floats]:
            """The written jump plus the second side's value, and the first side's value."""
            first, second = derived.on_faces(read, x, faces, normals)
            return [given.on_faces(read, x, faces, normals)[0] + second, first]

        places = Places.on_faces(survey, claim.faces, given.field.features + derived.field.features)
        if found := places.difference(survey, pair, np.full(len(places.x), size)):
            normal = survey.points_on(found.item, found.point[:, :, 0])[2]
            (written,) = given.on_faces(Evaluator.sampled, found.point, found.item, normal)
            value = written[found.component, 0]
            found = found._replace(first=value, second=value + found.second - found.first)
            cell = claim.cells[np.searchsorted(claim.faces, found.item)]
            remedy = f"It is the first side's less the second's. {_LEAVE_OUT}"
            self._add_difference(given.field, found, cell, remedy)

    def _check_gradient(self, exact: Evaluator) -> None:
        """Refuse a wrong gradient, which would pass for an error in h1. `exact` gives u and ∇u."""
        x, cells, d = self.points, self.cells, self.mesh.dim
        slopes, doubts = (own[:, :: 1 + d].swapaxes(0, 1) for own in quotients(exact, x, cells))
        given = split_components(exact.sampled(x, cells, sided=False), d)[1]
        if len(wrong := self._differ(given, slopes, doubts, 0.0)):
            index = tuple(wrong[0].tolist())
            formula, point = exact.blame(x, cells, index[2:])
            entry = list(index[:2]) if self.problem.law.rank else index[1]
            raise formula.error(
                f"The gradient does not match it: component {entry} (counting from 0) is "
                f"{given[index]:.7g} at {point}, where differences of exact give "
                f"{slopes[index]:.7g}. Correct gradient."
            )

    def compare_source_by_differences(self, source: Evaluator, parts: Evaluator) -> None:
        """`parts` gives the lower-order terms and the flux of the exact solution."""
        x, cells, d = self.points, self.cells, self.mesh.dim
        divergence, doubts = (
            np.einsum("ciinm->cnm", split_components(own.swapaxes(0, 1), d)[1])
            for own in quotients(self.state, x, cells)
        )
        with np.errstate(all="ignore"):
            ours = split_components(parts.sampled(x, cells, sided=False), d)[0] - divergence
        given, size = source.sampled(x, cells, sided=False), self.sizes[1] / self.survey.extent
        if len(wrong := self._differ(given, ours, doubts, size)):
            component, row, column = index = tuple(wrong[0])
            point, cell = x[:, row, column, None, None], cells[[row]]
            found = Difference(point, cell, component, given[index], ours[index], cell)
            self._add_difference(source, found, cell, "Correct it.")

    def _differ(self, given: Floats, ours: Floats, doubts: Floats, size: float) -> Ints:
        """The indices of the given values that surely differ from quotients with these doubts."""
        with np.errstate(all="ignore"):
            size = max(size, largest(ours), largest(np.median(np.abs(given), keepdims=True)))
            beyond = np.abs(given - ours) > MARGIN * doubts + self.survey.agreement * size
            return np.argwhere(beyond & np.isfinite(given) & (doubts < _SETTLED * size))


def _are_admissible(state: Evaluator, levels: Sequence[Program], x: Floats, cells: Ints) -> Bools:
    """Whether u and its flux, which `state` evaluates, are mild enough around points (d, n).

    The singular set is where one of the `levels` vanishes. Let it have the codimension c, as a
    point has c = d. A shell at the distance ρ from it has a volume like ρ^c. So u is in H¹ if the
    sum of |∇u|² ρ^c over ever smaller shells converges. With the flux σ, its energy is finite if
    that of |∇u| |σ| ρ^c does. What passes through a shell is like |σ| ρ^(c−1), and f holds no point
    source if the sum of its squares converges.
    """
    survey, dim = state.survey, len(x)
    inward = survey.inner_points[:, cells] - x  # A formula need not exist in other directions.
    ways = np.random.default_rng(0).standard_normal((dim, 1, dim + 1)).repeat(len(cells), axis=1)
    ways = np.concatenate([inward[:, :, None], ways, -ways], axis=2)
    gaps = survey.unit() * GAPS
    with np.errstate(all="ignore"):
        ways = np.nan_to_num(ways / np.linalg.norm(ways, axis=0), nan=1.0)
        codimensions = _codimensions(levels, x, gaps[1] * ways)
        shells = []
        for gap in gaps:
            near, far = (
                state.sampled(x[:, :, None] + np.longdouble(step) * ways, cells, sided=False)
                for step in (gap, 2 * gap)
            )
            u, flux = split_components(near, dim)
            slope = np.abs(u - split_components(far, dim)[0]).max(axis=0) / gap
            flux = np.linalg.norm(flux, axis=1).max(axis=0)
            squares = np.fmax.reduce([slope**2, slope * flux, flux**2], axis=2)
            powers = np.array([codimensions, codimensions, 2 * codimensions - 2])
            shells.append(squares * gap**powers)
        first, second = -np.diff(np.log(shells), axis=0)
        # A power falls at one rate throughout. A power of log ρ slows down, and by Kummer's test
        # its sum converges if the reciprocal of the rate gains less than 1 from shell to shell.
        converges = (np.minimum(first, second) > _SLOWEST) & (1 / second - 1 / first < 1)
    in_h1, has_energy, has_no_source = converges | (shells[-1] == 0)
    return in_h1 & has_energy & (has_no_source | (codimensions == 1))


def _codimensions(levels: Sequence[Program], x: Floats, steps: Floats) -> Ints:
    """How many directions the normals of a level span, at these steps, (d, n, m), from its zero."""
    found, around = np.ones(x.shape[1], dtype=int), x[:, :, None] + steps
    for level in levels:
        nearby = np.fmax.reduce(np.abs(level_at(level, around)), axis=1)
        vanishes = np.abs(level_at(level, x)) < _VANISHING * nearby
        normals = np.broadcast_to(normals_of(level, around), around.shape)
        ranks = np.linalg.matrix_rank(normals.transpose(1, 0, 2), rtol=_INDEPENDENT)
        found = np.maximum(found, np.where(vanishes, ranks, 1))
    return found


def _in_slivers(sites: Sites, given: Evaluator, derived: Evaluator) -> Bools:
    """Which sites lie so near to a face between pieces that its curve may pass on either side."""
    mesh = given.survey.mesh
    turns = np.zeros(mesh.n_faces)
    for partition in {*given.partitions, *derived.partitions}:
        faces = faces_between(mesh, [partition])
        turns[faces] = np.maximum(turns[faces], given.survey.bends(faces))
    faces, own, depths = given.survey.depths(sites.points, sites.items)
    sags = turns[faces] * mesh.cell_diameters[sites.items[own]] / 2
    return mask_of(len(sites.items), own[depths < sags])


def quotients(field: Evaluator, x: Floats, cells: Ints) -> tuple[Floats, Floats]:
    """Central differences along each axis, (d, expressions, n, m), and how far they may be out."""
    thickness = field.survey.thickness(cells)
    slopes, doubts = [], []
    with np.errstate(all="ignore"):
        values = field.sampled(x, cells, sided=False)
        is_single = (values == values.astype(np.float32)).all(axis=(1, 2), keepdims=True)
        noise = np.where(is_single, np.finfo(np.float32).eps, np.finfo(float).eps) * np.abs(values)
        for axis, unit in enumerate(np.eye(len(x))[:, :, None, None]):
            central = []
            for step in _STEPS:
                ends = [x + sign * step * thickness[:, None] * unit for sign in (1, -1)]
                ahead, behind = (field.sampled(end, cells, sided=False) for end in ends)
                width = (ends[0] - ends[1])[axis]
                central.append((ahead - behind) / width)
            kink = np.abs(ahead - 2 * values + behind)
            slopes.append(central[1])
            doubts.append(np.abs(central[0] - central[1]) + (kink + noise) / width)
    return np.array(slopes), np.array(doubts)
