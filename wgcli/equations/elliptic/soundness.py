"""Whether the elliptic problem is well posed on a mesh, and whether the mesh resolves its data.

Tested with u itself, the equation gives (a∇u, ∇u) + ((c − ½ div b)u, u), and <(alpha + ½ b·n)u, u>
on the Neumann and Robin faces. So convection, or a negative alpha, may take away the coercivity of
the form. A jump in b·n is a delta function in div b.

A warning names a plain point, which all the meshes of a study may hold, so that its text repeats.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice, product

import numpy as np
from sympy import Expr, S

from wgcli.findings import Finding, Kind
from wgcli.formulas.calculus import Calculus
from wgcli.formulas.formula import Formula
from wgcli.mesh.locate import Locator
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import connect
from wgcli.mesh.refine.chords import chords_of
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.data import BoundaryPart
from wgcli.problem.on_mesh.binding import Binding, BoundCondition
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.negatives import ALIKE, Search, Witness
from wgcli.problem.on_mesh.soundness.exact_solution import MARGIN, quotients
from wgcli.problem.on_mesh.survey import mask_of
from wgcli.problem.reading import Piece
from wgcli.problem.symbolic import as_given
from wgcli.support.text import format_point

# These shares of each axis lie on no usual face or interface.
_LATTICE = (0.07, 0.21, 0.36, 0.47, 0.62, 0.78, 0.93)
_MOST_LATTICE = 2500  # So many points of the lattice are tried, which is all of them up to 4D.
_DECIMALS = 10  # A point is rounded to at most so many digits beyond the domain's first.
_ON_DECIMAL = 1e-3  # A coordinate within this share of its last decimal has no further ones.
_PLAIN_DECIMALS = 3  # A vertex with more decimals is no plainer than any other.
_RISK = "The form may then not be coercive: the problem may be ill posed, or its rates come late."

# At these shares of the way into a cell, 1 − 2x + x² keeps some digits beside x = 1.
_FAR, _NEAR = 1e-3, 1e-5
# It stands for 1, since between those two x(1 − x) falls a little slower than x.
_LEAST_ORDER = 0.99
_ROUNDINGS = 64  # A zero within so many roundings is on the face. That of x + 1e-12 is not.
_KEPT = 0.5  # A function that keeps this share of its size towards a face does not vanish there.


def examine(binding: Binding) -> Iterator[Finding]:
    """Refuse a degenerate boundary, and find a loss of coercivity and narrow materials."""
    flow, convects = _Flow(binding), "convection" in binding.coefficients
    for condition in binding.conditions:
        if condition.negative_alpha or (convects and condition.part.kind != "dirichlet"):
            yield from flow.boundary_warnings(condition)
    # With an exact solution, the errors show the harm, and data that agree with it are well posed.
    if "diffusion" in binding.coefficients and not binding.problem.exact:
        diffusion = binding.coefficient_field("diffusion")
        yield from _narrow_materials(binding)
        if binding.coefficients["diffusion"].varies:
            for part in (condition.part for condition in binding.conditions):
                if not any(own and own.nonlinearity for own in (part.value, part.alpha)):
                    _check_degenerate_faces(diffusion, part, flow if convects else None)
    # With time, a form that is not coercive only lets the solution grow.
    is_linear = not any(piece.is_nonlinear for piece in binding.problem.coefficients["reaction"])
    if convects and is_linear and not binding.problem.end:
        yield from flow.divergence_warnings()
        yield from flow.jump_warnings()


@dataclass(frozen=True)
class _NetReaction:
    """The recipe for c − ½ div b. A callable in b adds nothing to it."""

    calculus: Calculus

    def __call__(self, b: Piece, c: Piece) -> list[Expr]:
        return [c.exprs[0] - self.calculus.divergence(b.exprs) / 2]


class _Flow:
    """The convection b of a problem on a mesh."""

    def __init__(self, binding: Binding) -> None:
        self.binding, self.survey, self.mesh = binding, binding.survey, binding.mesh
        self.field = binding.coefficient_field("convection")
        # The size of the domain has its first digit in this decimal place.
        self._digit = -math.floor(math.log10(self.survey.extent))

    @cached_property
    def _turns(self) -> Floats:
        """How far each face's normal may be from that of a curved boundary that is not known."""
        turns = np.sqrt(2 * np.prod(self.survey.chord_gaps, axis=0))
        for chords in chords_of(self.mesh):
            turns[chords] = 0
        return turns

    def outflow(self, x: Floats, faces: Ints) -> tuple[Floats, Floats]:
        """b·n at boundary points (d, n), or 0 where b may be tangent, and the points on curves."""
        x, cells, normals = self.survey.points_on(faces, x)
        b = self.field.from_within(Evaluator.sampled, x, cells, normals, -1)[:, :, 0]
        with np.errstate(all="ignore"):
            speeds = np.fmax(np.linalg.norm(b, axis=0), self.field.size)
            across = (b * normals[:, :, 0]).sum(axis=0)
            is_clear = np.abs(across) > (self._turns[faces] + self.survey.agreement) * speeds
        return np.where(is_clear, across, 0.0), x[:, :, 0]

    def boundary_warnings(self, condition: BoundCondition) -> list[Finding]:
        """The warning that alpha + ½ b·n is negative on a Neumann or a Robin part."""
        part, _, alpha, negative = condition
        x, rows = self._surface_points(part.faces, np.ones(len(part.faces), dtype=bool))
        faces, agreement = part.faces[rows], self.survey.agreement
        if negative:
            x, faces = np.hstack([x, negative[0]]), np.append(faces, negative[1])
        across, x = self.outflow(x, faces)
        _, cells, normals = self.survey.points_on(faces, x)
        alphas = alpha.sampled(x[:, :, None], cells, normals)[0, :, 0]
        values: Floats = alphas + across / 2
        # Where b counts as tangent, an alpha that is written with b·n may be as small as that is.
        unclear = (self._turns[faces] + agreement) * self.field.size + agreement * abs(alphas[-1])
        margins = np.where(across != 0, agreement * np.abs(across), unclear if negative else np.inf)
        bad = values < -margins
        if not bad.any():
            return []
        term, remedy = "alpha + b·n/2", "Give the inflow a Dirichlet condition, or a larger alpha."
        if part.kind == "neumann":
            term, remedy, values = "b·n", "Give the inflow a Dirichlet condition.", across
        i, formula, point = self._plainest(x, cells, values, bad)
        value = f"about {values[i]:.1g}" if self._turns[faces[i]] > 0 else f"{values[i]:.3g}"
        boundary = f"{part.kind.title()} boundary {Formula(part.name)}"
        if across[i] >= 0:
            term = term if across[i] else "alpha"
            statement = f"{term} is {value} at {point}, on the {boundary}. {_RISK}"
            return [Finding("negative-alpha", "", statement, subject=boundary)]
        statement = (
            f"{term} is {value} at {point}, so the flow enters through the {boundary}. {_RISK}"
        )
        return [Finding("natural-inflow", formula, statement, remedy, subject=boundary)]

    def jump_warnings(self) -> list[Finding]:
        """The warning that b·n rises across faces between cells."""
        mesh, faces = self.mesh, self._seams()
        noise = self.survey.agreement * self.field.size
        if len(faces):
            jumps = self._jumps(self.survey.flat_points(faces), faces)
            faces = faces[np.abs(jumps).max(axis=0) > noise]
        if not len(faces):
            return []
        turns = self.survey.bends(faces)
        x, rows = self._surface_points(faces, turns == 0)
        jumps, faces = self._jumps(x, faces[rows]), faces[rows]
        rises = (jumps * mesh.face_normals[faces].T).sum(axis=0)
        bad = rises > noise + turns[rows] * np.linalg.norm(jumps, axis=0)
        if not bad.any():
            return []
        i, _, point = self._plainest(x, mesh.face_cells[faces, 0], -rises, bad)
        statement = (
            f"b·n rises by {rises[i]:.3g} across the faces at {point}, so div b holds a positive "
            f"delta function. {_RISK}"
        )
        return [Finding("convection-jumps", "convection", statement, "Make b·n continuous.")]

    def _surface_points(self, faces: Ints, flat: Bools) -> tuple[Floats, Ints]:
        """The faces' vertices and a point within each `flat` one, and their rows in `faces`."""
        rows = self.mesh.face_vertices.take(faces)
        x = np.hstack([self.mesh.points[rows.values].T, self.survey.flat_points(faces[flat])])
        return x, np.concatenate([rows.owners, np.flatnonzero(flat)])

    def _seams(self) -> Ints:
        """The inner faces on which b may jump."""
        ((pieces, partition),) = self.field.quantities
        faces = np.flatnonzero(self.mesh.face_cells[:, 1] >= 0)
        programs = (self.field.problem.program(as_given, (piece,)) for piece in pieces)
        if self.field.is_sampled or any(program.has_sides for program in programs):
            return faces
        if partition is None:
            return faces[:0]
        return faces[np.not_equal(*partition.of_cells[self.mesh.face_cells[faces].T])]

    def _jumps(self, x: Floats, faces: Ints) -> Floats:
        """The rise of b across each face, (d, n), or zero where either side has no value."""
        normals = self.mesh.face_normals[faces].T[:, :, None]
        before, beyond = (
            self.field.from_within(Evaluator.sampled, x[:, :, None], cells, normals, side)
            for side, cells in zip((-1, 1), self.mesh.face_cells[faces].T, strict=True)
        )
        with np.errstate(all="ignore"):
            return np.nan_to_num((beyond - before)[:, :, 0], posinf=0, neginf=0)

    def _plainest(
        self, x: Floats, cells: Ints, values: Floats, among: Bools
    ) -> tuple[int, Formula, str]:
        """Of the points with the fewest decimals, the most negative: its row, formula and text."""
        rows = np.flatnonzero(among)
        scaled = x[:, rows] * 10.0 ** (self._digit + np.arange(_PLAIN_DECIMALS))[:, None, None]
        decimals = (np.abs(scaled - np.rint(scaled)) > _ON_DECIMAL).any(axis=1).sum(axis=0)
        depths = np.round(values[rows] / -values[rows[decimals == decimals.min()]].min(), ALIKE)
        x = np.round(x, self._digit + _DECIMALS)
        i = int(rows[np.lexsort([*x[::-1, rows], depths, decimals])[0]])
        return i, *self.field.blame(x[:, :, None], cells, (i, 0))

    def divergence_warnings(self) -> list[Finding]:
        """The warning that c − ½ div b is negative."""
        problem = self.survey.problem
        b, c = problem.coefficients["convection"], problem.coefficients["reaction"]
        net = self.binding.field(b, c, recipe=_NetReaction(problem.calculus))
        search = Search(net, self._net_by_differences if self.field.is_sampled else None)
        if not (found := search.find()):
            return []
        value, point, formula = self._plain_witness(search, found)
        statement = f"c - div(b)/2 is {value:.3g} at {format_point(point)}. {_RISK}"
        return [Finding("not-coercive", formula, statement)]

    def _net_by_differences(self, x: Floats, cells: Ints) -> tuple[Floats, Callable[[], Floats]]:
        """c − ½ div b for a callable b, and a call that tells how far it may be out."""
        slopes, doubts = (np.einsum("ii...->i...", own) for own in quotients(self.field, x, cells))
        reaction = self.binding.coefficient_field("reaction").sampled(x, cells)[0]
        with np.errstate(all="ignore"):
            size = self.field.size / self.survey.extent + np.abs(slopes).sum(axis=0)
            doubt = MARGIN * doubts.sum(axis=0) + self.survey.agreement * size
            return reaction - slopes.sum(axis=0) / 2, lambda: doubt / 2

    def _plain_witness(self, search: Search, found: Witness) -> Witness:
        """A witness on a lattice, or else the one that was found, with as few decimals as serve."""
        low, high = np.round(self.survey.box, self._digit + 1).T
        shares = list(islice(product(_LATTICE, repeat=self.mesh.dim), _MOST_LATTICE))
        lattice = np.round(low + (high - low) * np.array(shares), self._digit + 2)
        rounded = [np.round(found.point, self._digit + n)[None] for n in range(1, _DECIMALS)]
        locator = Locator(self.mesh)
        for x in (lattice, *rounded):
            cells = locator.find(x)
            inside = cells >= 0
            if inside.any() and (plain := search.among(x[inside].T, cells[inside])):
                return plain
        return found


