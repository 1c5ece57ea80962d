"""Where convection, or a negative alpha, takes away the coercivity of the form.

Tested with u itself, the equation gives (a∇u, ∇u) + ((c − ½ div b)u, u), and <(alpha + ½ b·n)u, u>
on the Neumann and Robin faces. A jump in b·n is a delta function in div b.

A warning names a plain point, which all the meshes of a study may hold, so that its text repeats.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import islice, product

import numpy as np
from sympy import Expr

from wgcli.findings import Finding
from wgcli.formulas.calculus import Calculus
from wgcli.formulas.formula import Formula
from wgcli.mesh import geometry
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.refine.chords import chords_of
from wgcli.numerics.arrays import Bools, Floats, Ints, largest
from wgcli.problem.on_mesh.binding import Binding, BoundCondition
from wgcli.problem.on_mesh.face_points import (
    bends,
    flat_points,
    points_on,
)
from wgcli.problem.on_mesh.interfaces import from_within
from wgcli.problem.on_mesh.negatives import ALIKE, Search, Witness
from wgcli.problem.on_mesh.soundness.differences import MARGIN, quotients
from wgcli.problem.on_mesh.survey import spread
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


@dataclass(frozen=True)
class _NetReaction:
    """The recipe for c − ½ div b. A callable in b adds nothing to it."""

    calculus: Calculus

    def __call__(self, b: Piece, c: Piece) -> list[Expr]:
        return [c.exprs[0] - self.calculus.divergence(b.exprs) / 2]


class Flow:
    """The convection b of a problem on a mesh."""

    def __init__(self, binding: Binding) -> None:
        self.binding, self.survey, self.mesh = binding, binding.survey, binding.mesh
        self.field = binding.coefficient_field("convection")
        # The size of the domain has its first digit in this decimal place.
        self._digit = -math.floor(math.log10(self.survey.extent))

    @cached_property
    def _speed(self) -> float:
        """The greatest component of b in a sample of the cells."""
        cells = spread(np.arange(self.mesh.n_cells))
        x = geometry.inner_points(self.mesh, cells).T[:, :, None]
        return largest(self.field.sampled(x, cells))

    @cached_property
    def _turns(self) -> Floats:
        """How far each face's normal may be from that of a curved boundary that is not known."""
        turns = np.sqrt(2 * np.prod(geometry.chord_gaps(self.mesh), axis=0))
        for chords in chords_of(self.mesh):
            turns[chords] = 0
        return turns

    def outflow(self, x: Floats, faces: Ints) -> tuple[Floats, Floats]:
        """b·n at boundary points (d, n), or 0 where b may be tangent, and the points on curves."""
        x, cells, normals = points_on(self.mesh, faces, x)
        b = from_within(self.field, self.field.sampled, x, cells, normals, -1)[:, :, 0]
        with np.errstate(all="ignore"):
            speeds = np.fmax(np.linalg.norm(b, axis=0), self._speed)
            across = (b * normals[:, :, 0]).sum(axis=0)
            is_clear = np.abs(across) > (self._turns[faces] + self.survey.agreement) * speeds
        return np.where(is_clear, across, 0.0), x[:, :, 0]

    def boundary_warnings(self, condition: BoundCondition) -> list[Finding]:
        """The warning that alpha + ½ b·n is negative on a Neumann or a Robin part."""
        part, _, alpha, negative = condition
        x, rows = _surface_points(self.mesh, part.faces, np.ones(len(part.faces), dtype=bool))
        faces, agreement = part.faces[rows], self.survey.agreement
        if negative:
            x, faces = np.hstack([x, negative[0]]), np.append(faces, negative[1])
        across, x = self.outflow(x, faces)
        _, cells, normals = points_on(self.mesh, faces, x)
        alphas = alpha.sampled(x[:, :, None], cells, normals)[0, :, 0]
        values: Floats = alphas + across / 2
        # Where b counts as tangent, an alpha that is written with b·n may be as small as that is.
        unclear = (self._turns[faces] + agreement) * self._speed + agreement * abs(alphas[-1])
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
        noise = self.survey.agreement * self._speed
        if len(faces):
            faces = faces[np.abs(self._jumps(flat_points(mesh, faces), faces)).max(axis=0) > noise]
        if not len(faces):
            return []
        turns = bends(mesh, faces)
        x, rows = _surface_points(mesh, faces, turns == 0)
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
            from_within(self.field, self.field.sampled, x[:, :, None], cells, normals, side)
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
            size = self._speed / self.survey.extent + np.abs(slopes).sum(axis=0)
            doubt = MARGIN * doubts.sum(axis=0) + self.survey.agreement * size
            return reaction - slopes.sum(axis=0) / 2, lambda: doubt / 2

    def _plain_witness(self, search: Search, found: Witness) -> Witness:
        """A witness on a lattice, or else the one that was found, with as few decimals as serve."""
        from wgcli.mesh.locate import Locator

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


def _surface_points(mesh: Mesh, faces: Ints, flat: Bools) -> tuple[Floats, Ints]:
    """The vertices of the faces and a point within each `flat` one, and their rows in `faces`."""
    rows = mesh.face_vertices.take(faces)
    x = np.concatenate([mesh.points[rows.values].T, flat_points(mesh, faces[flat])], axis=1)
    return x, np.concatenate([rows.owners, np.flatnonzero(flat)])
