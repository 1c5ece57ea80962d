"""Whether some meshes are of one domain, and whether that has curves which nobody named."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from wgcli.equations.problem import Problem
from wgcli.findings import Finding
from wgcli.formulas.conditions import Condition
from wgcli.mesh.families import Family
from wgcli.mesh.geometry import cell_centroids, coordinate_error
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import join_indices
from wgcli.mesh.refine.chords import chords_of
from wgcli.numerics.arrays import Bools, Floats, Ints
from wgcli.problem.data import ProblemData
from wgcli.problem.on_mesh.selection import cell_sides
from wgcli.problem.on_mesh.survey import TOLERANCE, Survey, mask_of
from wgcli.study.config.meshes import WrittenCurve
from wgcli.study.results.findings import FACETED
from wgcli.study.sources import Loaded
from wgcli.support.text import format_point, plural

if TYPE_CHECKING:
    from wgcli.mesh.curved.faceted import RoundSurface
    from wgcli.mesh.curved.slivers import Slivers

_REMEDY = (
    "Give problem.exact, or refine one mesh with 'file' and 'refine', or go by the integral and "
    "its extrapolation."
)
# A figure has a name, a value, and how far that moves if each vertex moves by a unit.
Figure = tuple[str, float | Floats, float]


def missing_curves(bound: Sequence[ProblemData]) -> tuple[Finding, ...]:
    """A note of the round surfaces that a file's faces seem to stand for, though no curve says so.

    The faces that matter are those of the boundary and the seams. The first such file is named.
    """
    for data in bound:
        from wgcli.mesh.curved.faceted import round_surfaces

        assert data.mesh
        mesh, faces = data.mesh, np.union1d(data.mesh.boundary_faces, data.seams)
        faces = np.setdiff1d(faces, join_indices(chords_of(mesh)))
        if surfaces := round_surfaces(mesh, faces):
            return (_faceted(mesh, surfaces),)
    return ()


def _faceted(mesh: Mesh, surfaces: list[RoundSurface]) -> Finding:
    is_outer = [(mesh.face_cells[own.faces, 1] < 0).any() for own in surfaces]
    what = "boundary" if any(is_outer) else "interface"
    kinds = Counter(own.kind for own in surfaces)
    shapes = " and ".join(plural(count, kind) for kind, count in kinds.items())
    statement = (
        f"The {what} looks curved: flat faces follow {shapes}. The results are those of the flat "
        "faces, which differ by about h^2 and whose corners limit the rates."
    )
    known = [curve.name for curve in mesh.curves if isinstance(curve, WrittenCurve)]
    equations = ", ".join([*known, *(own.equation for own in surfaces)])
    remedy = (
        f"For the round shape, write 'curves: [{equations}]' under 'mesh:', or give that list to "
        "--curves. If the faces are meant, write 'method.geometry: flat'."
    )
    return Finding(FACETED, mesh.source, statement, remedy)


def domain_change(files: Sequence[Loaded], problem: Problem) -> Finding | None:
    """A warning, if the domain or a part that the problem uses differs between two files."""
    # One file may show the rounding that another has too, as when it is its refinement.
    rounding = max(file.mesh.rounding for file in files)
    first: dict[tuple[str, str], tuple[str, float | Floats, float]] = {}
    for file in files:
        points = file.mesh.points
        move = coordinate_error(points, rounding) + TOLERANCE * np.ptp(points, axis=0).max()
        for part, figures in _parts(file.mesh, problem):
            for name, value, reach in figures:
                other, was, slack = first.setdefault((part, name), (file.name, value, move * reach))
                if np.abs(value - was).max() > slack + move * reach:
                    statement = (
                        f"The domain changes from level to level: the {name} of {part} is "
                        f"{_text(was)} in {other} and {_text(value)} in {file.name}. A reference "
                        "on the finest mesh would miss the error of its shape, so no errors are "
                        "estimated."
                    )
                    return Finding("domain-changes", "", statement, _REMEDY)
    return None


def moving_regions(family: Family, problem: Problem) -> Finding | None:
    """A warning, if the problem uses a region of the family's tile, which shrinks as n grows."""
    if not (tile := family.tile):
        return None
    for selector in problem.symbolic(family.dim).selectors():
        for leaf in _leaves(selector, tile.pattern.regions):
            if leaf.name in tile.parts:
                statement = (
                    f"The problem changes from level to level: the region '{leaf.name}' is "
                    f"repeated in each copy of {tile.name}. A reference on the finest mesh would "
                    "solve another problem, so no errors are estimated."
                )
                remedy = "For one n, save the mesh with `wgcli mesh --tile`, and refine that file."
                return Finding("domain-changes", "", statement, remedy)
    return None