def _check_degenerate_faces(diffusion: Evaluator, part: BoundaryPart, flow: _Flow | None) -> None:
    """Refuse a condition that asks for more than zero flux where the diffusion vanishes.

    If n·an falls as fast as the distance from a face, as x does on the axis x = 0, or faster,
    functions of finite energy have no trace there. Only a∇u·n = 0 is then well posed. The scheme
    still solves with any other condition, but its figures drift with the mesh, as slowly as log h.

    Where the flow enters, it carries the value in: −(x u′)′ + b u′ = 0 has the solution x^b, of
    finite energy for any b > 0. So u may be prescribed there, also as alpha u, but still no flux.
    """
    mesh = diffusion.survey.mesh
    x, cells, normals = diffusion.survey.points_on(part.faces)
    step = _ROUNDINGS * diffusion.survey.spacing
    inside = [diffusion.inward(x, cells, share) for share in (_NEAR, _FAR)]
    way = np.concatenate([x, x - step * normals, *inside], axis=2)
    on, beside, near, far = _across(diffusion.sampled(way, cells), normals).T
    bad = ~(on > _KEPT * beside) & (near < (_NEAR / _FAR) ** _LEAST_ORDER * far)
    if len(rows := np.flatnonzero(bad)):
        place = way[:, rows, 2:], cells[rows], normals[:, rows]
        sets_u = _persists(part.alpha(*place)) if part.alpha else part.kind == "dirichlet"
        sets_flux = part.kind != "dirichlet" and _persists(part.value(*place))
        enters = flow.outflow(x[:, rows, 0], part.faces[rows])[0] < 0 if flow else False
        bad[rows] = np.where(sets_u, np.logical_not(enters), sets_flux)
    if not bad.any():
        return
    formula, point = diffusion.blame(x, cells, (int(bad.argmax()), 0))
    asked = {
        "dirichlet": "a Dirichlet condition, the default",
        "neumann": "a flux that is not zero",
        "robin": "a Robin condition",
    }[part.kind]
    message = (
        f"It vanishes on the boundary at {point}, where {mesh.source} has {asked}. That is not "
        "well posed: only zero flux can be prescribed there. Put a Neumann condition without a "
        "value on those faces, first in boundary. For the axis x = 0, write "
        "{on: x == 0, type: neumann}."
    )
    if flow:
        message += " Only where the flow enters, with b·n < 0, can u be given."
    raise formula.error(message)


