"""Refuse cells that are not simple polytopes, and meshes whose cells overlap.

If every cell is simple and the two cells at each inner face lie on its two sides, the number of
cells over a point is the winding number of the mesh's boundary about it. So only the boundary
has to be searched for overlaps.
"""

import numpy as np

from wgcli.errors import MeshError
from wgcli.mesh.mesh import Mesh, near, near_face, refusal
from wgcli.mesh.primitives.rays import Surfaces, crossings, generic_direction
from wgcli.mesh.primitives.rows import blocks, entries, join_indices
from wgcli.mesh.primitives.tolerance import TOUCHING, round_off
from wgcli.mesh.primitives.vectors import area_vectors, dot
from wgcli.mesh.repair.contacts import deepest_touch
from wgcli.mesh.repair.flatness import thicknesses
from wgcli.mesh.tiling.cell_tiles import cell_boundaries, cell_simplices, flatten_loops
from wgcli.numerics.arrays import Bools, Floats, Ints

_FEW_EDGES = 100  # Up to this, comparing all pairs of a polygon's edges beats a search tree.
_FLAT_MARGIN = 10  # A cell is flat if it is thinner than so many times its round-off.
_ON_EDGE = 1e-12  # This keeps round-off from deciding for an edge that ends on another.
_HALF = 0.501  # Edges cannot meet if their middles are further apart than half their lengths.
_PROBE_DEPTH = 4  # A probe so many times the slack deep is clear of what merely touches a face.
_ORDER = "Check the order of its vertices, or move them so that its sides do not cross."


def check_faces(mesh: Mesh) -> None:
    """Refuse a face that is twice in one cell and, in 3D, one whose edges cross."""
    twice = np.flatnonzero(mesh.face_cells[:, 0] == mesh.face_cells[:, 1])
    if len(twice):
        fault = f"is flat or self-intersecting: it has the face {near_face(mesh, twice[0])} twice"
        raise refusal(mesh, mesh.face_cells[twice, 0], fault, "List each of its outer faces once.")
    loops = mesh.face_vertices
    for block in blocks(loops) if mesh.dim == 3 else []:
        if len(loops[block[0]]) <= 3:
            continue
        corners = mesh.points.take(entries(loops, block).T, axis=0)
        flat = flatten_loops(corners, mesh.face_normals[block])
        edges = np.stack([flat, np.roll(flat, -1, axis=1)], axis=2)
        which, _ = _self_intersections(edges, _in_doubt(edges), corners[:, 0], mesh.rounding)
        if len(faces := block[which]):
            fault = f"is self-intersecting: its face {near_face(mesh, faces[0])} crosses itself"
            raise refusal(mesh, mesh.face_cells[faces, 0], fault, _ORDER)


def check_cells(mesh: Mesh) -> None:
    """Refuse cells that are self-intersecting or flat."""
    cells = np.flatnonzero(mesh.cell_faces.sizes > mesh.dim + 1)
    doubtful, crossed, places = [], [], []
    for block, origins, boundary in cell_boundaries(mesh, cells):
        suspects = _in_doubt(boundary)
        which, points = _self_intersections(boundary, suspects, origins, mesh.rounding)
        doubtful.append(cells[block[suspects]])
        crossed.append(cells[block[which]])
        places.append(points + origins[which])
    if len(wrong := join_indices(crossed)):
        fault = f"is self-intersecting {near(np.vstack(places)[[wrong.argmin()]])}"
        raise refusal(mesh, np.sort(wrong), fault, _ORDER)
    corners = mesh.points[mesh.cell_vertices.values[mesh.cell_vertices.offsets[:-1]]]
    least = round_off(corners, _FLAT_MARGIN * mesh.cell_diameters) / 2
    flat = np.flatnonzero(thicknesses(mesh, np.arange(mesh.n_cells)) <= least)
    if len(flat):
        measure = {1: "length", 2: "area"}.get(mesh.dim, "volume")
        where = near(mesh.points[mesh.cell_vertices[flat[0]]])
        fault = f"is flat: it has no {measure} and lies {where}"
        raise refusal(mesh, flat, fault, "Remove it from the mesh, or move its vertices apart.")
    # This refuses the crossings that are too slight, or too degenerate, to be found above.
    cell_simplices(mesh, join_indices(doubtful))