def _text(value: float | Floats) -> str:
    return format_point(np.ravel(value)) if np.ndim(value) else f"{value:.7g}"


def _parts(mesh: Mesh, problem: Problem) -> Iterator[tuple[str, Iterator[Figure]]]:
    """The domain, the groups and regions that the problem names, and the interfaces it follows."""
    symbolic = problem.symbolic(mesh.dim)
    survey, centroids = Survey(mesh, symbolic), cell_centroids(mesh)
    of_cells, of_faces = partial(_of_cells, mesh, centroids), partial(_of_faces, mesh)
    if slivers := _slivers(mesh):
        of_cells, of_faces = partial(_of_true_cells, slivers), partial(_of_true_faces, slivers)
    yield "the domain", of_cells(np.ones(mesh.n_cells, dtype=bool))
    for leaf in (leaf for rule in symbolic.boundary for leaf in _leaves(rule.where, mesh.groups)):
        if leaf.name in mesh.groups:
            faces = np.intersect1d(mesh.groups[leaf.name], mesh.boundary_faces)
            yield f"the group '{leaf.name}'", of_faces(faces)
    for selector in symbolic.selectors():
        for number, leaf in enumerate(_leaves(selector, mesh.regions), 1):
            if leaf.name in mesh.regions:
                cells = mask_of(mesh.n_cells, mesh.regions[leaf.name])
                yield f"the region '{leaf.name}'", of_cells(cells)
            elif leaf.level is not None and (sides := cell_sides(survey, leaf, strict=False)).all():
                name = f"one side of comparison {number} in {leaf.formula}"
                yield name, of_cells(sides < 0)


def _slivers(mesh: Mesh) -> Slivers | None:
    if not mesh.curves:
        return None
    from wgcli.mesh.curved.following import slivers_of

    return slivers_of(mesh, np.arange(mesh.n_faces))


def _leaves(condition: Condition, names: dict[str, Ints]) -> Iterator[Condition]:
    """A condition's names and comparisons. A name of the mesh, like "in and out", stays whole."""
    if condition.name in names or not condition.parts:
        yield condition
    else:
        yield from (leaf for part in condition.parts for leaf in _leaves(part, names))


def _of_true_cells(slivers: Slivers, cells: Bools) -> Iterator[Figure]:
    inside = np.append(cells, False)[slivers.mesh.face_cells]
    faces = np.flatnonzero(inside[:, 0] != inside[:, 1])
    yield "measure", slivers.sizes[0][cells].sum(), slivers.mesh.face_measures[faces].sum()
    yield from _of_true_faces(slivers, faces)


def _of_true_faces(slivers: Slivers, faces: Ints) -> Iterator[Figure]:
    """The measure of these faces, unless a curve bounds a flat one of them."""
    if not np.isin(faces, slivers.lids.faces).any():
        name, _, reach = next(_of_faces(slivers.mesh, faces))
        yield name, slivers.sizes[1][faces].sum(), reach


def _of_cells(mesh: Mesh, centroids: Floats, cells: Bools) -> Iterator[Figure]:
    inside = np.append(cells, False)[mesh.face_cells]
    faces = np.flatnonzero(inside[:, 0] != inside[:, 1])
    measures, surface = mesh.cell_measures[cells], mesh.face_measures[faces].sum()
    yield "measure", measures.sum(), surface
    yield from _of_faces(mesh, faces)
    if cells.any():
        width = np.ptp(mesh.points[mesh.face_vertices.take(faces).values], axis=0).max()
        weights = measures / measures.sum()
        yield "centroid", weights @ centroids[cells], width * surface / measures.sum()


def _of_faces(mesh: Mesh, faces: Ints) -> Iterator[Figure]:
    measures, sizes = mesh.face_measures[faces], mesh.cell_diameters[mesh.face_cells[faces, 0]]
    yield "boundary measure", measures.sum(), 2 * (mesh.dim - 1) * (measures / sizes).sum()
    if len(faces):
        corners = mesh.points[mesh.face_vertices.take(faces).values]
        yield "lower corner", corners.min(axis=0), 1.0
        yield "upper corner", corners.max(axis=0), 1.0
