"""Boundary conditions that spoil the figures: Dirichlet data that jump, and narrow contacts.

At a jump the gradient grows as 1/distance, so no energy is finite. Its place is a vertex, or a
point at which a formula switches within a face. A place is approached along each Dirichlet face
that holds it, and the data jump if the values stay apart on the way.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from wgcli.bounds.level_sets import LevelSet
from wgcli.findings import Finding, Kind
from wgcli.formulas.formula import Formula
from wgcli.mesh.geometry import points_in_faces
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import rows_with
from wgcli.mesh.primitives.vectors import dot
from wgcli.numerics.arrays import Floats, Ints, largest
from wgcli.problem.data import BoundaryPart
from wgcli.problem.on_mesh.evaluation import Evaluator
from wgcli.problem.on_mesh.interfaces import assign_interfaces
from wgcli.problem.on_mesh.survey import Survey, bisect, mask_of
from wgcli.support.text import format_point

# They are taken from a place, in units of the size of the mesh.
_DISTANCES = np.array([1e-6, 1e-9])
# Between the two distances a jump keeps this share of its size, and x^0.01 does not.
_PERSISTS = 0.99

_LEAST_SHARE = 0.2  # With k = 1, a contact on this share of a cell's side gets half of its flux.
_RIM = 2  # So many layers of narrow faces around a wide one are only the rim of its part.
_PARALLEL = 1 - 1e-6  # Two faces on one side of a cell have at least this cosine.

# These are places, (n, d), their faces, and the values of c components at the distances, (n, c, 2).
_Approaches = tuple[Floats, Ints, Floats]


def dirichlet_jumps(
    survey: Survey, parts: Sequence[tuple[Ints, Evaluator]]
) -> tuple[Floats | None, list[Finding]]:
    """The places of the jumps, (n, d), and the findings, from the faces and values of the parts."""
    mesh = survey.mesh
    if mesh.dim == 1 or not parts:
        return None, []
    found = [own for faces, value in parts for own in _approaches(value, faces)]
    x, faces, values = map(np.concatenate, zip(*found, strict=True))
    order = np.lexsort(x.T[::-1])
    x, faces, values = x[order], faces[order], values[order]
    is_first = np.append(True, np.diff(x, axis=0).any(axis=1))
    starts, labels = np.flatnonzero(is_first), np.cumsum(is_first) - 1
    with np.errstate(invalid="ignore"):
        far, near = (np.fmax.reduceat(values, starts) - np.fmin.reduceat(values, starts)).T
    sizes = np.where((near > _PERSISTS * far) & (_PERSISTS * near < far), near, 0.0).max(axis=0)
    if not sizes.any():
        return None, []
    # The size of a formula within the domain counts too, since on the boundary it may be round-off.
    jumps = sizes > survey.agreement * max(largest(values), *(value.size for _, value in parts))
    if not jumps.any():
        return None, []
    for claim in assign_interfaces(survey)[0]:  # An interface may carry a jump to the boundary.
        ends = set(map(tuple, mesh.points[mesh.face_vertices.take(claim.faces).values]))
        jumps[jumps] = [tuple(place) not in ends for place in x[starts[jumps]]]
    # A jump at one point of a 3D domain has finite energy. Along a ridge it has not.
    pairs = np.unique(np.column_stack([faces, labels])[jumps[labels]], axis=0)
    rows = np.unique(pairs[np.bincount(pairs[:, 0])[pairs[:, 0]] >= mesh.dim - 1, 1])
    if not len(rows):
        return None, []
    places = x[starts[rows]]
    return places, _findings(survey, sizes[rows[0]], places[0])


def _findings(survey: Survey, size: float, place: Floats) -> list[Finding]:
    """The singularity, and a warning of it. An exact solution that jumps has its own warning."""
    place = np.where(np.abs(place) < _DISTANCES[-1] * survey.extent, 0.0, place)
    statement = (
        f"The Dirichlet data jump by {size:.3g} at {format_point(place)}, so the energy of the "
        "solution is infinite. The errors in h1 and energy and the estimator do not tend to zero, "
        "and the flux through either side of the jump has no limit."
    )
    remedy = "Make the data continuous, or judge by l2 and the integral."
    kinds = [Kind.SINGULARITY] if survey.problem.exact else [Kind.SINGULARITY, Kind.WARNING]
    return [Finding("dirichlet-jump", "", statement, remedy, kind, size=size) for kind in kinds]


def _approaches(value: Evaluator, faces: Ints) -> Iterator[_Approaches]:
    """The values near each vertex of the faces, and on both sides of each switch within them."""
    survey, mesh = value.survey, value.survey.mesh

    def approach(places: Floats, starts: Floats, faces: Ints) -> _Approaches:
        ways = (starts - places).T[:, :, None]
        lengths = np.maximum(np.linalg.norm(ways, axis=0), 2 * _DISTANCES[0] * survey.extent)
        x = places.T[:, :, None] + ways * (_DISTANCES * survey.extent / lengths)
        sides = mesh.face_cells[faces, 0], mesh.face_normals[faces].T[:, :, None]
        return places, faces, value.sampled(x, *sides).swapaxes(0, 1)

    rows = mesh.face_vertices.take(faces)
    middles = survey.flat_points(faces).T
    yield approach(mesh.points[rows.values], middles[rows.owners], faces[rows.owners])
    for feature in (feature for feature in value.features if feature.has_jump.any()):
        own, corners = survey.face_simplices(faces[feature.has_jump[mesh.face_cells[faces, 0]]])
        edges = np.nonzero(~np.eye(mesh.dim, dtype=bool))  # Each edge is taken in both directions.
        ends = np.stack([corners[:, end].reshape(-1, mesh.dim) for end in edges])
        own = own.repeat(len(edges[0]))
        before, after = feature.level.at(ends)[0]
        jumps = np.append(feature.slicing.jump_levels, np.inf)
        first = jumps[np.searchsorted(jumps[:-1], before, "right")]
        if len(crossed := np.flatnonzero(first < after)):
            places = _where_equal(feature.level, first[crossed], ends[:, crossed])
            yield from (approach(places, end, own[crossed]) for end in ends[:, crossed])


def _where_equal(level: LevelSet, targets: Floats, ends: Floats) -> Floats:
    """Where a level that rises between two ends, (2, n, d), has the target values."""
    return bisect(lambda x: level.at(x.T)[0] - targets, ends[1].T, ends[0].T).T


def narrow_contacts(mesh: Mesh, parts: Sequence[BoundaryPart]) -> list[Finding]:
    """The doubt about faces that hold u, and that are only a little of their cells' sides.

    The flux through such a contact falls as the square of its width. In truth it hardly does.
    A higher degree loses the contact too, so no comparison of two solutions would show it.
    """
    for kinds in (("dirichlet",), ("dirichlet", "robin")):
        own = [part for part in parts if part.kind in kinds]
        if not 0 < len(own) < len(parts):
            continue
        faces = np.concatenate([part.faces for part in own])
        shares, rows = _shares_of_sides(mesh, faces), mesh.face_vertices.take(faces)
        is_felt = shares >= _LEAST_SHARE
        for _ in range(_RIM):
            reached = mask_of(len(mesh.points), rows.values[is_felt[rows.owners]])
            is_felt = rows_with(rows, reached[rows.values])
        if not is_felt.all():
            row = is_felt.argmin()
            part = next(part for part in own if faces[row] in part.faces)
            name = f"the {part.kind.title()} boundary {Formula(part.name)}"
            statement = (
                f"{name} near {format_point(points_in_faces(mesh, faces[row, None])[0])} covers "
                f"only {100 * shares[row]:.2g}% of a cell's side, so the solution hardly feels it."
            )
            remedy = "Use smaller cells there, as mesh.breaks or mesh.adapt gives."
            return [Finding("narrow-contact", mesh.source, statement, remedy, Kind.DOUBT, name)]
    return []


def _shares_of_sides(mesh: Mesh, faces: Ints) -> Floats:
    """For each of the faces, how much they together cover of the side of its cell that holds it."""
    cells = mesh.face_cells[faces, 0]
    rows, signs = mesh.cell_faces.take(cells), mesh.cell_signs[mesh.cell_faces.positions(cells)]
    cosines = signs * dot(mesh.face_normals[rows.values], mesh.face_normals[faces[rows.owners]])
    measures = np.where(cosines > _PARALLEL, mesh.face_measures[rows.values], 0.0)
    covered = np.bincount(rows.owners, measures * mask_of(mesh.n_faces, faces)[rows.values])
    return covered / np.bincount(rows.owners, measures)