def _in_doubt(boundary: Floats) -> Ints:
    """The polytopes, (n, s, d, d), that no quick test shows to be simple.

    One that faces away from its centre everywhere, and goes round it once, is simple.
    """
    count, size, dim = boundary.shape[:3]
    centres = np.einsum("nsci->ni", boundary) / (size * dim)
    spokes = (boundary - centres[:, None, None]).reshape(-1, dim, dim)
    away = (dot(area_vectors(spokes), spokes[:, 0]) > 0).reshape(count, size)
    # Only the sides that straddle the ray can meet it, and there are few of those.
    direction = generic_direction(dim)
    across = [spokes[:, c, 0] * direction[1] > spokes[:, c, 1] * direction[0] for c in range(dim)]
    near_ray = np.flatnonzero(np.logical_or.reduce(across) & ~np.logical_and.reduce(across))
    hits = crossings(spokes[near_ray], np.zeros((1, dim)), direction)
    doubtful = np.flatnonzero(~away.all(axis=1) | (np.bincount(near_ray // size, hits, count) != 1))
    if dim == 2 and size <= _FEW_EDGES:
        return doubtful[~_edges_keep_apart(boundary[doubtful, :, 0])]
    return doubtful


def _self_intersections(
    boundary: Floats, suspects: Ints, places: Floats, rounding: float
) -> tuple[Ints, Floats]:
    """Which suspects among polytopes at these places in the mesh are not simple, and where."""
    size, dim = boundary.shape[1:3]
    if len(suspects) == 0:
        return suspects, np.zeros((0, dim))
    labels = suspects.repeat(size)
    surfaces = Surfaces(boundary[suspects].reshape(-1, dim, dim), labels, rounding, places[labels])
    pierced, _, points = surfaces.crossing_points()
    depths = _PROBE_DEPTH * surfaces.slack
    probes = np.vstack([surfaces.probes(depths), surfaces.probes(-depths)])
    owners = np.tile(labels, 2)
    wrong = surfaces.wrongly_wound(probes, owners)
    return np.append(labels[pierced], owners[wrong]), np.vstack([points, probes[wrong]])


def _edges_keep_apart(loops: Floats) -> Bools:
    """Whether no two edges of each polygon, (n, m, 2), meet but neighbours. Tries all pairs."""
    x, y = np.ascontiguousarray(loops.T)
    dx, dy = np.roll(x, -1, axis=0) - x, np.roll(y, -1, axis=0) - y
    apart = np.ones(len(loops), dtype=bool)
    for shift in range(2, len(x) // 2 + 1):
        ex, ey = np.roll(dx, -shift, axis=0), np.roll(dy, -shift, axis=0)
        gx, gy = np.roll(x, -shift, axis=0) - x, np.roll(y, -shift, axis=0) - y
        turn, theirs, ours = dx * ey - dy * ex, dx * gy - dy * gx, ex * gy - ey * gx
        margin = _ON_EDGE * (dx**2 + dy**2 + ex**2 + ey**2) ** 2
        aside = (theirs * (theirs + turn) > margin) | (ours * (ours + turn) > margin)
        between_middles = np.hypot(gx + (ex - dx) / 2, gy + (ey - dy) / 2)
        beyond = between_middles > _HALF * (np.hypot(dx, dy) + np.hypot(ex, ey))
        apart &= (aside | beyond).all(axis=0)
    return apart


def check_folds(mesh: Mesh) -> None:
    """Refuse two cells that lie on the same side of the face that they share."""
    folds = np.flatnonzero(np.bincount(mesh.cell_faces.values, mesh.cell_signs) > 1)
    if len(folds):
        # A cell turned inside out is at several folds, and its neighbours at one each.
        cells = mesh.face_cells[folds]
        fold, side = divmod(int(np.bincount(cells.ravel())[cells].argmax()), 2)
        raise refusal(
            mesh,
            np.append(cells[fold, side], cells),
            f"overlaps {mesh.name_cell(cells[fold, 1 - side])}: both lie on the same side of "
            f"their common face {near_face(mesh, folds[fold])}",
            "The mesh is folded there. Move the vertices back, or remove one of the cells.",
        )


def check_overlaps(mesh: Mesh) -> None:
    """Refuse a mesh in which some cells lie across or inside others."""
    if mesh.n_cells == 1:  # A cell that crosses itself is refused by `check_cells`.
        return
    if mesh.dim == 1:
        _check_intervals(mesh)
        return
    faces = mesh.boundary_faces
    tiles = mesh.tiles_of(faces)
    corners = mesh.tile_points[mesh.tiles[tiles.values]]
    owners = mesh.face_cells[faces[tiles.owners], 0]
    boundary = Surfaces(corners, np.zeros_like(owners), mesh.rounding, corners[:, 0])
    one, other, points = boundary.crossing_points()
    if len(one):
        raise _overlap(mesh, owners[one], mesh.name_cell(owners[other[0]]), points[:1])
    depths = np.minimum(_PROBE_DEPTH * boundary.slack, deepest_touch(mesh, owners))
    probes = np.vstack([boundary.probes(-depths, corner) for corner in range(mesh.dim)])
    wrong = boundary.wrongly_wound(probes, np.tile(boundary.labels, mesh.dim))
    if len(wrong):
        raise _overlap(mesh, owners[wrong % len(owners)], "other cells", probes[wrong[:1]])


def _check_intervals(mesh: Mesh) -> None:
    left, right = mesh.points[mesh.cell_vertices.values, 0].reshape(-1, 2).T
    order = np.argsort(left, kind="stable")
    before, after = order[:-1], order[1:]
    wrong = np.flatnonzero(right[before] - left[after] > TOUCHING * mesh.cell_measures[after])
    if len(wrong):
        where = left[after[wrong[:1]], None]
        raise _overlap(mesh, after[wrong], mesh.name_cell(before[wrong[0]]), where)


def _overlap(mesh: Mesh, cells: Ints, others: str, where: Floats) -> MeshError:
    return refusal(
        mesh,
        cells,
        f"overlaps {others} {near(where)}",
        "Remove the cells that are in the way, or mesh the parts together so that they share "
        "their interfaces (in Gmsh, with BooleanFragments or Coherence).",
    )
