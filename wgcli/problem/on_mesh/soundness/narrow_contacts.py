"""Contacts that are so much narrower than the cells that the scheme loses them.

A higher degree loses them too, so no comparison of two solutions would show it.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from wgcli.findings import Finding, Kind
from wgcli.formulas.formula import Formula
from wgcli.mesh.geometry import points_in_faces
from wgcli.mesh.mesh import Mesh
from wgcli.mesh.primitives.rows import rows_with
from wgcli.mesh.primitives.vectors import dot
from wgcli.numerics.arrays import Floats, Ints
from wgcli.problem.data import BoundaryPart
from wgcli.problem.on_mesh.survey import mask_of
from wgcli.support.text import format_point

_LEAST_SHARE = 0.2  # With k = 1, a contact on this share of a cell's side gets half of its flux.
_RIM = 2  # So many layers of narrow faces around a wide one are only the rim of its part.
_PARALLEL = 1 - 1e-6  # Two faces on one side of a cell have at least this cosine.


def narrow_contacts(mesh: Mesh, parts: Sequence[BoundaryPart]) -> list[Finding]:
    """The doubt about faces that hold u, and that are only a little of their cells' sides.

    The flux through such a contact falls as the square of its width. In truth it hardly does.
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
