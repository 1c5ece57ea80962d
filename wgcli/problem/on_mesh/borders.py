"""Where boundary conditions end on the curved surfaces of a 3D mesh."""

import numpy as np

from wgcli.mesh.curve import Borders
from wgcli.mesh.primitives.rows import rows_with
from wgcli.mesh.primitives.vectors import unit
from wgcli.problem.on_mesh.survey import Survey, level_and_reach


def borders_of(survey: Survey) -> Borders | None:
    """The planes in which the conditions' inequalities end on chords, if any do.

    The mesh's faces must have been split there. An end that is not plane gets its tangent planes.
    """
    mesh, found = survey.mesh, []
    if mesh.dim != 3 or not mesh.curves:
        return None
    chords = mesh.boundary_faces[survey.is_chord[mesh.boundary_faces]]
    corners = mesh.face_vertices.take(chords)
    x, tolerances = mesh.points[corners.values], survey.tolerances[corners.values]
    for leaf in (leaf for rule in survey.problem.boundary for leaf in rule.where.leaves()):
        if leaf.level is None or leaf.kind in ("==", "!="):
            continue
        values, reaches = level_and_reach(leaf.level, x.T, tolerances)
        is_on = np.abs(values) <= reaches
        # A face with all its vertices on the surface of the inequality lies along it.
        places = np.flatnonzero(is_on & rows_with(corners, ~is_on)[corners.owners])
        with np.errstate(all="ignore"):
            slopes = leaf.level(x[places].T)[1:].T
            normals = unit(np.broadcast_to(slopes, (len(places), mesh.dim)))
        cells = mesh.face_cells[chords[corners.owners[places]], 0]
        own = Borders(cells, x[places], normals, tolerances[places])
        found.append(own.take(np.flatnonzero(np.isfinite(normals).all(axis=1))))
    return Borders.concatenate(found) if any(len(own.cells) for own in found) else None