def _across(entries: Floats, normals: Floats) -> Floats:
    """n·an, (n, m), from a scalar or the entries of a matrix."""
    if len(entries) == 1:
        return entries[0]
    return (entries * (normals * normals[:, None]).reshape(len(entries), -1, 1)).sum(axis=0)


def _persists(values: Floats) -> Bools:
    """Whether a datum is not zero on each face, by its values near it and further in, (n, 2)."""
    near, far = np.abs(values).T
    return near > _KEPT * far


def _narrow_materials(binding: Binding) -> list[Finding]:
    """The doubt about the first piece of the diffusion that has a part with no whole cell in it.

    Within a cell the scheme takes the mean of the diffusion, in which a thin barrier vanishes. A
    higher degree loses it too, so no comparison of two solutions would show it.
    """
    mesh, diffusion = binding.mesh, binding.coefficient_field("diffusion")
    ((pieces, partition),) = diffusion.quantities
    if partition is None or not len(partition.cut_cells):
        return []
    for index, condition in enumerate(partition.conditions):
        is_cut = (partition.of_cells < 0) & partition.cells_of(condition)[1]
        is_narrow = _apart_from(mesh, partition.of_cells == index, is_cut)
        # Bounds only tell where the piece may hold. A point at which it does is one where a
        # quantity is negative that is −1 in this piece and 0 in the others.
        marked = tuple(
            replace(piece, exprs=(S.NegativeOne if i == index else S.Zero,), is_sampled=False)
            for i, piece in enumerate(pieces)
        )
        if is_narrow.any() and (found := Search(binding.field(marked), cells=is_narrow).find()):
            name = f"the piece {Formula(condition.formula.text)} of the diffusion"
            statement = (
                f"{name} fills no cell near {format_point(found.point)}, so the solution feels "
                "only its mean with its surroundings."
            )
            remedy = "Use a mesh that follows it, as mesh.breaks gives."
            return [Finding("narrow-material", mesh.source, statement, remedy, Kind.DOUBT, name)]
    return []


def _apart_from(mesh: Mesh, is_whole: Bools, is_cut: Bools) -> Bools:
    """The cut cells that no chain of cut cells with common vertices joins to a whole cell."""
    cells = np.flatnonzero(is_whole | is_cut)
    vertices = mesh.cell_vertices.take(cells)
    firsts = vertices.values[vertices.offsets[:-1]]
    labels = connect(len(mesh.points), firsts[vertices.owners], vertices.values)[firsts]
    return mask_of(mesh.n_cells, cells[~np.isin(labels, labels[is_whole[cells]])])
